"""The panel that the options ask for, or that a file holds. A single series is a panel of one."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from zmscd._cli.options import FIT_OPTIONS
from zmscd._cli.sources import Source, read_counts, read_later_rows
from zmscd._engines.warnings import warn
from zmscd._estimators import ZeroModifiedEstimator, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd._estimators.parameters import require_fit
from zmscd._frames import Layout
from zmscd._panel import Panel
from zmscd._panel.local import LocalPanel
from zmscd._panel.state import PanelState
from zmscd._util.limits import check_levels


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def interval_levels(typed: Any) -> list[float]:
    levels = check_levels(typed)
    if levels and levels[0] < 1:
        warn(f"--level is in percent, so {levels[0]:g} is not {100 * levels[0]:g}%.")
    return levels


def term_options(args: Namespace) -> dict[str, Any]:
    if args.harmonics is not None and not (args.seasonality or args.season_length):
        raise ValueError("--harmonics needs --seasonality fourier or --season-length")
    names = ("c", "season_length", "seasonality", "trend", "accuracy")
    return given(n_harmonics=args.harmonics, **{name: getattr(args, name) for name in names})


def panel_options(args: Namespace, layout: Layout) -> dict[str, Any]:
    columns = {"id_col": layout.id, "time_col": layout.time, "target_col": layout.count}
    regressors = given(covariates=list(layout.covariates) or None, exposure=layout.exposure)
    return columns | regressors | given(freq=args.freq) | _run_options(args)


def prepare(args: Namespace, source: Source | None = None) -> tuple[Panel, pd.DataFrame]:
    """Return the unfitted panel and the file's rows."""
    estimator = _estimator(args)
    frame, layout = read_counts(source or Source(args.file), args)
    options = panel_options(args, layout) | given(standard_errors=getattr(args, "standard_errors", None))
    return Panel(estimator, bool(args.pooled), pool_by=layout.group, **options), frame


def fit(panel: Panel, frame: pd.DataFrame) -> Panel:
    """Fit the panel. A lone series without a fit is an error, as it is for an estimator."""
    state = state_of(panel.fit(frame))
    if len(state) == 1:
        require_fit(state.fits)
    return panel


def fit_or_load(args: Namespace) -> tuple[Panel, Any]:
    """Return the panel of FILE, and what ``--save`` should write."""
    source = Source(args.file)
    if not source.is_model:
        panel = fit(*prepare(args, source))
        return panel, panel
    saved = source.load()
    return as_panel(saved, args), saved


def as_panel(saved: Panel | ZeroModifiedEstimator, args: Namespace) -> Panel:
    """Return a panel with the saved model's state, and this run's threads and rules for reading."""
    for name in FIT_OPTIONS:
        if getattr(args, name, None) is not None:
            raise ValueError(f"a saved model has settled --{name.replace('_', '-')}; fit again to change it")
    if isinstance(saved, Panel):
        panel = clone(saved)
        panel._learnt = saved._learnt
    else:
        state = saved._state
        layout = Layout(
            None, covariates=state.covariates, exposure="exposure" if state.has_exposure else None
        )
        errors = state.kept.get("standard_errors", np.empty(0))[None]
        panel = Panel(clone(saved), id_col=None)
        learnt = PanelState(pd.Index([layout.count]), state.calendar, layout, state.terms, state.fits, errors)
        panel._learnt = LocalPanel(learnt, from_frame=state.labelled)
    return panel.set_params(**_run_options(args))


def take_over(saved: Panel | ZeroModifiedEstimator, panel: Panel) -> None:
    """Undo ``as_panel`` after an update: the saved model keeps its kind and its options."""
    if isinstance(saved, Panel):
        saved._learnt = panel._learnt
    else:
        state = state_of(panel)
        saved._learnt = replace(saved._state, fits=state.fits, calendar=state.calendar)


def state_of(panel: Panel) -> PanelState:
    return panel._fitted.local().state


def read_future(args: Namespace, panel: Panel) -> pd.DataFrame | None:
    state = state_of(panel)
    needed = [name for name in (*state.layout.covariates, state.layout.exposure) if name is not None]
    if needed and args.future is None:
        raise ValueError(
            f"the forecast needs the future values of {', '.join(map(repr, needed))}; "
            "give a file of them with --future"
        )
    if args.future is not None and not needed:
        raise ValueError("--future gives covariates or exposures, but the model has none")
    return read_later_rows(Source(args.future), args, state, counts=False) if needed else None


def _estimator(args: Namespace) -> ZeroModifiedEstimator:
    fixed = None if args.fixed is None else dict(args.fixed)
    if fixed is not None and len(fixed) < len(set(args.fixed)):
        raise ValueError("--fixed gives one parameter two values")
    negative_binomial = args.family == "negative-binomial"
    if args.c is not None and not negative_binomial:
        raise ValueError("--c needs --family negative-binomial")
    options = given(intensity=args.intensity, method=args.method, fixed=fixed) | term_options(args)
    estimator = (ZeroModifiedNegativeBinomial if negative_binomial else ZeroModifiedPoisson)(**options)
    estimator._settings()  # a wrong option is named before a large file is read
    return estimator


def _run_options(args: Namespace) -> dict[str, Any]:
    return given(gaps=args.gaps, errors=args.errors, n_jobs=args.jobs, progress=args.progress)

"""The model that the options ask for, or that a file holds. A single series is a panel of one.

Nothing here imports scikit-learn, which would take longer to load than most commands take to run.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

import zmscd
from zmscd._cli import groups, later_rows
from zmscd._cli.options import FIT_OPTIONS, NOT_WITH_AUTO, ONLY_WITH_AUTO
from zmscd._cli.rows import FileRows, read_rows
from zmscd._cli.sources import Source
from zmscd._engines.warnings import warn
from zmscd._fitted.series import require_fit
from zmscd._fitted.settings import ESTIMATORS
from zmscd._fitted.state import PanelState
from zmscd._frames import Layout
from zmscd._frames.frequency import Frequency
from zmscd._frames.inference import parse_frequency
from zmscd._panel.backends.local import Local
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.plan import Plan, make_plan
from zmscd._panel.watch import PanelWatch
from zmscd._saving import Saved
from zmscd._util.limits import check_levels


@dataclass(frozen=True)
class Fitted:
    """``saved`` is what ``--save`` writes. ``plan`` has this run's threads and rules for reading."""

    saved: Saved
    panel: FittedPanel
    plan: Plan

    @property
    def state(self) -> PanelState:
        return self.panel.state

    def moved_to(self, panel: FittedPanel) -> Fitted:
        """Return the model after an update. What was saved as an estimator stays one."""
        learnt: Any = panel
        if not isinstance(self.saved.learnt, FittedPanel):
            state = panel.state
            learnt = replace(self.saved.learnt, fits=state.fits, calendar=state.calendar, lifts=state.lifts)
            if panel.watch is not None:
                learnt = replace(
                    learnt, watches=panel.watch.caught_up(panel, self.plan.threads).series.watches
                )
        return Fitted(self.saved._replace(learnt=learnt), panel, self.plan)


@dataclass(frozen=True)
class Job:
    """A model to fit and the rows to fit it on."""

    model: str
    options: dict[str, Any]
    panel_options: dict[str, Any]
    rows: FileRows

    def plan(self) -> Plan:
        return make_plan(self.model, self.options, **self.panel_options)

    def unfitted(self) -> Any:
        """Return the public ``Panel``, for what only that can do."""
        return zmscd.Panel(getattr(zmscd, ESTIMATORS[self.model])(**self.options), **self.panel_options)


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def interval_levels(typed: Any) -> list[float]:
    levels = check_levels(typed)
    if levels and levels[0] < 1:
        warn(f"--level is in percent, so {levels[0]:g} is not {100 * levels[0]:g}%.")
    return levels


def term_options(args: Namespace) -> dict[str, Any]:
    if args.harmonics is not None and not (args.seasonality or args.season_length):
        raise ValueError("--harmonics needs --seasonality fourier or --season-length")
    if args.season_length is not None and (len(args.season_length) > 1 or args.season_length == ["none"]):
        raise ValueError("--season-length takes one number; several seasons, or none, need --auto")
    names = ("c", "seasonality", "trend", "accuracy")
    season = {"n_harmonics": args.harmonics, "season_length": args.season_length and args.season_length[0]}
    return given(**season, **{name: getattr(args, name) for name in names})


def panel_options(args: Namespace, layout: Layout) -> dict[str, Any]:
    several = isinstance(layout.id, tuple)
    columns = {
        "id_col": list(layout.id) if several else layout.id,
        "time_col": layout.time,
        "target_col": layout.count,
    }
    # Columns of the zero part alone are no covariates of the intensity.
    regressors = given(
        covariates=args.covariates and list(dict.fromkeys(args.covariates)),
        exposure=layout.exposure,
        censored=layout.censored,
    )
    return columns | regressors | given(freq=args.freq) | _run_options(args)


def prepare(args: Namespace, source: Source | None = None, labels: Sequence[list[str]] = ()) -> Job:
    model, options = _auto_options(args) if args.auto else _parametric_options(args)
    late = given(revisable=args.revisable, incomplete=args.incomplete, reported=args.reported)
    make_plan(model, options, **late)  # a wrong option is named before a large file is read
    rows = read_rows(source or Source(args.file), args, labels)
    groups.chosen(args, rows.layout)  # likewise before a long fit
    groupings = rows.layout.groupings and [list(each) for each in rows.layout.groupings[1:]]
    sharing = given(pooled=args.pooled, pool_by=rows.layout.group, groups=groupings)
    errors = given(standard_errors=getattr(args, "standard_errors", None))
    late |= given(reported=rows.layout.reported)
    return Job(model, options, panel_options(args, rows.layout) | sharing | errors | late, rows)


def fit(job: Job) -> Fitted:
    """Fit the panel. A lone series without a fit is an error, as it is for an estimator."""
    plan = job.plan()
    panel = FittedPanel.fit_tables(Local(), plan, job.rows.table(plan))
    if len(panel.state) == 1:
        require_fit(panel.state.fits)
    reading = later_rows.remembered(job.rows, panel)
    return Fitted(Saved(job.model, job.options, job.panel_options, panel, reading), panel, plan)


def fit_or_load(args: Namespace) -> Fitted:
    source = Source(args.file)
    return load(source, args) if source.is_model else fit(prepare(args, source))


def load(source: Source, args: Namespace) -> Fitted:
    saved = source.load()
    for name in FIT_OPTIONS:
        if getattr(args, name, None) is not None and not _is_as_saved(name, args, saved):
            raise ValueError(f"a saved model has settled {flag(name)}; fit again to change it")
    if isinstance(saved.learnt, FittedPanel):
        panel = saved.learnt
    else:
        state = PanelState(**{each.name: getattr(saved.learnt, each.name) for each in fields(PanelState)})
        watch = None if saved.learnt.watches is None else PanelWatch.of(state, saved.learnt.watches)
        panel = FittedPanel(state, from_frame=saved.learnt.labelled, watch=watch)
    groups.chosen(args, panel.state.layout)
    options = (saved.panel_options or {"id_col": None}) | _run_options(args)
    return Fitted(saved, panel, make_plan(saved.model, saved.options, **options))


def read_future(args: Namespace, model: Fitted) -> pd.DataFrame | None:
    layout = model.state.layout
    needed = [name for name in (*layout.covariates, layout.exposure) if name is not None]
    if needed and args.future is None:
        raise ValueError(
            f"the forecast needs the future values of {', '.join(map(repr, needed))}; "
            "give a file of them with --future"
        )
    if args.future is not None and not needed:
        raise ValueError("--future gives covariates or exposures, but the model has none")
    if not needed:
        return None
    return later_rows.read_future(Source(args.future), args, model.state, model.saved.reading)


def _is_as_saved(name: str, args: Namespace, saved: Saved) -> bool:
    """A script may repeat these flags of the fit."""
    if name == "reported":  # the name is that of one file's column
        return (saved.panel_options or {}).get(name) is not None
    if (
        name == "freq" and args.sum and (saved.panel_options or {}).get(name) is None
    ):  # a log for a model from Python
        own = (
            saved.learnt.state if isinstance(saved.learnt, FittedPanel) else saved.learnt
        ).calendar.frequency
        typed = Frequency(step=args.freq) if isinstance(args.freq, int) else parse_frequency(args.freq)
        return (typed.unit, typed.step) == (own.unit, own.step)
    if name in ("freq", "censored", "revisable", "incomplete"):
        return getattr(args, name) == (saved.panel_options or {}).get(name)
    if name == "groups":
        return isinstance(saved.learnt, FittedPanel) and groups.are_as_saved(args, saved.learnt.state.layout)
    return name == "auto" and saved.model == "auto"


def _auto_options(args: Namespace) -> tuple[str, dict[str, Any]]:
    for name, reason in NOT_WITH_AUTO.items():
        if getattr(args, name, None) is not None:
            raise ValueError(f"{flag(name)} does not go with --auto, {reason}; leave out one of the two")
    options, lengths = given(holidays=args.holidays, signs=_by_name(args, "signs")), args.season_length
    if lengths is None:
        return "auto", options
    if "none" in lengths and len(lengths) > 1:
        raise ValueError("--season-length takes numbers, or the word none alone")
    return "auto", options | {
        "season_length": None if "none" in lengths else lengths if len(lengths) > 1 else lengths[0]
    }


def _parametric_options(args: Namespace) -> tuple[str, dict[str, Any]]:
    for name in ONLY_WITH_AUTO:
        if getattr(args, name, None) is not None:
            raise ValueError(f"{flag(name)} needs --auto")
    fixed = _by_name(args, "fixed")
    if args.c is not None and args.family != "negative-binomial":
        raise ValueError("--c needs --family negative-binomial")
    options = given(
        intensity=args.intensity, method=args.method, fixed=fixed, zero_covariates=args.zero_covariates
    )
    return args.family or "poisson", options | term_options(args)


def _by_name(args: Namespace, option: str) -> dict[str, float] | None:
    if (pairs := getattr(args, option)) is None:
        return None
    if len(dict(pairs)) < len(set(pairs)):
        raise ValueError(f"{flag(option)} gives one parameter two values")
    return dict(pairs)


def _run_options(args: Namespace) -> dict[str, Any]:
    return given(gaps=args.gaps, end=args.end, errors=args.errors, n_jobs=args.jobs, progress=args.progress)

"""The choice among families, processes and zero modification, by an information criterion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from zmscd._engines.warnings import some, warn
from zmscd._estimators import inputs
from zmscd._estimators.paper.public import ZeroModifiedNegativeBinomial
from zmscd._fitted.series import require_fit
from zmscd._frames.layout import is_frame
from zmscd._panel.panel import Panel
from zmscd.intensities import _NAMES

_MODEL_OPTIONS = ("c", "season_length", "seasonality", "n_harmonics", "trend", "accuracy")
_PANEL_OPTIONS = (
    *("id_col", "time_col", "target_col", "covariates"),
    *("freq", "gaps", "end", "errors", "n_jobs", "progress"),
)


def rank_models(
    data: Any,
    criterion: str = "aic",
    *,
    families: Sequence[str] = ("poisson", "negative-binomial"),
    intensities: Sequence[str] = ("gar", "beta-gamma", "pitt-walker", "lognormal"),
    zero_modified: Sequence[bool] = (True, False),
    X: Any = None,
    exposure: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit every combination of family, process and zero modification by maximum likelihood, and rank them.

    Parameters
    ----------
    data : array-like or DataFrame
        One series, or a panel as a long frame or a 2-D array. Each series gets its own ranking.
    criterion : {"aic", "bic"}, default="aic"
        What to rank by.
    families : list of str, default=("poisson", "negative-binomial")
        The families to try. The others are ``"generalized-poisson"``, ``"poisson-inverse-gaussian"`` and
        ``"poisson-lindley"``.
    intensities : list of str or "all", default=("gar", "beta-gamma", "pitt-walker", "lognormal")
        The processes to try.
    zero_modified : list of bool, default=(True, False)
        True estimates ω, and False holds it at 0.
    X : array-like, optional
        The covariates of a series or of a 2-D array.
    exposure : array-like or str, optional
        Their exposure, or the name of its column in a frame.
    **options
        Options for all candidates (``c``, ``season_length``, ``seasonality``, ``n_harmonics``, ``trend``,
        ``accuracy``), and those of ``Panel`` that name columns, read times and set threads.

    Returns
    -------
    pandas.DataFrame
        One row for each series and candidate, best first: the id (for a panel), ``rank`` from 1, ``family``,
        ``intensity``, ``zero_modified``, ``n_params``, ``loglik``, ``aic``, ``bic``, ``delta`` (the
        criterion above the series' best) and ``status``. Candidates without a fit come last, with NaN.
    """
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic', not {criterion!r}.")
    if strange := sorted(set(options) - {*_MODEL_OPTIONS, *_PANEL_OPTIONS}):
        raise TypeError(f"rank_models has no option {strange[0]!r}.")
    if isinstance(intensities, str) and intensities == "all":
        intensities = tuple(_NAMES)
    choices = (dict.fromkeys(np.atleast_1d(each).tolist()) for each in (families, intensities, zero_modified))
    candidates = pd.DataFrame(product(*choices), columns=["family", "intensity", "zero_modified"])
    if candidates.empty or candidates["zero_modified"].dtype != bool:
        raise ValueError("Give at least one family, one intensity, and True or False for zero_modified.")
    if isinstance(exposure, str):
        options["exposure"], exposure = exposure, None
    model = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
    plan = Panel(ZeroModifiedNegativeBinomial(method="ml", **model), **options)._plan()
    specs = [
        replace(plan.spec, family=family, intensity=intensity, fixed={} if modified else {"omega": 0})
        for family, intensity, modified in candidates.itertuples(index=False)
    ]
    alone = not is_frame(data) and np.ndim(data) == 1
    table = inputs.read_series(plan.engine, X, data, exposure)[0] if alone else plan.read(data, X, exposure)
    results = []
    for spec in specs:
        fits = replace(plan, spec=spec).fit(table).fits
        if alone:
            require_fit(fits)
        criteria = fits.information_criteria(fits.loglik)
        results.append(
            {"n_params": criteria.pop("n_params"), "loglik": fits.loglik, **criteria, "status": fits.status}
        )
    ranking = _ranking(candidates, results, criterion)
    if not alone:
        ids = table.ids.repeat(len(candidates))
        for place, name in enumerate(table.layout.id_columns or ["unique_id"]):
            ranking.insert(place, name, ids.get_level_values(place))
        if len(unranked := np.flatnonzero(ranking[criterion].isna()[:: len(candidates)])):
            warn(
                f"{len(unranked):,} series ({some(table.ids, unranked)}) have no fit: see the status column."
            )
    return ranking


def _ranking(candidates: pd.DataFrame, results: list[dict[str, Any]], criterion: str) -> pd.DataFrame:
    columns = {name: np.column_stack([result[name] for result in results]) for name in results[0]}
    order = np.argsort(columns[criterion], axis=1, kind="stable")
    columns = {name: np.take_along_axis(values, order, axis=1) for name, values in columns.items()}
    columns["delta"] = columns[criterion] - columns[criterion][:, :1]
    columns["status"] = columns.pop("status")
    ranking = candidates.take(order.ravel()).reset_index(drop=True)
    ranking.insert(0, "rank", np.tile(np.arange(1, len(candidates) + 1), len(order)))
    return ranking.assign(**{name: values.ravel() for name, values in columns.items()})

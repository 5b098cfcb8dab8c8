"""The columns of results, named as in statsforecast after the model's alias."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._forecast import Forecast
from zmscd._util.limits import check_levels

MODEL_NAME = "zmscd"
_VERDICTS = np.array(["normal", "low", "high", "no model"], dtype=object)


def forecast_columns(
    forecast: Forecast, levels: Sequence[float], alias: str = MODEL_NAME, quantiles: Sequence[float] = ()
) -> dict[str, NDArray]:
    """Return the means, the bounds of central intervals, and the quantiles."""
    bounds = interval_bounds(levels, alias) | dict(
        zip(quantile_names(quantiles, alias), quantiles, strict=True)
    )
    mean, found = forecast._means_and_quantiles(list(bounds.values())) if bounds else (forecast.mean(), ())
    return {alias: mean if mean.flags.writeable else mean.copy()} | dict(zip(bounds, found, strict=True))


def flag_columns(
    one_step: Forecast, rows: Batch, level: float, alias: str = MODEL_NAME
) -> dict[str, NDArray]:
    """Judge each count by the tails of its one-step distribution. A missing one is judged as 0."""
    counts, tail = np.nan_to_num(np.asarray(rows.counts, dtype=np.float64)), 0.5 - level / 200
    at_most, at_least = one_step.cdf(counts), one_step.sf(counts - 1)
    low = (at_most <= tail) & ~rows.censored_or_false()
    verdict = np.select([np.isnan(at_most), at_least <= tail, low], [3, 2, 1], 0)
    return {alias: one_step.mean(), "p_low": at_most, "p_high": at_least, "flag": _VERDICTS[verdict]}


def interval_bounds(levels: Sequence[float], alias: str = MODEL_NAME) -> dict[str, float]:
    lower = {f"{alias}-lo-{level}": (1 - level / 100) / 2 for level in reversed(levels)}
    return lower | {f"{alias}-hi-{level}": (1 + level / 100) / 2 for level in levels}


def quantile_names(quantiles: Sequence[float], alias: str = MODEL_NAME) -> list[str]:
    return [f"{alias}-q-{100 * quantile:.12g}" for quantile in quantiles]


def check_one_level(level: Any) -> float:
    levels = check_levels(level)
    if len(levels) != 1:
        raise ValueError(f"Give one level, such as 99; got {level!r}.")
    return levels[0]

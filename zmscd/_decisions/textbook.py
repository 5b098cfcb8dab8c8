"""The textbook's rules for stock: a simple forecast, and a safety stock from the normal distribution."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from zmscd._core.stock import textbook as kernels
from zmscd._data.batch import Batch
from zmscd._decisions.orders import COSTS, FILL_RATE

RULES = ("Syntetos-Boylan", "moving average")
_SMOOTHING, _WINDOW = 0.1, 12
_FACTORS = np.linspace(9, -9, 1801)
_LOG_LOSSES = np.log(np.exp(-(_FACTORS**2) / 2) / np.sqrt(2 * np.pi) - _FACTORS * ndtr(-_FACTORS))


def forecasts(series: Batch, n_steps: int) -> NDArray[np.float64]:
    """Return a step's mean and standard deviation, by rule, series and each of its last ``n_steps``."""
    counts, out = np.ascontiguousarray(series.counts, dtype=float), np.empty((2, len(series), n_steps, 2))
    kernels.syntetos_boylan(counts, series.offsets, _SMOOTHING, out[0])
    kernels.moving_average(counts, series.offsets, _WINDOW, out[1])
    return out


def levels(policies: NDArray, mean: NDArray, deviation: NDArray, lost_sales: bool) -> NDArray[np.float64]:
    """Return S = μ·(L + R) + z·σ·√(L + R), rounded up. A fill rate β sets z by σ·√(L + R)·G(z) = (1 − β)·μ·R.

    Costs set it by the newsvendor's ratio: for the middle of the cycle, or with lost sales for its end.
    """
    review, risk, has_costs = policies["review"], 1 - policies["target"], policies["kind"] == COSTS
    steps = policies["lead_time"] + np.where(has_costs & (not lost_sales), (review + 1) / 2, review)
    risk = np.where(has_costs & lost_sales, risk * review / (risk * review + 1 - risk), risk)
    spread, allowed = deviation * np.sqrt(steps), risk * mean * review
    with np.errstate(divide="ignore", invalid="ignore"):
        for_fill = np.interp(np.nan_to_num(np.log(allowed / spread)), _LOG_LOSSES, _FACTORS)
    factor = np.where(policies["kind"] == FILL_RATE, for_fill * (mean > 0), -ndtri(risk).clip(-9, 9))
    return np.maximum(np.ceil(mean * steps + factor * spread - 1e-9), 0)


def in_packs(policies: NDArray, need: NDArray) -> NDArray[np.float64]:
    return (need > 0) * policies["pack"] * np.ceil(np.maximum(need, policies["min_order"]) / policies["pack"])

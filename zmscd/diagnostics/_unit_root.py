"""The augmented Dickey–Fuller test of a unit root."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyval
from scipy.special import ndtr

from zmscd._data.hypothesis import HypothesisTest, conclude
from zmscd._data.values import check_alpha, check_switch, checked
from zmscd.diagnostics._series import NoVariationError, as_series


class _Surface(NamedTuple):
    """The p-value's normal quantile is a polynomial in the statistic, which changes at ``joint``."""

    lowest: float
    joint: float
    highest: float
    below: tuple[float, ...]
    above: tuple[float, ...]


# Without and with a trend, from MacKinnon, "Approximate asymptotic distribution functions for unit-root and
# cointegration tests".
_SURFACES = (
    _Surface(-18.83, -1.61, 2.74, (2.1659, 1.4412, 0.038269), (1.7339, 0.93202, -0.12745, -0.010368)),
    _Surface(-16.18, -2.89, 0.7, (3.2512, 1.6047, 0.049588), (2.5261, 0.61654, -0.37956, -0.060285)),
)


def adf(x: Any, lags: int | None = None, *, trend: bool = True, alpha: float = 0.05) -> HypothesisTest:
    """Run the augmented Dickey–Fuller test: does the series return to a level, or wander without one?

    The null is a unit root, so a small p-value supports a stationary model.

    Parameters
    ----------
    x : array-like of shape (n_steps,)
        Counts or residuals, NaN where missing. Steps whose regression needs a missing value are left out.
    lags : int, optional
        The number of lagged differences; by default the cube root of n − 1, rounded down.
    trend : bool, default=True
        Whether the regression has a linear trend beside its constant.
    alpha : float, default=0.05
        The significance level of the conclusion.

    Returns
    -------
    HypothesisTest
        Its ``conclusion`` is ``"stationary"`` (around the trend, if there is one) or ``"no evidence"``.
    """
    values, alpha = as_series(x), check_alpha(alpha)
    check_switch("trend", trend)
    if lags is None:
        lags = int(np.cbrt(max(len(values) - 1, 0)) + 1e-9)
    lags = int(checked("lags", lags, lambda k: k >= 0 and k % 1 == 0, "a whole number, 0 or more"))
    width = lags + 2 + int(trend)
    windows = sliding_window_view(values, lags + 2) if len(values) >= lags + 2 else np.empty((0, 2))
    steps = np.flatnonzero(~np.isnan(windows).any(axis=1))
    if len(steps) <= width + 1:
        raise ValueError(
            f"With {lags} lags the test needs more than {width + 1} steps that follow {lags + 1} observed "
            f"values, and the series has {len(steps)}: lower lags."
        )
    changes, level = np.diff(windows[steps]), windows[steps, -2]
    others = np.column_stack([np.ones(len(steps)), *[steps - steps.mean()] * int(trend), changes[:, :-1]])
    others /= np.maximum(np.abs(others).max(axis=0), 1e-300)
    pair = np.column_stack([level - level.mean(), changes[:, -1]])
    coefficients, _, rank, _ = np.linalg.lstsq(others, pair)
    level, change = (pair - others @ coefficients).T
    spread, tiny = level @ level, 1e-20 * (pair * pair).sum()
    if (
        not spread > tiny
        or not (unexplained := change @ change - (level @ change) ** 2 / spread) > 1e6 * tiny
    ):
        raise NoVariationError("The series is constant or follows its own past exactly, so there is no test.")
    statistic = level @ change / np.sqrt(spread * unexplained / (len(steps) - rank - 1))
    surface = _SURFACES[bool(trend)]
    polynomial = surface.below if statistic <= surface.joint else surface.above
    pvalue = ndtr(polyval(max(statistic, surface.lowest), polynomial)) if statistic <= surface.highest else 1
    method = f"augmented Dickey-Fuller, lag {lags}" + ", with a trend" * bool(trend)
    return conclude("a unit root", method, statistic, pvalue, alpha, "stationary")

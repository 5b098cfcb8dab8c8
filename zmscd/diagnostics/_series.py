"""Statistics of one series, of counts or of residuals. Missing values are skipped and time moves on."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import fft
from scipy.special import chdtrc

from zmscd._data.counts import as_counts
from zmscd._data.hypothesis import HypothesisTest, conclude
from zmscd._data.values import as_floats, check_alpha, checked


class NoVariationError(ValueError):
    """The series is constant or has a single value, so it has no correlations."""


def describe(y: Any) -> pd.Series:
    """Return the summary statistics of a count series.

    Parameters
    ----------
    y : array-like of shape (n_steps,)
        Counts, NaN where missing.

    Returns
    -------
    pandas.Series
        The numbers ``observed``, ``missing`` and ``zeros``, then ``minimum``, ``median``, ``mean``,
        ``maximum`` and ``variance`` (with the divisor n − 1, or 0 for one count).
    """
    counts = as_counts(y)
    seen = observed_values(counts)
    return pd.Series(
        {
            "observed": len(seen),
            "missing": len(counts) - len(seen),
            "zeros": np.count_nonzero(seen == 0),
            "minimum": seen.min(),
            "median": np.median(seen),
            "mean": seen.mean(),
            "maximum": seen.max(),
            "variance": seen.var(ddof=min(1, len(seen) - 1)),
        }
    )


def acf(x: Any, lags: int | None = None) -> pd.Series:
    """Return the sample autocorrelations.

    Parameters
    ----------
    x : array-like of shape (n_steps,)
        Counts or residuals that are not all equal, NaN where missing.
    lags : int, optional
        The last lag; by default 20, or half the length if that is less.

    Returns
    -------
    pandas.Series
        Indexed by the lags from 0.
    """
    return _by_lag(_correlations(*_read(x, lags)), "acf")


def pacf(x: Any, lags: int | None = None) -> pd.Series:
    """Return the sample partial autocorrelations, from ``acf`` by the Durbin–Levinson recursion.

    Parameters
    ----------
    x : array-like of shape (n_steps,)
        Counts or residuals that are not all equal, NaN where missing.
    lags : int, optional
        The last lag; by default 20, or half the length if that is less.

    Returns
    -------
    pandas.Series
        Indexed by the lags from 0.
    """
    r = _correlations(*_read(x, lags))
    partial, weights, unexplained = np.ones(len(r)), np.empty(0), 1.0
    for k in range(1, len(r)):
        partial[k] = (r[k] - weights @ r[k - 1 : 0 : -1]) / unexplained
        weights = np.append(weights - partial[k] * weights[::-1], partial[k])
        unexplained *= 1 - partial[k] ** 2
    return _by_lag(partial, "pacf")


def ljung_box(x: Any, lags: int | None = None, *, model_df: int = 0, alpha: float = 0.05) -> HypothesisTest:
    """Test that the autocorrelations up to a lag are all 0.

    Parameters
    ----------
    x : array-like of shape (n_steps,)
        Counts or residuals that are not all equal, NaN where missing.
    lags : int, optional
        The last lag; by default 20, or half the length if that is less.
    model_df : int, default=0
        Degrees of freedom to take off for a fit. With 0 the test is cautious on residuals.
    alpha : float, default=0.05
        The significance level of the conclusion.

    Returns
    -------
    HypothesisTest
        Its ``conclusion`` is ``"autocorrelated"`` or ``"no evidence"``.
    """
    values, last = _read(x, lags)
    seen = ~np.isnan(values)
    pairs = np.rint(_lagged_products(seen.astype(float), last))[1:]
    r, n = _correlations(values, last)[1:][pairs > 0], seen.sum()
    if not len(r):
        raise NoVariationError(f"No two observed values are within {last} steps of each other.")
    spent = checked("model_df", model_df, lambda df: df in range(len(r)), f"a whole number below {len(r)}")
    statistic = n * (n + 2) * (r * r / pairs[pairs > 0]).sum()
    null, pvalue = f"no autocorrelation up to lag {last}", chdtrc(len(r) - spent, statistic)
    return conclude(null, "Ljung-Box", statistic, pvalue, check_alpha(alpha), "autocorrelated")


def observed_values(values: NDArray) -> NDArray[np.float64]:
    seen = values[~np.isnan(values)]
    if not len(seen):
        raise ValueError("The series has no observed value.")
    return seen


def as_series(x: Any) -> NDArray[np.float64]:
    if np.ndim(x) != 1:
        raise ValueError(f"x must be one series, but it has {np.ndim(x)} dimensions.")
    values = np.asarray(x)
    if np.ma.isMaskedArray(x) or values.dtype == object:
        values = np.where(pd.isna(values) | getattr(x, "_mask", False), np.nan, values)
    values = as_floats("x", values)
    if np.isinf(values).any():
        raise ValueError(f"x is infinite at position {np.isinf(values).argmax()}.")
    return values


def _read(x: Any, lags: Any) -> tuple[NDArray[np.float64], int]:
    values = as_series(x)
    if np.ptp(observed_values(values)) == 0:
        raise NoVariationError("The series does not vary, so it has no autocorrelation.")
    n = len(values)
    if lags is None:
        return values, min(20, n // 2)
    return values, int(
        checked("lags", lags, lambda k: 1 <= k < n and k % 1 == 0, f"a whole number, 1 to {n - 1}")
    )


def _correlations(values: NDArray, last: int) -> NDArray[np.float64]:
    centred = np.nan_to_num(values - np.nanmean(values))
    products = _lagged_products(centred / np.abs(centred).max(), last)
    return products / products[0]


def _lagged_products(values: NDArray, last: int) -> NDArray[np.float64]:
    size = fft.next_fast_len(len(values) + last, real=True)
    return fft.irfft(np.abs(fft.rfft(values, size)) ** 2, size)[: last + 1]


def _by_lag(values: NDArray, name: str) -> pd.Series:
    return pd.Series(values, index=pd.RangeIndex(len(values), name="lag"), name=name)

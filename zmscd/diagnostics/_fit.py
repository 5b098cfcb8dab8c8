"""A fitted estimator against its own counts, those of updates included."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri_exp

from zmscd._data.batch import Batch
from zmscd._data.values import Seed, as_generator, checked
from zmscd._engines.paper.inference.marginal import marginal_pmf
from zmscd._estimators.paper.public import ZeroModifiedEstimator
from zmscd._estimators.series import SeriesEstimator
from zmscd._forecast import Forecast
from zmscd._util.threads import Threads
from zmscd.diagnostics._series import observed_values

_MOST_SINGLE_COUNTS = 40
_WIDE_CLASSES = 20
_TINY = 1e-300


def residuals(estimator: SeriesEstimator, kind: str = "quantile", *, random_state: Seed = 0) -> Any:
    """Return one residual a step.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts.
    kind : {"quantile", "predictive", "pearson"}, default="quantile"
        ``"quantile"``: the normal quantile of the count's randomised place in its one-step forecast. Under
        the right model these are independent and standard normal. ``"predictive"``: the count less the
        forecast's mean, over its standard deviation. ``"pearson"``: the paper's, which use the filtered
        intensity. That has already seen the count, so they look better than the fit is. ``AutoZM`` has
        none of these.
    random_state : None, int, Generator or RandomState, default=0
        The source of randomness for ``"quantile"``.

    Returns
    -------
    numpy.ndarray or pandas.Series
        NaN where the count is missing; with the fit's index if it had one.
    """
    counts = history_of(estimator).counts
    if kind == "quantile":
        values = _quantile_residuals(one_step(estimator), counts, as_generator(random_state))
    elif kind == "predictive":
        ahead = one_step(estimator)
        values = _standardised(counts, ahead.mean(), ahead.var())
    elif kind == "pearson":
        values = _standardised(
            counts,
            *_moments_at_filtered_intensity(check_parametric(estimator, "kind='quantile' or 'predictive'")),
        )
    else:
        raise ValueError(f"kind must be 'quantile', 'predictive' or 'pearson', not {kind!r}.")
    return estimator._by_step(values, f"{kind}_residual")


def probabilities(estimator: SeriesEstimator) -> pd.DataFrame:
    """Compare the observed share of each count with its fitted marginal probability.

    With covariates or an exposure the probabilities are averaged over the observed steps. For ``AutoZM``,
    and for a series of a pooled panel, they are the average of its one-step forecasts.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts.

    Returns
    -------
    pandas.DataFrame
        The columns ``observed`` and ``fitted``, each with the sum 1. A row holds the counts from its index
        up to the next row's, and the last row all that are larger. Rows are single counts unless more
        than one count in a hundred is above 40.
    """
    history, fits = history_of(estimator), estimator._state.fits
    starts, seen = count_classes(history.counts), ~np.isnan(history.counts)
    stationary = isinstance(estimator, ZeroModifiedEstimator) and not fits.spec.pooled
    if stationary and starts[-1] < len(starts):
        below = np.cumsum(marginal_pmf(fits, history, starts[:-1]))
    else:
        # With no count to learn from, each one-step forecast is the marginal distribution.
        steps = replace(history, counts=np.full(len(seen), np.nan)) if stationary else history
        below = one_step(estimator, steps).cdf(starts[1:, None] - 1)[:, seen].mean(axis=1)
    return pd.DataFrame(
        {
            "observed": class_shares(history.counts, starts),
            "fitted": np.maximum(np.diff(below, prepend=0, append=1), 0),
        },
        index=pd.Index(starts, name="count"),
    )


def pit(estimator: SeriesEstimator, bins: int = 10) -> pd.Series:
    """Return the histogram of the one-step probability integral transform, which is flat for a good model.

    Each count is spread evenly from P(Y < y) to P(Y ≤ y), so nothing is random. A U shape says that the
    forecasts are too narrow, and a hump that they are too wide.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts.
    bins : int, default=10
        The number of equal bins from 0 to 1.

    Returns
    -------
    pandas.Series
        The density in each bin, with the mean 1, indexed by the bins.
    """
    bins = int(checked("bins", bins, lambda n: 1 <= n <= 1000 and n % 1 == 0, "a whole number, 1 to 1,000"))
    counts = history_of(estimator).counts
    below, up_to = (tail[~np.isnan(counts)] for tail in one_step(estimator)._tails(counts))
    edges, width = np.arange(bins + 1) / bins, np.maximum(up_to - below, _TINY)
    shares = [np.clip((edge - below) / width, 0, 1).mean() for edge in edges[1:-1]]
    density = bins * np.diff([0, *shares, 1])
    return pd.Series(density, index=pd.IntervalIndex.from_breaks(edges), name="density")


def scores(estimator: SeriesEstimator) -> pd.DataFrame:
    """Score each count against its one-step forecast. Lower is better.

    The estimates have seen the counts of the fit, so only steps added by ``update`` are out of sample.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts.

    Returns
    -------
    pandas.DataFrame
        One row a step, NaN where the count is missing: ``log_score`` is minus the log probability of the
        count, and ``rps`` the ranked probability score.
    """
    history, state = history_of(estimator), estimator._state
    columns = {
        "log_score": -state.engine.log_scores(state.fits.restarted(), history, Threads()),
        "rps": one_step(estimator)._rps(history.counts),
    }
    return pd.DataFrame(columns, index=estimator._index)


def history_of(estimator: Any) -> Batch:
    return check_estimator(estimator)._past


def check_estimator(estimator: Any) -> SeriesEstimator:
    if not isinstance(estimator, SeriesEstimator):
        raise TypeError(
            "This takes a fitted ZeroModifiedPoisson, AutoZM or other estimator of zmscd, or one series of a "
            f"panel as panel[id], not a {type(estimator).__name__}."
        )
    return estimator


def check_parametric(estimator: Any, instead: str) -> ZeroModifiedEstimator:
    """Refuse ``AutoZM``, for which the message suggests ``instead``."""
    if not isinstance(check_estimator(estimator), ZeroModifiedEstimator):
        raise TypeError(
            f"This needs a model with one stationary intensity, such as ZeroModifiedPoisson. "
            f"{type(estimator).__name__} has a changing level: use {instead}."
        )
    return estimator


def count_classes(counts: NDArray) -> NDArray[np.int64]:
    """Return the smallest count of each class. Zeros are always a class of their own."""
    seen = observed_values(counts)
    if np.quantile(seen, 0.99, method="lower") <= _MOST_SINGLE_COUNTS:
        return np.arange(int(seen[seen <= _MOST_SINGLE_COUNTS].max()) + 2)
    starts = np.geomspace(seen[seen > 0].min(), seen.max() + 1, _WIDE_CLASSES + 1)
    return np.unique(np.rint([0, 1, *starts]).astype(np.int64))


def class_shares(counts: NDArray, starts: NDArray) -> NDArray[np.float64]:
    seen = observed_values(counts)
    return np.bincount(np.searchsorted(starts, seen, side="right") - 1, minlength=len(starts)) / len(seen)


def one_step(estimator: SeriesEstimator, steps: Batch | None = None) -> Forecast:
    steps, state = history_of(estimator) if steps is None else steps, estimator._state
    return state.engine.one_step(state.fits.restarted(), steps, Threads())


def _moments_at_filtered_intensity(estimator: ZeroModifiedEstimator) -> tuple[NDArray, NDArray]:
    family, intensity = estimator._fits.family(0), np.maximum(estimator._filtered()[0], 1e-12)
    if (omega := estimator._fits.omega(estimator._past)) is None:
        return family.mean(intensity), family.var(intensity)
    variance = replace(family, omega=0).var(intensity)
    return (1 - omega) * intensity, (1 - omega) * (variance + omega * intensity**2)


def _standardised(counts: NDArray, mean: NDArray, variance: NDArray) -> NDArray[np.float64]:
    return (counts - mean) / np.sqrt(np.maximum(variance, 1e-12))


def _quantile_residuals(
    ahead: Forecast, counts: NDArray, generator: np.random.Generator
) -> NDArray[np.float64]:
    """Work in logs from the nearer tail, so that an outlier stays finite."""
    y, share = np.nan_to_num(counts), np.maximum(generator.random(len(counts)), _TINY)
    log_mass = ahead.logpmf(y)
    with np.errstate(divide="ignore"):
        lower = np.logaddexp(np.log(ahead.cdf(y - 1)), np.log(share) + log_mass)
        upper = np.logaddexp(np.log(ahead.sf(y)), np.log1p(-share) + log_mass)
    nearer = np.minimum(lower, upper)
    values = np.where(lower < upper, 1, -1) * ndtri_exp(np.where(nearer == -np.inf, np.log(_TINY), nearer))
    return np.where(np.isnan(counts), np.nan, values)

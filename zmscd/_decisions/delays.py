"""Delays of reporting, on plain arrays.

A *triangle* has the cases by step and lag; its last row is the present, so row t is known up to the lag
n − 1 − t. The *hazard* of lag k is the part of the cases reported up to k that came at k. It can be seen in
every step that is k old, whatever comes later, so the truncation does not bias it. The share of a step's
cases that are in by the age d is the product of 1 − hazard over the lags after d.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

LEAST_SHARE = 1e-4
_LONGEST_WINDOW = 366
_HALF_LIVES = np.array([2, 4, 8, 16, 32, np.inf])  # of the evidence on a hazard, in steps or in cycles
_PRIOR_CASES = 3  # the weight of the hazard over all steps in one over recent or like ones
_FADE = 0.99  # what is left of a past error after a step
_NEARLY_ALL = 0.9  # the share from which a step's count shows how good its earlier shares were
_USUAL_VARIANCE, _USUAL_WEIGHT = 0.15, 2  # of a share's logit, and as how many errors that counts
_MOST_VARIANCE = 4
_STEPS_ALIKE = 3  # neighbouring steps whose shares err together, which a filter would count as many times


def window_for(lags: NDArray, counts: NDArray) -> int:
    """Return the number of steps to keep open: for all but stray delays, and for a drift to longer ones."""
    if not (cases := counts > 0).any():
        return 1
    totals = np.cumsum(np.bincount(np.minimum(lags[cases], _LONGEST_WINDOW), counts[cases]))
    usual = int(np.searchsorted(totals, 0.99 * totals[-1]))
    longest = min(len(totals) - 1, 2 * usual + 1)
    return min(longest + 2 + longest // 4, _LONGEST_WINDOW)


def learn_shares(triangle: NDArray, period: int = 1) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return, by age, the share of the last steps' cases that are reported and the variance of its logit.

    The hazards are means that forget, over all steps or over those at the same place in the ``period``. The
    kind that would have foreseen the reports best is used, and the variance is that of its past errors.
    """
    n_steps, window = triangle.shape
    ages = np.arange(n_steps)[::-1]
    seen = np.arange(window) <= ages[:, None]
    so_far = np.maximum(np.cumsum(triangle, axis=1), 0) * seen
    new = np.minimum(triangle, so_far) * seen
    kinds = [(cycle, each) for cycle in sorted({1, period}) for each in _hazards(new, so_far, cycle)]
    weights = _FADE**ages * (ages < n_steps - period)  # no kind has foreseen the first cycle
    cycle, hazards = min(kinds, key=lambda kind: weights @ _deviances(new, so_far, *kind))

    shares, variances = np.ones(window), np.full(window, _USUAL_VARIANCE)
    mean_shares = np.cumprod(1 - new.sum(axis=0)[:0:-1] / (so_far.sum(axis=0)[:0:-1] + 0.5))
    ripe_age = int(np.sum(mean_shares < _NEARLY_ALL))
    steps = np.arange(n_steps)
    for age in range(window - 1):
        lags = np.arange(age + 1, window)
        # At that age, a later lag had been seen only in the steps so much earlier.
        rows = np.append(steps, n_steps - 1 - age)[:, None] - cycle * -((age - lags) // cycle)
        passed = 1 - hazards[np.maximum(rows, 0), lags] * (rows >= 0)
        shares[age] = passed[-1].prod()
        tried = (ages >= max(ripe_age, age + 1)) & (steps >= ripe_age + cycle)
        foreseen = np.where(seen[:, lags], passed[:-1], 1).prod(axis=1)[tried]
        final = so_far[steps, np.minimum(ages, window - 1)][tried]
        variances[age] = _logit_variance(so_far[tried, age], final, foreseen, _FADE ** ages[tried])
    return np.maximum(shares, LEAST_SHARE), variances


def moments(
    series: NDArray, ages: NDArray, lags: NDArray, counts: NDArray, window: int
) -> NDArray[np.float64]:
    """Return Σc², Σcn, Σc, Σn² and Σn over the series, by lag and age. Of n cases, c came by the lag."""
    steps, places = np.unique(series * window + ages, return_inverse=True)
    n, c = np.bincount(places, counts, len(steps)), np.zeros(len(steps))
    sums = np.zeros((5, window, window))
    for lag in range(window):
        c += np.bincount(places[lags == lag], counts[lags == lag], len(steps))
        sums[:, lag] = [np.bincount(steps % window, each, window) for each in (c * c, c * n, c, n * n, n)]
    return sums


def spread_between(moments: NDArray, shares: NDArray) -> NDArray[np.float64]:
    """Return, by age, the variance of the share's logit between the series of one step, beyond chance."""
    cc, cn, c, nn, n = moments
    used = (shares >= _NEARLY_ALL) & (np.arange(len(shares)) > np.arange(len(shares))[:, None]) & (n > 0)
    n = np.maximum(n, 1)
    share = np.clip(c / n, 0, 1)
    spread = share * (1 - share)
    excess = cc - 2 * share * cn + share**2 * nn - spread * (n - nn / n)
    scale = spread**2 * (nn - n)
    return np.clip((used * excess).sum(axis=1) / ((used * scale).sum(axis=1) + 10), 0, _MOST_VARIANCE)


def thinned(
    counts: NDArray, expected: NDArray, shares: NDArray, variances: NDArray
) -> tuple[NDArray, NDArray]:
    """Return counts and exposures that tell a filter as much as partial counts with uncertain shares do.

    A count with the mean m tells its log intensity with the variance 1/m + v, where v is that of the log
    share. So does one that is smaller by the factor 1/(1 + v·m), at an exposure that is smaller by as much.
    """
    kept = 1 / (1 + _STEPS_ALIKE * variances * expected)
    fewer = np.where(counts > 0, np.maximum(np.round(kept * counts), 1), counts)
    return fewer, shares * np.divide(fewer, counts, out=kept, where=counts > 0)


def _hazards(new: NDArray, so_far: NDArray, cycle: int) -> NDArray[np.float64]:
    """Return them by half-life, by the last step that they have seen, and by lag."""
    overall = np.cumsum(new, axis=0) / (np.cumsum(so_far, axis=0) + 0.5)
    keep = 0.5 ** (1 / _HALF_LIVES)[:, None]
    sums = np.repeat(np.stack([new, so_far], axis=1)[:, :, None], len(keep), axis=2)
    for first in range(cycle, len(sums), cycle):
        block = sums[first : first + cycle]
        block += keep * sums[first - cycle :][: len(block)]
    hazards = (sums[:, 0] + _PRIOR_CASES * overall[:, None]) / (sums[:, 1] + _PRIOR_CASES)
    return np.clip(hazards, 0, 1).swapaxes(0, 1)


def _deviances(new: NDArray, so_far: NDArray, cycle: int, hazards: NDArray) -> NDArray[np.float64]:
    """Return each step's binomial loss under the hazards that were known a cycle before it."""
    hazards = np.clip(np.roll(hazards, cycle, axis=0)[:, 1:], LEAST_SHARE, 1 - LEAST_SHARE)
    new = np.maximum(new[:, 1:], 0)
    return -(new * np.log(hazards) + (so_far[:, 1:] - new) * np.log1p(-hazards)).sum(axis=1)


def _logit_variance(partial: NDArray, final: NDArray, shares: NDArray, weights: NDArray) -> float:
    """A partial count has the variance n·p(1 − p) + n(n − 1)·(p(1 − p))²·v, which is solved for v."""
    spread = shares * (1 - shares)
    chance, slope = final * spread, final * (final - 1) * spread**2
    usual = chance + _USUAL_VARIANCE * slope + 0.1
    excess = np.minimum((partial - shares * final) ** 2, 25 * usual) - chance
    weights = weights * slope * (_USUAL_VARIANCE / usual) ** 2
    variance = (weights @ excess + _USUAL_WEIGHT * _USUAL_VARIANCE) / (weights @ slope + _USUAL_WEIGHT)
    return float(np.clip(variance, 0, _MOST_VARIANCE))

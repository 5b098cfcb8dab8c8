"""Where a series with little or no history starts: from the other series of its groups.

Each trait of a series, such as the log of its mean count, is taken to be the panel's mean, plus a random
effect of each of its groups, plus a rest of its own. A start is the best linear prediction from the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Memory, State
from zmscd._engines.auto.classes import N_CLASSES
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.status import UNFITTED

_YOUNG = 12  # counts from the first positive one on; with more, a series has all but forgotten its start
_FEWEST_NEIGHBOURS = 5
_N_SWEEPS = 8
_HALF_KNOWN = 0.25  # the variance of a level that counts half as much as one that is certain
_NARROWEST, _WIDEST = 0.01, 2.4  # variances of a start's log
_OWN_CLASS = 0.1  # the weight that stays with the panel's shares of the classes
# The columns of the traits. The first two are weights: of the level, and of those that follow it.
_LEVEL_WEIGHT, _WEIGHT, _LEVEL = range(3)
_CLASSES = slice(_LEVEL + 1, _LEVEL + 1 + N_CLASSES)


class Starts(NamedTuple):
    """By series: the traits, and the variance of the level."""

    traits: NDArray[np.float64]
    variances: NDArray[np.float64]


def are_young(fits: AutoFits) -> NDArray[np.bool_]:
    return (fits.states[:, State.N_COUNTS, 0] < _YOUNG) & (fits.flags & UNFITTED == 0)


def traits_of(fits: AutoFits) -> NDArray[np.float32]:
    """Pools differ in their classes and seasons, so the series of several have only levels to compare."""
    weights, states, n_counts = fits.weights(), fits.states, fits.states[:, State.N_COUNTS, 0]
    is_on = np.vecdot(weights, states[:, State.CHANCE_ON]) > 0.5
    usable = is_on & (n_counts > 0) & (fits.flags & UNFITTED == 0)
    columns = [
        usable / (1 + fits.level_variances() / _HALF_KNOWN),
        usable * n_counts / (n_counts + _YOUNG),
        np.log(np.maximum(fits.mean_counts(), 1e-300)),
    ]
    if len(fits.pools) == 1:
        by_class = weights.astype(np.float32)[..., None]
        columns += [weights, *((states[:, rows] @ by_class)[..., 0] for rows in _shared_rows(fits))]
    return np.column_stack([column.astype(np.float32) for column in columns])


def find_starts(traits: NDArray, groups: Sequence[NDArray], wanted: NDArray) -> Starts | None:
    """``groups`` has each series' group in each grouping. Return None if there are too few to learn from."""
    if np.count_nonzero(traits[:, _LEVEL_WEIGHT]) < _FEWEST_NEIGHBOURS:
        return None
    starts = np.zeros((len(wanted), traits.shape[1]))
    starts[:, _LEVEL], variances = _from_others(traits[:, _LEVEL], traits[:, _LEVEL_WEIGHT], groups, wanted)
    for j in range(_LEVEL + 1, traits.shape[1]):
        starts[:, j] = _from_others(traits[:, j], traits[:, _WEIGHT], groups, wanted)[0]
    return Starts(starts, np.clip(variances, _NARROWEST, _WIDEST))


def set_starts(fits: AutoFits, series: NDArray, starts: Starts) -> None:
    """Change, in place, the states of series that have had no positive count."""
    traits, variances = starts
    fits.memory[series, Memory.PRIOR_MEAN] = np.exp(np.clip(traits[:, _LEVEL] + variances / 2, -60, 60))
    fits.memory[series, Memory.PRIOR_VARIANCE] = variances
    if len(fits.pools) > 1:
        return
    pool, first = fits.pools[0], _CLASSES.stop
    odds = np.maximum(traits[:, _CLASSES], 0) / pool.shares + _OWN_CLASS
    fits.states[series, State.SCORE] = np.log(odds) / pool.belief
    for rows in _shared_rows(fits):
        width = fits.states[:0, rows].shape[1]
        fits.states[series, rows] = traits[:, first : first + width, None]
        first += width
    signs = pool.classes.predictors.covariates.signs
    for row, sign in zip(
        range(fits.states.shape[1])[pool.classes.slope_rows][::-1], signs[::-1], strict=False
    ):
        fits.states[series, row] *= fits.states[series, row] * sign >= 0


def _shared_rows(fits: AutoFits) -> list[slice]:
    return [fits.pools[0].classes.blocks[name] for name in ("effect_means", "covariate_centres")]


def _from_others(
    values: NDArray, weights: NDArray, groups: Sequence[NDArray], wanted: NDArray
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Predict the wanted values, each without itself, and return the variances of the errors too.

    The effects are fitted in turn. One whose group has the weight n is shrunk by n/(n + k), where k is the
    rest's variance over that of the grouping's effects. Both variances are estimated along the way.
    """
    values, weights, n_used = values.astype(float), weights.astype(float), np.count_nonzero(weights)
    mean = np.average(values, weights=weights)
    rest = values - mean
    noise = first = (weights @ rest**2 / n_used + 1e-12) / (len(groups) + 1)
    sizes = [np.bincount(codes, weights) for codes in groups]
    effects, spreads = [np.zeros(len(each)) for each in sizes], [first] * len(groups)
    for _ in range(_N_SWEEPS):
        fitted = 0.0  # degrees of freedom
        for g, (codes, n) in enumerate(zip(groups, sizes, strict=True)):
            shrunk = n + noise / spreads[g]
            effect = (np.bincount(codes, weights * rest) + n * effects[g]) / shrunk
            rest -= (effect - effects[g])[codes]
            # A grouping has half a group more, with the first guess, since it may have only two.
            effects[g], spreads[g] = effect, (effect @ effect + first / 2) / ((n / shrunk).sum() + 1 / 2)
            fitted += (n / shrunk).sum()
        noise = (weights @ rest**2 + noise * min(fitted, n_used) + 1e-12) / n_used
    own, predicted, variances = weights[wanted], np.full(len(wanted), mean), noise + 1 / n_used
    for codes, n, effect, spread in zip(groups, sizes, effects, spreads, strict=True):
        others = np.maximum(n[codes[wanted]] - own, 0) + noise / spread
        effect = effect[codes[wanted]]
        predicted += np.where(n[codes[wanted]] > own * (1 + 1e-9), effect - own * rest[wanted] / others, 0)
        variances = variances + noise / others
    return predicted, variances

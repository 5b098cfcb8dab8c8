"""Find the eight classes whose mixture forecasts a sample of the panel best.

Eight are picked from the starting classes and then improved by EM: the series are shared among the classes,
and each class tries a move of every parameter on its own series alone. Nothing here is left to chance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._engines.auto import slopes
from zmscd._engines.auto.classes import N_CLASSES, posterior
from zmscd._engines.auto.predictors import Predictors
from zmscd._engines.auto.ranges import among
from zmscd._engines.auto.trials import N_COUNTS, Trials

_N_SWEEPS = 3
# The pick and each sweep take another part of the sample: this much, and no less than is enough.
_LEAST_PART, _ENOUGH_COUNTS, _ENOUGH_SERIES = 0.3, 6_000, 30
_SWEPT_PART = 0.5  # of a full sample, whose panel is so large that the search adds little to its time
_FIRST_MOVE, _SHORTER_MOVE = 0.2, 0.6  # along an axis of the cube, and its factor after a failure
_LEAST_GAIN = 0.1  # in nats, for a move to be made
_PULL = 5  # in nats for each squared unit from the starting class, which so is a small panel's prior
# An effect that all but stops the counts, such as an item's off-season, needs a variance beyond the cube.
# A few sales could mimic one, so going there has a price, in nats for each unit.
TOPS = np.where(among("season_variance", "harmonic_variance", "coefficient_variance"), 1.4, 1)
_TOLL = 20
# The size of odd steps moves the mean, and one wild count could pass for it. The largest costs 2 nats.
_PRICES = 8 * among("odd_size")
# The mean rests on these where odd steps change the volume by so much, so they then get more moves.
_SURGE_AXES = np.flatnonzero(
    among("odd", "odd_size", "widening", "dispersion", "effect_noise", "small_effect_noise")
)
_MUCH_SURGING, _N_SURGE_MOVES = 0.02, 4
# Each class is granted a part of a series, so that none has a share of 0. The first was not picked on merit.
_GRANTED = np.append(0.02, np.full(N_CLASSES - 1, 0.22))
_N_SHARE_ITERATIONS = 10


def pick(trials: Trials, candidates: NDArray) -> NDArray[np.float64]:
    """Pick candidates one by one for the mixture's likelihood, and then pick each again.

    The first is always kept, since a panel that has been calm so far may yet have an outbreak.
    """
    trials = _part(trials, 0, _LEAST_PART)
    scores = trials.for_all(candidates)[0]
    scores -= _prices(candidates, slice(None)).sum(axis=1) / max(len(scores), 1)
    likelihoods = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -200))
    on_their_own = 1e-6 * scores.sum(axis=0) / max(len(scores), 1)  # decides where none adds anything
    chosen = [0]
    for _ in range(2 * N_CLASSES):
        if len(chosen) == N_CLASSES:
            del chosen[1]
        mixed = likelihoods[:, chosen].sum(axis=1, keepdims=True) + likelihoods
        gains = trials.importance @ np.log(mixed) + on_their_own
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
    return candidates[chosen]


def improve(
    trials: Trials, start: NDArray, n_sweeps: int = _N_SWEEPS, pull: float = _PULL
) -> tuple[Trials, NDArray, NDArray, NDArray]:
    """Return the trials with the panel's slopes, the points, the series' scores, and the classes' shares."""
    points, shares = start.copy(), _GRANTED / _GRANTED.sum()
    moves = np.where(points < 0.5, _FIRST_MOVE, -_FIRST_MOVE)
    axes = np.flatnonzero(~idle_axes(trials.classes.predictors))
    banks = np.array_split(axes, -(-len(axes) // (N_CLASSES - 1)))
    swept = max(_SWEPT_PART * trials.steps.lengths.sum() / N_COUNTS, _LEAST_PART)
    for sweep in range(n_sweeps + 1):
        part = _part(trials, sweep + 1, swept) if sweep < n_sweeps else trials
        scores, learnt = part.for_all(points)
        shares = _shares(scores, shares)
        if sweep == n_sweeps or not len(scores):
            break
        classes, weights = trials.at(points), posterior(scores, shares)
        refined = slopes.refine(classes, learnt, weights)
        trials, part = replace(trials, classes=refined), replace(part, classes=refined)
        series, own, weight = _spread_members(weights * part.importance[:, None], sweep)
        members, votes = part.take(series), weight * (own == np.arange(N_CLASSES)[:, None])
        surging = shares @ (classes.named["odd"] * np.abs(classes.named["surge"]))
        if sweep == n_sweeps - 1 and surging > _MUCH_SURGING:
            banks += [np.intersect1d(_SURGE_AXES, axes)] * _N_SURGE_MOVES
        for moved in banks:
            present, steps = points[:, moved], moves[:, moved]
            proposed = np.minimum(np.maximum(present + steps, 0), TOPS[moved])
            # Lane 0 of a class's bank is the class itself, and each further lane has one of its moves.
            tried, lanes = points[:, None].repeat(N_CLASSES, axis=1), np.arange(1, len(moved) + 1)
            tried[:, lanes, moved] = proposed
            totals, both = votes @ members.for_each(tried, own), np.array([present, proposed])
            before, after = _prices(both, moved) + pull * (both - start[:, moved]) ** 2
            better = totals[:, lanes] - totals[:, :1] - (after - before) > _LEAST_GAIN
            points[:, moved] = np.where(better, proposed, present)
            moves[:, moved] = steps * np.where(better, 1, -_SHORTER_MOVE if sweep else -1)
    return trials, points, scores, shares


def _part(trials: Trials, turn: int, share: float) -> Trials:
    """Return the trials on those series of the sample whose turn it is."""
    lengths = trials.steps.lengths
    needed = len(lengths) * max(share, _ENOUGH_COUNTS / max(lengths.sum(), 1))
    n_series = max(round(needed), _ENOUGH_SERIES)
    if n_series >= len(lengths):
        return trials
    return trials.take((turn * n_series + np.arange(n_series)) % len(lengths))


def _shares(scores: NDArray, shares: NDArray) -> NDArray[np.float64]:
    """Return the classes' shares of the panel, by EM from these."""
    likelihoods, n_series = posterior(scores, np.ones(N_CLASSES)), len(scores) + _GRANTED.sum()
    for _ in range(_N_SHARE_ITERATIONS):
        shares = (shares * (1 / (likelihoods @ shares) @ likelihoods) + _GRANTED) / n_series
    return shares


def _prices(values: NDArray, axes: NDArray | slice) -> NDArray[np.float64]:
    return _PRICES[axes] * (values - 0.5) ** 2 + _TOLL * np.maximum(values - 1, 0)


def _spread_members(weights: NDArray, sweep: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return pairs of a series and a class, about one a series and two or more a class, and their weights.

    It is a systematic sample, which the golden ratio shifts from sweep to sweep.
    """
    chances = np.minimum(weights * np.maximum(2 / np.maximum(weights.sum(axis=0), 1e-9), 1), 1)
    shift = (0.5 + sweep * (np.sqrt(5) - 1) / 2) % 1
    passed = np.floor(chances.cumsum(axis=0) + shift)
    passed[1:] -= passed[:-1]
    series, classes = passed.nonzero()
    return series, classes, weights[series, classes] / chances[series, classes]


def idle_axes(predictors: Predictors) -> NDArray[np.bool_]:
    """Mark the parameters that do nothing with these predictors."""
    n_effects = {
        "season_variance": predictors.n_slots,
        "effect_noise": len(predictors.covariates),
        "small_effect_noise": len(predictors.covariates),
        "sharing": predictors.course is not None,
        "renewal": predictors.n_slots,
        "harmonic_variance": len(predictors.harmonics),
        "loading_variance": predictors.n_loadings,
        "coefficient_variance": len(predictors.covariates),
    }
    return among(*(name for name, n in n_effects.items() if not n))

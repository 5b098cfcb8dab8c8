"""Find the eight classes whose mixture forecasts a sample of the panel best.

Eight are picked from spread-out candidates and then improved by EM: the series are shared among the
classes, and each class tries a move of every parameter on its own series alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import State
from zmscd._data.batch import Batch, ragged_positions, running_total
from zmscd._engines.auto.classes import N_CLASSES, RANGES, Classes, from_cube, posterior
from zmscd._engines.auto.pool import Pool
from zmscd._engines.auto.predictors import Predictors, Steps
from zmscd._util.threads import Threads, split

SEED = 0
_N_COUNTS = 50_000  # that the search runs over
_FEWEST_SERIES = 30  # among which they are shared, if the panel has as many
_LONGEST_SERIES = 4_000
_N_CANDIDATES = 64
_N_SWEEPS = 4
_FIRST_MOVE, _SHORTER_MOVE = 0.2, 0.6  # along an axis of the cube, and its factor after a failure
_LEAST_GAIN = 0.1  # in nats, for a move to be made
_PULL = 0.5  # in nats for each squared unit from the cube's centre
# An effect that all but stops the counts, such as an item's off-season, needs a variance beyond the cube.
# A few sales could mimic one, so going there has a price, in nats for each unit.
_TOPS = np.where(np.isin(list(RANGES), ("season_variance", "wave_variance", "coefficient_variance")), 1.4, 1)
_TOLL = 20
# A surge moves the mean, and one wild count could pass for it. This is the price of the largest, in nats.
_PRICES = np.where(np.isin(list(RANGES), ("spike", "dip")), 5, 0)
# The mean rests on these traits where odd steps change the volume by so much, so they then get more moves.
_SURGE_AXES = np.flatnonzero(np.isin(list(RANGES), ("odd", "spike", "dip", "widening", "dispersion")))
_MUCH_SURGING, _N_SURGE_MOVES = 0.02, 5
_FAR = 0.5  # the far forecasts' share of a score. Scored one step ahead alone, classes chase noise.
# What is left of a count's score after the length of a typical series, in the search and in a forecast.
_SEARCH_FADE, _FORECAST_FADE = 0.2, 0.003
_FIRST_LOADING = 0.7
_SLOPE_DAMPING = 0.7  # since correlated covariates would each take the same step
_SLOPE_INFORMATION = 300  # which keeps a thin sample from moving them far
_FEW_SERIES = 0.2  # that every class is granted, so that none has a share of 0


@dataclass(frozen=True)
class _Trials:
    """Scores points of the cube on the sample. ``classes`` lends them its predictors and prior slopes."""

    classes: Classes
    steps: Steps
    keep: float
    threads: Threads

    def for_all(self, points: NDArray, n_series: int | None = None) -> tuple[NDArray, NDArray]:
        """Return the scores (series, point), and the states' means and variances of the slopes."""
        classes, steps = self.at(points), self.steps.take(slice(n_series))
        rows = slice(classes.slope_rows.start, classes.slope_rows.stop)

        def work(first: int, last: int) -> NDArray:
            states = classes.unstarted(last - first)
            classes.filter(states, steps.take(slice(first, last)), self.keep, _FAR)
            return np.concatenate([states[:, :, [State.SCORE]], states[:, :, rows]], axis=2)

        kept = self._map(work, steps)
        kept = kept.swapaxes(1, 2).reshape(len(kept), kept.shape[2], len(points))
        return kept[:, 0], kept[:, 1:]

    def for_each(self, banks: NDArray, series: NDArray, own_banks: NDArray) -> NDArray[np.float64]:
        """Return the scores of each of these series under its own bank of eight points."""
        classes, steps = self.at(banks.reshape(-1, len(RANGES))), self.steps.take(series)

        def work(first: int, last: int) -> NDArray:
            return classes.score_in_pairs(
                own_banks[first:last], steps.take(slice(first, last)), self.keep, _FAR
            )

        return self._map(work, steps)

    def at(self, points: NDArray) -> Classes:
        return replace(self.classes, parameters=from_cube(points), start=np.ones((2, len(points))))

    def _map(self, work: Any, steps: Steps) -> NDArray[np.float64]:
        offsets = running_total(steps.lengths)
        edges = split(offsets, max((offsets[-1] + 16 * len(offsets)) // self.threads.count + 1, 4_000))
        return np.concatenate(
            replace(self.threads, progress=False).map(work, edges, brief=True), dtype=np.float64
        )


def learn_pool(lengths: tuple[float, ...] | None, sample: Batch, threads: Threads) -> Pool:
    """``lengths`` are those of the seasons, or None to find them. The sample holds float64."""
    predictors = Predictors.learn(lengths, sample)
    typical = max(float(np.median(sample.count_observed())), 12) if len(sample) else 12
    slopes = np.append(np.full(predictors.n_loadings, _FIRST_LOADING), np.zeros(len(predictors.scales)))
    classes = Classes(predictors, np.empty(0), slopes, np.empty(0), _reach(predictors))
    sample = _shortened(sample)
    trials = _Trials(classes, predictors.steps(sample), _SEARCH_FADE ** (1 / typical), threads)
    random = np.random.default_rng(SEED)
    points, shares = _first_classes(trials, random)
    moves = np.where(points < 0.5, _FIRST_MOVE, -_FIRST_MOVE)
    means = _rates(sample, np.ones(len(sample.counts)), 0)
    for sweep in range(_N_SWEEPS + 1):
        scores, learnt = trials.for_all(points)
        shares = _fit_shares(scores, shares, 3)
        weights = posterior(scores, shares)
        if sweep == _N_SWEEPS or not len(sample):
            break
        classes = replace(classes, slopes=_common_slopes(trials.at(points), learnt, weights))
        trials = replace(trials, classes=classes)
        # Errors in large series cost more, so these count by the root of their size.
        importance = np.sqrt(means + 1) / np.sqrt(means + 1).mean()
        members = _draw_members(weights * importance[:, None], random)
        banks = _axes_in_banks(predictors)
        if sweep == _N_SWEEPS - 1 and _surging_share(trials.at(points), shares) > _MUCH_SURGING:
            banks += [_SURGE_AXES] * _N_SURGE_MOVES
        for axes in banks:
            better = _try_moves(trials, points, moves, axes, *members)
            points[:, axes] = np.clip(points[:, axes] + better * moves[:, axes], 0, _TOPS[axes])
            moves[:, axes] *= np.where(better, 1, -_SHORTER_MOVE if sweep else -1)
    order = np.argsort(-shares, kind="stable")
    rates = _rates(sample, _prior_scales(classes, trials.steps), 0.5)
    classes = replace(classes, parameters=from_cube(points[order]), start=_start(rates, weights[:, order]))
    return Pool(classes, shares[order], _FORECAST_FADE ** (1 / typical))


def _first_classes(trials: _Trials, random: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Pick points of a Latin hypercube one by one for the mixture's likelihood, and then pick each again."""
    points = (
        random.permuted(np.tile(np.arange(_N_CANDIDATES), (len(RANGES), 1)), axis=1).T + 0.5
    ) / _N_CANDIDATES
    for axis in np.concatenate(_axes_in_banks(trials.classes.predictors)):
        if _TOPS[axis] > 1:
            points[points[:, axis] > 0.92, axis] = 1.25
    scores = trials.for_all(points, max(len(trials.steps.starts) // 2, N_CLASSES))[0]
    scores -= _penalty(points) / max(len(scores), 1)
    likelihoods = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -200))
    chosen: list[int] = []
    for _ in range(2 * N_CLASSES):
        chosen = chosen[1 - N_CLASSES :]
        gains = np.log(likelihoods[:, chosen].sum(axis=1, keepdims=True) + likelihoods).sum(axis=0)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
    return points[chosen], _fit_shares(scores[:, chosen], np.full(N_CLASSES, 1 / N_CLASSES), 15)


def _surging_share(classes: Classes, shares: NDArray) -> float:
    return float(shares @ (classes.named["odd"] * np.abs(classes.named["surge"])))


def _fit_shares(scores: NDArray, shares: NDArray, n_iterations: int) -> NDArray[np.float64]:
    for _ in range(n_iterations):
        shares = (posterior(scores, shares).sum(axis=0) + _FEW_SERIES) / (
            len(scores) + _FEW_SERIES * N_CLASSES
        )
    return shares


def _common_slopes(classes: Classes, learnt: NDArray, weights: NDArray) -> NDArray[np.float64]:
    """Move the slopes' prior means by a Newton step on the panel's likelihood.

    The mean of the series' own slopes would hardly move where a class holds them near the prior.
    """
    prior_variances = classes.priors[0, 1:][classes.slope_rows].astype(np.float64)
    score = (learnt[:, ::2] - classes.slopes[:, None]) / prior_variances
    information = (1 - learnt[:, 1::2] / prior_variances) / prior_variances
    score, information = (np.einsum("ijk,ik->j", values, weights) for values in (score, information))
    return classes.slopes + np.clip(_SLOPE_DAMPING * score / (information + _SLOPE_INFORMATION), -0.5, 0.5)


def _draw_members(weights: NDArray, random: np.random.Generator) -> tuple[NDArray, NDArray, NDArray]:
    """Return pairs of a series and a class, about one a series and two or more a class, and their weights."""
    chances = np.minimum(weights * np.maximum(2 / np.maximum(weights.sum(axis=0), 1e-9), 1), 1)
    drawn = np.diff(np.floor(np.cumsum(chances, axis=0) + random.random(N_CLASSES)), axis=0, prepend=0)
    series, classes = np.nonzero(drawn > 0)
    return series, classes, weights[series, classes] / chances[series, classes]


def _try_moves(
    trials: _Trials,
    points: NDArray,
    moves: NDArray,
    axes: NDArray,
    series: NDArray,
    classes: NDArray,
    weights: NDArray,
) -> NDArray[np.bool_]:
    """Tell for each class and axis whether its move pays. A bank has the class itself, then a move a lane."""
    banks = np.repeat(points[:, None], N_CLASSES, axis=1)
    lanes = np.arange(1, len(axes) + 1)
    banks[:, lanes, axes] = np.clip(points[:, axes] + moves[:, axes], 0, _TOPS[axes])
    totals = -_penalty(banks)
    np.add.at(totals, classes, weights[:, None] * trials.for_each(banks, series, classes))
    return totals[:, lanes] - totals[:, :1] > _LEAST_GAIN


def _penalty(points: NDArray) -> NDArray[np.float64]:
    return (_PULL * (points - 0.5) ** 2 + _PRICES * points**2 + _TOLL * np.maximum(points - 1, 0)).sum(
        axis=-1
    )


def _axes_in_banks(predictors: Predictors) -> list[NDArray]:
    """Return the axes that matter with these predictors, as many at a time as a bank has spare lanes."""
    n_effects = {
        "season_variance": predictors.n_slots,
        "fickleness": len(predictors.scales),
        "renewal": predictors.n_slots,
        "wave_variance": len(predictors.wave_numbers),
        "loading_variance": predictors.n_loadings,
        "coefficient_variance": len(predictors.scales),
    }
    axes = [axis for axis, name in enumerate(RANGES) if n_effects.get(name, 1)]
    return np.array_split(axes, -(-len(axes) // (N_CLASSES - 1)))


def _shortened(sample: Batch) -> Batch:
    """Return the ends of the first series, with about ``_N_COUNTS`` steps in all."""
    longest = min(_N_COUNTS // min(max(len(sample), 1), _FEWEST_SERIES), _LONGEST_SERIES)
    observed = np.flatnonzero(~np.isnan(sample.counts))
    starts = observed[np.searchsorted(observed, sample.offsets[:-1])]
    ends = observed[np.searchsorted(observed, sample.offsets[1:]) - 1] + 1
    starts = np.maximum(starts, ends - longest)
    series = np.flatnonzero(np.cumsum(ends - starts) <= _N_COUNTS)
    calendar: Any = sample.calendar
    calendar = replace(calendar, first=calendar.first + starts - sample.offsets[:-1]).take(series)
    return replace(sample.runs(starts[series], (ends - starts)[series]), calendar=calendar)


def _reach(predictors: Predictors) -> int:
    """Planners look ahead a week of hours, four weeks of days, or else 12 steps."""
    lengths = {cycle.name: cycle.length for cycle in reversed(predictors.cycles)}
    if "week" in lengths:
        return int(np.clip(lengths["week"] * (1 if "day" in lengths else 4), 4, 672).round())
    return {7: 28, 24: 168, 168: 168}.get(round(lengths.get("steps", 0)), 12)


def _prior_scales(classes: Classes, steps: Steps) -> NDArray[np.float64]:
    """Return what the exposure and the panel's patterns multiply the level of a new series by."""
    predictors = classes.predictors
    log_scales = np.zeros(len(steps.counts)) if steps.log_exposure is None else steps.log_exposure
    if predictors.cycles:
        effects = steps.terms[:, len(predictors.wave_numbers) :] @ classes.slopes[: predictors.n_loadings]
        log_scales = log_scales + effects[ragged_positions(steps.first_rows, steps.lengths)[0]]
    return np.exp(log_scales)


def _rates(sample: Batch, scales: NDArray, extra: float) -> NDArray[np.float64]:
    """Return each series' mean count at a scale of 1, as if it had ``extra`` counts more."""
    seen = ~np.isnan(sample.counts)
    series = np.repeat(np.arange(len(sample)), sample.lengths)[seen]
    sums, exposed = (np.bincount(series, values[seen], len(sample)) for values in (sample.counts, scales))
    return (sums + extra) / exposed


def _start(rates: NDArray, weights: NDArray) -> NDArray[np.float64]:
    """Return the log mean and the squared coefficient of variation of the rates of each class's series."""
    if not len(rates):
        return np.array([np.zeros(N_CLASSES), np.ones(N_CLASSES)])
    weights = weights + 1 / len(rates)  # each class has one series' worth of the whole panel
    weights /= weights.sum(axis=0)
    relative = rates / rates.max()
    mean = relative @ weights
    return np.array(
        [np.log(mean * rates.max()), np.clip(relative**2 @ weights / mean**2 - 1, 1 / len(rates), 10)]
    )

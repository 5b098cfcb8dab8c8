"""Find the eight classes whose mixture forecasts a sample of the panel best."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import State
from zmscd._data.batch import Batch
from zmscd._engines.auto.classes import N_CLASSES, RANGES, Classes, class_weights, from_cube
from zmscd._engines.auto.pool import Pool
from zmscd._engines.auto.predictors import Predictors, Steps
from zmscd._util.threads import Threads, split

N_COUNTS = 50_000
FEWEST_SERIES = 30
FIRST = 64
ROUNDS = 6
CHILDREN = 24
SEED = 0
FAR = 0.5
SEARCH_FADE = 0.2
SERIES_FADE = 0.01
STEP = 0.3
RATE = 0.3
CROSS = 0.1
LOADING = 0.7
TEMPER = 1.0


def learn_pool(lengths: tuple[float, ...] | None, sample: Batch, threads: Threads) -> Pool:
    predictors = Predictors.learn(lengths, sample)
    typical = max(float(np.median(sample.count_observed())), 12) if len(sample) else 12
    steps = predictors.steps(_shortened(sample))
    keep = SEARCH_FADE ** (1 / typical)
    slopes = np.append(np.full(predictors.n_loadings, LOADING), np.zeros(len(predictors.scales)))
    classes = Classes(predictors, np.empty(0), slopes, np.empty(0), _reach(predictors, typical))
    random = np.random.default_rng(SEED)
    points = (random.permuted(np.tile(np.arange(FIRST), (len(RANGES), 1)), axis=1).T + 0.5) / FIRST
    scores, states = _try(
        classes, points, steps.take(slice(0, max(int(len(steps.starts) * PART), 8))), keep, threads
    )
    chosen, shares = choose(scores - PRIOR * ((points - 0.5) ** 2).sum(axis=1) / max(len(scores), 1))
    points = points[chosen]
    moves = STEP * np.where(points < 0.5, 1, -1)
    n = len(steps.starts)
    size = (np.add.reduceat(np.nan_to_num(steps.counts), steps.starts) / steps.lengths + 1) ** SIZE
    size /= size.mean()
    for sweep in range(SWEEPS + 1):
        scores, states = _try(classes, points, steps, keep, threads)
        for _ in range(3):
            weights = class_weights(TEMPER * scores, shares)
            shares = (weights.sum(axis=0) + 0.2) / (n + 0.2 * N_CLASSES)
        if sweep == SWEEPS:
            break
        classes = replace(classes, slopes=np.einsum("ijk,ik->j", states, weights) / n)
        weights = weights * size[:, None]
        # members
        chance = np.minimum(weights * np.maximum(DRAW, FEW / weights.sum(axis=0).clip(1e-9)), 1)
        edges = np.floor(np.cumsum(chance, axis=0) + random.random(N_CLASSES))
        series, member = np.nonzero(np.diff(edges, axis=0, prepend=0) > 0)
        worth = np.maximum(weights / chance.clip(1e-300), 0)[series, member]
        for axes in GROUPS:
            tried = np.repeat(points[:, None], N_CLASSES, axis=1)
            lanes = np.arange(1, len(axes) + 1)
            tried[:, lanes, axes] = np.clip(points[:, axes] + moves[:, axes], 0, 1)
            bank = replace(
                classes,
                parameters=from_cube(tried[member].reshape(-1, len(RANGES))),
                start=np.ones((2, 8 * len(member))),
            )
            st = bank.priors[:, None].copy()
            bank.filter(st, steps.take(series), keep, FAR)
            total = (np.eye(8)[member] * worth[:, None]).T @ st[:, 0, 0].astype(float) - PRIOR * (
                (tried - 0.5) ** 2
            ).sum(axis=2)
            gain = total[:, lanes] - total[:, :1]
            better = gain > NEED
            points[:, axes] = np.where(better, tried[:, lanes, axes], points[:, axes])
            moves[:, axes] *= np.where(better, GROW, -SHRINK if sweep else -1)
    order = np.argsort(-shares, kind="stable")
    start = _start(steps, weights[:, order])
    classes = replace(classes, parameters=from_cube(points[order]), start=start)
    return Pool(classes, shares[order], SERIES_FADE ** (1 / typical))


PART, PRIOR, SWEEPS, DRAW, FEW, NEED, GROW, SHRINK, SIZE, STEP = 1.0, 1.0, 5, 1.0, 2, 0.0, 1.0, 0.6, 0.0, 0.2
_N = list(RANGES)
GROUPS = [
    [_N.index(x) for x in g.split()]
    for g in (
        "dispersion drift omega season_variance leave odd loading_variance",
        "swing_variance slope_variance omega_weight wave_variance resume coefficient_variance deflation_weight",
        "small_dispersion swing_loss slope_loss renewal forgetting widening",
    )
]


def choose(scores: NDArray) -> tuple[list[int], NDArray[np.float64]]:
    """Pick classes one by one for the mixture's likelihood, pick each again, and find their shares by EM."""
    likelihoods = np.exp(np.maximum(TEMPER * (scores - scores.max(axis=1, keepdims=True)), -200))
    chosen: list[int] = []
    for _ in range(2 * N_CLASSES):
        chosen = chosen[1 - N_CLASSES :]
        gains = np.log(likelihoods[:, chosen].sum(axis=1, keepdims=True) + likelihoods).sum(axis=0)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
    likelihoods, shares = likelihoods[:, chosen], np.full(N_CLASSES, 1 / N_CLASSES)
    for _ in range(15):
        members = shares * (likelihoods / (likelihoods @ shares)[:, None]).sum(axis=0)
        shares = (members + 0.2) / (len(scores) + 0.2 * N_CLASSES)
    return chosen, shares


def _mutate(points: NDArray, shares: NDArray, size: float, random: np.random.Generator) -> NDArray:
    children = points[random.choice(N_CLASSES, CHILDREN, p=(shares + 1 / N_CLASSES) / 2)]
    others = points[random.integers(N_CLASSES, size=CHILDREN)]
    children = np.where(random.random(children.shape) < CROSS, others, children)
    moves = random.normal(0, size, children.shape) * (random.random(children.shape) < RATE)
    return np.clip(children + moves, 0, 1)


def _try(
    classes: Classes, points: NDArray, steps: Steps, keep: float, threads: Threads
) -> tuple[NDArray, NDArray]:
    """Return the scores (series, class), and the loadings and coefficients (series, slope, class)."""
    classes = replace(classes, parameters=from_cube(points), start=np.ones((2, len(points))))

    def work(first: int, last: int) -> NDArray:
        states = classes.unstarted(last - first)
        classes.filter(states, steps.take(slice(first, last)), keep, FAR)
        return np.concatenate([states[:, :, [State.SCORE]], states[:, :, classes.slope_rows]], axis=2)

    kept = np.concatenate(
        threads.map(work, split(np.append(0, np.cumsum(steps.lengths)), 12_000), brief=True)
    )
    kept = kept.swapaxes(1, 2).reshape(len(kept), kept.shape[2], len(points)).astype(np.float64)
    return kept[:, 0], kept[:, 1:]


def _shortened(sample: Batch) -> Batch:
    """Return the ends of the first series, with about N_COUNTS steps in all."""
    lengths = np.minimum(sample.lengths, N_COUNTS // min(max(len(sample), 1), FEWEST_SERIES))
    series = np.flatnonzero(np.cumsum(lengths) <= N_COUNTS)
    ends = sample.runs(sample.offsets[series + 1] - lengths[series], lengths[series])
    calendar = sample.calendar.take(series)
    return replace(
        ends, calendar=replace(calendar, first=calendar.first + (sample.lengths - lengths)[series])
    )


def _reach(predictors: Predictors, typical: float) -> int:
    """A week of hours, four weeks of days, a quarter of weeks, or else 12 steps."""
    shortest = {cycle.name: cycle.length for cycle in reversed(predictors.cycles)}
    if "week" in shortest:
        return round(shortest["week"] * (1 if "day" in shortest else 4))
    if "steps" in shortest and shortest["steps"] in (7, 24, 168):
        return 28 if shortest["steps"] == 7 else 168
    return 12


def _start(steps: Steps, weights: NDArray) -> NDArray[np.float64]:
    """Return the log mean and the squared coefficient of variation of the sizes of each class's series."""
    series = np.repeat(np.arange(len(weights)), steps.lengths)
    seen = ~np.isnan(steps.counts)
    exposure = np.ones(len(series)) if steps.log_exposure is None else np.exp(steps.log_exposure)
    sums, exposed = (np.bincount(series[seen], x[seen], len(weights)) for x in (steps.counts, exposure))
    rates = (sums + 0.5) / np.maximum(exposed, 1e-300)
    if not len(rates):
        return np.array([np.zeros(N_CLASSES), np.ones(N_CLASSES)])
    weights = weights + 1 / len(rates)  # each class has one series' worth of the whole panel
    weights /= weights.sum(axis=0)
    mean = rates @ weights
    return np.array(
        [
            np.log(mean),
            np.clip((rates / rates.max()) ** 2 @ weights / (mean / rates.max()) ** 2 - 1, 1 / len(rates), 10),
        ]
    )

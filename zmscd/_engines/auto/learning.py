"""From a sample of a panel to its pool: the seasons, the shared intensity and the classes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.auto import search, slopes
from zmscd._engines.auto.classes import Classes, posterior
from zmscd._engines.auto.cohesion import Cohesion
from zmscd._engines.auto.pool import BLANK_START, Pool
from zmscd._engines.auto.predictors import Predictors
from zmscd._engines.auto.ranges import starting_points
from zmscd._engines.auto.seasons import learn_predictors
from zmscd._engines.auto.shared import SharedFilter
from zmscd._engines.auto.spec import AutoSpec
from zmscd._engines.auto.total import find_total
from zmscd._engines.auto.trials import N_COUNTS, Trials
from zmscd._util.threads import Threads

_FADE = 0.003  # what is left of a count's evidence on its class after the length of a typical series
_N_SUMMED_COUNTS = 8_000
_WIDEST_START = 10  # the squared coefficient of variation of a new series' level


def learn_pool(spec: AutoSpec, sample: Batch, keys: NDArray[np.uint64], threads: Threads) -> Pool:
    """The sample holds float64. Chance plays a part only if the search cannot run over all of it."""
    predictors, sample = learn_predictors(spec, sample)
    order = sample.order_by_counts()
    if len(sample.counts) > N_COUNTS:
        order = np.random.default_rng(spec.seed).permutation(order)
    sample = sample.take(order)
    trials, shared = prepare(predictors, sample, keys[order], threads)
    return _search(trials, sample, shared)


def learn_pool_of_sums(spec: AutoSpec, sample: Batch, threads: Threads) -> Pool:
    """Sums show their shared intensity themselves, and say so much each that a short search will do."""
    predictors, sample = learn_predictors(spec, sample)
    sample = sample.take(sample.order_by_counts())
    return _search(Trials.of(predictors, sample, threads, n_counts=_N_SUMMED_COUNTS), sample, None)


def _search(trials: Trials, sample: Batch, shared: SharedFilter | None) -> Pool:
    trials, points, scores, shares = search.improve(*_first_pick(trials))
    order = np.argsort(-shares, kind="stable")
    start = _start(trials.levels(), posterior(scores, shares)[:, order])
    if sample.n_covariates:
        trials = replace(trials, classes=_with_coefficients(trials.on_all_of(sample), points, shares))
    classes = replace(trials.at(points[order]), start=start)
    pool = Pool(classes, shares[order], _FADE ** (1 / trials.typical), shared)
    return replace(pool, cohesion=Cohesion(pool, sample))


def prepare(
    predictors: Predictors, sample: Batch, keys: NDArray[np.uint64], threads: Threads
) -> tuple[Trials, SharedFilter | None]:
    """Filter the sample's total, if it has one, and return trials in which the series may follow it."""
    if (found := find_total(sample, keys)) is None:
        return Trials.of(predictors, sample, threads), None
    members, total = found
    trials = Trials.of(predictors.seasons_alone(), total, threads)
    classes = trials.at(search.pick(trials, starting_points()))
    shared, course, far = SharedFilter.start(members, classes, total)
    return Trials.of(replace(predictors, course=course), sample, threads, far), shared


def _first_pick(trials: Trials) -> tuple[Trials, NDArray[np.float64]]:
    """The search's filters follow no peaks. So those that the first classes foresee are left out of it."""
    points = search.pick(trials, starting_points())
    calm = trials.without_peaks(points)
    return calm, points if calm is trials else search.pick(calm, starting_points())


def _with_coefficients(trials: Trials, points: NDArray, shares: NDArray) -> Classes:
    """The search's few series would give another prior of the coefficients every week, so all have a say."""
    scores, learnt = trials.for_all(points)
    classes = slopes.refine(trials.at(points), learnt, posterior(scores, shares))
    n_loadings = classes.predictors.n_loadings
    classes.slopes[:n_loadings] = trials.classes.slopes[:n_loadings]
    return slopes.shrunk(classes)


def _start(levels: NDArray, weights: NDArray) -> NDArray[np.float64]:
    """Return the log of the mean level of each class's series, and the variance of its log."""
    if not len(levels):
        return BLANK_START
    weights = weights + 1 / len(levels)  # each class has one series' worth of the whole panel
    weights /= weights.sum(axis=0)
    relative = levels / levels.max()
    mean = relative @ weights
    spread = np.clip(relative**2 @ weights / mean**2 - 1, 1 / len(levels), _WIDEST_START)
    return np.array([np.log(mean * levels.max()), np.log1p(spread)])

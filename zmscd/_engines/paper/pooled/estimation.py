"""Estimate a panel's pool from a sample of its series, by maximum likelihood with weak priors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag, Process
from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.design import standardize
from zmscd._engines.paper.pooled.ascent import Peak, ascend
from zmscd._engines.paper.pooled.likelihood import Likelihood
from zmscd._engines.paper.pooled.pool import (
    LEAVE,
    LEVEL,
    OMEGA,
    SHAPE,
    A,
    Estimates,
    Pool,
    a_is_relative,
    trait_bounds,
)
from zmscd._engines.paper.spec import Spec
from zmscd._util.threads import Threads

_RARE_SPELLS = -4.5, -2  # logits of switching off and on
# Limits on the kernel's work, of which ten million take about a second: for a search on the pilot, for one on
# the whole sample, and for one pass over that sample on a finer grid. Counts that suit the process stay
# far below.
_PILOT_WORK, _FINAL_WORK, _PASS_WORK = 8e7, 2.4e8, 3e7


def estimate(spec: Spec, sample: Batch, threads: Threads, tick: Callable[[], object]) -> Pool:
    """The sample's series all have a count, and their order is as good as random.

    The plain pool and the richer one are compared on a pilot of the first series; the winner goes on to all.
    ``tick`` is called at each step of the search.
    """
    if not len(sample):
        return Pool(Estimates.filled(0.0, sample.n_covariates).values, flags=int(Flag.NO_DATA))
    sample = sample.chunk(0, _enough(sample, least=50, steps=80_000))
    whole = Batch.single(sample.counts, sample.covariates, sample.exposure)
    design = standardize(whole, spec.held_row(sample.n_covariates)[None])
    sample, held = replace(sample, covariates=design.covariates, exposure=None), Blocks(design.held[0])
    start, free = _first_pool(spec, sample, design.log_exposure), Estimates.filled(False, sample.n_covariates)
    start.estimates.coefficients[:] = np.nan_to_num(held.coefficients)
    free.base[:LEAVE], free.coefficients[:] = np.isnan(held.base), np.isnan(held.coefficients)
    free.log_spread[...] = free.mean_level
    if _zeros_are_beside_the_point(sample):
        free.base[OMEGA], start.estimates.base[OMEGA] = False, 0
    likelihood = Likelihood(spec, sample, design.log_exposure, start, replace(threads, progress=False))
    search, pilot = _Search(likelihood, start, tick), min(_enough(sample, least=20, steps=10_000), 120)
    pool, peak = search.maximise(start, free, pilot, 0.2, _PILOT_WORK)
    richer, freer = _enrich(pool, free)
    if more := freer.values.sum() - free.values.sum():
        for part in likelihood.evidence:
            part[:, 1] = part[:, 0]
        richer, rival = search.maximise(richer, freer, pilot, 0.2, _PILOT_WORK)
        if rival.value - peak.value > more * np.log(sample.offsets[pilot]) / 4:
            pool, free = richer, freer
    work = likelihood.work * len(sample) / pilot  # of a pass over the sample; each grade doubles it
    while (error := likelihood.error(pool, min(pilot, 40))) > 2 * spec.accuracy:
        if pool.grade == 4 or work * 2 ** (pool.grade + 1) > _PASS_WORK:
            break
        pool = replace(pool, grade=pool.grade + 1)
    pool, peak = search.maximise(pool, free, len(sample), 0.1 if len(sample) > pilot else 0.01, _FINAL_WORK)
    flags = design.flags[0] | (0 if peak.converged else Flag.NOT_CONVERGED)
    flags |= Flag.INACCURATE if error > 10 * spec.accuracy else 0
    if sample.n_covariates:
        from zmscd._engines.paper.pooled.errors import shared_errors  # scipy.fft loads slowly

        pool = replace(pool, errors=shared_errors(spec, pool, sample, design))
    row = Blocks.filled(0, 1, sample.n_covariates)
    row.coefficients[:] = pool.estimates.coefficients
    restored, shift = design.restore(row.values)
    pool.estimates.coefficients[:] = Blocks(restored[0]).coefficients
    return replace(pool, shift=shift[0], flags=flags)


def _enough(sample: Batch, least: int, steps: int) -> int:
    """Return how many of the first series hold so many steps."""
    return min(len(sample), max(least, int(np.searchsorted(sample.offsets, steps))))


class _Search:
    """The priors keep a small panel's estimates finite; they are too weak to matter in a large one."""

    def __init__(self, likelihood: Likelihood, start: Pool, tick: Callable[[], object]) -> None:
        k, spreads = likelihood.sample.n_covariates, [SHAPE, A]
        bounds = Estimates.filled(12.0, k, 2)
        centre, precision = Estimates.filled(0.0, k), Estimates.filled(0.0, k)
        bounds.values[0] *= -1
        bounds.base[:], bounds.log_spread[:] = trait_bounds(likelihood.spec), (-4, 1.1)
        centre.base[spreads], centre.base[LEAVE:] = start.estimates.base[spreads], _RARE_SPELLS
        precision.base[spreads] = precision.contrast[1] = 0.3
        precision.base[OMEGA] = precision.base[LEAVE:] = precision.class_logits[1] = 0.5
        precision.log_spread[...], precision.slope[:], precision.coefficients[:] = 0.5, 4, 0.1
        self.likelihood, self.bounds, self.tick = likelihood, bounds.values, tick
        self.centre, self.precision = centre.values, precision.values

    def maximise(
        self, pool: Pool, wanted: Estimates, size: int, tolerance: float, work: float
    ) -> tuple[Pool, Peak]:
        """Move the ``wanted`` estimates to the peak for the first ``size`` series, within so much work."""
        pool, free = replace(pool, values=pool.values.copy()), wanted.values
        precision, centre, bounds = self.precision[free], self.centre[free], self.bounds[:, free]

        def evaluate(x: NDArray) -> tuple[float, NDArray, NDArray]:
            pool.values[free] = x
            value, scores = self.likelihood(pool, wanted, size)
            scores, pull = scores[:, free], precision * (x - centre)
            mean = scores.mean(axis=0)
            # Few series cannot show the curvature by their spread, so it is padded.
            padding = precision + 1 + np.mean(np.abs(scores) + scores**2, axis=0)
            information = (scores - mean).T @ (scores - mean) + np.diag(padding)
            return value - pull @ (x - centre) / 2, size * mean - pull, information

        def go_on() -> bool:
            nonlocal work
            self.tick()
            work -= self.likelihood.work
            return work > 0

        peak = ascend(evaluate, np.clip(pool.values[free], *bounds), bounds, tolerance, go_on)
        pool.values[free] = peak.x
        return replace(pool, n_iter=pool.n_iter + peak.n_iter), peak


def _first_pool(spec: Spec, sample: Batch, log_exposure: NDArray | None) -> Pool:
    series, seen = np.repeat(np.arange(len(sample)), sample.lengths), ~np.isnan(sample.counts)
    rate, held = sample.counts / (1 if log_exposure is None else np.exp(log_exposure)), Blocks(spec.held)
    n, total, square = (np.bincount(series[seen], rate[seen] ** power, len(sample)) for power in range(3))
    mean = (total + 0.5) / n
    spread = np.log1p(np.clip(np.median((square / n - mean) / mean**2 - 1), 0.01, 20))
    level = np.log(mean).mean() if np.isnan(held.mu) else np.log(held.mu)
    first = Estimates.filled(0.0, sample.n_covariates)
    first.base[:] = [
        np.log1p(-0.1 * np.mean(sample.counts == 0)),
        level,
        1.6,
        np.log(0.7 * spread),
        np.log(0.3 * spread * (1 if a_is_relative(spec) else np.exp(level)) - spec.family_class._lowest_a),
        0.5 if spec.process == Process.NEAR else 1,
        # Until it is estimated the switch is all but idle, yet it gives a zero some chance at any level.
        -np.log(100 + 10 * n.sum()),
        0,
    ]
    first.log_spread[...] = np.log(np.log(mean).std() + 0.1) if len(sample) > 1 else 0
    return Pool(first.values, anchor=level, switches=bool(np.isnan(held.omega)))


def _zeros_are_beside_the_point(sample: Batch) -> bool:
    """With no zeros, and next to none to be expected, the likelihood is flat in ω below 0."""
    n = sample.count_observed()
    means = np.add.reduceat(np.nan_to_num(sample.counts), sample.offsets[:-1]) / n
    return not np.any(sample.counts == 0) and n @ np.exp(-means) < 0.002 * n.sum()


def _enrich(pool: Pool, free: Estimates) -> tuple[Pool, Estimates]:
    """Return a start with spells off and with spreads by level and class, and what is free in it."""
    start, free, n_classes = pool.estimates.copy(), free.copy(), 1
    if free.base[OMEGA]:
        start.base[LEAVE:], free.base[LEAVE:] = _RARE_SPELLS, True
    for trait, contrast in ((SHAPE, 1.2), (A, 0.6)):
        if free.base[trait]:
            n_classes, start.contrast[1, trait] = 2, contrast
            start.base[trait] -= contrast / 2
            free.contrast[1, trait] = free.class_logits[1] = True
            free.slope[trait] = free.base[LEVEL]
    return replace(pool, values=start.values, n_classes=n_classes), free

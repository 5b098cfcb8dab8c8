"""Estimate a panel's law from a sample of its series, by maximum likelihood with weak priors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column, Flag, Process
from zmscd._data.batch import Batch
from zmscd._engines.design import standardize
from zmscd._engines.pooled import pool
from zmscd._engines.pooled.ascent import Peak, ascend
from zmscd._engines.pooled.likelihood import Likelihood
from zmscd._engines.spec import Spec
from zmscd._util.threads import Threads

# The least and the most series to use, and between those, the steps.
_PILOT, _WHOLE = (20, 120, 10_000), (50, 500, 80_000)
_SWITCH = pool.BASE[[pool.LEAVE, pool.RESUME]]
_RARE_SPELLS = -4.5, -2  # logits of switching off and on


def estimate(spec: Spec, sample: Batch, threads: Threads) -> NDArray[np.float64]:
    """Return the pool. The sample's series all have a count, and their order is as good as random.

    The plain law and the richer one are compared on a pilot of the first series; the winner goes on to all.
    """
    if not len(sample):
        law = np.zeros(pool.COEFFICIENTS + sample.n_covariates)
        law[[pool.N_CLASSES, pool.FLAGS]] = 1, Flag.NO_DATA
        return law
    sample = sample.chunk(0, _enough(sample, *_WHOLE))
    design = standardize(replace(sample, offsets=sample.offsets[[0, -1]]), spec.held[None])
    sample = Batch(sample.counts, sample.offsets, design.covariates, design.log_exposure)
    start, is_free = _first_law(spec, sample), np.isnan(design.held[0])
    if _zeros_are_beside_the_point(sample):
        is_free[Column.OMEGA], start[pool.BASE[pool.OMEGA]] = False, 0
    free = np.zeros(len(start), dtype=bool)
    free[: Column.N_BASE], free[pool.COEFFICIENTS :] = np.split(is_free, [Column.N_BASE])
    free[pool.LOG_SPREAD] = is_free[Column.MU]
    search = _Search(Likelihood(spec, sample, start, replace(threads, progress=False)), start)
    pilot = _enough(sample, *_PILOT)
    peak = search.maximise(start, free, pilot, tolerance=0.2)
    richer, more = _enrich(peak.x, free)
    if more.any():
        for part in search.likelihood.evidence:
            part[:, 1] = part[:, 0]
        rival = search.maximise(richer, free | more, pilot, tolerance=0.2)
        if rival.value - peak.value > more.sum() * np.log(sample.offsets[pilot]) / 4:
            peak, free = rival, free | more
    law = peak.x
    while law[pool.GRADE] < 4 and search.likelihood.error(law, min(pilot, 40)) > 2 * spec.accuracy:
        law[pool.GRADE] += 1
    law, _, _, converged = search.maximise(law, free, len(sample), 0.1 if len(sample) > pilot else 0.01)
    law[pool.FLAGS] = design.flags[0] | (0 if converged else Flag.NOT_CONVERGED)
    restored, shift = design.restore(np.append(np.zeros(Column.N_BASE), law[pool.COEFFICIENTS :])[None])
    law[pool.COEFFICIENTS :], law[pool.SHIFT] = restored[0, Column.N_BASE :], shift[0]
    return law


def _enough(sample: Batch, least: int, most: int, steps: int) -> int:
    return min(len(sample), most, max(least, int(np.searchsorted(sample.offsets, steps))))


class _Search:
    """The priors keep a small panel's estimates finite; they are too weak to matter in a large one."""

    def __init__(self, likelihood: Likelihood, start: NDArray) -> None:
        self.likelihood, spec = likelihood, likelihood.spec
        self.bounds = np.tile([[-12.0], [12.0]], len(start))
        self.bounds[:, pool.BASE], self.bounds[:, pool.LOG_SPREAD] = pool.trait_bounds(spec), (-4, 1.1)
        self.centre, self.precision = np.zeros((2, len(start)))
        spreads = pool.BASE[[pool.SHAPE, pool.A]]
        self.centre[spreads], self.centre[_SWITCH] = start[spreads], _RARE_SPELLS
        self.precision[[*spreads, *pool.CONTRAST[1]]] = 0.3
        self.precision[[pool.BASE[pool.OMEGA], *_SWITCH, pool.CLASS_LOGIT[1], pool.LOG_SPREAD]] = 0.5
        self.precision[pool.SLOPE], self.precision[pool.COEFFICIENTS :] = 4, 0.1

    def maximise(self, law: NDArray, free: NDArray, size: int, tolerance: float) -> Peak:
        """Return the peak over the ``free`` places for the first ``size`` series; x is the whole pool."""
        law, precision, centre = law.copy(), self.precision[free], self.centre[free]

        def evaluate(x: NDArray) -> tuple[float, NDArray, NDArray]:
            law[free] = x
            value, scores = self.likelihood(law, free.view(np.uint8), size)
            scores, pull = scores[:, free], precision * (x - centre)
            mean = scores.mean(axis=0)
            # Few series cannot show the curvature by their spread, so it is padded.
            padding = precision + 1 + np.mean(np.abs(scores) + scores**2, axis=0)
            information = (scores - mean).T @ (scores - mean) + np.diag(padding)
            return value - pull @ (x - centre) / 2, size * mean - pull, information

        peak = ascend(evaluate, np.clip(law[free], *self.bounds[:, free]), self.bounds[:, free], tolerance)
        law[free] = peak.x
        law[pool.N_ITER] += peak.n_iter
        return peak._replace(x=law)


def _first_law(spec: Spec, sample: Batch) -> NDArray[np.float64]:
    series, seen = np.repeat(np.arange(len(sample)), sample.lengths), ~np.isnan(sample.counts)
    rate = sample.counts / (1 if sample.exposure is None else np.exp(sample.exposure))
    n, total, square = (np.bincount(series[seen], rate[seen] ** power, len(sample)) for power in range(3))
    mean = (total + 0.5) / n
    spread = np.log1p(np.clip(np.median((square / n - mean) / mean**2 - 1), 0.01, 20))
    level = np.log(mean).mean() if np.isnan(spec.held[Column.MU]) else np.log(spec.held[Column.MU])
    law = np.zeros(pool.COEFFICIENTS + sample.n_covariates)
    law[pool.BASE] = [
        np.log1p(-0.1 * np.mean(sample.counts == 0)),
        level,
        1.6,
        np.log(0.7 * spread),
        np.log(0.3 * spread) + (0 if spec.c else level),
        0.5 if spec.process == Process.NEAR else 1,
        # Until it is estimated the switch is all but idle, yet it gives a zero some chance at any level.
        -np.log(100 + 10 * n.sum()),
        0,
    ]
    law[[pool.ANCHOR, pool.N_CLASSES, pool.SWITCHES]] = level, 1, np.isnan(spec.held[Column.OMEGA])
    law[pool.LOG_SPREAD] = np.log(np.log(mean).std() + 0.1) if len(sample) > 1 else 0
    return law


def _zeros_are_beside_the_point(sample: Batch) -> bool:
    """With no zeros, and next to none to be expected, the likelihood is flat in ω below 0."""
    n = sample.count_observed()
    means = np.add.reduceat(np.nan_to_num(sample.counts), sample.offsets[:-1]) / n
    return not np.any(sample.counts == 0) and n @ np.exp(-means) < 0.002 * n.sum()


def _enrich(law: NDArray, free: NDArray) -> tuple[NDArray, NDArray]:
    """Return a start with spells off and with spreads by level and class, and the places that it frees."""
    law, more = law.copy(), np.zeros_like(free)
    if free[pool.BASE[pool.OMEGA]]:
        law[_SWITCH], more[_SWITCH] = _RARE_SPELLS, True
    for trait, contrast in ((pool.SHAPE, 1.2), (pool.A, 0.6)):
        if free[pool.BASE[trait]]:
            law[[pool.N_CLASSES, pool.CONTRAST[1, trait]]] = 2, contrast
            law[pool.BASE[trait]] -= contrast / 2
            more[[pool.CONTRAST[1, trait], pool.CLASS_LOGIT[1]]] = True
            more[pool.SLOPE[trait]] = free[pool.MEAN_LEVEL]
    return law, more

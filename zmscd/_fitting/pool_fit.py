"""Estimate a panel's law from a sample of its series, by maximum likelihood with weak priors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._batch import Batch
from zmscd._core.codes import Column, Flag, Process
from zmscd._fitting import pool
from zmscd._fitting.ascent import Peak, ascend
from zmscd._fitting.design import standardize
from zmscd._fitting.levels import Evidence, guess_evidence, posterior_nodes, revise_evidence, trait_scores
from zmscd._fitting.spec import Spec
from zmscd._threads import Threads, split

_PILOT_SIZE = 120
_LEVEL_NODES = 3
_RARE_SPELLS = -4.5, -2  # logits of switching off and on
OPTIONS = dict(classes=2, switch=True, slope=[pool.SHAPE, pool.A], contrast=[pool.SHAPE, pool.A], select=True)


class Likelihood:
    """The likelihood of a sample, as a function of the pool. It keeps track of where each level lies."""

    def __init__(self, spec: Spec, sample: Batch, law: NDArray, threads: Threads) -> None:
        """The sample's ``exposure`` holds logs here."""
        self.spec, self.sample, self.threads = spec, sample, threads
        self.edges = split(sample.offsets, 1500)
        self.evidence = guess_evidence(spec, self._each(law, len(sample)), sample, sample.exposure)
        self.first_law = law

    @staticmethod
    def _each(law: NDArray, n: int) -> NDArray:
        return np.broadcast_to(law, (n, len(law)))

    def __call__(self, law: NDArray, wanted: NDArray, size: int) -> tuple[float, NDArray]:
        """Return the log-likelihood of the first ``size`` series, and each one's gradient."""
        pools = self._each(law, size)
        evidence = Evidence(*(part[:size] for part in self.evidence))
        nodes = posterior_nodes(self.spec, pools, evidence, np.full(size, _LEVEL_NODES))
        rows, sample = nodes.rows, self.sample

        def score(first: int, last: int) -> tuple[NDArray, NDArray]:
            chunk = sample.chunk(first, last)
            grid = rows.part(first, last).grid(self.spec, chunk, chunk.exposure, chunk.covariates)
            return grid.score(wanted, int(law[pool.GRADE]))

        parts = self.threads.map(score, np.append(self.edges[self.edges < size], size))
        loglik, gradient = (np.nan_to_num(np.concatenate(part), nan=0) for part in zip(*parts, strict=True))
        rows, total = rows.mix(loglik)
        scores = trait_scores(nodes, gradient)
        for part, revised in zip(evidence, revise_evidence(pools, evidence, nodes, scores), strict=True):
            part[:] = revised
        scores[:, pool.LEVEL] = 0
        by_pool = np.zeros((len(scores), len(law)))
        by_pool[:, pool.BASE] = scores
        by_pool[:, pool.SLOPE] = scores * (nodes.levels - law[pool.ANCHOR])[:, None]
        np.put_along_axis(by_pool, pool.CONTRAST[nodes.classes], scores, axis=1)
        by_pool[:, pool.CLASS_LOGIT] = np.eye(pool.MAX_CLASSES)[nodes.classes] - np.exp(
            pool.class_log_weights(law)
        )
        distance = (nodes.levels - law[pool.MEAN_LEVEL]) * np.exp(-law[pool.LOG_SPREAD])
        by_pool[:, pool.MEAN_LEVEL] = distance * np.exp(-law[pool.LOG_SPREAD])
        by_pool[:, pool.LOG_SPREAD] = distance**2 - 1
        by_pool[:, pool.COEFFICIENTS :] = gradient[:, Column.N_BASE : -2]
        return total.sum(), np.add.reduceat(by_pool * np.exp(rows.log_weight)[:, None], rows.offsets[:-1])

    def error(self, law: NDArray, size: int) -> float:
        """Return by how much the next grade changes a typical series' log-likelihood."""
        evidence = Evidence(*(part[:size] for part in self.evidence))
        rows = posterior_nodes(self.spec, self._each(law, size), evidence, np.ones(size, dtype=int)).rows
        chunk = self.sample.chunk(0, size)
        grid = rows.grid(self.spec, chunk, chunk.exposure, chunk.covariates)
        coarse, fine = (rows.mix(grid.run(None, int(law[pool.GRADE]) + more)[0])[1] for more in (0, 1))
        with np.errstate(invalid="ignore"):
            return float(np.mean(np.fmin(np.abs(fine - coarse), 1) / np.maximum(chunk.lengths / 1000, 1)))


def _first_law(spec: Spec, sample: Batch) -> NDArray[np.float64]:
    law = np.zeros(pool.COEFFICIENTS + sample.n_covariates)
    law[pool.N_CLASSES] = 1
    series, seen = np.repeat(np.arange(len(sample)), sample.lengths), ~np.isnan(sample.counts)
    rate = sample.counts / (1 if sample.exposure is None else np.exp(sample.exposure))
    n, total, square = (np.bincount(series[seen], rate[seen] ** power, len(sample)) for power in range(3))
    mean = (total + 0.5) / n
    excess = np.clip(np.median((square / n - mean) / mean**2 - 1), 0.01, 20) if len(sample) else 1
    levels = np.log(mean) if len(sample) else np.zeros(1)
    law[pool.MEAN_LEVEL] = levels.mean() if np.isnan(spec.held[Column.MU]) else np.log(spec.held[Column.MU])
    law[pool.ANCHOR], law[pool.LOG_SPREAD] = (
        law[pool.MEAN_LEVEL],
        np.log(levels.std() + 0.1) * (len(sample) > 1),
    )
    law[pool.BASE[pool.OMEGA]] = np.log1p(-0.1 * np.mean(sample.counts == 0)) if len(sample) else 0
    law[pool.BASE[[pool.RHO, pool.SHAPE, pool.A]]] = (
        1.6,
        np.log(0.7 * np.log1p(excess)),
        np.log(0.3 * np.log1p(excess)),
    )
    law[pool.BASE[pool.A]] += 0 if spec.c else law[pool.MEAN_LEVEL]
    law[pool.BASE[pool.EXTRA]] = 0.5 if spec.process == Process.NEAR else 1
    # Until it is estimated the switch is all but idle, yet it gives a zero some chance at any level.
    law[pool.SWITCHES] = np.isnan(spec.held[Column.OMEGA])
    law[pool.BASE[[pool.LEAVE, pool.RESUME]]] = -np.log(100 + 10 * n.sum()), 0
    return law


def _maximise(likelihood: Likelihood, law: NDArray, free: NDArray, size: int, tolerance: float) -> Peak:
    """Return the peak over the ``free`` places of the pool, with the whole pool for its x."""
    spec = likelihood.spec
    bounds = np.tile([[-12.0], [12.0]], len(law))
    bounds[:, pool.BASE] = pool.trait_bounds(spec)
    bounds[0, pool.LOG_SPREAD] = -4
    # The priors keep a small panel's estimates finite; they are too weak to matter in a large one.
    precision = np.zeros(len(law))
    precision[pool.SLOPE], precision[pool.CONTRAST], precision[pool.CLASS_LOGIT] = 4, 0.3, 0.5
    precision[[pool.LOG_SPREAD, *pool.BASE[[pool.OMEGA, pool.LEAVE, pool.RESUME]]]] = 0.5
    precision[pool.BASE[[pool.SHAPE, pool.A]]], precision[pool.COEFFICIENTS :] = 0.3, 0.1
    centre = np.zeros(len(law))
    centre[pool.BASE] = likelihood.first_law[pool.BASE] * (pool.BASE != pool.OMEGA)
    centre[pool.BASE[[pool.LEAVE, pool.RESUME]]] = _RARE_SPELLS
    wanted = np.ones(len(law), dtype=np.uint8)
    wanted[: Column.N_BASE] = np.isnan(spec.held)

    def with_free(x: NDArray) -> NDArray:
        changed = law.copy()
        changed[free] = x
        return changed

    def evaluate(x: NDArray) -> tuple[float, NDArray, NDArray]:
        value, scores = likelihood(with_free(x), wanted, size)
        scores, pull = scores[:, free], precision[free] * (x - centre[free])
        mean = scores.mean(axis=0)
        # Few series cannot show the curvature by their spread, so it is padded.
        padding = precision[free] + 1 + (np.abs(scores).sum(axis=0) + np.sum(scores**2, axis=0)) / size
        information = (scores - mean).T @ (scores - mean) + np.diag(padding)
        return value - pull @ (x - centre[free]) / 2, size * mean - pull, information

    peak = ascend(evaluate, np.clip(law[free], *bounds[:, free]), bounds[:, free], tolerance)
    found = with_free(peak.x)
    found[pool.N_ITER] += peak.n_iter
    return peak._replace(x=found)


def estimate(spec: Spec, sample: Batch, threads: Threads) -> NDArray[np.float64]:
    """Return the pool. The sample's series all have a count, and their order is as good as random."""
    whole = replace(sample, offsets=sample.offsets[[0, -1]])
    design = standardize(whole, spec.held[None])
    sample = Batch(sample.counts, sample.offsets, design.covariates, design.log_exposure)
    law = _first_law(spec, sample)
    if not len(sample):
        law[pool.FLAGS] = Flag.NO_DATA
        return law
    threads = replace(threads, progress=False)
    likelihood, pilot = Likelihood(spec, sample, law, threads), min(len(sample), _PILOT_SIZE)
    is_free = np.isnan(design.held[0])
    if _zeros_are_beside_the_point(sample):
        is_free[Column.OMEGA], law[pool.BASE[pool.OMEGA]] = False, 0
    free = [
        *pool.BASE[: Column.N_BASE][is_free[: Column.N_BASE]],
        *[pool.LOG_SPREAD] * int(is_free[Column.MU]),
    ]
    free += [*(pool.COEFFICIENTS + np.flatnonzero(is_free[Column.N_BASE :]))]
    peak = _maximise(likelihood, law, np.array(free, dtype=int), pilot, 0.2)
    richer, more = _enrich(peak.x, is_free)
    if more:
        for part in likelihood.evidence:
            part[:, 1:] = part[:, :1]
        rival = _maximise(likelihood, richer, np.array(free + more), pilot, 0.2)
        if rival.value - peak.value > len(more) * np.log(sample.offsets[pilot]) / 4 or not OPTIONS["select"]:
            peak, free = rival, free + more
    law = peak.x
    while law[pool.GRADE] < 4 and likelihood.error(law, min(pilot, 40)) > 2 * spec.accuracy:
        law[pool.GRADE] += 1
    peak = _maximise(
        likelihood, law, np.array(free, dtype=int), len(sample), 0.1 if len(sample) > pilot else 0.01
    )
    law = peak.x
    law[pool.FLAGS] = design.flags[0] | (0 if peak.converged else Flag.NOT_CONVERGED)
    restored, shift = design.restore(
        np.concatenate([np.zeros(Column.N_BASE), law[pool.COEFFICIENTS :]])[None]
    )
    law[pool.COEFFICIENTS :], law[pool.SHIFT] = restored[0, Column.N_BASE :], shift[0]
    return law


def _zeros_are_beside_the_point(sample: Batch) -> bool:
    """With next to no zeros, seen or to be expected, the likelihood is flat in ω below 0."""
    n = sample.count(~np.isnan(sample.counts))
    means = np.add.reduceat(np.nan_to_num(sample.counts), sample.offsets[:-1]) / n
    return not np.any(sample.counts == 0) and n @ np.exp(-means) < 0.002 * n.sum()


def _enrich(law: NDArray, is_free: NDArray) -> tuple[NDArray, list[int]]:
    """Return a start for the richer law, and the places that it frees."""
    law, more = law.copy(), []
    is_free = np.append(is_free[: Column.N_BASE], [OPTIONS["switch"] and is_free[Column.OMEGA]] * 2)
    if is_free[pool.LEAVE]:
        law[pool.BASE[[pool.LEAVE, pool.RESUME]]] = _RARE_SPELLS
        more += [*pool.BASE[[pool.LEAVE, pool.RESUME]]]
    if is_free[pool.LEVEL]:
        more += [pool.SLOPE[trait] for trait in OPTIONS["slope"] if is_free[trait]]
    varying = [trait for trait in OPTIONS["contrast"] if is_free[trait]]
    if varying:
        law[pool.N_CLASSES] = OPTIONS["classes"]
        for each in range(1, OPTIONS["classes"]):
            for trait, start in ((pool.SHAPE, 1.2 if each == 1 else -1), (pool.A, 0.6)):
                if trait in varying:
                    law[pool.CONTRAST[each, trait]] = start
                    law[pool.BASE[trait]] -= start / 2
            more += [*pool.CONTRAST[each, varying], pool.CLASS_LOGIT[each]]
    return law, more

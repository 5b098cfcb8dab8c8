"""The likelihood of a pool, given a sample of its series, and its gradient."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.pooled.levels import (
    Evidence,
    guess_evidence,
    posterior_nodes,
    revise_evidence,
    trait_scores,
)
from zmscd._engines.paper.pooled.pool import LEVEL, MAX_CLASSES, Estimates, Pool
from zmscd._engines.paper.spec import Spec
from zmscd._util.threads import Threads, split

_LEVEL_NODES = 3


class Likelihood:
    """The likelihood of a sample, as a function of the pool. It keeps track of where each level lies."""

    def __init__(
        self, spec: Spec, sample: Batch, log_exposure: NDArray | None, start: Pool, threads: Threads
    ) -> None:
        self.spec, self.sample, self.log_exposure, self.threads = spec, sample, log_exposure, threads
        self.work = 0.0  # of the last call, as the kernel counts it
        self.edges = split(sample.offsets, 1500)
        self.evidence = guess_evidence(spec, start.repeated(len(sample)), sample, log_exposure)

    def __call__(self, pool: Pool, wanted: Estimates, size: int) -> tuple[float, NDArray]:
        """Return the log-likelihood of the first ``size`` series, and each one's gradient."""
        pools, own = pool.repeated(size), pool.estimates
        evidence = Evidence(*(part[:size] for part in self.evidence))
        nodes = posterior_nodes(self.spec, pools, evidence, np.full(size, _LEVEL_NODES))

        def score(first: int, last: int) -> tuple[tuple[NDArray, ...], float]:
            kernel = nodes.rows.part(first, last).grid(self.spec, *self._steps(first, last))
            return kernel.score(wanted.base.view(np.uint8), int(pool.grade)), kernel.work

        runs = np.append(self.edges[self.edges < size], size)
        parts, work = zip(*self.threads.map(score, runs), strict=True)
        self.work = sum(work)
        loglik, gradient, by_switch = (
            np.nan_to_num(np.concatenate(part)) for part in zip(*parts, strict=True)
        )
        rows, total = nodes.rows.mix(loglik)
        scores = trait_scores(nodes, gradient, by_switch)
        for part, revised in zip(evidence, revise_evidence(pools, evidence, nodes, scores), strict=True):
            part[:] = revised
        scores[:, LEVEL] = 0
        by = Estimates.filled(0.0, self.sample.n_covariates, len(scores))
        by.base[:], by.slope[:] = scores, scores * (nodes.levels - pool.anchor)[:, None]
        by.contrast[np.arange(len(scores)), nodes.classes] = scores
        by.class_logits[:] = np.eye(MAX_CLASSES)[nodes.classes] - np.exp(pool.class_log_weights())
        distance = (nodes.levels - own.mean_level) * np.exp(-own.log_spread)
        by.mean_level[:], by.log_spread[:] = distance * np.exp(-own.log_spread), distance**2 - 1
        by.coefficients[:] = Blocks(gradient).coefficients
        return total.sum(), np.add.reduceat(by.values * np.exp(rows.log_weight)[:, None], rows.offsets[:-1])

    def error(self, pool: Pool, size: int) -> float:
        """Return by how much the next grade changes a typical series' log-likelihood."""
        evidence = Evidence(*(part[:size] for part in self.evidence))
        rows = posterior_nodes(self.spec, pool.repeated(size), evidence, np.ones(size, dtype=int)).rows
        kernel = rows.grid(self.spec, *self._steps(0, size))
        grades = np.full(len(rows.parameters), pool.grade)
        coarse, fine = (rows.mix(kernel.run(None, grades + more)[0])[1] for more in (0, 1))
        with np.errstate(invalid="ignore"):
            change = np.fmin(np.abs(fine - coarse), 1)
        return float(np.mean(change / np.maximum(self.sample.lengths[:size] / 1000, 1)))

    def _steps(self, first: int, last: int) -> tuple[Batch, NDArray | None, NDArray | None]:
        chunk, steps = self.sample.chunk(first, last), slice(*self.sample.offsets[[first, last]])
        return chunk, None if self.log_exposure is None else self.log_exposure[steps], chunk.covariates

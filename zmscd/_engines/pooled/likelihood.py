"""The likelihood of a panel's law, given a sample of its series, and its gradient."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines.pooled import pool
from zmscd._engines.pooled.levels import (
    Evidence,
    guess_evidence,
    posterior_nodes,
    revise_evidence,
    trait_scores,
)
from zmscd._engines.spec import Spec
from zmscd._util.threads import Threads, split

_LEVEL_NODES = 3


class Likelihood:
    """The likelihood of a sample, as a function of the pool. It keeps track of where each level lies."""

    def __init__(self, spec: Spec, sample: Batch, law: NDArray, threads: Threads) -> None:
        """The sample's ``exposure`` holds logs here."""
        self.spec, self.sample, self.threads = spec, sample, threads
        self.edges = split(sample.offsets, 1500)
        self.evidence = guess_evidence(spec, self._each(law, len(sample)), sample, sample.exposure)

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
        grades = np.full(len(rows.parameters), int(law[pool.GRADE]))
        coarse, fine = (rows.mix(grid.run(None, grades + more)[0])[1] for more in (0, 1))
        with np.errstate(invalid="ignore"):
            return float(np.mean(np.fmin(np.abs(fine - coarse), 1) / np.maximum(chunk.lengths / 1000, 1)))

"""The cases that are still to be reported, given a count so far and a forecast of the final one.

The final count is Poisson around a gamma intensity with the forecast's mean and variance. Beside it stands a
vague forecast with a small weight, which takes over when the count so far shows the first to be wrong.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

_VAGUE_WEIGHT, _VAGUE_SHAPE = 0.01, 3.0
_LEAST_EXCESS, _MOST_EXCESS = 0.003, 10  # the intensity's variance over its squared mean
# The error of the share's logit has Student's distribution, as holidays and backlogs make large ones common.
_FREEDOM, _GRID = 6, np.linspace(-3.1, 3.1, 241)
_ERRORS = 2 * np.sinh(_GRID)
_LOG_WEIGHTS = np.log(np.cosh(_GRID)) - (_FREEDOM + 1) / 2 * np.log1p(_ERRORS**2 / _FREEDOM)
_ANY_SHARE = np.pi**2 / 3  # the variance of the logit of a uniform share
_CELLS_AT_ONCE = 1_000


class Prior(NamedTuple):
    """By cell: the forecast's mean, the variance of its intensity, and the mean of the vague forecast."""

    mean: NDArray[np.float64]
    excess: NDArray[np.float64]
    vague: NDArray[np.float64]

    def parts(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return the log weights, the shapes and the means of both forecasts, along a first axis."""
        mean = np.maximum(self.mean, 1e-6)
        shape = 1 / np.clip(self.excess / mean**2, _LEAST_EXCESS, _MOST_EXCESS)
        weights = np.log([[1 - _VAGUE_WEIGHT], [_VAGUE_WEIGHT]])
        return (
            weights,
            np.array([shape, np.full_like(shape, _VAGUE_SHAPE)]),
            np.array([mean, np.maximum(mean, self.vague)]),
        )


class Rest(NamedTuple):
    """The mean and the variance of the cases to come."""

    mean: NDArray[np.float64]
    variance: NDArray[np.float64]

    def quantiles(self, levels: Sequence[float]) -> NDArray[np.float64]:
        """Return those of the negative binomial with these moments, by level and cell."""
        from scipy.stats import nbinom

        mean = np.maximum(self.mean, 1e-12)
        excess = np.maximum(self.variance / mean - 1, 1e-6)
        return nbinom.ppf(np.array(levels)[:, None], mean / excess, 1 / (1 + excess))


def after_share(counts: NDArray, prior: Prior, shares: NDArray, variances: NDArray) -> Rest:
    """The counts are a share of the final ones, whose logit has these variances.

    Given the share p, an intensity with the shape a and the rate b has the shape a + y and the rate b + p
    after y cases. The rest is Poisson around 1 − p times it, and p is summed out over a grid.
    """

    def work(cells: slice) -> Rest:
        weights, shape, mean = (each[..., None] for each in Prior(*(own[cells] for own in prior)).parts())
        y, scale = counts[cells, None], np.sqrt(variances[cells, None] * (_FREEDOM - 2) / _FREEDOM)
        p = special.expit(special.logit(shares[cells, None]) + scale * _ERRORS)
        rest = (1 - p) * (shape + y) / (shape / mean + p)
        weights = special.softmax(weights + _LOG_WEIGHTS + _log_pmf(y, shape, mean * p), axis=(0, 2))
        average = (weights * rest).sum(axis=(0, 2))
        squares = rest + rest**2 / (shape + y) + (rest - average[:, None]) ** 2
        return Rest(average, (weights * squares).sum(axis=(0, 2)))

    parts = [
        work(slice(first, first + _CELLS_AT_ONCE)) for first in range(0, len(counts) + 1, _CELLS_AT_ONCE)
    ]
    return Rest(*map(np.concatenate, zip(*parts, strict=True)))


def after_bound(counts: NDArray, prior: Prior) -> Rest:
    """The counts are lower bounds: any share of the final ones is about as likely as any other."""
    return after_share(counts, prior, np.full(len(counts), 0.5), np.full(len(counts), _ANY_SHARE))


def _log_pmf(y: NDArray, shape: NDArray, mean: NDArray) -> NDArray[np.float64]:
    ways = special.gammaln(shape + y) - special.gammaln(shape) - special.gammaln(y + 1)
    return ways - shape * np.log1p(mean / shape) + special.xlogy(y, mean / (mean + shape))

"""The errors of a pool's coefficients, where series share shocks and shocks last. See docs/pooling.md.

A coefficient is about a weighted sum of the residuals. The leading singular vectors of the weights give
*contrasts* of the series: their mean for a step in all, and a difference of means for a step in some. Each is
one time series, in which ``Shocks`` finds whatever its members share. The other weights are spread over many
series and times, which is where a sandwich works.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import idct

from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.design import Design
from zmscd._engines.paper.pooled.linear import Linear, linearise
from zmscd._engines.paper.pooled.pool import Pool, SharedErrors
from zmscd._engines.paper.pooled.shocks import Shocks
from zmscd._engines.paper.spec import Spec

_LEAST_SHARE = 0.05  # of the squared weights, which makes a contrast
_NOTHING = 1e-9  # of information, in standard units
_MOST_DEGREES = 1e8
_FIRST_BAND = 8  # frequencies; each further band is twice as wide


class _Part(NamedTuple):
    """A variance, and the degrees of freedom of its estimate."""

    variance: float
    degrees: float = np.inf

    def plus(self, other: _Part) -> _Part:
        """Add them up, with Satterthwaite's degrees of freedom."""
        total, doubt = self.variance + other.variance, sum(v * v / degrees for v, degrees in (self, other))
        return _Part(total, total**2 / doubt if doubt > 0 else np.inf)

    def at_least(self, other: _Part) -> _Part:
        """Rise to another estimate of the same, so far as its own noise does not explain the excess."""
        excess = other.variance / (1 + np.sqrt(2 / other.degrees)) - self.variance
        return self.plus(_Part(max(excess, 0), other.degrees))


_UNKNOWN = _Part(1 / _NOTHING)


class _Error(NamedTuple):
    """A coefficient's error, and its leading contrast's share of it, with standardised weights and shocks."""

    total: _Part
    share: float
    weights: NDArray[np.float64]
    shocks: NDArray[np.float64]


def shared_errors(spec: Spec, pool: Pool, sample: Batch, design: Design) -> SharedErrors:
    """The pool and the sample are on the design's scale, and the result is in the covariates' own units.

    A coefficient of which the counts say nothing has an infinite variance.
    """
    assert sample.covariates is not None
    size = sample.n_covariates
    covariance, variances, degrees = np.zeros((size, size)), np.full(size, np.inf), np.ones(size)
    if len(free := np.flatnonzero(np.isnan(Blocks(design.held[0]).coefficients) | design.shrunk[0])):
        log_scale = sample.covariates @ pool.estimates.coefficients
        log_scale += 0 if design.log_exposure is None else design.log_exposure
        sample = replace(sample, covariates=sample.covariates[:, free])
        regression = _Regression(linearise(spec, pool, sample, log_scale))
        errors = list(map(regression.error, range(len(free))))
        totals = [each.total.at_least(_Part(low)) for each, low in zip(errors, _bounds(sample), strict=True)]
        found, degrees[free] = np.array(totals).T
        known = found < _UNKNOWN.variance / 100
        spread = np.where(known, np.sqrt(found) / design.scale[0, free], 0)
        covariance[np.ix_(free, free)] = _correlations(errors, regression.inverse) * np.outer(spread, spread)
        variances[free] = np.where(known, spread**2, np.inf)
    np.fill_diagonal(covariance, variances)
    return SharedErrors(covariance, degrees.clip(1, _MOST_DEGREES))


class _Regression:
    """Least squares on the residuals of the pool's fit. ``moves`` are its estimates less the pool's."""

    def __init__(self, linear: Linear) -> None:
        self.terms, self.precisions = linear.terms, linear.precisions
        flat = self.terms.reshape(len(self.terms), -1)
        self.inverse = np.linalg.inv(flat @ flat.T + _NOTHING * np.eye(len(flat)))
        self.moves = self.inverse @ (flat @ linear.residuals.ravel())
        self.residuals = linear.residuals - np.tensordot(self.moves, self.terms, 1)
        self.by_time, self.shocks = _by_time(self.residuals), Shocks(self.residuals.shape[1])
        levels, shares = self.terms[:, :, 0], self.precisions[:, 0] / self.precisions[:, 0].sum()
        self.room = 1 - shares - np.sum(levels * (self.inverse @ levels), axis=0)  # one less the leverage

    def error(self, j: int) -> _Error:
        """The variance of the best estimate here, plus the square of its distance from the pool's."""
        weights, whole = np.tensordot(self.inverse[j], self.terms, 1), self.inverse[j, j]
        total, move = self._between(weights[:, 0], whole), self.moves[j]
        rest, residuals = weights[:, 1:].copy(), self.residuals[:, 1:]
        largest, leading = 0.0, np.zeros((2, rest.shape[1]))
        for contrast in _contrasts(rest, _LEAST_SHARE * whole):
            own, series = contrast @ rest, contrast @ residuals
            terms, units = (contrast @ self.terms[:, :, 1:]).T, (contrast**2 @ self.precisions[:, 1:]) ** -0.5
            found = self.shocks.regress(units * series, units[:, None] * terms, own @ terms)
            if found is None:
                return _Error(_UNKNOWN, 0, *leading)
            total = total.plus(_Part(found.variance, found.degrees))
            move += found.weights @ (units * series) - own @ series
            rest -= np.outer(contrast, own)
            if found.variance > largest:
                largest, spread = found.variance, np.sqrt(found.spectrum)
                leading = np.array([found.weights * spread, units * series / spread])
        total = total.plus(_sandwich(rest, residuals, whole))
        share = largest / max(total.variance, _NOTHING**2)
        # The shocks may be larger just where the weights lie, or the effect may differ between series.
        total = total.at_least(_sandwich(_by_time(weights), self.by_time, whole))
        return _Error(_Part(total.variance + move**2, total.degrees), share, *leading)

    def _between(self, weights: NDArray, whole: float) -> _Part:
        """Return the variance from comparing the series' levels, each of which is left out in turn."""
        if weights @ weights <= _NOTHING * whole:
            return _Part(0)
        if np.any((self.room < 1e-6) & (weights**2 > _LEAST_SHARE * whole)):
            return _UNKNOWN
        variance = np.sum((weights * self.residuals[:, 0]) ** 2 / np.maximum(self.room, 1e-6))
        return _Part(variance, _degrees(weights**2))


def _contrasts(weights: NDArray, least: float) -> NDArray[np.float64]:
    """Return as rows the left singular vectors whose squared singular values are above the least."""
    is_wide = len(weights) <= weights.shape[1]
    values, vectors = np.linalg.eigh(weights @ weights.T if is_wide else weights.T @ weights)
    vectors, values = vectors[:, values > least], values[values > least]
    return (vectors if is_wide else weights @ vectors / np.sqrt(values)).T


def _by_time(transforms: NDArray) -> NDArray[np.float64]:
    """Undo the transform, without the series' levels."""
    return idct(transforms * (np.arange(transforms.shape[1]) > 0), norm="ortho")


def _sandwich(weights: NDArray, residuals: NDArray, whole: float) -> _Part:
    """Return the larger of the variances with the rows and with the columns as independent clusters."""
    parts, scores, squares = [], weights * residuals, weights**2
    for axis in (0, 1):
        shares = squares.sum(axis=axis) / whole
        variance = np.sum(scores.sum(axis=axis) ** 2 / (1 - np.minimum(shares, 0.5)))
        parts.append(_Part(variance, _degrees(shares)))
    return max(parts)


def _degrees(shares: NDArray) -> float:
    """Return one less than the number of equal clusters that are worth as much as these."""
    return max(shares.sum() ** 2 / max(shares @ shares, 1e-300) - 1, 1)


def _bounds(sample: Batch) -> NDArray[np.float64]:
    """No variance is below that of Poisson counts. So a stretch without a count tells nothing."""
    assert sample.covariates is not None
    counts = np.nan_to_num(sample.counts)
    centred = sample.covariates - counts @ sample.covariates / max(counts.sum(), 1)
    values, vectors = np.linalg.eigh(centred.T * counts @ centred)
    return vectors**2 @ (1 / np.where(values > 1e-13 * values[-1] + _NOTHING, values, _NOTHING**2))


def _correlations(errors: list[_Error], inverse: NDArray) -> NDArray[np.float64]:
    """The leading contrasts are compared in bands of frequencies. The rest is as in least squares."""
    _, shares, weights, shocks = (np.array(part) for part in zip(*errors, strict=True))
    weights, edges = _unit(weights) * np.sqrt(shares)[:, None], _FIRST_BAND * (2 ** np.arange(1, 30) - 1)
    edges = edges[edges <= weights.shape[1] - _FIRST_BAND]
    rest = np.sqrt(np.maximum(1 - shares, 0) / np.diag(inverse))
    correlations = inverse * np.outer(rest, rest)
    for own, theirs in zip(np.hsplit(weights, edges), map(_unit, np.hsplit(shocks, edges)), strict=True):
        correlations += (own @ own.T) * (theirs @ theirs.T)
    return (correlations + correlations.T) / 2


def _unit(rows: NDArray) -> NDArray[np.float64]:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)

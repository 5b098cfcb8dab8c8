"""Plausible parameters of a series, given its counts.

They are drawn from a normal distribution around the estimates, on scales without ends. Where that is too wide
to trust, as with a short series, the draws are weighed by their likelihood and a vague prior, as for a
posterior. Every series uses the same normal scores, so that no result depends on its neighbours.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, softmax

from zmscd._core.codes import Column, Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference.delta import allows_underdispersion, covariance

N_DRAWS = 48
_PROPOSALS = (96, 160)  # in each round of weighing
_FEWEST_EFFECTIVE = 0.15  # of the proposals; weights that leave fewer are flattened
_WIDEST_NORMAL = 0.5  # the largest standard error, on these scales, that needs no weighing
_CAUTION = 15  # counts: a short stretch of a persistent series looks calmer than the series is
_LARGEST_RHO = 0.99


class Scales:
    """The free parameters of one series as a point x without bounds, and a vague normal prior for it.

    The entries are log(1 − ω), or its logit with zero covariates, log μ, logit ρ, the logs of the shape and
    of a, and each coefficient times its covariate's spread. ω and μ are those at the covariates' means.
    """

    def __init__(self, fits: Fits, series: Batch) -> None:
        self.fits, spec, at = fits, fits.spec, fits.spec.blocks(fits.parameters[0])
        self.free = fits.free_columns()[0]
        self.free[Column.EXTRA] = False  # it hardly changes a forecast
        if fits.flags[0] & Flag.SHRUNK:  # drawing them would bring back the runaway that shrinking stops
            spec.blocks(self.free).coefficients[:] = False
        self.centre, self.unit = (spec.blocks(np.full(len(self.free), value)) for value in (0.0, 1.0))
        if series.covariates is not None:
            seen, zero = series.covariates[~np.isnan(series.counts)], list(spec.zero_columns)
            mean, spread = seen.mean(axis=0), np.maximum(seen.std(axis=0), 1e-300)
            self.unit.regression[:] = np.append(spread, spread[zero])
            self.centre.coefficients[:] = mean * self.free[Column.MU]
            self.centre.zero_coefficients[:] = mean[zero] * self.free[Column.OMEGA]
        # A variance on its bound starts from one that the counts could just hide.
        hidden = 0.25 / (1 + at.mu)
        self.a_offset = float(allows_underdispersion(spec))
        rho, shape = np.clip(at.rho, 0.05, 0.97), max(at.shape, hidden)
        a = at.a + 1 if self.a_offset else max(at.a, hidden if spec.family_code else 0.25)
        if spec.zero_columns:
            omega = np.clip(at.omega, 1e-12, 1 - 1e-12)
            zeros = logit(omega) + self.centre.zero_coefficients @ at.zero_coefficients - fits.zero_shift[0]
            zeros, zeros_slope = np.clip(zeros, -5, 5), 1 / (omega * (1 - omega))
        else:
            omega = np.maximum(at.omega, -100)
            zeros, zeros_slope = np.log1p(-omega), -1 / (1 - omega)
        base = np.array([zeros, np.log(at.mu), logit(rho), np.log(shape), np.log(a), 0])
        self.estimate = np.append(base, at.regression * self.unit.regression)
        slopes = [zeros_slope, 1 / at.mu, 1 / (rho * (1 - rho)), 1 / shape, 1 / a, 0]
        self.jacobian = np.diag(np.append(slopes, self.unit.regression))
        spec.blocks(self.jacobian[Column.MU]).coefficients[:] = self.centre.coefficients
        spec.blocks(self.jacobian[Column.OMEGA]).zero_coefficients[:] = self.centre.zero_coefficients
        # ω is about 0, and the others may be some times larger or smaller than estimated. A short series
        # hides persistence and variance, so the prior leans towards more of both.
        mean = self.estimate.copy()
        mean[[Column.OMEGA, Column.RHO]] = -1 if spec.zero_columns else 0, 1.7
        mean[Column.SHAPE] += 0.8
        spreads = np.append(
            [2 if spec.zero_columns else 1.2, 1.3, 1.5, 1.2, 1.3, 1], np.ones(at.regression.size)
        )
        self.prior_mean, self.prior_spread = mean[self.free], spreads[self.free]

    def normal(self, matrix: NDArray) -> tuple[NDArray, NDArray]:
        """Return the mean and covariance of x, from the estimates' covariance and the prior."""
        known = self.free & np.isfinite(np.diag(matrix))
        matrix = np.where(known & known[:, None] & np.isfinite(matrix), matrix, 0)
        matrix = (self.jacobian @ matrix @ self.jacobian.T)[np.ix_(self.free, self.free)]
        matrix += np.diag(np.where(known, 0, 1e4)[self.free])
        prior = np.diag(self.prior_spread**2)
        gain = prior @ np.linalg.pinv(prior + matrix, hermitian=True)
        return self.prior_mean + gain @ (self.estimate[self.free] - self.prior_mean), gain @ matrix

    def fits_at(self, points: NDArray) -> Fits:
        """Return an unstarted fit for each row of ``points``."""
        spec, copies = self.fits.spec, self.fits[np.zeros(len(points), dtype=np.int64)].restarted()
        x, values = spec.blocks(np.tile(self.estimate, (len(points), 1))), copies.parameters.copy()
        x.values[:, self.free] = points
        at, new = spec.blocks(self.fits.parameters[0]), spec.blocks(np.empty_like(values))
        new.regression[:] = x.regression / self.unit.regression
        if spec.zero_columns and self.free[Column.OMEGA]:
            new.omega[:] = expit(x.omega)
            copies = replace(copies, zero_shift=new.zero_coefficients @ self.centre.zero_coefficients)
        else:
            new.omega[:] = -np.expm1(np.clip(x.omega, -12, np.log(101)))
        new.mu[:] = np.exp(x.mu)
        new.rho[:] = np.minimum(expit(x.rho), np.maximum(at.rho, _LARGEST_RHO))
        new.shape[:] = np.minimum(np.exp(x.shape), np.maximum(at.shape, 10))
        new.a[:] = np.clip(np.exp(x.a) - self.a_offset, np.minimum(at.a, -0.5), np.maximum(at.a, 100))
        values[:, self.free] = new.values[:, self.free]
        moved = (spec.blocks(values).coefficients - at.coefficients) @ self.centre.coefficients
        return replace(copies, parameters=values, shift=copies.shift + moved)


def plausible_fits(fits: Fits, series: Batch) -> Fits:
    """Return ``N_DRAWS`` equally likely, unstarted fits of one series, whose fitted steps are given."""
    scales = Scales(fits, series)
    if not scales.free.any():
        return scales.fits_at(np.empty((N_DRAWS, 0)))
    mean, spread = scales.normal(covariance(fits, series)[0])
    if np.diag(spread).max() <= _WIDEST_NORMAL**2:
        return scales.fits_at(mean + _scores(N_DRAWS, len(mean)) @ _root(spread))
    trust = fits.n_observed[0] / (fits.n_observed[0] + _CAUTION)
    spread = spread / max(trust, 0.5)
    for size in _PROPOSALS:
        # A proposal must be wider than its target, which costs more draws the more parameters there are.
        scores = _scores(size, len(mean))
        points = mean + (1 + 1.6 / max(len(mean), 4)) * scores @ _root(spread)
        prior = -0.5 * (((points - scales.prior_mean) / scales.prior_spread) ** 2).sum(axis=1)
        loglik = trust * _loglik(scales.fits_at(points), series)
        weights = _weights(loglik + prior + 0.5 * (scores**2).sum(axis=1))
        mean = weights @ points
        spread = 0.25 * spread + 0.75 * (weights * (points - mean).T) @ (points - mean)
    order = np.argsort(points[:, :2].sum(axis=1))  # by the mean count, which spreads the picks evenly over it
    picks = np.searchsorted(np.cumsum(weights[order]), (np.arange(N_DRAWS) + 0.5) / N_DRAWS)
    return scales.fits_at(points[order[picks]])


def _loglik(fits: Fits, series: Batch) -> NDArray[np.float64]:
    steps = series.take(np.zeros(len(fits), dtype=np.int64))
    if fits.spec.method == "ml":
        return operations.loglik(fits, steps)
    return operations.log_scores(fits, steps).reshape(len(fits), -1)[:, ~np.isnan(series.counts)].sum(axis=1)


def _weights(log_weights: NDArray) -> NDArray[np.float64]:
    log_weights = np.nan_to_num(log_weights, nan=-1e100, neginf=-1e100)
    for power in 0.8 ** np.arange(60):
        weights = softmax(power * log_weights)
        if 1 / (weights @ weights) >= _FEWEST_EFFECTIVE * len(weights):
            break
    return weights


def _root(matrix: NDArray) -> NDArray[np.float64]:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


@lru_cache(maxsize=32)
def _scores(size: int, width: int) -> NDArray[np.float64]:
    """Return normal scores in opposite pairs, with exactly the unit covariance if there are enough."""
    half = np.random.default_rng(0).normal(size=(size // 2, width))
    if width <= size // 2:
        half = half @ np.linalg.inv(_root(half.T @ half / len(half)))
    return np.concatenate([half, -half])

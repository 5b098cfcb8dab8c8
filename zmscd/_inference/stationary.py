"""The moments of a count, averaged over the stationary law of its intensity."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from zmscd._core.pointwise import stationary_log_density
from zmscd._data.chains import Chains
from zmscd._data.values import elementwise
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import Intensity


def moments(
    family: Poisson | NegativeBinomial, intensity: Intensity, scale: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the mean and variance at each scale of the intensity."""
    a, c = family._dispersion
    mean, spread = scale * intensity.mean(), scale**2 * intensity.var()
    variance = mean + spread + a * (spread + mean**2 if c else mean)
    if family.omega >= 0:
        return (1 - family.omega) * mean, (1 - family.omega) * (variance + family.omega * mean**2)
    more, more_square = np.empty(scale.shape), np.empty(scale.shape)
    for index, factor in np.ndenumerate(scale):
        u, weights = stationary_rule(intensity, saturation_point(family) / factor)
        lam = factor * u
        added = weights * deflation_gain(family, lam)
        more[index], more_square[index] = added.sum(), added @ (1 + lam + a * lam**c)
    return mean + more, np.maximum(variance + more_square - more * (2 * mean + more), 0)


def added_autocovariance(family: Poisson | NegativeBinomial, chain: Chains, lags: NDArray) -> NDArray:
    """Return what deflation adds to Cov(u_t, u_t+k) in the counts' autocovariance, on a stationary chain."""
    u, weights = chain.nodes, chain.weights
    matrix = chain.transitions.reshape(len(u), len(u))
    both = np.column_stack([u, deflation_gain(family, np.maximum(u, 1e-100))])
    weighted = weights * (both - weights @ both).T
    distinct, positions = np.unique(np.minimum(lags, 1e12).astype(np.int64), return_inverse=True)
    added = np.empty(len(distinct))
    for i, gap in enumerate(np.diff(distinct, prepend=0).tolist()):
        both = np.linalg.matrix_power(matrix, gap) @ both
        covariance = weighted @ both
        added[i] = covariance.sum() - covariance[0, 0]
    return added[positions].reshape(lags.shape)


def deflation_gain(family: Poisson | NegativeBinomial, lam: NDArray) -> NDArray:
    """Return E(Y | λ) − λ."""
    return -family._terms(lam)[2]


def saturation_point(family: Poisson | NegativeBinomial) -> float:
    """Return the intensity past which a negative ω leaves no zeros."""
    (a, c), rate = family._dispersion, np.log1p(-1 / family.omega)
    if a == 0:
        return rate
    return np.expm1(min(a * rate, 700)) / a if c else rate * a / np.log1p(a)


def stationary_rule(intensity: Intensity, kink: float) -> tuple[NDArray, NDArray]:
    """Return nodes and weights for E g(u), where g is smooth except at ``kink`` and has a limit at 0."""
    log_density = partial(stationary_log_density, intensity._process, intensity._row())
    spread = np.sqrt(np.log1p(intensity.var() / intensity.mean() ** 2))
    # Panels in log u: narrow at the centre, and never so wide that a function of u could hide in one.
    steps = np.minimum(0.4 * spread * 1.1 ** np.maximum(np.arange(-25, 375), 0), 0.4).cumsum()
    edges = np.log(intensity.mean()) + np.concatenate([-steps[::-1], [0], steps])
    heights = elementwise(log_density, edges)
    kept = np.flatnonzero(heights > heights.max() - 60)
    edges = edges[max(kept[0] - 1, 0) : kept[-1] + 2]
    if kink > 0 and edges[0] < np.log(kink) < edges[-1]:
        edges = np.sort(np.append(edges, np.log(kink)))
    points, shares = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + half * (1 + points)).ravel()
    weights = (half * shares).ravel() * np.exp(elementwise(log_density, x))
    return np.exp(np.append(edges[0], x)), np.append(max(1 - weights.sum(), 0), weights)

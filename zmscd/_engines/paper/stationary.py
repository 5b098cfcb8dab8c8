"""The moments of a count, averaged over the stationary distribution of its intensity."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from zmscd._core.pointwise import stationary_log_density
from zmscd._data.values import elementwise
from zmscd._engines.paper.exact.chains import Chains
from zmscd.families import _Family
from zmscd.intensities import Intensity

_LARGE = 1024.0  # an intensity at which every family's variance is close to a quadratic


def moments(family: _Family, intensity: Intensity, scale: NDArray) -> tuple[NDArray, NDArray]:
    """Return the mean and variance at each scale of the intensity.

    The quadratic part of a count's variance has a closed form, also under a heavy tail. Only what is left of
    it, and what deflation adds, needs quadrature.
    """
    omega, uninflated = max(family.omega, 0), replace(family, omega=min(family.omega, 0))
    near, far = replace(family, omega=0).var([_LARGE, 2 * _LARGE]) / [_LARGE, 2 * _LARGE]
    linear, quadratic = 2 * near - far, (far - near) / _LARGE

    def excess_variance(lam: NDArray) -> NDArray:
        return uninflated.var(lam) - lam * (linear + quadratic * lam)

    mean, spread = scale * intensity.mean(), scale**2 * intensity.var()
    variance = linear * mean + spread + quadratic * (spread + mean**2)
    if family.omega < 0 or abs(excess_variance(np.array(0.5))) > 1e-9 * (linear + quadratic):
        more, more_square = np.empty(scale.shape), np.empty(scale.shape)
        kink = family._saturation_point if family.omega < 0 else 0
        for index, factor in np.ndenumerate(scale):
            u, weights = stationary_rule(intensity, kink / factor)
            lam = np.minimum(factor * u, 1e4 * _LARGE)  # past which only rounding is left
            gain = deflation_gain(uninflated, lam)
            more[index] = weights @ gain
            more_square[index] = weights @ (excess_variance(lam) + gain * (2 * lam + gain))
        mean, variance = mean + more, np.maximum(variance + more_square - more * (2 * mean + more), 0)
    return (1 - omega) * mean, (1 - omega) * (variance + omega * mean**2)


def added_autocovariance(family: _Family, chain: Chains, lags: NDArray) -> NDArray:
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


def deflation_gain(family: _Family, lam: NDArray) -> NDArray:
    """Return E(Y | λ) − λ."""
    return family.mean(lam) - lam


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

"""Slow, plain references for the exact filter: a fine grid that keeps means, and a particle filter."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import interpolate, special, stats

from zmscd._core import sampling
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import Spec


def known(intensity, row, c=1, accuracy=0.01):
    """An unstarted filter at a row of omega, mu, rho, shape, a, extra and any coefficients."""
    return Fits.known(
        Spec("negative-binomial", c, intensity, "ml", accuracy=accuracy), np.array([row], float)
    )


def loglik_and_score(fits, chunk, grade=2):
    """The kernel's log-likelihood and its gradient in the columns of the parameters, on one grade."""
    rows = Mixtures.unstarted(np.ones(len(fits), dtype=int), fits.parameters)
    grid = rows.grid(fits.spec, chunk, fits.log_scale(replace(chunk, covariates=None)), chunk.covariates)
    return grid.score(np.ones(fits.parameters.shape[1], dtype=np.uint8), grade)[:2]


def count_probability(y, intensity, omega, a=0.0, c=1):
    intensity = np.maximum(intensity, 1e-300)
    if a == 0:
        law, shapes = stats.poisson, [intensity]
    else:
        dispersion = np.maximum(a * intensity**c, 1e-12)
        law, shapes = stats.nbinom, [intensity / dispersion, 1 / (1 + dispersion)]
    if np.any(omega < 0):
        zero = law.pmf(0, *shapes)
        omega = np.maximum(omega, -zero / np.maximum(1 - zero, 1e-300))
    return omega * (y == 0) + (1 - omega) * law.pmf(y, *shapes)


def _shortfall(x, shape, rate):
    """E max(x − G, 0) for a gamma variable."""
    return x * special.gammainc(shape, rate * x) - shape / rate * special.gammainc(shape + 1, rate * x)


def _hats(shortfall, nodes):
    """Split a law between neighbouring nodes so that its mean is kept."""
    cdf = np.diff(shortfall, axis=-1) / np.diff(nodes)
    return np.maximum(np.diff(cdf, prepend=0, append=1, axis=-1), 0)


@cache
def _innovation_shortfall(p, rate, rho, top):
    """Return that of the innovation of ``gar``, which is a gamma variable with a random whole shape."""
    jumps = np.arange(1, 3 * rate * top * (1 - rho) / rho + 40)
    chances, x = stats.nbinom.pmf(jumps, p, rho), top * np.linspace(0, 1, 1500) ** 2
    below = special.gammainc(np.arange(1, len(jumps) + 2)[:, None], rate / rho * x)
    slopes = rho**p + chances @ below[:-1]
    return interpolate.CubicHermiteSpline(x, x * slopes - chances * jumps * rho / rate @ below[1:], slopes)


def _chain(intensity, mu, rho, shape, top, size):
    if intensity == "lognormal":
        sd = np.sqrt(shape)
        x = np.linspace(-8 * sd, np.log(top / mu) + shape / 2, size)
        step = stats.norm.pdf(x, rho * x[:, None], sd * np.sqrt(1 - rho**2))
        return mu * np.exp(x - shape / 2), stats.norm.pdf(x, 0, sd) * (x[1] - x[0]), step * (x[1] - x[0])
    nodes, p = top * np.linspace(0, 1, size) ** 2, 1 / shape
    rate = p / mu
    if intensity == "pitt-walker":
        mean = rho * rate / (1 - rho) * nodes[:, None]
        jumps = np.arange(mean.max() + 8 * np.sqrt(mean.max()) + 20)
        step = stats.poisson.pmf(jumps, mean) @ _hats(
            _shortfall(nodes, p + jumps[:, None], rate / (1 - rho)), nodes
        )
    else:
        shortfall = _innovation_shortfall(p, rate, rho, top)
        step = _hats(shortfall(np.maximum(nodes - rho * nodes[:, None], 0)), nodes)
    return nodes, _hats(_shortfall(nodes, p, rate), nodes), step


def fine_filter(intensity, row, y, top, c=1, size=600):
    """Return the log-likelihood, the nodes, and the filtered and smoothed weights."""
    omega, mu, rho, shape, a, _ = row
    nodes, law, step = _chain(intensity, mu, rho, shape, top, size)
    chances = {count: count_probability(count, nodes, omega, a, c) for count in np.unique(y[~np.isnan(y)])}
    loglik, filtered = 0, []
    for count in y:
        law = law * chances.get(count, 1)
        loglik += np.log(law.sum())
        filtered.append(law / law.sum())
        law = filtered[-1] @ step
    later, smoothed = np.ones(size), []
    for count, law in zip(y[::-1], filtered[::-1], strict=True):
        smoothed.append(law * later / (law @ later))
        later = step @ (later * chances.get(count, 1))
        later /= later.max()
    return loglik, nodes, np.array(filtered), np.array(smoothed[::-1])


def fine_loglik(intensity, row, y, top, c=1):
    """The error of splitting falls with the square of the spacing, so two grids give a better figure."""
    coarse, fine = (fine_filter(intensity, row, y, top, c, size)[0] for size in (301, 601))
    return fine + (fine - coarse) / 3


def particle_loglik(process, row, y, c=1, size=100_000, seed=0):
    random, parameters = np.random.default_rng(seed), np.array([row], float)
    particles, paths, loglik = np.full(size, np.nan), np.empty((size, 2)), 0
    for count in y:
        sampling.draw_intensities(
            random, process, parameters, np.zeros((1, 2)), np.zeros(size, int), particles, paths
        )
        weights = np.cumsum(count_probability(count, paths[:, 1], row[0], row[4], c))
        loglik += np.log(weights[-1] / size)
        particles = paths[
            np.searchsorted(weights, (np.arange(size) + random.random()) / size * weights[-1]), 1
        ]
    return loglik

"""The Gaussian copula that joins the gamma intensities of an ``"ef"`` forecast into paths."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.typing import NDArray

_TERMS = 8
_MAX_CORRELATION = 0.999  # the finest grid of z resolves steps down to this


class Table(NamedTuple):
    """Gamma variables G of shape p as functions of a standard normal z.

    ``log_quantiles`` is log(G/p)·p/(1 + √p), which is smooth in log p and has a limit at both ends.
    ``loadings`` are the correlations of G with the Hermite polynomials of z, the first of degree 1.
    """

    log_p: NDArray[np.float64]
    z: NDArray[np.float64]
    log_quantiles: NDArray[np.float64]
    loadings: NDArray[np.float64]


def gamma_quantiles(p: NDArray, z: NDArray) -> NDArray[np.float64]:
    """Return G/p at the quantile Φ(z)."""
    from scipy import special

    p, z = np.broadcast_arrays(p, z)
    # Wilson and Hilferty's cube is exact to rounding for a huge shape, where the inversion is slow.
    ratio = (1 - 1 / (9 * p) + z / (3 * np.sqrt(p))) ** 3
    inverted = p < 1e5
    ratio[inverted] = special.gammaincinv(p[inverted], special.ndtr(np.minimum(z[inverted], 8))) / p[inverted]
    return ratio


@cache
def table() -> Table:
    from scipy import special

    log_p, z = np.arange(-9.25, 16, 0.125), np.arange(-80, 97) / 16
    p = np.exp(log_p)[:, None]
    ratio = gamma_quantiles(p, z)
    near_zero = (special.log_ndtr(z) + special.gammaln(p + 1)) / p - np.log(p)
    logs = np.where(ratio > 1e-100, np.log(np.maximum(ratio, 1e-100)), near_zero)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    centred = ratio - (ratio @ weights)[:, None]
    polynomials = hermevander(z, _TERMS)[:, 1:] / np.sqrt(special.factorial(np.arange(1, _TERMS + 1)))
    loadings = (centred * weights) @ polynomials
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    return Table(log_p, z, logs * p / (1 + np.sqrt(p)), np.ascontiguousarray(loadings.T))


def latent_correlations(p: NDArray, wanted: NDArray) -> NDArray[np.float64]:
    """Return the correlations of z that give neighbouring gamma variables of shapes ``p`` those wanted."""
    known = table()
    place = np.interp(np.log(np.nan_to_num(p, nan=1)), known.log_p[[0, -1]], [0, len(known.log_p) - 1.001])
    row = place.astype(np.intp)
    loadings = known.loadings[:, row] * (1 + row - place) + known.loadings[:, row + 1] * (place - row)
    # By Mehler's formula the correlation is a power series in r with these coefficients.
    coefficients = loadings[:, :, :-1] * loadings[:, :, 1:]
    wanted = np.nan_to_num(wanted)
    r = np.minimum(wanted / coefficients[0], _MAX_CORRELATION)
    for _ in range(4):
        value, slope = np.zeros_like(r), np.zeros_like(r)
        for coefficient in coefficients[::-1]:
            slope = slope * r + value + coefficient
            value = (value + coefficient) * r
        r = np.clip(r - (value - wanted) / np.maximum(slope, 1e-3), 0, _MAX_CORRELATION)
    return np.ascontiguousarray(r)

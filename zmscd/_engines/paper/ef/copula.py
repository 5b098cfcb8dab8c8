"""The quantiles of gamma variables, for the Gaussian copula that joins the steps of an ``"ef"`` forecast."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Table(NamedTuple):
    """Gamma variables G of shape p as functions of a standard normal z, from −6 to 6 in steps of 1/16.

    ``log_quantiles`` is log(G/p)·p/(1 + √p), which is smooth in log p and has a limit at both ends.
    ``normal_cdf`` is Φ(z), with one more entry.
    """

    log_p: NDArray[np.float64]
    log_quantiles: NDArray[np.float64]
    normal_cdf: NDArray[np.float64]


@cache
def table() -> Table:
    from scipy import special

    log_p, z = np.arange(-9.25, 16, 0.125), np.arange(-96, 97) / 16
    p = np.exp(log_p)[:, None]
    # Wilson and Hilferty's cube is exact to rounding for a huge shape, where the inversion is slow.
    ratio = (1 - 1 / (9 * p) + z / (3 * np.sqrt(p))) ** 3
    small = p[:, 0] < 1e5
    ratio[small] = special.gammaincinv(p[small], special.ndtr(z)) / p[small]
    near_zero = (special.log_ndtr(z) + special.gammaln(p + 1)) / p - np.log(p)
    logs = np.where(ratio > 1e-100, np.log(np.maximum(ratio, 1e-100)), near_zero)
    return Table(log_p, logs * p / (1 + np.sqrt(p)), np.append(special.ndtr(z), 1))

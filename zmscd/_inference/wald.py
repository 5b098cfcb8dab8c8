"""Wald intervals, each on a scale on which the estimate is near normal and the bounds stay in range."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from zmscd._engines.fits import Fits
from zmscd._inference.delta import public_values

Bounds = tuple[NDArray, NDArray]


def wald_intervals(fits: Fits, errors: NDArray, level: float) -> NDArray[np.float64]:
    """Return the bounds of ``public_values`` at a level in percent, with shape (series, parameter, 2)."""
    z, values = ndtri(0.5 + level / 200), public_values(fits)
    rules = [_RULES.get(name, _plain) for name in fits.columns()] + [_plain] * fits.coefficients.shape[1]
    with np.errstate(all="ignore"):
        bounds = np.stack(
            [np.column_stack(rule(values[:, j], errors[:, j], z)) for j, rule in enumerate(rules)], axis=1
        )
    bounds[errors == 0] = values[errors == 0, None]
    return bounds


def _plain(value: NDArray, error: NDArray, z: float) -> Bounds:
    return value - z * error, value + z * error


def _positive(value: NDArray, error: NDArray, z: float) -> Bounds:
    factor = np.exp(z * error / value)
    return value / factor, value * factor


def _omega(value: NDArray, error: NDArray, z: float) -> Bounds:
    low, high = _positive(1 - value, error, z)
    return 1 - high, 1 - low


def _correlation(value: NDArray, error: NDArray, z: float) -> Bounds:
    low, high = _plain(np.arctanh(value), error / (1 - value * value), z)
    return np.maximum(np.tanh(low), 0), np.tanh(high)


def _share(value: NDArray, error: NDArray, z: float) -> Bounds:
    low, high = _plain(value, error, z)
    return np.maximum(low, 0), np.minimum(high, 1)


def _variance(value: NDArray, error: NDArray, z: float) -> Bounds:
    """The scale log(value + 2·error) is the log for a clear estimate, yet lets a vague one reach 0."""
    low, high = _positive(value + 2 * error, error, z)
    unknown = np.isinf(error)
    return np.where(unknown, 0, np.maximum(low - 2 * error, 0)), np.where(unknown, np.inf, high - 2 * error)


def _deviation(value: NDArray, error: NDArray, z: float) -> Bounds:
    low, high = _variance(value * value, 2 * value * error, z)
    return np.sqrt(low), np.sqrt(high)


def _precision(value: NDArray, error: NDArray, z: float) -> Bounds:
    low, high = _variance(1 / value, error / value / value, z)
    return 1 / high, 1 / low


def _nu(value: NDArray, error: NDArray, z: float) -> Bounds:
    low, high = _precision(value - 2, error, z)
    return low + 2, high + 2


_RULES: dict[str, Callable[[NDArray, NDArray, float], Bounds]] = {
    "omega": _omega,
    "rho": _correlation,
    "mu": _positive,
    "sigma2": _variance,
    "beta": _precision,
    "p": _precision,
    "a": _variance,
    "sdlog": _deviation,
    "nu": _nu,
    "scale": _precision,
    "b": _share,
    "alpha": _share,
    "power": _positive,
}

"""Wald intervals, each on a scale on which the estimate is near normal and the bounds stay in range."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference.delta import allows_underdispersion, public_values
from zmscd._engines.paper.inference.persistence import reference, rho_bias

Bounds = tuple[NDArray, NDArray]


def wald_intervals(
    fits: Fits, errors: NDArray, level: float, slowness: NDArray | None = None
) -> NDArray[np.float64]:
    """Return the bounds of ``public_values`` at a level in percent, with shape (series, parameter, 2)."""
    names, values = list(fits.columns()), public_values(fits)
    widths = reference(fits, errors, slowness).quantile(level)
    table = _RULES | {"omega": _chance} if fits.spec.zero_columns else _RULES
    if allows_underdispersion(fits.spec):
        table = table | {"a": _above_minus_one}
    rules = [table.get(name, _plain) for name in names] + [_plain] * fits.blocks.regression.shape[1]
    with np.errstate(all="ignore"):
        bounds = np.stack(
            [np.column_stack(rule(values[:, j], errors[:, j], widths[:, j])) for j, rule in enumerate(rules)],
            axis=1,
        )
        rho, variance = names.index("rho"), names.index("sigma2")
        vagueness = np.nan_to_num(errors[:, variance] / values[:, variance])
        if fits.coefficients.size and "p" in names:  # sigma2 is then that of a point that may lie far off
            vagueness = np.nan_to_num(errors[:, names.index("p")] / values[:, names.index("p")])
        bounds[:, rho, 1] = _highest_rho(fits, errors[:, rho], vagueness, widths[:, rho])
        if "sdlog" in names:
            both = [names.index("meanlog"), names.index("sdlog")]
            highest = values[:, variance] * _lognormal_reach(values[:, both].T, bounds[:, both, 1].T)
            bounds[:, variance, 1] = np.fmax(bounds[:, variance, 1], highest)
    bounds[errors == 0] = values[errors == 0, None]
    return bounds


def _highest_rho(fits: Fits, error: NDArray, vagueness: NDArray, z: NDArray) -> NDArray:
    """The counts show ρ times the intensity's variance, so as in Fieller's interval for a ratio, a
    variance that may be far smaller allows a ρ that is far larger."""
    rho = fits.blocks.rho
    reach = rho_bias(fits) + z * error / np.maximum(1 - 0.9 * z * vagueness * (1 - rho), 0)
    return np.tanh(np.arctanh(rho) + reach / (1 - rho * rho))


def _lognormal_reach(estimates: NDArray, upper: NDArray) -> NDArray:
    """Return the upper bound of a log-normal variance over its estimate, from those of meanlog and sdlog.

    The variance grows with exp(2·sdlog²), far faster than its own standard error shows. Its log is a sum of
    a term in each parameter, whose distances to their bounds add in squares.
    """
    now, most = (
        (2 * meanlog, sdlog**2 + np.log(np.expm1(sdlog**2))) for meanlog, sdlog in (estimates, upper)
    )
    return np.exp(np.hypot(most[0] - now[0], most[1] - now[1]))


def _plain(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    return value - z * error, value + z * error


def _positive(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    factor = np.exp(z * error / value)
    return value / factor, value * factor


def _omega(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    low, high = _positive(1 - value, error, z)
    return 1 - high, 1 - low


def _chance(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    low, high = _plain(logit(value), error / (value * (1 - value)), z)
    return np.nan_to_num(expit(low), nan=0), np.nan_to_num(expit(high), nan=1)


def _above_minus_one(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    low, high = _positive(1 + value, error, z)
    return low - 1, high - 1


def _correlation(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    low, high = _plain(np.arctanh(value), error / (1 - value * value), z)
    return np.maximum(np.tanh(low), 0), np.tanh(high)


def _share(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    low, high = _plain(value, error, z)
    return np.maximum(low, 0), np.minimum(high, 1)


def _variance(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    """The scale log(value + 2·error) is the log for a clear estimate, yet lets a vague one reach 0.

    A low estimate comes with a low error, so the upper bound keeps nearer to the plain log.
    """
    low = _positive(value + 2 * error, error, z)[0] - 2 * error
    shift = 0.3 * error + np.maximum(error - value, 0)
    high = _positive(value + shift, error, z)[1] - shift
    unknown = np.isinf(error)
    return np.where(unknown, 0, np.maximum(low, 0)), np.where(unknown, np.inf, high)


def _deviation(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    low, high = _variance(value * value, 2 * value * error, z)
    return np.sqrt(low), np.sqrt(high)


def _precision(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    low, high = _variance(1 / value, error / value / value, z)
    return 1 / high, 1 / low


def _nu(value: NDArray, error: NDArray, z: NDArray) -> Bounds:
    low, high = _precision(value - 2, error, z)
    return low + 2, high + 2


_RULES: dict[str, Callable[[NDArray, NDArray, NDArray], Bounds]] = {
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

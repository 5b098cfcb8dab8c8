"""What to say of each parameter of one fit: that it is held, on its bound or barely identified."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column, Flag
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference.delta import jacobian, public_values
from zmscd._engines.paper.inference.persistence import reference
from zmscd._engines.paper.inference.refits import ALTERED
from zmscd._engines.paper.inference.wald import wald_intervals

HELD, SHARED = "held", "shared by the panel"
ON_BOUND, WEAK, UNKNOWN = "on its bound", "barely identified", "not identified"
UNRELIABLE = "interval unreliable"
_FEWEST_PIECES = 6
_LOW_MEAN = 2
_WEAK_OMEGA = 0.25  # a standard error
_BOUND_FLAGS = {
    Column.OMEGA: int(Flag.OMEGA_LOW) | int(Flag.OMEGA_HIGH),
    Column.MU: int(Flag.MU_BOUND),
    Column.RHO: int(Flag.RHO_LOW) | int(Flag.RHO_HIGH),
    Column.SHAPE: int(Flag.SHAPE_LOW) | int(Flag.SHAPE_HIGH),
    Column.A: int(Flag.A_LOW) | int(Flag.A_HIGH),
    Column.EXTRA: int(Flag.EXTRA_BOUND),
}


def remarks(fits: Fits, errors: NDArray, slowness: NDArray | None = None) -> list[str]:
    """Return a remark, or "", for each of ``public_values``."""
    flags, values = int(fits.flags[0]), public_values(fits)[0]
    bounds = wald_intervals(fits, errors[None], 95, slowness)[0]
    depends = jacobian(fits)[0] != 0
    on_bound = [column for column, flag in _BOUND_FLAGS.items() if flags & flag]
    found, shared = [], SHARED if fits.spec.pooled else ""
    for j, name in enumerate(fits.columns()):
        if not depends[j].any() and not errors[j] > 0:
            found.append(HELD)
        elif np.isnan(errors[j]):
            found.append(shared)
        elif depends[j, on_bound].any() and name != "meanlog":
            found.append(ON_BOUND)
        elif np.isinf(errors[j]):
            found.append(UNKNOWN)
        else:
            found.append(WEAK if _is_weak(name, values[j], errors[j], bounds[j], fits) else "")
    for value, error in zip(values[len(found) :], errors[len(found) :], strict=True):
        if len(found) - len(depends) in fits.spec.held_coefficients:
            found.append(HELD)
        elif np.isnan(error):
            found.append(shared)
        elif np.isinf(error):
            found.append(UNKNOWN)
        elif shared:
            found.append(shared)
        else:
            found.append(WEAK if flags & int(Flag.COEF_BOUND) and error > abs(value) else "")
    doubtful = _doubtful(fits, errors, bounds, slowness)
    return [remark or (UNRELIABLE if doubt else "") for remark, doubt in zip(found, doubtful, strict=True)]


def reason_for_doubt(fits: Fits) -> str:
    """Say why intervals of this fit may be marked ``UNRELIABLE``."""
    if fits.flags[0] & ALTERED:
        return "it takes the values at which other parameters were held as known"
    return (
        "the series is too short for how slowly its intensity changes or for how heavy its tail is, or its "
        "counts are too small to tell excess zeros from a varying intensity"
    )


def _doubtful(fits: Fits, errors: NDArray, bounds: NDArray, slowness: NDArray | None) -> NDArray[np.bool_]:
    """Mark the intervals whose coverage falls short, in the situations that ``reason_for_doubt`` names."""
    columns, found = fits.columns(), reference(fits, errors[None], slowness)
    place = {name: j for j, name in enumerate(columns)}
    doubtful = (found.pieces[0] < _FEWEST_PIECES) & (found.inflation[0] > 1)
    named = {"rho"} if doubtful[place["mu"]] else set()
    if columns.get("sdlog", [0])[0] > 1 or columns.get("nu", [np.inf])[0] < 5:
        named |= {"sigma2", "beta", "p"}
    # Few counts above 1 leave ω, μ and the variance to trade off along a curved ridge.
    zeros_error = errors[place["omega"]]
    ridge = zeros_error > _WEAK_OMEGA or (zeros_error > 0 and bounds[place["sigma2"], 0] == 0)
    if ridge and fits.blocks.mu[0] < _LOW_MEAN:
        named |= {"omega", "zero_intercept", "mu", "meanlog"}
    doubtful[: len(columns)] |= np.isin(list(columns), list(named))
    return (doubtful | bool(fits.flags[0] & ALTERED)) & (errors > 0) & (not fits.spec.pooled)


def _is_weak(name: str, value: float, error: float, bounds: NDArray, fits: Fits) -> bool:
    if name in ("rho", "b", "alpha"):
        return bool(bounds[1] - bounds[0] > 0.75)
    if name == "omega":
        return error > _WEAK_OMEGA
    if name == "zero_intercept":
        return False
    if name == "a":
        return error > max(abs(value), 0.5)
    # With covariates these describe the point where all are 0, which may lie far from the data.
    if fits.coefficients.size and name in ("mu", "sigma2", "beta", "scale", "meanlog"):
        return False
    return error > (1 if name == "meanlog" else value)

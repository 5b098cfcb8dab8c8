"""What to say of each parameter of one fit: that it is held, on its bound or barely identified."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column, Flag
from zmscd._engines.fits import Fits
from zmscd._inference.delta import jacobian, public_values
from zmscd._inference.persistence import reference
from zmscd._inference.wald import wald_intervals

HELD, SHARED = "held", "shared by the panel"
ON_BOUND, WEAK, UNKNOWN = "on its bound", "barely identified", "not identified"
UNRELIABLE = "interval unreliable"
_FEWEST_PIECES = 6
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
        else:
            found.append(WEAK if flags & int(Flag.COEF_BOUND) and error > abs(value) else "")
    doubtful = _doubtful(fits, errors, slowness)
    return [remark or (UNRELIABLE if doubt else "") for remark, doubt in zip(found, doubtful, strict=True)]


def _doubtful(fits: Fits, errors: NDArray, slowness: NDArray | None) -> NDArray[np.bool_]:
    """Mark intervals that rest on a handful of independent stretches, or on a tail too heavy to be seen."""
    columns, found = fits.columns(), reference(fits, errors[None], slowness)
    doubtful = (found.pieces[0] < _FEWEST_PIECES) & (found.inflation[0] > 1)
    if columns.get("sdlog", [0])[0] > 1 or columns.get("nu", [np.inf])[0] < 5:
        doubtful[: len(columns)] |= np.isin(list(columns), ("sigma2", "beta", "p"))
    return doubtful & (errors > 0) & (not fits.spec.pooled)


def _is_weak(name: str, value: float, error: float, bounds: NDArray, fits: Fits) -> bool:
    if name in ("rho", "b", "alpha"):
        return bool(bounds[1] - bounds[0] > 0.75)
    if name == "omega":
        return error > 0.25
    if name == "zero_intercept":
        return False
    if name == "a":
        return error > max(abs(value), 0.5)
    # With covariates these describe the point where all are 0, which may lie far from the data.
    if fits.coefficients.size and name in ("mu", "sigma2", "beta", "scale", "meanlog"):
        return False
    return error > (1 if name == "meanlog" else value)

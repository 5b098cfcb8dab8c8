"""Rows of parameters as JSON and plain arrays. The names here are those of saved models."""

from __future__ import annotations

from typing import Any

import numpy as np

from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.fits import ARRAYS, ONE_A_SERIES, Fits
from zmscd._engines.paper.spec import Spec
from zmscd._engines.paper.states import States
from zmscd._engines.status import UNFITTED


def encode(fits: Fits) -> Encoded:
    spec = fits.spec
    meta = {
        "family": spec.family,
        "c": spec.c,
        "intensity": spec.intensity,
        "method": spec.method,
        "fixed": dict(spec.fixed),
        "accuracy": spec.accuracy,
        "zero_columns": list(spec.zero_columns),
        "held_coefficients": [list(pair) for pair in spec.held_coefficients.items()],
    }
    arrays = {name: getattr(fits, name) for name in ARRAYS}
    return meta, arrays | {"state_values": fits.states.values, "state_offsets": fits.states.offsets}


def decode(meta: dict[str, Any], arrays: Arrays, n: int, n_covariates: int) -> Fits:
    """Undo ``encode`` for ``n`` series. The engine has yet to check the states' values."""
    spec = Spec(
        family=meta["family"],
        c=meta["c"],
        intensity=meta["intensity"],
        method=meta["method"],
        fixed=meta["fixed"],
        accuracy=meta["accuracy"],
        zero_columns=tuple(meta["zero_columns"]),
        held_coefficients=dict(meta["held_coefficients"]),
    )
    if not all(
        type(j) is int and 0 <= j < n_covariates for j in (*spec.zero_columns, *spec.held_coefficients)
    ):
        raise ValueError("the model names a covariate that it lacks")
    values = checked_array(arrays, "state_values", np.float64, None)
    ends = checked_array(arrays, "state_offsets", np.int64, n + 1)
    if ends[0] != 0 or ends[-1] != len(values) or (ends[1:] < ends[:-1]).any():
        raise ValueError("the states' offsets are out of order")
    width = Blocks.filled(np.nan, 0, n_covariates, len(spec.zero_columns)).values.shape[1]
    parameters = checked_array(arrays, "parameters", np.float64, n, width)
    columns = {name: checked_array(arrays, name, kind, n) for name, kind in ONE_A_SERIES.items()}
    fits = Fits(spec, parameters, states=States(values, ends), **columns)
    _check_parameters(fits)
    return fits


def _check_parameters(fits: Fits) -> None:
    fitted = fits.flags & UNFITTED == 0
    rows = fits.spec.blocks(fits.parameters[fitted])
    # ω may be -inf, which is truncation.
    numbers = *rows.process, rows.a, rows.regression, fits.shift[fitted], fits.zero_shift[fitted]
    finite = all(np.isfinite(x).all() for x in numbers)
    inside = (
        (rows.omega <= 1) & (rows.mu > 0) & (np.abs(rows.rho) < 1) & (rows.shape >= 0) & (rows.extra >= 0)
    )
    if fitted.any() and finite:  # the family knows the range of its a
        for a in (rows.a.min(), rows.a.max()):
            fits.spec.family_class._from_values(0, a, fits.spec.c)
    if not (
        finite
        and (fits.zero_run >= 0).all()
        and inside.all()
        and np.isnan(fits.blocks.base[~fitted]).any(axis=1).all()
    ):
        raise ValueError("some parameters are outside their range")

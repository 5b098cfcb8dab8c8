"""Pools as plain arrays. The names here are those of saved models."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.encoded import Arrays, checked_array
from zmscd._engines.paper.pooled.pool import MAX_CLASSES, Estimates, Pool, SharedErrors

_ESTIMATES = ("base", "slope", "contrast", "class_logits", "log_spread", "coefficients")
_SETTINGS = {
    "anchor": np.float64,
    "n_classes": np.int64,
    "switches": np.bool_,
    "grade": np.int64,
    "shift": np.float64,
    "flags": np.int32,
    "n_iter": np.int32,
}
# Format 1 has a pool as one row: the estimates, with these settings before the coefficients.
_FORMAT_1_SETTINGS = slice(35, 42)


def encode(pools: Pool) -> dict[str, NDArray]:
    arrays = {f"pool_{name}": getattr(pools.estimates, name) for name in _ESTIMATES}
    if not np.isnan((errors := pools.stacked_errors()).degrees).all():
        arrays |= {"pool_covariance": errors.covariance, "pool_degrees": errors.degrees}
    return arrays | {f"pool_{name}": getattr(pools, name).astype(kind) for name, kind in _SETTINGS.items()}


def decode(arrays: Arrays, n_covariates: int) -> Pool:
    """Undo ``encode``. A ValueError says that the kernels could not take these pools."""
    n = len(checked_array(arrays, "pool_flags", np.int32, None))
    estimates = Estimates.filled(0.0, n_covariates, n)
    for name in _ESTIMATES:
        part = getattr(estimates, name)
        part[:] = checked_array(arrays, f"pool_{name}", np.float64, *part.shape)
    settings = {name: checked_array(arrays, f"pool_{name}", kind, n) for name, kind in _SETTINGS.items()}
    pools = Pool(estimates.values, **settings, errors=_decode_errors(arrays, n, n_covariates))
    found = pools[pools.flags != Flag.NO_DATA]
    ranges = (found.n_classes, 1, MAX_CLASSES), (found.grade, 0, 8), (found.estimates.log_spread, -50, 10)
    inside = all(np.all((low <= values) & (values <= high)) for values, low, high in ranges)
    if not (n and inside and all(np.isfinite(x).all() for x in (found.values, found.anchor, found.shift))):
        raise ValueError("a pool has impossible values")
    return pools


def _decode_errors(arrays: Arrays, n: int, size: int) -> NDArray[np.object_]:
    """Files before format 6 have none."""
    if "pool_covariance" not in arrays and "pool_degrees" not in arrays:
        return np.full(n, None)
    matrices = checked_array(arrays, "pool_covariance", np.float64, n, size, size)
    degrees = checked_array(arrays, "pool_degrees", np.float64, n, size)
    variances, lacking = np.einsum("nii->ni", matrices), np.isnan(degrees).all(axis=1)
    finite = np.isfinite(matrices[:, ~np.eye(size, dtype=bool)]).all(axis=1)
    if not np.all(
        lacking | (finite & np.all((variances >= 0) & (degrees >= 1) & (degrees < np.inf), axis=1))
    ):
        raise ValueError("a pool's errors have impossible values")
    errors = np.array(list(map(SharedErrors, matrices, degrees)), dtype=object)
    errors[lacking] = None
    return errors


def from_format_1(arrays: Arrays) -> dict[str, NDArray]:
    """Restate ``pools``, with a row for each pool, and ``pool``, which repeats that row for each series."""
    rows, own = (checked_array(arrays, name, np.float64, None, None) for name in ("pools", "pool"))
    if rows.shape[1] < _FORMAT_1_SETTINGS.stop or not np.isfinite(rows[:, _FORMAT_1_SETTINGS]).all():
        raise ValueError("a pool has impossible values")
    places = {row.tobytes(): place for place, row in enumerate(rows)}
    members = np.array([places.get(row.tobytes(), -1) for row in own], dtype=np.int64)
    pools = Pool(np.delete(rows, _FORMAT_1_SETTINGS, axis=1), *rows[:, _FORMAT_1_SETTINGS].T)
    return {**arrays, **encode(pools), "members": members}

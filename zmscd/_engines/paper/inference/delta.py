"""Standard errors of the public parameters, by the delta method from either method's covariance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column, Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.operations import engine_of
from zmscd._engines.paper.pooled.fits import PooledFits
from zmscd._engines.paper.spec import Spec
from zmscd._engines.status import NOTHING_LEARNT
from zmscd._util.threads import ONE_THREAD, Threads

_STEP = 1e-5


def public_values(fits: Fits) -> NDArray[np.float64]:
    """Return a row a series: the parameters of ``fits.columns()``, then both blocks of coefficients."""
    return np.column_stack([*fits.columns().values(), fits.blocks.regression])


def standard_errors(fits: Fits, batch: Batch, threads: Threads = ONE_THREAD) -> NDArray[np.float64]:
    """Return the errors of ``public_values``: 0 if held, inf if the counts say nothing, NaN if unfitted.

    The batch holds the steps of the fit. What a pool shares has none, but for its coefficients.
    """
    if isinstance(fits, PooledFits):
        return _pooled_errors(fits)
    return np.concatenate(engine_of(fits.spec).over_chunks(_chunk_errors, fits, batch, threads))


def allows_underdispersion(spec: Spec) -> bool:
    """Tell whether the family's a may be negative, so that 0 is not its bound."""
    return spec.family_class._lowest_a < 0


def covariance(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    """Return the method's covariance, with an infinite variance wherever the flags say nothing was learnt."""
    spec = fits.spec
    matrix = engine_of(spec).method.covariance(fits, chunk)
    diagonal, free = np.einsum("nii->ni", matrix), spec.blocks(fits.free_columns())
    unknown = spec.blocks((fits.flags[:, None] & NOTHING_LEARNT > 0) | (diagonal <= 0))
    if spec.method == "ef":  # the sandwich measures spread, and would call a constant series certain
        unknown.values[:] |= np.equal(*_extremes(chunk.counts, chunk))[:, None]
    if chunk.n_covariates and np.isnan(spec.held[Column.MU]):
        unknown.coefficients[:] |= _separating(chunk)
    # An intensity that does not vary has no correlation.
    unknown.rho[:] |= fits.flags & int(Flag.SHAPE_LOW) > 0
    unknown.values[:] &= free.values
    unknown.omega[:] |= fits.flags & int(Flag.OMEGA_LOW) > 0
    unknown.coefficients[:] |= fits.unused_covariates()
    diagonal[unknown.values & ~np.isnan(diagonal)] = np.inf
    return matrix


def public_covariance(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    """Return the covariance of ``public_values``. One with an infinite variance has 0 for its covariances."""
    if isinstance(fits, PooledFits):
        return _pooled_covariance(fits)
    matrix, base = covariance(fits, chunk), jacobian(fits)
    n_series, n_public, n_base = base.shape
    n_coefficients = fits.blocks.regression.shape[1]
    slopes = np.zeros((n_series, n_public + n_coefficients, n_base + n_coefficients))
    slopes[:, :n_public, :n_base], slopes[:, n_public:, n_base:] = base, np.eye(n_coefficients)
    diagonal = np.einsum("nii->ni", matrix)
    unknown = ((slopes != 0) & np.isinf(diagonal[:, None])).any(axis=2) | ~np.isfinite(slopes).all(axis=2)
    unknown[np.isnan(diagonal).any(axis=1)] = True
    slopes[unknown] = 0
    with np.errstate(all="ignore"):
        result = slopes @ np.where(np.isfinite(matrix), matrix, 0) @ slopes.transpose(0, 2, 1)
    variances = np.einsum("nii->ni", result)
    variances[:] = np.where(unknown | np.isnan(variances), np.inf, np.maximum(variances, 0))
    result[np.isnan(fits.blocks.mu)] = np.nan
    return result


def jacobian(fits: Fits) -> NDArray[np.float64]:
    """Return the derivatives of ``fits.columns()`` in the base block: (series, public, column).

    A derivative is exactly 0 where a parameter does not depend on a column, or the column is held.
    """
    centre = np.column_stack(list(fits.columns().values()))
    slopes = np.zeros((*centre.shape, len(fits.spec.held)))
    for column in np.flatnonzero(np.isnan(fits.spec.held)).tolist():
        value = fits.parameters[:, column]
        step = _STEP * (value if column in (Column.MU, Column.SHAPE) else 1)
        if column == Column.OMEGA and fits.spec.zero_columns:
            step = _STEP * value * (1 - value)
        low, high = value - step, value + step
        if column in (Column.RHO, Column.EXTRA):
            low = np.maximum(low, 0)
        with np.errstate(all="ignore"):
            change = values_at(fits, column, high) - values_at(fits, column, low)
            change[(np.abs(change) <= 1e-14 * np.abs(centre)) | np.isinf(centre)] = 0
            slopes[:, :, column] = change / (high - low)[:, None]
    return slopes


def values_at(fits: Fits, column: int, value: NDArray | float) -> NDArray[np.float64]:
    """Return ``fits.columns()`` side by side, with one column of the parameters changed."""
    parameters = fits.parameters.copy()
    parameters[:, column] = value
    return np.column_stack(list(replace(fits, parameters=parameters).columns().values()))


def _extremes(values: NDArray, chunk: Batch) -> tuple[NDArray, NDArray]:
    """Return each series' smallest and largest values that are not NaN. Those of an empty one are junk."""
    padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
    return np.fmin.reduceat(padded, chunk.offsets[:-1]), np.fmax.reduceat(padded, chunk.offsets[:-1])


def _separating(chunk: Batch) -> NDArray[np.bool_]:
    """Mark the covariates that have one extreme value at all positive counts, and so no finite estimate."""
    assert chunk.covariates is not None
    (low, high), (lowest, highest) = (
        _extremes(np.where(chunk.counts[:, None] >= least, chunk.covariates, np.nan), chunk)
        for least in (1, 0)
    )
    return (low == high) & ((low == lowest) | (high == highest))


def _chunk_errors(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    return np.sqrt(np.einsum("nii->ni", public_covariance(fits, chunk)))


def _pooled_errors(fits: PooledFits) -> NDArray[np.float64]:
    errors = _posterior_spread(fits)
    shared = fits.shared_errors(lambda each: np.sqrt(np.einsum("nii->ni", each.covariance)))
    errors[:, len(fits.columns()) :] = np.where(np.isnan(fits.coefficients), np.nan, shared)
    return errors


def _pooled_covariance(fits: PooledFits) -> NDArray[np.float64]:
    """Only the coefficients have covariances."""
    errors, first = _pooled_errors(fits), len(fits.columns())
    matrix = np.full((*errors.shape, errors.shape[1]), np.nan)
    matrix[:, first:, first:] = fits.shared_errors(lambda each: each.covariance)
    np.einsum("nii->ni", matrix)[:] = errors**2
    matrix[np.isnan(fits.blocks.mu)] = np.nan
    return matrix


def _posterior_spread(fits: Fits) -> NDArray[np.float64]:
    """Return the standard deviation, given a series' counts, of what is drawn for it; NaN for the shared."""
    rows = Mixtures.unpack(fits.states, fits.coefficients)
    series, weights = rows.series, np.exp(rows.log_weight)
    drawn = public_values(replace(Fits.known(fits.spec, rows.parameters), shift=fits.shift[series]))
    spread = np.full((len(fits), drawn.shape[1]), np.nan)
    for j, values in enumerate(drawn.T):
        if np.isfinite(values).all():
            values = values - values[rows.offsets[series]]  # exactly 0 if shared
            mean = np.bincount(series, weights * values, len(fits))
            variance = np.bincount(series, weights * (values - mean[series]) ** 2, len(fits))
            spread[variance > 0, j] = np.sqrt(variance[variance > 0])
    return spread

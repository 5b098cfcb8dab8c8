"""Standard errors of the public parameters, by the delta method from either method's covariance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column, Flag
from zmscd._data.batch import Batch
from zmscd._engines import engine
from zmscd._engines.exact.rows import N_BASE, Rows
from zmscd._engines.fits import Fits
from zmscd._util.threads import Threads

NOTHING_LEARNT = int(Flag.ALL_ZERO) | int(Flag.TOO_SHORT)
_STEP = 1e-5


def public_values(fits: Fits) -> NDArray[np.float64]:
    """Return a row a series: the parameters of ``fits.columns()``, then the coefficients."""
    return np.column_stack([*fits.columns().values(), fits.coefficients])


def standard_errors(fits: Fits, batch: Batch, threads: Threads = engine.ONE_THREAD) -> NDArray[np.float64]:
    """Return the errors of ``public_values``: 0 if held, inf if the counts say nothing, NaN if unfitted.

    The batch holds the steps of the fit. Of a pooled fit only what is the series' own has an error.
    """
    if fits.pool.shape[1]:
        return _posterior_spread(fits)
    return np.concatenate(engine._over_chunks(_chunk_errors, fits, batch, threads))


def covariance(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    """Return the method's covariance, with an infinite variance wherever the flags say nothing was learnt."""
    matrix = engine._method(fits.spec).covariance(fits, chunk)
    diagonal = np.einsum("nii->ni", matrix)
    free = np.append(np.isnan(fits.spec.held), np.ones(fits.coefficients.shape[1], dtype=bool))
    unknown = free & ((fits.flags[:, None] & NOTHING_LEARNT > 0) | (diagonal <= 0))
    if fits.spec.method == "ef":  # the sandwich measures spread, and would call a constant series certain
        unknown |= free & np.equal(*_extremes(chunk.counts, chunk))[:, None]
    if chunk.n_covariates and free[Column.MU]:
        unknown[:, N_BASE:] |= _separating(chunk)
    unknown[:, Column.OMEGA] |= fits.flags & int(Flag.OMEGA_LOW) > 0
    # An intensity that does not vary has no correlation.
    unknown[:, Column.RHO] |= free[Column.RHO] & (fits.flags & int(Flag.SHAPE_LOW) > 0)
    diagonal[unknown & ~np.isnan(diagonal)] = np.inf
    return matrix


def jacobian(fits: Fits) -> NDArray[np.float64]:
    """Return the derivatives of ``fits.columns()`` in the first six columns: (series, public, column).

    A derivative is exactly 0 where a parameter does not depend on a column, or the column is held.
    """
    centre = np.column_stack(list(fits.columns().values()))
    slopes = np.zeros((*centre.shape, N_BASE))
    for column in np.flatnonzero(np.isnan(fits.spec.held)).tolist():
        value = fits.parameters[:, column]
        step = _STEP * (value if column in (Column.MU, Column.SHAPE) else 1)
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
    matrix, slopes = covariance(fits, chunk), jacobian(fits)
    diagonal = np.einsum("nii->ni", matrix)
    base = matrix[:, :N_BASE, :N_BASE]
    with np.errstate(all="ignore"):
        variance = np.einsum("npi,nij,npj->np", slopes, np.where(np.isfinite(base), base, 0), slopes)
    unknown = ((slopes != 0) & np.isinf(diagonal[:, None, :N_BASE])).any(axis=2) | np.isnan(variance)
    variance = np.hstack([np.where(unknown, np.inf, variance), diagonal[:, N_BASE:]])
    variance[np.isnan(diagonal).any(axis=1)] = np.inf
    variance[np.isnan(fits.parameters[:, Column.MU])] = np.nan
    return np.sqrt(np.maximum(variance, 0))


def _posterior_spread(fits: Fits) -> NDArray[np.float64]:
    """Return the standard deviation, given a series' counts, of what is drawn for it; NaN for the shared."""
    rows = Rows.unpack(fits.states, fits.coefficients)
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

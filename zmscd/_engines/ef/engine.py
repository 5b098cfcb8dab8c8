"""The generalized Kalman filter, and the fit by its linear, quadratic and marginal estimating functions.

A series' state is the filtered mean and variance of u on its standard scale, (u − μ)/σ.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._core.codes import Column, Flag
from zmscd._data.batch import Batch
from zmscd._engines.design import Design, standardize
from zmscd._engines.fits import Fits
from zmscd._engines.spec import Spec
from zmscd._engines.states import States
from zmscd._forecast import Forecast, from_gamma_cells, from_moments
from zmscd._util.threads import Threads, split, stop_signal

CHUNK_STEPS = 1 << 18
BRIEF_STEPS = 10_000

_solver, _filter = tuned("ef_solver"), tuned("ef_filter")
_NOTHING_LEARNT = int(Flag.ALL_ZERO) | int(Flag.TOO_SHORT)


class Solution(NamedTuple):
    """The parameters are on the scale of the design. ``n_iter`` counts evaluations of the equations."""

    parameters: NDArray[np.float64]
    flags: NDArray[np.int32]
    n_iter: NDArray[np.int32]
    n_observed: NDArray[np.int64]


class FilterDetails(NamedTuple):
    """One entry a step. The moments are those of the intensity s·u; a missing count has a NaN innovation."""

    predicted_mean: NDArray[np.float64]
    predicted_variance: NDArray[np.float64]
    filtered_mean: NDArray[np.float64]
    filtered_variance: NDArray[np.float64]
    innovation: NDArray[np.float64]
    innovation_variance: NDArray[np.float64]


def solve(spec: Spec, chunk: Batch, design: Design) -> Solution:
    n = len(chunk)
    solution = Solution(
        np.zeros(design.held.shape), design.flags.copy(), np.zeros(n, np.int32), np.zeros(n, np.int64)
    )
    steps = chunk.counts, chunk.offsets, design.log_exposure, design.covariates
    _solver.solve(spec.process, spec.c, *steps, design.held, *solution, stop_signal())
    return solution


def fit(spec: Spec, chunk: Batch, held: NDArray) -> Fits:
    n = len(chunk)
    design = standardize(chunk, held)
    parameters, flags, n_iter, n_observed = solve(spec, chunk, design)
    parameters, shift = design.restore(parameters)
    states = _stationary(n)
    loglik, pool = np.full(n, np.nan), np.empty((n, 0))
    fits = Fits(spec, parameters, shift, flags, n_iter, n_observed, loglik, pool, _pack(states))
    if not stop_signal()[0]:
        _run(fits, chunk, states)
    return fits


def advance(fits: Fits, chunk: Batch) -> Fits:
    states = _unpack(fits.states)
    _run(fits, chunk, states)
    return replace(fits, states=_pack(states))


def filtered(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    return _details(fits, chunk, 4)[2:]


def filter_details(fits: Fits, chunk: Batch) -> FilterDetails:
    return FilterDetails(*_details(fits, chunk, 6))


def log_scores(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    missing = np.isnan(chunk.counts)
    if missing.all():
        return chunk.counts.copy()
    scores = one_step(fits, chunk, Threads()).logpmf(np.where(missing, 0, chunk.counts))
    return np.where(missing, np.nan, scores)


def one_step(fits: Fits, batch: Batch, threads: Threads) -> Forecast:
    parts = threads.map(
        lambda first, last: _details(fits[first:last], batch.chunk(first, last), 2),
        split(batch.offsets, CHUNK_STEPS),
        brief=len(batch.counts) <= BRIEF_STEPS,
    )
    mean, variance = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
    omega, a = (np.repeat(fits.parameters[:, column], batch.lengths) for column in (Column.OMEGA, Column.A))
    return from_gamma_cells(omega, a, fits.spec.c, mean, variance, threads)


def forecast(fits: Fits, horizon: int, scale: NDArray | None, threads: Threads) -> Forecast:
    spec, moments = fits.spec, np.empty((4, len(fits)))
    parameters = np.ascontiguousarray(fits.parameters)
    _filter.intensity_moments(spec.process, spec.c, parameters, _unpack(fits.states), moments)
    mean, variance, correlation, stationary_variance = moments
    return from_moments(
        parameters, spec.c, mean, variance, correlation, stationary_variance, horizon, scale, threads
    )


def covariance(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    """Return Godambe's sandwich in the columns of ``fits.parameters``, with ``fits.shift`` as a constant.

    The chunk is the whole history. A held parameter has zeros, and one about which the counts say
    nothing has an infinite variance.
    """
    spec = fits.spec
    design = standardize(chunk, np.broadcast_to(spec.held, (len(fits), len(spec.held))))
    free = np.isnan(design.held)
    width = 6 if free[:, Column.EXTRA].any() else 5 if free[:, Column.A].any() else 4
    steps = chunk.counts, chunk.offsets, design.log_exposure, design.covariates
    bread, meat = tuned("ef_sandwich").sandwich(
        spec.process, spec.c, width, design.reduce(fits.parameters, fits.shift), *steps, stop_signal()
    )
    # Without zeros omega is set by a rule, as is rho without variance; the others are solved given them.
    zeros_before = np.searchsorted(np.flatnonzero(chunk.counts == 0), chunk.offsets)
    solved = free.copy()
    solved[:, Column.OMEGA] &= np.diff(zeros_before) > 0
    solved[:, Column.RHO] &= fits.flags & int(Flag.SHAPE_LOW) == 0
    inverse, singular = _invert(bread, solved)
    singular |= free & ~solved
    # From log mu and the standardised coefficients to the columns of the fits.
    mu, coefficients = fits.parameters[:, [Column.MU]], inverse[:, Column.N_BASE :]
    coefficients /= design.scale[:, :, None]
    inverse[:, Column.MU] = mu * (
        inverse[:, Column.MU] - np.einsum("nj,njk->nk", design.centre, coefficients)
    )
    result = inverse @ np.nan_to_num(meat) @ inverse.transpose(0, 2, 1)
    # The three informations added up overstate what is known, so their inverse is a floor. It matters
    # where the scores do not vary, as in a constant series.
    floor = np.einsum("nij,njk,nik->ni", inverse, np.nan_to_num(bread), inverse)
    variances = np.einsum("nii->ni", result)
    np.maximum(variances, floor, out=variances)
    singular |= free & (fits.flags[:, None] & _NOTHING_LEARNT > 0)
    singular[:, Column.N_BASE :] |= design.shrunk
    result[singular[:, :, None] | singular[:, None, :]] = 0
    series, column = np.nonzero(singular)
    result[series, column, column] = np.inf
    result[np.isnan(mu[:, 0])] = np.nan
    return result


def check_states(fits: Fits) -> None:
    """Refuse states that no filter could have left, as a damaged file may hold."""
    lengths, values = np.diff(fits.states.offsets), fits.states.values
    if not (np.isin(lengths, (0, 2)).all() and np.isfinite(values).all() and (values[1::2] >= 0).all()):
        raise ValueError("a filter's state must be a finite mean and a variance of 0 or more")


def _invert(information: NDArray, free: NDArray) -> tuple[NDArray, NDArray]:
    """Return the pseudo-inverses over the free columns, and which of those lie in a null space."""
    diagonal = np.einsum("nii->ni", information)
    usable = free & (diagonal > 1e-200) & np.isfinite(information).all(axis=(1, 2))[:, None]
    unit = np.where(usable, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(information) * unit[:, :, None] * unit[:, None, :])
    null = values < 1e-10
    singular = free & (np.einsum("nij,nj->ni", vectors**2, null) > 1e-6)
    vectors *= unit[:, :, None]
    return vectors / np.where(null, np.inf, values)[:, None, :] @ vectors.transpose(0, 2, 1), singular


def _details(fits: Fits, chunk: Batch, n_rows: int) -> NDArray[np.float64]:
    details = np.empty((n_rows, len(chunk.counts)))
    _run(fits, chunk, _unpack(fits.states), details)
    return details


def _run(fits: Fits, chunk: Batch, states: NDArray, details: NDArray | None = None) -> None:
    spec, parameters = fits.spec, np.ascontiguousarray(fits.parameters)
    steps = chunk.counts, chunk.offsets, fits.scale(chunk)
    _filter.run(spec.process, spec.c, parameters, *steps, states, details, stop_signal())


def _stationary(n_series: int) -> NDArray[np.float64]:
    states = np.zeros((n_series, 2))
    states[:, 1] = 1
    return states


def _pack(states: NDArray) -> States:
    return States(states.reshape(-1), np.arange(0, states.size + 1, 2, dtype=np.int64))


def _unpack(packed: States) -> NDArray[np.float64]:
    """Return a copy with a row for each series, started or not."""
    n_series = len(packed.offsets) - 1
    if len(packed.values) == 2 * n_series:
        return packed.values.reshape(n_series, 2).copy()
    states = _stationary(n_series)
    states[np.diff(packed.offsets) > 0] = packed.values.reshape(-1, 2)
    return states

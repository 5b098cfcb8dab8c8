"""The fit by the linear, quadratic and marginal estimating functions, and the Kalman filter behind them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.design import Design, standardize
from zmscd._engines.paper.ef.forecasting import advance as advance
from zmscd._engines.paper.ef.forecasting import check_states as check_states
from zmscd._engines.paper.ef.forecasting import filter_afresh, starting_states, state_rows
from zmscd._engines.paper.ef.forecasting import forecast as forecast
from zmscd._engines.paper.ef.forecasting import log_scores as log_scores
from zmscd._engines.paper.ef.forecasting import one_step as one_step
from zmscd._engines.paper.exact.inversion import invert_information
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import Spec
from zmscd._engines.status import NOTHING_LEARNT
from zmscd._util.threads import stop_signal

CHUNK_STEPS = 1 << 19
BRIEF_STEPS = 10_000

_solver, _filter = tuned("ef_solver"), tuned("ef_filter")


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
    _solver.solve(spec.process, spec.family_code, *steps, design.held, *solution, stop_signal())
    return solution


def fit(spec: Spec, chunk: Batch, held: NDArray) -> Fits:
    design = standardize(chunk, held)
    parameters, flags, n_iter, n_observed = solve(spec, chunk, design)
    parameters, shift = design.restore(parameters)
    columns = {"shift": shift, "flags": flags, "n_iter": n_iter, "n_observed": n_observed}
    fits = Fits.known(spec, parameters, states=starting_states(len(flags)), **columns)
    filter_afresh(fits, chunk)
    return fits


def filtered(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    details = filter_details(fits, chunk)
    return np.array([details.filtered_mean, details.filtered_variance])


def filter_details(fits: Fits, chunk: Batch) -> FilterDetails:
    """Run the paper's linear filter. Forecasts have their own, whose variance follows the level."""
    spec, parameters = fits.spec, np.ascontiguousarray(fits.parameters)
    details = np.full((len(FilterDetails._fields), len(chunk.counts)), np.nan)
    steps = chunk.counts, chunk.offsets, fits.scale(chunk)
    _filter.run(
        spec.process, spec.family_code, parameters, *steps, state_rows(fits.states), details, stop_signal()
    )
    return FilterDetails(*details)


def covariance(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    """Return Godambe's sandwich in the columns of ``fits.parameters``, with ``fits.shift`` as a constant.

    The chunk is the whole history. A held parameter has zeros, and one about which the counts say
    nothing has an infinite variance.
    """
    spec = fits.spec
    held = spec.held_row(chunk.n_covariates)
    design = standardize(chunk, np.broadcast_to(held, (len(fits), len(held))))
    free = Blocks(np.isnan(design.held))
    width = 6 if free.extra.any() else 5 if free.a.any() else 4
    steps = chunk.counts, chunk.offsets, design.log_exposure, design.covariates
    reduced = design.reduce(fits.parameters, fits.shift)
    bread, meat = tuned("ef_sandwich").sandwich(
        spec.process, spec.family_code, width, reduced, *steps, stop_signal()
    )
    # Without zeros omega is set by a rule, as is rho without variance; the others are solved given them.
    solved = Blocks(free.values.copy())
    solved.omega[chunk.count(chunk.counts == 0) == 0] = False
    solved.rho[fits.flags & int(Flag.SHAPE_LOW) != 0] = False
    inverse, singular = _inverse(bread, solved.values)
    singular |= free.values & ~solved.values
    # From log mu and the standardised coefficients to the columns of the fits.
    mu, rows = fits.blocks.mu, Blocks(inverse.transpose(0, 2, 1))
    rows.coefficients[:] /= design.scale[:, None, :]
    rows.mu[:] = mu[:, None] * (rows.mu - np.einsum("nj,nkj->nk", design.centre, rows.coefficients))
    result = inverse @ np.nan_to_num(meat) @ inverse.transpose(0, 2, 1)
    # The three informations added up overstate what is known, so their inverse is a floor. It matters
    # where the scores do not vary, as in a constant series.
    floor = np.einsum("nij,njk,nik->ni", inverse, np.nan_to_num(bread), inverse)
    variances = np.einsum("nii->ni", result)
    np.maximum(variances, floor, out=variances)
    singular |= free.values & (fits.flags[:, None] & NOTHING_LEARNT > 0)
    Blocks(singular).coefficients[design.shrunk] = True
    result[singular[:, :, None] | singular[:, None, :]] = 0
    series, column = np.nonzero(singular)
    result[series, column, column] = np.inf
    result[np.isnan(mu)] = np.nan
    return result


def _inverse(information: NDArray, free: NDArray) -> tuple[NDArray, NDArray]:
    """Return the inverses over the free columns, and every column that moves without information."""
    information = np.nan_to_num(information, posinf=0, neginf=0)
    diagonal = np.einsum("nii->ni", information)
    units = np.where(diagonal > 1e-200, diagonal, 1) ** -0.5
    inverse, left_out = invert_information(information, free, units, 1e-10)
    moves = np.abs(inverse @ information) * units[:, None, :] / units[:, :, None]
    return inverse, left_out | ((moves > 1e-3) & left_out[:, None, :]).any(axis=2)

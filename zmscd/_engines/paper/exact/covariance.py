"""The covariance of maximum-likelihood estimates, from the observed information."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.design import standardize
from zmscd._engines.paper.exact.filtering import screen
from zmscd._engines.paper.exact.inversion import invert_information
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.exact.zero_design import UNUSED_OMEGA, ZeroDesign
from zmscd._engines.paper.fits import Fits
from zmscd._engines.status import UNFITTED

_FLAT = 1e-3  # the information below which a change of one unit leaves the likelihood as it is


def covariance(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    """Return the inverse observed information: 0 for held columns, inf on the diagonal where singular."""
    spec, blocks, (n, k) = fits.spec, fits.blocks, fits.parameters.shape
    design = standardize(chunk, np.tile(spec.held_row(chunk.n_covariates), (n, 1)))
    fitted = (fits.flags | screen(chunk)) & UNFITTED == 0
    width, held, zero = k - blocks.n_zero, design.held, None
    reduced = design.reduce(fits.parameters[:, :width], fits.shift)
    # From the solver's scale back to the covariates' own units.
    jacobian = np.tile(np.eye(k, k + bool(spec.zero_columns)), (n, 1, 1))
    coefficients = blocks.columns.coefficients
    jacobian[:, Column.MU, Column.MU] = blocks.mu / Blocks(reduced).mu
    jacobian[:, Column.MU, coefficients] = -blocks.mu[:, None] * design.centre / design.scale
    jacobian[:, coefficients, coefficients] = 1 / design.scale
    if spec.zero_columns:
        zero = ZeroDesign.of(spec, chunk, Blocks(held).omega)
        reduced = np.hstack([reduced, zero.reduce(blocks.omega, blocks.zero_coefficients, fits.zero_shift)])
        held = np.hstack([held, zero.held])
        Blocks(held).omega[:] = Blocks(reduced).omega[:] = UNUSED_OMEGA
        jacobian[:, [Column.OMEGA, *range(width, k)], width:] = zero.to_own_units
        jacobian[:, Column.OMEGA] *= (blocks.omega * (1 - blocks.omega))[:, None]
    free, reduced, jacobian = np.isnan(held[fitted]), reduced[fitted], jacobian[fitted]
    kernel = Mixtures.unstarted(fitted, reduced).grid(
        spec, chunk, design.log_exposure, design.covariates, zero_covariates=zero and zero.covariates
    )
    information = kernel.information(free.view(np.uint8))
    inverse, singular = invert_information(information, free, _units(reduced), _FLAT)
    if zero:
        singular[:, Column.OMEGA] = singular[:, width]
        singular = np.delete(singular, width, axis=1)
    singular[:, coefficients] |= design.shrunk[fitted]
    inverse = jacobian @ inverse @ jacobian.transpose(0, 2, 1)
    inverse[:, range(k), range(k)] += np.where(singular, np.inf, 0)
    result = np.full((n, k, k), np.nan)
    result[fitted] = inverse
    return result


def _units(parameters: NDArray) -> NDArray[np.float64]:
    """A change of each parameter that is large, so that information can be judged in one unit."""
    at, units = Blocks(parameters), Blocks(np.ones_like(parameters))
    units.mu[:], units.shape[:], units.a[:] = at.mu, 1 + at.shape, 1 + at.a
    return units.values

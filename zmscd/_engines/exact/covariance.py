"""The covariance of maximum-likelihood estimates, from the observed information."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines.design import standardize
from zmscd._engines.exact.filtering import screen
from zmscd._engines.exact.rows import N_BASE, Rows
from zmscd._engines.fits import Fits
from zmscd._engines.status import UNFITTED


def covariance(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    """Return the inverse observed information: 0 for held columns, inf on the diagonal where singular."""
    n, k = fits.parameters.shape
    design = standardize(chunk, np.broadcast_to(fits.spec.held, (n, N_BASE)))
    fitted = (fits.flags | screen(chunk)) & UNFITTED == 0
    free = np.isnan(design.held[fitted])
    reduced = design.reduce(fits.parameters, fits.shift)[fitted]
    grid = Rows.unstarted(fitted, reduced).grid(fits.spec, chunk, design.log_exposure, design.covariates)
    inverse, singular = _invert(grid.information(free.view(np.uint8)), free, _units(reduced))
    # From the standardised design back to the covariates' own units.
    mu = fits.parameters[fitted, Column.MU]
    jacobian = np.tile(np.eye(k), (len(mu), 1, 1))
    jacobian[:, Column.MU, Column.MU] = mu / reduced[:, Column.MU]
    jacobian[:, Column.MU, N_BASE:] = -mu[:, None] * (design.centre / design.scale)[fitted]
    jacobian[:, range(N_BASE, k), range(N_BASE, k)] = 1 / design.scale[fitted]
    inverse = jacobian @ inverse @ jacobian.transpose(0, 2, 1)
    inverse[:, range(k), range(k)] += np.where(singular, np.inf, 0)
    result = np.full((n, k, k), np.nan)
    result[fitted] = inverse
    return result


def _units(parameters: NDArray) -> NDArray[np.float64]:
    """A change of each parameter that is large, so that information can be judged in one unit."""
    units = np.ones_like(parameters)
    units[:, Column.MU] = parameters[:, Column.MU]
    units[:, [Column.SHAPE, Column.A]] += parameters[:, [Column.SHAPE, Column.A]]
    return units


def _invert(information: NDArray, free: NDArray, units: NDArray) -> tuple[NDArray, NDArray]:
    """Invert, leaving out one by one the parameters along which the likelihood is flat or curves upwards."""
    size = units[:, :, None] * units[:, None, :]
    information = np.nan_to_num((information + information.transpose(0, 2, 1)) / 2 * size, posinf=0, neginf=0)
    used, identity = free.copy(), np.eye(free.shape[1])
    while True:
        both = used[:, :, None] & used[:, None, :]
        values, vectors = np.linalg.eigh(np.where(both, information, identity))
        flat = np.flatnonzero(values[:, 0] < 1e-3)
        if not len(flat):
            inverse = (vectors / values[:, None, :]) @ vectors.transpose(0, 2, 1)
            return np.where(both, inverse * size, 0), free & ~used
        used[flat, np.abs(vectors[flat, :, 0]).argmax(axis=1)] = False

"""Covariates and exposure on the scale on which the solvers work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import standard
from zmscd._core.codes import Column, Flag
from zmscd._data.batch import Batch

_MU, _N_BASE = int(Column.MU), int(Column.N_BASE)


class Design(NamedTuple):
    """On this scale log s = ``log_exposure`` + ``covariates``·γ. Either is None where the chunk has none.

    Over a series' observed steps each covariate has mean 0 and variance 1, and the log exposure has mean 0;
    at the other steps both are 0. Where mu is held nothing is centred, since that would change its meaning.
    ``held`` has a column for each parameter, NaN where it is free.
    """

    covariates: NDArray[np.float64] | None
    log_exposure: NDArray[np.float64] | None
    held: NDArray[np.float64]
    flags: NDArray[np.int32]
    centre: NDArray[np.float64]
    scale: NDArray[np.float64]
    exposure_centre: NDArray[np.float64]

    def restore(self, parameters: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the parameters with coefficients in the covariates' own units, and the shift of ``Fits``."""
        if self.covariates is None:
            return parameters, self.exposure_centre
        restored = parameters.copy()
        restored[:, _N_BASE:] /= self.scale
        return restored, self._shift(restored)

    def reduce(self, parameters: NDArray, shift: NDArray | None = None) -> NDArray[np.float64]:
        """Undo ``restore``. Pass the ``shift`` of parameters that were fitted on other steps than these."""
        reduced = parameters.copy()
        reduced[:, _N_BASE:] *= self.scale
        if shift is not None:
            reduced[:, _MU] *= np.exp(self._shift(parameters) - shift)
        return reduced

    def _shift(self, parameters: NDArray) -> NDArray[np.float64]:
        return self.exposure_centre + np.nansum(self.centre * parameters[:, _N_BASE:], axis=1)


def standardize(chunk: Batch, held: NDArray) -> Design:
    """``held`` has six columns a series. A constant or collinear covariate has its coefficient held at 0."""
    n_series = len(chunk)
    flags = np.zeros(n_series, dtype=np.int32)
    covariates = log_exposure = None
    centre = scale = np.empty((n_series, 0))
    exposure_centre = np.zeros(n_series)
    if chunk.exposure is not None:
        with np.errstate(divide="ignore"):  # a step without a count may have no exposure
            log_exposure = np.log(chunk.exposure)
        exposure_centre = standard.centre_observed(chunk.counts, chunk.offsets, log_exposure, _centred(held))
    if chunk.covariates is not None and chunk.n_covariates:
        covariates, centre, scale, dropped = standard.standardize(
            chunk.counts, chunk.offsets, chunk.covariates, _centred(held)
        )
        held = np.hstack([held, np.where(dropped, 0.0, np.nan)])
        flags[dropped.any(axis=1)] = Flag.COLLINEAR
    return Design(covariates, log_exposure, np.ascontiguousarray(held), flags, centre, scale, exposure_centre)


def _centred(held: NDArray) -> NDArray[np.uint8]:
    return np.isnan(held[:, _MU]).view(np.uint8)

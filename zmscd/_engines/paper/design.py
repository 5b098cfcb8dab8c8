"""Covariates and exposure on the scale on which the solvers work."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import standard
from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._util.threads import stop_signal


class Design(NamedTuple):
    """On this scale log s = ``log_exposure`` + ``covariates``·γ. Either is None where the chunk has none.

    Over a series' observed steps each covariate has mean 0 and variance 1, and the log exposure has mean 0;
    at the other steps both are 0. Where mu is held nothing is centred, since that would change its meaning.
    ``held`` has a column for each parameter, NaN where it is free. ``shrunk`` marks the coefficients that
    are held only because the counts cannot determine them.
    """

    covariates: NDArray[np.float64] | None
    log_exposure: NDArray[np.float64] | None
    held: NDArray[np.float64]
    flags: NDArray[np.int32]
    centre: NDArray[np.float64]
    scale: NDArray[np.float64]
    exposure_centre: NDArray[np.float64]
    shrunk: NDArray[np.bool_]

    def restore(self, parameters: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the parameters with coefficients in the covariates' own units, and the shift of ``Fits``."""
        if self.covariates is None:
            return parameters, self.exposure_centre
        restored = parameters.copy()
        self._coefficients(restored)[:] /= self.scale
        return restored, self._shift(restored)

    def reduce(self, parameters: NDArray, shift: NDArray | None = None) -> NDArray[np.float64]:
        """Undo ``restore``. Pass the ``shift`` of parameters that were fitted on other steps than these."""
        reduced = parameters.copy()
        self._coefficients(reduced)[:] *= self.scale
        if shift is not None:
            Blocks(reduced).mu[:] *= np.exp(self._shift(parameters) - shift)
        return reduced

    def _shift(self, parameters: NDArray) -> NDArray[np.float64]:
        return self.exposure_centre + np.nansum(self.centre * self._coefficients(parameters), axis=1)

    def _coefficients(self, parameters: NDArray) -> NDArray[np.float64]:
        return Blocks(parameters).regression[:, : self.scale.shape[1]]


def standardize(chunk: Batch, held: NDArray, *, shrink: bool = True, strength: float = 0) -> Design:
    """``held`` has a series' base parameters, and may go on with its coefficients in their own units.

    A constant or collinear covariate has its coefficient held at 0. With ``shrink``, one that the counts
    cannot determine is held at a shrunken value. With a ``strength`` all are, by that many made-up counts.
    """
    n_series = len(chunk)
    flags = np.zeros(n_series, dtype=np.int32)
    covariates = log_exposure = None
    centre = scale = np.empty((n_series, 0))
    shrunk = np.empty((n_series, 0), dtype=np.bool_)
    exposure_centre = np.zeros(n_series)
    if chunk.exposure is not None:
        with np.errstate(divide="ignore"):  # a step without a count may have no exposure
            log_exposure = np.log(chunk.exposure)
        exposure_centre = standard.centre_observed(chunk.counts, chunk.offsets, log_exposure, _centred(held))
    if chunk.covariates is not None and chunk.n_covariates:
        coefficients = np.full((n_series, chunk.n_covariates), np.nan)
        given = Blocks(held).regression[:, : chunk.n_covariates]
        coefficients[:, : given.shape[1]] = given
        steps = chunk.counts, chunk.offsets, log_exposure, chunk.covariates
        covariates, centre, scale, dropped, shrunk = standard.standardize(
            *steps, _centred(held), coefficients, shrink, strength, stop_signal()
        )
        held = np.hstack([Blocks(held).base, coefficients])
        flags[dropped.any(axis=1)] = Flag.COLLINEAR
        flags[shrunk.any(axis=1)] |= Flag.SHRUNK
    held = np.ascontiguousarray(held)
    return Design(covariates, log_exposure, held, flags, centre, scale, exposure_centre, shrunk)


def _centred(held: NDArray) -> NDArray[np.uint8]:
    return np.isnan(Blocks(held).mu).view(np.uint8)

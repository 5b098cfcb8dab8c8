"""Check fits against their own counts, and flag those that do not describe them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.fits import Fits
from zmscd._engines.status import NOTHING_LEARNT, UNFITTED

_weigh = tuned("misfit").weigh
# In the order of the kernel's columns.
CHECKS = np.array(
    [Flag.MISFIT_ZEROS, Flag.MISFIT_MEAN, Flag.MISFIT_RECENT, Flag.MISFIT_SEASON, Flag.MISFIT_TREND], np.int32
)
# The status of these series already says more than a check could.
_NOT_JUDGED = UNFITTED | NOTHING_LEARNT | int(Flag.DISCONTINUED)


def checked_against_counts(fits: Fits, chunk: Batch, season_length: float | None) -> Fits:
    """Return the fits with a flag for each check that they fail. The chunk holds the steps of the fit."""
    failed = evidence(fits, chunk, season_length) > 1
    if not np.count_nonzero(failed):
        return fits
    return replace(fits, flags=fits.flags | failed @ CHECKS * (fits.flags & _NOT_JUDGED == 0))


def evidence(fits: Fits, chunk: Batch, season_length: float | None) -> NDArray[np.float64]:
    """Return a row a series, with a number for each of ``CHECKS`` that passes 1 where the check fails."""
    spec, found = fits.spec, np.zeros((len(fits), len(CHECKS)))
    parameters, pauses = _likeliest(fits) if spec.pooled else (fits.parameters, None)
    steps = chunk.counts, chunk.offsets, fits.log_scale(chunk), fits.omega(chunk)
    parameters = np.ascontiguousarray(parameters)
    _weigh(spec.process, spec.family_code, parameters, pauses, *steps, season_length or 0, found)
    return found


def _likeliest(fits: Fits) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
    """Return the likeliest parameters of each pooled series, and whether its intensity may switch off."""
    rows = Mixtures.unpack(fits.states, fits.coefficients)
    started = np.diff(rows.offsets) > 0
    best = np.lexsort((-rows.log_weight, rows.series))[rows.offsets[:-1][started]]
    parameters, pauses = np.full(fits.parameters.shape, np.nan), np.zeros(len(fits), dtype=np.uint8)
    parameters[started], pauses[started] = rows.parameters[best], rows.switches[best, 0] > 0
    return parameters, pauses

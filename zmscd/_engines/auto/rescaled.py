"""Forecasts whose means are given, and whose filters say only how the counts spread around them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Record
from zmscd._data.batch import Batch
from zmscd._engines.auto.classes import N_CLASSES
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.auto.forecast import AutoSource, Outlook, look_ahead

_LEAST_MEAN = 1e-9
# The means draw on the members too, so they err less than a calm sum's filter would alone. But in a surge it
# errs more than its past has shown. These multiply its variances; halfway is at this variance of its log.
_WHEN_CALM, _IN_A_SURGE, _HALFWAY = 0.85, 2, 0.1


def around(means: NDArray, doubts: NDArray, fits: AutoFits, future: Batch) -> AutoSource:
    """``means`` are by series and step, and NaN for no forecast. ``doubts`` add to the variances."""

    def outlook(first: int, last: int, joint: bool) -> Outlook:
        own = look_ahead(fits[first:last], future.chunk(first, last), means.shape[1], joint)
        _rescale(own, means[first:last], doubts[first:last])
        return own

    def remake(series: NDArray, n: int) -> AutoSource:
        return around(means[series, :n], doubts[series, :n], fits[series], future.take(series, n))

    return AutoSource(outlook, len(means), means.shape[1], remake=remake)


def _rescale(outlook: Outlook, means: NDArray, doubts: NDArray) -> None:
    """Change the record in place. A doubt is that of a level, so all steps have it in common."""
    record = np.moveaxis(
        outlook.record.reshape(*means.shape, -1, N_CLASSES), 2, 0
    )  # row, series, step, class
    m, wanted = record[Record.INTENSITY], np.fmax(means, _LEAST_MEAN)[..., None]

    def shortfall() -> NDArray:
        own = record[Record.ON] * record[Record.OPEN] * (1 - record[Record.INFLATION]) * m.astype(np.float64)
        return wanted / np.maximum(np.vecdot(own, outlook.weights[:, None]), 1e-30)[..., None]

    _recalibrate(record)
    record[Record.DEFLATION] = 1  # it would keep a mean from falling below 1
    for row in (Record.OPEN, Record.ON):  # a higher mean first speaks against a closure, and against an end
        record[row] = np.minimum(np.maximum(record[row], _LEAST_MEAN) * np.maximum(shortfall(), 1), 1)
    before, factors = _earlier(m), shortfall()
    for row in (Record.INTENSITY, Record.USUAL_INTENSITY, Record.ODD_INTENSITY):
        record[row] *= factors
    record[Record.OPEN] *= means[..., None] > 0
    spread = np.sqrt(np.log1p(doubts[..., None] / wanted**2))
    record[Record.LINK] *= _earlier(m) / np.maximum(before, 1e-30)
    record[Record.LINK] += spread * _earlier(m * spread)
    record[Record.LAST_LINK, :, 1:] += spread[:, 1:] * spread[:, :-1]
    record[Record.UNCERTAINTY] += spread**2
    record[Record.TOTAL_DISPERSION] += spread**2 * (1 + record[Record.TOTAL_DISPERSION])
    outlook.weights[np.isnan(means).any(axis=1)] = np.nan


def _recalibrate(record: NDArray) -> None:
    v, c = record[Record.UNCERTAINTY], record[Record.TOTAL_DISPERSION]
    own = _WHEN_CALM * np.maximum(c - v, 0) / (1 + v)
    factor = _WHEN_CALM + (_IN_A_SURGE - _WHEN_CALM) * v[:, :1] / (v[:, :1] + _HALFWAY)
    for row in (Record.UNCERTAINTY, Record.LINK, Record.LAST_LINK):
        record[row] *= factor
    c[:] = v + own * (1 + v)


def _earlier(values: NDArray) -> NDArray[np.float64]:
    """Sum over the steps before each."""
    return np.cumsum(values, axis=1, dtype=np.float64) - values

"""Step-by-step results of the exact filter, mixed over each series' rows."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch, ragged_positions
from zmscd._engines.paper.exact.mixtures import Mixtures, log_sum_by
from zmscd._engines.paper.fits import Fits
from zmscd._engines.status import UNFITTED
from zmscd._util.limits import MAX_EXACT_COUNT


def screen(chunk: Batch) -> NDArray[np.int32]:
    """Flag the series whose counts are past the exact filter's limit."""
    flags = np.zeros(len(chunk), dtype=np.int32)
    steps = np.flatnonzero(chunk.counts > MAX_EXACT_COUNT)
    flags[np.searchsorted(chunk.offsets, steps, side="right") - 1] = Flag.TOO_LARGE
    return flags


def rows_of(fits: Fits, chunk: Batch | None = None) -> Mixtures:
    """Return the rows of the fits' states, and fresh ones for series that have not started."""
    unfitted = fits.flags & UNFITTED != 0
    states = fits.states.blank(unfitted)
    fresh = (np.diff(states.offsets) == 0) & ~unfitted
    if not fresh.any():
        return Mixtures.unpack(states, fits.coefficients)
    rows = fits.first_rows(fresh, chunk)
    if not len(states.values):
        return rows
    return Mixtures.unpack(states.merge(rows.pack()), fits.coefficients)


class Steps:
    """The kernel's record of each row at each step. With ``trace`` it keeps the predicted weights too."""

    def __init__(self, fits: Fits, chunk: Batch, rows: Mixtures, trace: bool = False) -> None:
        lengths = chunk.lengths[rows.series]
        self.n_steps, self.one_row = len(chunk.counts), bool(np.all(np.diff(rows.offsets) <= 1))
        self.step, self.offsets = ragged_positions(chunk.offsets[rows.series], lengths)
        if trace:
            record = np.empty((self.offsets[-1], 4))
            self.node_offsets, self.nodes, self.predicted = rows.filter_of(fits, chunk).trace(
                False, 1, record
            )
        else:
            record = rows.filter_of(fits, chunk).run(self.offsets)[2]
        self.log_p, so_far, self.mean, self.square = record.T
        earlier = np.roll(so_far, 1)
        earlier[self.offsets[:-1][lengths > 0]] = 0
        prior = np.repeat(rows.log_weight, lengths)
        self.log_weight_before, self.log_weight_after = prior + earlier, prior + so_far

    def shares(self, log_weight: NDArray) -> NDArray[np.float64]:
        """Return the log of each row's share of its series at each step."""
        if self.one_row:
            return np.zeros(len(log_weight))
        return log_weight - log_sum_by(self.step, log_weight, self.n_steps)[self.step]

    def log_probability(self) -> NDArray[np.float64]:
        missing = np.isnan(self.log_p)
        joint = self.shares(self.log_weight_before) + self.log_p
        return log_sum_by(self.step[~missing], joint[~missing], self.n_steps)

    def moments(self) -> NDArray[np.float64]:
        share = np.exp(self.shares(self.log_weight_after))
        total, mean, square = (
            np.bincount(self.step, share * x, self.n_steps) for x in (1, self.mean, self.square)
        )
        return np.where(total > 0, np.maximum([mean, square - mean**2], 0), np.nan)

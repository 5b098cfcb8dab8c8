"""What a panel has read, and one of its series as an estimator's state."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core import columns as scan
from zmscd._data.batch import Batch
from zmscd._fitted.history import History
from zmscd._fitted.series import SeriesState
from zmscd._fitted.state import PanelState
from zmscd._frames import Table
from zmscd._frames.ids import locate_ids
from zmscd._util.threads import Threads, split

_STEPS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Inputs:
    """The tables of the fit and of each update.

    The first may share the user's memory, so it has a checksum for each series. The others are copies.
    """

    tables: tuple[Table, ...]
    checksums: NDArray[np.uint64]

    @classmethod
    def of(cls, table: Table, threads: Threads) -> Inputs:
        edges = split(table.batch.offsets, _STEPS_AT_ONCE)
        parts = Threads(threads.n_jobs).map(partial(_checksums, table.batch), edges, brief=True)
        return cls((table,), np.concatenate(parts))

    def extended(self, table: Table) -> Inputs:
        copy = replace(table, batch=table.batch.take(np.arange(len(table.ids))))
        return replace(self, tables=(*self.tables, copy))

    def history(self, ids: pd.Index) -> History | None:
        """Return the rows of these series, or None if the user has changed them since the fit."""
        places = [locate_ids(table.ids, ids) for table in self.tables]
        if len(fitted := places[0][places[0] >= 0]):
            first, last = int(fitted.min()), int(fitted.max()) + 1
            if (
                _checksums(self.tables[0].batch, first, last)[fitted - first] != self.checksums[fitted]
            ).any():
                return None
        return History(
            tuple(
                table.batch.runs(table.batch.offsets[at], np.where(at >= 0, table.batch.lengths[at], 0))
                for table, at in zip(self.tables, places, strict=True)
            )
        )


def member_state(one: PanelState, inputs: Inputs | None, labelled: bool) -> SeriesState:
    """``one`` holds a single series."""
    return SeriesState.of(
        one,
        named=labelled,
        labelled=labelled,
        index_name=one.layout.time if labelled else None,
        history=inputs.history(one.ids) if inputs else None,
        kept={"standard_errors": one.standard_errors[0]} if one.standard_errors.size else {},
    )


def _checksums(batch: Batch, first: int, last: int) -> NDArray[np.uint64]:
    """Cover the counts and the exposure; covariates are copied when they are read."""
    offsets, sums = batch.offsets[first : last + 1], np.zeros((2, last - first), dtype=np.uint64)
    for column, out in zip((batch.counts, batch.exposure), sums, strict=True):
        if column is not None:
            data = np.ascontiguousarray(column[offsets[0] : offsets[-1]]).view(np.uint8)
            scan.checksums(data, (offsets - offsets[0]) * column.itemsize, out)
    return sums[0] + np.uint64(3) * sums[1]

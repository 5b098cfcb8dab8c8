"""What a panel has read, and one of its series as an estimator's state."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._fitted.history import History
from zmscd._fitted.series import SeriesState
from zmscd._fitted.state import PanelState
from zmscd._frames import Table
from zmscd._frames.ids import locate_ids


@dataclass(frozen=True)
class Inputs:
    """The tables of the fit and of each update.

    The first may share the user's memory, so it has a checksum for each series. The others are copies.
    """

    tables: tuple[Table, ...]
    checksums: NDArray[np.uint64]

    @classmethod
    def of(cls, table: Table) -> Inputs:
        return cls((table,), _checksums(table.batch, 0, len(table.ids)))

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
    total = np.zeros(last - first, dtype=np.uint64)
    for column in (batch.counts, batch.covariates, batch.exposure):
        if column is not None:
            ends = batch.offsets[first : last + 1].tolist()
            total = 3 * total + np.array(
                [zlib.crc32(column[a:b].copy()) for a, b in pairwise(ends)], np.uint64
            )
    return total

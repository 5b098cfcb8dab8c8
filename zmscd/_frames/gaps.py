"""Steps without a row: refused, or filled as the user chose."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions, running_total
from zmscd._data.counts import shown
from zmscd._frames.calendar import Calendar
from zmscd._util.limits import MAX_FILLED, MAX_GAP


def fill_gaps(
    rows: Batch, ticks: NDArray | None, calendar: Calendar, ids: pd.Index, gaps: str | None
) -> Batch:
    """Spread rows over all steps of the calendar. Without ``ticks`` they are each series' last steps."""
    lengths = calendar.last - calendar.first + 1
    if np.array_equal(lengths, rows.lengths):
        return rows
    if ticks is None:
        ticks, _ = ragged_positions(calendar.last - rows.lengths + 1, rows.lengths)
    skipped = np.diff(ticks, prepend=0) - 1  # steps missing before each row
    skipped[rows.offsets[:-1]] = ticks[rows.offsets[:-1]] - calendar.first

    def gap_before(row: int) -> str:
        series = int(np.searchsorted(rows.offsets, row, side="right")) - 1
        start, end = (calendar.show(tick, series) for tick in (ticks[row] - skipped[row] - 1, ticks[row]))
        return (
            f"series {shown(ids[series])} has no row for {skipped[row]:,} of the "
            f"{calendar.frequency.describe()} between {start} and {end}"
        )

    total = int(skipped.sum(dtype=np.float64))
    if skipped.max() > MAX_GAP or total > MAX_FILLED:
        raise ValueError(
            f"{gap_before(int(skipped.argmax()))}, and {total:,} steps are absent in all: past the limit of "
            f"{MAX_GAP:,} in one gap or {MAX_FILLED:,} in all. Look for a mistyped time, or set freq"
        )
    first_gap = gap_before(int((skipped > 0).argmax()))
    if gaps is None:
        raise ValueError(
            f'{first_gap} ({total:,} absent in all). Choose gaps="zero" if no row means a count of 0, or '
            'gaps="missing" if the count is unknown; set freq if the step is wrong'
        )
    if gaps == "zero" and (rows.covariates is not None or rows.exposure is not None):
        raise ValueError(
            f'{first_gap}, so gaps="zero" has no covariates or exposure for them; add the rows, or choose '
            'gaps="missing"'
        )
    offsets = running_total(lengths)
    places = np.arange(len(ticks)) + np.cumsum(skipped)
    if gaps == "zero":
        counts = np.zeros(offsets[-1], dtype=rows.counts.dtype)
    else:
        counts = np.full(offsets[-1], np.nan, dtype=np.result_type(rows.counts.dtype, np.float32))
    counts[places] = rows.counts
    # A step without a count adds nothing to a fit, so it can borrow these from the next row.
    covariates, exposure = (
        None if column is None else np.repeat(column, skipped + 1, axis=0)
        for column in (rows.covariates, rows.exposure)
    )
    return Batch(counts, offsets, covariates, exposure)

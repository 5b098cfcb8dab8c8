"""Steps without a row: refused, or filled as the user chose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch, running_total
from zmscd._data.categories import fill_holes
from zmscd._data.counts import shown
from zmscd._frames.calendar import Calendar
from zmscd._frames.inference import opening_times
from zmscd._util.limits import MAX_FILLED, MAX_GAP


def fill_gaps(rows: Batch, ticks: NDArray, calendar: Calendar, ids: pd.Index, gaps: str | None) -> Batch:
    """Spread rows over all steps of the calendar. Added steps have a neighbour's covariates and exposure."""
    lengths = calendar.last - calendar.first + 1
    has_columns = rows.covariates is not None or rows.exposure is not None
    total = int(lengths.sum(dtype=np.float64)) - len(ticks)
    if gaps is None or (gaps == "zero" and has_columns) or total > MAX_FILLED or lengths.max() > MAX_GAP:
        _check_gaps(rows, ticks, calendar, ids, gaps, total)
    offsets = running_total(lengths)
    places = ticks + np.repeat(offsets[:-1] - calendar.first, rows.lengths)

    def spread(column: NDArray, fill: float, dtype: np.dtype) -> NDArray:
        steps = np.full((offsets[-1], *column.shape[1:]), fill, dtype=dtype)
        steps[places] = column
        return steps

    if gaps == "zero":
        counts = spread(rows.counts, 0, rows.counts.dtype)
    else:
        counts = spread(rows.counts, np.nan, np.result_type(rows.counts.dtype, np.float32))
    covariates, exposure = (
        None if column is None else spread(column, np.nan, column.dtype)
        for column in (rows.covariates, rows.exposure)
    )
    censored = None if rows.censored is None else spread(rows.censored, False, rows.censored.dtype)
    if covariates is not None:
        fill_holes(covariates, offsets, 0.0)
    if exposure is not None:
        closed = exposure == 0
        exposure[closed] = np.nan  # a gap is not closed because its neighbour is
        fill_holes(exposure, offsets, 1.0)[closed] = 0
    return Batch(counts, offsets, covariates, exposure, censored=censored)


def last_position(calendar: Calendar) -> int:
    """Return the panel's last time, as a position of its frequency."""
    return int((calendar.last * calendar.frequency.step + calendar.phase).max())


def continue_to(calendar: Calendar, position: int) -> Calendar:
    """Return the calendar in which each series goes on to its last step that is not after the position."""
    return replace(
        calendar, last=np.maximum(calendar.last, (position - calendar.phase) // calendar.frequency.step)
    )


def early_ends(calendar: Calendar, ids: pd.Index, repeats: NDArray | None = None) -> tuple[str, ...]:
    """Return a warning if the series end at different times. An id may stand for ``repeats`` series."""
    early = continue_to(calendar, last_position(calendar)).last > calendar.last
    if not early.any():
        return ()
    repeats = np.ones(len(ids), dtype=np.int64) if repeats is None else repeats
    first, latest = int(calendar.last.argmin()), int(calendar.last.argmax())
    return (
        f"The series end at different times: {repeats[early].sum():,} of {repeats.sum():,} stop before "
        f"{calendar.show(calendar.last[latest], latest)}, such as {shown(ids[first])} at "
        f"{calendar.show(calendar.last[first], first)}, and each is forecast from its own end. Choose "
        'end="common" to continue them to the last time by the rule of gaps, or end="own" to keep this.',
    )


def _check_gaps(
    rows: Batch, ticks: NDArray, calendar: Calendar, ids: pd.Index, gaps: str | None, total: int
) -> None:
    # With a row added after each series' last step, every gap lies before a row.
    ends = np.insert(ticks, rows.offsets[1:], calendar.last + 1)
    offsets = rows.offsets + np.arange(len(rows.offsets))
    skipped = np.diff(ends, prepend=0) - 1
    skipped[offsets[:-1]] = ends[offsets[:-1]] - calendar.first

    def gap_before(row: int) -> str:
        series = int(np.searchsorted(offsets, row, side="right")) - 1
        at_end = row + 1 == offsets[series + 1]
        start, end = (
            calendar.show(tick, series) for tick in (ends[row] - skipped[row] - 1, ends[row] - at_end)
        )
        return (
            f"series {shown(ids[series])} has no row for {skipped[row]:,} of the "
            f"{calendar.frequency.describe()} between {start} and {'the common end, ' * int(at_end)}{end}"
        )

    if skipped.max() > MAX_GAP or total > MAX_FILLED:
        raise ValueError(
            f"{gap_before(int(skipped.argmax()))}, and {total:,} steps are absent in all: past the limit of "
            f"{MAX_GAP:,} in one gap or {MAX_FILLED:,} in all. Look for a mistyped time, or set freq"
        )
    first_gap = gap_before(int((skipped > 0).argmax()))
    if gaps is None:
        raise ValueError(
            f'{first_gap} ({total:,} absent in all). Choose gaps="zero" if no row means a count of 0, or '
            f'gaps="missing" if the count is unknown; set freq if the step is wrong{_closed(calendar, ticks)}'
        )
    if gaps == "zero" and (rows.covariates is not None or rows.exposure is not None):
        raise ValueError(
            f'{first_gap}, so gaps="zero" has no covariates or exposure for them; add the rows, or choose '
            'gaps="missing"'
        )


def _closed(calendar: Calendar, ticks: NDArray) -> str:
    if calendar.clock.kind != "date" or (calendar.phase != calendar.phase[0]).any():
        return ""
    times = calendar.local_times(np.unique(ticks))
    assert times is not None
    opening = opening_times(times.astype("M8[us]").view(np.int64), calendar.frequency)
    return f'. The rows keep to opening times, and freq="{opening}" skips the closed steps' if opening else ""

"""The cells of each layout as entries: one row a count, one column a series, or one row a series."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._files.cells import Column
from zmscd._files.entries import (
    Entries,
)
from zmscd._files.ids import sort_ids
from zmscd._files.names import calendar_part
from zmscd._files.steps import counting_on
from zmscd._files.times import TimeReader
from zmscd._files.traits import NONE, Roles
from zmscd._files.values import ValueReader
from zmscd._files.weeks import lacks_week


def to_entries(roles: Roles, ids: Column | None, clock: TimeReader, values: ValueReader) -> Entries:
    return {"long": _long, "columns": _columns, "rows": _rows}[roles.layout](roles, ids, clock, values)


def _long(roles: Roles, ids: Column | None, clock: TimeReader, values: ValueReader) -> Entries:
    n_rows = len(values.cells.lines)
    series = np.zeros(n_rows, dtype=np.int32) if ids is None else ids.codes
    times = _times(roles, series, clock)
    blank = np.zeros(n_rows, dtype=bool)
    if roles.counts:
        counts = values.counts(roles.counts[0])
        blank = _blank_rows(roles.counts[0]) if roles.counts[0].empty_values.any() else blank
    else:
        counts = np.full(n_rows, 1 if clock.options.sum else np.nan)
    rows = np.arange(n_rows, dtype=np.int32)
    return Entries(ids and ids.values, times.values, series, times.codes, counts, blank, rows, {})


def _columns(roles: Roles, ids: Column | None, clock: TimeReader, values: ValueReader) -> Entries:
    """Put one column a series end to end."""
    names = pd.Index([column.name for column in roles.counts], dtype=object)
    named = sort_ids(Column("", np.arange(len(names)), names))
    if named.repeats:
        raise ValueError(f"two series are called {names[pd.Index(named.codes).duplicated()][0]!r}")
    n_rows = len(values.cells.lines)
    times = _times(roles, np.zeros(n_rows, dtype=np.int32), clock)
    counts = {column: values.counts(column) for column in roles.counts}
    columns = [roles.counts[j] for j in np.argsort(named.codes)]
    return Entries(
        named.values,
        times.values,
        np.repeat(np.arange(len(columns), dtype=np.int32), n_rows),
        np.tile(times.codes, len(columns)),
        np.concatenate([counts[column] for column in columns]),
        np.concatenate([_blank_rows(column) for column in columns]),
        np.tile(np.arange(n_rows, dtype=np.int32), len(columns)),
        {},
    )


def _rows(roles: Roles, ids: Column | None, clock: TimeReader, values: ValueReader) -> Entries:
    """Put one row a series end to end. Without an id, each row is a series, unless it is a year or a day."""
    block, cells = roles.steps, values.cells
    assert block is not None
    n_rows, n_steps = len(cells.lines), len(block.steps)
    if ids is None and not roles.time and n_rows > 1 and clock.options.id != (NONE,):
        ids = Column("", np.arange(n_rows), pd.Index(np.arange(1, n_rows + 1)))
    series = np.zeros(n_rows, dtype=np.int32) if ids is None else ids.codes.astype(np.int32)
    order = np.argsort(series, kind="stable").astype(np.int32)
    rows = np.repeat(order, n_steps)
    places = np.tile(np.arange(n_steps, dtype=np.int32), n_rows)
    header = Column(block.part or block.prefix, places, pd.Index(block.steps, dtype=object))
    counts = np.stack([values.counts(column)[order] for column in block.columns], axis=1).ravel()
    blank = np.stack([_blank_rows(column)[order] for column in block.columns], axis=1).ravel()
    if roles.time:
        parts = [replace(roles.time[0], codes=roles.time[0].codes[rows]), header]
        kept = ~(_in_absent_weeks(parts, clock.options.weeks) & (blank | (counts == 0)))
        rows, places, counts, blank = rows[kept], places[kept], counts[kept], blank[kept]
        clock.where = lambda _, entry: cells.where(block.columns[places[entry]], rows[entry])
        times = clock.read([part.rows(kept) for part in parts], series[rows])
    elif block.kind == "dates" or (block.kind == "numbers" and clock.options.date_format):
        clock.where = lambda _, entry: f"the header, column {block.columns[entry].name!r}"
        times = clock.read([header])
    else:
        times = header.recoded(pd.Index(range(1, n_steps + 1) if block.kind == "hours" else block.numbers()))
    return Entries(ids and ids.values, times.values, series[rows], times.codes, counts, blank, rows, {})


def _in_absent_weeks(parts: list[Column], numbering: str | None) -> NDArray[np.bool_]:
    """Mark the cells of a table of years by weeks that stand for no week."""
    year, week = sorted(parts, key=lambda part: calendar_part(part.name) != "year")
    if calendar_part(week.name) != "week":
        return np.zeros(len(week.codes), dtype=bool)
    absent = [[lacks_week(y, w, numbering) for w in week.texts()] for y in year.texts()]
    return np.array(absent)[year.codes, week.codes]


def _blank_rows(column: Column) -> NDArray[np.bool_]:
    return column.empty_values.take(column.codes)


def _times(roles: Roles, series: NDArray, clock: TimeReader) -> Column:
    """Return each row's time or, if the file has none, its number within its series."""
    if not roles.time:
        steps = pd.Series(series).groupby(series).cumcount().to_numpy()
        return Column("ds", steps, pd.Index(np.arange(1, steps.max() + 2)))
    times = clock.read(roles.time, series)
    year_ends = {"week": (52, 53), "month": (12,)}.get(calendar_part(times.name) or "", ())
    if times.values.dtype.kind == "i" and times.values[-1] in year_ends:
        # Without a year, only the order of a series' rows shows that week 1 follows week 52.
        order = np.argsort(series, kind="stable")
        wraps = (np.abs(np.diff(times.codes[order])) == len(times.values) - 1) & (np.diff(series[order]) == 0)
        if wraps.any():
            seen = pd.unique(times.codes)
            return times.recoded(pd.Index(counting_on(times.values.to_numpy()[seen])[np.argsort(seen)]))
    return times

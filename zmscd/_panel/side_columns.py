"""The columns that a backtest reads and no model sees: the user's own forecasts, and labels of series."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import as_array, shown, to_numbers, value_at
from zmscd._frames import Layout, Table
from zmscd._frames.attributes import Grouping, read_attributes
from zmscd._frames.ids import locate_ids
from zmscd._frames.layout import is_frame, select_columns
from zmscd._frames.runs import Runs, find_runs, rank_keys, single_run
from zmscd._panel.backends.protocol import Backend, Parts
from zmscd._panel.forecasts import Rows
from zmscd._panel.plan import Plan
from zmscd._util.threads import Threads


class SideColumns(NamedTuple):
    """``own`` is aligned with a table's counts, and NaN in its gaps. ``labels`` are by series."""

    own: NDArray[np.float64] | None = None
    labels: pd.MultiIndex | None = None


def read_side_columns(
    backend: Backend, plan: Plan, data: Any, tables: Parts, compare: Any, labels: Grouping
) -> Parts:
    if compare is None and not labels:
        return backend.map(lambda _: SideColumns(), tables)
    if not is_frame(data):
        if labels:
            raise ValueError(f"An array has no column {labels[0]!r} for per_group; use a long frame.")
        return backend.map(partial(_of_array, plan, compare, np.shape(data)), tables)
    if pd.api.types.is_list_like(compare):
        raise ValueError("compare names one column of the frame, which holds your past forecasts.")
    layout = plan.layout
    if compare is not None and compare in (*layout.id_columns, layout.time, layout.count):
        raise ValueError(f"compare needs a column of its own; {compare!r} holds the ids, times or counts.")
    columns = [("forecast", compare)] * (compare is not None) + [("group", name) for name in labels]
    _, frames = backend.split(data, layout, columns)
    return backend.map(partial(_of_frame, plan, compare, labels), frames, tables)


def _of_array(plan: Plan, compare: Any, shape: tuple[int, ...], table: Table) -> SideColumns:
    if np.shape(compare) != shape:
        raise ValueError(f"With an array of counts, compare is an array of the same shape, {shape}.")
    series, steps = np.indices(shape).reshape(2, -1)
    series = locate_ids(table.ids, pd.RangeIndex(shape[0]))[series]
    return SideColumns(_aligned(plan, as_array(compare).reshape(-1), table, series, steps))


def read_labels(frame: Any, rows: Rows, names: Grouping, threads: Threads) -> pd.MultiIndex:
    """Return the values that these series have in columns that are constant in each."""
    columns, runs = _read(frame, rows.layout, [("group", name) for name in names], threads)
    return read_attributes(columns, names, runs, threads)[locate_ids(runs.ids, rows.ids)]


def _of_frame(plan: Plan, compare: Any, labels: Grouping, frame: Any, table: Table | None) -> Any:
    if table is None:
        return None
    own, time, calendar = None, table.layout.time, table.calendar
    if compare is not None:
        columns, runs = _read(frame, table.layout, [("forecast", compare)], plan.threads)
        raw, clock = calendar.read_times(columns[time], time)
        times, firsts = rank_keys(raw)
        ticks = calendar.frequency.positions(clock.instants(raw[firsts])) // calendar.frequency.step
        series = locate_ids(table.ids, runs.ids)[runs.series_by_row()]
        own = _aligned(plan, columns[compare], table, series, ticks[times])
    return SideColumns(own, read_labels(frame, table, labels, plan.threads) if labels else None)


def _read(frame: Any, layout: Layout, wanted: list[tuple[str, Any]], threads: Threads) -> tuple[Any, Runs]:
    keys = [*(("id", name) for name in layout.id_columns), ("time", layout.time)]
    columns, _ = select_columns(frame, keys + wanted, layout)
    if layout.id is None:
        return columns, single_run(len(columns[layout.time]), layout.count)
    return columns, find_runs([columns[name] for name in layout.id_columns], layout.id_columns, threads)


def _aligned(plan: Plan, column: Any, table: Table, series: NDArray, ticks: NDArray) -> NDArray[np.float64]:
    """Put each row's value at its step. The table lacks the incomplete steps, and series with no others."""
    values, calendar = to_numbers(column), table.calendar
    kept, invalid = (series >= 0) & (ticks <= calendar.last[series]), np.isinf(values)
    if plan.errors == "raise" and (faulty := kept & invalid).any():
        row = int(faulty.argmax())
        raise ValueError(
            f"series {shown(table.ids[series[row]])} at {calendar.show(ticks[row], series[row])}: the "
            f"forecast to compare is {shown(value_at(column, row))}, but must be a number or missing"
        )
    kept &= ~invalid
    aligned = np.full(len(table.batch.counts), np.nan)
    aligned[((table.batch.offsets[:-1] - calendar.first)[series] + ticks)[kept]] = values[kept]
    return aligned

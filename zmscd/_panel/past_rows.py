"""The steps that a panel has seen: found in its tables, and with their results as long frames."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core import columns as scan
from zmscd._data.batch import Batch, ragged_positions
from zmscd._fitted import fingerprints
from zmscd._fitted.columns import forecast_columns
from zmscd._fitted.history import History
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar, Layout, Table, read_future, rows_frame
from zmscd._frames.ids import locate_ids
from zmscd._panel import late
from zmscd._panel.forecasts import Request
from zmscd._panel.plan import Plan
from zmscd._util.limits import check_cells
from zmscd._util.threads import ONE_THREAD, Threads, split

_STEPS_AT_ONCE = 1 << 20


class Past(NamedTuple):
    """The rows to explain, and their counts to show. These differ where a lower bound is left out."""

    rows: Batch
    counts: NDArray

    @classmethod
    def of(cls, find: Callable[..., History], state: PanelState, tables: Sequence[Table | None]) -> Past:
        *earlier, last = tables or [None]
        if last is None or last.steps.so_far is None:
            rows = find(state, tables).rows()
            return cls(rows, rows.counts)
        versions = late.as_reported(last), replace(last.batch, counts=last.steps.so_far)
        rows, shown = (find(state, [*earlier, replace(last, batch=each)]).rows() for each in versions)
        return cls(rows, shown.counts)


def fitted(levels: Sequence[float], plan: Plan, state: PanelState, past: Past) -> Any:
    columns = forecast_columns(state.in_sample(past.rows, plan.threads), levels, plan.alias)
    return steps_frame(
        state.layout, state.ids, state.calendar, replace(past.rows, counts=past.counts), columns
    )


def components(plan: Plan, state: PanelState, past: Past | None, request: Request) -> Any:
    future = None
    if horizon := request.horizon:
        check_cells(len(state), horizon, what="the forecast")
        values = read_future(request.X, state.layout, state.ids, state.calendar, horizon, request.exposure)
        future = state.future_rows(horizon, *values)
    rows, columns = state.components(past and past.rows, future, plan.threads)
    if past is not None:
        rows = replace(rows, counts=np.array(rows.counts, dtype=np.float64))
        rows.counts[ragged_positions(rows.offsets[:-1], past.rows.lengths)[0]] = past.counts
    calendar = state.calendar if past is not None else replace(state.calendar, first=state.calendar.last + 1)
    return steps_frame(state.layout, state.ids, calendar, rows, columns)


def steps_frame(
    layout: Layout,
    ids: pd.Index,
    calendar: Calendar,
    rows: Batch,
    columns: Mapping[Any, NDArray],
    wanted: slice | NDArray = slice(None),
) -> Any:
    """Return id, time, count and ``columns`` for the wanted rows, which start at ``calendar.first``."""
    if layout.count in columns:
        raise ValueError(f"The result would have two columns named {layout.count!r}; rename the input's.")
    ticks, _ = ragged_positions(calendar.first, rows.lengths)
    series = np.repeat(np.arange(len(rows)), rows.lengths)
    columns = {layout.count: np.array(rows.counts, dtype=np.float64), **columns}
    kept = {name: values[wanted] for name, values in columns.items()}
    return rows_frame(layout, ids, calendar, series[wanted], {layout.time: ticks[wanted]}, kept)


def checksums_of(table: Table, threads: Threads) -> NDArray[np.uint64]:
    """Return one for each series, as the table may share the user's memory."""
    edges = split(table.batch.offsets, _STEPS_AT_ONCE)
    return np.concatenate(Threads(threads.n_jobs).map(partial(_checksums, table.batch), edges, brief=True))


def with_fingerprints(
    state: PanelState, tables: Sequence[Table], checksums: NDArray | None = None
) -> PanelState:
    """Add those of the tables. Without tables, or where the user has changed one, they cover no step."""
    if state.fingerprints is not None:
        return state
    prints = fingerprints.blank(state.calendar.first if tables else state.calendar.last + 1)
    for table in tables:
        fingerprints.take_in(prints, locate_ids(state.ids, table.ids), table.batch, table.calendar.first)
    if checksums is not None:
        lost = locate_ids(state.ids, tables[0].ids)[checksums_of(tables[0], ONE_THREAD) != checksums]
        prints[lost] = fingerprints.blank(state.calendar.last[lost] + 1)
    return replace(state, fingerprints=prints)


def find_history(ids: pd.Index, tables: Sequence[Table], checksums: NDArray | None = None) -> History | None:
    """Return None if there are no tables, or if the user has changed these series in the first."""
    if not tables:
        return None
    places = [locate_ids(table.ids, ids) for table in tables]
    if checksums is not None and len(fitted := places[0][places[0] >= 0]):
        first, last = int(fitted.min()), int(fitted.max()) + 1
        if (_checksums(tables[0].batch, first, last)[fitted - first] != checksums[fitted]).any():
            return None
    return History(
        tuple(
            table.batch.runs(table.batch.offsets[at], np.where(at >= 0, table.batch.lengths[at], 0))
            for table, at in zip(tables, places, strict=True)
        )
    )


def kept_history(checksums: NDArray | None, state: PanelState, tables: Sequence[Table]) -> History:
    if (history := find_history(state.ids, tables, checksums)) is None:
        from sklearn.exceptions import NotFittedError

        raise NotFittedError(
            "This needs the panel's counts, which a saved model does not hold, nor a panel whose input "
            "has changed since the fit. Fit the panel again."
        )
    return history


def reread_history(library: str, state: PanelState, tables: Sequence[Table | None]) -> History:
    """For a partition's tables, which are not kept but read from the user's frame again."""
    history = find_history(state.ids, [table for table in tables if table is not None])
    lengths = state.calendar.last - state.calendar.first + 1
    if history is None or np.any(sum(part.lengths for part in history.parts) != lengths):
        raise ValueError(f"The {library} frame has changed since the fit. Fit the panel again.")
    return history


def _checksums(batch: Batch, first: int, last: int) -> NDArray[np.uint64]:
    """Cover the counts and the exposure; covariates and marks of censoring are copied when they are read."""
    offsets, sums = batch.offsets[first : last + 1], np.zeros((2, last - first), dtype=np.uint64)
    for column, out in zip((batch.counts, batch.exposure), sums, strict=True):
        if column is not None:
            data = np.ascontiguousarray(column[offsets[0] : offsets[-1]]).view(np.uint8)
            scan.checksums(data, (offsets - offsets[0]) * column.itemsize, out)
    return sums[0] + np.uint64(3) * sums[1]

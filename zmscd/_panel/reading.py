"""From the user's data to a table in each partition.

One process reads its data whole. Partitions first agree on what only all rows together can tell: the
frequency, the last time and the levels of categories.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import shown
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar, Layout, Table
from zmscd._frames.clock import NOT_A_TIME, Clock, read_times, refuse_missing
from zmscd._frames.frequency import Frequency
from zmscd._frames.gaps import last_position
from zmscd._frames.layout import check_parts, column_names, is_frame
from zmscd._frames.neighbours import Neighbours, find_frequency
from zmscd._frames.runs import find_runs
from zmscd._frames.table import Known, LastTime, absent_series, check_options
from zmscd._frames.timeline import sort_rows
from zmscd._panel.backends import backend_for
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.plan import Plan, take_series
from zmscd._util.threads import Threads

_ROW_NUMBERS = re.compile(r"'[^']*'|\brow \d+|\brows \d+ and \d+")


class Times(NamedTuple):
    """Enough of some rows' times to find the frequency that all the rows together have."""

    clock: Clock
    instants: NDArray[np.int64]
    neighbours: pd.DataFrame  # each distinct pair of neighbouring times, how often it occurs, and one id


def read(plan: Plan, data: Any, X: Any, exposure: Any) -> tuple[Backend, Plan, Parts]:
    """Return the data's back end, the plan for its partitions, and their tables."""
    backend = backend_for(data)
    if backend.in_process:
        return backend, plan, plan.read(data, X, exposure)
    _refuse_arrays(backend, data, X, exposure)
    if plan.layout.id is None:
        raise ValueError(f"A {backend.name} frame needs an id column. Compute a single series first.")
    check_options(plan.gaps, plan.end, plan.errors)
    check_parts(plan.layout)
    backend, frames = backend.split(data, plan.layout, _values(plan.layout, plan.layout.group is not None))
    # The partitions run side by side already.
    threads = Threads(max(plan.threads.n_jobs or 1, 1))
    plan = replace(plan, layout=backend.with_levels(plan.layout), threads=threads)
    times = backend.reduce(_join_times, backend.map(partial(_times_of, plan), frames))
    last = backend.apply(partial(_last_step, plan), times)
    named_by_dates = plan.terms.seasonality == "dummies" and backend.has_dates(plan.layout.time)
    if plan.terms.needs_length or named_by_dates:  # the result's columns depend on the frequency
        (last,) = backend.compute(last)
        plan, last = replace(plan, terms=plan.terms.on_calendar(last)), backend.broadcast(last)
    return backend, plan, backend.map(partial(_read, plan), frames, last=last)


def read_new(
    backend: Backend, plan: Plan, states: Parts, head: Shared, data: Any, X: Any, exposure: Any
) -> tuple[Backend, Parts]:
    """Read rows that follow. Where a partition has no series, ``head`` gives the calendar."""
    if backend.in_process:
        return backend, plan.read(data, X, exposure, after=states)
    _refuse_arrays(backend, data, X, exposure)
    layout, end = plan.layout, None
    backend, frames = backend.split(data, layout, _values(layout, layout.group in column_names(data)))
    if plan.end == "common":
        end = backend.reduce(_join_ends, backend.map(partial(_end_of, plan), frames, states, head=head))
    return backend, backend.map(partial(_read_new, plan), frames, states, head=head, last=end)


def split_future(backend: Backend, layout: Layout, states: Parts, X: Any, exposure: Any) -> Parts:
    """Return the future values of each partition."""
    if backend.in_process:
        return X
    if np.ndim(exposure) > 1 or (not is_frame(X) and np.ndim(X) > 2):
        raise ValueError(
            f"After a {backend.name} fit, future values that differ by series must be a long frame X."
        )
    wanted = [*layout.covariates, *([layout.exposure] if exposure is None and layout.exposure else [])]
    if X is None and wanted:
        raise ValueError(f"The forecast needs the future values of {', '.join(map(repr, wanted))} as X.")
    if not is_frame(X):
        return backend.map(lambda _: X, states)
    _, frames = backend.split(X, layout, [("future covariate", name) for name in wanted])
    return backend.map(_require_rows, frames, states)


def _require_rows(frame: pd.DataFrame | None, state: PanelState) -> pd.DataFrame:
    if frame is None:  # other partitions may well have rows
        raise ValueError(f"the future values have no row for series {shown(state.ids[0])}")
    return frame


def _refuse_arrays(backend: Backend, data: Any, X: Any, exposure: Any) -> None:
    if X is not None or exposure is not None or not is_frame(data):
        raise ValueError(
            f"With {backend.name} the data are a long frame, and covariates and exposure are its columns."
        )


def _values(layout: Layout, with_group: bool) -> list[tuple[str, Any]]:
    columns = [("count", layout.count), *(("covariate", name) for name in layout.covariates)]
    columns += [("exposure", layout.exposure)] * (layout.exposure is not None)
    return columns + [("group", layout.group)] * with_group


def _times_of(plan: Plan, frame: pd.DataFrame) -> Times:
    names, time = plan.layout.id_columns, plan.layout.time
    with _numbering_rows(frame):
        runs = find_runs([frame[name] for name in names], names)
        raw, clock = read_times(frame[time], time)
        rows = sort_rows(runs, raw, clock, time)
    pairs = rows.times[rows.followed] * len(rows.instants) + rows.times[rows.followed + 1]
    pairs, firsts, repeats = np.unique(pairs, return_index=True, return_counts=True)
    before, after = (rows.instants[places] for places in np.divmod(pairs, len(rows.instants)))
    ids = pd.Series(runs.ids[rows.series[rows.followed[firsts]]].tolist(), dtype=object)
    return Times(
        clock, rows.instants, pd.DataFrame({"before": before, "after": after, "n": repeats, "id": ids})
    )


def _join_times(*parts: Times) -> Times:
    pairs = pd.concat([part.neighbours for part in parts]).groupby(["before", "after"], as_index=False)
    instants = np.unique(np.concatenate([part.instants for part in parts]))
    return Times(parts[0].clock, instants, pairs.agg({"n": "sum", "id": "first"}))


def _last_step(plan: Plan, times: Times | None) -> Calendar:
    """Return the calendar of the whole frame's last time."""
    if times is None:
        raise ValueError("the frame has no rows")
    frequency, listed = plan.freq, times.neighbours
    if not isinstance(frequency, Frequency):
        before, after = (np.searchsorted(times.instants, listed[end]) for end in ("before", "after"))
        pairs = Neighbours(before, after, listed["id"].to_numpy().__getitem__, listed["n"].to_numpy())
        frequency = find_frequency(times.instants, pairs, times.clock, plan.layout.time, frequency)
    tick, phase = np.divmod(frequency.positions(times.instants[-1:]), frequency.step)
    return Calendar(times.clock, frequency, tick, tick, phase)


def _read(plan: Plan, frame: pd.DataFrame, last: Calendar) -> Table:
    end: Any = LastTime(last_position(last)) if plan.end == "common" else plan.end
    with _numbering_rows(frame):
        return replace(plan, freq=last.frequency, end=end).read(frame)


def _end_of(
    plan: Plan, frame: pd.DataFrame | None, state: PanelState | None, head: PanelState
) -> tuple[bool, int]:
    """Return whether there are new rows, and the last position among them and the fitted series."""
    calendar = (state or head).calendar
    if frame is None:
        return False, last_position(calendar)
    with _numbering_rows(frame):
        raw, clock = calendar.read_times(frame[plan.layout.time], plan.layout.time)
        refuse_missing(raw == NOT_A_TIME, plan.layout.time)
    latest = calendar.frequency.positions(clock.instants(raw.max(keepdims=True)))
    return True, max(int(latest[0]), last_position(calendar))


def _join_ends(*parts: tuple[bool, int]) -> tuple[bool, int]:
    return any(has_rows for has_rows, _ in parts), max(position for _, position in parts)


def _read_new(
    plan: Plan,
    frame: pd.DataFrame | None,
    state: PanelState | None,
    head: PanelState,
    last: tuple[bool, int] | None,
) -> Table | None:
    fitted = state or head
    end: Any = LastTime(last[1]) if last and last[0] else None
    if frame is None:
        if state is None or end is None:
            return None
        known = Known(state.ids, state.calendar, state.groups)
        return absent_series(known, np.arange(len(state)), state.layout, plan.gaps, end)
    with _numbering_rows(frame):
        table = replace(plan.continuing(fitted), end=end or plan.end).read(frame, after=fitted)
    return table if state else take_series(table, np.flatnonzero(np.asarray(table.known) < 0))


@contextmanager
def _numbering_rows(frame: pd.DataFrame) -> Iterator[None]:
    """Let an error count rows in the user's frame, which is what the partition's index does."""

    def renumber(words: re.Match) -> str:
        quoted = words[0].startswith("'")
        return words[0] if quoted else re.sub(r"\d+", lambda row: str(frame.index[int(row[0])]), words[0])

    try:
        yield
    except ValueError as error:
        raise ValueError(_ROW_NUMBERS.sub(renumber, str(error))) from None

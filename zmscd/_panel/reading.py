"""From the user's data to a table in each partition.

One process reads its data whole. Partitions first agree on what only all rows together can tell: the
frequency, the last time and the levels of categories.
"""

from __future__ import annotations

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
from zmscd._frames.table import LastTime, absent_series, attributes_in, check_options
from zmscd._frames.timeline import sort_rows
from zmscd._panel.backends import backend_for
from zmscd._panel.backends.partitioning import numbering_rows
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.plan import Plan, take_series
from zmscd._util.threads import Threads


class Times(NamedTuple):
    """Enough of some rows' times to find the frequency that all the rows together have."""

    clock: Clock
    instants: NDArray[np.int64]
    neighbours: pd.DataFrame  # each distinct pair of neighbouring times, how often it occurs, and one id


def read(plan: Plan, data: Any, X: Any, exposure: Any, censored: Any) -> tuple[Backend, Plan, Parts]:
    """Return the data's back end, the plan for its partitions, and their tables."""
    backend = backend_for(data, plan.layout)
    if backend.in_process:
        return backend, plan, plan.read(data, X, exposure, censored)
    _refuse_arrays(backend.name, data, X, exposure, censored)
    if plan.layout.id is None:
        raise ValueError(f"A {backend.name} frame needs an id column. Compute a single series first.")
    check_options(plan.gaps, plan.end, plan.errors)
    check_parts(plan.layout)
    backend, frames = _split(
        backend, plan.layout, plan.layout.group is not None, plan.layout.attributes, data
    )
    # The partitions run side by side already.
    threads = Threads(max(plan.threads.n_jobs or 1, 1))
    plan = replace(plan, layout=backend.with_levels(plan.layout), threads=threads)
    times = backend.reduce(_join_times, backend.map(partial(_times_of, plan), frames))
    last = backend.apply(partial(_last_step, plan), times)
    named_by_dates = (
        plan.terms.seasonality == "dummies" and backend.dtypes[plan.layout.time].kind not in "iuf"
    )
    if plan.terms.needs_length or named_by_dates:  # the result's columns depend on the frequency
        (last,) = backend.compute(last)
        plan, last = replace(plan, terms=plan.terms.on_calendar(last)), backend.broadcast(last)
    return backend, plan, backend.map(partial(_read, plan), frames, last=last)


def read_new(
    backend: Backend, plan: Plan, states: Parts, head: Shared, data: Any, X: Any, exposure: Any, censored: Any
) -> tuple[Backend, Parts]:
    """Read rows that follow. Where a partition has no series, ``head`` gives the calendar."""
    if backend.in_process:
        return backend, plan.read(data, X, exposure, censored, after=states)
    _refuse_arrays(backend.name, data, X, exposure, censored)
    layout, end = plan.layout, None
    backend, frames = _split(
        backend, layout, layout.group in column_names(data), attributes_in(data, layout), data
    )
    if plan.end == "common" and not plan.reopens:
        new = backend.reduce(_latest, backend.map(_last_new_time, frames, head=head))
        old = backend.reduce(_latest, backend.map(lambda one: LastTime(last_position(one.calendar)), states))
        end = backend.apply(lambda new, old: new and max(new, old), new, old)  # no new row, no new step
    return backend, backend.map(partial(_read_new, plan), frames, states, head=head, end=end)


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


def _split(
    backend: Backend, layout: Layout, grouped: bool, attributes: Any, data: Any
) -> tuple[Backend, Parts]:
    columns: list[Any] = [("count", layout.count), *(("covariate", name) for name in layout.covariates)]
    columns += [("exposure", layout.exposure)] * (layout.exposure is not None)
    columns += [("censored", layout.censored)] * (layout.censored is not None)
    columns += [("reported", layout.reported)] * (layout.reported is not None)
    columns += [("group", name) for name in attributes]
    return backend.split(data, layout, columns + [("group", layout.group)] * grouped)


def _refuse_arrays(name: str, data: Any, X: Any, exposure: Any, censored: Any) -> None:
    if X is not None or exposure is not None or censored is not None or not is_frame(data):
        raise ValueError(
            f"With {name} the data are a long frame, and covariates, exposure and censored are its columns."
        )


def _times_of(plan: Plan, frame: pd.DataFrame) -> Times:
    names, time = plan.layout.id_columns, plan.layout.time
    if plan.layout.reported is not None:
        frame = frame.drop_duplicates([*names, time])
    with numbering_rows(frame):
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
    with numbering_rows(frame):
        return replace(plan, freq=last.frequency, end=end).read(frame)


def _last_new_time(frame: pd.DataFrame, head: PanelState) -> LastTime:
    time = head.layout.time
    with numbering_rows(frame):
        raw, clock = head.calendar.read_times(frame[time], time)
        refuse_missing(raw == NOT_A_TIME, time)
    return LastTime(int(head.calendar.frequency.positions(clock.instants(raw.max(keepdims=True)))[0]))


def _latest(*times: LastTime) -> LastTime:
    return max(times)


def _read_new(plan: Plan, frame: Any, state: PanelState | None, head: PanelState, end: Any) -> Table | None:
    fitted = state or head
    if frame is None:
        if state is None or end is None:
            return None
        return absent_series(state.known, np.arange(len(state)), state.layout, plan.gaps, end)
    with numbering_rows(frame):
        table = replace(plan.continuing(fitted), end=end or plan.end).read(frame, after=fitted)
    return table if state else take_series(table, np.flatnonzero(np.asarray(table.known) < 0))

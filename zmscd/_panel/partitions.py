"""The tasks that run on a Dask worker. Each partition holds whole series; an empty one is None."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import shown
from zmscd._engines.protocol import PoolEngine
from zmscd._fitted import fitting
from zmscd._fitted.history import History
from zmscd._fitted.state import PanelState, Pools
from zmscd._frames import Calendar, Table
from zmscd._frames.clock import NOT_A_TIME, Clock, read_times, refuse_missing
from zmscd._frames.frequency import Frequency
from zmscd._frames.gaps import early_ends, last_position
from zmscd._frames.ids import locate_ids
from zmscd._frames.neighbours import Neighbours, find_frequency
from zmscd._frames.runs import find_runs
from zmscd._frames.table import Known, LastTime, absent_series, join_tables
from zmscd._frames.timeline import sort_rows
from zmscd._panel import new_rows
from zmscd._panel.backtest import Windows, run_windows, training_part
from zmscd._panel.findings import Findings
from zmscd._panel.member import Inputs
from zmscd._panel.plan import Plan, take_series
from zmscd._util.threads import Threads

_ROW_NUMBERS = re.compile(r"'[^']*'|\brow \d+|\brows \d+ and \d+")


class Times(NamedTuple):
    """Enough of some rows' times to find the frequency that all the rows together have."""

    clock: Clock
    instants: NDArray[np.int64]
    neighbours: pd.DataFrame  # each distinct pair of neighbouring times, how often it occurs, and one id


def times_of(plan: Plan, frame: pd.DataFrame) -> Times | None:
    if not len(frame):
        return None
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


def join_times(*parts: Times | None) -> Times | None:
    if not (present := [part for part in parts if part is not None]):
        return None
    pairs = pd.concat([part.neighbours for part in present]).groupby(["before", "after"], as_index=False)
    instants = np.unique(np.concatenate([part.instants for part in present]))
    return Times(present[0].clock, instants, pairs.agg({"n": "sum", "id": "first"}))


def last_step(plan: Plan, times: Times | None) -> Calendar:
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


def read(plan: Plan, frame: pd.DataFrame, last: Calendar) -> Table | None:
    if not len(frame):
        return None
    end: Any = LastTime(last_position(last)) if plan.end == "common" else plan.end
    with _numbering_rows(frame):
        return replace(plan, freq=last.frequency, end=end).read(frame)


def last_time(
    plan: Plan, frame: pd.DataFrame, state: PanelState | None, other: PanelState
) -> tuple[bool, int]:
    """Return whether there are new rows, and the last position among them and the fitted series."""
    calendar = (state or other).calendar
    if not len(frame):
        return False, last_position(calendar)
    with _numbering_rows(frame):
        raw, clock = calendar.read_times(frame[plan.layout.time], plan.layout.time)
        refuse_missing(raw == NOT_A_TIME, plan.layout.time)
    latest = calendar.frequency.positions(clock.instants(raw.max(keepdims=True)))
    return True, max(int(latest[0]), last_position(calendar))


def join_last_times(*parts: tuple[bool, int]) -> tuple[bool, int]:
    return any(has_rows for has_rows, _ in parts), max(position for _, position in parts)


def read_new(
    plan: Plan,
    frame: pd.DataFrame,
    state: PanelState | None,
    other: PanelState,
    last: tuple[bool, int] | None,
) -> Table | None:
    """Read rows that follow. Where the partition has no series, ``other`` gives the calendar."""
    fitted = state or other
    end: Any = LastTime(last[1]) if last and last[0] else None
    if not len(frame):
        if state is None or end is None:
            return None
        known = Known(state.ids, state.calendar, state.groups)
        return absent_series(known, np.arange(len(state)), state.layout, plan.gaps, end)
    with _numbering_rows(frame):
        table = replace(plan.continuing(fitted), end=end or plan.end).read(frame, after=fitted)
    return table if state else take_series(table, np.flatnonzero(np.asarray(table.known) < 0))


def candidates(
    plan: Plan, table: Table | None, pools: Pools | None = None, held_out: int = 0
) -> Table | None:
    """Return the series that may be in the sample of a pool that is yet to be estimated."""
    if table is not None and held_out:
        table = training_part(table, held_out)[0]
    if table is None or not len(table.ids) or (pools is not None and table.groups is None):
        return None
    wanted = np.ones(len(table.ids), dtype=bool)
    if pools is not None:
        wanted = pools.locate(table.groups, len(wanted)) < 0
        wanted &= True if table.known is None else table.known < 0
    codes = np.zeros(len(wanted), dtype=np.int64) if table.groups is None else table.groups.factorize()[0]
    engine, spec = plan.engine, plan.bound(table.layout, plan.terms.on_calendar(table.calendar))
    assert isinstance(engine, PoolEngine)
    counts, chosen = replace(table.batch.counts_only(), calendar=table.calendar), []
    for code in np.unique(codes[wanted]):
        members = np.flatnonzero(wanted & (codes == code))
        sample = members[engine.sample(spec, counts.take(members), fitting.hash_ids(table.ids[members]))]
        chosen.append(sample if len(sample) else members[:1])  # a group without counts needs a pool too
    return take_series(table, np.sort(np.concatenate(chosen))) if chosen else None


def join_candidates(plan: Plan, *parts: Table | None) -> Table | None:
    tables = [replace(part, known=None) for part in parts if part is not None]
    return candidates(plan, join_tables(tables)) if tables else None


def estimate_pools(plan: Plan, sample: Table | None, pools: Pools | None = None) -> Pools | None:
    return pools if sample is None else fitting.estimate_pools(plan, sample, plan.threads, pools)


def fit(plan: Plan, table: Table | None, pools: Pools | None) -> PanelState | None:
    return None if table is None else plan.fit(table, pools)


def update(
    plan: Plan, state: PanelState | None, other: PanelState, table: Table | None, pools: Pools | None
) -> PanelState | None:
    if table is None:
        return state and replace(state, pools=pools)
    fitted = replace(state or other, pools=pools)
    updated, places = new_rows.update(plan.continuing(fitted), fitted, table)
    return updated if state else updated.take(np.sort(places))


def fit_findings(state: PanelState | None) -> Findings | None:
    return None if state is None else Findings.of_fit(state)


def update_findings(
    state: PanelState | None, other: PanelState, updated: PanelState, table: Table | None
) -> Findings | None:
    if table is None:
        return None
    return Findings.of_update(state or other, updated, table, locate_ids(updated.ids, table.ids))


def row_findings(table: Table | None) -> Findings | None:
    return None if table is None else Findings.of_rows(table)


def warn(fit_plan: Plan | None, result: Any, *parts: Findings | None) -> Any:
    """Give the one warning for all partitions, and pass ``result`` on. Only a fit speaks of early ends."""
    if not (present := [part for part in parts if part is not None]):
        return result
    findings, notes = Findings.join(present), tuple[str, ...]()
    if fit_plan and fit_plan.end is None and (findings.calendar.clock.kind != "integer" or fit_plan.gaps):
        notes = early_ends(findings.calendar, findings.ids)
    if warning := findings.warning(notes):
        # On a cluster, distributed's function of this name repeats the warning in the client's process.
        sys.modules.get("distributed", warnings).warn(str(warning), type(warning))
    return result


def on_new_rows(
    work: Callable[..., Any], plan: Plan, state: PanelState | None, other: PanelState, table: Table | None
) -> Any:
    return None if table is None else work(plan.continuing(state or other), state or other, table)


def forecast(
    work: Callable[..., Any], plan: Plan, uncertain: Any, state: PanelState | None, rows: tuple, *tables: Any
) -> Any:
    """Call ``work`` with ``rows``: the horizon, the levels or quantiles, the future X and the exposure."""
    if state is None:
        return None
    if isinstance(X := rows[2], pd.DataFrame) and not len(X):  # other partitions may well have rows
        raise ValueError(f"the future values have no row for series {shown(state.ids[0])}")
    history = _history(state, tables) if state.needs_history(uncertain) else None
    return work(plan.continuing(state), state, *rows, history)


def on_past_rows(
    work: Callable[..., Any], plan: Plan, state: PanelState | None, *tables: Table | None
) -> Any:
    return None if state is None else work(plan.continuing(state), state, _history(state, tables).rows())


def parameters(state: PanelState | None) -> pd.DataFrame | None:
    return None if state is None else state.parameter_frame()


def head(state: PanelState | None) -> PanelState | None:
    return None if state is None else state.take(np.zeros(1, dtype=np.int64))


def find(key: Any, state: PanelState | None) -> PanelState | None:
    return None if state is None or (place := state.find(key)) < 0 else state.take(np.array([place]))


def rows_of(state: PanelState, table: Table | None) -> Table | None:
    """Return the part of a table that belongs to some series."""
    if table is None or not len(series := np.flatnonzero(locate_ids(state.ids, table.ids) >= 0)):
        return None
    return take_series(table, series)


def first_present(*parts: Any) -> Any:
    return next((part for part in parts if part is not None), None)


def longest(table: Table | None) -> int:
    return 0 if table is None else int(table.batch.lengths.max())


def backtest(plan: Plan, windows: Windows, table: Table | None, *pools: Pools | None) -> tuple[Any, Any]:
    return (None, None) if table is None else run_windows(plan, table, windows, pools or None)


def inputs_of(tables: Any) -> Inputs | None:
    present = tuple(table for table in tables if table is not None)
    return replace(Inputs.of(present[0], Threads()), tables=present) if present else None


def _history(state: PanelState, tables: Any) -> History:
    inputs = inputs_of(tables)
    history = inputs.history(state.ids) if inputs else None
    if history is None or (history.rows().lengths != state.calendar.last - state.calendar.first + 1).any():
        raise ValueError("The Dask frame has changed since the fit. Fit the panel again.")
    return history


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

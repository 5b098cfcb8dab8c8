"""The tasks that run on a Dask worker. Each partition holds whole series; an empty one is None."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.pooled import engine as pooled
from zmscd._frames import Table
from zmscd._frames.clock import NOT_A_TIME, Clock, read_times, refuse_missing
from zmscd._frames.frequency import Frequency
from zmscd._frames.inference import choose_frequency, season_length
from zmscd._panel import new_rows
from zmscd._panel.backtest import Windows, run_windows, training_part
from zmscd._panel.plan import Plan, hash_ids, take_series
from zmscd._panel.state import PanelState, Pools, join_calendars

KEY = "__zmscd_key"


class Times(NamedTuple):
    """Enough of some rows' times to find the frequency that all the rows together have."""

    clock: Clock
    instants: NDArray[np.int64]
    neighbours: pd.DataFrame  # the times of neighbouring rows of a series, each pair at most twice


class Timing(NamedTuple):
    frequency: Frequency
    season_length: float | None


def with_key(frame: pd.DataFrame, id_column: Any) -> pd.DataFrame:
    """Add a hash of the id that ignores its dtype, so that later frames are split as the first was."""
    codes, distinct = pd.factorize(frame[id_column], use_na_sentinel=False)
    return frame.assign(**{KEY: (hash_ids(distinct) >> 12).astype(np.int64)[codes]})


def times_of(plan: Plan, frame: pd.DataFrame) -> Times | None:
    if not len(frame):
        return None
    raw, clock = read_times(frame[plan.layout.time], plan.layout.time)
    refuse_missing(raw == NOT_A_TIME, plan.layout.time)
    codes, distinct = pd.factorize(raw, sort=True)
    instants = clock.instants(distinct)
    series, codes = np.divmod(
        np.unique(pd.factorize(frame[plan.layout.id])[0] * len(instants) + codes), len(instants)
    )
    rows = np.flatnonzero(series[1:] == series[:-1])
    pairs = pd.DataFrame({"before": instants[codes[rows]], "after": instants[codes[rows + 1]]})
    return Times(clock, instants, _at_most_twice(pairs))


def join_times(*parts: Times | None) -> Times | None:
    if not (present := [part for part in parts if part is not None]):
        return None
    instants = np.unique(np.concatenate([part.instants for part in present]))
    return Times(present[0].clock, instants, _at_most_twice(pd.concat([part.neighbours for part in present])))


def timing_of(plan: Plan, times: Times | None) -> Timing:
    if times is None:
        raise ValueError("the frame has no rows")
    before, after = (np.searchsorted(times.instants, times.neighbours[end]) for end in ("before", "after"))
    frequency = plan.freq
    if not isinstance(frequency, Frequency):
        frequency = choose_frequency(times.instants, before, after, times.clock, frequency)
    return Timing(frequency, season_length(frequency, times.clock))


def read(plan: Plan, frame: pd.DataFrame, timing: Timing, state: PanelState | None = None) -> Table | None:
    return replace(plan, freq=timing.frequency).read(frame, after=state) if len(frame) else None


def candidates(table: Table | None, pools: Pools | None = None, held_out: int = 0) -> Table | None:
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
    counts, chosen = Batch(table.batch.counts, table.batch.offsets), []
    for code in np.unique(codes[wanted]):
        members = np.flatnonzero(wanted & (codes == code))
        sample = members[pooled.sample(counts.take(members), hash_ids(table.ids[members]))]
        chosen.append(sample if len(sample) else members[:1])  # a group without counts needs a pool too
    return take_series(table, np.sort(np.concatenate(chosen))) if chosen else None


def join_candidates(*parts: Table | None) -> Table | None:
    if not (tables := [part for part in parts if part is not None]):
        return None

    def join(name: str) -> Any:
        columns = [getattr(table.batch, name) for table in tables]
        return None if columns[0] is None else np.concatenate(columns)

    offsets = np.cumsum(np.concatenate([[0], *(table.batch.lengths for table in tables)]))
    head, rest = tables[0], tables[1:]
    joined = Table(
        head.ids.append([table.ids for table in rest]),
        Batch(join("counts"), offsets, join("covariates"), join("exposure")),
        join_calendars([table.calendar for table in tables]),
        np.concatenate([table.invalid for table in tables]),
        head.layout,
        None if head.groups is None else head.groups.append([table.groups for table in rest]),
    )
    return candidates(take_series(joined, joined.ids.argsort()))


def estimate_pools(plan: Plan, sample: Table | None, pools: Pools | None = None) -> Pools | None:
    return pools if sample is None else replace(plan, standard_errors=False).fit(sample, pools).pools


def fit(plan: Plan, table: Table | None, pools: Pools | None) -> PanelState | None:
    return None if table is None else plan.fit(table, pools)


def update(
    plan: Plan, state: PanelState | None, table: Table | None, pools: Pools | None
) -> PanelState | None:
    if state is None:
        return fit(plan, table, pools)
    state = replace(state, pools=pools)
    return state if table is None else new_rows.update(plan.continuing(state), state, table)[0]


def from_state(work: Callable[..., Any], plan: Plan, state: PanelState | None, *arguments: Any) -> Any:
    return None if state is None else work(plan.continuing(state), state, *arguments)


def from_rows(
    work: Callable[..., Any], plan: Plan, frame: pd.DataFrame, state: PanelState | None, other: PanelState
) -> Any:
    """Work on new rows. Where the partition has no series, one from elsewhere supplies model and calendar."""
    if not len(frame):
        return None
    state = other if state is None else state
    plan = plan.continuing(state)
    return work(plan, state, plan.read(frame, after=state))


def parameters(state: PanelState | None) -> pd.DataFrame | None:
    return None if state is None else state.parameter_frame()


def head(state: PanelState | None) -> PanelState | None:
    return None if state is None else state.take(np.zeros(1, dtype=np.int64))


def find(key: Any, state: PanelState | None) -> PanelState | None:
    if state is None:
        return None
    place = state.ids.get_indexer(pd.Index([key], tupleize_cols=False))
    return None if place[0] < 0 else state.take(place)


def first_present(*parts: Any) -> Any:
    return next((part for part in parts if part is not None), None)


def longest(table: Table | None) -> int:
    return 0 if table is None else int(table.batch.lengths.max())


def backtest(plan: Plan, windows: Windows, table: Table | None, *pools: Pools | None) -> tuple[Any, Any]:
    return (None, None) if table is None else run_windows(plan, table, windows, pools or None)


def conform(meta: pd.DataFrame, frame: pd.DataFrame | None) -> pd.DataFrame:
    """Give a result the dtypes that Dask was promised."""
    if frame is None:
        return meta

    def promised(dtype: Any) -> Any:
        return "category" if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered else dtype

    frame = frame.astype({name: promised(dtype) for name, dtype in meta.dtypes.items()})
    return frame.set_axis(frame.index.astype(promised(meta.index.dtype)))


def _at_most_twice(pairs: pd.DataFrame) -> pd.DataFrame:
    """Inference believes an unusual step once it has seen it twice."""
    return pairs.groupby(["before", "after"], sort=False).head(2)

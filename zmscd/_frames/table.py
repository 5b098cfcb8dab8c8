"""A long frame or a 2-D array, read into the one form that panels work on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions
from zmscd._data.categories import fill_holes
from zmscd._data.counts import as_array, shown
from zmscd._frames.attributes import as_known, read_attributes, read_constant, stack_attributes
from zmscd._frames.calendar import Calendar
from zmscd._frames.clock import read_times
from zmscd._frames.fiscal_doubts import doubt_fiscal
from zmscd._frames.gaps import continue_to, early_ends, fill_gaps, last_position
from zmscd._frames.ids import join_all, join_ids, like_known, locate_ids
from zmscd._frames.layout import Layout, column_names, is_frame, read_columns
from zmscd._frames.reports import Cases, as_reports, combined, read_reports, renumbered, without_signs
from zmscd._frames.runs import find_runs, single_run
from zmscd._frames.timeline import Timeline, build_timeline
from zmscd._frames.values import Values, read_values
from zmscd._util.threads import ONE_THREAD, Threads


class Known(NamedTuple):
    """The fitted series that new rows continue."""

    ids: pd.Index
    calendar: Calendar
    groups: pd.Index | None = None
    attributes: pd.MultiIndex | None = None


class LastTime(NamedTuple):
    """The common end of a panel that is read in parts, as a position of its frequency."""

    position: int


class Steps(NamedTuple):
    """More columns for the rows of a table's batch. Each is None where it does not apply."""

    ticks: Any = None  # of rows that are left as they were sent, with gaps between them
    sent: Any = None  # marks the open steps that the latest frame has, and the new ones
    bounded: Any = None  # marks the counts that are only lower bounds
    share: Any = None  # of the final count, that is expected to have been reported
    variance: Any = None  # of the share's logarithm
    so_far: Any = None  # the counts, where the batch has only what the filters may trust of them
    factor: Any = None  # by which that has multiplied the exposure

    @classmethod
    def concatenate(cls, parts: Sequence[Steps]) -> Steps:
        columns = zip(*parts, strict=True)
        return cls(*(None if any(own is None for own in each) else np.concatenate(each) for each in columns))

    def runs(self, starts: NDArray, lengths: NDArray) -> Steps:
        if all(column is None for column in self):
            return self
        rows = ragged_positions(starts, lengths)[0]
        return Steps(*(None if column is None else column[rows] for column in self))


@dataclass(frozen=True)
class Table:
    """Series ``i`` of ``batch`` and ``calendar`` is ``ids[i]``; the ids are sorted."""

    ids: pd.Index
    batch: Batch
    calendar: Calendar
    invalid: NDArray[np.bool_]  # series with a bad value, whose counts are now all missing
    layout: Layout
    groups: pd.Index | None = None  # each series' value in the group column
    known: NDArray[np.int64] | None = None  # with ``after``: each series' place among those ids, or -1
    notes: tuple[str, ...] = ()  # sentences for the panel's warning
    attributes: pd.MultiIndex | None = None  # new rows need not have them
    steps: Steps = Steps()  # noqa: RUF009
    reports: NDArray | None = None  # with ``reported``: the cases by series, step and time of report
    n_absent: NDArray[np.int64] | None = None  # each series' last steps that the common end has added


def read_table(
    data: Any,
    layout: Layout | None = None,
    *,
    freq: Any = None,
    gaps: str | None = None,
    end: str | LastTime | None = None,
    errors: str = "raise",
    after: tuple | None = None,
    X: Any = None,
    exposure: Any = None,
    censored: Any = None,
    threads: Threads | None = None,
    as_sent: bool = False,
) -> Table:
    """Read a long frame, or an array with one row a series.

    With ``after=(ids, calendar)`` the data continue those series: each known one starts on the tick after
    its last. ``end="common"`` then continues those without a new row too, for which a panel with groups
    gives them as a third item.

    ``X`` (series, steps, columns), ``exposure`` and ``censored`` (series, steps) go with an array, and
    broadcast.

    With ``as_sent`` the rows may overlap the known series, no step is added, and ``steps`` has their ticks.
    Cases by time of report are always read so.
    """
    check_options(gaps, end, errors)
    layout, threads = layout or Layout(), threads or Threads()
    after = None if after is None else Known(*after)
    if after is not None and layout.levels is None:
        layout = replace(layout, levels=())
    if not is_frame(data):
        table = _read_array(data, layout, errors, after, X, exposure, censored, threads)
        return replace(table, steps=Steps(step_ticks(table))) if as_sent else table
    if X is not None or exposure is not None:
        raise ValueError("the covariates and exposure of a long frame are columns of it: give their names")
    if censored is not None:
        raise ValueError("in a long frame, censored is a column: give its name to Panel")

    named = layout.attributes if after is None else attributes_in(data, layout)
    columns, layout = read_columns(data, layout, named)
    times = columns[layout.time]
    if len(times) == 0:
        raise ValueError("the frame has no rows")
    if layout.id is None:
        runs = single_run(len(times), layout.count)
    else:
        runs = find_runs([columns[name] for name in layout.id_columns], layout.id_columns, threads)
    raw, clock = (read_times if after is None else after.calendar.read_times)(times, layout.time)
    cases = None if layout.reported is None else Cases.of(runs, raw, layout.time)
    distinct = (runs, raw) if cases is None else (cases.runs, raw[cases.heads])
    as_sent = as_sent or cases is not None
    timeline = build_timeline(
        *distinct, clock, layout.time, freq if after is None else after.calendar.frequency, threads
    )
    calendar, ids, known = timeline.calendar, runs.ids, None
    if after is not None:
        ids = like_known(ids, after.ids)
        known = locate_ids(after.ids, ids)
        calendar = _continue_calendar(calendar, after.calendar, known, ids, as_sent)

    def locate(row: int) -> str:
        time = clock.show(clock.instants(raw[[row]])[0])
        return f"series {shown(runs.ids[runs.series_at(row)])}, row {row} ({time})"

    covariates = [(name, columns[name]) for name in layout.covariates]
    counts, signed = (columns[layout.count], None) if cases is None else without_signs(columns[layout.count])
    values = read_values(
        counts,
        covariates,
        columns.get(layout.exposure),
        layout.levels,
        locate,
        errors,
        threads,
        (layout.censored, None if layout.censored is None else columns[layout.censored]),
    )
    steps, reports = Steps(), None
    if as_sent:
        steps, end = Steps(timeline.row_ticks()), "own"
    if cases is not None and signed is not None:
        ticks = steps.ticks[cases.steps]
        at = read_reports(columns[layout.reported], layout.reported, calendar, ticks, signed, locate)
        reports = as_reports(runs.series_by_row(), ticks, at, signed)
        values, reports = _by_step(values, reports, cases)
        timeline = Timeline(calendar, timeline.offsets, order=cases.latest(at))
    if end == "common":
        end = LastTime(max(last_position(each) for each in (calendar, after.calendar if after else calendar)))
    n_absent = None
    if isinstance(end, LastTime):
        calendar = continue_to(calendar, end.position)
        n_absent = calendar.last - timeline.calendar.last
    batch, invalid = _build_batch(values, timeline, None if as_sent else calendar, ids, gaps, threads)
    groups = attributes = None
    if layout.group is not None:
        found = read_constant(columns[layout.group], layout.group, runs)
        groups = found.ids.take(found.series)
    if named:
        attributes = read_attributes(columns, named, runs, threads)
        if after is not None and known is not None:
            attributes = as_known(attributes, after.attributes, known, ids)
            attributes = attributes if named == layout.attributes else None
    # Series without dates often just differ in length.
    dated = calendar.clock.kind != "integer" or gaps is not None
    notes = early_ends(calendar, ids) if end is None and after is None and dated else ()
    if freq is None and after is None:
        doubt_fiscal(calendar, batch)
    layout = replace(layout, levels=values.levels)
    table = Table(
        ids, batch, calendar, invalid, layout, groups, known, notes, attributes, steps, reports, n_absent
    )
    if after is None or not isinstance(end, LastTime):
        return table
    assert known is not None
    absent = absent_series(after, np.setdiff1d(np.arange(len(after.ids)), known), table.layout, gaps, end)
    return table if absent is None else join_tables([table, absent])


def step_ticks(table: Table) -> NDArray[np.int64]:
    if table.steps.ticks is not None:
        return table.steps.ticks
    return ragged_positions(table.calendar.first, table.batch.lengths)[0]


def attributes_in(data: Any, layout: Layout) -> tuple[Any, ...]:
    """Return those of the groups' columns that the frame has. Only new series need them all."""
    return tuple(name for name in layout.attributes if name in column_names(data))


def check_options(gaps: Any, end: Any, errors: Any) -> None:
    if gaps not in (None, "zero", "missing"):
        raise ValueError(f'gaps must be "zero", "missing" or None; got {gaps!r}')
    if errors not in ("raise", "status"):
        raise ValueError(f'errors must be "raise" or "status"; got {errors!r}')
    if end not in (None, "own", "common") and not isinstance(end, LastTime):
        raise ValueError(f'end must be "common", "own" or None; got {end!r}')


def merge_series(
    ids: pd.Index, calendar: Calendar, table: Table
) -> tuple[pd.Index, Calendar, NDArray[np.int64], NDArray[np.int64]]:
    """Join fitted series and a table read ``after`` them.

    Return all ids and their calendar, then the places among them of the fitted series and of the table's.
    """
    assert table.known is not None
    added = table.known < 0
    old, new, merged = np.arange(len(ids)), table.known.copy(), ids
    if added.any():
        merged, places = join_ids(ids, table.ids[added])
        old = places[: len(ids)]
        new[~added], new[added] = old[table.known[~added]], places[len(ids) :]
    first, last, phase = np.empty((3, len(merged)), dtype=np.int64)
    first[new], first[old] = table.calendar.first, calendar.first
    last[old], last[new] = calendar.last, table.calendar.last
    phase[old], phase[new] = calendar.phase, table.calendar.phase
    return merged, replace(calendar, first=first, last=last, phase=phase), old, new


def broadcast_columns(
    X: Any, exposure: Any, shape: tuple[int, ...], names: tuple[Any, ...]
) -> tuple[list[tuple[Any, NDArray]], NDArray | None]:
    """Return the named, flat covariate columns and the flat exposure of series of this (series, steps)."""
    covariates = []
    if X is not None:
        X = as_array(X)
        if X.ndim not in (2, 3) or (names and X.shape[-1] != len(names)):
            columns = len(names) or "columns"
            raise ValueError(f"X must be (steps, {columns}) or (series, steps, {columns}); got {X.shape}")
        names = names or tuple(f"x{j}" for j in range(X.shape[-1]))
        covariates = [(name, _flat(X[..., j], shape, f"covariate {name!r}")) for j, name in enumerate(names)]
    elif names:
        raise ValueError(f"the covariates {', '.join(map(shown, names))} are needed")
    return covariates, _flat(exposure, shape, "exposure")


def _flat(values: Any, shape: tuple[int, ...], what: str) -> Any:
    if values is None:
        return None
    values = as_array(values)
    try:
        return np.broadcast_to(values, shape).reshape(-1)
    except ValueError:
        raise ValueError(f"{what} has shape {values.shape}, but (series, steps) is {shape}") from None


def _read_array(
    data: Any,
    layout: Layout,
    errors: str,
    after: Known | None,
    X: Any,
    exposure: Any,
    censored: Any,
    threads: Threads,
) -> Table:
    array = as_array(data)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"a panel is a long frame, or a 2-D array with one row a series; got {type(data).__name__} of "
            f"shape {array.shape}"
        )
    if layout.exposure is not None and exposure is None:
        raise ValueError(f"the exposure {layout.exposure!r} is needed, and an array has no such column")
    if layout.censored is not None and censored is None and after is None:
        raise ValueError(f"an array has no censored column {layout.censored!r}; give an array as censored")
    if layout.group is not None and after is None:
        raise ValueError(f"an array has no group column {layout.group!r}; use a long frame")
    if layout.attributes and after is None:
        raise ValueError(f"an array has no group column {layout.attributes[0]!r}; use a long frame")
    if layout.reported is not None:
        raise ValueError(f"an array has no column {layout.reported!r} of report times; use a long frame")
    if len(layout.id_columns) > 1 and after is None:
        raise ValueError(f"an array has no id columns {shown(layout.id)}; use a long frame")
    n_series, n_steps = array.shape
    known = None
    if after is None:
        ids = pd.RangeIndex(n_series, name=layout.id)
        calendar = Calendar.of_positions(np.full(n_series, n_steps))
    elif len(after[0]) == n_series:
        ids, known = after[0], np.arange(n_series)
        calendar = replace(after[1], first=after[1].last + 1).advance(n_steps)
    else:
        raise ValueError(f"the array has {n_series} rows, but there are {len(after[0])} fitted series")
    covariates, exposure = broadcast_columns(X, exposure, array.shape, layout.covariates)
    values = read_values(
        array.reshape(-1),
        covariates,
        exposure,
        layout.levels or (),
        lambda cell: f"series {shown(ids[cell // n_steps])}, step {cell % n_steps}",
        errors,
        threads,
        (None, _flat(censored, array.shape, "censored")),
    )
    timeline = Timeline(calendar, np.arange(n_series + 1) * n_steps)
    batch, invalid = _build_batch(values, timeline, calendar, ids, None)
    layout = replace(layout, covariates=tuple(name for name, _ in covariates), levels=values.levels)
    if exposure is not None and layout.exposure is None:
        layout = replace(layout, exposure="exposure")
    return Table(ids, batch, calendar, invalid, layout, known=known)


def absent_series(
    fitted: Known, series: NDArray, layout: Layout, gaps: str | None, end: LastTime
) -> Table | None:
    """Return the steps of fitted series that have no new row up to the common end; None if there are none."""
    calendar = continue_to(replace(fitted.calendar, first=fitted.calendar.last + 1), end.position)
    series = series[(calendar.last >= calendar.first)[series]]
    if not len(series):
        return None
    ids, calendar, width = fitted.ids[series], calendar.take(series), len(layout.covariate_names)
    covariates = np.empty((0, width)) if width else None
    exposure = None if layout.exposure is None else np.empty(0)
    timeline = Timeline(calendar, np.zeros(len(ids) + 1, dtype=np.int64))
    batch, invalid = _build_batch(
        Values(np.empty(0), covariates, exposure, None, (), False), timeline, calendar, ids, gaps
    )
    groups = None if fitted.groups is None else fitted.groups[series]
    attributes = None if fitted.attributes is None else fitted.attributes[series]
    return Table(
        ids, batch, calendar, invalid, layout, groups, series, attributes=attributes, n_absent=batch.lengths
    )


def join_tables(tables: Sequence[Table]) -> Table:
    """Return one table of series that are all different, under the first one's layout."""
    ids, places = join_all([table.ids for table in tables])
    order = np.argsort(places)
    groups, known, n_absent = (
        [getattr(each, name) for each in tables] for name in ("groups", "known", "n_absent")
    )
    attributes = stack_attributes([table.attributes for table in tables])
    batch, steps = Batch.concatenate([each.batch for each in tables]), [each.steps for each in tables]
    reports = None
    if tables[0].reports is not None:
        parts: Any = zip(
            tables, np.split(places, np.cumsum([len(each.ids) for each in tables])), strict=False
        )
        reports = np.concatenate([renumbered(table.reports, own) for table, own in parts])
    return Table(
        ids,
        batch.take(order),
        Calendar.concatenate([table.calendar for table in tables]).take(order),
        np.concatenate([table.invalid for table in tables])[order],
        tables[0].layout,
        None if any(each is None for each in groups) else groups[0].append(groups[1:])[order],
        None if any(each is None for each in known) else np.concatenate(known)[order],
        attributes=None if attributes is None else attributes[order],
        steps=Steps.concatenate(steps).runs(batch.offsets[order], batch.lengths[order]),
        reports=reports,
        n_absent=None if any(each is None for each in n_absent) else np.concatenate(n_absent)[order],
    )


def _by_step(values: Values, reports: NDArray, cases: Cases) -> tuple[Values, NDArray]:
    """Give each row its step's sum, and add up the reports. An invalid row spoils all of its series."""
    counted, invalid = ~np.isnan(reports["count"]), values.invalid
    if invalid is not None:
        invalid = np.isin(reports["series"], reports["series"][invalid])
        counted &= ~invalid
    sums = np.bincount(cases.steps, np.where(counted, reports["count"], 0))
    sums[np.bincount(cases.steps, counted) == 0] = np.nan
    return replace(values, counts=sums[cases.steps], invalid=invalid), combined(reports[counted], add=True)


def _continue_calendar(
    new: Calendar, fitted: Calendar, known: NDArray, ids: pd.Index, as_sent: bool
) -> Calendar:
    """Start each known series on the tick after its last, so that a late first row leaves a gap."""
    first = np.where(known >= 0, fitted.last[known] + 1, new.first)
    astray = (known >= 0) & (new.phase != fitted.phase[known])
    first = new.first if as_sent else first
    for faulty, fault, advice in (
        (astray, f"do not continue its {fitted.frequency.describe()}", ""),
        (new.first < first, "overlap those already seen", ". To restate counts, fit with revisable"),
    ):
        if faulty.any():
            i = int(faulty.argmax())
            raise ValueError(
                f"the new rows of series {shown(ids[i])} {fault}: they start at {new.show(new.first[i], i)}, "
                f"and its last time was {fitted.show(fitted.last[known[i]], known[i])}{advice}"
            )
    return replace(new, first=first)


def _build_batch(
    values: Values,
    timeline: Timeline,
    calendar: Calendar | None,
    ids: pd.Index,
    gaps: str | None,
    threads: Threads = ONE_THREAD,
) -> tuple[Batch, NDArray[np.bool_]]:
    """Without a calendar no step is added."""
    covariates, exposure, censored = (
        None if column is None else timeline.arrange(column, threads)
        for column in (values.covariates, values.exposure, values.censored)
    )
    counts = timeline.arrange(values.counts, threads)
    batch = Batch(counts, timeline.offsets, covariates, exposure, censored=censored)
    if calendar is not None and not np.array_equal(calendar.last - calendar.first + 1, batch.lengths):
        batch = fill_gaps(batch, timeline.row_ticks(), calendar, ids, gaps)
    elif batch.covariates is not None and values.has_holes:
        fill_holes(batch.covariates, batch.offsets, 0.0)
    if values.invalid is None:
        return batch, np.zeros(len(ids), dtype=bool)
    invalid = np.logical_or.reduceat(timeline.arrange(values.invalid), timeline.offsets[:-1])
    lost = np.repeat(invalid, batch.lengths)
    censored = None if batch.censored is None else batch.censored & ~lost
    return replace(batch, counts=np.where(lost, np.nan, batch.counts), censored=censored), invalid

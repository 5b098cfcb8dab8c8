"""A panel's alarms, for its series or their groups, on any back end."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from zmscd._data.batch import Batch
from zmscd._decisions.alarms import NO_BASELINE, Watches, are_judged, check_rate, too_young
from zmscd._engines.warnings import some
from zmscd._frames import Table
from zmscd._frames.ids import join_all
from zmscd._frames.results import rows_frame, with_times
from zmscd._frames.table import Steps, step_ticks
from zmscd._panel import late
from zmscd._panel.backends.protocol import Shared
from zmscd._panel.findings import Findings, warn_of
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.plan import Plan
from zmscd._panel.revisions import Reopened
from zmscd._panel.watch import SeriesWatches, Watched, form_of, joined_sums

COLUMNS = ("expected", "threshold", "p", "alarm", "since")


def alarms(panel: FittedPanel, plan: Plan, rate: Any, by: Any, data: Any, *arrays: Any) -> Any:
    """``arrays`` are any X, exposure and censored. Without data, judge the steps that are still open."""
    rate, shown_as = check_rate(rate), panel._continuing(plan)
    if by is not None:
        from zmscd._panel.by_groups import by_level

        shown_as = by_level(shown_as, by)
    if data is None and panel.recent is None:
        raise ValueError(
            "alarms needs the new rows to judge. With revisable=8 a panel can judge its own last 8 steps."
        )
    new = panel.reopened(plan, data, *arrays)
    backend, plan, form = new.settled.backend, new.plan, form_of(panel)
    tables = backend.map(partial(_to_show, data is None), new.tables)
    watched = _watched(panel, new)
    series = backend.map(SeriesWatches.ready_for, watched.series, tables, form=form)
    if by is None:
        results = backend.map(partial(_judge_series, plan, rate), series, tables)
    else:
        sums = joined_sums(backend, series, tables, panel.states)
        first = backend.reduce(lambda *each: min(each), backend.map(_first_sent, tables))
        each = partial(_judge_groups, shown_as, rate)
        results = backend.as_parts(backend.apply(each, watched.groups, sums, first, form, new.delays))
    young = backend.reduce(lambda *ids: join_all(ids)[0], backend.map(itemgetter(1), results))
    notes = backend.apply(partial(_notes, "series" if by is None else "groups"), young)
    frames = backend.map(itemgetter(0), results)
    frames = warn_of(backend, backend.map(Findings.of_rows, tables), frames, None, new.notes, notes)
    return backend.frame(frames, partial(_types, shown_as, backend.dtypes))


def _watched(panel: FittedPanel, new: Reopened) -> Watched:
    if panel.recent is not None and panel.recent.settled is None:  # all its steps are open
        return Watched(panel.backend.map(lambda _: None, new.tables))
    settled = panel if panel.recent is None else panel.recent.settled
    if settled is None or settled.watch is None:
        raise ValueError(NO_BASELINE)
    return settled.watch.caught_up(settled, new.plan.threads)


def _to_show(everything: bool, table: Table) -> Table:
    if not everything and table.steps.sent is not None:
        return table
    return replace(table, steps=table.steps._replace(sent=np.ones(len(table.batch.counts), dtype=bool)))


def _first_sent(table: Table) -> int | None:
    ticks = step_ticks(table)[table.steps.sent]
    return int(ticks.min()) if len(ticks) else None


def _judge_series(plan: Plan, rate: float, series: SeriesWatches, table: Table | None) -> Any:
    return table and _judge(plan, rate, series.of(table.ids).watches, table)


def _judge_groups(
    plan: Plan, rate: float, groups: Any, sums: Any, first: int | None, form: Any, delays: Shared
) -> Any:
    from zmscd._groups.watches import GroupWatches
    from zmscd._panel.by_groups import Level

    if sums is None:
        return None
    now = (groups or GroupWatches.unstarted(form, sums)).waiting_with(sums, plan.threads)
    level = Level.of(plan.layout, None, now.waiting)
    steps: Any = now.waiting.steps().take(level.rows)
    table = Table(level.ids, steps, steps.calendar, np.zeros(len(level), dtype=bool), plan.layout)
    sent = step_ticks(table) >= (np.inf if first is None else first)
    table = late.marked(plan, replace(table, steps=Steps(sent=sent)), delays)
    return _judge(plan, rate, now.watches[level.rows], table)


def _judge(plan: Plan, rate: float, watches: Watches, table: Table) -> tuple[Any, pd.Index | None]:
    """Return the frame, and the ids that have a row without a verdict."""
    layout, steps, shares = table.layout, table.steps, None
    batch: Batch = table.batch
    if steps.bounded is not None:
        batch = late.at_least(batch, steps.bounded)
    if steps.share is not None:
        shares = np.column_stack([steps.share, steps.variance])
    counts = np.asarray(batch.counts, dtype=np.float64)
    wanted = steps.sent & are_judged(batch)
    columns, steps_on = watches.judge(batch, table.calendar, plan.threads, rate, shares).columns(wanted, rate)
    series, ticks = np.repeat(np.arange(len(batch)), batch.lengths)[wanted], step_ticks(table)[wanted]
    if clashes := {*layout.id_columns, layout.time, layout.count} & set(COLUMNS):
        raise ValueError(f"The result would have two columns named {clashes.pop()!r}; rename the input's.")
    columns = {layout.count: counts[wanted]} | columns
    frame = rows_frame(layout, table.ids, table.calendar, series, {layout.time: ticks}, columns)
    since = table.calendar.instants(ticks - steps_on, series)
    frame = with_times(frame, layout.backend, "since", table.calendar.clock, since, columns["alarm"])
    young = np.unique(series[np.isnan(columns["p"])])
    return frame, table.ids[young] if len(young) else None


def _notes(what: str, young: pd.Index | None) -> list[str]:
    if young is None:
        return []
    return [too_young(f"{len(young):,} {what} ({some(young, np.arange(len(young)))})")]


def _types(plan: Plan, dtypes: Any) -> dict[Any, Any]:
    types = plan.long_types(dtypes, [plan.layout.count, *COLUMNS[:3]])
    for name in plan.layout.id_columns:
        if isinstance(types[name], pd.CategoricalDtype):  # ids without a new row may be there too
            types[name] = pd.CategoricalDtype()
    time = types[plan.layout.time]
    return types | {"alarm": bool, "since": "Int64" if time.kind in "iu" else time}

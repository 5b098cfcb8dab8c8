"""The windows of a backtest of groups. All series are cut at the same times."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._fitted.state import PanelState
from zmscd._frames import Table
from zmscd._frames.ids import locate_ids
from zmscd._groups.filters import GroupFilters
from zmscd._groups.index import GroupIndex
from zmscd._groups.members import Members, add_rows, caught_up, usual_steps
from zmscd._groups.sums import Sums, add_up
from zmscd._panel.backends.protocol import Backend, Parts
from zmscd._panel.backtest import Scored, closed_steps, fit_quietly, score_window, training_part
from zmscd._panel.by_groups import Level, by_level
from zmscd._panel.plan import Plan
from zmscd._panel.scores import Actual, added
from zmscd._panel.side_columns import SideColumns
from zmscd._panel.simple_forecasts import OWN, SimpleForecasts
from zmscd._panel.windows import Windows


class Outcome(NamedTuple):
    """The forecasts and the counts of those members that were counted, and how many those were.

    ``baselines`` add up the same members, and are NaN where one of them lacks a forecast.
    """

    members: Members
    counts: NDArray[np.float64]
    n_counted: NDArray[np.float64]
    past: Sums
    baselines: dict[Any, NDArray[np.float64]]

    @classmethod
    def of(
        cls,
        plan: Plan,
        horizon: int,
        simple: SimpleForecasts,
        state: PanelState | None,
        training: Table,
        table: Table,
        side: SideColumns,
        filters: GroupFilters,
    ) -> Outcome | None:
        if state is None:
            return None
        now, series, batch = (
            caught_up(state, filters.last_tick, plan.threads),
            locate_ids(table.ids, state.ids),
            table.batch,
        )
        steps = now.calendar.future_ticks(horizon) - table.calendar.first[series, None]
        cells = (batch.offsets[series, None] + steps).ravel()
        counted = (steps < batch.lengths[series, None]).ravel()
        counted[counted] = ~(
            np.isnan(batch.counts[cells[counted]]) | batch.censored_or_false()[cells[counted]]
        )
        test = replace(usual_steps(now, np.full(len(now), horizon)), counts=np.zeros(len(cells)))
        for name in ("counts", "covariates", "exposure"):
            if (column := getattr(test, name)) is not None:
                column[counted] = getattr(batch, name)[cells[counted]]
        means = now.forecast(horizon, test.covariates, test.exposure, plan.threads).mean()
        rows, n_groups = filters.index.rows_of(now.attributes, len(now)), len(filters.index)
        counts, n_counted = (
            add_rows(each.reshape(-1, horizon), rows, n_groups) for each in (test.counts, counted)
        )
        members = Members.of(now, means * counted.reshape(means.shape), rows, n_groups)
        baselines = simple.forecast(training.batch, closed_steps(test))
        if side.own is not None:
            baselines[OWN] = side.own[np.where(counted, cells, 0)].reshape(means.shape)
        for name, values in baselines.items():
            baselines[name] = add_rows(np.where(counted.reshape(means.shape), values, 0), rows, n_groups)
        return cls(members, counts, n_counted, add_up(state, training)[1], baselines)

    @classmethod
    def join(cls, *parts: Outcome) -> Outcome:
        members, counts, n_counted, past, baselines = zip(*parts, strict=True)
        counts, n_counted = np.sum(counts, axis=0), np.sum(n_counted, axis=0)
        return cls(Members.join(*members), counts, n_counted, Sums.join(*past), added(baselines))


def check_by(plan: Plan, by: Any, windows: Windows) -> None:
    columns = by_level(plan, by).layout.id_columns
    if others := [name for name in windows.per_group if name not in columns]:
        raise ValueError(f"With by, per_group takes only columns of that grouping, not {others[0]!r}.")


def score_windows(
    backend: Backend,
    plan: Plan,
    tables: Parts,
    sides: Parts,
    windows: Windows,
    simple: SimpleForecasts,
    origins: list[int],
    by: Any,
) -> tuple[Plan, Parts, Parts, list[Parts]]:
    """Return the groups' plan, the groups, their labels and each window's results, the earliest first."""
    grouped, everyone, scored = by_level(plan, by), None, []

    def score(outcome: Outcome, filters: GroupFilters, everyone: Level) -> Scored:
        level = Level.of(grouped.layout, None, filters.waiting)
        forecast = outcome.members.forecast(filters, level.rows, plan.threads)
        counts = np.where(outcome.n_counted > 0, outcome.counts, np.nan)[level.rows]
        places, past = locate_ids(everyone.ids, level.ids), outcome.past.steps().take(level.rows)
        baselines = {name: values[level.rows] for name, values in outcome.baselines.items()}
        actual = Actual(counts, np.zeros(counts.shape, dtype=bool), baselines)
        return score_window(plan, windows, places, level.calendar.last, forecast, actual, past)

    def labelled(everyone: Level) -> SideColumns:
        ids = everyone.ids if everyone.ids.nlevels > 1 else pd.MultiIndex.from_arrays([everyone.ids])
        return SideColumns(labels=ids if windows.per_group else None)

    for origin in origins:
        training = backend.map(partial(_until, origin, plan.incomplete), tables)
        panel = fit_quietly(backend, plan, training)
        assert panel.groups is not None
        states, filters = panel.chosen(plan, None, False, windows.horizon).states, panel.groups.filters
        if everyone is None:
            index = backend.reduce(
                lambda *each: reduce(GroupIndex.union, each), backend.map(_groups_of, tables)
            )
            waiting = backend.apply(attrgetter("waiting"), filters)
            everyone = backend.apply(partial(Level.of, grouped.layout, None), waiting, index)
        parts = backend.map(
            partial(Outcome.of, plan, windows.horizon, simple),
            states,
            training,
            tables,
            sides,
            filters=filters,
        )
        scored.append(
            backend.as_parts(backend.apply(score, backend.reduce(Outcome.join, parts), filters, everyone))
        )
    rows = backend.as_parts(everyone)
    return grouped, rows, backend.map(labelled, rows), scored[::-1]


def _groups_of(table: Table) -> GroupIndex:
    """Those that have no count before any window are listed too, as such series are."""
    return GroupIndex.of(table.layout.groupings, table.attributes, len(table.ids))[0]


def _until(tick: int, incomplete: int, table: Table) -> Table | None:
    return training_part(table, table.calendar.last - tick, incomplete)

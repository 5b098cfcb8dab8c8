"""Forecasts of the groups of one grouping, and paths that add up as those forecasts say."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.values import check_switch
from zmscd._engines.warnings import FitWarning, some
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._forecast.overrides import with_means
from zmscd._frames import Calendar, Layout
from zmscd._frames.attributes import check_by, find_groups
from zmscd._frames.ids import join_all
from zmscd._groups.filters import GroupFilters
from zmscd._groups.index import GroupIndex
from zmscd._groups.members import Members, add_rows, caught_up, volumes_of
from zmscd._groups.paths import couple
from zmscd._groups.sums import Sums
from zmscd._panel import forecasts, reading
from zmscd._panel.backends.protocol import Parts, Shared
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.forecasts import Request
from zmscd._panel.plan import Plan
from zmscd._panel.selection import places_of
from zmscd._util.threads import Threads

_MOST_OF_A_GROUP = 0.8  # of its volume, which paths must have for their sum to be taken as the group's


class Summed(NamedTuple):
    """The members' forecasts, and the ids of those that end early, that fall on other days, or have none."""

    members: Members
    early: pd.Index
    shifted: pd.Index
    unfitted: pd.Index

    @classmethod
    def of(
        cls, plan: Plan, request: Request, state: PanelState, X: Any, means: Any, filters: GroupFilters
    ) -> Summed:
        """``means`` are those after each series' own end, or None if they are not known yet."""
        now = caught_up(state, filters.last_tick, plan.threads)
        if means is None or now is not state:
            means = forecasts.forecast(plan, now, request._replace(X=X)).mean()
        members = Members.of(now, means, filters.index.rows_of(now.attributes, len(now)), len(filters.index))
        unfitted = np.isnan(means[:, 0])
        early, shifted = (
            state.calendar.last < filters.last_tick,
            now.calendar.phase != filters.waiting.end.phase,
        )
        return cls(members, now.ids[early & ~unfitted], now.ids[shifted], now.ids[unfitted])

    @classmethod
    def join(cls, *parts: Summed) -> Summed:
        members, *named = zip(*parts, strict=True)
        return cls(Members.join(*members), *(join_all(each)[0] for each in named))

    def warning(self) -> FitWarning | None:
        notes = [
            f"{len(ids):,} series ({some(ids, np.arange(len(ids)))}) {words}"
            for ids, words in (
                (self.unfitted, "have no fit, and are left out of their groups."),
                (
                    self.shifted,
                    "have other times than their groups, and count in a step that overlaps theirs.",
                ),
                (
                    self.early,
                    "end before the panel does. They are forecast on to the same times, and count in their "
                    'groups. If they have stopped for good, choose end="common" and gaps="zero".',
                ),
            )
            if len(ids)
        ]
        return FitWarning(" ".join(notes)) if notes else None


@dataclass(frozen=True)
class Level:
    """Some groups of one grouping, laid out as series are. ``rows`` are theirs in the filters' index."""

    layout: Layout
    ids: pd.Index
    calendar: Calendar
    rows: NDArray[np.int64]

    @classmethod
    def of(cls, layout: Layout, wanted: Any, sums: Sums, index: GroupIndex | None = None) -> Level:
        index, by = index or sums.index, layout.id_columns
        grouping = [set(each) for each in index.groupings].index(set(by))
        ids, rows = index.ids[grouping], index.rows(grouping)
        if by != index.groupings[grouping]:
            ids, places = find_groups(ids, by, len(ids))
            rows = rows[np.argsort(places)]
        if wanted is not None:
            places = places_of(wanted, ids, "group")
            ids, rows = ids[places], rows[places]
        calendar = sums.end.take(np.zeros(len(ids), dtype=np.int64))
        return cls(layout, ids, calendar, rows)

    def __len__(self) -> int:
        return len(self.ids)

    def forecast(self, members: Members, filters: GroupFilters, threads: Threads) -> Forecast:
        forecast = members.forecast(filters, self.rows, threads)
        return replace(forecast, _couple=partial(_couple_groups, self, members, filters, threads))


def forecast(panel: FittedPanel, plan: Plan, request: Request) -> Forecast:
    """Return that of groups, or that of series whose paths are coupled."""
    if request.by is not None:
        level, summed, filters = panel.backend.compute(*_summed(panel, plan, request))
        return level.forecast(summed.members, filters, plan.threads)
    whole = panel.local()
    chosen = whole.chosen(plan, request.ids, False, request.horizon)
    apart = chosen.forecast(plan, request)
    assert whole.groups is not None
    return replace(
        apart, _couple=partial(_couple_series, whole.state, whole.groups.filters, chosen.state, apart)
    )


def predict(panel: FittedPanel, plan: Plan, request: Request, frame: Callable[..., Any], names: Any) -> Any:
    """``frame`` lays it out, with these ``names`` for its numbers. Without ``by`` the request is plain."""

    def of_series(state: PanelState, means: NDArray) -> Any:
        return frame(state, with_means(forecasts.forecast(plan, state, request), means))

    def of_groups(level: Level, summed: Summed, filters: GroupFilters) -> Any:
        return frame(level, level.forecast(summed.members, filters, plan.threads))

    backend = panel.backend
    if request.by is None:
        parts = backend.map(of_series, *_plain_means(panel, plan, request))
        return backend.frame(parts, lambda: plan.long_types(backend.dtypes, names))
    parts = backend.as_parts(backend.apply(of_groups, *_summed(panel, plan, request)))
    return backend.frame(parts, lambda: by_level(plan, request.by).long_types(backend.dtypes, names))


def by_level(plan: Plan, by: Any, ids: Any = None) -> Plan:
    """Return the plan whose ids are the columns of this grouping. ``ids`` are to choose among its groups."""
    columns = list(check_by(by, plan.layout)) or None
    if ids is not None and columns is None:
        raise ValueError("With by, ids chooses among the groups, and the whole panel is only one.")
    return replace(plan, layout=replace(plan.layout, id=columns, id_type=None))


def _plain_means(panel: FittedPanel, plan: Plan, request: Request) -> tuple[Parts, Parts]:
    """Return the lifted states and their means, which serve the series and every grouping."""

    def work() -> tuple[Parts, Parts]:
        states = panel.chosen(plan, None, False, request.horizon).states
        reading.split_future(panel.backend, plan.layout, states, None, None)  # Dask names what it lacks now
        return states, panel.backend.map(
            lambda state: forecasts.forecast(plan, state, request).mean(), states
        )

    assert panel.groups is not None
    check_switch("parameter_uncertainty", request.uncertain)
    return panel.groups.kept("means", request.horizon, work)


def _summed(panel: FittedPanel, plan: Plan, request: Request) -> tuple[Shared, Shared, Shared]:
    """Return the ``Level``, the ``Summed`` forecasts of the series, and the filters."""
    groups, backend, ids = panel.groups, panel.backend, request.ids
    layout = by_level(plan, request.by, ids).layout
    assert groups is not None
    check_switch("parameter_uncertainty", request.uncertain)
    level = backend.apply(lambda filters: Level.of(layout, ids, filters.waiting), groups.filters)

    if request.is_plain:
        states, means = _plain_means(panel, plan, request)
    else:
        states = panel.chosen(plan, None, False, request.horizon).states
        means = backend.map(lambda _: None, states)
    futures = reading.split_future(backend, plan.layout, states, request.X, request.exposure)
    each = partial(Summed.of, plan, request._replace(X=None))
    summed = backend.reduce(Summed.join, backend.map(each, states, futures, means, filters=groups.filters))
    warned = backend.warn(backend.apply(Summed.warning, summed), backend.as_parts(summed))
    return level, backend.reduce(Summed.join, warned), groups.filters


def _couple_series(
    everything: PanelState,
    filters: GroupFilters,
    state: PanelState,
    forecast: Forecast,
    paths: NDArray,
    generator: np.random.Generator,
) -> None:
    """The paths are of ``state``, which may be only some series of ``everything``."""
    n_groups = len(filters.index)

    def rows_of(series: PanelState) -> NDArray:
        """The steps of a series that ends early are at other times than the groups'."""
        rows = filters.index.rows_of(series.attributes, len(series))
        return np.where(series.calendar.last[:, None] == filters.last_tick, rows, -1)

    means = forecast.mean()
    rows = np.where(np.isnan(means[:, :1]), -1, rows_of(state))
    volumes = add_rows(volumes_of(everything)[:, None], rows_of(everything), n_groups)[:, 0]
    _couple(
        Members.of(state, means, rows, n_groups), volumes, rows, filters, forecast._threads, paths, generator
    )


def _couple_groups(
    level: Level, members: Members, filters: GroupFilters, threads: Threads, paths: NDArray, generator: Any
) -> None:
    """Groups are members in turn, of the groups that are named by some of their columns, and of the whole."""
    index, columns = filters.index, level.layout.id_columns
    above = [j for j, each in enumerate(index.groupings) if set(each) < set(columns)]
    if not above:
        return
    coarser = GroupIndex(*(tuple(part[j] for j in above) for part in (index.groupings, index.ids)))
    rows = coarser.rows_of(level.ids, len(level)) + (index.offsets[above] - coarser.offsets[:-1])
    rows[members.n[level.rows] == 0] = -1
    sums = (add_rows(each[level.rows].reshape(len(level), -1), rows, len(index)) for each in members)
    own = Members(*(values.reshape(each.shape) for values, each in zip(sums, members, strict=True)))
    _couple(own, members.volumes, rows, filters, threads, paths, generator)


def _couple(
    members: Members, volumes: NDArray, rows: NDArray, filters: GroupFilters, threads: Threads, *drawn: Any
) -> None:
    sizes = np.bincount(rows[rows >= 0], minlength=len(volumes))
    if len(used := np.flatnonzero((sizes > 1) & (members.volumes >= _MOST_OF_A_GROUP * volumes))):
        places = np.full(len(volumes) + 1, -1)
        places[used] = np.arange(len(used))
        couple(members.forecast(filters, used, threads), places[rows], threads, *drawn)

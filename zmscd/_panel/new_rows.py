"""Rows that follow a panel's last ones: taking them in, scoring them and flagging the improbable."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._fitted.columns import flag_columns
from zmscd._fitted.state import PanelState, is_everything
from zmscd._frames import Table, merge_series
from zmscd._panel.past_rows import steps_frame
from zmscd._panel.plan import Plan, take_series
from zmscd._panel.selection import empty_series


class Score(NamedTuple):
    total: float
    n_scored: int
    n_left_out: int  # observed counts of series that have no model


def update(plan: Plan, state: PanelState, table: Table) -> tuple[PanelState, NDArray[np.int64]]:
    """Return the state after the table's rows, and the places in it of the table's series."""
    assert table.known is not None
    ids, calendar, old, new = merge_series(state.ids, state.calendar, table)
    # A series that has had no count so far has no parameters to keep.
    waiting = state.fits.flags[table.known] & (int(Flag.NO_DATA) | int(Flag.INVALID)) == int(Flag.NO_DATA)
    fresh = table.known < 0
    if waiting.any():
        fresh |= waiting & (table.batch.count_observed() > 0)
    parts, sources = [state], np.empty(len(ids), dtype=np.int64)
    sources[old] = np.arange(len(state))

    def put(part: PanelState, series: NDArray) -> None:
        sources[new[series]] = sum(map(len, parts)) + np.arange(len(series))
        parts.append(part)

    if len(series := np.flatnonzero(~fresh)):
        moved = state.take(table.known[series]).updated(take_series(table, series).batch, plan.threads)
        if len(ids) == len(state) and is_everything(table.known[series], len(state)):
            return replace(moved, calendar=calendar), new
        put(moved, series)
    pools = state.pools
    if len(series := np.flatnonzero(fresh)):
        arrivals = take_series(table, series)
        if table.known[series].min() >= 0:
            waited = state.take(table.known[series])
            groups = waited.groups if arrivals.groups is None else arrivals.groups
            arrivals = replace(arrivals, groups=groups, attributes=waited.attributes)
        added = plan.fit(arrivals, pools, origins=calendar.first[new[series]])
        pools = added.pools
        put(added, series)
    return replace(PanelState.concatenate(parts).take(sources), ids=ids, calendar=calendar, pools=pools), new


def score(plan: Plan, models: PanelState, table: Table) -> Score:
    scores = models.log_scores(table.batch, plan.threads)
    scores = scores[~np.isnan(scores)]
    return Score(float(scores.sum()), len(scores), int(table.batch.count_observed().sum()) - len(scores))


def flag(level: float, plan: Plan, models: PanelState, table: Table) -> Any:
    counts = np.asarray(table.batch.counts, dtype=np.float64)
    one_step = models.one_step(table.batch, plan.threads)
    columns = flag_columns(one_step, table.batch, level, plan.alias)
    return steps_frame(table.layout, table.ids, table.calendar, table.batch, columns, ~np.isnan(counts))


def new_models(plan: Plan, table: Table, head: PanelState) -> PanelState | None:
    """Return the table's new series before their first step. They have a model only when pooled."""
    assert table.known is not None
    if not len(unknown := np.flatnonzero(table.known < 0)):
        return None
    groups, attributes = (
        None if each is None else each[unknown] for each in (table.groups, table.attributes)
    )
    ids, calendar = table.ids[unknown], table.calendar.take(unknown)
    return empty_series(plan.continuing(head), head, ids, calendar, groups, attributes)


def models_for(state: PanelState, added: PanelState | None, table: Table) -> PanelState:
    """Return a model for each of the table's series, given the ``new_models``."""
    assert table.known is not None
    places = table.known.copy()
    if added is not None:
        places[places < 0] = len(state) + np.arange(len(added))
        state = PanelState.concatenate([state, added])
    return state.take(places)

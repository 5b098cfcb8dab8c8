"""Rows that follow a panel's last ones: taking them in, scoring them and flagging the improbable."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._fitted import fingerprints
from zmscd._fitted.columns import flag_columns
from zmscd._fitted.state import PanelState, is_everything
from zmscd._frames import Table, merge_series
from zmscd._panel import late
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
    prints = None
    if state.fingerprints is not None:
        prints = fingerprints.blank(calendar.first)
        prints[old] = state.fingerprints
        fingerprints.take_in(prints, new, table.batch, table.calendar.first)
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
            return replace(moved, calendar=calendar, fingerprints=prints), new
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
    joined = PanelState.concatenate(parts).take(sources)
    return replace(joined, ids=ids, calendar=calendar, pools=pools, fingerprints=prints), new


def score(plan: Plan, models: PanelState, table: Table) -> Score:
    rows = late.as_reported(table)
    wanted = _sent(table) & ~np.isnan(rows.counts)
    scores = models.log_scores(rows, plan.threads)[wanted]
    scores = scores[~np.isnan(scores)]
    return Score(float(scores.sum()), len(scores), int(wanted.sum()) - len(scores))


def flag(level: float, plan: Plan, models: PanelState, table: Table) -> Any:
    rows = judged = table.batch
    one_step, steps = models.one_step(rows, plan.threads), table.steps
    if steps.so_far is not None:
        rows = replace(rows, counts=steps.so_far)
    if steps.bounded is not None:
        judged = late.at_least(rows, steps.bounded)
    columns = flag_columns(one_step, judged, level, plan.alias)
    if steps.factor is not None:
        columns[plan.alias] = columns[plan.alias] * steps.share / steps.factor
    wanted = _sent(table) & ~np.isnan(rows.counts)
    return steps_frame(table.layout, table.ids, table.calendar, rows, columns, wanted)


def _sent(table: Table) -> Any:
    return True if table.steps.sent is None else table.steps.sent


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

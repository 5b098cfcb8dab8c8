"""Rows that follow a panel's last ones: taking them in, scoring them and flagging the improbable."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch, ragged_positions
from zmscd._engines import engine
from zmscd._engines.fits import Fits
from zmscd._estimators.parameters import move_on, within_limit
from zmscd._frames import Table, merge_series, rows_frame
from zmscd._panel.forecasts import MODEL_NAME, empty_series
from zmscd._panel.plan import Plan, take_series
from zmscd._panel.state import PanelState, is_everything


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
        before = state.take(table.known[series])
        batch = _with_terms(before, take_series(table, series))
        moved = replace(before, fits=move_on(before.fits, batch, plan.threads))
        if len(ids) == len(state) and is_everything(table.known[series], len(state)):
            return replace(moved, calendar=calendar), new
        put(moved, series)
    pools = state.pools
    if len(series := np.flatnonzero(fresh)):
        arrivals = take_series(table, series)
        if arrivals.groups is None and state.groups is not None and table.known[series].min() >= 0:
            arrivals = replace(arrivals, groups=state.groups[table.known[series]])
        added = plan.fit(arrivals, pools, origins=calendar.first[new[series]])
        pools = added.pools
        put(added, series)
    return replace(PanelState.concatenate(parts).take(sources), ids=ids, calendar=calendar, pools=pools), new


def score(plan: Plan, state: PanelState, table: Table) -> Score:
    fits, batch = _models_for(plan, state, table)
    scores = engine.log_scores(fits, batch, plan.threads)
    scores = scores[~np.isnan(scores)]
    return Score(float(scores.sum()), len(scores), int(table.batch.count_observed().sum()) - len(scores))


def flag(plan: Plan, state: PanelState, table: Table, level: float) -> Any:
    fits, batch = _models_for(plan, state, table)
    counts = np.asarray(batch.counts, dtype=np.float64)
    forecast = engine.one_step(fits, batch, plan.threads)
    observed = ~np.isnan(counts)
    at_most, at_least = forecast.cdf(np.nan_to_num(counts)), forecast.sf(np.nan_to_num(counts) - 1)
    tail = 0.5 - level / 200
    verdicts = np.array(["normal", "low", "high", "no model"], dtype=object)
    verdict = np.select([np.isnan(at_most), at_least <= tail, at_most <= tail], [3, 2, 1], 0)
    columns = {
        state.layout.count: counts,
        MODEL_NAME: forecast.mean(),
        "p_low": at_most,
        "p_high": at_least,
        "flag": verdicts[verdict],
    }
    ticks, _ = ragged_positions(table.calendar.first, batch.lengths)
    series = np.repeat(np.arange(len(batch)), batch.lengths)
    return rows_frame(
        table.layout,
        table.ids,
        table.calendar,
        series[observed],
        {state.layout.time: ticks[observed]},
        {name: values[observed] for name, values in columns.items()},
    )


def _with_terms(before: PanelState, table: Table) -> Batch:
    return before.terms.attach(table.batch, table.calendar.first, before.calendar.first)


def _models_for(plan: Plan, state: PanelState, table: Table) -> tuple[Fits, Batch]:
    """Return a model for each of the table's series, and their steps. A new id has one only when pooled."""
    assert table.known is not None
    places, unknown = table.known.copy(), np.flatnonzero(table.known < 0)
    if len(unknown):
        groups = None if table.groups is None else table.groups[unknown]
        added = empty_series(plan, state, table.ids[unknown], table.calendar.take(unknown), groups)
        places[unknown] = len(state) + np.arange(len(unknown))
        state = PanelState.concatenate([state, added])
    before = state.take(places)
    return within_limit(before.fits, table.batch), _with_terms(before, table)

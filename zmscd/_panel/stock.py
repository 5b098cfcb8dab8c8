"""A panel's plan: an order for each item. Partitions plan their own items, and the rows meet here."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from zmscd._data.values import check_switch
from zmscd._decisions import orders
from zmscd._decisions.items import Items, due_by_step, read_arrivals, read_items
from zmscd._decisions.result import Planned, notes_on, result_frame
from zmscd._decisions.rows import find_ids
from zmscd._fitted.fitting import hash_ids
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar, read_future
from zmscd._frames.gaps import continue_to, last_position
from zmscd._frames.ids import join_all, locate_ids
from zmscd._frames.layout import is_frame
from zmscd._frames.table import LastTime, absent_series
from zmscd._panel import new_rows, reading
from zmscd._panel.backends.protocol import Backend, Parts
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.plan import Plan
from zmscd._panel.selection import new_series
from zmscd._util.limits import check_cells


class Job(NamedTuple):
    """What partitions need to know of the items. ``dated`` has the open orders by item and step."""

    ids: pd.Index
    policies: NDArray
    on_hand: NDArray[np.float64]
    on_order: NDArray[np.float64]
    dated: csr_array
    lost_sales: bool


def plan_orders(
    panel: FittedPanel, plan: Plan, items: Any, arrivals: Any, lost_sales: Any, X: Any, exposure: Any = None
) -> Any:
    lost_sales, panel = check_switch("lost_sales", lost_sales), panel.persist()
    backend, plan = panel.backend, panel._continuing(plan)
    (known, calendar), (head,) = all_series(backend, panel.states), backend.compute(panel._head)
    layout, items = head.layout, read_items(items, head.layout, known, calendar)
    is_new = items.places < 0
    seen = calendar.take(np.where(is_new, calendar.last.argmax(), items.places))
    end = None if plan.end == "own" else last_position(calendar)
    now = seen if end is None else continue_to(seen, end)
    arrivals = read_arrivals(arrivals, layout, items, known, now)
    horizon = int(orders.horizons(items.policies, lost_sales).max())
    cells = arrivals.item, np.minimum(arrivals.step - 1, horizon)
    dated = csr_array((arrivals.quantity, cells), shape=(len(is_new), horizon + 1))
    job = Job(items.ids, items.policies, items.terms["on_hand"], items.terms["on_order"], dated, lost_sales)

    parts = []
    if not is_new.all():
        if not is_frame(X) and is_new.any() and max(np.ndim(X) - 1, np.ndim(exposure)) > 1:
            raise ValueError("With new items, future values that differ by series must be a long frame X.")
        shared = backend.broadcast(job)
        states = backend.map(_if_planned, panel.chosen(plan, None, False, horizon).states, job=shared)
        futures = reading.split_future(backend, layout, states, X, exposure)
        parts = backend.collect(backend.map(partial(_plan, plan, end, exposure), states, futures, job=shared))
    if is_new.any():
        added = panel.lifted_here(_new_series(plan, panel, head, items, now), plan.threads, horizon)
        parts.append(_plan(plan, None, exposure, added, X, job))
    columns = [np.concatenate(each) for each in zip(*parts, strict=True)]
    planned = Planned._make(each[np.argsort(columns[0])] for each in columns)
    notes = notes_on(items, planned, arrivals, seen, now, lost_sales)
    frame = result_frame(layout, known, items, now, planned, notes)
    return backend.frame(backend.as_parts(backend.broadcast(frame)), lambda: dict(frame.dtypes))


def all_series(backend: Backend, parts: Parts) -> tuple[pd.Index, Calendar]:
    """Bring the ids and the calendar of all partitions' states or tables here."""
    found = backend.collect(backend.map(attrgetter("ids", "calendar"), parts))
    ids, calendars = zip(*found, strict=True)
    known, places = join_all(ids)
    return known, Calendar.concatenate(calendars).take(np.argsort(places))


def _if_planned(state: PanelState, job: Job) -> PanelState | None:
    """A partition without an item needs no future values."""
    return state if (locate_ids(state.ids, job.ids) >= 0).any() else None


def _plan(plan: Plan, end: int | None, exposure: Any, whole: Any, X: Any, job: Job) -> Planned | None:
    if whole is None:
        return None
    places = locate_ids(whole.ids, job.ids)
    items = np.argsort(places)[np.count_nonzero(places < 0) :]
    places = places[items]
    state, policies = _continued(plan, whole.take(places), end), job.policies[items]
    needed, steps = orders.cycle_ends(policies), orders.horizons(policies, job.lost_sales)
    horizon = int(steps.max())
    check_cells(len(state), horizon, what="the forecast")
    if is_frame(X) or (X is None and exposure is None):
        future = read_future(X, state.layout, state.ids, state.calendar, horizon, exposure, (needed, steps))
    else:
        future = _from_arrays(whole, places, X, exposure, int(needed.max()), horizon)
    forecast, seeds = state.forecast(horizon, *future, plan.threads), hash_ids(state.ids)
    order, edges = orders.runs_of_work(policies, job.lost_sales)
    decisions, demand = np.empty(len(items), dtype=orders.DECISION), np.empty(len(items))

    def work(first: int, last: int) -> None:
        series = order[first:last]
        own, n_steps = items[series], int(steps[series].max())
        due = due_by_step(policies[series], job.on_order[own], n_steps)
        due += job.dated[own][:, :n_steps].toarray()
        stock = orders.Stock(policies[series, None], job.on_hand[own, None], due[:, None])
        found = orders.decide(forecast._take(series, n_steps), stock, seeds[series], job.lost_sales)
        decisions[series], demand[series] = found[0][:, 0], found[1]

    plan.threads.map(work, edges)
    return Planned(items, decisions, demand, state.fits.flags, state.fits.n_observed > 0)


def _from_arrays(state: PanelState, series: NDArray, X: Any, exposure: Any, needed: int, horizon: int) -> Any:
    """Arrays are for all of the panel's series, as in a forecast. Their last step stands for later ones."""
    given = np.shape(X)[-2:-1] if X is not None else np.shape(exposure)[-1:]
    n_steps = max([needed, *given])
    future = read_future(X, state.layout, state.ids, state.calendar, n_steps, exposure)
    cells = np.ix_(series, np.minimum(np.arange(horizon), n_steps - 1))
    return [None if values is None else values[cells] for values in future]


def _continued(plan: Plan, state: PanelState, end: int | None) -> PanelState:
    """All orders are placed after the panel's last count, so a series that ends earlier is moved on to it."""
    if end is None:
        return state
    layout = state.layout
    gaps = "missing" if plan.gaps is None or layout.covariates or layout.exposure is not None else plan.gaps
    absent = absent_series(state.known, np.arange(len(state)), layout, gaps, LastTime(end))
    if absent is None:
        return state
    moved, _ = new_rows.update(plan.continuing(state), replace(state, lifts=None), absent)
    return replace(moved, lifts=state.lifts)


def _new_series(plan: Plan, panel: FittedPanel, head: PanelState, items: Items, now: Calendar) -> PanelState:
    """The items' columns say in which pool and groups the new ones are."""
    rows, is_new, layout = items.rows, items.places < 0, head.layout
    rows.refuse(
        is_new & (head.pools is None), "only AutoZM or a pooled panel can plan an item without history"
    )
    state = head if head.attributes is None else panel.state  # which has their neighbours
    known = (
        {} if state.attributes is None else dict(zip(layout.attributes, state.attributes.levels, strict=True))
    )
    columns = {name: rows.labels(name, level) for name, level in known.items() if rows.has(name)}
    columns |= {name: items.ids.get_level_values(j) for j, name in enumerate(layout.id_columns)}
    if head.pools is not None and head.pools.groups is not None:
        if layout.group not in columns:
            columns[layout.group] = rows.labels(layout.group, head.pools.groups)
        rows.refuse(
            is_new & (find_ids(head.pools.groups, columns[layout.group]) < 0), "the panel has no such group"
        )
    described = [
        {name: column[i] for name, column in columns.items() if not pd.isna(column[i])}
        for i in np.flatnonzero(is_new)
    ]
    calendar = replace(now, first=now.last + 1).take(is_new)
    return new_series(plan.continuing(head), state, items.ids[is_new], calendar, described)

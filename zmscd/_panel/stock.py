"""A panel's plan: an order for each item. Partitions plan their own items, and the rows come together here."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from zmscd._core.codes import Flag
from zmscd._decisions import orders
from zmscd._decisions.items import TARGETS, Arrivals, Items, due_by_step, read_arrivals, read_items
from zmscd._decisions.rows import find_header
from zmscd._engines.status import UNFITTED, describe_all
from zmscd._engines.warnings import some, warn
from zmscd._fitted.fitting import hash_ids
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar, Layout, read_future, rows_frame
from zmscd._frames.gaps import continue_to, last_position
from zmscd._frames.ids import join_all, locate_ids
from zmscd._frames.layout import is_frame
from zmscd._frames.table import Known, LastTime, absent_series
from zmscd._panel import new_rows, reading
from zmscd._panel.backends.protocol import Backend, Parts
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.forecasts import empty_series
from zmscd._panel.plan import Plan
from zmscd._util.limits import check_cells

_WORTH_A_NOTE = int(Flag.ALL_ZERO) | int(Flag.TOO_SHORT) | int(Flag.DISCONTINUED)


class Job(NamedTuple):
    """What partitions need to know of the items. ``dated`` has the open orders by item and step."""

    ids: pd.Index
    policies: NDArray
    on_hand: NDArray[np.float64]
    on_order: NDArray[np.float64]
    dated: csr_array
    lost_sales: bool


class Planned(NamedTuple):
    items: NDArray[np.int64]
    decisions: NDArray
    demand: NDArray[np.float64]
    flags: NDArray
    has_history: NDArray[np.bool_]


def plan_orders(
    panel: FittedPanel, plan: Plan, items: Any, arrivals: Any, lost_sales: Any, X: Any, exposure: Any = None
) -> Any:
    lost_sales, panel = check_lost_sales(lost_sales), panel.persist()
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
        states = backend.map(
            lambda state, job: _own_items(state, job)[0].size and state or None, panel.states, job=shared
        )
        futures = reading.split_future(backend, layout, states, X, exposure)
        parts = backend.collect(backend.map(partial(_plan, plan, end, exposure), states, futures, job=shared))
    if is_new.any():
        parts.append(_plan(plan, None, exposure, _new_series(plan, head, items, now), X, job))
    planned = Planned(*map(np.concatenate, zip(*parts, strict=True)))
    planned = Planned(*(each[np.argsort(planned.items)] for each in planned))
    notes = _notes(items, planned, arrivals, seen, now, lost_sales)
    frame = _frame(layout, known, items, now, planned, notes)
    # The whole result goes with the partition of one series, so that it keeps the items' order.
    first = head.ids[0]
    frames = backend.map(lambda state: frame if state.find(first) >= 0 else None, panel.states)
    return backend.frame(frames, lambda: dict(frame.dtypes))


def check_lost_sales(lost_sales: Any) -> bool:
    if not isinstance(lost_sales, bool | np.bool_):
        raise ValueError(f"lost_sales must be True or False, not {lost_sales!r}.")
    return bool(lost_sales)


def all_series(backend: Backend, parts: Parts) -> tuple[pd.Index, Calendar]:
    """Bring the ids and the calendar of all partitions' states or tables here."""
    ids, calendars = zip(
        *backend.collect(backend.map(lambda part: (part.ids, part.calendar), parts)), strict=True
    )
    known, places = join_all(ids)
    return known, Calendar.concatenate(calendars).take(np.argsort(places))


def _own_items(state: PanelState, job: Job) -> tuple[NDArray, NDArray]:
    """Return the items that are series of this state, and their places in it."""
    places = locate_ids(state.ids, job.ids)
    return np.flatnonzero(places >= 0), places[places >= 0]


def _plan(plan: Plan, end: int | None, exposure: Any, whole: Any, X: Any, job: Job) -> Planned | None:
    if whole is None:
        return None
    items, places = _own_items(whole, job)
    items, places = items[np.argsort(places)], np.sort(places)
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
        due = (
            due_by_step(policies[series], job.on_order[own], n_steps) + job.dated[own][:, :n_steps].toarray()
        )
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
    layout, known = state.layout, Known(state.ids, state.calendar, state.groups)
    gaps = "missing" if plan.gaps is None or layout.covariates or layout.exposure is not None else plan.gaps
    absent = absent_series(known, np.arange(len(state)), layout, gaps, LastTime(end))
    return state if absent is None else new_rows.update(plan.continuing(state), state, absent)[0]


def _new_series(plan: Plan, head: PanelState, items: Items, now: Calendar) -> PanelState:
    rows, is_new, groups = items.rows, items.places < 0, None
    rows.refuse(
        is_new & (head.pools is None), "only AutoZM or a pooled panel can plan an item without history"
    )
    if head.pools is not None and head.pools.groups is not None:
        groups = pd.Index(rows.frame[find_header(rows.frame.columns, head.layout.group, rows.name)])
        rows.refuse(is_new & (head.pools.locate(groups, len(groups)) < 0), "the panel has no such group")
        groups = groups[is_new]
    calendar = replace(now, first=now.last + 1).take(is_new)
    return empty_series(plan.continuing(head), head, items.ids[is_new], calendar, groups)


def _notes(
    items: Items, planned: Planned, arrivals: Arrivals, seen: Calendar, now: Calendar, lost_sales: bool
) -> NDArray[np.object_]:
    """Say in each row what a planner should know of it, and warn of what may be a mistake."""
    notes, flags = np.full(len(items.ids), "", dtype=object), planned.flags

    def note(marked: NDArray, words: Any, warning: str = "") -> None:
        places = np.flatnonzero(marked)
        for i in places.tolist():
            notes[i] += "; " * bool(notes[i]) + words(i)
        if warning and len(places):
            warn(f"{len(places):,} of {len(notes):,} items ({some(items.ids, places)}) {warning}")

    def units(counted: NDArray) -> NDArray:
        return np.bincount(arrivals.item, arrivals.quantity * counted, len(notes))

    failed, status = np.isnan(planned.decisions["order"]), describe_all(flags & (UNFITTED | _WORTH_A_NOTE))
    note(
        failed,
        lambda i: f"no order: {status[i] if flags[i] & UNFITTED else 'the forecast is too large'}",
        "have no forecast, and so no order; see their note. Only AutoZM or a pooled panel plans an item "
        "without history.",
    )
    note(~failed & ~planned.has_history, lambda i: "no history: planned from the panel")
    note(~failed & planned.has_history & (flags & _WORTH_A_NOTE != 0), status.__getitem__)
    if "on_hand" in items.rows.headers:
        note(np.isnan(items.rows.numbers("on_hand")), lambda i: "no stock given, taken as 0")
    note(seen.last < now.last, lambda i: f"no counts since {seen.show(seen.last[i], i)}")
    overdue, late = (
        units(arrivals.overdue),
        units(arrivals.step > orders.cycle_ends(items.policies)[arrivals.item]),
    )
    note(
        overdue > 0,
        lambda i: f"{overdue[i]:.0f} overdue, taken to arrive next",
        "have open orders dated at or before the last count. They are taken to arrive in the next step; "
        "leave them out if they have come.",
    )
    note(late > 0, lambda i: f"{late[i]:.0f} due too late to count")
    note(
        (items.terms["on_order"] > 0) & (items.terms["on_order"] == units(arrivals.step > 0)),
        lambda i: "on order and arrivals both count",
        "have as much on_order as in arrivals. The two are added; leave on_order out if they are the same "
        "orders.",
    )
    note(
        lost_sales & (items.terms["on_hand"] < 0),
        lambda i: f"{-items.terms['on_hand'][i]:.0f} owed",
        "have a stock below 0, although sales are lost. Those units are taken as owed, and are served first.",
    )
    return notes


def _frame(
    layout: Layout, known: pd.Index, items: Items, now: Calendar, planned: Planned, notes: NDArray
) -> Any:
    decisions, rows = planned.decisions, items.rows
    columns = {name: _whole(decisions[name]) for name in ("order", "order_up_to")}
    columns |= {"expected_demand": planned.demand, "safety_stock": decisions["order_up_to"] - planned.demand}
    columns |= {name: decisions[name].copy() for name in ("service_level", "fill_rate")} | {"note": notes}
    for name, values in items.terms.items():
        if name in rows.headers or name in rows.defaults:
            columns[f"target_{name}" if name in columns else name] = (
                values if name in TARGETS else _whole(values)
            )
    others = {}
    for name, column in rows.others.items():
        while name in (*layout.id_columns, *columns, *others):
            name = f"{name} (items)"
        others[name] = column
    if layout.backend != "pandas":
        columns |= {str(name): _plain_values(column) for name, column in others.items()}
    ids = known[items.places] if (items.places >= 0).all() else items.ids
    frame = rows_frame(layout, ids, now, np.arange(len(ids)), {}, columns)
    for name, column in others.items() if layout.backend == "pandas" else ():
        frame[name] = column.array
    return frame


def _whole(values: NDArray) -> NDArray:
    return values.astype(np.int64) if (values % 1 == 0).all() else values.copy()


def _plain_values(column: pd.Series) -> NDArray:
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy()
    return column.to_numpy(dtype=object, na_value=None)

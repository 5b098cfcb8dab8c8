"""The table of a plan: each item's order, a note on it, and what the user said of the item."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._decisions import orders
from zmscd._decisions.items import TARGETS, Arrivals, Items
from zmscd._engines.status import UNFITTED, describe_all
from zmscd._engines.warnings import some, warn
from zmscd._frames import Calendar, Layout, rows_frame

_WORTH_A_NOTE = int(Flag.ALL_ZERO) | int(Flag.TOO_SHORT) | int(Flag.DISCONTINUED)


class Planned(NamedTuple):
    items: NDArray[np.int64]
    decisions: NDArray
    demand: NDArray[np.float64]
    flags: NDArray
    has_history: NDArray[np.bool_]


def notes_on(
    items: Items, planned: Planned, arrivals: Arrivals, seen: Calendar, now: Calendar, lost_sales: bool
) -> NDArray[np.object_]:
    """Say in each row what a planner should know of it, and warn of what may be a mistake."""
    notes, flags = np.full(len(items.ids), "", dtype=object), planned.flags

    def note(marked: NDArray, words: Callable[[int], str], warning: str = "") -> None:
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
    overdue = units(arrivals.overdue)
    late = units(arrivals.step > orders.cycle_ends(items.policies)[arrivals.item])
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


def result_frame(
    layout: Layout, known: pd.Index, items: Items, now: Calendar, planned: Planned, notes: NDArray
) -> Any:
    decisions, rows = planned.decisions, items.rows
    columns = {name: _whole(decisions[name]) for name in ("order", "order_up_to")}
    columns |= {"expected_demand": planned.demand, "safety_stock": decisions["order_up_to"] - planned.demand}
    columns |= {name: decisions[name].copy() for name in ("service_level", "fill_rate")} | {"note": notes}
    for name, values in items.terms.items():
        if name in rows.headers or name in rows.defaults:
            label = f"target_{name}" if name in columns else name
            columns[label] = values if name in TARGETS else _whole(values)
    others: dict[Any, pd.Series] = {}
    for name, column in rows.others.items():
        while name in (*layout.id_columns, *others) or str(name).lower().replace(" ", "_") in columns:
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

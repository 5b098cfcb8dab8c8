"""The report's sections on orders and on alarms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zmscd._files.ids import join_parts
from zmscd._frames.ids import locate_ids
from zmscd._report.markup import Html, caution, join, lead, long_table, note, tag
from zmscd._report.outlook import link
from zmscd._report.request import Alarms, Orders, Request
from zmscd._report.words import amount, percent, several

MOST_LISTED = 2000


def orders(request: Request, found: Orders, charts: Mapping[int, int]) -> Html:
    order = np.argsort(-found.rows["order"].to_numpy(float, na_value=np.inf), kind="stable")[:MOST_LISTED]
    rows, ids, quantities = found.rows.iloc[order], found.ids[order], found.rows["order"]
    places = locate_ids(request.state.ids, ids).tolist()
    names = request.names if request.is_lone and len(ids) == 1 else list(map(str, join_parts(ids)))
    columns: dict[str, list[Any]] = {
        "Item": [link(name, charts.get(place)) for name, place in zip(names, places, strict=True)],
        "Order now": [tag("b", amount(value)) for value in rows["order"]],
    }
    heads = {
        "on_hand": "On hand",
        "on_order": "On order",
        "lead_time": f"Lead time in {request.unit.noun}s",
        "expected_demand": "Expected demand",
        "safety_stock": "Safety stock",
    }
    columns |= {head: list(map(amount, rows[name])) for name, head in heads.items() if name in rows}
    columns["Service level"], columns["Fill rate"] = (
        list(map(percent, rows[name])) for name in ("service_level", "fill_rate")
    )
    if rows["note"].any():
        columns["Note"] = list(rows["note"])
    n_ordered, n_items = int((quantities > 0).sum()), len(quantities)
    which = f", for {n_ordered:,} of the {n_items:,} items" * (n_items > 1)
    parts = [lead("Order ", tag("b", several(int(quantities.sum()), "unit")), f" now{which}.")]
    if not n_ordered:
        parts = [lead("Nothing needs to be ordered now.")]
    if n_failed := int(quantities.isna().sum()):
        parts.append(caution(f"For {several(n_failed, 'item')} no order could be worked out; see the note."))
    if "on_hand" not in rows:
        parts.append(caution("No stock was given, so these orders start from an empty shelf."))
    explained = note(
        "An order must last until the one after it arrives. The expected demand is for that time, and the "
        "safety stock is held on top of it. The service level is the chance of not running out, and the fill "
        "rate is the share of the demand that comes straight from the shelf.",
        f" Only the {len(rows):,} largest orders are listed; zmscd plan gives all." * (len(rows) < n_items),
    )
    return join([*parts, long_table(columns, words=["Note"]), explained])


def alarms(request: Request, found: Alarms, charts: Mapping[int, int]) -> Html:
    layout, unit = request.state.layout, request.unit
    rows = found.rows.assign(_series=found.series)
    rows["_is_latest"] = ~rows["_series"].duplicated(keep="last")
    n_steps = int(rows.groupby("_series").size().max()) if len(rows) else 0
    latest = rows[rows["alarm"].astype(bool)].drop_duplicates("_series", keep="last")
    latest = latest.sort_values(["_is_latest", "p"], ascending=[False, True], kind="stable")
    n_on, span = int(latest["_is_latest"].sum()), unit.span("last", n_steps)
    n_over, n_unjudged = len(latest) - n_on, int(rows.loc[rows["_is_latest"], "p"].isna().sum())
    if rows["p"].isna().all():
        return caution("There is too little history to tell what is usual, so there can be no alarms yet.")
    if request.is_lone:
        words = "An alarm is on." if n_on else f"An alarm in the {span} is over." if n_over else ""
    else:
        words = f"{n_on or 'No'} series {'have' if n_on > 1 else 'has'} an alarm now." * bool(len(latest))
        words += f" {n_over:,} {'more' if n_on else 'series'} had one in the {span}, which is over." * bool(
            n_over
        )
    parts = [lead(words or f"There was no alarm in the {span}.")]
    if len(shown := latest.iloc[:MOST_LISTED]):
        columns = {
            "Series": [link(request.names[i], charts.get(i)) for i in shown["_series"]],
            "Alarm": [tag("b", "on", class_="alarm") if is_on else "over" for is_on in shown["_is_latest"]],
            "From": _times(shown["since"]),
            "Latest": _times(shown[layout.time]),
            "Latest count": list(map(amount, shown[layout.count])),
            "Usual": list(map(amount, shown["expected"])),
            "Threshold": list(map(amount, shown["threshold"])),
        }
        parts.append(long_table(columns))
    explained = note(
        "An alarm says that counts are well above what is usual for the season when there is no outbreak. "
        "Evidence adds up, so a count that is only a little high can keep one on. About "
        f"{found.rate * 100:g}% of quiet {unit.noun}s have an alarm by chance.",
        f" {n_unjudged:,} series have too little history to be judged." * bool(n_unjudged),
        f" Only the first {len(shown):,} are listed; zmscd alarms gives all." * (len(shown) < len(latest)),
    )
    return join([*parts, explained])


def _times(column: pd.Series) -> list[str]:
    return [str(time).removesuffix(" 00:00:00") for time in column]

"""The items to plan and their open orders, checked and as arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._decisions.orders import COSTS, FILL_RATE, POLICY, SERVICE_LEVEL
from zmscd._decisions.rows import Rows, find_ids
from zmscd._engines.warnings import warn
from zmscd._frames import Calendar, Layout
from zmscd._frames.clock import NOT_A_TIME

ITEM_HEADERS = {
    "lead_time": "(supplier|replenishment|delivery)?leadtimes?|lead|lt|lieferzeit|wiederbeschaffungszeit",
    "review": "review(period|interval|time|cycle)?|ordercycle",
    "service_level": "(target)?(cycle)?service(level)?(target)?|csl|servicegrad",
    "fill_rate": "(target)?fill(rate)?(target)?",
    "holding_cost": "(holding|carrying)(costs?)?|lagerkosten",
    "shortage_cost": "(shortage|stockout|penalty|backorder|lostsales?)costs?|fehlmengenkosten",
    "on_hand": "(stock|inventory|qty|quantity|units)?onhand|(current|in)?stock|inventory|soh|(lager)?bestand",
    "on_order": "(stock|qty|quantity|units)?onorder|openorders?|bestellt",
    "pack": "(case)?pack(size)?|casesize|ordermultiple|vpe",
    "min_order": "min(imum)?order(size)?|moq|mindestbestellmenge",
    "new": "(is)?new(item)?",
}
ARRIVAL_HEADERS = {
    "quantity": "(open|order|ordered)?(quantity|qty)|units|menge",
    "date": "ds|time|datum|eta|liefer(datum|termin)|date|(due|arrival|arrives|delivery|expected)(date|time)?",
}
TARGETS = ("service_level", "fill_rate", "holding_cost", "shortage_cost")
LONGEST = 5_000  # steps of a lead time and a review together
_HIGHEST_TARGET = 1 - 1e-7  # what the tables of totals still resolve
_SECONDS = {"hours": 3600, "days": 86_400, "weeks": 7 * 86_400, "months": 365.2425 / 12 * 86_400}
_YES, _NO = {"true", "yes", "y", "x", "1", "1.0"}, {"false", "no", "n", "0", "0.0", ""}


@dataclass(frozen=True)
class Items:
    """One entry an item. ``terms`` has what the user said, with times in steps and targets as shares."""

    rows: Rows
    ids: pd.Index
    places: NDArray[np.int64]  # among the panel's series, or -1 for a new item
    policies: NDArray
    terms: dict[str, NDArray[np.float64]]


class Arrivals(NamedTuple):
    """Open orders. Step 1 is the first after the last count, and takes the overdue ones too."""

    item: NDArray[np.int64]
    step: NDArray[np.int64]
    quantity: NDArray[np.float64]
    overdue: NDArray[np.bool_]


def read_items(items: Any, layout: Layout, known: pd.Index, calendar: Calendar) -> Items:
    """A dict of single values without an id stands for all series."""
    if isinstance(items, Mapping) and not any(map(np.ndim, items.values())):
        ids = {name: known.get_level_values(j) for j, name in enumerate(layout.id_columns)}
        items = {**ids, **items} if ids.keys().isdisjoint(items) else items
    rows = Rows.of(items, "items", ITEM_HEADERS, layout.id_columns)
    if not len(rows):
        raise ValueError(f"{rows.name} has no rows.")
    ids = rows.ids_like(known)
    places = find_ids(known, ids)
    advice = "; mark an item that is new in a column called new"
    rows.refuse_unknown(ids, (places < 0) & ~_marks(rows, "new"), known, advice)
    codes = ids.to_flat_index().factorize()[0]
    rows.refuse(
        pd.Index(codes).duplicated(),
        lambda row: f"the item is in {rows.word} {rows.frame.index[(codes == codes[row]).argmax()]} too",
    )
    terms = _times(rows, calendar) | _targets(rows)
    for part in rows.defaults:
        if not (np.isnan(rows.amounts(part)[0]) & ~np.isnan(terms[part])).any():
            warn(f"The {part} for all items is not used: each row of {rows.name} has its own.", UserWarning)
    terms |= {"on_hand": rows.units("on_hand", 0), "on_order": rows.units("on_order", 0, least=0)}
    terms |= {"pack": rows.units("pack", 1, least=1), "min_order": rows.units("min_order", 0, least=0)}
    rows.doubt_others()
    return Items(rows, ids, places, _policies(terms), terms)


def check_defaults(typed: Mapping[str, Any], spell: Callable[[str], str]) -> dict[str, float]:
    """Return times and a target that were given for all items, as numbers. ``spell`` names one in errors."""
    frame = pd.DataFrame([{spell(part): text for part, text in typed.items()}])
    rows = Rows(frame, "the options", ITEM_HEADERS, (), word="")
    return {
        part: float((_share(rows, part) if part in TARGETS[:2] else rows.numbers(part))[0]) for part in typed
    }


def read_arrivals(arrivals: Any, layout: Layout, items: Items, known: pd.Index, now: Calendar) -> Arrivals:
    """``now`` is the items' calendar. Rows of the panel's other series are passed over."""
    none = Arrivals(np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0), np.empty(0, dtype=bool))
    if arrivals is None:
        return none
    rows = Rows.of(arrivals, "arrivals", ARRIVAL_HEADERS, layout.id_columns)
    if not len(rows):
        return none
    ids = rows.ids_like(known.append(items.ids[items.places < 0]) if (items.places < 0).any() else known)
    item = find_ids(items.ids, ids)
    rows.refuse_unknown(ids, (item < 0) & (find_ids(known, ids) < 0), known)
    times = rows.frame[layout.time] if layout.time in rows.frame else rows.column("date")
    rows.column("quantity")
    quantity = rows.units("quantity", np.nan, least=0)
    rows.refuse(times.isna().to_numpy(), "the date is missing; an order without one belongs in on_order")
    raw, clock = now.read_times(times.reset_index(drop=True), times.name)
    rows.refuse(raw == NOT_A_TIME, "the date is missing")
    kept, frequency = (item >= 0) & (quantity > 0), now.frequency
    item, instants = item[kept], clock.instants(raw)[kept]
    step = (frequency.positions(instants) - now.phase[item]) // frequency.step - now.last[item]
    overdue = instants <= now.instants(now.last[item], item)
    return Arrivals(item, np.maximum(step, 1), quantity[kept], overdue)


def due_by_step(policies: NDArray, on_order: NDArray, horizon: int) -> NDArray[np.float64]:
    """Spread open orders without a date evenly over the steps at which earlier reviews' orders arrive."""
    lead_time, review = np.floor(policies["lead_time"])[:, None], policies["review"][:, None]
    n_orders = np.maximum(np.floor(lead_time / review), 1)
    n_later = np.clip(np.ceil((lead_time - np.arange(horizon)) / review) - 1, 0, n_orders)
    n_later *= lead_time >= review
    return np.diff(np.ceil(on_order[:, None] * (n_orders - n_later) / n_orders), prepend=0)


def _times(rows: Rows, calendar: Calendar) -> dict[str, NDArray[np.float64]]:
    if "lead_time" not in rows.defaults:
        rows.column("lead_time")
    lead_time, review = (
        np.nan_to_num(
            np.round(rows.numbers(part) * _steps_in_unit(rows, part, calendar), 9),
            nan=rows.defaults.get(part, otherwise),
        )
        for part, otherwise in (("lead_time", np.nan), ("review", 1))
    )
    rows.require("lead_time", lead_time >= 0, "it must be 0 or more")
    rows.require("review", review >= 1, "it must be at least one step of the counts")
    rows.refuse(lead_time + review > LONGEST, f"lead time and review are past the limit of {LONGEST:,} steps")
    return {"lead_time": lead_time, "review": review}


def _steps_in_unit(rows: Rows, part: str, calendar: Calendar) -> float:
    """A header such as "Lead time (days)" holds for weekly counts too."""
    header = rows.headers.get(part)
    if (unit := rows.unit(part)) is None:
        return 1
    if (seconds := calendar.step_seconds) is None:
        warn(f"The counts have no dates, so the {unit} of {header!r} are taken as their steps.", UserWarning)
        return 1
    if calendar.frequency.unit in ("business", "open"):
        raise ValueError(
            f"The counts skip closed times, so {header!r} of {rows.name} is unclear. Give it in "
            f"{calendar.frequency.describe()}, in a column called {part}."
        )
    return _SECONDS[unit] / seconds


def _targets(rows: Rows) -> dict[str, NDArray[np.float64]]:
    found = {part: _share(rows, part) for part in TARGETS[:2]} | {p: rows.numbers(p) for p in TARGETS[2:]}
    has_share, has_cost = (
        ~np.isnan([found[p] for p in parts]).all(axis=0) for parts in (TARGETS[:2], TARGETS[2:])
    )
    for part in set(TARGETS) & set(rows.defaults):
        found[part][np.isnan(found[part]) & ~has_share & ~(has_cost & (part in TARGETS[:2]))] = rows.defaults[
            part
        ]
    service, fill, holding, shortage = (~np.isnan(found[part]) for part in TARGETS)
    choice = "service_level, fill_rate, or holding_cost with shortage_cost"
    n_targets = 1 * service + fill + (holding | shortage)
    rows.refuse(n_targets > 1, f"there are two targets; keep one of {choice}")
    rows.refuse(n_targets == 0, f"there is no target; give {choice}")
    rows.refuse(holding != shortage, "holding_cost and shortage_cost are needed together")
    rows.require("holding_cost", ~(found["holding_cost"] <= 0), "it must be above 0")
    rows.require("shortage_cost", ~(found["shortage_cost"] < 0), "it must be 0 or more")
    return found


def _share(rows: Rows, part: str) -> NDArray[np.float64]:
    """Read 0.95, 95 and 95% alike. A bare 5 or 0.95% is more likely a slip than a target."""
    values, has_sign = rows.amounts(part)
    in_percent = has_sign | (values >= 50)
    shares = np.where(in_percent, np.round(values / 100, 14), values)
    rows.require(part, shares != 1, "no stock is enough for a target of 100%; choose one such as 99.9%")
    valid = np.isnan(values) | ((shares > 0.01 * in_percent) & (shares < 1))
    rows.require(part, valid, "it must be above 0 and below 100%, written as 0.95 or 95%")
    return shares


def _policies(terms: dict[str, NDArray]) -> NDArray:
    policies = np.empty(len(terms["pack"]), dtype=POLICY)
    for name in ("lead_time", "review", "pack", "min_order"):
        policies[name] = terms[name]
    service, fill, holding, shortage = (terms[part] for part in TARGETS)
    policies["kind"] = np.select([service > 0, fill > 0], [SERVICE_LEVEL, FILL_RATE], COSTS)
    target = np.fmax(np.fmax(service, fill), shortage / (shortage + holding))
    policies["target"] = np.minimum(target, _HIGHEST_TARGET)
    return policies


def _marks(rows: Rows, part: str) -> NDArray[np.bool_]:
    if part not in rows.headers:
        return np.zeros(len(rows), dtype=bool)
    column = rows.column(part).astype(object)
    words = column.where(column.notna(), "").map(lambda cell: str(cell).strip().lower())
    rows.require(part, words.isin(_YES | _NO).to_numpy(), "it must be yes or no")
    return words.isin(_YES).to_numpy()

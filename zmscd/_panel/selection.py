"""The series that ``ids`` names, among them those that the panel has never seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._data.counts import shown
from zmscd._engines.warnings import warn
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar, Layout, Table
from zmscd._frames.attributes import as_known
from zmscd._frames.ids import as_ids, join_ids, locate_ids, nearest_id
from zmscd._frames.layout import column_names, is_frame, select_columns
from zmscd._panel.plan import Plan

_NAMED_IDS = 3


def wanted_ids(ids: Any, like: pd.Index) -> pd.Index:
    several_columns = isinstance(like, pd.MultiIndex)
    one_tuple = several_columns and isinstance(ids, tuple) and not any(map(pd.api.types.is_list_like, ids))
    wanted = as_ids([ids] if one_tuple or not pd.api.types.is_list_like(ids) else ids, like=like)
    if not len(wanted) or not wanted.is_unique or (not several_columns and wanted.hasnans):
        raise ValueError("ids must name at least one series, and each only once.")
    return wanted


def places_of(wanted: Any, known: pd.Index, what: str) -> NDArray[np.int64]:
    """Return the places of ids that must all be known. ``what`` they are is for the error."""
    wanted = wanted_ids(wanted, known)
    if ((places := locate_ids(known, wanted)) < 0).any():
        key = wanted[places.argmin()]
        raise ValueError(
            f"The panel has no {what} {shown(key)}. The nearest is {shown(nearest_id(known, key))}."
        )
    return places


def select(plan: Plan, state: PanelState, ids: Any) -> PanelState:
    """Return the series with these ids, in their order. A pooled panel takes new ones."""
    if is_frame(ids):
        ids = _by_id(ids, state.layout)
    wanted = wanted_ids(ids, state.ids)
    places = locate_ids(state.ids, wanted)
    unknown = np.flatnonzero(places < 0)
    if isinstance(ids, Mapping) and state.attributes is not None:  # known ones must keep their groups
        _attributes(
            state, wanted, places, [each if isinstance(each, Mapping) else {} for each in ids.values()]
        )
    if not len(unknown):
        return state.take(places)
    if state.pools is None:
        raise ValueError(
            f"The panel has no series {shown(wanted[unknown[0]])}. Only a pooled panel forecasts an id "
            f"without data. The nearest known id is {shown(nearest_id(state.ids, wanted[unknown[0]]))}."
        )
    new, values = wanted[unknown], list(ids.values()) if isinstance(ids, Mapping) else [None] * len(wanted)
    described = [_described(state, key, values[i]) for key, i in zip(new, unknown.tolist(), strict=True)]
    latest = state.calendar.take(np.full(len(new), state.calendar.last.argmax()))
    added = new_series(plan, state, new, replace(latest, first=latest.last + 1), described)
    joined, sorted_places = join_ids(state.ids, new)
    places[unknown] = len(state) + np.arange(len(unknown))
    if len(bare := new[[not each.keys() & state.layout.attributes for each in described]]):
        _warn_of_new(bare, state.ids)
    return replace(PanelState.concatenate([state, added]).take(places), ids=joined[sorted_places[places]])


def new_series(
    plan: Plan, state: PanelState, ids: pd.Index, calendar: Calendar, described: list[dict[Any, Any]]
) -> PanelState:
    """Return series without a step, which have these values in the columns of the pools and the groups."""
    layout, groups = state.layout, None
    if state.pools is not None and state.pools.groups is not None:
        if not all(layout.group in each for each in described):
            form = f"{{{layout.group!r}: value}}" if layout.attributes else "group"
            raise ValueError(f"Give each new id its {layout.group!r}, as in ids={{id: {form}}}.")
        groups = pd.Index([each[layout.group] for each in described], tupleize_cols=False)
        if (strange := state.pools.locate(groups, len(groups)) < 0).any():
            raise ValueError(f"The panel has no group {shown(groups[strange.argmax()])}.")
    if state.attributes is None:
        return empty_series(plan, state, ids, calendar, groups)
    from zmscd._groups.starts import among_neighbours

    attributes = _attributes(state, ids, np.full(len(ids), -1), described)
    _warn_of_new_groups(attributes, state.attributes)
    return among_neighbours(empty_series(plan, state, ids, calendar, groups, attributes), state)


def _by_id(frame: Any, layout: Layout) -> dict[Any, dict[Any, Any]]:
    """Return the ids of a frame, each with what its row says of the pool and the groups."""
    names = [name for name in (layout.group, *layout.attributes) if name in column_names(frame)]
    parts = [*(("id", name) for name in layout.id_columns), *(("group", name) for name in names)]
    columns = {
        name: nw.from_native(column, series_only=True).to_list()
        for name, column in select_columns(frame, parts, layout)[0].items()
    }
    described: dict[Any, dict[Any, Any]] = {}
    for row, key in enumerate(zip(*(columns[name] for name in layout.id_columns), strict=True)):
        given = {name: columns[name][row] for name in names if not pd.isna(columns[name][row])}
        if described.setdefault(key if len(key) > 1 else key[0], given) != given:
            raise ValueError(f"The rows of ids put {shown(key if len(key) > 1 else key[0])} into two groups.")
    return described


def _attributes(state: PanelState, ids: pd.Index, places: NDArray, described: list[Any]) -> pd.MultiIndex:
    rows = [[each.get(name) for name in state.layout.attributes] for each in described]
    return as_known(as_ids(rows, state.attributes), state.attributes, places, ids)


def _described(state: PanelState, key: Any, given: Any) -> dict[Any, Any]:
    """Return what a new id and the value given for it say of its pool and its groups."""
    layout = state.layout
    if not isinstance(given, Mapping):
        columns = layout.attributes if layout.group is None else (layout.group,)
        if given is not None and len(columns) > 1:
            raise ValueError(
                f"Name the groups of the new id {shown(key)}, as in {{id: {{{columns[0]!r}: value}}}}."
            )
        given = {} if given is None else dict.fromkeys(columns, given)
    if strange := [name for name in given if name not in (*layout.attributes, layout.group)]:
        raise ValueError(
            f"The new id {shown(key)} is given a {shown(strange[0])}, which is no column of groups."
        )
    parts = key if len(layout.id_columns) > 1 else (key,)
    return dict(zip(layout.id_columns, parts, strict=False)) | {
        name: value for name, value in given.items() if value is not None
    }


def _warn_of_new_groups(new: pd.MultiIndex, known: pd.MultiIndex) -> None:
    notes = [
        f"the {name} {shown(key)} (the nearest is {shown(nearest_id(seen, key))})"
        for name, own, seen in zip(known.names, new.levels, known.levels, strict=True)
        for key in own[locate_ids(seen, own) < 0][:_NAMED_IDS]
    ]
    if notes:
        warn(f"The panel has never seen {', '.join(notes)}. A new id starts from its other groups.")


def _warn_of_new(new: pd.Index, known: pd.Index) -> None:
    """An id without data may be a launch, or a slip of the finger."""
    named = ", ".join(
        f"{shown(key)} (the nearest known id is {shown(nearest_id(known, key))})" for key in new[:_NAMED_IDS]
    )
    more = f" and {len(new) - _NAMED_IDS:,} more" * (len(new) > _NAMED_IDS)
    warn(f"The panel has never seen {named}{more}. Such an id is forecast as a new series, from the pool.")


def empty_series(
    plan: Plan, state: PanelState, ids: pd.Index, calendar: Calendar, groups: Any, attributes: Any = None
) -> PanelState:
    """Return series that have had no step yet: with the prior of their pool, or else without a model."""
    width, layout = len(state.layout.covariate_names), state.layout
    batch = Batch(
        np.empty(0),
        np.zeros(len(ids) + 1, dtype=np.int64),
        np.empty((0, width)) if width else None,
        None if layout.exposure is None else np.empty(0),
    )
    poolless = np.zeros(len(ids), dtype=bool)
    pools = state.pools
    if pools is not None and pools.groups is not None and groups is not None:
        rows = pools.locate(groups, len(ids))
        poolless, groups = rows < 0, pools.groups[np.maximum(rows, 0)]
    table = Table(ids, batch, replace(calendar, last=calendar.first - 1), poolless, layout, groups)
    if state.attributes is not None:
        unknown = as_ids([[None] * state.attributes.nlevels] * len(ids), state.attributes)
        table = replace(table, attributes=unknown if attributes is None else attributes)
    added = replace(plan, standard_errors=False).fit(table, pools)
    return replace(added, standard_errors=np.full((len(ids), state.standard_errors.shape[1]), np.nan))

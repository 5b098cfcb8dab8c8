"""Forecasts of a panel's series, as distributions and as long frames."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zmscd._data.batch import Batch
from zmscd._data.counts import shown
from zmscd._engines.warnings import warn
from zmscd._fitted.columns import forecast_columns, quantile_names
from zmscd._fitted.history import History
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._frames import Calendar, Table, long_frame, read_future, rows_frame
from zmscd._frames.ids import as_ids, join_ids, locate_ids, nearest_id
from zmscd._panel.plan import Plan
from zmscd._util.limits import check_cells

_NAMED_IDS = 3


class Request(NamedTuple):
    """The arguments that all kinds of forecast share. ``uncertain`` is ``parameter_uncertainty``."""

    horizon: int
    X: Any = None
    exposure: Any = None
    ids: Any = None
    uncertain: Any = False


def forecast(plan: Plan, state: PanelState, request: Request, history: History | None = None) -> Forecast:
    """Given the series' ``history``, this and the frames below allow for the error of the estimates."""
    horizon = request.horizon
    check_cells(len(state), horizon, what="the forecast")
    X, exposure = read_future(request.X, state.layout, state.ids, state.calendar, horizon, request.exposure)
    return state.forecast(horizon, X, exposure, plan.threads, history)


def predict(
    levels: list[float], quantiles: list[float], plan: Plan, state: PanelState, request: Request, history: Any
) -> Any:
    check_cells(len(state), request.horizon, 1 + 2 * len(levels) + len(quantiles), what="the forecast")
    columns = forecast_columns(forecast(plan, state, request, history), levels, plan.alias, quantiles)
    return long_frame(state.layout, state.ids, state.calendar, columns)


def total(quantiles: list[float], plan: Plan, state: PanelState, request: Request, history: Any) -> Any:
    total = forecast(plan, state, request, history).total()
    columns = {plan.alias: np.array(total.mean())}
    if quantiles:
        names = quantile_names(quantiles, plan.alias)
        columns |= dict(zip(names, total.ppf(np.array(quantiles)[:, None]), strict=True))
    ends = {state.layout.time: state.calendar.last + request.horizon}
    return rows_frame(state.layout, state.ids, state.calendar, np.arange(len(state)), ends, columns)


def check_quantiles(quantiles: Any) -> list[float]:
    values = np.asarray(quantiles, dtype=object).ravel()
    for value in values:
        if not isinstance(value, Real) or not 0 < float(value) < 1:
            raise ValueError(f"A quantile is a probability above 0 and below 1, such as 0.95; got {value!r}.")
    return sorted({round(float(value), 14) for value in values})


def select(plan: Plan, state: PanelState, ids: Any) -> PanelState:
    """Return the series with these ids, in their order. A pooled panel takes new ones, with a warning."""
    if ids is None:
        return state
    several_columns = isinstance(state.ids, pd.MultiIndex)
    one_tuple = several_columns and isinstance(ids, tuple) and not any(map(pd.api.types.is_list_like, ids))
    wanted = as_ids([ids] if one_tuple or not pd.api.types.is_list_like(ids) else ids, like=state.ids)
    if not len(wanted) or not wanted.is_unique or (not several_columns and wanted.hasnans):
        raise ValueError("ids must name at least one series, and each only once.")
    places = locate_ids(state.ids, wanted)
    unknown = np.flatnonzero(places < 0)
    if not len(unknown):
        return state.take(places)
    if state.pools is None:
        raise ValueError(
            f"The panel has no series {shown(wanted[unknown[0]])}. Only a pooled panel forecasts an id "
            f"without data. The nearest known id is {shown(nearest_id(state.ids, wanted[unknown[0]]))}."
        )
    groups = None
    if state.pools.groups is not None:
        if isinstance(ids, Mapping):
            groups = pd.Index(list(ids.values()), tupleize_cols=False)[unknown]
        elif several_columns and state.layout.group in state.layout.id_columns:
            groups = wanted[unknown].get_level_values(state.layout.id_columns.index(state.layout.group))
        else:
            raise ValueError(f"Give each new id its {state.layout.group!r}, as in ids={{id: group}}.")
        if (strange := state.pools.locate(groups, len(groups)) < 0).any():
            raise ValueError(f"The panel has no group {shown(groups[strange.argmax()])}.")
    joined, sorted_places = join_ids(state.ids, wanted[unknown])
    latest = state.calendar.take(np.full(len(unknown), state.calendar.last.argmax()))
    added = empty_series(plan, state, wanted[unknown], replace(latest, first=latest.last + 1), groups)
    places[unknown] = len(state) + np.arange(len(unknown))
    _warn_of_new(wanted[unknown], state.ids)
    return replace(PanelState.concatenate([state, added]).take(places), ids=joined[sorted_places[places]])


def _warn_of_new(new: pd.Index, known: pd.Index) -> None:
    """An id without data may be a launch, or a slip of the finger."""
    named = ", ".join(
        f"{shown(key)} (the nearest known id is {shown(nearest_id(known, key))})" for key in new[:_NAMED_IDS]
    )
    more = f" and {len(new) - _NAMED_IDS:,} more" * (len(new) > _NAMED_IDS)
    warn(f"The panel has never seen {named}{more}. Such an id is forecast as a new series, from the pool.")


def empty_series(
    plan: Plan, state: PanelState, ids: pd.Index, calendar: Calendar, groups: pd.Index | None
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
    added = replace(plan, standard_errors=False).fit(table, pools)
    return replace(added, standard_errors=np.full((len(ids), state.standard_errors.shape[1]), np.nan))

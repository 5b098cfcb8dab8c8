"""Forecasts in the quantile layout of the hubverse, which forecast hubs such as FluSight collect."""

from __future__ import annotations

import datetime as dt
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import shown
from zmscd._engines.warnings import some, warn
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar
from zmscd._frames.attributes import check_by, find_groups
from zmscd._frames.ids import locate_ids
from zmscd._frames.layout import is_frame
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.forecasts import HUB_QUANTILES, Request, check_quantiles
from zmscd._panel.plan import Plan
from zmscd._panel.selection import wanted_ids
from zmscd._util.limits import check_cells, check_horizon


def hub_table(
    panel: Any,
    horizon: int,
    *,
    target: str,
    reference_date: Any = None,
    quantiles: Any = None,
    total_location: str | None = None,
    X: Any = None,
    ids: Any = None,
    by: Any = None,
    parameter_uncertainty: bool = False,
) -> Any:
    """Return a panel's forecast in the hubverse's quantile layout, as hubs such as FluSight take it.

    Parameters
    ----------
    panel : Panel
        A fitted panel whose times are dates, a day or more apart. Its ids are the locations.
    horizon : int
        The number of steps after the panel's last time. A series that ends early is forecast on to them.
    target : str
        The hub's name for what is forecast, such as ``"wk inc flu hosp"``.
    reference_date : date or str, optional
        The date of the step whose ``horizon`` is 0; by default the first step after the counts. If it is the
        day before a step's date, the panel's dates are taken as first days, and last days are written.
    quantiles : float or list of float, optional
        Probabilities; by default FluSight's 23, from 0.01 to 0.99.
    total_location : str, optional
        The name under which the whole panel is added as a location, which needs ``AutoZM`` and ``groups``.
        It also names a lone series without an id.
    ids : list, optional
        The series, or with ``by`` the groups, to write; by default all. The total always counts all.
    X, by, parameter_uncertainty : optional
        As in ``Panel.predict``. With ``by`` the groups are the locations.

    Returns
    -------
    DataFrame
        One row for each location, step and quantile, with ``reference_date``, ``target``, ``horizon``,
        ``target_end_date``, ``location``, ``output_type``, ``output_type_id`` and ``value``. A location
        without a forecast is left out, with a warning. On Dask or Spark it is a pandas frame.
    """
    if not hasattr(type(panel), "_fitted"):
        raise TypeError(f"hub_table takes a fitted Panel, not {type(panel).__name__}.")
    request = Request(check_horizon(horizon), X, None, ids, parameter_uncertainty, by)
    fitted = panel._fitted
    table = hub_frame(fitted, panel._plan(), request, target, reference_date, quantiles, total_location)
    if (library := fitted.state.layout.backend) == "pandas":
        return table
    columns = {name: column.tolist() for name, column in table.items()}
    return nw.from_dict(columns, backend=library).to_native()


def hub_frame(
    panel: FittedPanel,
    plan: Plan,
    request: Request,
    target: str,
    reference_date: Any,
    quantiles: Any,
    total_location: str | None,
) -> pd.DataFrame:
    state, quantiles = panel.state, check_quantiles(HUB_QUANTILES if quantiles is None else quantiles)
    if not quantiles:
        raise ValueError("A hub's file needs at least one quantile.")
    _check_name("target", target)
    reference, horizons, dates = _steps(state.calendar, request.horizon, reference_date)
    keys = _locations(state, request)
    names = [] if keys is None else list(map(_location, keys))
    if total_location is not None:
        names.append(_check_name("total_location", total_location))
    _check_locations(state, names, total_location, keys is not None)
    check_cells(len(names), request.horizon, len(quantiles), what="the forecast")

    def ask(request: Request) -> NDArray[np.float64]:
        return np.moveaxis(panel.forecast(plan, request).ppf(np.array(quantiles)[:, None, None]), 0, -1)

    if keys is None or request.by is not None:
        values = ask(request)
    else:
        values = _after_the_panel(ask, request, keys, state, len(quantiles))
    if len(names) > len(values):
        values = np.concatenate([values, ask(request._replace(ids=None, by=()))])
    known = np.isfinite(values).all(axis=(1, 2))
    if not known.any():
        raise ValueError("No location has a forecast: see the series' status in params_.")
    if len(lost := np.flatnonzero(~known)):
        warn(
            f"{len(lost):,} of {len(names):,} locations ({some(names, lost)}) have no forecast, and no rows."
        )
    location, step, level = np.indices(values[known].shape).reshape(3, -1)
    return pd.DataFrame(
        {
            "reference_date": reference,
            "target": target,
            "horizon": horizons[step],
            "target_end_date": dates.astype(object)[step],
            "location": np.array(names, dtype=object)[known][location],
            "output_type": "quantile",
            "output_type_id": np.array(quantiles)[level],
            "value": values[known].ravel().astype(np.int64),
        }
    )


def _check_name(argument: str, name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"{argument} must be the name that the hub uses, as text; got {name!r}.")
    return name


def _location(key: Any) -> str:
    return "/".join(str(part) for part in key if part != "") if isinstance(key, tuple) else str(key)


def _locations(state: PanelState, request: Request) -> pd.Index | None:
    """Return the ids of the series or groups, or None for the whole panel and for a series without an id."""
    if request.by is None:
        keys = None if state.layout.id is None and len(state) == 1 else state.ids
    else:
        by = check_by(request.by, state.layout)
        keys = find_groups(state.attributes, by, len(state))[0] if by else None
    if keys is None or request.ids is None:
        return keys
    if is_frame(request.ids):
        raise ValueError("ids must be a list of the locations' ids, not a frame.")
    return wanted_ids(request.ids, keys)


def _check_locations(state: PanelState, names: list[str], total: str | None, has_ids: bool) -> None:
    if not names:
        raise ValueError("The forecast has no id to be its location: give total_location (--total-location).")
    if total in names[:-1]:
        raise ValueError(
            f"The panel has a location {shown(total)} already. If that is the sum of the others, leave out "
            "total_location (--total-location), which would count them twice."
        )
    if (repeated := pd.Index(names).duplicated()).any():
        raise ValueError(f"Two ids would both be the location {shown(names[repeated.argmax()])}.")
    if total is not None and has_ids and state.layout.groupings is None:
        raise ValueError(
            "The total needs a fit by AutoZM with the whole as a group: groups=[], or --groups all."
        )


def _after_the_panel(ask: Any, request: Request, keys: pd.Index, state: PanelState, size: int) -> NDArray:
    """Return the series' quantiles for the steps after the panel's last, however early each of them ends."""
    places, last = locate_ids(state.ids, keys), state.calendar.last
    lags = np.where(places < 0, 0, last.max() - last[places])
    if not lags.any():
        return ask(request)
    values = np.empty((len(keys), request.horizon, size))
    for lag in np.unique(lags).tolist():
        longer = request._replace(horizon=check_horizon(request.horizon + lag), ids=keys[lags == lag])
        values[lags == lag] = ask(longer)[:, lag:]
    return values


def _steps(calendar: Calendar, horizon: int, reference_date: Any) -> tuple[Any, NDArray, NDArray]:
    """Return the reference date, and each coming step's horizon and date."""
    if calendar.clock.kind == "integer":
        raise ValueError("A hub's file needs dates, and the panel's times are integers: fit it with dates.")
    if (calendar.phase != calendar.phase[0]).any():
        raise ValueError("A hub's locations share their dates, and these series fall on different days.")
    times: Any = calendar.local_times(np.arange(calendar.first.min(), calendar.last.max() + horizon + 2))
    days = times.astype("M8[D]")
    if (days[1:] == days[:-1]).any():
        raise ValueError("A hub's file has dates without times: add the counts up to days or longer steps.")
    own, ends = days[:-1], days[1:] - np.timedelta64(1, "D")
    dates = ends if calendar.clock.kind == "period" else own
    reference = dates[-horizon] if reference_date is None else _as_day(reference_date)
    if reference not in dates and reference in ends:
        dates = ends
        warn(
            f"The panel's dates are taken as the first days of their steps: the step of {own[-horizon]} is "
            f"written as its last day, {ends[-horizon]}."
        )
    if reference not in dates:
        raise ValueError(
            f"The reference date {reference} is not the date of a step from {dates[0]} to {dates[-1]}, the "
            f"last of the forecast. The first step after the counts has the date {dates[-horizon]}."
        )
    horizons = np.arange(len(dates)) - np.searchsorted(dates, reference)
    return reference.item(), horizons[-horizon:], dates[-horizon:]


def _as_day(date: Any) -> np.datetime64:
    """Text must be as a hub writes it, since 01/02/2024 could be either of two days."""
    with suppress(TypeError, ValueError):
        if isinstance(date, dt.date | np.datetime64):
            date = pd.Timestamp(date).strftime("%Y-%m-%d")
        return np.datetime64(dt.date.fromisoformat(date))
    raise ValueError(f"The reference date must be a date such as 2024-11-23, not {date!r}.")

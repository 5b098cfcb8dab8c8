"""Forecasts of a panel's series, as distributions and as long frames."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from zmscd._fitted.columns import forecast_columns
from zmscd._fitted.history import History
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._frames import Calendar, Layout, long_frame, read_future, rows_frame
from zmscd._panel.plan import Plan
from zmscd._util.limits import check_cells

HUB_QUANTILES = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)


class Rows(Protocol):
    """What the rows of a forecast stand for: series, or groups of them."""

    @property
    def layout(self) -> Layout: ...

    @property
    def ids(self) -> pd.Index: ...

    @property
    def calendar(self) -> Calendar: ...


class Request(NamedTuple):
    """The arguments that all kinds of forecast share. ``uncertain`` is ``parameter_uncertainty``."""

    horizon: int
    X: Any = None
    exposure: Any = None
    ids: Any = None
    uncertain: Any = False
    by: Any = None

    @property
    def is_plain(self) -> bool:
        return self.X is None and self.exposure is None


def forecast(plan: Plan, state: PanelState, request: Request, history: History | None = None) -> Forecast:
    """Given the series' ``history``, it allows for the error of the estimates."""
    horizon = request.horizon
    check_cells(len(state), horizon, what="the forecast")
    X, exposure = read_future(request.X, state.layout, state.ids, state.calendar, horizon, request.exposure)
    return state.forecast(horizon, X, exposure, plan.threads, history)


def steps_frame(
    levels: list[float], quantiles: list[float], alias: str, rows: Rows, forecast: Forecast
) -> Any:
    check_cells(*forecast.shape, 1 + 2 * len(levels) + len(quantiles), what="the forecast")
    return long_frame(
        rows.layout, rows.ids, rows.calendar, forecast_columns(forecast, levels, alias, quantiles)
    )


def totals_frame(
    levels: list[float], quantiles: list[float], alias: str, rows: Rows, forecast: Forecast
) -> Any:
    columns = forecast_columns(forecast.total(), levels, alias, quantiles)
    ends = {rows.layout.time: rows.calendar.last + forecast.shape[1]}
    return rows_frame(rows.layout, rows.ids, rows.calendar, np.arange(len(rows.ids)), ends, columns)


def check_quantiles(quantiles: Any) -> list[float]:
    values = np.asarray(quantiles, dtype=object).ravel()
    for value in values:
        if not isinstance(value, Real) or not 0 < float(value) < 1:
            raise ValueError(f"A quantile is a probability above 0 and below 1, such as 0.95; got {value!r}.")
    return sorted({round(float(value), 14) for value in values})

"""What a report is about, and the results that its sections share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.paper.spec import Spec
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._panel import Panel, forecasts
from zmscd._panel.past_rows import Past


@dataclass(frozen=True)
class Request:
    """``panel`` was fitted in this process. ``featured`` holds the places of the series to show in full."""

    panel: Panel
    title: str
    horizon: int
    levels: list[float]
    future: pd.DataFrame | None
    featured: NDArray | None

    @cached_property
    def state(self) -> PanelState:
        return self.panel._fitted.state

    @cached_property
    def batch(self) -> Batch:
        fitted = self.panel._fitted
        if len(fitted.tables) == 1:
            return fitted.tables[0].batch
        past = Past.of(fitted._history, self.state, fitted.tables)  # open steps have a table of their own
        return replace(past.rows, counts=past.counts)

    @property
    def is_parametric(self) -> bool:
        """Tell the paper's model, with its named parameters and stationary intensity, from ``AutoZM``."""
        return isinstance(self.state.fits.spec, Spec)

    @property
    def lacks_future(self) -> bool:
        layout = self.state.layout
        return self.future is None and (bool(layout.covariates) or layout.exposure is not None)

    def forecast(self, series: NDArray) -> Forecast:
        plan = self.panel._plan().continuing(self.state)
        return forecasts.forecast(plan, self.state.take(series), forecasts.Request(self.horizon, self.future))

    def counts(self, series: int) -> NDArray:
        return self.batch.counts[self.batch.offsets[series] : self.batch.offsets[series + 1]]

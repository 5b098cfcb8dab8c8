"""What a report is about, and the results that its sections share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions
from zmscd._engines.status import UNFITTED
from zmscd._files.ids import join_parts
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._frames.attributes import Grouping
from zmscd._groups.index import GroupIndex
from zmscd._panel import forecasts
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.past_rows import Past
from zmscd._panel.plan import Plan
from zmscd._report.words import Unit

_NEARLY_COMPLETE = 0.95  # the share of a step's cases after which it is drawn as any other


class Alarms(NamedTuple):
    """What ``Panel.alarms`` says of the latest steps, with the place of each row's series."""

    rows: pd.DataFrame
    series: NDArray[np.int64]
    rate: float


class Orders(NamedTuple):
    """What ``Panel.plan`` says, with the items' ids."""

    rows: pd.DataFrame
    ids: pd.Index


@dataclass(frozen=True)
class Request:
    """``panel`` was fitted on ``data`` in this process. ``featured`` has the places of the series to show.

    ``groupings`` begin with the whole, and ``attributes`` has the series' values in their columns. The model
    need not know them. ``origins`` are the options of the backtest that were given. ``summary`` returns a
    series' statistical summary as HTML.
    """

    panel: FittedPanel
    plan: Plan
    data: pd.DataFrame
    title: str
    horizon: int
    levels: list[float]
    future: pd.DataFrame | None
    featured: NDArray[np.int64]
    groupings: tuple[Grouping, ...]
    attributes: pd.MultiIndex | None
    origins: dict[str, Any]
    summary: Callable[[int], str]
    orders: Orders | None = None
    alarms: Alarms | None = None

    @property
    def state(self) -> PanelState:
        return self.panel.state

    @property
    def is_lone(self) -> bool:
        return len(self.state) == 1

    @property
    def is_auto(self) -> bool:
        return self.plan.spec.engine == "auto"

    @cached_property
    def unit(self) -> Unit:
        return Unit.of(self.state.calendar)

    @cached_property
    def names(self) -> list[str]:
        if self.state.layout.id is None:
            return [self.title]
        return list(map(str, join_parts(self.state.ids)))

    @cached_property
    def is_fitted(self) -> NDArray[np.bool_]:
        return self.state.fits.flags & UNFITTED == 0

    @cached_property
    def groups(self) -> tuple[GroupIndex, NDArray[np.int64]]:
        """All groups, and each series' rows among them by grouping."""
        return GroupIndex.of(self.groupings, self.attributes, len(self.state))

    @cached_property
    def batch(self) -> Batch:
        tables = self.panel.tables
        if len(tables) == 1 and tables[0].steps.so_far is None:
            return tables[0].batch
        past = Past.of(self.panel._history, self.state, tables)  # open steps have a table of their own
        return replace(past.rows, counts=past.counts)

    @cached_property
    def n_incomplete(self) -> int:
        """The number of last steps whose counts will still grow."""
        table = self.panel.tables[-1]
        if table.steps.share is None:
            return self.plan.incomplete
        return int(table.batch.count(table.steps.share < _NEARLY_COMPLETE).max())

    @cached_property
    def latest(self) -> NDArray[np.float64]:
        """Each series' sum over as many of its last steps as the forecast has."""
        return self.sums_of_last(self.horizon)

    @cached_property
    def by_size(self) -> NDArray[np.int64]:
        """The series' places, the largest first, by a whole year so that the season matters little."""
        return np.lexsort((-self.sums_of_last(max(self.horizon, self.unit.a_year or 52)), ~self.is_fitted))

    @cached_property
    def forecast(self) -> Forecast | None:
        """None if the model needs future values that were not given."""
        layout = self.state.layout
        if self.future is None and (layout.covariates or layout.exposure is not None):
            return None
        state = self.panel.chosen(self.plan, None, False, self.horizon).state
        request = forecasts.Request(self.horizon, self.future)
        return forecasts.forecast(self.plan.continuing(state), state, request)

    @cached_property
    def means(self) -> NDArray[np.float64]:
        shape = len(self.state), self.horizon
        return np.broadcast_to(np.nan, shape) if self.forecast is None else self.forecast.mean()

    def counts(self, series: int) -> NDArray:
        return self.batch.counts[self.batch.offsets[series] : self.batch.offsets[series + 1]]

    def time(self, series: int, ahead: int = 0) -> str:
        """Return the time of a series' last step, or of one so many steps later."""
        return self.state.calendar.show(self.state.calendar.last[series] + ahead, series)

    def sums_of_last(self, n_steps: int) -> NDArray[np.float64]:
        lengths = np.minimum(self.batch.lengths, n_steps)
        counts = self.batch.counts[ragged_positions(self.batch.offsets[1:] - lengths, lengths)[0]]
        series = np.repeat(np.arange(len(lengths)), lengths)
        return np.bincount(series, np.nan_to_num(counts), len(lengths)).astype(np.float64)

"""A fitted panel that lives in this process."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zmscd._data.encoded import Arrays, Encoded
from zmscd._engines.warnings import NEEDS_ATTENTION, warn_of_series
from zmscd._fitted import formats
from zmscd._fitted.history import History
from zmscd._fitted.series import SeriesState
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._frames import Table
from zmscd._frames.layout import is_frame
from zmscd._panel import forecasts, new_rows, past_rows
from zmscd._panel.findings import Findings
from zmscd._panel.member import Inputs, member_state
from zmscd._panel.plan import Plan


@dataclass(frozen=True)
class LocalPanel:
    """A loaded panel has no ``inputs``, and keeps none."""

    state: PanelState
    from_frame: bool
    inputs: Inputs | None = None

    @classmethod
    def fit(cls, plan: Plan, data: Any, X: Any, exposure: Any) -> LocalPanel:
        return cls.fit_table(plan, plan.read(data, X, exposure), is_frame(data))

    @classmethod
    def fit_table(cls, plan: Plan, table: Table, from_frame: bool = True) -> LocalPanel:
        state = plan.fit(table)
        if state.layout.id is not None or len(state) > 1:
            Findings.of_fit(state).warn(table.notes)
        elif (flags := int(state.fits.flags[0])) & NEEDS_ATTENTION:
            warn_of_series(flags, state.unused_covariates())
        return cls(state, from_frame, Inputs.of(table, plan.threads))

    @classmethod
    def decode(cls, version: int, meta: dict[str, Any], arrays: Arrays) -> LocalPanel:
        return cls(formats.decode(version, meta, arrays), bool(meta["from_frame"]))

    def encode(self, for_pickle: bool = False) -> Encoded:
        meta, arrays = formats.encode(self.state, for_pickle)
        return meta | {"from_frame": self.from_frame}, arrays

    @property
    def tables(self) -> tuple[Table, ...]:
        return self.inputs.tables if self.inputs else ()

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return self.state.parameter_frame()

    def local(self) -> LocalPanel:
        return self

    def local_with_rows(self) -> LocalPanel:
        return self

    def persist(self) -> LocalPanel:
        return self

    def forecast(
        self, plan: Plan, horizon: int, X: Any, exposure: Any, ids: Any, uncertain: Any = False
    ) -> Forecast:
        state, history = self._chosen(plan, ids, uncertain)
        return forecasts.forecast(plan, state, horizon, X, exposure, history)

    def predict(
        self,
        plan: Plan,
        horizon: int,
        levels: list[float],
        X: Any,
        exposure: Any,
        ids: Any,
        uncertain: Any = False,
    ) -> Any:
        state, history = self._chosen(plan, ids, uncertain)
        return forecasts.predict(plan, state, horizon, levels, X, exposure, history)

    def predict_total(
        self,
        plan: Plan,
        horizon: int,
        quantiles: list[float],
        X: Any,
        exposure: Any,
        ids: Any,
        uncertain: Any = False,
    ) -> Any:
        state, history = self._chosen(plan, ids, uncertain)
        return forecasts.predict_total(plan, state, horizon, quantiles, X, exposure, history)

    def update(self, plan: Plan, data: Any, X: Any, exposure: Any) -> LocalPanel:
        if _has_no_rows(data):
            return self
        plan, before = plan.continuing(self.state), self.state
        table = plan.read(data, X, exposure, after=before)
        state, places = new_rows.update(plan, before, table)
        Findings.of_update(before, state, table, places).warn()
        return LocalPanel(state, self.from_frame, self.inputs and self.inputs.extended(table))

    def score(self, plan: Plan, data: Any, X: Any, exposure: Any) -> new_rows.Score:
        plan = plan.continuing(self.state)
        return new_rows.score(plan, self.state, self._read(plan, data, X, exposure))

    def flag(self, plan: Plan, data: Any, level: float, X: Any, exposure: Any) -> Any:
        plan = plan.continuing(self.state)
        return new_rows.flag(plan, self.state, self._read(plan, data, X, exposure), level)

    def fitted(self, plan: Plan, levels: list[float], ids: Any) -> Any:
        state = forecasts.select(plan.continuing(self.state), self.state, ids)
        return past_rows.fitted(plan, state, self.history(state).rows(), levels)

    def components(self, plan: Plan, ids: Any) -> Any:
        state = forecasts.select(plan.continuing(self.state), self.state, ids)
        return past_rows.components(plan, state, self.history(state).rows())

    def history(self, state: PanelState) -> History:
        """Return the rows of some of the panel's series."""
        history = self.inputs.history(state.ids) if self.inputs else None
        if history is None:
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(
                "This needs the panel's counts, which a saved model does not hold, nor a panel whose input "
                "has changed since the fit. Fit the panel again."
            )
        return history

    def member(self, key: Any) -> SeriesState | None:
        """Return the state of one series, or None if there is no such id."""
        if (place := self.state.find(key)) < 0:
            return None
        return member_state(self.state.take(np.array([place])), self.inputs, self.from_frame)

    def _chosen(self, plan: Plan, ids: Any, uncertain: Any) -> tuple[PanelState, History | None]:
        state = forecasts.select(plan.continuing(self.state), self.state, ids)
        return state, self.history(state) if state.needs_history(uncertain) else None

    def _read(self, plan: Plan, data: Any, X: Any, exposure: Any) -> Table:
        table = plan.read(data, X, exposure, after=self.state)
        Findings.of_rows(table).warn()
        return table


def _has_no_rows(data: Any) -> bool:
    lazy = hasattr(data, "__dask_graph__")
    return is_frame(data) and not lazy and getattr(data, "shape", (None,))[0] == 0

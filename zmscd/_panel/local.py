"""A fitted panel that lives in this process."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zmscd._engines.warnings import NEEDS_ATTENTION, some, warn_of_panel, warn_of_series
from zmscd._estimators.parameters import unused_covariates
from zmscd._estimators.state import SeriesState
from zmscd._frames import Table
from zmscd._frames.layout import is_frame
from zmscd._panel import forecasts, new_rows
from zmscd._panel.member import member_state, own_copy
from zmscd._panel.plan import Plan
from zmscd._panel.state import PanelState


@dataclass(frozen=True)
class LocalPanel:
    """``tables`` are what the fit and each update read. A loaded panel has none, and keeps none."""

    state: PanelState
    from_frame: bool
    tables: tuple[Table, ...] = ()

    @classmethod
    def fit(cls, plan: Plan, data: Any, X: Any, exposure: Any) -> LocalPanel:
        table = plan.read(data, X, exposure)
        state = plan.fit(table)
        flags, unused = state.fits.flags, unused_covariates(state.fits, state.coefficient_names)
        if state.layout.id is not None or len(state) > 1:
            warn_of_panel(flags, state.ids, unused)
        elif flags[0] & NEEDS_ATTENTION:
            warn_of_series(int(flags[0]), unused)
        return cls(state, is_frame(data), (table,))

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return self.state.parameter_frame()

    def local(self) -> LocalPanel:
        return self

    def persist(self) -> LocalPanel:
        return self

    def predict(self, plan: Plan, horizon: int, levels: list[float], X: Any, exposure: Any, ids: Any) -> Any:
        plan = plan.continuing(self.state)
        return forecasts.predict(plan, forecasts.select(plan, self.state, ids), horizon, levels, X, exposure)

    def predict_total(
        self, plan: Plan, horizon: int, quantiles: list[float], X: Any, exposure: Any, ids: Any
    ) -> Any:
        plan = plan.continuing(self.state)
        state = forecasts.select(plan, self.state, ids)
        return forecasts.predict_total(plan, state, horizon, quantiles, X, exposure)

    def update(self, plan: Plan, data: Any, X: Any, exposure: Any) -> LocalPanel:
        if _has_no_rows(data):
            return self
        plan, before = plan.continuing(self.state), self.state
        table = plan.read(data, X, exposure, after=before)
        state, places = new_rows.update(plan, before, table)
        assert table.known is not None
        # Only what is news: a status that the fit has warned of is not repeated every night.
        flags = state.fits.flags[places] & ~np.where(table.known >= 0, before.fits.flags[table.known], 0)
        unused = unused_covariates(state.fits[places[flags != 0]], state.coefficient_names)
        warn_of_panel(flags, table.ids, unused, _skipped_note(table, table.known >= 0))
        return LocalPanel(state, self.from_frame, self.tables and (*self.tables, own_copy(table)))

    def score(self, plan: Plan, data: Any, X: Any, exposure: Any) -> new_rows.Score:
        plan = plan.continuing(self.state)
        return new_rows.score(plan, self.state, self._read(plan, data, X, exposure))

    def flag(self, plan: Plan, data: Any, level: float, X: Any, exposure: Any) -> Any:
        plan = plan.continuing(self.state)
        return new_rows.flag(plan, self.state, self._read(plan, data, X, exposure), level)

    def member(self, key: Any) -> SeriesState | None:
        """Return the state of one series, or None if there is no such id."""
        place = self.state.ids.get_indexer(pd.Index([key], tupleize_cols=False))
        return None if place[0] < 0 else member_state(self.state.take(place), self.tables, self.from_frame)

    def _read(self, plan: Plan, data: Any, X: Any, exposure: Any) -> Table:
        table = plan.read(data, X, exposure, after=self.state)
        warn_of_panel(np.empty(0, dtype=np.int32), table.ids, notes=_skipped_note(table, True))
        return table


def _has_no_rows(data: Any) -> bool:
    return is_frame(data) and getattr(data, "shape", (None,))[0] == 0


def _skipped_note(table: Table, concerned: Any) -> list[str]:
    skipped = np.flatnonzero(table.invalid & concerned)
    if not len(skipped):
        return []
    return [
        f"The new rows of {len(skipped):,} series ({some(table.ids, skipped)}) hold invalid values, and are "
        "all taken as missing."
    ]

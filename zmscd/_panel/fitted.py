"""A fitted panel, on any back end. The functions after the class are the work of one partition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from zmscd._data.encoded import Arrays, Encoded
from zmscd._engines.warnings import NEEDS_ATTENTION, warn_of_series
from zmscd._fitted import formats
from zmscd._fitted.columns import interval_bounds, quantile_names
from zmscd._fitted.history import History
from zmscd._fitted.series import SeriesState
from zmscd._fitted.state import PanelState, Pools
from zmscd._forecast import Forecast
from zmscd._frames import Table
from zmscd._frames.ids import join_all, locate_ids
from zmscd._frames.layout import is_frame
from zmscd._frames.table import join_tables
from zmscd._panel import forecasts, history, new_rows, past_rows, reading
from zmscd._panel.backends.local import Local
from zmscd._panel.backends.protocol import Backend, Like, Parts, Shared, long_types
from zmscd._panel.findings import Findings, warn_of
from zmscd._panel.plan import Plan, take_series
from zmscd._panel.pools import estimate_pools

Work = Callable[..., Any]


@dataclass(frozen=True)
class FittedPanel:
    """``states`` has a PanelState for each partition. They all hold the same pools.

    ``tables`` has the partitions' tables of the fit and of each update, and is never persisted. A loaded
    panel has none, and keeps none. In this process the first has ``checksums``, and the others are copies.
    Elsewhere the states cannot be looked at, so ``fit_plan`` stands for them.
    """

    states: Parts
    from_frame: bool = True
    backend: Backend = field(default_factory=Local)
    tables: tuple[Parts, ...] = ()
    checksums: Any = None
    fit_plan: Any = None

    @classmethod
    def fit(cls, plan: Plan, data: Any, X: Any, exposure: Any) -> FittedPanel:
        return cls.fit_tables(*reading.read(plan, data, X, exposure), is_frame(data))

    @classmethod
    def fit_tables(cls, backend: Backend, plan: Plan, tables: Parts, from_frame: bool = True) -> FittedPanel:
        results = backend.map(partial(_fit, plan), tables, pools=estimate_pools(backend, plan, tables))
        checksums = history.checksums_of(tables, plan.threads) if backend.in_process else None
        return cls(_warned_states(backend, results, plan), from_frame, backend, (tables,), checksums, plan)

    @classmethod
    def decode(cls, version: int, meta: dict[str, Any], arrays: Arrays) -> FittedPanel:
        return cls(formats.decode(version, meta, arrays), bool(meta["from_frame"]))

    def encode(self, for_pickle: bool = False) -> Encoded:
        meta, arrays = formats.encode(self.state, for_pickle)
        return meta | {"from_frame": self.from_frame}, arrays

    @property
    def state(self) -> PanelState:
        """All series' parameters and last states, in this process."""
        return self.states if self.backend.in_process else self._gathered

    @cached_property
    def parameters(self) -> Any:
        def types() -> dict[Any, Any]:
            layout = self.fit_plan.layout
            types: dict[Any, Any] = {
                **dict.fromkeys(self.fit_plan.parameter_names(), float),
                "status": "string",
            }
            if (group := layout.group) not in (None, *layout.id_columns):
                types[f"group_{group}" if group in types else group] = Like(group)
            return types

        return self.backend.frame(
            self.backend.map(PanelState.parameter_frame, self.states), types, by_id=True
        )

    def local(self, with_rows: bool = False) -> FittedPanel:
        return self._here(self.state, with_rows)

    def persist(self) -> FittedPanel:
        return self if self.backend.in_process else replace(self, states=self.backend.persist(self.states))

    def member(self, key: Any) -> SeriesState | None:
        """Return the state of one series, or None if there is no such id. Its counts do not travel."""
        if not (found := self.backend.collect(self.backend.map(partial(_find, key), self.states))):
            return None
        one, tables = found[0], self.tables if self.backend.in_process else ()
        return SeriesState.of(
            one,
            named=self.from_frame,
            labelled=self.from_frame,
            index_name=one.layout.time if self.from_frame else None,
            history=history.find_history(one.ids, tables, self.checksums),
            kept={"standard_errors": one.standard_errors[0]} if one.standard_errors.size else {},
        )

    def forecast(
        self, plan: Plan, horizon: int, X: Any, exposure: Any, ids: Any, uncertain: Any = False
    ) -> Forecast:
        panel = self._chosen(plan, ids, uncertain) if ids is not None else self.local(uncertain is not False)
        return panel._forecasts(partial(forecasts.forecast, horizon=horizon), plan, X, exposure, uncertain)

    def predict(
        self, plan: Plan, horizon: int, levels: list[float], X: Any, exposure: Any, ids: Any, uncertain: Any
    ) -> Any:
        panel, work = (
            self._chosen(plan, ids, uncertain),
            partial(forecasts.predict, horizon=horizon, levels=levels),
        )
        parts = panel._forecasts(work, plan, X, exposure, uncertain)
        return panel._long_frame(parts, [plan.alias, *interval_bounds(levels, plan.alias)])

    def predict_total(
        self,
        plan: Plan,
        horizon: int,
        quantiles: list[float],
        X: Any,
        exposure: Any,
        ids: Any,
        uncertain: Any,
    ) -> Any:
        work = partial(forecasts.predict_total, horizon=horizon, quantiles=quantiles)
        panel = self._chosen(plan, ids, uncertain)
        parts = panel._forecasts(work, plan, X, exposure, uncertain)
        return panel._long_frame(parts, [plan.alias, *quantile_names(quantiles, plan.alias)])

    def fitted(self, plan: Plan, levels: list[float], ids: Any) -> Any:
        panel = self._chosen(plan, ids, with_rows=True)
        plan = panel._continuing(plan)
        work = partial(_on_past_rows, partial(past_rows.fitted, levels=levels), plan, panel._history)
        parts = panel.backend.map(work, panel.states, *panel.tables)
        return panel._long_frame(parts, [plan.layout.count, plan.alias, *interval_bounds(levels, plan.alias)])

    def components(self, plan: Plan, ids: Any) -> Any:
        panel = self._chosen(plan, ids, with_rows=True)
        backend, plan = panel.backend, panel._continuing(plan)
        work = partial(_on_past_rows, past_rows.components, plan, panel._history)

        def types() -> dict[Any, Any]:
            """The columns depend on the fit, so one series is worked out now to show them."""
            (one,) = backend.compute(backend.apply(work, panel._head, *panel._rows_of(panel._head)))
            return dict(one.dtypes) | long_types(plan.layout, [])

        return backend.frame(backend.map(work, panel.states, *panel.tables), types)

    def update(self, plan: Plan, data: Any, X: Any, exposure: Any) -> FittedPanel:
        if self.backend.in_process and _has_no_rows(data):
            return self
        panel, plan, tables = self._receive(plan, data, X, exposure, to_keep=True)
        results = panel.backend.map(partial(_update, plan), panel.states, tables, head=panel._head)
        if self.tables and self.backend.in_process:
            tables = replace(tables, batch=tables.batch.take(np.arange(len(tables.ids))))
        return replace(
            self,
            states=_warned_states(panel.backend, results),
            backend=self.backend.widened(panel.backend, [*plan.layout.id_columns, plan.layout.group]),
            tables=self.tables and (*self.tables, tables),
        )

    def score(self, plan: Plan, data: Any, X: Any, exposure: Any) -> new_rows.Score:
        panel, plan, tables = self._receive(plan, data, X, exposure)
        parts = panel.backend.collect(panel._judge(new_rows.score, plan, tables))
        return new_rows.Score(*map(sum, zip((0.0, 0, 0), *parts, strict=True)))  # type: ignore[arg-type]

    def flag(self, plan: Plan, data: Any, level: float, X: Any, exposure: Any) -> Any:
        panel, plan, tables = self._receive(plan, data, X, exposure)
        parts = panel._judge(partial(new_rows.flag, level=level), plan, tables)
        # With a common end, series without a new row are there too.
        types = long_types(
            plan.layout, [plan.layout.count, plan.alias, "p_low", "p_high"], plan.end == "common"
        )
        return panel.backend.frame(parts, lambda: types | {"flag": "string"})

    def _receive(
        self, plan: Plan, data: Any, X: Any, exposure: Any, to_keep: bool = False
    ) -> tuple[FittedPanel, Plan, Parts]:
        """Read new rows, and give every partition the pools with which to work through them.

        Return the panel with those pools and the new frame's back end, the plan, and the new tables.
        """
        plan = self._continuing(plan)
        backend, tables = reading.read_new(self.backend, plan, self.states, self._head, data, X, exposure)
        pools = backend.apply(attrgetter("pools"), self._head)
        if to_keep and plan.layout.group is not None:
            pools = estimate_pools(backend, plan, tables, pools)
        return (
            replace(self, backend=backend, states=backend.map(replace, self.states, pools=pools)),
            plan,
            tables,
        )

    def _judge(self, work: Work, plan: Plan, tables: Parts) -> Parts:
        tables = warn_of(self.backend, self.backend.map(Findings.of_rows, tables), tables)
        return self.backend.map(partial(_on_new_rows, work, plan), self.states, tables, head=self._head)

    def _forecasts(self, work: Work, plan: Plan, X: Any, exposure: Any, uncertain: Any) -> Parts:
        plan = self._continuing(plan)
        futures = reading.split_future(self.backend, plan.layout, self.states, X, exposure)
        each = partial(_forecast, partial(work, exposure=exposure), plan, self._history, uncertain)
        return self.backend.map(each, self.states, futures, *(() if uncertain is False else self.tables))

    def _long_frame(self, parts: Parts, numbers: list[Any]) -> Any:
        return self.backend.frame(parts, lambda: long_types(self.fit_plan.layout, numbers))

    def _continuing(self, plan: Plan) -> Plan:
        """Return the fit's plan with those of the panel's present options that may change after a fit."""
        if self.backend.in_process:
            return plan.continuing(self.states)
        return replace(self.fit_plan, gaps=plan.gaps, end=plan.end, errors=plan.errors, alias=plan.alias)

    def _chosen(self, plan: Plan, ids: Any, with_rows: Any) -> FittedPanel:
        """Return the series that ``ids`` names as a panel in this process, or all where they are."""
        if ids is None:
            return self
        return self._here(
            forecasts.select(plan.continuing(self.state), self.state, ids), with_rows is not False
        )

    def _here(self, state: PanelState, with_rows: bool) -> FittedPanel:
        if self.backend.in_process:
            return replace(self, states=state)
        tables = self.backend.compute(*self._rows_of(self.backend.broadcast(state))) if with_rows else ()
        return FittedPanel(state, tables=tuple(table for table in tables if table is not None))

    def _rows_of(self, state: Shared) -> list[Shared]:
        """Return one table of these series for the fit, and one for each update."""
        parts = (self.backend.map(_rows_of, tables, state=state) for tables in self.tables)
        return [self.backend.reduce(lambda *tables: join_tables(tables), each) for each in parts]

    @property
    def _history(self) -> Callable[..., History]:
        if self.backend.in_process:
            return partial(history.kept_history, self.checksums)
        return partial(history.reread_history, self.backend.name)

    @cached_property
    def _head(self) -> Shared:
        """Some series, which show the model, the calendar and the pools to a partition that has none."""
        if self.backend.in_process:
            return self.states
        firsts = self.backend.map(lambda state: state.take(np.zeros(1, dtype=np.int64)), self.states)
        return self.backend.reduce(lambda first, *_: first, firsts)

    @cached_property
    def _gathered(self) -> PanelState:
        parts = self.backend.collect(self.states)
        ids, places = join_all([part.ids for part in parts])
        return replace(PanelState.concatenate(parts).take(np.argsort(places)), ids=ids)


def _warned_states(backend: Backend, results: Parts, fit_plan: Plan | None = None) -> Parts:
    states, findings = (backend.map(itemgetter(j), results) for j in range(2))
    return warn_of(backend, findings, states, fit_plan)


def _has_no_rows(data: Any) -> bool:
    lazy = hasattr(data, "__dask_graph__")
    return is_frame(data) and not lazy and getattr(data, "shape", (None,))[0] == 0


def _fit(plan: Plan, table: Table, pools: Pools | None) -> tuple[PanelState, Findings | None]:
    state = plan.fit(table, pools)
    if state.layout.id is not None or len(state) > 1:
        return state, Findings.of_fit(state, table)
    if (flags := int(state.fits.flags[0])) & NEEDS_ATTENTION:
        warn_of_series(flags, state.unused_covariates())
    return state, None


def _update(
    plan: Plan, state: PanelState | None, table: Table | None, head: PanelState
) -> tuple[PanelState | None, Findings | None]:
    if table is None:
        return state, None
    before = state or head
    after, places = new_rows.update(plan.continuing(before), before, table)
    return after if state else after.take(np.sort(places)), Findings.of_update(before, after, table, places)


def _on_new_rows(
    work: Work, plan: Plan, state: PanelState | None, table: Table | None, head: PanelState
) -> Any:
    return None if table is None else work(plan.continuing(state or head), state or head, table)


def _on_past_rows(work: Work, plan: Plan, find: Work, state: PanelState | None, *tables: Table | None) -> Any:
    return None if state is None else work(plan, state, find(state, tables).rows())


def _forecast(
    work: Work,
    plan: Plan,
    find: Work,
    uncertain: Any,
    state: PanelState | None,
    X: Any,
    *tables: Table | None,
) -> Any:
    if state is None:
        return None
    return work(plan, state, X=X, history=find(state, tables) if state.needs_history(uncertain) else None)


def _find(key: Any, state: PanelState) -> PanelState | None:
    return None if (place := state.find(key)) < 0 else state.take(np.array([place]))


def _rows_of(table: Table, state: PanelState) -> Table | None:
    series = np.flatnonzero(locate_ids(state.ids, table.ids) >= 0)
    return take_series(table, series) if len(series) else None

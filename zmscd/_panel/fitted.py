"""A fitted panel, on any back end. Work for partitions must not hold the panel, which would travel too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import attrgetter, itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from zmscd._data.encoded import Arrays, Encoded
from zmscd._fitted import formats
from zmscd._fitted.columns import interval_bounds, quantile_names
from zmscd._fitted.history import History
from zmscd._fitted.series import SeriesState
from zmscd._fitted.state import PanelState, Pools
from zmscd._fitted.wild import warn_of_lone
from zmscd._forecast import Forecast
from zmscd._frames import Table
from zmscd._frames.ids import join_all, locate_ids
from zmscd._frames.layout import is_frame
from zmscd._frames.table import join_tables
from zmscd._panel import forecasts, new_rows, past_rows, reading
from zmscd._panel.backends.local import Local
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.findings import Findings, warn_of
from zmscd._panel.forecasts import Request
from zmscd._panel.plan import Plan, take_series
from zmscd._panel.pools import advance_pools, estimate_pools
from zmscd._panel.selection import select
from zmscd._util.limits import MAX_HORIZON
from zmscd._util.threads import ONE_THREAD, Threads

if TYPE_CHECKING:
    from zmscd._panel.groups import PanelGroups

Work = Callable[..., Any]


@dataclass(frozen=True)
class FittedPanel:
    """``states`` has a PanelState for each partition. They all hold the same pools.

    ``tables`` has the partitions' tables of the fit and of each update, and is never persisted. A loaded
    panel has none, and keeps none. In this process the first has ``checksums``, and the others are copies.
    Elsewhere the states cannot be looked at, so ``fit_plan`` stands for them. ``groups`` are those of
    a panel with groupings. Their modules load AutoZM's, so they are imported only then.
    """

    states: Parts
    from_frame: bool = True
    backend: Backend = field(default_factory=Local)
    tables: tuple[Parts, ...] = ()
    checksums: Any = None
    fit_plan: Any = None
    groups: PanelGroups | None = None

    @classmethod
    def fit(cls, plan: Plan, data: Any, X: Any, exposure: Any, censored: Any = None) -> FittedPanel:
        return cls.fit_tables(*reading.read(plan, data, X, exposure, censored), is_frame(data))

    @classmethod
    def fit_tables(cls, backend: Backend, plan: Plan, tables: Parts, from_frame: bool = True) -> FittedPanel:
        results = backend.map(partial(_fit, plan), tables, pools=estimate_pools(backend, plan, tables))
        checksums = past_rows.checksums_of(tables, plan.threads) if backend.in_process else None
        panel = cls(_warned_states(backend, results, plan), from_frame, backend, (tables,), checksums, plan)
        return panel.grouped(plan, tables)

    @classmethod
    def decode(cls, version: int, meta: dict[str, Any], arrays: Arrays) -> FittedPanel:
        panel = cls(formats.decode(version, meta, arrays), bool(meta["from_frame"]))
        if panel.state.layout.groupings is None:
            return panel
        from zmscd._groups.filters import GroupFilters
        from zmscd._panel.groups import PanelGroups

        return replace(panel, groups=PanelGroups(GroupFilters.decode(meta["sums"], arrays, panel.state)))

    def encode(self, for_pickle: bool = False) -> Encoded:
        meta, arrays = formats.encode(self.state, for_pickle)
        if self.groups is not None:
            meta["sums"], more = self._gathered_groups.filters.encode()
            arrays |= more
        return meta | {"from_frame": self.from_frame}, arrays

    def grouped(self, plan: Plan, tables: Parts) -> FittedPanel:
        """Finish a fit or an update. The states are new, and have just seen these tables."""
        if plan.layout.groupings is None:
            return self
        from zmscd._panel.groups import take_in

        states, groups = take_in(self.backend, plan, self.states, tables, self.groups)
        return replace(self, states=states, groups=groups)

    @property
    def state(self) -> PanelState:
        """All series' parameters and last states, in this process."""
        return self.states if self.backend.in_process else self._gathered

    @cached_property
    def parameters(self) -> Any:
        def types() -> dict[Any, Any]:
            plan = self.fit_plan
            types = dict.fromkeys(plan.parameter_names(), "float64") | {"status": "string"}
            if (group := plan.layout.group) not in (None, *plan.layout.id_columns):
                types[f"group_{group}" if group in types else group] = self.backend.dtypes[group]
            return types

        frames = self.backend.map(PanelState.parameter_frame, self.states)
        return self.backend.frame(frames, types, by_id=True)

    def local(self, with_rows: bool = False, state: PanelState | None = None) -> FittedPanel:
        """Return the panel in this process, or only the series of ``state``."""
        groups = self.groups and self._gathered_groups if state is None else None
        state = state or self.state
        if self.backend.in_process:
            return replace(self, states=state, groups=groups)
        # New ids have no rows. Those of other series tell this panel from a loaded one, which has no tables.
        all_new = (state.calendar.last < state.calendar.first).all()
        wanted = self._head if all_new else self.backend.broadcast(state)
        tables = self.backend.compute(*self._rows_of(wanted)) if with_rows else ()
        return FittedPanel(state, tables=tuple(table for table in tables if table is not None), groups=groups)

    def persist(self) -> FittedPanel:
        if self.backend.in_process:
            return self
        if self.groups is None:
            return replace(self, states=self.backend.persist(self.states))
        *states, filters = self.backend.persist([*self.states, self.groups.filters])
        return replace(self, states=states, groups=type(self.groups)(filters))

    def member(self, key: Any, threads: Threads = ONE_THREAD) -> SeriesState | None:
        """Return the state of one series, or None if there is no such id. Its counts do not travel."""

        def find(state: PanelState) -> PanelState | None:
            return None if (place := state.find(key)) < 0 else state.take(np.array([place]))

        if not (found := self.backend.collect(self.backend.map(find, self.states))):
            return None
        one, tables = found[0], self.tables if self.backend.in_process else ()
        if self.groups is not None:
            one = self.lifted_here(one, threads, MAX_HORIZON)
            one = replace(one, layout=replace(one.layout, groupings=None), attributes=None, volumes=None)
        return SeriesState.of(
            one,
            named=self.from_frame,
            labelled=self.from_frame,
            index_name=one.layout.time if self.from_frame else None,
            history=past_rows.find_history(one.ids, tables, self.checksums),
            kept={"standard_errors": one.standard_errors[0]} if one.standard_errors.size else {},
        )

    def forecast(self, plan: Plan, request: Request) -> Forecast:
        if self.groups is not None or request.by is not None:
            from zmscd._panel import by_groups

            return by_groups.forecast(self, self._continuing(plan), request)
        with_rows = request.uncertain is not False
        panel = self.chosen(plan, request.ids, with_rows).local(with_rows)
        return panel._forecasts(lambda _, forecast: forecast, plan, request)

    def predict(
        self, plan: Plan, request: Request, levels: list[float], quantiles: list[float], total: bool = False
    ) -> Any:
        frame = partial(
            forecasts.totals_frame if total else forecasts.steps_frame, levels, quantiles, plan.alias
        )
        names = plan.alias, *interval_bounds(levels, plan.alias), *quantile_names(quantiles, plan.alias)
        if request.by is not None or (self.groups is not None and request.is_plain and request.ids is None):
            from zmscd._panel import by_groups

            return by_groups.predict(self, self._continuing(plan), request, frame, names)
        panel = self.chosen(plan, request.ids, request.uncertain is not False, request.horizon)
        return panel._long_frame(panel._forecasts(frame, plan, request), *names)

    def fitted(self, plan: Plan, levels: list[float], ids: Any) -> Any:
        panel = self.chosen(plan, ids, with_rows=True)
        find, plan = panel._history, panel._continuing(plan)

        def each(state: PanelState | None, *tables: Table | None) -> Any:
            return state and past_rows.fitted(levels, plan, state, find(state, tables).rows())

        parts = panel.backend.map(each, panel.states, *panel.tables)
        return panel._long_frame(parts, plan.layout.count, plan.alias, *interval_bounds(levels, plan.alias))

    def components(self, plan: Plan, request: Request) -> Any:
        """A horizon of 0 asks for the past alone. A panel without its counts can still show its future."""
        panel = self.chosen(plan, request.ids, True, request.horizon)
        backend, find, plan = panel.backend, panel._history, panel._continuing(plan)
        futures = backend.map(lambda _: None, panel.states)
        if request.horizon:
            futures = reading.split_future(backend, plan.layout, panel.states, request.X, request.exposure)
        request = request._replace(X=None)  # each partition gets only its own

        def each(request: Request, state: PanelState | None, X: Any, *tables: Table | None) -> Any:
            past = find(state, tables).rows() if state and (tables or not request.horizon) else None
            return state and past_rows.components(plan, state, past, request._replace(X=X))

        def types() -> dict[Any, Any]:
            """The columns depend on the fit, so one series is worked out now to show them."""
            past_alone = partial(each, Request(0))
            (one,) = backend.compute(
                backend.apply(past_alone, panel._head, None, *panel._rows_of(panel._head))
            )
            return dict(one.dtypes) | self.fit_plan.long_types(backend.dtypes)

        return backend.frame(backend.map(partial(each, request), panel.states, futures, *panel.tables), types)

    def update(self, plan: Plan, data: Any, X: Any, exposure: Any, censored: Any = None) -> FittedPanel:
        is_at_hand = self.backend.in_process and is_frame(data) and not hasattr(data, "__dask_graph__")
        if is_at_hand and getattr(data, "shape", (None,))[0] == 0:
            return self
        panel, plan, tables = self._receive(plan, data, X, exposure, censored, to_keep=True)
        layout = plan.layout
        results = panel.backend.map(partial(_update, plan), panel.states, tables, head=panel._head)
        if self.tables and self.backend.in_process:
            tables = replace(tables, batch=tables.batch.take(np.arange(len(tables.ids))))
        moved = replace(
            self,
            states=_warned_states(panel.backend, results),
            backend=self.backend.widened(
                panel.backend, [*layout.id_columns, layout.group, *layout.attributes]
            ),
            tables=self.tables and (*self.tables, tables),
        )
        return moved.grouped(plan, tables)

    def score(self, plan: Plan, data: Any, X: Any, exposure: Any, censored: Any = None) -> new_rows.Score:
        panel, plan, tables = self._receive(plan, data, X, exposure, censored)
        parts = panel.backend.collect(panel._judge(new_rows.score, plan, tables))
        return new_rows.Score(*map(sum, zip((0.0, 0, 0), *parts, strict=True)))  # type: ignore[arg-type]

    def flag(self, plan: Plan, data: Any, level: float, X: Any, exposure: Any, censored: Any = None) -> Any:
        panel, plan, tables = self._receive(plan, data, X, exposure, censored)

        def types() -> dict[Any, Any]:
            types = plan.long_types(panel.backend.dtypes, [plan.layout.count, plan.alias, "p_low", "p_high"])
            for name in plan.layout.id_columns if plan.end == "common" else ():
                if isinstance(types[name], pd.CategoricalDtype):  # ids without a new row are there too
                    types[name] = pd.CategoricalDtype()
            return types | {"flag": "string"}

        return panel.backend.frame(panel._judge(partial(new_rows.flag, level), plan, tables), types)

    def _receive(
        self, plan: Plan, data: Any, X: Any, exposure: Any, censored: Any, to_keep: bool = False
    ) -> tuple[FittedPanel, Plan, Parts]:
        """Read new rows, and give every partition the pools with which to work through them.

        Return the panel with those pools and the new frame's back end, the plan, and the new tables.
        """
        plan = self._continuing(plan)
        backend, tables = reading.read_new(
            self.backend, plan, self.states, self._head, data, X, exposure, censored
        )
        pools = advance_pools(backend, plan, tables, backend.apply(attrgetter("pools"), self._head))
        if to_keep and plan.layout.group is not None:
            pools = estimate_pools(backend, plan, tables, pools)
        states = backend.map(PanelState.under, self.states, pools=pools)
        return replace(self, backend=backend, states=states), plan, tables

    def _judge(self, work: Work, plan: Plan, tables: Parts) -> Parts:
        def each(state: PanelState | None, added: Any, table: Table | None, head: PanelState) -> Any:
            state = state or head
            return table and work(plan.continuing(state), new_rows.models_for(state, added, table), table)

        backend = self.backend
        tables = warn_of(backend, backend.map(Findings.of_rows, tables), tables)
        added = backend.map(partial(new_rows.new_models, plan), tables, head=self._head)
        if plan.layout.attributes:
            from zmscd._panel.groups import start_outsiders

            added = start_outsiders(backend, plan, self.states, added)
        return backend.map(each, self.states, added, tables, head=self._head)

    def _forecasts(self, work: Work, plan: Plan, request: Request) -> Parts:
        plan, find = self._continuing(plan), self._history
        futures = reading.split_future(self.backend, plan.layout, self.states, request.X, request.exposure)
        request = request._replace(X=None)  # each partition gets only its own

        def each(state: PanelState | None, X: Any, *tables: Table | None) -> Any:
            past = find(state, tables) if state and state.needs_history(request.uncertain) else None
            return state and work(state, forecasts.forecast(plan, state, request._replace(X=X), past))

        tables = () if request.uncertain is False else self.tables
        return self.backend.map(each, self.states, futures, *tables)

    def _long_frame(self, parts: Parts, *numbers: Any) -> Any:
        return self.backend.frame(parts, lambda: self.fit_plan.long_types(self.backend.dtypes, numbers))

    def _continuing(self, plan: Plan) -> Plan:
        """Return the fit's plan with those of the panel's present options that may change after a fit."""
        if self.backend.in_process:
            return plan.continuing(self.states)
        return replace(self.fit_plan, gaps=plan.gaps, end=plan.end, errors=plan.errors, alias=plan.alias)

    def chosen(self, plan: Plan, ids: Any, with_rows: bool, horizon: int = 0) -> FittedPanel:
        """Return the series that ``ids`` names as a panel in this process, or all where they are.

        For a forecast give its ``horizon``. The series then have what their groups add, and no groups.
        """
        if ids is not None:
            state = select(plan.continuing(self.state), self.state, ids)
            return self.local(with_rows, self.lifted_here(state, self._continuing(plan).threads, horizon))
        if self.groups is None or not horizon:
            return self
        states = self.groups.lifted(self.backend, self._continuing(plan).threads, self.states, horizon)
        return replace(self, states=states, groups=None)

    def lifted_here(self, some: PanelState, threads: Threads, horizon: int) -> PanelState:
        """Give series that are in this process what their groups add to a forecast."""
        if self.groups is None or not horizon:
            return some
        return self._gathered_groups.lifted(Local(), threads, self.state, horizon, some)

    def _rows_of(self, state: Shared) -> list[Shared]:
        """Return one table of these series for the fit, and one for each update."""
        parts = (self.backend.map(_rows_of, tables, state=state) for tables in self.tables)
        return [self.backend.reduce(lambda *tables: join_tables(tables), each) for each in parts]

    @property
    def _history(self) -> Callable[..., History]:
        if self.backend.in_process:
            return partial(past_rows.kept_history, self.checksums)
        return partial(past_rows.reread_history, self.backend.name)

    @cached_property
    def _head(self) -> Shared:
        """Some series, which show the model, the calendar and the pools to a partition that has none."""
        if self.backend.in_process:
            return self.states
        firsts = self.backend.map(lambda state: state.take(np.zeros(1, dtype=np.int64)), self.states)
        return self.backend.reduce(lambda first, *_: first, firsts)

    @cached_property
    def _gathered_groups(self) -> PanelGroups:
        assert self.groups is not None
        if self.backend.in_process:
            return self.groups
        return type(self.groups)(*self.backend.compute(self.groups.filters))

    @cached_property
    def _gathered(self) -> PanelState:
        parts = self.backend.collect(self.states)
        ids, places = join_all([part.ids for part in parts])
        return replace(PanelState.concatenate(parts).take(np.argsort(places)), ids=ids)


def _warned_states(backend: Backend, results: Parts, fit_plan: Plan | None = None) -> Parts:
    states, findings = (backend.map(itemgetter(j), results) for j in range(2))
    return warn_of(backend, findings, states, fit_plan)


def _fit(plan: Plan, table: Table, pools: Pools | None) -> tuple[PanelState, Findings | None]:
    state = plan.fit(table, pools)
    if state.layout.id is not None or len(state) > 1:
        return state, Findings.of_fit(state, table)
    warn_of_lone(state)
    return state, None


def _update(
    plan: Plan, state: PanelState | None, table: Table | None, head: PanelState
) -> tuple[PanelState | None, Findings | None]:
    if table is None:
        return state, None
    before = state or head
    after, places = new_rows.update(plan.continuing(before), before, table)
    return after if state else after.take(np.sort(places)), Findings.of_update(before, after, table, places)


def _rows_of(table: Table, state: PanelState) -> Table | None:
    series = np.flatnonzero(locate_ids(state.ids, table.ids) >= 0)
    return take_series(table, series) if len(series) else None

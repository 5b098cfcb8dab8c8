"""A fitted panel, on any back end. Work for partitions must not hold the panel, which would travel too."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from zmscd._data.encoded import Arrays, Encoded
from zmscd._fitted import formats
from zmscd._fitted.columns import interval_bounds, quantile_names
from zmscd._fitted.history import History
from zmscd._fitted.series import SeriesState
from zmscd._fitted.state import PanelState, Pools
from zmscd._forecast import Forecast
from zmscd._frames import Table
from zmscd._frames.distributed import is_distributed
from zmscd._frames.ids import join_all, locate_ids
from zmscd._frames.layout import is_frame
from zmscd._frames.table import join_tables
from zmscd._panel import absences, forecasts, late, new_rows, past_rows, reading, revisions
from zmscd._panel.backends.local import Local
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.findings import Findings, warn_of
from zmscd._panel.forecasts import Request
from zmscd._panel.past_rows import Past
from zmscd._panel.plan import Plan, take_series
from zmscd._panel.pools import advance_pools, estimate_pools
from zmscd._panel.selection import select, wanted_ids
from zmscd._panel.watch import PanelWatch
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
    a panel with groupings. Their modules load AutoZM's, so they are imported only then. A panel whose last
    steps may be restated has them as ``recent``. Its other fields describe the present, after those steps.
    ``watch`` has the baselines of the alarms, unless the panel was saved without them.
    """

    states: Parts
    from_frame: bool = True
    backend: Backend = field(default_factory=Local)
    tables: tuple[Parts, ...] = ()
    checksums: Any = None
    fit_plan: Any = None
    groups: PanelGroups | None = None
    recent: revisions.Recent | None = None
    watch: PanelWatch | None = None

    @classmethod
    def fit(cls, plan: Plan, data: Any, X: Any, exposure: Any, censored: Any = None) -> FittedPanel:
        return cls.fit_tables(*reading.read(plan, data, X, exposure, censored), is_frame(data))

    @classmethod
    def fit_tables(cls, backend: Backend, plan: Plan, tables: Parts, from_frame: bool = True) -> FittedPanel:
        panel, notes = cls(None, from_frame, backend, fit_plan=plan), None
        if plan.reopens:
            panel, notes = revisions.fit(panel, plan, tables)
        else:
            panel = panel.advanced(plan, tables)
        absent = absences.at_fit(backend, plan, panel.states, tables)
        return panel.warned(backend.map(Findings.of_fit, panel.states, tables), plan, notes, absent)

    @classmethod
    def decode(cls, version: int, meta: dict[str, Any], arrays: Arrays) -> FittedPanel:
        state = past_rows.with_fingerprints(formats.decode(version, meta, arrays), ())
        panel = cls(state, bool(meta["from_frame"]), watch=PanelWatch.decode(meta, arrays, state))
        if state.layout.groupings is not None:
            from zmscd._groups.filters import GroupFilters
            from zmscd._panel.groups import PanelGroups

            panel = replace(panel, groups=PanelGroups(GroupFilters.decode(meta["sums"], arrays, state)))
        if "open" in meta or state.layout.reported is not None:
            return revisions.decode(panel, meta["open"], arrays)
        return panel

    def encode(self, for_pickle: bool = False) -> Encoded:
        if self.recent is not None:
            return revisions.encode(self, for_pickle)
        meta, arrays = formats.encode(self._with_fingerprints(), for_pickle)
        if self.groups is not None:
            meta["sums"], more = self._gathered_groups.filters.encode()
            arrays |= more
        if self.watch is not None:
            own, more = self.watch.encode(self, self.fit_plan.threads if self.fit_plan else Threads(-1))
            meta, arrays = meta | own, arrays | more
        return meta | {"from_frame": self.from_frame}, arrays

    def without_watch(self) -> FittedPanel:
        recent = self.recent
        if recent is not None:
            recent = replace(recent, settled=recent.settled and recent.settled.without_watch())
        return replace(self, watch=None, recent=recent)

    def _with_fingerprints(self) -> PanelState:
        """They are worked out only now, so that a panel that is never saved does not pay for them."""
        return past_rows.with_fingerprints(self.state, self.tables, self.checksums)

    def advanced(self, plan: Plan, tables: Parts) -> FittedPanel:
        """Take in tables that were read after the states, with no warning. Without states, fit them."""
        backend = self.backend
        if self.states is None:
            each = partial(_fit, plan, not backend.in_process)
            states = backend.map(each, tables, pools=estimate_pools(backend, plan, tables))
            checksums = past_rows.checksums_of(tables, plan.threads) if backend.in_process else None
            fitted = replace(self, states=states, tables=(tables,), checksums=checksums)
            return replace(fitted, watch=PanelWatch(None, tables)).grouped(plan, tables)
        if tables is None:
            return self
        # The filters of sums cannot take lower bounds.
        exact = backend.map(late.without_bounds, tables) if plan.incomplete else tables
        panel = self.expecting(plan, exact, to_keep=True)
        states = backend.map(partial(_update, plan), panel.states, tables, head=panel._head)
        if (self.tables or self.watch) and backend.in_process:
            tables = replace(tables, batch=tables.batch.take(np.arange(len(tables.ids))))
        kept, watch = self.tables and (*self.tables, tables), self.watch and self.watch.then(tables)
        moved = replace(self, states=states, tables=kept, watch=watch).grouped(plan, exact)
        if watch is not None and not kept and watch.is_far_behind:
            watch.caught_up(moved, plan.threads)
        return moved

    def expecting(self, plan: Plan, tables: Parts, to_keep: bool = False) -> FittedPanel:
        """Give every partition the pools with which to work through these new tables."""
        backend = self.backend
        pools = advance_pools(backend, plan, tables, backend.apply(attrgetter("pools"), self._head))
        if to_keep and plan.layout.group is not None:
            pools = estimate_pools(backend, plan, tables, pools)
        return replace(self, states=backend.map(PanelState.under, self.states, pools=pools))

    def warned(self, findings: Parts, fit_plan: Plan | None = None, *notes: Shared) -> FittedPanel:
        if not self.backend.is_lazy:  # all in the same passes over the partitions
            self.backend.persist([*self._lazy_values(), findings, *notes])
        return replace(self, states=warn_of(self.backend, findings, self.states, fit_plan, *notes))

    def with_layout(self, **changes: Any) -> FittedPanel:
        """In this process, read later rows by other columns."""
        state = replace(self.state, layout=replace(self.state.layout, **changes))
        recent = self.recent
        if recent is not None:
            settled = recent.settled and recent.settled.with_layout(**changes)
            recent = replace(recent, settled=settled, rows=replace(recent.rows, layout=state.layout))
        return replace(self, states=state, recent=recent)

    def relabelled(self, rename: Callable[[Any, Any], Any]) -> FittedPanel:
        """In a loaded panel, respell ids, pools and groups by ``rename(labels, names of their columns)``."""

        def renamed(series: Any) -> Any:
            layout = series.layout
            names = {"ids": layout.id_columns, "groups": [layout.group], "attributes": layout.attributes}
            found = {key: getattr(series, key) for key in names if names[key]}
            return replace(series, **{k: rename(v, names[k]) for k, v in found.items() if v is not None})

        state, groups, recent = renamed(self.state), self.groups, self.recent
        if state.pools is not None and state.pools.groups is not None:
            pools = replace(state.pools, groups=rename(state.pools.groups, [state.layout.group]))
            state = replace(state, pools=pools)
        if groups is not None and state.attributes is not self.state.attributes:
            groups = groups.renamed(self.state, state)
        if recent is not None:
            rows = renamed(recent.rows)
            rows = rows if rows.ids is recent.rows.ids else take_series(rows, rows.ids.argsort())
            recent = replace(recent, settled=recent.settled and recent.settled.relabelled(rename), rows=rows)
        watch = self.watch and self.watch.relabelled(self, state)
        state = state if state.ids is self.state.ids else state.take(state.ids.argsort())
        return replace(self, states=state, groups=groups, recent=recent, watch=watch)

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
        """Return the present panel in this process, or only the series of ``state``."""
        groups = self.groups and self._gathered_groups if state is None else None
        state = state or self.state
        if self.backend.in_process:
            return replace(self, states=state, groups=groups, recent=None)
        # New ids have no rows. Those of other series tell this panel from a loaded one, which has no tables.
        all_new = (state.calendar.last < state.calendar.first).all()
        wanted = self._head if all_new else self.backend.broadcast(state)
        tables = self.backend.compute(*self._rows_of(wanted)) if with_rows else ()
        return FittedPanel(state, tables=tuple(table for table in tables if table is not None), groups=groups)

    def persist(self) -> FittedPanel:
        if self.backend.in_process:
            return self
        return self._holding(iter(self.backend.persist(self._lazy_values())))

    def _lazy_values(self) -> list[Any]:
        values = [self.states, *([] if self.groups is None else [self.groups.filters])]
        if (recent := self.recent) is not None:
            values += [recent.rows, recent.delays, *(recent.settled._lazy_values() if recent.settled else [])]
        return values

    def _holding(self, values: Iterator[Any]) -> FittedPanel:
        """Return the panel with these in place of its ``_lazy_values``."""
        states = next(values)
        groups = self.groups and type(self.groups)(next(values))
        if (recent := self.recent) is not None:
            recent = replace(recent, rows=next(values), delays=next(values))
            recent = replace(recent, settled=recent.settled and recent.settled._holding(values))
        return replace(self, states=states, groups=groups, recent=recent)

    def member(self, key: Any, threads: Threads = ONE_THREAD) -> SeriesState | None:
        """Return the state of one series, or None if there is no such id. Its counts do not travel."""

        def find(state: PanelState) -> PanelState | None:
            return None if (place := state.find(key)) < 0 else state.take(np.array([place]))

        if not (found := self.backend.collect(self.backend.map(find, self.states))):
            return None
        one, tables = replace(found[0], fingerprints=None), self.tables if self.backend.in_process else ()
        if self.groups is not None:
            one = self.lifted_here(one, threads, MAX_HORIZON)
            one = replace(one, layout=replace(one.layout, groupings=None), attributes=None, volumes=None)
        watches = None
        if self.backend.in_process and self.watch is not None and not tables:
            watches = self.watch.caught_up(self, threads).series.of(one.ids).watches
        return SeriesState.of(
            one,
            watches=watches,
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
            return state and past_rows.fitted(levels, plan, state, Past.of(find, state, tables))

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
            past = Past.of(find, state, tables) if state and (tables or not request.horizon) else None
            return state and past_rows.components(plan, state, past, request._replace(X=X))

        def types() -> dict[Any, Any]:
            """The columns depend on the fit, so one series is worked out now to show them."""
            one = backend.apply(partial(each, Request(0)), panel._head, None, *panel._rows_of(panel._head))
            (dtypes,) = backend.compute(backend.apply(attrgetter("dtypes"), one))
            return dict(dtypes) | self.fit_plan.long_types(backend.dtypes)

        return backend.frame(backend.map(partial(each, request), panel.states, futures, *panel.tables), types)

    def update(self, plan: Plan, data: Any, X: Any, exposure: Any, censored: Any = None) -> FittedPanel:
        if data is None:
            raise ValueError("update needs new rows: a long frame, or a 2-D array with one row a series.")
        is_at_hand = self.backend.in_process and is_frame(data) and not is_distributed(data)
        if is_at_hand and getattr(data, "shape", (None,))[0] == 0:
            return self
        new = self.reopened(plan, data, X, exposure, censored)
        layout = new.plan.layout
        backend = self.backend.widened(
            new.settled.backend, [*layout.id_columns, layout.group, *layout.attributes]
        )
        if self.recent is None:
            moved = replace(self, backend=backend).advanced(new.plan, new.tables)
        else:
            moved = revisions.update(replace(self, backend=backend), new)
        tables = new.tables if self.recent is None else backend.map(revisions.after, self.states, new.tables)
        findings = backend.map(_news, self.states, moved.states, tables, head=self._head)
        absent = absences.in_update(backend, new.plan, new.settled.states, moved.states, new.tables)
        return moved.warned(findings, None, new.notes, absent)

    def reopened(
        self, plan: Plan, data: Any, X: Any = None, exposure: Any = None, censored: Any = None
    ) -> revisions.Reopened:
        """Read new rows, if there are any, and return them together with the steps that are still open."""
        plan, backend = self._continuing(plan), self.backend
        tables = backend.map(lambda _: None, self.states)
        if data is not None:
            backend, tables = reading.read_new(
                backend, plan, self.states, self._head, data, X, exposure, censored
            )
        return revisions.reopen(replace(self, backend=backend), plan, tables)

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
        self, plan: Plan, data: Any, X: Any, exposure: Any, censored: Any
    ) -> tuple[FittedPanel, Plan, Parts]:
        if data is None:
            raise ValueError("There are no rows: give a long frame, or a 2-D array with one row a series.")
        return self._before(self.reopened(plan, data, X, exposure, censored))

    def _before(self, new: revisions.Reopened) -> tuple[FittedPanel, Plan, Parts]:
        """Return the panel that is ready to judge these steps, the plan, and what filters take of them."""
        panel, plan, tables = new.settled, new.plan, new.tables
        if self.recent is None:
            return panel.expecting(plan, tables), plan, tables
        backend = panel.backend
        if not plan.pooled:
            panel = replace(panel, states=backend.map(revisions.with_young, panel.states, self.states))
        tables = backend.map(partial(late.trusted, plan), backend.map(revisions.after, panel.states, tables))
        return panel.expecting(plan, backend.map(late.without_bounds, tables)), plan, tables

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
            revisable, incomplete = (0, 0) if self.recent is None else self.recent.windows
            return replace(plan.continuing(self.states), revisable=revisable, incomplete=incomplete)
        return replace(self.fit_plan, gaps=plan.gaps, end=plan.end, errors=plan.errors, alias=plan.alias)

    def chosen(self, plan: Plan, ids: Any, with_rows: bool, horizon: int = 0) -> FittedPanel:
        """Return the series that ``ids`` names as a panel in this process, or all where they are.

        For a forecast give its ``horizon``. The series then have what their groups add, and no groups.
        """
        if ids is not None:
            known = self._only(ids) or self.state
            state = select(plan.continuing(known), known, ids)
            return self.local(with_rows, self.lifted_here(state, self._continuing(plan).threads, horizon))
        if self.groups is None or not horizon:
            return self
        states = self.groups.lifted(self.backend, self._continuing(plan).threads, self.states, horizon)
        return replace(self, states=states, groups=None)

    def _only(self, ids: Any) -> PanelState | None:
        """Bring these series here, unless all are needed anyway: for groups, or to place an unknown id."""
        if self.backend.in_process or self.groups is not None or is_frame(ids) or "_gathered" in vars(self):
            return None
        (head,) = self.backend.compute(self._head)
        wanted = wanted_ids(ids, head.ids)
        parts = self.backend.collect(self.backend.map(partial(_among, wanted), self.states))
        return _joined(parts) if sum(map(len, parts)) == len(wanted) else None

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
        return _joined(self.backend.collect(self.states))


def _joined(parts: list[PanelState]) -> PanelState:
    ids, places = join_all([part.ids for part in parts])
    return replace(PanelState.concatenate(parts).take(np.argsort(places)), ids=ids)


def _among(ids: pd.Index, state: PanelState) -> PanelState | None:
    places = locate_ids(state.ids, ids)
    return state.take(np.sort(places[places >= 0])) if (places >= 0).any() else None


def _fit(plan: Plan, is_remote: bool, table: Table, pools: Pools | None) -> PanelState:
    """A remote table is not kept, and may have changed by the time that the panel is saved."""
    state = plan.fit(table, pools)
    return past_rows.with_fingerprints(state, [table]) if is_remote else state


def _update(plan: Plan, state: PanelState | None, table: Table | None, head: PanelState) -> PanelState | None:
    if table is None:
        return state
    before = state or head
    after, places = new_rows.update(plan.continuing(before), before, table)
    return after if state else after.take(np.sort(places))


def _news(before: PanelState | None, after: PanelState, table: Table | None, head: PanelState) -> Any:
    if table is None:
        return None
    places: Any = table.known if before and len(before) == len(after) else locate_ids(after.ids, table.ids)
    return Findings.of_update(before or head, after, table, places)


def _rows_of(table: Table, state: PanelState) -> Table | None:
    series = np.flatnonzero(locate_ids(state.ids, table.ids) >= 0)
    return take_series(table, series) if len(series) else None

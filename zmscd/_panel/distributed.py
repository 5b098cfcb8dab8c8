"""A panel whose series lie in the partitions of a Dask frame. This module builds the lazy task graphs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat, starmap
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from zmscd._fitted.columns import interval_bounds, quantile_names
from zmscd._fitted.series import SeriesState
from zmscd._fitted.state import PanelState
from zmscd._frames import Layout
from zmscd._frames.ids import join_all
from zmscd._frames.layout import check_parts, column_names, is_frame
from zmscd._frames.table import check_options, join_tables
from zmscd._panel import dask_frames, forecasts, new_rows, partitions, past_rows
from zmscd._panel.backtest import Backtest, Windows, summarize
from zmscd._panel.dask_frames import Delayed, as_frame, dask, reduce, task
from zmscd._panel.local import LocalPanel
from zmscd._panel.member import member_state
from zmscd._panel.plan import Plan
from zmscd._util.threads import Threads


@dataclass(frozen=True)
class DaskPanel:
    """``states`` has one lazy PanelState a partition, and ``dtypes`` the types of the input's columns.

    ``tables`` has each partition's lazy tables, of the fit and of each update. They are never persisted.
    """

    plan: Plan
    dtypes: dict[Any, Any]
    pools: Delayed
    states: Sequence[Delayed]
    tables: Sequence[tuple[Delayed, ...]]

    @classmethod
    def fit(cls, plan: Plan, data: Any, X: Any, exposure: Any) -> DaskPanel:
        plan, dtypes, tables = _read(plan, data, X, exposure)
        pools = _pools(plan, tables) if plan.pooled else None
        states = [task(partitions.fit, plan)(table, pools) for table in tables]
        states = _warning_last(states, map(task(partitions.fit_findings), states), plan)
        return cls(plan, dtypes, pools, states, [(table,) for table in tables])

    @cached_property
    def parameters(self) -> Any:
        layout = self.plan.layout
        dtypes: dict[Any, Any] = {**dict.fromkeys(self.plan.parameter_names(), float), "status": "string"}
        if layout.group not in (None, *layout.id_columns):
            dtypes[f"group_{layout.group}" if layout.group in dtypes else layout.group] = self.dtypes[
                layout.group
            ]
        ids = {name: self.dtypes[name] for name in layout.id_columns}
        return as_frame([task(partitions.parameters)(state) for state in self.states], dtypes, ids)

    def local(self) -> LocalPanel:
        """Bring the parameters and last states here. The counts stay where they are."""
        return self._gathered

    def local_with_rows(self) -> LocalPanel:
        return self._chosen(None, True)

    def persist(self) -> DaskPanel:
        pools, *states = dask.persist(self.pools, *self.states)
        return replace(self, pools=pools, states=states)

    def forecast(
        self, plan: Plan, horizon: int, X: Any, exposure: Any, ids: Any, uncertain: Any = False
    ) -> Any:
        return self._chosen(ids, uncertain).forecast(plan, horizon, X, exposure, ids, uncertain)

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
        if ids is not None:
            return self._chosen(ids, uncertain).predict(plan, horizon, levels, X, exposure, ids, uncertain)
        names = interval_bounds(levels, plan.alias)
        return self._forecast(forecasts.predict, plan, (horizon, levels, X, exposure), uncertain, names)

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
        arguments = horizon, quantiles, X, exposure
        if ids is not None:
            return self._chosen(ids, uncertain).predict_total(plan, *arguments, ids, uncertain)
        names = quantile_names(quantiles, plan.alias)
        return self._forecast(forecasts.predict_total, plan, arguments, uncertain, names)

    def update(self, plan: Plan, data: Any, X: Any, exposure: Any) -> DaskPanel:
        plan, data, _, tables = self._read_new(plan, data, X, exposure)
        pools = self.pools if plan.layout.group is None else _pools(plan, tables, self.pools)
        update = task(partitions.update, plan)
        states = [
            update(state, self._head, table, pools) for state, table in zip(self.states, tables, strict=True)
        ]
        moves = zip(self.states, repeat(self._head), states, tables)
        states = _warning_last(states, starmap(task(partitions.update_findings), moves))
        labels = [name for name in (*plan.layout.id_columns, plan.layout.group) if name in data.columns]
        dtypes = self.dtypes | {name: dask_frames.widened(self.dtypes[name], data[name]) for name in labels}
        history = [(*before, table) for before, table in zip(self.tables, tables, strict=True)]
        return DaskPanel(self.plan, dtypes, pools, states, history)

    def score(self, plan: Plan, data: Any, X: Any, exposure: Any) -> new_rows.Score:
        plan, _, _, tables = self._read_new(plan, data, X, exposure)
        parts = dask.compute(*self._on_new_rows(new_rows.score, plan, tables))
        return new_rows.Score(*map(sum, zip((0.0, 0, 0), *filter(None, parts), strict=True)))  # type: ignore[arg-type]

    def flag(self, plan: Plan, data: Any, level: float, X: Any, exposure: Any) -> Any:
        plan, _, dtypes, tables = self._read_new(plan, data, X, exposure)
        parts, layout = self._on_new_rows(partial(new_rows.flag, level=level), plan, tables), plan.layout
        if plan.end == "common":  # series without a new row are there too
            dtypes |= {name: _any_labels(dtypes[name]) for name in layout.id_columns}
        columns = _long_columns(layout, dtypes, [layout.count, plan.alias, "p_low", "p_high"])
        return as_frame(parts, columns | {"flag": "string"})

    def fitted(self, plan: Plan, levels: list[float], ids: Any) -> Any:
        if ids is not None:
            return self._chosen(ids, True).fitted(plan, levels, ids)
        names = [self.plan.layout.count, plan.alias, *interval_bounds(levels, plan.alias)]
        parts = self._on_past_rows(partial(past_rows.fitted, levels=levels), plan)
        return as_frame(parts, _long_columns(self.plan.layout, self.dtypes, names))

    def components(self, plan: Plan, ids: Any) -> Any:
        if ids is not None:
            return self._chosen(ids, True).components(plan, ids)
        # The columns depend on the fit, so one series is worked out now to show them.
        work = task(partitions.on_past_rows, past_rows.components, self._with_options(plan))
        one = work(self._head, *self._rows_of(self._head)).compute()
        columns = dict(one.dtypes) | _long_columns(self.plan.layout, self.dtypes, [])
        return as_frame(self._on_past_rows(past_rows.components, plan), columns)

    def member(self, key: Any) -> SeriesState | None:
        found = [task(partitions.find, key)(state) for state in self.states]
        one = reduce(partitions.first_present, found).compute()
        return None if one is None else member_state(one, None, labelled=True)

    @cached_property
    def _head(self) -> Delayed:
        return reduce(partitions.first_present, [task(partitions.head)(state) for state in self.states])

    @cached_property
    def _gathered(self) -> LocalPanel:
        parts = [part for part in dask.compute(*self.states) if part is not None]
        ids, places = join_all([part.ids for part in parts])
        return LocalPanel(
            replace(PanelState.concatenate(parts).take(np.argsort(places)), ids=ids), from_frame=True
        )

    def _chosen(self, ids: Any, with_rows: Any) -> LocalPanel:
        """Return the panel in this process, if need be with the rows of the series that ``ids`` names."""
        panel = self.local()
        if with_rows is False:
            return panel
        state = forecasts.select(self.plan.continuing(panel.state), panel.state, ids)
        tables = dask.compute(*self._rows_of(dask.delayed(state, traverse=False, pure=False)))
        return replace(panel, inputs=partitions.inputs_of(tables))

    def _rows_of(self, state: Delayed) -> list[Delayed]:
        """Return one table of these series for the fit, and one for each update."""
        return [
            reduce(_join_present, [task(partitions.rows_of)(state, table) for table in tables])
            for tables in zip(*self.tables, strict=True)
        ]

    def _with_options(self, plan: Plan) -> Plan:
        """Return the fit's plan with those of the panel's present options that may change after a fit."""
        return replace(self.plan, gaps=plan.gaps, end=plan.end, errors=plan.errors, alias=plan.alias)

    def _forecast(
        self, work: Callable[..., Any], plan: Plan, arguments: tuple, uncertain: Any, names: Iterable[str]
    ) -> Any:
        horizon, choice, X, exposure = arguments
        layout, futures = self.plan.layout, [X] * len(self.states)
        if np.ndim(exposure) > 1 or (not is_frame(X) and np.ndim(X) > 2):
            raise ValueError("After a Dask fit, future values that differ by series must be a long frame X.")
        wanted = [*layout.covariates, *([layout.exposure] if exposure is None and layout.exposure else [])]
        if X is None and wanted:
            raise ValueError(f"The forecast needs the future values of {', '.join(map(repr, wanted))} as X.")
        if is_frame(X):
            X = dask_frames.select(X, layout, [("future covariate", name) for name in wanted])
            futures = dask_frames.split(X, layout, len(self.states)).frames
        forecast = task(partitions.forecast, work, self._with_options(plan), uncertain)
        parts = [
            forecast(state, (horizon, choice, rows, exposure), *(() if uncertain is False else tables))
            for state, rows, tables in zip(self.states, futures, self.tables, strict=True)
        ]
        return as_frame(parts, _long_columns(layout, self.dtypes, [plan.alias, *names]))

    def _read_new(
        self, plan: Plan, data: Any, X: Any, exposure: Any
    ) -> tuple[Plan, Any, dict, list[Delayed]]:
        """Return the plan for the workers, the rows as a Dask frame, their types, and the lazy tables."""
        _refuse_arrays(data, X, exposure)
        plan = self._with_options(plan)
        data = _select_values(data, plan.layout, with_group=plan.layout.group in column_names(data))
        frames, dtypes = dask_frames.split(data, plan.layout, len(self.states))
        given = [(frame, state, self._head) for frame, state in zip(frames, self.states, strict=True)]
        last = None
        if plan.end == "common":
            last = reduce(
                partitions.join_last_times, [task(partitions.last_time, plan)(*each) for each in given]
            )
        return plan, data, dtypes, [task(partitions.read_new, plan)(*each, last) for each in given]

    def _on_new_rows(self, work: Callable[..., Any], plan: Plan, tables: list[Delayed]) -> list[Delayed]:
        each = task(partitions.on_new_rows, work, plan)
        parts = [each(state, self._head, table) for state, table in zip(self.states, tables, strict=True)]
        return _warning_last(parts, map(task(partitions.row_findings), tables))

    def _on_past_rows(self, work: Callable[..., Any], plan: Plan) -> list[Delayed]:
        each = task(partitions.on_past_rows, work, self._with_options(plan))
        return [each(state, *tables) for state, tables in zip(self.states, self.tables, strict=True)]


def backtest(plan: Plan, data: Any, windows: Windows, X: Any, exposure: Any) -> Backtest:
    """Compute the scores, of which one row a series comes here. The forecasts stay a Dask frame."""
    plan, dtypes, tables = _read(plan, data, X, exposure)
    pools = []
    if plan.pooled:
        longest = max(dask.compute(*map(task(partitions.longest), tables)))
        pools = [_pools(plan, tables, held_out=steps) for steps in windows.within(longest)]
    results = dask.persist(*(task(partitions.backtest, plan, windows)(table, *pools) for table in tables))
    scores = [part for part in dask.compute(*map(task(itemgetter(0)), results)) if part is not None]
    ids, places = join_all([part.index for part in scores])
    per_series = pd.concat(scores, ignore_index=True).take(np.argsort(places)).set_axis(ids)
    layout = plan.layout
    names = [layout.count, plan.alias, *interval_bounds(windows.levels, plan.alias)]
    columns = (
        _long_columns(layout, dtypes, []) | {"cutoff": dtypes[layout.time]} | dict.fromkeys(names, float)
    )
    return summarize(per_series, as_frame(list(map(task(itemgetter(1)), results)), columns), windows)


def _read(plan: Plan, data: Any, X: Any, exposure: Any) -> tuple[Plan, dict[Any, Any], list[Delayed]]:
    """Return the plan for the workers, the types of the columns, and a table for each partition."""
    _refuse_arrays(data, X, exposure)
    if plan.layout.id is None:
        raise ValueError("A Dask frame needs an id column. Compute a single series first.")
    check_options(plan.gaps, plan.end, plan.errors)
    check_parts(plan.layout)
    data = _select_values(data, plan.layout, with_group=plan.layout.group is not None)
    # Dask runs the partitions side by side already.
    threads = Threads(max(plan.threads.n_jobs or 1, 1))
    plan = replace(plan, layout=dask_frames.with_levels(data, plan.layout), threads=threads)
    frames, dtypes = dask_frames.split(data, plan.layout, data.npartitions)
    times = reduce(partitions.join_times, [task(partitions.times_of, plan)(frame) for frame in frames])
    last = task(partitions.last_step, plan)(times)
    named_by_dates = plan.terms.seasonality == "dummies" and dtypes[plan.layout.time].kind not in "iuf"
    if plan.terms.needs_length or named_by_dates:  # the result's columns depend on the frequency
        last = last.compute()
        plan, last = replace(plan, terms=plan.terms.on_calendar(last)), dask.delayed(last, traverse=False)
    return plan, dtypes, [task(partitions.read, plan)(frame, last) for frame in frames]


def _pools(plan: Plan, tables: list[Delayed], known: Delayed = None, held_out: int = 0) -> Delayed:
    """Bring the sample that one process would draw to one worker, and estimate there."""
    chosen = [task(partitions.candidates, plan)(table, known, held_out) for table in tables]
    sample = reduce(partial(partitions.join_candidates, plan), chosen)
    return task(partitions.estimate_pools, plan)(sample, known)


def _warning_last(
    parts: list[Delayed], findings: Iterable[Delayed], fit_plan: Plan | None = None
) -> list[Delayed]:
    """Let the last partition wait for the findings of all and warn of them, so that the work stays lazy."""
    return [*parts[:-1], task(partitions.warn, fit_plan)(parts[-1], *findings)]


def _select_values(data: Any, layout: Layout, with_group: bool) -> Any:
    parts: list[tuple[str, Any]] = [
        ("count", layout.count),
        *(("covariate", name) for name in layout.covariates),
    ]
    parts += [("exposure", layout.exposure)] * (layout.exposure is not None)
    return dask_frames.select(data, layout, parts + [("group", layout.group)] * with_group)


def _refuse_arrays(data: Any, X: Any, exposure: Any) -> None:
    if X is not None or exposure is not None or not is_frame(data):
        raise ValueError("With Dask the data are a long frame, and covariates and exposure are its columns.")


def _long_columns(layout: Layout, dtypes: dict[Any, Any], numbers: list[Any]) -> dict[Any, Any]:
    return {name: dtypes[name] for name in (*layout.id_columns, layout.time)} | dict.fromkeys(numbers, float)


def _any_labels(dtype: Any) -> Any:
    """Return categories as unknown ones, so that no value is lost for being outside them."""
    if not isinstance(dtype, pd.CategoricalDtype):
        return dtype
    return pd.CategoricalDtype([dask_frames.dd.utils.UNKNOWN_CATEGORIES])


def _join_present(*tables: Any) -> Any:
    present = [table for table in tables if table is not None]
    return join_tables(present) if present else None

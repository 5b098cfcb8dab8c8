"""A panel whose series lie in the partitions of a Dask frame. This module builds the lazy task graphs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from zmscd._core.codes import Column
from zmscd._engines.fits import Fits
from zmscd._estimators.parameters import parameter_columns
from zmscd._estimators.state import SeriesState
from zmscd._frames import Layout
from zmscd._frames.layout import is_frame, select_columns
from zmscd._panel import forecasts, new_rows, partitions
from zmscd._panel.backtest import Backtest, Windows, summarize
from zmscd._panel.forecasts import MODEL_NAME
from zmscd._panel.local import LocalPanel
from zmscd._panel.member import member_state
from zmscd._panel.plan import Plan
from zmscd._panel.state import PanelState
from zmscd._util.extras import import_extra
from zmscd._util.threads import Threads

dask = import_extra("dask", "dask", "a Dask frame")
dd = import_extra("dask.dataframe", "dask", "a Dask frame")
_FAN_IN = 8
Delayed = Any


@dataclass(frozen=True)
class DaskPanel:
    """``states`` has one lazy PanelState a partition. ``sample`` has the input's dtypes and no rows."""

    plan: Plan
    sample: pd.DataFrame
    timing: Delayed
    pools: Delayed
    states: Sequence[Delayed]

    @classmethod
    def fit(cls, plan: Plan, data: Any, X: Any, exposure: Any) -> DaskPanel:
        plan, timing, tables = _read(plan, data, X, exposure)
        pools = _pools(plan, tables) if plan.pooled else None
        states = [_task(partitions.fit, plan)(table, pools) for table in tables]
        return cls(plan, data._meta, timing, pools, states)

    @cached_property
    def parameters(self) -> Any:
        plan, layout = self.plan, self.plan.layout
        covariates = layout.covariates + plan.terms.names
        names = list(
            parameter_columns(
                Fits.known(plan.spec, np.empty((0, Column.N_BASE + len(covariates)))), covariates
            )
        )
        names += [f"{name}_se" for name in names if plan.standard_errors]
        dtypes: dict[Any, Any] = {**dict.fromkeys(names, float), "status": "string"}
        if layout.group is not None:
            dtypes[f"group_{layout.group}" if layout.group in dtypes else layout.group] = self.sample[
                layout.group
            ].dtype
        meta = _empty_frame(dtypes).set_axis(pd.Index(self.sample[layout.id]))
        return _as_frame([_task(partitions.parameters)(state) for state in self.states], meta)

    def local(self) -> LocalPanel:
        """Bring the parameters and last states here. The counts stay where they are."""
        return self._gathered

    def persist(self) -> DaskPanel:
        timing, pools, *states = dask.persist(self.timing, self.pools, *self.states)
        return replace(self, timing=timing, pools=pools, states=states)

    def predict(self, plan: Plan, horizon: int, levels: list[float], X: Any, exposure: Any, ids: Any) -> Any:
        if ids is not None:
            return self.local().predict(plan, horizon, levels, X, exposure, ids)
        return self._forecast(
            forecasts.predict, horizon, levels, X, exposure, forecasts.interval_bounds(levels)
        )

    def predict_total(
        self, plan: Plan, horizon: int, quantiles: list[float], X: Any, exposure: Any, ids: Any
    ) -> Any:
        if ids is not None:
            return self.local().predict_total(plan, horizon, quantiles, X, exposure, ids)
        names = forecasts.quantile_names(quantiles)
        return self._forecast(forecasts.predict_total, horizon, quantiles, X, exposure, names)

    def update(self, plan: Plan, data: Any, X: Any, exposure: Any) -> DaskPanel:
        plan, frames = self._new_rows(plan, data, X, exposure)
        read = _task(partitions.read, plan)
        tables = [read(frame, self.timing, state) for frame, state in zip(frames, self.states, strict=True)]
        pools = self.pools if plan.layout.group is None else _pools(plan, tables, self.pools)
        update = _task(partitions.update, plan)
        states = [update(state, table, pools) for state, table in zip(self.states, tables, strict=True)]
        return replace(self, pools=pools, states=states)

    def score(self, plan: Plan, data: Any, X: Any, exposure: Any) -> new_rows.Score:
        parts = dask.compute(*self._over_rows(new_rows.score, plan, data, X, exposure))
        return new_rows.Score(*map(sum, zip((0.0, 0, 0), *filter(None, parts), strict=True)))  # type: ignore[arg-type]

    def flag(self, plan: Plan, data: Any, level: float, X: Any, exposure: Any) -> Any:
        parts = self._over_rows(partial(new_rows.flag, level=level), plan, data, X, exposure)
        layout = self.plan.layout
        dtypes = {**dict.fromkeys([layout.count, MODEL_NAME, "p_low", "p_high"], float), "flag": "string"}
        return _as_frame(parts, _long_meta(self.sample, layout, [layout.time], dtypes))

    def member(self, key: Any) -> SeriesState | None:
        found = _reduce(
            partitions.first_present, [_task(partitions.find, key)(state) for state in self.states]
        )
        one = found.compute()
        return None if one is None else member_state(one, (), labelled=True)

    @cached_property
    def _gathered(self) -> LocalPanel:
        state = PanelState.concatenate([part for part in dask.compute(*self.states) if part is not None])
        return LocalPanel(state.take(state.ids.argsort()), from_frame=True)

    def _forecast(
        self, work: Callable[..., Any], horizon: int, choice: list[float], X: Any, exposure: Any, names: Any
    ) -> Any:
        layout, futures = self.plan.layout, [X] * len(self.states)
        if np.ndim(exposure) > 1 or (not is_frame(X) and np.ndim(X) > 2):
            raise ValueError("After a Dask fit, future values that differ by series must be a long frame X.")
        wanted = [*layout.covariates, *([layout.exposure] if exposure is None and layout.exposure else [])]
        if X is None and wanted:
            raise ValueError(f"The forecast needs the future values of {', '.join(map(repr, wanted))} as X.")
        if is_frame(X):
            futures = _split(X, layout, [("future", name) for name in wanted], len(self.states))
        task = _task(partitions.from_state, work, self.plan)
        parts = [
            task(state, horizon, choice, rows, exposure)
            for state, rows in zip(self.states, futures, strict=True)
        ]
        dtypes = dict.fromkeys([MODEL_NAME, *names], float)
        return _as_frame(parts, _long_meta(self.sample, layout, [layout.time], dtypes))

    def _new_rows(self, plan: Plan, data: Any, X: Any, exposure: Any) -> tuple[Plan, list[Delayed]]:
        _refuse_arrays(data, X, exposure)
        plan = replace(self.plan, gaps=plan.gaps, errors=plan.errors)
        data = _as_dask(data)
        parts = _value_columns(plan.layout, with_group=plan.layout.group in data.columns)
        return plan, _split(data, plan.layout, parts, len(self.states))

    def _over_rows(
        self, work: Callable[..., Any], plan: Plan, data: Any, X: Any, exposure: Any
    ) -> list[Delayed]:
        plan, frames = self._new_rows(plan, data, X, exposure)
        other = _reduce(partitions.first_present, [_task(partitions.head)(state) for state in self.states])
        task = _task(partitions.from_rows, work, plan)
        return [task(frame, state, other) for frame, state in zip(frames, self.states, strict=True)]


def backtest(plan: Plan, data: Any, windows: Windows, X: Any, exposure: Any) -> Backtest:
    """Compute the scores, of which one row a series comes here. The forecasts stay a Dask frame."""
    plan, _, tables = _read(plan, data, X, exposure)
    pools = []
    if plan.pooled:
        longest = max(dask.compute(*map(_task(partitions.longest), tables)))
        pools = [_pools(plan, tables, held_out=steps) for steps in windows.within(longest)]
    results = dask.persist(*(_task(partitions.backtest, plan, windows)(table, *pools) for table in tables))
    per_series = pd.concat(dask.compute(*map(_task(itemgetter(0)), results))).sort_index()
    layout = plan.layout
    dtypes = dict.fromkeys([layout.count, MODEL_NAME, *forecasts.interval_bounds(windows.levels)], float)
    meta = _long_meta(data._meta, layout, [layout.time, "cutoff"], dtypes)
    return summarize(per_series, _as_frame(list(map(_task(itemgetter(1)), results)), meta), windows)


def _read(plan: Plan, data: Any, X: Any, exposure: Any) -> tuple[Plan, Delayed, list[Delayed]]:
    """Return the plan for the workers, the frequency of the whole frame, and a table for each partition."""
    _refuse_arrays(data, X, exposure)
    if plan.layout.id is None:
        raise ValueError("A Dask frame needs an id column. Compute a single series first.")
    # Dask runs the partitions side by side already.
    plan = replace(plan, threads=Threads(max(plan.threads.n_jobs or 1, 1)))
    parts = _value_columns(plan.layout, with_group=plan.layout.group is not None)
    frames = _split(data, plan.layout, parts, data.npartitions)
    times = _reduce(partitions.join_times, [_task(partitions.times_of, plan)(frame) for frame in frames])
    timing = _task(partitions.timing_of, plan)(times)
    if plan.terms.needs_length:  # the result's columns depend on it
        plan = replace(plan, terms=plan.terms.with_length(timing.compute().season_length))
    return plan, timing, [_task(partitions.read, plan)(frame, timing) for frame in frames]


def _pools(plan: Plan, tables: list[Delayed], known: Delayed = None, held_out: int = 0) -> Delayed:
    """Bring the sample that one process would draw to one worker, and estimate there."""
    chosen = [_task(partitions.candidates)(table, known, held_out) for table in tables]
    return _task(partitions.estimate_pools, plan)(_reduce(partitions.join_candidates, chosen), known)


def _split(data: Any, layout: Layout, parts: list[tuple[str, Any]], n_partitions: int) -> list[Delayed]:
    """Shuffle the rows so that an id is always in the same partition, whatever frame it comes in."""
    data = _as_dask(data)
    columns, _ = select_columns(data._meta, [("id", layout.id), ("time", layout.time), *parts], layout)
    data = data[list(columns)]
    meta = data._meta.assign(**{partitions.KEY: np.empty(0, dtype=np.int64)})
    keyed = data.map_partitions(partitions.with_key, layout.id, meta=meta)
    return list(keyed.shuffle(partitions.KEY, npartitions=n_partitions, ignore_index=True).to_delayed())


def _as_dask(data: Any) -> Any:
    if isinstance(data, dd.DataFrame):
        return data
    return dd.from_pandas(
        nw.from_native(data).lazy().collect().to_pandas().reset_index(drop=True), npartitions=1
    )


def _value_columns(layout: Layout, with_group: bool) -> list[tuple[str, Any]]:
    parts = [("count", layout.count), *(("covariate", name) for name in layout.covariates)]
    return (
        parts
        + [("exposure", layout.exposure)] * (layout.exposure is not None)
        + [("group", layout.group)] * with_group
    )


def _refuse_arrays(data: Any, X: Any, exposure: Any) -> None:
    if X is not None or exposure is not None or not is_frame(data):
        raise ValueError("With Dask the data are a long frame, and covariates and exposure are its columns.")


def _task(function: Callable[..., Any], *constants: Any) -> Callable[..., Delayed]:
    """Bind the constants first, so that Dask does not search them for collections."""
    bound = partial(function, *constants)
    bound.__name__ = f"zmscd-{getattr(function, '__name__', 'select')}"  # type: ignore[attr-defined]
    return dask.delayed(bound, pure=False)


def _reduce(join: Callable[..., Any], parts: list[Delayed]) -> Delayed:
    while len(parts) > 1:
        parts = [_task(join)(*parts[first : first + _FAN_IN]) for first in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _as_frame(parts: list[Delayed], meta: pd.DataFrame) -> Any:
    return dd.from_delayed(list(map(_task(partitions.conform, meta), parts)), meta=meta, verify_meta=False)


def _long_meta(
    sample: pd.DataFrame, layout: Layout, times: list[Any], dtypes: dict[Any, Any]
) -> pd.DataFrame:
    time = sample[layout.time].dtype
    if time.kind not in "iufM" and not isinstance(time, pd.PeriodDtype):
        time = "datetime64[us]"  # dates that were text or objects
    return _empty_frame({layout.id: sample[layout.id].dtype, **dict.fromkeys(times, time), **dtypes})


def _empty_frame(dtypes: dict[Any, Any]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()})

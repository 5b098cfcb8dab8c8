"""Long frames of results, in the library and with the types that the input had."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._frames.calendar import Calendar
from zmscd._frames.clock import Clock
from zmscd._frames.layout import Layout


def long_frame(layout: Layout, ids: pd.Index, calendar: Calendar, columns: Mapping[str, NDArray]) -> Any:
    """Return id, time and ``columns``, each (series, horizon), for the steps after each series' last.

    The frame takes over the arrays' memory.
    """
    horizon = next(iter(columns.values())).shape[1]
    times = {layout.time: calendar.instants(calendar.future_ticks(horizon))}
    return _build(layout, ids, np.repeat(np.arange(len(ids)), horizon), calendar.clock, times, columns)


def rows_frame(
    layout: Layout,
    ids: pd.Index,
    calendar: Calendar,
    series: NDArray,
    ticks: Mapping[str, NDArray],
    columns: Mapping[str, NDArray],
) -> Any:
    """Return one row for each entry of ``series``: its id, a time column for each of ``ticks``, the rest."""
    times = {name: calendar.instants(np.ravel(values), series) for name, values in ticks.items()}
    return _build(layout, ids, series, calendar.clock, times, columns)


def _build(
    layout: Layout,
    ids: pd.Index,
    series: NDArray,
    clock: Clock,
    times: Mapping[str, NDArray],
    columns: Mapping[str, NDArray],
) -> Any:
    names = [layout.id, *times, *columns]
    if len(set(names)) < len(names):
        raise ValueError(f"the result would have two columns of one name among {names}; rename the input's")
    values = {name: np.ravel(column) for name, column in columns.items()}
    build = {"pandas": _pandas_frame, "polars": _polars_frame, "pyarrow": _arrow_frame}[layout.backend]
    return build(layout, ids, series, clock, times, values)


def _pandas_frame(
    layout: Layout, ids: pd.Index, series: NDArray, clock: Clock, times: Mapping, values: Mapping
) -> pd.DataFrame:
    data = {}
    if layout.id is not None:
        # A wrapped array of objects would be searched for missing values.
        keys = (ids.to_numpy() if isinstance(ids.dtype, np.dtype) else ids.array).take(series)
        data[layout.id] = pd.Series(keys, dtype=ids.dtype, copy=False)
    data |= {name: clock.to_pandas(instants).array for name, instants in times.items()}
    return pd.DataFrame({**data, **values}, copy=False)


def _polars_frame(
    layout: Layout, ids: pd.Index, series: NDArray, clock: Clock, times: Mapping, values: Mapping
) -> Any:
    import polars as pl

    data = {}
    if layout.id is not None:
        plain = np.asarray(ids)
        keys = pl.Series(plain.tolist() if plain.dtype == object else plain)
        if isinstance(ids, pd.CategoricalIndex) and keys.dtype == pl.String:
            keys = keys.cast(pl.Enum(ids.categories.tolist()) if ids.ordered else pl.Categorical)
        data[layout.id] = keys.gather(series)
    for name, instants in times.items():
        stamps = clock.to_numpy(instants)
        column = pl.Series(stamps.astype("M8[ms]") if stamps.dtype == "M8[s]" else stamps)
        if clock.zone is not None:
            column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(clock.zone)
        data[name] = column
    return pl.DataFrame({**data, **{k: v.tolist() if v.dtype == object else v for k, v in values.items()}})


def _arrow_frame(
    layout: Layout, ids: pd.Index, series: NDArray, clock: Clock, times: Mapping, values: Mapping
) -> Any:
    import pyarrow as pa

    data = {}
    if layout.id is not None:
        keys = pa.array(np.asarray(ids), pa.large_string() if layout.id_type == "large_string" else None)
        data[layout.id] = (keys.dictionary_encode() if ids.dtype == "category" else keys).take(series)
    for name, instants in times.items():
        column = pa.array(clock.to_numpy(instants))
        data[name] = column if clock.zone is None else column.cast(pa.timestamp(column.type.unit, clock.zone))
    return pa.table({**data, **values})

"""Long frames of results, in the library and with the types that the input had."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core import columns as scan
from zmscd._frames.calendar import Calendar
from zmscd._frames.clock import Clock
from zmscd._frames.layout import Layout
from zmscd._frames.runs import text_buffers


class _IdColumn(NamedTuple):
    distinct: pd.Index
    places: NDArray | None  # of each series among them, or -1 for an empty cell; None if they are in order
    arrow_type: str | None
    series: NDArray | int  # of each row, or how many rows each series has

    def by_row(self) -> NDArray:
        """Return each row's place."""
        places = np.arange(len(self.distinct)) if self.places is None else self.places
        return np.repeat(places, self.series) if isinstance(self.series, int) else places[self.series]


def long_frame(layout: Layout, ids: pd.Index, calendar: Calendar, columns: Mapping[str, NDArray]) -> Any:
    """Return id, time and ``columns``, each (series, horizon), for the steps after each series' last.

    The frame takes over the arrays' memory.
    """
    horizon = next(iter(columns.values())).shape[1]
    if (calendar.last == calendar.last[0]).all() and (calendar.phase == calendar.phase[0]).all():
        one = calendar.take(slice(1))
        instants = np.tile(one.instants(one.future_ticks(horizon)), len(ids))
    else:
        instants = calendar.instants(calendar.future_ticks(horizon))
    return _build(layout, ids, horizon, calendar.clock, {layout.time: instants}, columns)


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


def with_times(frame: Any, library: str, name: str, clock: Clock, instants: NDArray, present: NDArray) -> Any:
    """Add a last column of times, which is empty where they are not ``present``."""
    times = _FRAMES[library]({}, clock, {name: instants}, {})[name]
    if library == "pandas":
        frame[name] = (times.astype("Int64") if times.dtype.kind in "iu" else times).where(present, None)
        return frame
    if library == "polars":
        return frame.with_columns(times.scatter(np.flatnonzero(~present), None))
    import pyarrow as pa

    return frame.append_column(name, times.take(pa.array(np.arange(len(present)), mask=~present)))


def id_frame(library: str, ids: pd.MultiIndex, series: NDArray) -> Any:
    """Return a column for each level, and a row for each entry of ``series``, in which −1 is empty."""
    columns = {
        name: _IdColumn(level, np.append(codes, np.int64(-1)), None, series)
        for name, level, codes in zip(ids.names, ids.levels, ids.codes, strict=True)
    }
    return _FRAMES[library](columns, Clock(), {}, {})


def _build(
    layout: Layout,
    ids: pd.Index,
    series: NDArray | int,
    clock: Clock,
    times: Mapping[str, NDArray],
    columns: Mapping[str, NDArray],
) -> Any:
    names = [*layout.id_columns, *times, *columns]
    if len(set(names)) < len(names):
        raise ValueError(f"the result would have two columns of one name among {names}; rename the input's")
    keys = [(ids, None)]
    if isinstance(ids, pd.MultiIndex):
        keys = list(zip(ids.levels, ids.codes, strict=True))
    types = layout.id_type if isinstance(layout.id_type, tuple) else [layout.id_type] * len(keys)
    id_columns = {
        name: _IdColumn(*key, kind, series)
        for name, key, kind in zip(layout.id_columns, keys, types, strict=False)
    }
    values = {name: np.ravel(column) for name, column in columns.items()}
    return _FRAMES[layout.backend](id_columns, clock, times, values)


def _pandas_frame(ids: dict[Any, _IdColumn], clock: Clock, times: Mapping, values: dict) -> pd.DataFrame:
    data = {name: _pandas_ids(column) for name, column in ids.items()}
    data |= {name: clock.to_pandas(instants).array for name, instants in times.items()}
    return pd.DataFrame({**data, **values}, copy=False)


def _pandas_ids(column: _IdColumn) -> pd.Series:
    distinct, series = column.distinct, column.series
    in_arrow = isinstance(distinct.array, pd.arrays.ArrowExtensionArray)
    if in_arrow and column.places is None and isinstance(series, int):
        texts = distinct.array.__arrow_array__().combine_chunks()
        if str(texts.type) == "large_string":
            return pd.Series(distinct.dtype.__from_arrow__(_repeat_texts(texts, series)), copy=False)
    # A wrapped array of objects would be searched for missing values.
    keys = distinct.to_numpy() if isinstance(distinct.dtype, np.dtype) else distinct.array
    if column.places is None and isinstance(series, int):
        return pd.Series(keys.repeat(series), dtype=distinct.dtype, copy=False)
    places = column.by_row()
    if places.min(initial=0) < 0:
        keys = pd.api.extensions.take(keys, places, allow_fill=True)
        return pd.Series(keys, dtype=object if distinct.dtype == object else None, copy=False)
    return pd.Series(keys.take(places), dtype=distinct.dtype, copy=False)


def _repeat_texts(texts: Any, times: int) -> Any:
    """This takes a third of the time of Arrow's ``take``."""
    import pyarrow as pa

    ends, text = text_buffers(texts)
    new_ends = np.empty(len(texts) * times + 1, dtype=np.int64)
    new_text = np.empty((ends[-1] - ends[0]) * times, dtype=np.uint8)
    scan.repeat_texts(ends - ends[0], text[ends[0] :], times, new_ends, new_text)
    buffers = pa.py_buffer(new_ends), pa.py_buffer(new_text)
    return pa.chunked_array([pa.LargeStringArray.from_buffers(len(new_ends) - 1, *buffers)])


def _polars_frame(ids: dict[Any, _IdColumn], clock: Clock, times: Mapping, values: dict) -> Any:
    import polars as pl

    data = {}
    for name, id_column in ids.items():
        distinct, places = id_column.distinct, id_column.by_row()
        plain = np.asarray(distinct)
        keys = pl.Series(
            plain.tolist() if plain.dtype == object else plain, dtype=None if len(plain) else pl.String
        )
        if isinstance(distinct, pd.CategoricalIndex) and keys.dtype == pl.String:
            keys = keys.cast(pl.Enum(distinct.categories.tolist()) if distinct.ordered else pl.Categorical)
        data[name] = keys.extend_constant(None, 1).gather(places.astype(np.int64, copy=False))
    for name, instants in times.items():
        stamps = clock.to_numpy(instants)
        column = pl.Series(stamps.astype("M8[ms]") if stamps.dtype == "M8[s]" else stamps)
        if clock.zone is not None:
            column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(clock.zone)
        data[name] = column
    return pl.DataFrame({**data, **{k: v.tolist() if v.dtype == object else v for k, v in values.items()}})


def _arrow_frame(ids: dict[Any, _IdColumn], clock: Clock, times: Mapping, values: dict) -> Any:
    import pyarrow as pa

    data = {}
    for name, id_column in ids.items():
        distinct, places, kind = id_column.distinct, id_column.by_row(), id_column.arrow_type
        keys = pa.array(np.asarray(distinct), kind if kind in ("string", "large_string") else None)
        keys = keys.dictionary_encode() if distinct.dtype == "category" else keys
        data[name] = keys.take(pa.array(places, mask=places < 0))
    data |= {name: clock.to_arrow(instants) for name, instants in times.items()}
    return pa.table({**data, **values})


_FRAMES = {"pandas": _pandas_frame, "polars": _polars_frame, "pyarrow": _arrow_frame}

"""From a Dask frame to partitions that each hold whole series, and from their results to a Dask frame."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.categories import column_levels, may_have_levels
from zmscd._fitted.fitting import hash_ids
from zmscd._frames import Layout
from zmscd._frames.clock import read_times
from zmscd._frames.ids import join_ids, locate_ids
from zmscd._frames.layout import select_columns
from zmscd._util.extras import import_extra

dask = import_extra("dask", "dask", "a Dask frame")
dd = import_extra("dask.dataframe", "dask", "a Dask frame")
Delayed = Any

_FAN_IN = 8
_KEY, _SOURCE, _ROW = "__zmscd_key", "__zmscd_source", "__zmscd_row"


class Split(NamedTuple):
    """Each lazy frame has its rows in the input's order, indexed by their number in it."""

    frames: list[Delayed]
    dtypes: dict[Any, Any]


def select(data: Any, layout: Layout, parts: list[tuple[str, Any]]) -> Any:
    """Return the ids, the times and the given (part, name) columns as a Dask frame."""
    if not isinstance(data, dd.DataFrame):
        if not isinstance(data, pd.DataFrame):
            data = nw.from_native(data).lazy().collect().to_pandas()
        with dask.config.set({"dataframe.convert-string": False}):
            data = dd.from_pandas(data.reset_index(drop=True), npartitions=1)
    keys = [*(("id", name) for name in layout.id_columns), ("time", layout.time)]
    return data[list(select_columns(data._meta, keys + parts, layout)[0])]


def with_levels(data: Any, layout: Layout) -> Layout:
    """Find the levels of covariates that may be categories. That reads their columns now."""
    names = [name for name in layout.covariates if may_have_levels(data._meta[name])]
    counted = data[data[layout.count].notnull()]
    found = dict(zip(names, dask.compute(*(counted[name].drop_duplicates() for name in names)), strict=True))
    columns = [(name, found.get(name, data._meta[name])) for name in layout.covariates]
    return replace(layout, levels=column_levels(columns))


def split(data: Any, layout: Layout, n_partitions: int) -> Split:
    """Shuffle the rows so that an id is always in the same partition, whatever frame it comes in."""
    data = _with_plain_times(data, layout.time)
    meta = data._meta.assign(**dict.fromkeys([_KEY, _SOURCE, _ROW], np.empty(0, dtype=np.int64)))
    keyed = data.map_partitions(_with_keys, layout.id_columns, meta=meta)
    frames = keyed.shuffle(_KEY, npartitions=n_partitions, ignore_index=True).to_delayed()
    lengths = reduce(_longest, [task(_source_lengths, data.npartitions)(frame) for frame in frames])
    return Split([task(_in_order)(frame, lengths) for frame in frames], dict(data._meta.dtypes))


def widened(dtype: Any, column: Any) -> Any:
    """Return a type for ids that holds those of ``column`` too. Known categories are looked through now."""
    if isinstance(dtype, pd.CategoricalDtype) and _has_categories(dtype):
        known = pd.CategoricalIndex(dtype.categories, dtype=dtype)
        ids = pd.Index(column.dropna().drop_duplicates().compute().tolist())
        return join_ids(known, ids[locate_ids(known, ids) < 0])[0].dtype
    if dtype.kind in "iuf" and column.dtype.kind in "iuf":
        return pd.concat([pd.Series([0], dtype=dtype), pd.Series([0], dtype=column.dtype)]).dtype
    return dtype


def as_frame(
    parts: Sequence[Delayed], dtypes: Mapping[Any, Any], index: Mapping[Any, Any] | None = None
) -> Any:
    """Return a Dask frame with these columns and, if they are given, these ids as its index."""
    meta = pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()})
    if index is not None:
        levels = [pd.Index(pd.Series(dtype=dtype), name=name) for name, dtype in index.items()]
        meta.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return dd.from_delayed(list(map(task(_conform, meta), parts)), meta=meta, verify_meta=False)


def task(function: Callable[..., Any], *constants: Any) -> Callable[..., Delayed]:
    """Bind the constants first, so that Dask does not search them for collections."""
    bound = partial(function, *constants)
    bound.__name__ = f"zmscd-{getattr(function, '__name__', 'select')}"  # type: ignore[attr-defined]
    return dask.delayed(bound, pure=False)


def reduce(join: Callable[..., Any], parts: Sequence[Delayed]) -> Delayed:
    while len(parts) > 1:
        parts = [task(join)(*parts[first : first + _FAN_IN]) for first in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _with_plain_times(data: Any, name: Any) -> Any:
    """Parse times that are text or objects now, and all together: one date can settle how the others read."""
    dtype = data._meta[name].dtype
    if dtype.kind in "iufM" or isinstance(dtype, pd.PeriodDtype):
        return data
    distinct = pd.Series(data[name].drop_duplicates().compute().tolist(), dtype=object)
    if not len(distinct):
        return data
    try:
        raw, clock = read_times(distinct, name)
    except ValueError:
        read_times(data[name].compute(), name)  # the same error, with the row's number in the whole frame
        raise
    times = pd.Series(clock.to_pandas(clock.instants(raw)).array, index=pd.Index(distinct, dtype=object))
    meta = data._meta.copy()
    meta[name] = times.array[:0]
    return data.map_partitions(partial(_replace_times, name=name, times=times), meta=meta)


def _replace_times(frame: pd.DataFrame, name: Any, times: pd.Series) -> pd.DataFrame:
    codes, distinct = pd.factorize(frame[name])
    frame = frame.copy(deep=False)
    frame[name] = times.array.take(times.index.get_indexer(distinct.tolist())[codes])
    return frame


def _with_keys(frame: pd.DataFrame, id_columns: tuple, partition_info: Any = None) -> pd.DataFrame:
    """Add each row's origin, and a hash of the id that ignores its dtype."""
    keys = np.zeros(len(frame), dtype=np.uint64)
    for name in id_columns:
        codes, distinct = pd.factorize(frame[name])
        keys = 31 * keys + np.append(hash_ids(distinct), np.uint64(0))[codes]
    source = partition_info["number"] if partition_info else 0
    return frame.assign(**{_KEY: (keys >> 12).astype(np.int64), _SOURCE: source, _ROW: np.arange(len(frame))})


def _source_lengths(n_sources: int, frame: pd.DataFrame) -> NDArray[np.int64]:
    lengths = np.zeros(n_sources, dtype=np.int64)
    np.maximum.at(lengths, frame[_SOURCE].to_numpy(), frame[_ROW].to_numpy() + 1)
    return lengths


def _longest(*lengths: NDArray) -> NDArray:
    return np.max(lengths, axis=0)


def _in_order(frame: pd.DataFrame, lengths: NDArray) -> pd.DataFrame:
    rows = (np.cumsum(lengths) - lengths)[frame[_SOURCE].to_numpy()] + frame[_ROW].to_numpy()
    return frame.drop(columns=[_KEY, _SOURCE, _ROW]).set_axis(rows).sort_index(kind="stable")


def _has_categories(dtype: pd.CategoricalDtype) -> bool:
    return dd.utils.UNKNOWN_CATEGORIES not in dtype.categories


def _conform(meta: pd.DataFrame, frame: pd.DataFrame | None) -> pd.DataFrame:
    """Give a result the types that Dask was promised, except where that could change a value."""
    frame = meta if frame is None else frame

    def conformed(values: Any, dtype: Any) -> Any:
        if isinstance(dtype, pd.CategoricalDtype):
            # Dask can only join partitions whose categories are of one type.
            plain = values.astype(object)
            own = pd.CategoricalDtype(pd.Index(plain.dropna().unique(), dtype=object).sort_values())
            return plain.astype(dtype if _has_categories(dtype) else own)
        both_numpy = isinstance(dtype, np.dtype) and isinstance(values.dtype, np.dtype)
        is_safe = dtype.kind in "OU" or (
            both_numpy and dtype.kind in "iuf" and np.can_cast(values.dtype, dtype)
        )
        return values.astype(dtype) if is_safe else values

    frame = frame.copy(deep=False)
    for name, dtype in meta.dtypes.items():
        frame[name] = conformed(frame[name], dtype)
    return frame if frame.index.nlevels > 1 else frame.set_axis(conformed(frame.index, meta.index.dtype))

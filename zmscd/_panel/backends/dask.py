"""The back end of a Dask frame. Parts are a list of delayed values, and a shared value is one."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.categories import column_levels, may_have_levels
from zmscd._frames import Layout
from zmscd._frames.clock import read_times
from zmscd._frames.ids import join_ids, locate_ids
from zmscd._frames.layout import column_list
from zmscd._panel.backends import partitioning
from zmscd._panel.backends.local import Local
from zmscd._panel.backends.protocol import Parts, Shared
from zmscd._util.extras import import_extra

dask = import_extra("dask", "dask", "a Dask frame")
dd = import_extra("dask.dataframe", "dask", "a Dask frame")

_FAN_IN = 8
_UNKNOWN = pd.CategoricalDtype([dd.utils.UNKNOWN_CATEGORIES])
_KEY, _SOURCE, _ROW = "__zmscd_key", "__zmscd_source", "__zmscd_row"


@dataclass(frozen=True, eq=False)
class Dask:
    name: ClassVar[str] = "Dask"
    in_process: ClassVar[bool] = False
    is_lazy: ClassVar[bool] = True

    n_partitions: int
    data: Any = None
    id_columns: tuple[Any, ...] = ()
    dtypes: dict[Any, Any] = field(default_factory=dict)

    def split(self, data: Any, layout: Layout, columns: list[tuple[str, Any]]) -> tuple[Dask, Parts]:
        if not isinstance(data, dd.DataFrame):
            if not isinstance(data, pd.DataFrame):
                data = nw.from_native(data).lazy().collect().to_pandas()
            with dask.config.set({"dataframe.convert-string": False}):
                data = dd.from_pandas(data.reset_index(drop=True), npartitions=1)
        keys = [*(("id", name) for name in layout.id_columns), ("time", layout.time)]
        data = data[column_list(data, keys + columns)]
        plain = _with_plain_times(data, layout.time)
        meta = plain._meta.assign(**dict.fromkeys([_KEY, _SOURCE, _ROW], np.empty(0, dtype=np.int64)))
        keyed = plain.map_partitions(_with_keys, layout.id_columns, meta=meta)
        frames = keyed.shuffle(_KEY, npartitions=self.n_partitions, ignore_index=True).to_delayed()
        lengths = self.map(partial(_source_lengths, data.npartitions), frames)
        lengths = self.reduce(lambda *each: np.max(each, axis=0), lengths)
        backend = Dask(self.n_partitions, data, layout.id_columns, dict(plain._meta.dtypes))
        return backend, self.map(_in_order, frames, lengths=lengths)

    def with_levels(self, layout: Layout) -> Layout:
        """This reads the covariates that may be categories now."""
        meta, counted = self.data._meta, self.data[self.data[layout.count].notnull()]
        names = [name for name in layout.covariates if may_have_levels(meta[name])]
        (found,) = dask.compute({name: counted[name].drop_duplicates() for name in names})
        columns = [(name, found.get(name, meta[name])) for name in layout.covariates]
        return replace(layout, levels=column_levels(columns))

    def widened(self, later: Any, columns: Sequence[Any]) -> Dask:
        names = [name for name in columns if name in later.dtypes]
        wider = {name: _widened(self.dtypes[name], later.data[name]) for name in names}
        return replace(self, dtypes=self.dtypes | wider)

    def map(self, work: Callable[..., Any], *parts: Parts, **shared: Shared) -> Parts:
        task = _task(work, through=Local().map)
        return [task(*own, **shared) for own in zip(*parts, strict=True)]

    def reduce(self, join: Callable[..., Any], parts: Parts) -> Shared:
        task = _task(join, through=partitioning.join_present)
        while len(parts) > 1:
            parts = [task(*parts[first : first + _FAN_IN]) for first in range(0, len(parts), _FAN_IN)]
        return parts[0]

    def apply(self, work: Callable[..., Any], *shared: Shared) -> Shared:
        return _task(work)(*shared)

    def broadcast(self, value: Any) -> Shared:
        return dask.delayed(value, traverse=False, pure=False)

    def as_parts(self, shared: Shared) -> Parts:
        return [shared]

    def compute(self, *shared: Shared) -> tuple[Any, ...]:
        return dask.compute(*shared)

    def collect(self, parts: Parts) -> list[Any]:
        return [part for part in dask.compute(*parts) if part is not None]

    def persist(self, values: Any) -> Any:
        return dask.persist(*values)

    def warn(self, warning: Shared, parts: Parts) -> Parts:
        """The last partition waits for the warning, so that the work stays lazy."""
        return [*parts[:-1], self.apply(_warn, warning, parts[-1])]

    def frame(self, parts: Parts, types: Callable[[], Mapping[Any, Any]], by_id: bool = False) -> Any:
        dtypes = {
            name: _UNKNOWN if getattr(dtype, "categories", ()) is None else dtype
            for name, dtype in types().items()
        }
        meta = pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()})
        if by_id:
            levels = [pd.Index(pd.Series(dtype=self.dtypes[name]), name=name) for name in self.id_columns]
            meta.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        return dd.from_delayed(list(map(_task(partial(_conform, meta)), parts)), meta=meta, verify_meta=False)


def _task(work: Callable[..., Any], through: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """Keep ``work`` in a partial, so that Dask does not search its constants for collections."""
    bound: Any = partial(through, work) if through else partial(work)
    bound.__name__ = f"zmscd-{getattr(getattr(work, 'func', work), '__name__', 'select').strip('_<>')}"
    return dask.delayed(bound, pure=False)


def _warn(warning: Warning | None, result: Any) -> Any:
    if warning:
        # On a cluster, distributed's function of this name repeats the warning in the client's process.
        sys.modules.get("distributed", warnings).warn(str(warning), type(warning))
    return result


def _widened(dtype: Any, column: Any) -> Any:
    """Return a type for ids that holds those of ``column`` too. Known categories are looked through now."""
    if isinstance(dtype, pd.CategoricalDtype) and _has_categories(dtype):
        known = pd.CategoricalIndex(dtype.categories, dtype=dtype)
        ids = pd.Index(column.dropna().drop_duplicates().compute().tolist())
        return join_ids(known, ids[locate_ids(known, ids) < 0])[0].dtype
    return partitioning.wider_number(dtype, column.dtype)


def _with_plain_times(data: Any, name: Any) -> Any:
    """Parse times that are text or objects now."""
    if partitioning.are_plain_times(data._meta[name].dtype):
        return data
    if not len(distinct := data[name].drop_duplicates().compute()):
        return data
    try:
        times = partitioning.parse_times(distinct, name)
    except ValueError:
        read_times(data[name].compute(), name)  # the same error, with the row's number in the whole frame
        raise
    meta = data._meta.copy()
    meta[name] = times.array[:0]
    return data.map_partitions(partial(partitioning.replace_times, name=name, times=times), meta=meta)


def _with_keys(frame: pd.DataFrame, id_columns: tuple, partition_info: Any = None) -> pd.DataFrame:
    """Add each row's origin, and the hash of its id."""
    keys = partitioning.id_keys(frame, id_columns)
    source = partition_info["number"] if partition_info else 0
    return frame.assign(**{_KEY: keys, _SOURCE: source, _ROW: np.arange(len(frame))})


def _source_lengths(n_sources: int, frame: pd.DataFrame) -> NDArray[np.int64]:
    lengths = np.zeros(n_sources, dtype=np.int64)
    np.maximum.at(lengths, frame[_SOURCE].to_numpy(), frame[_ROW].to_numpy() + 1)
    return lengths


def _in_order(frame: pd.DataFrame, lengths: NDArray) -> pd.DataFrame | None:
    if not len(frame):
        return None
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

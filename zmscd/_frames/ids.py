"""Series ids: found as runs of rows, held as a sorted pandas Index, and saved as plain arrays."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core import columns as scan


@dataclass(frozen=True)
class Runs:
    """Rows ``offsets[r]`` to ``offsets[r + 1] - 1`` all belong to ``ids[series[r]]``."""

    ids: pd.Index
    series: NDArray[np.int64]
    offsets: NDArray[np.int64]

    def series_by_row(self) -> NDArray[np.int64]:
        return np.repeat(self.series, np.diff(self.offsets))

    def id_at(self, row: int) -> Any:
        return self.ids[self.series[np.searchsorted(self.offsets, row, side="right") - 1]]


def find_runs(column: Any, name: Any) -> Runs:
    """Split a non-empty column into runs of equal values. Only the first row of each is hashed and sorted."""
    starts, heads = _pandas_runs(column) if isinstance(column, pd.Series) else _foreign_runs(column)
    try:
        if heads.is_monotonic_increasing and heads.is_unique and not heads.hasnans:
            series, ids = np.arange(len(heads)), heads
        else:
            series, ids = heads.factorize(sort=True)
    except TypeError:
        raise ValueError(f"the values of column {name!r} cannot be sorted; use text or integers") from None
    if series.min() < 0:
        raise ValueError(f"row {starts[series.argmin()]} has no value in column {name!r}")
    changes = np.diff(series, prepend=-1) != 0
    return Runs(ids.rename(name), series[changes], np.append(starts[changes], len(column)))


def single_run(n_rows: int, name: Any) -> Runs:
    return Runs(pd.Index([name]), np.zeros(1, dtype=np.int64), np.array([0, n_rows]))


def like_known(ids: pd.Index, known: pd.Index) -> pd.Index:
    """Return integer ids as text if they are known as text: a later file may hold only the ids of digits."""
    if (
        ids.dtype.kind in "iu"
        and _plain(known).inferred_type == "string"
        and ids.astype(str).isin(known).any()
    ):
        return ids.astype(str)
    return ids


def locate_ids(known: pd.Index, ids: pd.Index) -> NDArray[np.int64]:
    """Return the place of each id among the known ones, or -1."""
    known, ids = _plain(known), _plain(ids)
    if {known.inferred_type, ids.inferred_type} in ({"string", "integer"}, {"string", "floating"}):
        raise ValueError(
            f"the ids are of type {ids.inferred_type} ({ids[0]}, ...) but the fitted ones are of type "
            f"{known.inferred_type} ({known[0]}, ...); convert the id column"
        )
    return known.get_indexer(ids)


def join_ids(known: pd.Index, added: pd.Index) -> tuple[pd.Index, NDArray[np.int64]]:
    """Return the sorted union of two disjoint sets of ids, and the places in it of the known, then added."""
    added = _plain(added)
    if isinstance(known, pd.CategoricalIndex):
        categories = known.categories.append(added.difference(known.categories))
        if known.categories.is_monotonic_increasing:
            categories = categories.sort_values()
        known = known.set_categories(categories)
        added = pd.CategoricalIndex(added, dtype=known.dtype)
    elif known.inferred_type == added.inferred_type == "string":
        added = added.astype(known.dtype)
    places, ids = known.append(added).factorize(sort=True)
    return (ids.astype(object) if known.dtype == object else ids).rename(known.name), places


def ids_to_state(ids: pd.Index, key: str = "ids") -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Return metadata for JSON, and numeric arrays whose names begin with ``key``."""
    meta: dict[str, Any] = {"name": ids.name, "dtype": _dtype_name(ids.dtype)}
    if isinstance(ids, pd.CategoricalIndex):
        meta["ordered"] = bool(ids.ordered)
        meta["categories"], arrays = ids_to_state(ids.categories, f"{key}_categories")
        return meta, {key: np.asarray(ids.codes), **arrays}
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind != "O":
        return meta, {key: ids.to_numpy()}
    try:
        text = json.dumps(ids.tolist(), default=np.generic.item)
    except TypeError:
        raise ValueError(f"ids such as {ids[0]!r} cannot be saved; use text or integers") from None
    return {**meta, "json": True}, {key: np.frombuffer(text.encode(), dtype=np.uint8)}


def ids_from_state(meta: dict[str, Any], arrays: Any, key: str = "ids") -> pd.Index:
    if "categories" in meta:
        categories = ids_from_state(meta["categories"], arrays, f"{key}_categories")
        values = pd.Categorical.from_codes(arrays[key], categories, ordered=meta["ordered"])
        return pd.CategoricalIndex(values, name=meta["name"])
    if not meta.get("json"):
        return pd.Index(arrays[key], name=meta["name"])
    values = [tuple(value) if isinstance(value, list) else value for value in json.loads(bytes(arrays[key]))]
    try:
        return pd.Index(values, dtype=meta["dtype"], name=meta["name"], tupleize_cols=False)
    except (ImportError, TypeError):  # a dtype of pyarrow's, which this machine lacks
        return pd.Index(values, name=meta["name"])


def _dtype_name(dtype: Any) -> str:
    """pandas prints three string dtypes under two names."""
    if isinstance(dtype, pd.StringDtype) and dtype.name == "string":
        return f"string[{dtype.storage}]"
    return "utf8[pyarrow]" if str(dtype) == "string[pyarrow]" else str(dtype)


def _plain(ids: pd.Index) -> pd.Index:
    return ids.categories.take(ids.codes) if isinstance(ids, pd.CategoricalIndex) else ids


def _scan(find: Callable[[NDArray], int], n_rows: int) -> NDArray[np.int64]:
    starts = np.empty(n_rows // 32 + 1024, dtype=np.int64)
    if (found := find(starts)) < 0:
        starts = np.empty(n_rows, dtype=np.int64)
        found = find(starts)
    return starts[:found]


def _array_starts(values: NDArray) -> NDArray[np.int64]:
    values = np.ascontiguousarray(values)
    if values.dtype.kind == "O":
        return _scan(partial(scan.object_runs, values), len(values))
    if values.itemsize > 8:
        return np.arange(len(values))
    return _scan(partial(scan.key_runs, values.view(f"i{values.itemsize}")), len(values))


def _arrow_starts(column: Any) -> NDArray[np.int64]:
    import pyarrow as pa

    starts, first_row = [], 0
    for chunk in filter(len, getattr(column, "chunks", [column])):
        if chunk.null_count:
            found = np.arange(len(chunk))  # the caller names the row
        elif pa.types.is_dictionary(chunk.type):
            found = _array_starts(chunk.indices.to_numpy())
        elif chunk.type in (pa.string(), pa.large_string()):
            _, ends, text = chunk.buffers()
            width = np.int32 if chunk.type == pa.string() else np.int64
            ends = np.frombuffer(ends, width, chunk.offset + len(chunk) + 1)[chunk.offset :]
            text = np.frombuffer(text if text is not None and text.size else b"\0", np.uint8)
            found = _scan(partial(scan.text_runs, ends, text), len(chunk))
        else:
            found = _array_starts(chunk.to_numpy(zero_copy_only=False))
        starts.append(found + first_row)
        first_row += len(chunk)
    return np.concatenate(starts)


def _arrow_take(column: Any, rows: NDArray) -> Any:
    """Take sorted rows chunk by chunk: Arrow's own ``take`` would first join the chunks."""
    import pyarrow as pa

    chunks = getattr(column, "chunks", [column])
    firsts = np.cumsum([0, *map(len, chunks)])
    pieces = np.split(rows, np.searchsorted(rows, firsts[1:-1]))
    taken = [chunk.take(piece - first) for chunk, piece, first in zip(chunks, pieces, firsts, strict=False)]
    return pa.chunked_array(taken, column.type)


def _pandas_runs(column: pd.Series) -> tuple[NDArray[np.int64], pd.Index]:
    array = column.array
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        arrow = array.__arrow_array__()
        starts = _arrow_starts(arrow)
        if str(arrow.type).startswith("dictionary"):
            return _foreign_runs(arrow)
        return starts, pd.Index(column.dtype.__from_arrow__(_arrow_take(arrow, starts)))
    starts = _array_starts(array.codes if isinstance(array, pd.Categorical) else np.asarray(array))
    return starts, pd.Index(array.take(starts), dtype=column.dtype, tupleize_cols=False)


def _foreign_runs(column: Any) -> tuple[NDArray[np.int64], pd.Index]:
    if hasattr(column, "chunks"):
        if str(column.type) == "string_view":
            column = column.cast("large_string")
        starts = _arrow_starts(column)
        heads = _arrow_take(column, starts)
        if not str(column.type).startswith("dictionary"):
            return starts, pd.Index(heads.to_numpy())
        return starts, pd.CategoricalIndex(heads.cast(column.type.value_type).to_numpy())
    dtype = nw.from_native(column, series_only=True).dtype
    keys = column.to_physical()
    if keys.dtype.is_integer() and not keys.null_count():
        starts = _array_starts(keys.to_numpy())
    else:
        starts = np.append(0, keys[1:].ne_missing(keys[:-1]).arg_true().to_numpy().astype(np.int64) + 1)
    heads = column.gather(starts).to_numpy()
    if isinstance(dtype, nw.Enum):
        return starts, pd.CategoricalIndex(heads, categories=list(dtype.categories), ordered=True)
    return starts, pd.CategoricalIndex(heads) if dtype == nw.Categorical else pd.Index(heads)

"""Which id each row of a column has, in the memory of whatever library holds the column."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core import columns as scan
from zmscd._data.counts import narrowed
from zmscd._util.threads import ONE_THREAD, Threads, in_parts

# The first row of each run, or of each distinct value; and in the second case each row's place among those.
_Found = tuple[NDArray[np.int64], NDArray[np.int64] | None]
_SHORTEST_RUNS = 4  # rows a run, on average, below which each row is numbered by itself
_TRIAL_ROWS = 4096


@dataclass(frozen=True)
class Runs:
    """Rows ``offsets[r]`` to ``offsets[r + 1] - 1`` all belong to ``ids[series[r]]``.

    Where the id changes at nearly every row there are no offsets, and ``series`` has an entry for each row.
    """

    ids: pd.Index
    series: NDArray[np.int64]
    offsets: NDArray[np.int64] | None

    def series_by_row(self) -> NDArray[np.int64]:
        return self.series if self.offsets is None else np.repeat(self.series, np.diff(self.offsets))

    def series_at(self, rows: Any) -> Any:
        return self.series[rows if self.offsets is None else np.searchsorted(self.offsets, rows, "right") - 1]


def find_runs(columns: Sequence[Any], names: Sequence[Any], threads: Threads = ONE_THREAD) -> Runs:
    """Find the sorted ids of non-empty columns. Of several columns, a row may leave all but one empty."""
    parts = [_column_runs(column, name, threads) for column, name in zip(columns, names, strict=True)]
    runs = parts[0] if len(parts) == 1 else _combine(parts)
    if len(parts) == 1:
        nameless = -1 if runs.series.min() < 0 else None
    else:
        nameless = 0 if all(codes[0] < 0 for codes in runs.ids.codes) else None
    if nameless is not None:
        row = (runs.series_by_row() == nameless).argmax()
        raise ValueError(f"row {row} has no value in column {' or '.join(map(repr, names))}")
    return runs


def single_run(n_rows: int, name: Any) -> Runs:
    return Runs(pd.Index([name]), np.zeros(1, dtype=np.int64), np.array([0, n_rows]))


def _column_runs(column: Any, name: Any, threads: Threads) -> Runs:
    """Rows without a value get the series -1. Only the first row of each run or code is sorted."""
    (rows, codes), heads, present = _heads(column, threads)
    try:
        series, ids = _rank(heads, mostly_distinct=codes is not None or 32 * len(rows) < len(column))
    except TypeError:
        raise ValueError(f"the values of column {name!r} cannot be sorted; use text or integers") from None
    if present is not None:
        series = np.append(series, -1)[np.where(present, np.cumsum(present) - 1, -1)]
    if codes is None:
        changes = np.diff(series, prepend=-2) != 0
        return Runs(ids.rename(name), series[changes], np.append(rows[changes], len(column)))
    if not np.array_equal(series, np.arange(len(series))):
        scan.recode(codes, series)
    return Runs(ids.rename(name), codes, None)


def rank_keys(keys: NDArray) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return each key's place among the sorted, distinct keys, and the first row that has each of those."""
    rows, codes = _array_codes(keys)
    order = np.argsort(keys[rows])
    scan.recode(codes, np.argsort(order))
    return codes, rows[order]


def side_by_side(parts: Sequence[Runs]) -> tuple[NDArray[np.int64] | None, list[NDArray[np.int64]]]:
    """Return the offsets of runs within which no column changes, and each column's series for them."""
    edges = [part.offsets for part in parts if part.offsets is not None]
    if len(edges) < len(parts):
        return None, [part.series_by_row() for part in parts]
    offsets = np.sort(np.concatenate(edges), kind="stable")  # a merge, where np.unique would hash
    offsets = offsets[np.diff(offsets, prepend=-1) > 0]
    return offsets, [part.series_at(offsets[:-1]) for part in parts]


def _rank(heads: pd.Index, mostly_distinct: bool) -> tuple[NDArray[np.int64], pd.Index]:
    """Return each value's place among the sorted, distinct values, or -1 if it is missing; and those."""
    values = heads.array
    if heads.dtype == object and scan.texts_ascend(np.ascontiguousarray(heads)):
        return np.arange(len(heads)), heads
    if heads.hasnans:
        return heads.factorize(sort=True)
    if not (isinstance(values, pd.arrays.ArrowExtensionArray) and mostly_distinct):
        in_order = heads.is_monotonic_increasing and heads.is_unique
        return (np.arange(len(heads)), heads) if in_order else heads.factorize(sort=True)
    order = np.arange(len(values))  # an index would make Python strings of Arrow's to compare them
    if (values[1:] > values[:-1]).all():
        return order, heads
    if (values[1:] < values[:-1]).any():
        values = values.take(order := values.argsort())
    is_new = np.append(True, np.asarray(values[1:] != values[:-1], dtype=bool))
    places = np.empty(len(order), dtype=np.int64)
    places[order] = np.cumsum(is_new) - 1
    return places, pd.Index(values if is_new.all() else values[is_new])


def _combine(parts: Sequence[Runs]) -> Runs:
    offsets, codes = side_by_side(parts)
    series = codes[0]
    for part, inner in zip(parts[1:], codes[1:], strict=True):
        series, firsts = rank_keys(series * (len(part.ids) + 1) + inner)
    levels = [part.ids for part in parts]
    ids = pd.MultiIndex(levels, [each[firsts] for each in codes], names=[level.name for level in levels])
    return Runs(ids, series, offsets)


def _heads(column: Any, threads: Threads) -> tuple[_Found, pd.Index, NDArray[np.bool_] | None]:
    """Return what was found, and the values in those rows; if some are left out as null, mark the others."""
    if not isinstance(column, pd.Series):
        return (_arrow_heads if hasattr(column, "chunks") else _polars_heads)(column, threads)
    array = column.array
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        arrow = array.__arrow_array__()
        if str(arrow.type).startswith("dictionary"):
            return _arrow_heads(arrow, threads)
        found = _search_arrow(arrow, threads)
        return found, pd.Index(column.dtype.__from_arrow__(_arrow_take(arrow, found[0]))), None
    found = _search_array(array.codes if isinstance(array, pd.Categorical) else np.asarray(array), threads)
    # A wrapped array of objects would be searched for missing values.
    keys = np.asarray(array) if column.dtype == object else array
    return found, pd.Index(keys.take(found[0]), dtype=column.dtype, tupleize_cols=False), None


def _arrow_heads(column: Any, threads: Threads) -> tuple[_Found, pd.Index, NDArray[np.bool_] | None]:
    if str(column.type) == "string_view":
        column = column.cast("large_string")
    found = _search_arrow(column, threads)
    heads = _arrow_take(column, found[0])
    index = pd.Index
    if str(column.type).startswith("dictionary"):
        heads, index = heads.cast(column.type.value_type), pd.CategoricalIndex
    present = heads.is_valid().to_numpy() if heads.null_count else None
    return found, index(_with_dates(heads.drop_null().to_numpy())), present


def _polars_heads(column: Any, threads: Threads) -> tuple[_Found, pd.Index, NDArray[np.bool_] | None]:
    import polars as pl

    column = narrowed(column)
    dtype, keys = nw.from_native(column, series_only=True).dtype, column.to_physical()
    if keys.dtype.is_integer() and not keys.null_count() and dtype != nw.Decimal:
        found = _search_array(keys.to_numpy(), threads)
    elif keys[:_TRIAL_ROWS].rle_id().max() * _SHORTEST_RUNS < min(len(keys), _TRIAL_ROWS):
        found = np.append(0, keys[1:].ne_missing(keys[:-1]).arg_true().to_numpy().astype(np.int64) + 1), None
    elif dtype == nw.String and find_spec("pyarrow"):
        import pyarrow as pa

        found = _search_arrow(pa.chunked_array([column.to_arrow()]).cast(pa.large_string()), threads)
    else:
        keys = keys.cast(pl.Categorical).to_physical() if dtype == nw.String else keys.rank("dense")
        found = _array_codes(keys.cast(pl.Int64).fill_null(-1).to_numpy())
    heads = column.gather(found[0])
    present = heads.is_not_null().to_numpy() if heads.null_count() else None
    values = _with_dates(heads.drop_nulls().to_numpy())
    if isinstance(dtype, nw.Enum):
        return found, pd.CategoricalIndex(values, categories=list(dtype.categories), ordered=True), present
    return found, pd.CategoricalIndex(values) if dtype == nw.Categorical else pd.Index(values), present


def _with_dates(values: NDArray) -> NDArray:
    """An index would turn dates into timestamps."""
    return values.astype(object) if values.dtype == "M8[D]" else values


def _starts(find: Callable[[NDArray], int], first: int, last: int) -> NDArray[np.int64] | None:
    """Return the first row of each run, or None if the runs are too short to be worth keeping."""
    for room in ((last - first) // 64 + 64, (last - first) // _SHORTEST_RUNS + 64):
        starts = np.empty(room, dtype=np.int64)
        if (found := find(starts)) >= 0:
            return starts[:found] + first
        if starts[-1] < 2 * room:
            break
    return None


def _search_array(values: NDArray, threads: Threads) -> _Found:
    values = np.ascontiguousarray(values)
    if values.itemsize > 8:
        return np.arange(len(values)), None

    def search(first: int, last: int) -> NDArray | None:
        part = values[first:last]
        if values.dtype.kind == "O":
            return _starts(partial(scan.object_runs, part), first, last)
        return _starts(partial(scan.key_runs, part.view(f"i{part.itemsize}")), first, last)

    starts: list = in_parts(
        search, len(values), len(values), ONE_THREAD if values.dtype.kind == "O" else threads
    )
    return _array_codes(values) if any(part is None for part in starts) else (np.concatenate(starts), None)


def _array_codes(values: NDArray) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    codes = np.empty(len(values), dtype=np.int64)
    if values.dtype.kind == "O":
        return scan.object_codes(values, codes), codes
    return scan.key_codes(np.ascontiguousarray(values.view(f"i{values.itemsize}"), np.int64), codes), codes


def _search_arrow(column: Any, threads: Threads) -> _Found:
    import pyarrow as pa

    if column.null_count or pa.types.is_dictionary(column.type):
        encoded = column.dictionary_encode().unify_dictionaries()
        keys = pa.chunked_array([chunk.indices for chunk in encoded.chunks])
        return _search_array(
            (keys.cast("int64").fill_null(-1) if keys.null_count else keys).to_numpy(), threads
        )
    if column.type not in (pa.string(), pa.large_string()):
        return _search_array(column.to_numpy(), threads)

    def search(first: int, last: int) -> NDArray | None:
        found = []
        for chunk in filter(len, column[first:last].chunks):
            starts = _starts(partial(scan.text_runs, *text_buffers(chunk)), first, first + len(chunk))
            if starts is None:
                return None
            found.append(starts)
            first += len(chunk)
        return np.concatenate(found)

    starts: list = in_parts(search, len(column), len(column), threads)
    if not any(part is None for part in starts):
        return np.concatenate(starts), None
    whole, codes = column.cast(pa.large_string()), np.empty(len(column), dtype=np.int64)
    whole = whole.chunk(0) if whole.num_chunks == 1 else whole.combine_chunks()
    return scan.text_codes(*text_buffers(whole), codes), codes


def text_buffers(chunk: Any) -> tuple[NDArray, NDArray[np.uint8]]:
    """Return where the strings of an Arrow array end, and their bytes."""
    _, ends, text = chunk.buffers()
    width = np.int32 if str(chunk.type) == "string" else np.int64
    ends = np.frombuffer(ends, width, chunk.offset + len(chunk) + 1)[chunk.offset :]
    return ends, np.frombuffer(text if text is not None and text.size else b"\0", np.uint8)


def _arrow_take(column: Any, rows: NDArray) -> Any:
    """Take sorted rows chunk by chunk: Arrow's own ``take`` would first join the chunks."""
    import pyarrow as pa

    firsts = np.cumsum([0, *map(len, column.chunks)])
    pieces = zip(column.chunks, np.split(rows, np.searchsorted(rows, firsts[1:-1])), firsts, strict=False)
    taken = [chunk.take(piece - first) for chunk, piece, first in pieces if len(piece)]
    return pa.chunked_array(taken, column.type)

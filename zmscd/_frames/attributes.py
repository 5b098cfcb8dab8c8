"""The columns that put series into groups. Their values are a MultiIndex, with one row a series."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import shown
from zmscd._frames.ids import are_blank, like_known, locate_ids, stack_tuples
from zmscd._frames.layout import Layout
from zmscd._frames.runs import Runs, find_runs, rank_keys, side_by_side
from zmscd._util.threads import ONE_THREAD, Threads

Grouping = tuple[Any, ...]  # its columns; that of the whole panel has none
_UNORDERED = (Mapping, Set, Iterator)  # or empty when the option is read again


def check_groupings(groups: Any) -> tuple[Grouping, ...] | None:
    """Return the distinct groupings of the option ``groups``, after that of the whole."""
    if groups is None:
        return None
    if isinstance(groups, (*_UNORDERED, bool, pd.DataFrame, pd.Series)):
        raise ValueError(
            'groups lists the names of columns, as in ["store", ["store", "department"]]; got a '
            f"{type(groups).__name__}."
        )
    distinct: dict[frozenset, Grouping] = {frozenset(): ()}
    for entry in groups if pd.api.types.is_list_like(groups) else [groups]:
        columns = as_grouping(entry, "An entry of groups")
        distinct.setdefault(frozenset(columns), columns)
    return tuple(distinct.values())


def as_grouping(entry: Any, what: str) -> Grouping:
    columns = tuple(entry) if pd.api.types.is_list_like(entry) else (entry,)
    strange = (name is None or isinstance(name, bool) or pd.api.types.is_list_like(name) for name in columns)
    if isinstance(entry, _UNORDERED) or any(strange):
        raise ValueError(f"{what} is the name of a column, or a list of names; got {entry!r}.")
    return tuple(dict.fromkeys(columns))


def check_by(by: Any, layout: Layout) -> Grouping:
    columns = as_grouping(by, "by")
    asked = repr(columns[0] if len(columns) == 1 else list(columns))
    if layout.groupings is None:
        raise ValueError(
            f"by={asked} needs a panel that was fitted with groups, as in groups=[{asked * bool(columns)}]."
        )
    if set(columns) not in map(set, layout.groupings):
        known = ", ".join(repr(each[0] if len(each) == 1 else list(each)) for each in layout.groupings)
        raise ValueError(f"by={asked} was not declared in groups. The panel was fitted with {known}.")
    return columns


def read_constant(column: Any, name: Any, runs: Runs, threads: Threads = ONE_THREAD) -> Runs:
    """Return the column's sorted values, and as ``series`` the place among them of each series' own."""
    values = find_runs([column], [name], threads)
    _, (series, codes) = side_by_side([runs, values])
    by_series = np.empty(len(runs.ids), dtype=np.int64)
    by_series[series] = codes
    if (differs := by_series[series] != codes).any():
        at = differs.argmax()
        raise ValueError(
            f"series {shown(runs.ids[series[at]])} is in two groups of column {name!r}: "
            f"{shown(values.ids[codes[at]])} and {shown(values.ids[by_series[series[at]]])}"
        )
    return Runs(values.ids, by_series, None)


def read_attributes(columns: Mapping[Any, Any], names: Sequence[Any], runs: Runs, threads: Threads) -> Any:
    found = [read_constant(columns[name], name, runs, threads) for name in names]
    for name, values in zip(names, found, strict=True):
        if (blank := are_blank(values.ids)[values.series]).any():
            raise ValueError(f"series {shown(runs.ids[blank.argmax()])} has no value in column {name!r}")
    return pd.MultiIndex([each.ids for each in found], [each.series for each in found], names=names)


def as_known(attributes: Any, fitted: Any, known: NDArray, ids: pd.Index) -> pd.MultiIndex:
    """Return some or all attributes in the types of the fit. A known series must have kept its own."""
    series, levels = np.flatnonzero(known >= 0), []
    for j, name in enumerate(attributes.names):
        k = fitted.names.index(name)
        level, before = like_known(attributes.levels[j], fitted.levels[k]), fitted.levels[k]
        if len(level) and _kind(level) != _kind(before):
            raise ValueError(
                f"column {name!r} has values such as {shown(level[0])}, but in the fit such as "
                f"{shown(before[0])}; convert them to the same type"
            )
        levels.append(level)
        own = attributes.codes[j][series]
        now = np.append(locate_ids(before, level), -1)[own]
        if (moved := (own >= 0) & (now != fitted.codes[k][known[series]])).any():
            i = series[moved.argmax()]
            raise ValueError(
                f"series {shown(ids[i])} has {shown(attributes[i][j])} in column {name!r}, but had "
                f"{shown(fitted[known[i]][k])}; fit again to move it to another group"
            )
    return attributes.set_levels(levels)


def _kind(values: pd.Index) -> str:
    kind = pd.api.types.infer_dtype(np.asarray(values))
    return "number" if kind in ("integer", "floating", "mixed-integer-float") else kind


def stack_attributes(parts: Sequence[Any]) -> Any:
    """Join series end to end. The result is None if a part is."""
    if any(part is None for part in parts):
        return None
    if len(parts) == 1:
        return parts[0]
    return stack_tuples(
        *(stack_attributes(half) for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :]))
    )


def find_groups(attributes: Any, grouping: Grouping, n_series: int) -> tuple[pd.Index, NDArray[np.int64]]:
    """Return the sorted ids of the series' groups, and each series' place among them."""
    codes = np.zeros(n_series, dtype=np.int64)
    if not grouping:
        return pd.Index(["all"]), codes
    places = [attributes.names.index(name) for name in grouping]
    for j in places:
        codes, firsts = rank_keys(codes * (len(attributes.levels[j]) + 1) + attributes.codes[j])
    levels, own = [attributes.levels[j] for j in places], [attributes.codes[j][firsts] for j in places]
    ids = pd.MultiIndex(levels, own, names=grouping)
    return ids if len(places) > 1 else ids.get_level_values(0), codes

"""Rows of earlier files, as a saved model stores them, and joined to those of the next."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._cli import kept
from zmscd._files.cells import Column
from zmscd._files.entries import REPORTS, Entries
from zmscd._files.ids import as_seen
from zmscd._util.names import find_name


def store(entries: Entries, names: Collection[str], censored: str | None) -> dict[str, Any]:
    """Return the entries as JSON, with only these of their columns."""
    columns = {name: column for name, column in entries.columns.items() if name in names}
    cells = {name: column.values.take(column.codes[entries.rows]) for name, column in columns.items()}
    own = {"time": entries.times.take(entries.steps), "count": entries.counts, "blank": entries.blank}
    ids = pd.DataFrame() if entries.ids is None else entries.ids.take(entries.series).to_frame(index=False)
    return {
        "ids": kept.pack(ids),
        "counts": kept.pack(pd.DataFrame(own)),
        "columns": kept.pack(pd.DataFrame(cells)),
        "categories": [name for name, column in columns.items() if column.is_category],
        "censored": censored,
    }


def restore(stored: dict[str, Any], censored: str | None) -> Entries:
    """``censored`` is what the next file calls its marks of sold-out steps."""
    parts, own, cells = (kept.unpack(stored[name]) for name in ("ids", "counts", "columns"))
    series, ids = np.zeros(len(own), dtype=np.int64), None
    if parts.shape[1]:
        labels = pd.MultiIndex.from_frame(parts) if parts.shape[1] > 1 else pd.Index(parts.iloc[:, 0])
        series, ids = labels.factorize(sort=True)
    steps, times = pd.Index(own["time"]).factorize(sort=True)
    columns = {}
    for name, cell in cells.items():
        codes, values = pd.factorize(cell, use_na_sentinel=False)
        columns[name] = Column(name, codes, values, name in stored["categories"])
    marks = columns.pop(stored["censored"], Column("", np.zeros_like(steps), pd.Index([False])))
    columns |= {} if censored is None else {censored: marks}
    counts, blank = own["count"].to_numpy(), own["blank"].to_numpy()
    return Entries(ids, times, series, steps, counts, blank, np.arange(len(own)), columns)


def join(old: Entries, new: Entries, by_date: bool) -> Entries:
    """Return the old entries and then the new ones, with the columns that the old ones have.

    ``by_date`` says that steps go by the local date, whatever offset from UTC a file has.
    """

    def merged_times(
        own: pd.Index, codes: NDArray, other: pd.Index, more: NDArray
    ) -> tuple[NDArray, pd.Index]:
        return _merged(_on_clock_of(own, other, by_date), codes, other, more)

    if old.ids is None or new.ids is None:  # then there is one series
        ids, series = old.ids, np.zeros(len(old.series) + len(new.series), dtype=np.int64)
    else:
        labels = like_known(new.ids, old.ids)
        series, ids = _merged(like_known(old.ids, labels, exactly=True), old.series, labels, new.series)
    steps, times = merged_times(old.times, old.steps, new.times, new.steps)
    columns = {}
    for name, own in old.columns.items():
        if name == REPORTS:
            other = new.columns[name]
            codes, values = merged_times(own.values, own.codes[old.rows], other.values, other.codes[new.rows])
            columns[name] = replace(other, codes=codes, values=values)
        elif (found := find_name(new.columns, name)) is not None:
            other = new.columns[found]
            columns[name] = _joined_column(own, own.codes[old.rows], other, other.codes[new.rows])
        else:  # a later file need not repeat the groups of known series
            by_series = np.full(series.max() + 1, -1)
            by_series[series[: len(old.series)]] = own.codes[old.rows]
            if (by_series[series] >= 0).all():
                columns[name] = replace(own, codes=by_series[series])
    counts, blank = np.append(old.counts, new.counts), np.append(old.blank, new.blank)
    return Entries(ids, times, series, steps, counts, blank, np.arange(len(series)), columns)


def in_zone(times: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Return the times that show the same on the clock of this zone."""
    return times.tz_localize(None).tz_localize(zone, np.ones(len(times), dtype=bool), "shift_forward")


def like_known(ids: pd.Index, known: pd.Index, exactly: bool = False) -> pd.Index:
    """Spell ids as the known ones: as text although all of this file's look like integers, for one."""
    parts = []
    for j in range(ids.nlevels):
        part, spellings = ids.get_level_values(j), known.get_level_values(j).unique()
        if pd.Index(np.asarray(spellings)).inferred_type == "string":
            exact = set(spellings)
            texts = part.astype(str).tolist()
            by_look = {} if exactly or exact.issuperset(texts) else {as_seen(s): s for s in spellings}
            texts = [t if t in exact else by_look.get(as_seen(t), t) for t in texts] if by_look else texts
            part = pd.Index(texts, dtype=object)
        parts.append(part)
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def _joined_column(old: Column, old_codes: NDArray, new: Column, new_codes: NDArray) -> Column:
    values = pd.Index(np.asarray(new.values))
    if {old.values.inferred_type, values.inferred_type} == {"string", "integer"}:  # names of groups
        both = old.values.astype(str).append(values.astype(str))
    else:
        both = old.values.append(values)
    ranks, values = both.factorize(use_na_sentinel=False)
    codes = ranks[np.append(old_codes, new_codes + len(old.values))]
    return replace(new, codes=codes, values=values, is_category=old.is_category or new.is_category)


def _merged(old: pd.Index, old_codes: NDArray, new: pd.Index, new_codes: NDArray) -> tuple[NDArray, pd.Index]:
    ranks, values = old.append(new).factorize(sort=True)
    return ranks[np.append(old_codes, new_codes.astype(np.int64) + len(old))], values


def _on_clock_of(old: pd.Index, new: pd.Index, by_date: bool) -> pd.Index:
    if not isinstance(old, pd.DatetimeIndex) or not isinstance(new, pd.DatetimeIndex):
        if old.dtype != new.dtype:
            raise ValueError(f"times such as {new[0]} do not continue the model's, such as {old[-1]}")
        return old
    if old.tz is not None and new.tz is not None and not (by_date or old.is_normalized):
        return old.tz_convert(new.tz)
    return in_zone(old, new.tz)

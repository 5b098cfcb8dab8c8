"""A log's next file may have times that an earlier one had too. Are those the same rows, or further ones?"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import to_numbers
from zmscd._files.entries import Entries, show_time
from zmscd._files.options import doubt
from zmscd._files.totals import PART

_MOST = 0.75  # of the earlier rows within a file's times: one that has so many again is a corrected copy


def replaced(
    entries: Entries,
    is_old: NDArray[np.bool_],
    moments: NDArray,
    times: pd.Index,
    rule: str | None,
    is_open: NDArray[np.bool_],
) -> tuple[NDArray[np.bool_], int]:
    """Mark the old entries that the file's take the place of, and count those that it merely repeats.

    ``times[moments]`` are the times by which the rows arrive, and ``rule`` is that of ``--overlap``. Only
    the entries that are ``is_open`` can still change the model.
    """
    in_file = np.bincount(entries.series[~is_old], minlength=entries.series.max() + 1) > 0
    within = (moments >= moments[~is_old].min()) & (moments <= moments[~is_old].max())
    covered = is_old & within & in_file[entries.series]
    if rule == "add" or not covered.any():
        return np.zeros_like(is_old), 0
    keys = _keys(entries)
    again = covered & np.isin(keys, keys[~is_old])
    same = _has_twin(keys, entries.counts, again, ~is_old & np.isin(keys, keys[again]))
    n_covered, n_same = int(covered.sum()), int(same.sum())
    if rule == "replace" or n_same == n_covered:
        return covered, n_same
    if not again.any():
        return again, 0

    def first(marked: NDArray[np.bool_]) -> str:
        at = int(marked.argmax())
        return f"first in {entries.name_series(at)} at {show_time(times[moments[at]])}"

    is_dated = not isinstance(times, pd.DatetimeIndex) or times.is_normalized
    is_table = is_dated and pd.Index(keys * 2 + is_old).is_unique  # one figure for each series and day
    n_old, n_new = (np.bincount(keys[rows], minlength=keys.max() + 1) for rows in (covered, ~is_old))
    is_copy = n_same >= _MOST * n_covered or (np.ptp(moments[covered]) > 0 and (n_new >= n_old).all())
    gone = covered if is_copy else again if is_table else None
    if not (covered & ~same & is_open).any():  # the model itself names the sums that have changed
        return covered if gone is None else gone, n_same
    if gone is None:
        raise ValueError(
            f"the model has {n_covered:,} rows from the times that this file covers, and the file repeats "
            f"only {n_same:,} of them; they differ {first(covered & ~same)}. Set --overlap add if the file "
            "holds further rows, or --overlap replace if it holds all rows of its times"
        )
    if (gone & ~same).any():
        doubt(
            f"the file changes or lacks {(gone & ~same).sum():,} rows of an earlier one, "
            f"{first(gone & ~same)}, and was taken as their correction; --overlap add would count both"
        )
    return gone, n_same


def replaced_totals(entries: Entries, is_old: NDArray[np.bool_]) -> NDArray[np.bool_]:
    keys = _keys(entries)
    return is_old & np.isin(keys, keys[~is_old])


def _keys(entries: Entries) -> NDArray[np.int64]:
    keys = pd.factorize(entries.keys())[0]
    if (part := entries.columns.get(PART)) is None:
        return keys
    return keys * len(part.values) + part.codes[entries.rows]


def _has_twin(keys: NDArray, counts: NDArray, old: NDArray[np.bool_], new: NDArray[np.bool_]) -> NDArray:
    """Mark the old rows that have an equal new one. A new row is the twin of one old row at most."""

    def numbered(rows: NDArray[np.bool_]) -> pd.MultiIndex:
        frame = pd.DataFrame({"key": keys[rows], "count": to_numbers(counts[rows]).astype(np.float64)})
        order = frame.groupby(["key", "count"], dropna=False).cumcount()
        return pd.MultiIndex.from_frame(frame.assign(order=order))

    found = np.zeros_like(old)
    found[old] = numbered(old).isin(numbered(new))
    return found

"""A few numbers for each series, by which a model without its counts tells whether old rows have changed.

With h(t) an odd hash of the tick, ``sums`` has Σy, Σh(t)·y and the Σh(t) of the missing steps, modulo 2⁶⁴.
They check a whole history. One count that is off by d moves the first two by d and h(t)·d, which names it.
``recent`` has a byte for each of the last steps, at its tick modulo their number.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions
from zmscd._data.encoded import Arrays, checked_array
from zmscd._util.threads import split

N_RECENT = 64
FINGERPRINT = np.dtype([("since", "i8"), ("sums", "u8", 3), ("recent", "u1", N_RECENT)])
_MISSING = 255  # the byte of a missing count
_STEPS_AT_ONCE = 1 << 16


class Verdicts(NamedTuple):
    """By row. ``old`` is the earlier count of one that has ``changed``, or −1 if that is not known."""

    changed: NDArray[np.bool_]
    old: NDArray[np.float64]
    unchecked: NDArray[np.bool_]
    somewhere: NDArray[np.bool_]  # it is one of a series' rows among which some have changed


def blank(since: NDArray) -> NDArray:
    """Return those of series whose steps are known from these ticks on."""
    prints = np.zeros(len(since), dtype=FINGERPRINT)
    prints["since"] = since
    return prints


def take_in(prints: NDArray, places: NDArray, rows: Batch, first_ticks: NDArray) -> None:
    """Add the next rows of the series at these places."""
    for first, last in pairwise(split(rows.offsets, _STEPS_AT_ONCE).tolist()):
        chunk, series = Batch(rows.counts, rows.offsets).chunk(first, last), places[first:last]
        ticks, lengths = ragged_positions(first_ticks[first:last], chunk.lengths)[0], chunk.lengths
        prints["sums"][series] += _sums(_terms(ticks, chunk.counts), chunk.offsets)
        kept = np.minimum(lengths, N_RECENT)
        ends = ragged_positions(chunk.offsets[1:] - kept, kept)[0]
        prints["recent"][series.repeat(kept), ticks[ends] % N_RECENT] = _bytes(
            ticks[ends], chunk.counts[ends]
        )


def compare(prints: NDArray, last_ticks: NDArray, rows: Batch, ticks: NDArray) -> Verdicts:
    """Check some of each series' past steps. Those that are left out pass if they were 0 or missing."""
    series = np.repeat(np.arange(len(rows)), rows.lengths)
    covered = ticks >= prints["since"][series]
    is_recent = covered & (ticks > last_ticks[series] - N_RECENT)
    changed = is_recent & (prints["recent"][series, ticks % N_RECENT] != _bytes(ticks, rows.counts))

    terms, hashes = _terms(ticks, rows.counts), _hashes(ticks)
    apart = (_sums(terms * covered, rows.offsets) - prints["sums"]).T
    is_whole = rows.count(covered) == last_ticks + 1 - prints["since"]
    agrees = ~apart[:2].any(axis=0) & ((apart[2] == 0) | ~is_whole)
    moved, weighted, missing = apart[:, series]
    was_missing, went_missing = missing == -hashes, missing == hashes
    alone = covered & (hashes * moved == weighted) & ((moved != 0) | was_missing | went_missing)
    alone &= (missing == 0) | was_missing | went_missing | ~is_whole[series]
    old = np.where(was_missing, np.nan, (terms[0] - moved).view(np.int64))

    doubted = ~(agrees | (rows.count(alone) > 0))
    somewhere = covered & (doubted & is_whole & (rows.count(changed) == 0))[series]
    unchecked = ~covered | (doubted[series] & ~is_recent & ~somewhere)
    return Verdicts(changed | alone, np.where(alone, old, -1), unchecked, somewhere)


def encode(prints: NDArray) -> dict[str, NDArray]:
    return {f"fingerprint_{name}": prints[name].copy() for name in ("since", "sums", "recent")}


def decode(arrays: Arrays, n_series: int) -> NDArray:
    prints = blank(checked_array(arrays, "fingerprint_since", np.int64, n_series))
    prints["sums"] = checked_array(arrays, "fingerprint_sums", np.uint64, n_series, 3)
    prints["recent"] = checked_array(arrays, "fingerprint_recent", np.uint8, n_series, N_RECENT)
    return prints


def _hashes(ticks: NDArray) -> NDArray[np.uint64]:
    return pd.util.hash_array(ticks) | np.uint64(1)


def _terms(ticks: NDArray, counts: NDArray) -> NDArray[np.uint64]:
    hashes, missing = _hashes(ticks), np.isnan(counts)
    whole = np.where(missing, 0, counts).astype(np.uint64)
    return np.array([whole, hashes * whole, hashes * missing])


def _sums(terms: NDArray, offsets: NDArray) -> NDArray[np.uint64]:
    totals = np.zeros((len(terms), terms.shape[1] + 1), dtype=np.uint64)
    np.cumsum(terms, axis=1, out=totals[:, 1:])
    return np.diff(totals[:, offsets]).T


def _bytes(ticks: NDArray, counts: NDArray) -> NDArray[np.uint8]:
    salted = np.nan_to_num(counts).astype(np.uint64) + (_hashes(ticks) >> np.uint64(32))
    return np.where(np.isnan(counts), _MISSING, salted % np.uint64(_MISSING)).astype(np.uint8)

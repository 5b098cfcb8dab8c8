"""Running totals as counts. A series may be the sum of several, its *parts*, such as a state's counties."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import to_numbers
from zmscd._files.cells import Column, combine, without
from zmscd._files.entries import Entries, add_up, in_order, without_blank_ends
from zmscd._files.ids import join_parts
from zmscd._files.numbers import NumberReader
from zmscd._files.options import Options, doubt
from zmscd._files.regular import all_steps
from zmscd._files.traits import Roles, identifying, label_columns, repeat

PART = "part of the total"  # the column of the entries that says whose running total each is


def find_parts(roles: Roles, numbers: NumberReader, known: Sequence[str]) -> list[Column]:
    """Return the columns that tell a series' running totals apart: those ``known`` before, or a guess."""
    by_name = {column.name: column for column in roles.others}
    if known and all(name in by_name for name in known):
        return [by_name[name] for name in known]
    keys = [*roles.id, *roles.time]
    if roles.layout != "long" or not repeat(keys):
        return []
    labels = label_columns(roles, numbers)
    wholes = [column for column in without(roles.others, labels) if numbers.share_of_wholes(column) > 0.9]
    # Codes stay the same from step to step, as other counts do not.
    most = 2 * np.bincount(combine(roles.time)[0]).max()
    labels, wholes = ([c for c in each if len(c.values) <= most] for each in (labels, wholes))
    choices = [[column] for column in [*labels, *wholes]] + [labels[:8], [*labels[:8], *wholes[:4]]]
    found = [chosen for each in choices if (chosen := identifying(each, keys))]
    return min(found, key=lambda chosen: len(combine([*roles.id, *chosen])[1]), default=[])


def name_parts(parts: Sequence[Column]) -> Column:
    codes, rows = combine(parts)
    texts = [np.array(part.texts(), dtype=object)[part.codes[rows]] for part in parts]
    return Column(PART, codes, pd.Index(["/".join(each) for each in zip(*texts, strict=True)], dtype=object))


def from_totals(
    entries: Entries,
    options: Options,
    earlier: Mapping[str, float],
    seen: Callable[[Entries], NDArray] | None,
    trims: bool,
) -> tuple[Entries, dict[str, float]]:
    """Return the rise of each total since its row before, and each series' last total.

    ``earlier`` has the totals before the file, which hold unless the model has ``seen`` its first step.
    """
    if PART in entries.columns:
        entries, starts = _by_parts(entries)
    else:
        entries = _summed(entries, options) if options.sum else entries
        entries = without_blank_ends(entries) if trims else entries
        starts = entries.starts()
    labels = [""] if entries.ids is None else list(map(str, join_parts(entries.ids)))
    totals, owners = to_numbers(entries.counts).astype(np.float64), entries.series[starts]
    previous = np.roll(totals, 1)
    previous[starts] = 0
    rises = np.where(np.isinf(totals), -np.inf, totals - np.where(np.isinf(previous), np.nan, previous))

    # What a series had before its first step is taken off the first of its parts.
    opening = np.full(len(labels), len(entries.times))
    np.minimum.at(opening, owners, entries.steps[starts])
    is_late = entries.steps[starts] > opening[owners]
    firsts = starts[~is_late][np.unique(owners[~is_late], return_index=True)[1]]
    before = np.array([earlier.get(label, np.nan) for label in labels])[entries.series[firsts]]
    before = before if seen is None else np.where(seen(entries)[firsts], np.nan, before)
    is_zero = np.bincount(owners[~is_late], totals[starts[~is_late]])[entries.series[firsts]] == 0
    rises[firsts] -= np.where(np.isnan(before) & is_zero | np.isinf(totals[firsts]), 0, before)
    if PART in entries.columns:
        _mend_parts(entries, rises, starts, starts[is_late])
    if options.gaps == "missing":
        rises[_follows_gap(entries, options)] = np.nan  # the rise belongs to several steps

    last = np.bincount(owners, totals[np.append(starts[1:], len(totals)) - 1], len(labels))
    is_kept = np.isfinite(last) & (opening < len(entries.times))
    kept = {label: total for label, total, keep in zip(labels, last.tolist(), is_kept, strict=True) if keep}
    columns = {name: column for name, column in entries.columns.items() if name != PART}
    return replace(entries, counts=rises, columns=columns), kept


def _summed(entries: Entries, options: Options) -> Entries:
    """Totals that cannot be told apart may be added up first, if every time has them all."""
    summed = add_up(entries, options)
    if len(summed.steps) < len(entries.steps):
        sizes = np.unique(entries.keys(), return_counts=True)[1]
        if (changes := (np.diff(sizes) != 0) & (np.diff(summed.series) == 0)).any():
            at = int(changes.argmax()) + 1
            raise ValueError(
                f"{summed.name_series(at)} has {sizes[at]} running totals at {summed.name_time(at)} and "
                f"{sizes[at - 1]} before, so their sum would jump, and no column says whose total each is; "
                "add the absent rows, or take out those that stand twice"
            )
    return summed


def _by_parts(entries: Entries) -> tuple[Entries, NDArray]:
    """Sort by series, part and time, and return where each part begins."""
    part = entries.columns[PART]
    codes = entries.series.astype(np.int64) * len(part.values) + part.codes[entries.rows]
    ordered, twice = in_order(replace(entries, series=codes))
    entries = replace(ordered, series=(ordered.series // len(part.values)).astype(np.int32))
    if twice is not None:
        raise ValueError(
            f"{entries.name_series(twice)} has the running total of "
            f"{part.values[part.codes[entries.rows[twice]]]!r} twice at {entries.name_time(twice)}"
        )
    return entries, ordered.starts()


def _mend_parts(entries: Entries, rises: NDArray, starts: NDArray, late: NDArray) -> None:
    """Name the rows that some parts lack. A part that joins with a long history makes its step missing."""
    part = entries.columns[PART]

    def name(at: int) -> str:
        return f"{part.values[part.codes[entries.rows[at]]]!r} in {entries.name_series(at)}"

    places, keys = pd.factorize(entries.keys(), sort=True)
    owners = keys // len(entries.times)
    ends = np.append(starts[1:], len(places)) - 1
    following = np.append(places[1:], 0)
    following[ends] = np.searchsorted(owners, entries.series[ends], side="right")
    if (absent := following - places - 1).any():
        at = int(np.flatnonzero(absent)[0])
        doubt(
            f"{absent.sum():,} rows of running totals are absent, first that of {name(at)} after "
            f"{entries.name_time(at)}; what they rose by was counted at their next row, if there is one"
        )
    usual = np.nan_to_num(rises, nan=0, neginf=0)
    usual[starts] = 0
    largest = np.zeros(owners.max() + 1)
    np.maximum.at(largest, owners, np.bincount(places, usual))
    if len(jumps := late[rises[late] > np.maximum(largest[entries.series[late]], 10)]):
        doubt(
            f"{name(jumps[0])} starts at {entries.name_time(jumps[0])} with a total of "
            f"{rises[jumps[0]]:.0f}, which covers an unknown time; that step is missing "
            f"({len(jumps):,} in all)"
        )
        rises[jumps] = np.nan


def _follows_gap(entries: Entries, options: Options) -> NDArray[np.bool_]:
    _, firsts, ranks = np.unique(entries.keys(), return_index=True, return_inverse=True)
    own_steps = replace(options, end="own", freq=None if options.sum else options.freq)
    _, places = all_steps(entries.take(firsts), own_steps)
    follows = np.zeros(len(firsts), dtype=bool)
    follows[places[1:][(places[1:] >= 0) & (places[:-1] < 0)]] = True
    return follows[ranks]

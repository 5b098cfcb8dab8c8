"""A file's counts in long form, whatever its layout: put in order, added up, or taken from running totals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import shown, to_numbers
from zmscd._files.cells import Column
from zmscd._files.ids import join_parts
from zmscd._files.options import Options, doubt, option
from zmscd._files.traits import EACH_ROW
from zmscd._files.values import compact

# What the times of report are called in a frame, and among the columns while a file is read.
REPORTED, REPORTS = "reported", "times of report"


@dataclass(frozen=True)
class Entries:
    """Entry ``i`` says that series ``ids[series[i]]`` has ``counts[i]`` at ``times[steps[i]]``."""

    ids: pd.Index | None  # sorted; None for one series without a name
    times: pd.Index  # sorted
    series: NDArray
    steps: NDArray
    counts: NDArray
    blank: NDArray[np.bool_]  # whether the cell was empty
    rows: NDArray  # each entry's row in ``columns``
    columns: dict[str, Column]  # covariates, the exposure and the file's others

    @property
    def reports(self) -> Column | None:
        """The times of report, which are sorted."""
        return self.columns.get(REPORTS)

    def take(self, kept: Any) -> Entries:
        names = ("series", "steps", "counts", "blank", "rows")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def keys(self) -> NDArray[np.int64]:
        keys = self.series.astype(np.int64) * len(self.times) + self.steps
        if self.reports is None:
            return keys
        # Ranks, since a log's series times its moments times those of its reports may overflow.
        return pd.factorize(keys, sort=True)[0] * len(self.reports.values) + self.reports.codes[self.rows]

    def starts(self) -> NDArray[np.int64]:
        """Return where each series begins, once the entries are in order."""
        return np.append(0, np.flatnonzero(self.series[1:] != self.series[:-1]) + 1)

    def ends(self) -> NDArray[np.int64]:
        return np.append(self.starts()[1:], len(self.series)) - 1

    def name_series(self, entry: int) -> str:
        return "the file" if self.ids is None else f"series {shown(join_parts(self.ids)[self.series[entry]])}"

    def name_time(self, entry: int) -> str:
        return show_time(self.times[self.steps[entry]])


def show_time(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00")


def in_order(entries: Entries) -> tuple[Entries, int | None]:
    """Sort by series and time. Also return an entry whose series and time the next one repeats, if any."""
    keys = entries.keys()
    if (keys[1:] > keys[:-1]).all():
        return entries, None
    size = int(keys.max()) + 1
    if size <= 4 * len(keys):  # nearly every series has every time, so each entry's place is its key
        places = np.full(size, -1, dtype=np.int64)
        places[keys] = np.arange(len(keys))
        if len(order := places[places >= 0]) == len(keys):
            return entries.take(order), None
    order = np.argsort(keys, kind="stable")
    twice = np.diff(keys[order]) == 0
    return entries.take(order), int(twice.argmax()) if twice.any() else None


def without_blank_ends(entries: Entries) -> Entries:
    """Drop the empty cells before a series' first value and after its last, unless it has no value."""
    if not entries.blank.any():
        return entries
    places, starts = np.arange(len(entries.blank)), entries.starts()
    first = np.minimum.reduceat(np.where(entries.blank, len(places), places), starts)
    last = np.maximum.reduceat(np.where(entries.blank, -1, places), starts)
    first, last = np.where(last < 0, 0, first), np.where(last < 0, len(places), last)
    lengths = np.diff(starts, append=len(places))
    return entries.take((places >= np.repeat(first, lengths)) & (places <= np.repeat(last, lengths)))


def add_up(entries: Entries, options: Options) -> Entries:
    """Add up the entries of the same series and time, and put them in order.

    A covariate is averaged, and a step is censored if any of its rows is. The exposure is added up, unless
    each row is a case. Other columns stay if no step has two values.
    """
    groups, keys = pd.factorize(entries.keys(), sort=True)
    sums = np.bincount(groups, to_numbers(entries.counts))
    sizes, first = np.bincount(groups), np.empty(len(keys), dtype=np.int64)
    first[groups] = np.arange(len(groups))
    summed = replace(entries.take(first), counts=sums, rows=np.arange(len(keys)))
    if np.isnan(sums).any():
        n_missing = np.bincount(groups, np.isnan(to_numbers(entries.counts)))
        if len(spoilt := np.flatnonzero((n_missing > 0) & (n_missing < sizes))) and options.blank is None:
            advice = f"; set {option('blank', 'zero')} if an empty cell adds nothing" * bool(
                entries.blank.any()
            )
            doubt(
                f"{len(spoilt):,} sums are missing because one of their counts is, first in "
                f"{summed.name_series(spoilt[0])} at {summed.name_time(spoilt[0])}{advice}"
            )
    columns = {}
    for name, column in entries.columns.items():
        codes = column.codes[entries.rows]
        varies = codes != codes[first][groups]
        if name == options.censored:
            marks = to_numbers(column.values.to_series())[codes]
            telling = np.argsort(np.abs(marks), kind="stable")  # false, true, and last an invalid cell
            last = np.zeros(len(keys), dtype=np.int64)
            np.maximum.at(last, groups[telling], np.arange(len(telling)))
            columns[name] = replace(column, codes=codes[telling[last]])
        elif name == options.exposure or (
            name in options.covariates and varies.any() and not column.is_category
        ):
            total = np.bincount(groups, to_numbers(column.values.to_series())[codes])
            adds = name == options.exposure and _exposure_adds(entries, name, groups, total / sizes, options)
            values = pd.Index(compact(total if adds else total / sizes))
            columns[name] = replace(column, codes=summed.rows, values=values)
        elif not varies.any():
            columns[name] = replace(column, codes=codes[first])
        elif name in options.covariates:
            at = int(varies.argmax())
            raise ValueError(
                f"{entries.name_series(at)} has two values of {name!r} in the step of "
                f"{entries.name_time(at)}, and categories cannot be averaged"
            )
    blank = np.bincount(groups, entries.blank) == sizes if entries.blank.any() else summed.blank
    return replace(summed, blank=blank, columns=columns)


def _exposure_adds(entries: Entries, name: str, groups: NDArray, means: NDArray, options: Options) -> bool:
    """Each row of a list of cases repeats the population, which does not grow with their number."""
    if options.count != EACH_ROW:
        if len(groups) > 2 * len(means) and (entries.counts == 1).all():
            doubt(
                f"the exposure {name!r} was added up over rows that all count 1; if each is a case and "
                f"repeats its population, set {option('count', EACH_ROW)}"
            )
        return True
    column = entries.columns[name]
    values = to_numbers(column.values.to_series())[column.codes[entries.rows]]
    with np.errstate(invalid="ignore"):
        astray = np.abs(values - means[groups]) > 0.1 * means[groups]  # more than a new year's estimate
    if astray.any():
        at = int(astray.argmax())
        raise ValueError(
            f"the cases of {entries.name_series(at)} in the step of {entries.name_time(at)} differ in their "
            f"exposure {name!r}, so that of the step is unknown; keep the populations apart with "
            f"{option('id')}, or leave out {option('exposure')}"
        )
    return False


def settle_negatives(entries: Entries, options: Options) -> tuple[Entries, ValueError | None]:
    """Apply the rule for counts below 0. Without one, return the error."""
    numbers = to_numbers(entries.counts)
    negative = (numbers < 0) & (numbers > -np.inf)
    if not negative.any():
        return entries, None
    if options.negative is not None:
        if not options.cumulative and negative.sum() > max(4, (numbers > 0).sum()):
            doubt(
                f"most counts are below 0 ({negative.sum():,}) and were made {options.negative}; if the file "
                "writes goods that leave the store with a minus sign, reverse its signs"
            )
        return replace(
            entries, counts=np.where(negative, 0 if options.negative == "zero" else np.nan, entries.counts)
        ), None
    at = int(negative.argmax())
    fault = (
        f"the running total falls by {-numbers[at]:.0f}"
        if options.cumulative
        else f"the sum is {numbers[at]:.0f}"
    )
    return entries, ValueError(
        f"{entries.name_series(at)} at {entries.name_time(at)}: {fault}, so the count is negative "
        f"({negative.sum():,} in all); set {option('negative', 'zero')} or {option('negative', 'missing')}"
    )

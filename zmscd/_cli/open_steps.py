"""Steps that are put together from several files.

The sum of a step needs all its rows, and a running total needs the one before. So a model that was read from
such a file keeps the rows of its latest steps, and holds back those of a step that has only begun.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._cli import habits, kept_rows, overlap
from zmscd._files.entries import REPORTS, Entries, in_order, show_time
from zmscd._files.options import Options, doubt
from zmscd._files.reading import Reading
from zmscd._files.regular import step_starts
from zmscd._files.totals import PART
from zmscd._files.traits import EACH_ROW
from zmscd._frames.inference import parse_frequency
from zmscd._util.names import find_name


class _Timed:
    """Entries with the times by which they arrive, which are those of report where there are any."""

    def __init__(self, entries: Entries, options: Options) -> None:
        self.entries, reports = entries, entries.reports
        times = entries.times if reports is None else reports.values
        self.moments = entries.steps if reports is None else reports.codes[entries.rows]
        self.times = times.to_timestamp().as_unit("us") if isinstance(times, pd.PeriodIndex) else times
        ranks, self.starts = _starts(times, options).factorize(sort=True)
        self.steps = ranks[self.moments]

    @cached_property
    def sums(self) -> NDArray[np.int64]:
        """A number for each series and step, in their order."""
        return self.entries.series.astype(np.int64) * len(self.starts) + self.steps

    def sums_of(self, counts: Entries) -> NDArray[np.int64]:
        """The same for the counts that the reader has made of these entries."""
        return (
            counts.series.astype(np.int64) * len(self.starts)
            + self.starts.get_indexer(counts.times)[counts.steps]
        )

    def marked_by(self, seen: Callable[[Entries], NDArray[np.bool_]]) -> NDArray[np.bool_]:
        return seen(replace(self.entries, times=self.starts, steps=self.steps))

    def least_step(self, marked: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Return for each entry the first step in which its series has a marked one."""
        least = np.full(self.entries.series.max() + 1, len(self.starts))
        np.minimum.at(least, self.entries.series[marked], self.steps[marked])
        return least[self.entries.series]


@dataclass
class OpenSteps:
    """The reader's ``amend`` for one file. ``before`` is what ``remembered`` gave for the last."""

    complete: bool  # the user's word that the file's last step is
    rule: str | None = None  # of --overlap
    before: dict[str, Any] | None = None
    seen: Callable[[Entries], NDArray[np.bool_]] | None = None  # None in a fit
    is_stale: bool = False  # the model has been updated from Python since
    reopens: bool = False  # it takes restated counts
    notes: list[str] = field(default_factory=list, init=False)  # for the line on how the file was read
    holds: str | None = field(default=None, init=False)  # the message on a step that has only begun
    _rows: _Timed | None = field(default=None, init=False)

    def __call__(self, file: Entries, options: Options) -> Entries:
        self.notes, self.holds, self._rows = [], None, None
        old = self._old_rows(options)
        if not (options.cumulative or _adds_up(options)):
            return file
        has_dates = isinstance(file.times, pd.DatetimeIndex)
        by_date = has_dates and _adds_up(options) and parse_frequency(options.freq).is_dated
        rows = _Timed(file if old is None else kept_rows.join(old, file, by_date), options)
        is_new = np.arange(len(rows.steps)) >= len(rows.steps) - len(file.steps)
        is_seen = np.zeros_like(is_new) if self.seen is None else rows.marked_by(self.seen)
        self._rows, self._is_new = rows, is_new
        self._start = show_time(rows.times[rows.moments[is_new].min()])
        self._kept = ~self._dropped(rows, is_seen, options)
        self._is_held = self._held(rows, self._kept, is_seen, options)
        if old is not None and not options.cumulative:
            return self._changed_sums(rows, is_seen, options)
        wanted = self._kept & ~self._is_held
        entries = rows.entries if wanted.all() else rows.entries.take(wanted)
        return entries if old is None or options.sum else in_order(entries)[0]

    def in_file(self, counts: Entries) -> NDArray[np.bool_]:
        """Mark the counts that the file has rows for. The others come from kept rows alone."""
        if self._rows is None or self._rows.entries.reports is not None:
            return np.ones(len(counts.steps), dtype=bool)
        return np.isin(self._rows.sums_of(counts), self._rows.sums[self._is_new])

    def without_anchors(self, counts: Entries) -> Entries:
        """Drop the rises of running totals in seen steps that lack the total before or precede the file."""
        if self.seen is None or not len(counts.steps):
            return counts
        idle = np.append(True, np.diff(counts.series) != 0) & pd.isna(counts.counts)
        if (rows := self._rows) is not None:
            anchors = rows.sums[rows.steps == rows.least_step(~self._is_new)]
            idle |= np.isin(rows.sums_of(counts), anchors) & ~self.in_file(counts)
            idle |= np.isin(rows.sums_of(counts), rows.sums[rows.steps < rows.least_step(self._is_new)])
        return counts.take(~(idle & self.seen(counts)))

    def remembered(
        self, reading: Reading, n_open: Callable[[Entries], NDArray], columns: Sequence[Any]
    ) -> dict[str, Any] | None:
        """Keep what is held back, and the rows of each series' open steps, or else of its last."""
        if (rows := self._rows) is None:
            return None
        found, entries, kept = reading.found, rows.entries, self._kept
        if found.layout != "long" and found.blank is None:  # such cells are filled in later
            kept = kept & ~(entries.blank & (rows.steps > _last_steps(rows, kept & ~entries.blank, 1)))
        first = _last_steps(rows, kept & ~self._is_held, np.maximum(n_open(entries), 1) + found.cumulative)
        names = {find_name(entries.columns, name) for name in (*columns, *found.regressors, REPORTS, PART)}
        latest = entries.take(kept & ((rows.steps >= first) | self._is_held))
        return {
            "rows": kept_rows.store(latest, set(filter(None, names)), found.censored),
            "kind": _kind(found),
            "closings": self._closings.tolist(),
            "start": self._start if self.seen is None else (self.before or {}).get("start"),
            "held": bool(self._is_held.any()),
        }

    def _old_rows(self, options: Options) -> Entries | None:
        if self.before is None:
            return None
        if self.before["kind"] != _kind(options):
            if self.before["held"]:
                raise ValueError(
                    f"the model has set rows aside that were read with {self.before['kind']}; give the same"
                )
            return None
        old = kept_rows.restore(self.before["rows"], options.censored)
        if self.is_stale and self.seen is not None:
            old = old.take(~_Timed(old, options).marked_by(self.seen))
        return old if len(old.steps) else None

    def _dropped(self, rows: _Timed, is_seen: NDArray, options: Options) -> NDArray[np.bool_]:
        """Mark the kept rows that the file replaces, and those of the file that no sum can take."""
        is_old = gone = ~self._is_new
        if options.cumulative:
            return overlap.replaced_totals(rows.entries, is_old) if is_old.any() else gone
        if is_old.any():
            is_open = ~is_seen | self.reopens
            gone, n = overlap.replaced(rows.entries, is_old, rows.moments, rows.times, self.rule, is_open)
            self.notes += [f"the rows that repeat an earlier file's ({n:,}) count once"] * bool(n)
        is_whole_log = self.seen is None or self._start == (self.before or {}).get("start")
        return gone if is_whole_log else gone | _torn_from_old_step(rows, self._is_new, is_seen)

    def _changed_sums(self, rows: _Timed, is_seen: NDArray, options: Options) -> Entries:
        """Return all rows of the sums that the file changes or completes."""
        assert self.before is not None
        entries, is_old, kept = rows.entries, ~self._is_new, self._kept
        was_held = is_old & (rows.steps == rows.steps[is_old].max()) & self.before["held"]
        wanted = np.isin(rows.sums, rows.sums[self._is_new | ~kept | was_held])
        if options.count == EACH_ROW and options.gaps == "zero" and options.exposure and not options.reported:
            wanted[:] = True  # the reader fills a step without a case from the last that has one
        # A sum whose rows have all been withdrawn is 0 now.
        onsets, starts = _starts(entries.times, options).factorize()
        cells = rows.sums * len(starts) + onsets[entries.steps]
        emptied = is_old & is_seen & ~np.isin(cells, cells[kept])
        entries = replace(entries, counts=np.where(emptied, 0, entries.counts))
        return entries.take(wanted & ~self._is_held & (emptied | kept))

    def _held(self, rows: _Timed, kept: NDArray, is_seen: NDArray, options: Options) -> NDArray[np.bool_]:
        """Mark the entries of a last step that has only begun."""
        filled = kept & ~rows.entries.blank if options.blank is None else kept
        self._closings = np.array((self.before or {}).get("closings", []), dtype=np.int64)
        if not _adds_up(options) or not filled.any():
            return np.zeros_like(kept)
        times = rows.times[np.bincount(rows.moments[filled], minlength=len(rows.times)) > 0]
        self._closings = habits.closings(times, self._closings)
        step = rows.steps[filled].max()
        held = rows.steps >= step
        leaves_nothing = self.seen is None and held.all()
        if self.complete or leaves_nothing or is_seen[held].any():
            return np.zeros_like(kept)
        if not habits.is_row_due(times, self._closings, options):
            return np.zeros_like(kept)
        self.holds = (
            f"the step {show_time(rows.starts[step])} has rows up to {show_time(times[-1])}, and more are "
            f"due; these {(held & kept).sum():,} are set aside until the step is complete, or until "
            "--complete says so"
        )
        return held


def _adds_up(options: Options) -> bool:
    return options.sum and options.freq is not None


def _kind(options: Options) -> str:
    return (f"--sum --freq {options.freq}" * _adds_up(options) + " --cumulative" * options.cumulative).strip()


def _starts(times: pd.Index, options: Options) -> pd.Index:
    return step_starts(times, options.freq, options.weeks) if _adds_up(options) else times


def _last_steps(rows: _Timed, marked: NDArray[np.bool_], n: Any) -> NDArray[np.int64]:
    """Return for each entry the first of the last ``n`` steps in which its series has a marked one."""
    series, steps = np.divmod(np.sort(pd.unique(rows.sums[marked])), len(rows.starts))
    first = np.full(rows.entries.series.max() + 1, len(rows.starts))
    wanted = np.zeros_like(first)
    wanted[rows.entries.series] = n
    is_late = np.searchsorted(series, series, side="right") - np.arange(len(series)) <= wanted[series]
    np.minimum.at(first, series[is_late], steps[is_late])
    return first[rows.entries.series]


def _torn_from_old_step(rows: _Timed, is_new: NDArray[np.bool_], is_seen: NDArray) -> NDArray[np.bool_]:
    """Mark the file's first step if the file begins within it, and its other rows are no longer kept."""
    first, step = rows.times[rows.moments[is_new].min()], rows.steps[is_new].min()
    begins_within = (first.normalize() if isinstance(first, pd.Timestamp) else first) > rows.starts[step]
    torn = is_new & is_seen & (rows.steps == step) & (step < rows.least_step(~is_new)) & begins_within
    if torn.any():
        doubt(
            f"{torn.sum():,} rows of the step {show_time(rows.starts[step])} were skipped, since the model "
            "has seen that step and the file has only a part of it; fit again if they are new"
        )
    return torn

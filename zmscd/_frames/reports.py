"""Rows that are cases by time and time of report. Several may share both.

Times of report are kept as the local clock shows them, so that a change to summer time moves none of them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import to_numbers
from zmscd._frames.calendar import Calendar
from zmscd._frames.clock import NOT_A_TIME, refuse_missing
from zmscd._frames.frequency import local_time
from zmscd._frames.runs import Runs, rank_keys

REPORT = np.dtype([("series", "i8"), ("tick", "i8"), ("at", "i8"), ("count", "f8")])
_KEYS = ("series", "tick", "at")


class Cases(NamedTuple):
    """A frame's distinct steps, by series and time. ``steps`` has each row's, and ``heads`` a row of each."""

    steps: NDArray[np.int64]
    heads: NDArray[np.int64]
    runs: Runs

    @classmethod
    def of(cls, runs: Runs, raw: NDArray, name: Any) -> Cases:
        refuse_missing(raw == NOT_A_TIME, name)
        series, (times, distinct) = runs.series_by_row(), rank_keys(raw)
        steps, heads = rank_keys(series * len(distinct) + times)
        return cls(steps, heads, Runs(runs.ids, series[heads], None))

    def latest(self, at: NDArray) -> NDArray[np.int64]:
        """Return the row of each step's latest report."""
        return np.lexsort((at, self.steps))[np.cumsum(np.bincount(self.steps)) - 1]


def without_signs(column: Any) -> tuple[Any, NDArray]:
    """Return a column to check as counts, and its numbers. A negative one takes earlier cases back."""
    numbers = to_numbers(column)
    corrects = np.isfinite(numbers) & (numbers < 0)
    return np.where(corrects, -numbers, numbers) if corrects.any() else column, numbers.astype(np.float64)


def read_reports(
    column: Any, name: Any, calendar: Calendar, ticks: NDArray, counts: NDArray, locate: Callable[[int], str]
) -> NDArray[np.int64]:
    """Return each row's time of report. One without cases needs none, and then has its step's start."""
    if (calendar.phase != calendar.phase[0]).any():
        raise ValueError("with reported, the steps of all series must start on the same days")
    starts = step_starts(calendar, ticks)
    if isinstance(column, pd.Series):
        given = ~(column.isna() | column.isin([""] if column.dtype.kind == "O" else [])).to_numpy(dtype=bool)
        column = column[given]
    else:
        column = nw.from_native(column, series_only=True)
        given = ~column.is_null().to_numpy()
        column = column.drop_nulls().to_native()
    if (undated := ~given & (np.nan_to_num(counts) != 0)).any():
        raise ValueError(
            f"{locate(int(undated.argmax()))} has cases but no time of report in column {name!r}; give it "
            "the time at which it became known"
        )
    at = starts.copy()
    if given.any():
        try:
            raw, clock = calendar.read_times(column, name)
        except ValueError as error:
            raise ValueError(str(error).replace("the fit had", "the steps have")) from None
        at[given] = local_time(clock.instants(raw), _zone(calendar))
    if (early := (at < starts) & (np.nan_to_num(counts) != 0)).any():
        row = int(early.argmax())
        raise ValueError(
            f"{locate(row)} was reported before its time, at {show_report(calendar, at[row])}. Mend the row, "
            "or name each step by its start if the times are the steps' ends"
        )
    return np.maximum(at, starts)


def as_reports(series: Any, ticks: NDArray, at: NDArray, counts: NDArray) -> NDArray:
    reports = np.empty(len(at), dtype=REPORT)
    reports["series"], reports["tick"], reports["at"], reports["count"] = series, ticks, at, counts
    return reports


def combined(reports: NDArray, add: bool) -> NDArray:
    """Sort them. Those that share series, step and time are added up, or else the last of them stands."""
    reports = reports[np.lexsort([reports[key] for key in reversed(_KEYS)])]
    is_last = np.ones(len(reports), dtype=bool)
    is_last[:-1] = np.any([np.diff(reports[key]) != 0 for key in _KEYS], axis=0)
    distinct = reports[is_last]
    if add:
        distinct["count"] = np.bincount(np.cumsum(is_last) - is_last, reports["count"])
    return distinct


def renumbered(reports: NDArray, places: NDArray) -> NDArray:
    """Give series ``i`` the number ``places[i]``, and leave it out if that is −1."""
    kept = reports[places[reports["series"]] >= 0]
    kept["series"] = places[kept["series"]]
    return kept


def step_starts(calendar: Calendar, ticks: NDArray) -> NDArray[np.int64]:
    frequency = replace(calendar.frequency, zone=None)
    return frequency.instants(ticks * frequency.step + calendar.phase[0])


def ticks_at(calendar: Calendar, at: NDArray) -> NDArray[np.int64]:
    """Return the latest step that has started at each time."""
    frequency = replace(calendar.frequency, zone=None)
    ticks = (frequency.positions(at) - calendar.phase[0]) // frequency.step
    return ticks - (step_starts(calendar, ticks) > at)


def show_report(calendar: Calendar, at: Any) -> str:
    clock = calendar.clock
    if clock.kind == "date":
        clock = replace(clock, unit="us", arrow=None, zone=None if _zone(calendar) else clock.zone)
    return clock.show(at)


def _zone(calendar: Calendar) -> str | None:
    return None if calendar.frequency.unit == "elapsed" else calendar.frequency.zone

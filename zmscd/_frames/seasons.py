"""Which season a step falls in, by the local calendar."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._frames.calendar import Calendar
from zmscd._frames.clock import DAY
from zmscd._frames.dates import MONTHS, WEEKDAYS
from zmscd._frames.inference import pattern_of_dates
from zmscd._frames.opening import MINUTE, WEEK, spell_time

# Seasons of a day or a week are read from the wall clock, since clock changes and holidays shift the ticks.
# Ticks of months start in January, so they serve for a year; and any other cycle can only count ticks.
CYCLES = ("day", "week", "year", "ticks")
_LENGTHS = {"day": DAY, "week": WEEK}
_THURSDAY = 3 * DAY  # the weekday on which 1970 began


def find_cycle(calendar: Calendar, season_length: float) -> str:
    """Return what ``season_length`` steps amount to."""
    pattern = pattern_of_dates(calendar.frequency, calendar.clock)
    if pattern.unit in ("month", "fiscal"):
        return "year" if pattern.step * season_length == 12 == pattern.months_a_year else "ticks"
    return next((cycle for cycle in _LENGTHS if len(_starts(calendar, cycle)) == season_length), "ticks")


def season_labels(calendar: Calendar, cycle: str) -> tuple[str, ...]:
    """Return a word for each season, such as "Tue", "17:00", "Tue_17:00", "Feb" or "Q2"; or none at all."""
    if cycle == "year":
        months = pattern_of_dates(calendar.frequency, calendar.clock).step
        return {1: MONTHS, 3: ("Q1", "Q2", "Q3", "Q4")}.get(months, ())
    if cycle == "ticks" or ((starts := _starts(calendar, cycle)) % MINUTE).any():
        return ()
    if cycle == "day":
        return tuple(map(spell_time, starts.tolist()))
    daily, starts = not (starts % DAY).any(), np.roll(starts, -_season_zero(calendar, cycle))
    return tuple(WEEKDAYS[t // DAY] + ("" if daily else f"_{spell_time(t)}") for t in starts.tolist())


def seasons_of(calendar: Calendar, cycle: str | None, length: float, ticks: NDArray, series: Any) -> NDArray:
    """Return the place of each tick in its cycle, from 0 up to ``length``."""
    if cycle not in _LENGTHS:
        return ticks % (int(length) if length % 1 == 0 and length < 2**62 else float(length))
    local = calendar.local_times(ticks, series)
    assert local is not None
    within = (local.view(np.int64) * 1_000_000 + _THURSDAY) % _LENGTHS[cycle]
    starts = _starts(calendar, cycle)
    return (np.searchsorted(starts, within, side="right") - 1 - _season_zero(calendar, cycle)) % len(starts)


def _season_zero(calendar: Calendar, cycle: str) -> int:
    """Return the place, counted from Monday, of the season that the others are compared with.

    It is the season of tick 0, so that a coefficient such as ``season_1`` means what it does in format 1.
    """
    if cycle == "day" or calendar.frequency.unit in ("day", "open"):
        return 0
    return int(np.searchsorted(_starts(calendar, cycle), _THURSDAY))


def _starts(calendar: Calendar, cycle: str) -> NDArray[np.int64]:
    """Return when each step of a day or a week starts, from Monday 00:00; none if the steps do not fit it."""
    pattern, whole = pattern_of_dates(calendar.frequency, calendar.clock), _LENGTHS[cycle]
    if pattern.unit == "open":
        return np.unique(pattern.open_times % whole)
    if pattern.unit in ("day", "business") and pattern.step == 1 and cycle == "week":
        return np.flatnonzero([pattern.unit == "day" or is_open == "1" for is_open in pattern.weekmask]) * DAY
    if pattern.unit in ("elapsed", "wall") and whole % pattern.step == 0 == pattern.step % 1_000_000:
        return np.arange(0, whole, pattern.step)
    return np.empty(0, dtype=np.int64)

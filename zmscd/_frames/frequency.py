"""A regular pattern of times, which numbers every instant on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._frames.clock import DAY
from zmscd._frames.fiscal import FiscalYear
from zmscd._frames.opening import MINUTE, WEEK, spell_days, spell_hours

_DAYS_A_YEAR = 365.2425
_DURATIONS = {"hour": 60 * MINUTE, "minute": MINUTE, "second": 1_000_000, "microsecond": 1}
_MONDAY = 3 * DAY  # how long before 1970 the first week began


@dataclass(frozen=True)
class Frequency:
    """Every ``step``-th *position*. Positions count units from a fixed origin, never from the data's start.

    ============  ==========================================================================
    unit          a position is
    ============  ==========================================================================
    ``integer``   the integer, or the ordinal of a period
    ``elapsed``   a microsecond
    ``wall``      a microsecond on the local clock
    ``day``       a local day, at ``time_of_day``; day 0 is a Monday, so ticks are ISO weeks
    ``business``  a day of ``weekmask`` that is not among the ``holidays``
    ``open``      a step of ``duration`` within the weekly opening ``hours``, but not on ``holidays``
    ``month``     one of ``days`` of a month (31 is its last), rolled to a day of ``weekmask``
    ``fiscal``    a month of whole weeks, in the calendar whose fields ``fiscal`` holds
    ============  ==========================================================================
    """

    unit: str = "integer"
    step: int = 1
    zone: str | None = None
    time_of_day: int = 0
    days: tuple[int, ...] = (1,)
    roll: Any = None  # "forward", "backward" or None
    weekmask: str = "1111100"
    holidays: tuple[str, ...] = ()
    hours: tuple[int, ...] = ()  # openings and closings in turn, in microseconds since Monday 00:00
    duration: int = 0  # microseconds
    fiscal: tuple[int, ...] = ()

    @property
    def is_linear(self) -> bool:
        """Whether all steps last equally long."""
        return self.unit in ("integer", "elapsed") or (self.unit in ("day", "wall") and self.zone is None)

    @property
    def is_dated(self) -> bool:
        """Whether steps are whole days or more, and so go by their local date."""
        return self.unit in ("day", "business", "month", "fiscal")

    @property
    def months_a_year(self) -> int:
        return FiscalYear(*self.fiscal).n_months if self.fiscal else 12 * len(self.days)

    @property
    def step_seconds(self) -> float | None:
        """How long a step usually lasts, without the closed time after it; None for integers."""
        if self.unit == "integer":
            return None
        month = _DAYS_A_YEAR / 12 * DAY / (self.months_a_year / 12)
        units = {"day": DAY, "business": DAY, "month": month, "fiscal": month, "open": self.duration}
        return self.step * units.get(self.unit, 1) / 1e6

    @property
    def season_length(self) -> float | None:
        """Steps in the usual cycle: a day for hours, a week for days, a year for weeks and months."""
        if self.unit == "integer":
            return None
        if self.unit in ("month", "fiscal"):
            length = self.months_a_year / self.step
        elif self.unit == "business":
            length = self.weekmask.count("1") / self.step
        elif self.unit == "open":  # a day if all open days are alike, or else a week
            _, repeats = np.unique(self.open_times % DAY, return_counts=True)
            length = len(repeats) if repeats.min() == repeats.max() else len(self.open_times)
        else:
            days = self.step if self.unit == "day" else self.step / DAY
            length = DAY / self.step if days < 1 else 7 if days == 1 else _DAYS_A_YEAR / days
        return None if length < 2 else int(length) if length % 1 == 0 else length

    @cached_property
    def open_times(self) -> NDArray[np.int64]:
        """When each open step of a week starts, in microseconds since Monday 00:00."""
        spans = zip(self.hours[::2], self.hours[1::2], strict=True)
        return np.concatenate([np.arange(opens, closes, self.duration) for opens, closes in spans])

    def positions(self, instants: NDArray) -> NDArray[np.int64]:
        """Return the positions. An instant is on the pattern if ``instants`` gives it back."""
        if self.unit in ("integer", "elapsed"):
            return instants
        local = local_time(instants, self.zone)
        if self.unit == "wall":
            return local
        if self.unit == "day":
            return local // DAY + 3
        if self.unit == "fiscal":
            return FiscalYear(*self.fiscal).months_of(local // DAY)
        if self.unit == "open":
            weeks, within = np.divmod(local + _MONDAY - self.hours[0], WEEK)
            steps = np.searchsorted(self.open_times, within + self.hours[0], side="right") - 1
            steps += weeks * len(self.open_times)
            return steps - np.searchsorted(self._closed_steps, steps)
        dates = (local // DAY).view("M8[D]")
        if self.unit == "business":
            return np.busday_count(np.datetime64(0, "D"), dates, self.weekmask, self.holidays)
        first = dates.astype("M8[M]").view(np.int64) * len(self.days)
        return first + sum(self._month_dates(first + k) < dates for k in range(len(self.days) - 1))

    def instants(self, positions: NDArray) -> NDArray[np.int64]:
        if self.unit in ("integer", "elapsed"):
            return positions
        local = self._local_times(positions)
        if self.zone is None:
            return local
        summer = np.ones(len(local), dtype=bool)  # an hour that comes twice counts the first time
        wall = pd.DatetimeIndex(local.view("M8[us]"))
        return wall.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward").asi8

    def describe(self) -> str:
        if self.unit == "integer":
            return f"steps of {self.step}"
        if self.unit in ("elapsed", "wall", "open"):
            hours = f" ({spell_hours(self.hours)})" if self.hours else ""
            length = self.duration or self.step
            noun, size = next((noun, size) for noun, size in _DURATIONS.items() if length % size == 0)
            return f"steps of {length // size} {noun}{'s' * (length > size)}{hours}"
        if self.unit == "fiscal":
            return f"fiscal months ({FiscalYear(*self.fiscal).spelled()})"
        noun = {"day": "day", "business": "business day", "month": "month"}[self.unit]
        noun = "half month" if len(self.days) == 2 else noun
        days = f" ({spell_days(self.weekmask)})" * (self.unit == "business" and self.weekmask != "1111100")
        return f"steps of {self.step} {noun}{'s' * (self.step > 1)}{days}"

    def _local_times(self, positions: NDArray) -> NDArray[np.int64]:
        if self.unit == "wall":
            return positions
        if self.unit == "day":
            return (positions - 3) * DAY + self.time_of_day
        if self.unit == "fiscal":
            return FiscalYear(*self.fiscal).dates(positions) * DAY + self.time_of_day
        if self.unit == "open":
            closed = self._closed_steps
            steps = positions + np.searchsorted(closed - np.arange(len(closed)), positions, side="right")
            weeks, within = np.divmod(steps, len(self.open_times))
            return weeks * WEEK + self.open_times[within] - _MONDAY
        dates = self._month_dates(positions) if self.unit == "month" else self._business_dates(positions)
        return dates.view(np.int64) * DAY + self.time_of_day

    @cached_property
    def _closed_steps(self) -> NDArray[np.int64]:
        """The steps that holidays take out of the opening hours. A night belongs to the day that opens it."""
        openings = np.array(self.hours[::2])
        weekdays = openings[np.searchsorted(openings, self.open_times, side="right") - 1] // DAY
        weeks, days = np.divmod(np.array(self.holidays, dtype="M8[D]").view(np.int64) + 3, 7)
        holiday, within = np.nonzero(days[:, None] == weekdays)
        return np.unique(weeks[holiday] * len(self.open_times) + within)

    def _business_dates(self, positions: NDArray) -> NDArray:
        return np.busday_offset(np.datetime64(0, "D"), positions, "forward", self.weekmask, self.holidays)

    def _month_dates(self, positions: NDArray) -> NDArray:
        months, which = np.divmod(positions, len(self.days))
        first, following = (values.view("M8[M]").astype("M8[D]") for values in (months, months + 1))
        day_after = np.minimum(first + np.array(self.days, dtype="m8[D]")[which], following)
        dates = day_after - np.timedelta64(1, "D")
        return np.busday_offset(dates, 0, self.roll, self.weekmask, self.holidays) if self.roll else dates


def local_time(instants: NDArray, zone: str | None) -> NDArray[np.int64]:
    """Return what the local clock shows, in microseconds since 1970."""
    if zone is None:
        return instants
    return (
        pd.DatetimeIndex(instants.view("M8[us]")).tz_localize("UTC").tz_convert(zone).tz_localize(None).asi8
    )

"""The seasons that a calendar has, and where a step falls in each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._engines.auto import public_holidays

DAY = 86_400
_SECONDS = {"day": DAY, "week": 7 * DAY, "month": 2_629_746, "year": 31_556_952}
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
MOST_SLOTS = 168
MOST_BINS = 400
N_HARMONICS = 3
_HOLIDAY_DAYS = {1: 28, 7: 91}  # the stretch against which a holiday is measured, by the days in a step
# How many turns of a cycle the data must span before it is used without being asked for.
FEWEST_TURNS = {"day": 1.0, "week": 1.0, "month": 6.0, "year": 1.15}


@dataclass(frozen=True)
class Cycle:
    """A season of ``length`` steps. Its ``name`` is that of a period of the calendar, or ``"steps"``.

    Each series has an effect of its own for each of ``n_slots`` equal parts of the cycle, or else
    ``n_harmonics`` harmonics. The panel's pattern has ``n_bins`` parts.

    The cycle ``"holidays"`` has a bin for each step at each of the ``holidays`` of a ``region``, whose steps
    hold ``step_days`` dates. Its turns are months.
    """

    name: str
    length: float
    n_slots: int
    n_harmonics: int
    n_bins: int
    region: str = ""
    holidays: tuple[str, ...] = ()
    step_days: int = 1

    def __post_init__(self) -> None:
        limits = (self.n_slots, MOST_SLOTS), (self.n_harmonics, 12), (self.n_bins, MOST_BINS)
        if not (
            self.name in (*_SECONDS, "steps", "holidays")
            and self.length > 0
            and all(0 <= n <= most for n, most in limits)
            and (self.name != "holidays" or self.n_bins == 1 + (len(self.holidays) + 1) * self.n_places)
        ):
            raise ValueError("a season is damaged")

    @property
    def n_places(self) -> int:
        return public_holidays.n_places(self.step_days)

    def readings(self) -> list[Cycle]:
        """Weekly data may follow the calendar's year, or one of exactly 52 weeks as in many reports."""
        weekly = self.name == "year" and self.n_bins == 52
        return [self, _counted_cycle(52)] if weekly else [self]

    def locate(self, ticks: NDArray, times: NDArray | None) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Return the number of each step's turn of the cycle, and the share of that turn that has passed."""
        if self.name == "steps" or times is None:
            turn, passed = np.divmod(ticks, int(self.length) if self.length % 1 == 0 else self.length)
            return turn.astype(np.int64), passed / self.length
        if self.name in ("day", "week"):
            turn, passed = np.divmod(times.view(np.int64) + 3 * DAY, _SECONDS[self.name])  # from a Monday
            return turn, passed / _SECONDS[self.name]
        months = times.astype("M8[M]")
        if self.name == "holidays":
            bins = public_holidays.holiday_bins(self.region, self.holidays, self.step_days, times)
            return months.view(np.int64), bins / self.n_bins
        day = (times.astype("M8[D]") - months).view(np.int64)
        if self.name == "month":
            return months.view(np.int64), day / 31
        year, month = np.divmod(months.view(np.int64), 12)
        return year, month / 12 if self.length <= 12 else day_of_year(times) / 366


def day_of_year(times: NDArray) -> NDArray[np.int64]:
    """A date has the same place in every year: that which it has in a leap year."""
    months = times.astype("M8[M]")
    return _DAYS_BEFORE_MONTH[months.view(np.int64) % 12] + (times.astype("M8[D]") - months).view(np.int64)


def part_of(share: NDArray, n_parts: int) -> NDArray[np.int64]:
    return np.minimum((share * n_parts + 1e-6).astype(np.int64), n_parts - 1)


def find_cycles(
    lengths: tuple[float, ...] | None, step_seconds: float | None, share_open: float, n_steps: int
) -> tuple[Cycle, ...]:
    """Return the cycles of these lengths, shortest first, or for None those that ``n_steps`` steps show."""
    usual = _usual_cycles(step_seconds, share_open) if step_seconds else []
    if lengths is None:
        return tuple(c for c in usual if c.n_slots or n_steps >= FEWEST_TURNS[c.name] * c.length)
    named = [cycle for cycle in usual if cycle.name != "month"]
    cycles = (
        next((c for c in named if abs(c.length - length) < 0.01 * length), _counted_cycle(length))
        for length in sorted(lengths)
    )
    return tuple(dict.fromkeys(cycles))


def open_share(calendar: Any, times: NDArray | None) -> float:
    """Return the share of the calendar's steps that exist, such as 5/7 for business days."""
    if times is None or len(times) < 2 or calendar.frequency.unit not in ("business", "open"):
        return 1.0
    return min(float((len(times) - 1) * calendar.step_seconds / np.ptp(times.view(np.int64))), 1.0)


def with_holidays(
    cycles: tuple[Cycle, ...], region: str, step_seconds: float | None, times: NDArray | None
) -> tuple[Cycle, ...]:
    """Add them before the month and the year, whose patterns would else take in those that move."""
    if times is None or not step_seconds or not (step_seconds <= DAY or step_seconds == 7 * DAY):
        raise ValueError("holidays needs counts with dates, in steps of a week, or of a day or less.")
    names, days = public_holidays.names_during(region, times), max(int(step_seconds // DAY), 1)
    n_bins = 1 + (len(names) + 1) * public_holidays.n_places(days)
    added = Cycle("holidays", _HOLIDAY_DAYS[days] * DAY / step_seconds, 0, 0, n_bins, region, names, days)
    n_before = sum(cycle.length < added.length for cycle in cycles if cycle.name != "month")
    return (*cycles[:n_before], added, *cycles[n_before:])


def _usual_cycles(step_seconds: float, share_open: float) -> list[Cycle]:
    steps = {name: seconds / step_seconds for name, seconds in _SECONDS.items()}
    cycles = []
    if steps["day"] >= 2:
        parts = min(round(steps["day"]), 96)
        cycles.append(Cycle("day", max(steps["day"] * share_open, 2), parts, 0, parts))
    if steps["day"] >= 1:
        parts = min(round(steps["week"]), MOST_SLOTS)
        cycles.append(Cycle("week", steps["week"] * share_open, parts, 0, parts))
        cycles.append(Cycle("month", steps["month"] * share_open, 0, 0, 31))
    per_year = round(steps["year"], 4)
    if per_year > 24:
        cycles.append(
            Cycle("year", per_year * share_open, 0, N_HARMONICS, 366 if per_year > 360 else int(per_year))
        )
    elif per_year >= 2:
        cycles.append(Cycle("year", per_year, round(per_year), 0, round(per_year)))
    return cycles


def _counted_cycle(length: float) -> Cycle:
    """Weeks of the year are too many to learn one by one, from the few years that there are."""
    if length % 1 == 0 and length <= MOST_SLOTS and length not in (52, 53):
        return Cycle("steps", length, int(length), 0, int(length))
    return Cycle("steps", length, 0, min(N_HARMONICS, int(length // 2)), min(int(length), MOST_BINS))

"""The occasions of each cycle on which a series may be closed, or have a peak of its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._engines.auto.cycles import DAY, Cycle, day_of_year, part_of

_NO_DAY = [-1000, -1001]
_FEBRUARY_29 = 59


class Kind(NamedTuple):
    """Of occasion for a closure; see closures.pxd."""

    needed: float
    period: float
    weight: float = 1


class Axis(NamedTuple):
    """On which peaks lie. It wraps round after ``period`` days, or never if that is 0."""

    period: float
    prior_odds: float  # of each day


class Ticks(NamedTuple):
    """Some steps. ``times`` is None without dates."""

    numbers: NDArray[np.int64]
    times: NDArray | None
    step_seconds: float | None

    @property
    def step_days(self) -> float:
        return 0 if self.times is None or not self.step_seconds else self.step_seconds / DAY

    def is_yearly(self, cycle: Cycle) -> bool:
        """Weeks keep to their dates, even where the panel's pattern has exactly 52 of them."""
        return cycle.name == "year" or (cycle.length == 52 and self.step_days == 7)


# The evidence for a closure that takes prior odds of 0.005, 0.002 and 0.04 to a quarter. Holidays and
# covariates are named by the user, so they need least.
_FOR_SLOT, _FOR_DATE, _FOR_NAMED = np.log(0.25 / np.array([0.005, 0.002, 0.04]))
COVARIATES = Kind(_FOR_NAMED, 28)
_YEAR, _MONTH, _HOLIDAY = Axis(366, 3e-4), Axis(0, 3e-4), Axis(0, 0.02)


def n_occasions(cycle: Cycle) -> list[int]:
    """Return the number of each kind. Holidays have a second kind, with one occasion for them all."""
    return [cycle.n_slots or cycle.n_bins] + [1] * (cycle.name == "holidays")


def closures(cycles: Sequence[Cycle], steps: Ticks) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """Return each step's occasion of each kind, or -1, and the kinds. The last is that of covariates."""
    columns, kinds = [], []
    weight = min(steps.step_days or 1, 1)
    for cycle in cycles:
        bins = part_of(cycle.locate(steps.numbers, steps.times)[1], cycle.n_slots or cycle.n_bins)
        if cycle.name == "holidays":
            on_the_day = (bins > 0) & ((bins - 1) % cycle.n_places == cycle.n_places // 2)
            columns += [np.where(bins > 0, bins, -1), on_the_day - 1]
            kinds += [Kind(_FOR_NAMED, cycle.length, weight)] * 2
            continue
        if steps.times is not None and steps.is_yearly(cycle) and steps.step_days == 7:
            # Their middles give weeks from Monday their ISO number.
            middles = steps.times.astype("M8[D]") + np.timedelta64(3, "D")
            bins = np.minimum((middles - middles.astype("M8[Y]")).view(np.int64) // 7, cycle.n_bins - 1)
        elif cycle.name == "year" and cycle.n_bins == 366:
            bins -= bins == _FEBRUARY_29
        columns.append(bins)
        kinds.append(
            Kind(_FOR_SLOT, cycle.length) if cycle.n_slots else Kind(_FOR_DATE, cycle.length, weight)
        )
    firsts = np.cumsum([0, *(n for cycle in cycles for n in n_occasions(cycle))])[:-1]
    table = np.array(columns, dtype=np.int64).reshape(len(columns), len(steps.numbers)).T
    occasions = np.ascontiguousarray(np.where(table < 0, -1, table + firsts), dtype=np.int32)
    return occasions, np.array([*kinds, COVARIATES], dtype=np.float32)


def peak_days(cycles: Sequence[Cycle], steps: Ticks) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """Return each step's first and last day on each axis, and the axes. Steps of hours have none."""
    found: list[tuple[Axis, NDArray]] = []
    for cycle in () if 0 < steps.step_days < 1 else (each for each in cycles if not each.n_slots):
        if steps.times is not None and steps.is_yearly(cycle):
            dates, length = steps.times.astype("M8[D]"), np.timedelta64(round(steps.step_days), "D")
            first, after = day_of_year(dates), day_of_year(dates + length)
            found.append((_YEAR, np.column_stack([first, first + (after - first) % 366 - 1])))
        elif steps.times is not None and cycle.name == "month":
            found += [(_MONTH, days) for days in _days_of_month(steps.times.astype("M8[D]"))]
        else:
            bins = part_of(cycle.locate(steps.numbers, steps.times)[1], cycle.n_bins)
            is_holidays = cycle.name == "holidays"
            found.append((_HOLIDAY if is_holidays else _MONTH, _only(bins, bins >= is_holidays)))
    table = np.array([days for _, days in found], dtype=np.int32).reshape(len(found), len(steps.numbers), 2)
    axes = np.array([axis for axis, _ in found], dtype=np.float32).reshape(-1, len(Axis._fields))
    return np.ascontiguousarray(table.swapaxes(0, 1)), axes


def _days_of_month(dates: NDArray) -> list[NDArray]:
    """Count days and working days, from the month's start and from its end."""
    months = dates.astype("M8[M]")
    start, end = months.astype("M8[D]"), (months + np.timedelta64(1, "M")).astype("M8[D]")
    days = [(dates - start).view(np.int64), (end - dates).view(np.int64)]
    working = [np.busday_count(start, dates), np.busday_count(dates, end)]
    return [_only(each, each >= 0) for each in days] + [_only(each, np.is_busday(dates)) for each in working]


def _only(days: NDArray, where: NDArray) -> NDArray:
    return np.where(where[:, None], days[:, None], _NO_DAY)

"""The frequency of a panel, from the ``freq`` option or from its times."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas import offsets
from pandas.tseries.frequencies import to_offset

from zmscd._frames.clock import DAY, Clock
from zmscd._frames.fiscal import find_fiscal, is_fiscal, parse_fiscal
from zmscd._frames.frequency import Frequency, local_time
from zmscd._frames.opening import (
    MINUTE,
    Opening,
    parse_opening,
    spell_days,
    spell_hours,
    weekly_spans,
    weekmask_of,
)

_SECOND = 1_000_000
_CLOCK_STEPS = (1, 1000, *(_SECOND * seconds for seconds in (1, 60, 300, 900, 1800, 3600)), DAY)
_USUAL_STEPS = {"day": (1, 7), "month": (1, 3, 12), "elapsed": _CLOCK_STEPS, "wall": _CLOCK_STEPS}
# Spellings of older pandas and of polars.
_ALIASES = {"M": "MS", "mo": "MS", "Q": "QS", "q": "QS", "Y": "YS", "A": "YS", "y": "YS", "H": "h"}
_ALIASES |= {"T": "min", "m": "min", "S": "s", "d": "D", "w": "W", "BM": "BME", "BH": "bh"}
_FIXED_PARTS = {"weeks", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds"}
_MONTHS_A_STEP = {"M": 1, "Q": 3, "Y": 12}


def choose_frequency(
    instants: NDArray, before: NDArray, after: NDArray, clock: Clock, freq: Any = None
) -> Frequency:
    """Return the coarsest pattern that holds the sorted, distinct ``instants``.

    ``instants[before[i]]`` and ``instants[after[i]]`` are the times of neighbouring rows of one series.
    A given ``freq`` sets the step; the weekday, day of the month and hour still come from the data.
    """
    if clock.kind == "period":
        return Frequency(step=pd.PeriodDtype(clock.unit).freq.n)
    if freq is not None:
        return _given_frequency(freq, instants, clock)
    if len(before) == 0 and clock.kind == "date":
        before, after = np.arange(len(instants) - 1), np.arange(1, len(instants))

    def with_step(pattern: Frequency) -> Frequency:
        positions = pattern.positions(instants)
        return replace(pattern, step=_step(positions[after] - positions[before], pattern.unit))

    if clock.kind == "integer":
        return with_step(Frequency())
    daily = Frequency("day", zone=clock.zone, time_of_day=_time_of_day(instants, clock))
    if not _holds(daily, instants):
        elapsed, wall = with_step(Frequency("elapsed")), Frequency("wall", zone=clock.zone)
        if clock.zone and _holds(wall, instants) and with_step(wall).step > elapsed.step:
            return with_step(wall)
        return elapsed
    spaced = (instants[after] - instants[before] > DAY + DAY // 2).all()  # else the search is in vain
    for pattern, least in _monthly_patterns(daily, instants) if spaced else ():
        if len(instants) >= least and _holds(pattern, instants):
            return with_step(pattern)
    if spaced and (fiscal := find_fiscal(local_time(instants, clock.zone) // DAY)):
        return replace(daily, unit="fiscal", fiscal=tuple(fiscal))
    daily, business = with_step(daily), replace(daily, unit="business")
    if daily.step == 1 and len(instants) >= 5 and _holds(business, instants):
        days, workdays = daily.positions(instants), business.positions(instants)
        complete = (workdays[after] - workdays[before] == 1).all()
        # A short log with gaps may miss the weekends by chance.
        if (days[after] - days[before] > 1).any() and (complete or len(instants) >= 20):
            return business
    return daily


def pattern_of_dates(frequency: Frequency, clock: Clock) -> Frequency:
    """Return the frequency, or for periods, which are counted as integers, the one that their dates have."""
    return _offset_frequency(pd.PeriodDtype(clock.unit).freq, None) if clock.kind == "period" else frequency


def parse_frequency(freq: Any, zone: str | None = None) -> Frequency:
    """Return the pattern of dates that the ``freq`` option names, before the data set its day and hour."""
    if is_fiscal(freq):
        return Frequency("fiscal", zone=zone, fiscal=tuple(parse_fiscal(freq)))
    try:
        if isinstance(freq, str) and (opening := parse_opening(freq)):
            return _opening_frequency(opening, zone)
        return _offset_frequency(_to_offset(freq), zone)
    except (ValueError, TypeError):
        raise ValueError(
            f"freq={freq!r} is not a frequency of dates that zmscd knows; use one such as 'h', 'D', 'B', "
            "'W', 'MS', 'ME', 'QS' or 'YS', or opening times such as 'Mon-Sat' or 'h Mon-Fri 09:00-17:00'"
        ) from None


def opening_times(local: NDArray, frequency: Frequency) -> str | None:
    """Return the ``freq`` of the opening times that sorted, distinct local times plainly keep to."""
    days, times = np.divmod(local, DAY)
    weekdays, step = (days + 3) % 7, frequency.step
    weekmask = weekmask_of(np.unique(weekdays).tolist())
    if frequency.unit in ("day", "business") and step == 1:
        texts = [spell_days(weekmask)] if weekmask.count("1") > 1 else []
    elif (
        frequency.unit in ("elapsed", "wall")
        and step < DAY
        and not step % MINUTE
        and not (times % MINUTE).any()
    ):

        def hours(day: int, times: NDArray) -> list[tuple[int, int, int]]:
            runs = np.split(times, np.flatnonzero(np.diff(times) != step) + 1)
            return [(day, int(run[0]), int(run[-1] + step) % DAY) for run in runs]

        open_days = np.unique(weekdays).tolist()
        alike = [span for day in open_days for span in hours(day, np.unique(times))]
        own = [span for day in open_days for span in hours(day, np.unique(times[weekdays == day]))]
        unit = "h" if step == 60 * MINUTE else f"{step // MINUTE}min"
        try:
            texts = [f"{unit} {spell_hours(weekly_spans(spans))}" for spans in (own, alike)]
        except ValueError:
            return None
    else:
        return None
    for text in texts:
        pattern = parse_frequency(text)
        a_week = len(pattern.open_times) if pattern.hours else weekmask.count("1")
        distances = np.diff(pattern.positions(local))
        closings = np.count_nonzero((distances == 1) & (np.diff(local) > (step if pattern.hours else DAY)))
        repeated = len(local) > a_week or text == texts[-1]
        if closings >= 2 and (len(local) >= 5 * a_week or (repeated and (distances == 1).all())):
            return text
    return None


def _holds(pattern: Frequency, instants: NDArray) -> bool:
    return all(
        np.array_equal(pattern.instants(pattern.positions(part)), part) for part in (instants[:8], instants)
    )


def _time_of_day(instants: NDArray, clock: Clock) -> int:
    times = np.sort(local_time(instants, clock.zone) % DAY)
    return int(times[(len(times) - 1) // 2])


def _step(distances: NDArray, unit: str) -> int:
    """Return the common divisor of the distances. An unusual one must occur twice to be believed."""
    divisor = int(np.gcd.reduce(distances)) or 1
    if np.count_nonzero(distances == divisor) >= 2:
        return divisor
    return max(step for step in _USUAL_STEPS.get(unit, (1,)) if divisor % step == 0)


def _monthly_patterns(base: Frequency, instants: NDArray) -> Iterator[tuple[Frequency, int]]:
    """Yield the patterns of months that are worth trying, each with the number of dates that proves it."""
    base = replace(base, unit="month")
    dates = (local_time(instants, base.zone) // DAY).view("M8[D]")
    days = (dates - dates.astype("M8[M]")).astype(np.int64) + 1
    yield replace(base, days=(31,)), 2
    yield replace(base, days=(int(np.bincount(days).argmax()),)), 2
    yield replace(base, days=(int(days.max()),)), 2
    yield replace(base, days=(1,), roll="forward"), 3
    yield replace(base, days=(31,), roll="backward"), 3
    for halves in ((1, 15), (1, 16), (15, 31)):
        yield replace(base, days=halves), 4


def _given_frequency(freq: Any, instants: NDArray, clock: Clock) -> Frequency:
    if isinstance(freq, str) and freq.isdecimal():
        freq = int(freq)
    if clock.kind == "integer":
        if isinstance(freq, bool) or not isinstance(freq, numbers.Integral) or not 1 <= int(freq) < 2**40:
            raise ValueError(f"the times are integers, so freq must be a positive integer; got {freq!r}")
        return Frequency(step=int(freq))
    if is_fiscal(freq):
        fiscal = parse_fiscal(freq, local_time(instants, clock.zone) // DAY)
        return Frequency("fiscal", 1, clock.zone, _time_of_day(instants, clock), fiscal=tuple(fiscal))
    pattern = parse_frequency(freq, clock.zone)
    if pattern.unit in ("elapsed", "open"):
        if clock.unit == "D" and pattern.step % DAY:
            raise ValueError(f"freq={freq!r} is finer than the time column, which holds whole days")
        return pattern
    pattern = replace(pattern, time_of_day=_time_of_day(instants, clock))
    if pattern.unit != "month" or pattern.roll or len(pattern.days) > 1 or _holds(pattern, instants):
        return pattern
    others = [other for other, _ in _monthly_patterns(pattern, instants) if len(other.days) == 1]
    return next((other for other in others if _holds(other, instants)), others[1])


def _to_offset(freq: Any) -> Any:
    if isinstance(freq, str) and (match := re.fullmatch(r"(\d*)([A-Za-z]+)(-.*)?", freq)):
        freq = match[1] + _ALIASES.get(match[2], match[2]) + (match[3] or "")
    return to_offset(freq)


def _opening_frequency(opening: Opening, zone: str | None) -> Frequency:
    step = _offset_frequency(_to_offset(opening.step or ("h" if opening.spans else "D")), zone)
    weekmask = step.weekmask if step.unit == "business" and "0" not in opening.weekmask else opening.weekmask
    if step.unit in ("day", "business") and step.step == 1 and not opening.spans:
        return Frequency("business", zone=zone, weekmask=weekmask, holidays=opening.holidays)
    if step.unit != "elapsed" or not 1_000_000 <= step.step < DAY:
        raise ValueError(opening)
    hours = opening.spans or weekly_spans((day, 0, 0) for day in range(7) if weekmask[day] == "1")
    return Frequency("open", zone=zone, holidays=opening.holidays, hours=hours, duration=step.step)


def _offset_frequency(offset: Any, zone: str | None) -> Frequency:
    """Translate a pandas offset; raise ValueError for one without a counterpart."""
    if offset.n < 1:
        raise ValueError(offset)
    base = Frequency("month", offset.n, zone)
    if (calendar := getattr(offset, "calendar", None)) is not None:
        weekmask = "".join(str(int(day)) for day in calendar.weekmask)
        base = replace(base, weekmask=weekmask, holidays=tuple(map(str, calendar.holidays)))
    if type(offset) is pd.DateOffset:
        if offset.kwds.keys() <= _FIXED_PARTS:  # without any, it is a day
            length = offset.n * pd.Timedelta(**offset.kwds or {"days": 1})
            by_days = offset.kwds.keys() <= {"days", "weeks"} and not length % pd.Timedelta(days=1)
            return _offset_frequency(
                offsets.Day(length.days) if by_days else offsets.Nano(length.value), zone
            )
        months = offset.kwds.get("months", 0) + 12 * offset.kwds.get("years", 0)
        if months < 1 or set(offset.kwds) - {"months", "years"}:
            raise ValueError(offset)
        return replace(base, step=offset.n * months)
    if isinstance(offset, offsets.Day | offsets.Week):
        return replace(base, unit="day", step=offset.n * (7 if isinstance(offset, offsets.Week) else 1))
    if isinstance(offset, offsets.Tick) and offset.nanos % 1000 == 0:
        return Frequency("elapsed", offset.nanos // 1000)
    if isinstance(offset, offsets.BusinessHour):
        opens, closes = ([(t.hour * 60 + t.minute) * MINUTE for t in ts] for ts in (offset.start, offset.end))
        days = [day for day in range(7) if base.weekmask[day] == "1"]
        hours = weekly_spans((day, *span) for day in days for span in zip(opens, closes, strict=True))
        return replace(base, unit="open", step=1, hours=hours, duration=offset.n * 60 * MINUTE)
    if isinstance(offset, offsets.BusinessDay):
        return replace(base, unit="business")
    if isinstance(offset, offsets.SemiMonthBegin):
        return replace(base, days=(1, offset.day_of_month))
    if isinstance(offset, offsets.SemiMonthEnd):
        return replace(base, days=(offset.day_of_month, 31))
    if isinstance(offset, offsets.WeekOfMonth | offsets.LastWeekOfMonth):
        base = replace(base, weekmask="".join(str(int(day == offset.weekday)) for day in range(7)))
        if isinstance(offset, offsets.LastWeekOfMonth):
            return replace(base, days=(31,), roll="backward")
        return replace(base, days=(1 + 7 * offset.week,), roll="forward")
    if match := re.fullmatch(r"(C?B)?([MQY])([SE])(-\w+)?", offset.rule_code):
        day, roll = (1, "forward") if match[3] == "S" else (31, "backward")
        step = offset.n * _MONTHS_A_STEP[match[2]]
        return replace(base, step=step, days=(day,), roll=roll if match[1] else None)
    raise ValueError(offset)

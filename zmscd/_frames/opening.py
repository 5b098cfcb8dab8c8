"""Opening days and hours, written as text such as ``"h Mon-Fri 09:00-17:00; Sat 09:00-13:00"``.

Hours are held as *spans*: a flat, sorted tuple of openings and closings, in microseconds since Monday 00:00.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from zmscd._frames.clock import DAY
from zmscd._frames.dates import WEEKDAYS

WEEK, MINUTE = 7 * DAY, 60_000_000

_FULL_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_HOUR = r"\d{1,2}(?::\d\d)?"
_PART = re.compile(
    rf"[\s,;]*(?:(?P<days>{_DAY})(?:\s*-\s*(?P<to>{_DAY}))?|(?P<opens>{_HOUR})\s*-\s*(?P<closes>{_HOUR}))",
    re.IGNORECASE,
)


class Opening(NamedTuple):
    """``step`` is the text before the days and hours. ``spans`` is empty if no hours were given."""

    step: str
    weekmask: str
    spans: tuple[int, ...]
    holidays: tuple[str, ...]


def parse_opening(text: str) -> Opening | None:
    """Return None for a text that names no days, hours or holidays; raise ValueError for a faulty one."""
    text, *closed = re.split(r"\bexcept\b", text.strip(), maxsplit=1)
    step = "" if _PART.match(text) else text.split(" ")[0]
    rest = text[len(step) :].rstrip(" ,;")
    if not _PART.match(rest) and not closed:
        return None
    dates = np.array(closed[0].replace(",", " ").split() if closed else [], dtype="M8")
    if closed and dates.dtype != "M8[D]":
        raise ValueError(text)
    groups: list[tuple[list[int], list[tuple[int, int]]]] = [([], [])]  # days, and their hours
    while rest:
        if not (match := _PART.match(rest)):
            raise ValueError(text)
        rest = rest[match.end() :]
        if match["opens"]:
            groups[-1][1].append((_clock_time(match["opens"]), _clock_time(match["closes"])))
            continue
        if groups[-1][1]:
            groups.append(([], []))
        first, last = _weekday(match["days"]), _weekday(match["to"] or match["days"])
        groups[-1][0].extend((first + k) % 7 for k in range((last - first) % 7 + 1))
    if len(groups) > 1 and not all(days and hours for days, hours in groups):
        raise ValueError(text)
    open_days = {day for days, _ in groups for day in days or range(7)}
    spans = weekly_spans((day, *span) for days, hours in groups for day in days or range(7) for span in hours)
    return Opening(step, weekmask_of(open_days), spans, tuple(map(str, np.unique(dates))))


def weekly_spans(hours: Iterable[tuple[int, int, int]]) -> tuple[int, ...]:
    """Return the spans of (weekday, opening, closing). A closing that is not later is on the next day."""
    pairs = sorted(
        {(day * DAY + opens, (day + (closes <= opens)) * DAY + closes) for day, opens, closes in hours}
    )
    spans = tuple(time for pair in pairs for time in pair)
    if spans and not are_spans(spans):
        raise ValueError("the opening hours overlap")
    return spans


def are_spans(times: tuple[int, ...]) -> bool:
    """Tell whether openings and closings come in turn, and within one week."""
    paired = len(times) > 0 and len(times) % 2 == 0
    return paired and list(times) == sorted(times) and 0 < times[-1] - times[0] <= WEEK


def weekmask_of(days: Iterable[int]) -> str:
    open_days = set(days)
    return "".join(str(int(day in open_days)) for day in range(7))


def spell_days(weekmask: str) -> str:
    """Return "Mon-Sat" for "1111110", and "Mon,Wed" for "1010000"."""
    runs = [WEEKDAYS[slice(*run.span())] for run in re.finditer("1+", weekmask)]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ",".join(run) for run in runs)


def spell_hours(spans: tuple[int, ...]) -> str:
    by_day: dict[int, list[str]] = {}
    for opens, closes in zip(spans[::2], spans[1::2], strict=True):
        by_day.setdefault(opens // DAY, []).append(f"{spell_time(opens)}-{spell_time(closes)}")
    by_hours: dict[str, list[int]] = {}
    for day, hours in by_day.items():
        by_hours.setdefault(",".join(hours), []).append(day)
    return "; ".join(f"{spell_days(weekmask_of(days))} {hours}" for hours, days in by_hours.items())


def spell_time(microseconds: int) -> str:
    return "{:02}:{:02}".format(*divmod(microseconds % DAY // MINUTE, 60))


def _weekday(name: str) -> int:
    return [day[: len(name)] for day in _FULL_NAMES].index(name.lower())


def _clock_time(text: str) -> int:
    hours, minutes = map(int, f"{text}:0".split(":")[:2])
    if minutes > 59 or hours * 60 + minutes > 24 * 60:
        raise ValueError(text)
    return (hours * 60 + minutes) * MINUTE % DAY

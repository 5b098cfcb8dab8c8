"""Dates written as text. A column is read as a whole, so one unambiguous date settles the others."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Sequence

import dateutil.parser
import numpy as np
import pandas as pd

_THREE_NUMBERS = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?:[ ,T]+(\d.*))?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")
_WEEK = re.compile(r"(\d{4})[-/ ]?W(\d{1,2})(?:-?([1-7]))?", re.IGNORECASE)
_QUARTER = re.compile(
    r"(?P<year>\d{4})[-/ ]?Q(?P<n>[1-4])|Q(?P<n2>[1-4])[-/ ]?(?P<year2>\d{4})", re.IGNORECASE
)
_FORMATS = ("%YM%m", "%Y.%m", "%m.%Y", "%b-%y", "%b %y", "%d-%b-%y", "%Y年%m月%d日", "%Y年%m月")


class DateError(ValueError):
    """A text that cannot be read as a date; ``place`` is its position among those given."""

    def __init__(self, message: str, place: int = 0) -> None:
        super().__init__(message)
        self.place = place


class AmbiguousDateError(DateError):
    """Dates that make sense with the day first and with the month first."""


def parse_dates(
    texts: Sequence[str], dayfirst: bool | None = None, date_format: str | None = None
) -> pd.DatetimeIndex:
    """Return the dates that distinct texts spell. Weeks, months and quarters give their first day."""
    texts = [" ".join(text.split()) for text in texts]
    if date_format is not None:
        return _to_index(_read_each(texts, lambda text: dt.datetime.strptime(text, date_format)))
    short = [(place, match) for place, text in enumerate(texts) if (match := _THREE_NUMBERS.fullmatch(text))]
    if not short:
        return _to_index(_read_each(texts, _read_date))
    orders = ["dmy", "mdy"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    if dayfirst is None and all(len(match[4]) == len(match[1]) == 2 for _, match in short):
        orders.append("ymd")
    readings, errors = [], []
    for order in orders:
        try:
            readings.append(_to_index(_read_each(texts, lambda text: _read_date(text, order))))  # noqa: B023
        except DateError as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.place)
    if all(reading.equals(readings[0]) for reading in readings):
        return readings[0]
    regular = [reading for reading in readings if _is_regular(reading)]
    if regular and all(reading.equals(regular[0]) for reading in regular):
        return regular[0]
    other = next(reading for reading in readings if not reading.equals(readings[0]))
    place = int((readings[0] != other).argmax())
    both = f"{readings[0][place]:%d %B %Y} or {other[place]:%d %B %Y}"
    raise AmbiguousDateError(f"the date {texts[place]!r} is ambiguous: it may be {both}", place)


def _is_regular(dates: pd.DatetimeIndex) -> bool:
    """Tell whether enough dates are evenly spaced for that to be no accident."""
    days = np.unique(dates.tz_localize(None).to_numpy().astype("M8[D]"))
    months = days.astype("M8[M]")
    scales = [days]
    if np.is_busday(days).all():
        scales.append(np.busday_count(days[0], days))
    if len(np.unique(days - months)) == 1:
        scales.append(months)
    return len(days) >= 5 and any(len(np.unique(np.diff(scale))) == 1 for scale in scales)


def _read_each(texts: Sequence[str], read: Callable[[str], dt.datetime]) -> list[dt.datetime]:
    dates: list[dt.datetime] = []
    for place, text in enumerate(texts):
        try:
            dates.append(read(text))
        except (ValueError, OverflowError):
            raise DateError(f"{text[:60]!r} is not a date", place) from None
        if (dates[-1].tzinfo is None) != (dates[0].tzinfo is None):
            raise DateError(f"only one of {texts[0]!r} and {text!r} has a time zone", place)
    return dates


def _read_date(text: str, order: str = "") -> dt.datetime:
    if _ISO.fullmatch(text):
        return dt.datetime.fromisoformat(text)
    if match := _THREE_NUMBERS.fullmatch(text):
        part = dict(zip(order, match.group(1, 3, 4), strict=True))
        year = int(part["y"])
        if len(part["y"]) <= 2:
            year += 2000 if year < 69 else 1900  # as strptime does
        day = dt.datetime(year, int(part["m"]), int(part["d"]))
        return _read_date(f"{day.date()} {match[5]}") if match[5] else day
    if match := _WEEK.fullmatch(text):
        return dt.datetime.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 1))
    if match := _QUARTER.fullmatch(text):
        return dt.datetime(int(match["year"] or match["year2"]), 3 * int(match["n"] or match["n2"]) - 2, 1)
    if re.fullmatch(r"\d{6}|\d{8}", text):
        return dt.datetime(int(text[:4]), int(text[4:6]), int(text[6:] or 1))
    for spelling in _FORMATS:
        try:
            return dt.datetime.strptime(text, spelling)
        except ValueError:
            continue
    # dateutil takes what the text leaves out from a default: two of them show if it gave a year and a month.
    date, other = (dateutil.parser.parse(text, default=dt.datetime(2000 + n, n, 1)) for n in (1, 2))
    if date != other or not re.search(r"\d{4}|[A-Za-z]{3}", text):
        raise ValueError(text)
    return date


def _to_index(dates: list[dt.datetime]) -> pd.DatetimeIndex:
    offsets = {date.utcoffset() for date in dates}
    wall = pd.DatetimeIndex(np.array([date.replace(tzinfo=None) for date in dates], dtype="M8[us]"))
    if offsets <= {None}:
        return wall
    if len(offsets) == 1:
        return wall.tz_localize(dt.timezone(offsets.pop() or dt.timedelta()))
    # Offsets across a clock change name no zone: days keep their local date, and hours go by UTC.
    if len({date.time() for date in dates}) == 1:
        return wall
    return (wall - pd.to_timedelta([date.utcoffset() for date in dates])).as_unit("us").tz_localize("UTC")

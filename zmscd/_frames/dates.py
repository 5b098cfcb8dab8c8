"""Dates written as text. A column is read as a whole, so one unambiguous date settles the others.

Texts that differ only in their digits have one *shape*. Each shape is looked at once, to find its format and
its offset from UTC, and pandas then parses all its texts. What has no format is read one text at a time.
"""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial

import dateutil.parser
import numpy as np
import pandas as pd
from numpy.typing import NDArray

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")

_BLOCK = 100_000  # texts handled at once
_NO_OFFSET = np.iinfo(np.int64).min
_ZEROS = str.maketrans("123456789", "0" * 9)
_CLOCK = r"\d{1,2}:\d\d(?P<seconds>:\d\d(?P<fraction>\.\d+)?)?(?P<half> ?[AP]M)?"
_CLOCK_TIME = re.compile(_CLOCK, re.IGNORECASE)
_OFFSET = re.compile(
    rf"(?:{_CLOCK}|(?= (?:GMT|UTC)))"
    r"(?P<offset> ?(?:(?:GMT|UTC)? ?[+-]\d{1,2}(?::?\d\d)?(?![\d/.:-])|Z\b|GMT\b|UTC\b)(?: \(.*\))?)",
    re.IGNORECASE,
)
_NUMBERS = re.compile(
    r"(?<![\d:])(?<!\d[.,])(\d{4}|\d{1,2})([^\dA-Za-z:]{1,2})(\d{1,2})([^\dA-Za-z:]{1,2})"
    r"(\d{4}(?!\d)|\d{1,2}(?![\d:]))(\.(?!\d))?"
)
_MONTH_NAME = re.compile(rf"(?:{'|'.join(MONTHS)})([a-z]*)", re.IGNORECASE)
_WEEKDAY_NAME = re.compile(rf"({'|'.join(WEEKDAYS)})([a-z]*)", re.IGNORECASE)
_WEEK = re.compile(r"(\d{4})[-/ ]?W(\d{1,2})(?:-?([1-7]))?", re.IGNORECASE)
_QUARTER = re.compile(
    r"(?P<year>\d{4})[-/ ]?Q(?P<n>[1-4])|Q(?P<n2>[1-4])[-/ ]?(?P<year2>\d{4})", re.IGNORECASE
)
_FORMATS = ("%YM%m", "%YM%mD%d", "%Y.%m", "%m.%Y", "%b-%y", "%b %y", "%b%y", "%d-%b-%y", "%Y年%m月")
# One zone for each common rule of clock changes.
_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Asia/Jerusalem", "Africa/Cairo"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "America/Anchorage"),
    *("America/Halifax", "America/St_Johns", "America/Mexico_City", "America/Santiago", "America/Sao_Paulo"),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)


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
    if date_format is not None:
        return _read_all(texts, "", date_format)
    shapes = {
        shape for start in range(0, len(texts), _BLOCK) for shape in _shapes(texts[start : start + _BLOCK])
    }
    short = [match for shape in shapes if (match := _find_numbers(_tidy(shape))) and len(match[1]) < 4]
    orders = ["dmy", "mdy"] if dayfirst is None and short else ["dmy" if dayfirst else "mdy"]
    if dayfirst is None and short and all(len(match[5]) == len(match[1]) == 2 for match in short):
        orders.append("ymd")
    readings, errors = [], []
    for order in orders:
        try:
            readings.append(_read_all(texts, order))
        except DateError as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.place)
    for is_plausible in (lambda _: True, partial(_fits_weekdays, texts), _is_regular):
        plausible = list(filter(is_plausible, readings))
        if plausible and all(reading.equals(plausible[0]) for reading in plausible):
            return plausible[0]
    first, other = (
        reading.tz_localize(None)
        for reading in (readings[0], next(r for r in readings if not r.equals(readings[0])))
    )
    place = int((first != other).argmax())
    both = f"{first[place]:%d %B %Y} or {other[place]:%d %B %Y}"
    raise AmbiguousDateError(f"the date {_tidy(texts[place])!r} is ambiguous: it may be {both}", place)


def _fits_weekdays(texts: Sequence[str], dates: pd.DatetimeIndex) -> bool:
    named = zip(map(_WEEKDAY_NAME.search, texts[:1000]), dates[:1000].day_of_week, strict=True)
    return all(name is None or name[1].title() == WEEKDAYS[weekday] for name, weekday in named)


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


def _read_all(texts: Sequence[str], order: str, date_format: str | None = None) -> pd.DatetimeIndex:
    """Read the texts with one order of day, month and year, or by one format."""

    def read(text: str) -> dt.datetime:
        return _read_date(_tidy(text), order) if date_format is None else _strptime(_tidy(text), date_format)

    wall, offsets = np.full(len(texts), "NaT", dtype="M8[us]"), np.full(len(texts), _NO_OFFSET)
    for start in range(0, len(texts), _BLOCK):
        block = np.array(texts[start : start + _BLOCK], dtype=object)
        codes, shapes = pd.factorize(np.array(_shapes(block.tolist()), dtype=object))
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for shape, rows in zip(shapes, groups, strict=True):
            if len(rows) > 2:
                with suppress(ValueError, OverflowError, re.error):
                    alike = _read_alike(block[rows].tolist(), shape, order, date_format, read)
                    wall[start + rows], offsets[start + rows] = alike
        for place in (start + np.flatnonzero(np.isnat(wall[start : start + _BLOCK]))).tolist():
            try:
                wall[place], offsets[place] = _wall_and_offset(read(texts[place]))
            except (ValueError, OverflowError):
                raise DateError(f"{_tidy(texts[place])[:60]!r} is not a date", place) from None
    naive = offsets == _NO_OFFSET
    if naive.all():
        return pd.DatetimeIndex(wall)
    if naive.any():
        place = int((naive != naive[0]).argmax())
        raise DateError(f"only one of {texts[0]!r} and {texts[place]!r} has a time zone", place)
    return _with_zone(wall, offsets)


def _read_alike(
    texts: list[str], shape: str, order: str, date_format: str | None, read: Callable[[str], dt.datetime]
) -> tuple[NDArray, NDArray]:
    """Return the wall times, or NaT, and the offsets of texts of one shape. Raise if they have no format."""
    expected, offsets = _wall_and_offset(read(texts[0])), np.full(len(texts), _NO_OFFSET)
    if _tidy(shape) != shape:
        texts, shape = list(map(_tidy, texts)), _tidy(shape)
    if (date_format is None or "%z" in date_format) and (match := _OFFSET.search(shape)):
        start, end = match.span("offset")
        codes, distinct = pd.factorize(np.array([text[start:end] for text in texts], dtype=object))
        offsets = np.array([_offset_seconds(text) for text in distinct])[codes]
        texts, shape = [text[:start] + text[end:] for text in texts], shape[:start] + shape[end:]
        date_format = date_format and date_format.replace("%z", "").rstrip()
    spelling = date_format or _format_of(shape, order)
    if "%z" in spelling.lower():
        raise ValueError(spelling)
    wall = pd.to_datetime(np.array(texts, dtype=object), format=spelling, errors="coerce", cache=False)
    times = wall.to_numpy().astype("M8[us]")
    if (times[0], offsets[0]) != expected:
        raise ValueError(spelling)
    return times, offsets


@lru_cache(maxsize=1024)
def _format_of(shape: str, order: str) -> str:
    def clock(match: re.Match) -> str:
        hour, half = ("%I", match["half"][:-2] + "%p") if match["half"] else ("%H", "")
        return f"{hour}:%M{':%S' * bool(match['seconds'])}{'.%f' * bool(match['fraction'])}{half}"

    if match := _find_numbers(shape):
        places = zip(_order_of(match, order), match.group(1, 3, 5), strict=True)
        a, b, c = ("%Y" if len(digits) == 4 else f"%{part}" for part, digits in places)
        shape = f"{shape[: match.start()]}{a}{match[2]}{b}{match[4]}{c}{shape[match.end(5) :]}"
    shape = _CLOCK_TIME.sub(clock, shape.replace("00000000", "%Y%m%d"))
    shape = _WEEKDAY_NAME.sub(lambda name: "%A" if name[2] else "%a", shape)
    shape, named = _MONTH_NAME.subn(lambda name: "%B" if name[1] else "%b", shape)
    if named:
        shape = re.sub("0+", "%y", re.sub("0+", "%d", shape.replace("0000", "%Y"), count=1))
    if "0" in shape or "%d" not in shape or "%y" not in shape.lower():
        raise ValueError(shape)
    return shape


def _read_date(text: str, order: str) -> dt.datetime:
    if match := _OFFSET.search(text):  # dateutil would take GMT+0100 for an hour behind, as POSIX does
        zone = dt.timezone(dt.timedelta(seconds=_offset_seconds(match["offset"])))
        return _read_date(text[: match.start("offset")] + text[match.end() :], order).replace(tzinfo=zone)
    if match := _find_numbers(text):
        part = dict(zip(_order_of(match, order), match.group(1, 3, 5), strict=True))
        year = int(part["y"])
        if len(part["y"]) <= 2:
            year += 2000 if year < 69 else 1900  # as strptime does
        day = dt.datetime(year, int(part["m"]), int(part["d"]))
        rest = _WEEKDAY_NAME.sub("", f"{text[: match.start()]} {text[match.end() :]}").strip(" ,:-()日")
        date = dateutil.parser.parse(f"{day.date()} {rest}") if rest else day
        if date.date() != day.date():
            raise ValueError(text)
        return date
    if match := _WEEK.fullmatch(text):
        return dt.datetime.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 1))
    if match := _QUARTER.fullmatch(text):
        return dt.datetime(int(match["year"] or match["year2"]), 3 * int(match["n"] or match["n2"]) - 2, 1)
    if re.fullmatch(r"\d{6}|\d{8}", text):
        return dt.datetime(int(text[:4]), int(text[4:6]), int(text[6:] or 1))
    for spelling in _FORMATS:
        with suppress(ValueError):
            return dt.datetime.strptime(text, spelling)
    # dateutil takes what the text leaves out from a default: two of them show if it gave a year and a month.
    # Unless the year is first, asking for the day first as well shows if it had to guess the order.
    swap = not re.match(r"\d{4}", text)
    date, other = (
        dateutil.parser.parse(text, default=dt.datetime(2000 + n, n, 1), dayfirst=swap and n == 2)
        for n in (1, 2)
    )
    if date != other or not re.search(r"\d{4}|[A-Za-z]{3}", text):
        raise ValueError(text)
    return date


def _strptime(text: str, date_format: str) -> dt.datetime:
    try:
        return dt.datetime.strptime(text, date_format)
    except re.error:  # a directive that stands twice
        raise ValueError(date_format) from None


def _find_numbers(text: str) -> re.Match | None:
    """Find a date of three numbers."""
    match = None if _MONTH_NAME.search(text) else _NUMBERS.search(text)
    return match if match and (len(match[1]) == 4 or len(match[5]) > 1) else None


def _order_of(numbers: re.Match, order: str) -> str:
    return "ymd" if len(numbers[1]) == 4 else order


def _offset_seconds(text: str) -> int:
    if not (match := re.search(r"([+-])(\d{1,2}?):?(\d\d)?(?!\d)", text.partition("(")[0])):
        return 0
    hours, minutes = int(match[2]), int(match[3] or 0)
    if hours > 23 or minutes > 59:
        raise ValueError(text)
    return (hours * 3600 + minutes * 60) * (-1 if match[1] == "-" else 1)


def _wall_and_offset(date: dt.datetime) -> tuple[np.datetime64, int]:
    offset = date.utcoffset()
    wall = np.datetime64(date.replace(tzinfo=None), "us")
    return wall, _NO_OFFSET if offset is None else int(offset.total_seconds())


def _with_zone(wall: NDArray, offsets: NDArray) -> pd.DatetimeIndex:
    """Where the offset changes, days keep their local date and hours get a zone that changes alike."""
    local = pd.DatetimeIndex(wall)
    if (offsets == offsets[0]).all():
        return local.tz_localize(dt.timezone(dt.timedelta(seconds=int(offsets[0]))))
    if np.ptp(wall - wall.astype("M8[D]")) == np.timedelta64(0, "us"):
        return local
    instants = pd.DatetimeIndex(wall - offsets.astype("m8[s]")).tz_localize("UTC")
    for zone in _ZONES:
        with suppress(zoneinfo.ZoneInfoNotFoundError):
            if all(instants[:n].tz_convert(zone).tz_localize(None).equals(local[:n]) for n in (1, None)):
                return instants.tz_convert(zone)
    return instants


def _shapes(texts: Sequence[str]) -> list[str]:
    shapes = "\0".join(texts).translate(_ZEROS).split("\0")
    return shapes if len(shapes) == len(texts) else [text.translate(_ZEROS) for text in texts]


def _tidy(text: str) -> str:
    return " ".join(text.split())

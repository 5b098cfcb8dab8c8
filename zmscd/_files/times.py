"""The time of each row, as dates or integers, from one column or several."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._files.cells import Column, combine, listed
from zmscd._files.clocks import are_bulletins, without_drift
from zmscd._files.names import MONTH, NUMBERED_STEP, calendar_part, month_number, speaks_of_weeks
from zmscd._files.options import Options, doubt, option
from zmscd._files.traits import holds_weeks
from zmscd._files.weeks import find_weeks, week_starts
from zmscd._files.years import calendar_years
from zmscd._frames.dates import MONTHS, AmbiguousDateError, DateError, parse_dates
from zmscd._frames.fiscal import is_fiscal
from zmscd._frames.inference import parse_frequency
from zmscd._util.names import plain_name

_WHOLE = re.compile(r"(-?\d{1,18})(?:[.,]0*)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.\s]\d{3})+")
_LARGEST_FIRST = ["year", "quarter", "month", "week", "day", "hour"]
_MONTH_NAME = re.compile(rf"\b{MONTH}\b", re.IGNORECASE)
_GERMAN_MONTH = re.compile(r"\b(jän|januar\b|februar\b|mär|mrz|mai|ju[nl]i|okt|dez)", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(?<![\d:])(\d\d?)([-./ ]) ?(\d\d?)\2 ?\d\d")
_EPIDEMIOLOGICAL = re.compile(r"(?<![a-z])(epi(?!sod)|ew(?![a-z]))", re.IGNORECASE)
_SAMPLE = 200
DAYS = "days"  # what date_format= takes in order to drop the time of day


class WeekError(DateError):
    """A week that the year does not have."""


@dataclass
class TimeReader:
    """Reads times, and keeps what it had to find out about their spelling."""

    options: Options
    epoch: str
    where: Callable[[Column, int], str]  # names the cell of a column's row
    weeks: str | None = None
    dayfirst: bool | None = None
    drops_hours: bool = False
    is_later: bool = False  # whether a model has the times of an earlier file, which these must match

    def __post_init__(self) -> None:
        if self.options.date_format == DAYS:
            self.options, self.drops_hours = replace(self.options, date_format=None), True

    def read(self, parts: Sequence[Column], series: NDArray | None = None) -> Column:
        """Return a column whose values are sorted, distinct times. ``series`` says whose each row is."""
        for part in parts:
            self._refuse_missing(part)
        parts = _largest_first(parts)
        hours = parts.pop() if len(parts) > 1 and _holds_hours(parts) else None
        column = (
            parts[0]
            if len(parts) == 1
            else self._join(parts, np.zeros_like(parts[0].codes) if series is None else series)
        )
        times = column.values
        if times.inferred_type not in ("datetime64", "period"):
            try:
                times = self._parse(column.texts(), column.name)
            except DateError as error:
                row = int((column.codes == error.place).argmax())
                raise ValueError(f"{self.where(column, row)}: {error}; {_advice(error)}") from None
        column = column.recoded(times.as_unit("us") if isinstance(times, pd.DatetimeIndex) else times)
        if isinstance(column.values, pd.DatetimeIndex):
            column = self._as_meant(column, column.values)
        return column if hours is None else self._add_hours(column, hours)

    def _as_meant(self, column: Column, written: pd.DatetimeIndex) -> Column:
        times = without_drift(written)
        if not self.is_later and self.options.date_format is None and are_bulletins(times):
            freq = self.options.freq
            self.drops_hours |= freq is None or is_fiscal(freq) or parse_frequency(freq).is_dated
        times = times.tz_localize(None).normalize() if self.drops_hours else times
        return column if times is written else column.recoded(times)

    def share_order(self, columns: Sequence[Column]) -> None:
        """Let a date in one column settle the order of day and month in the others."""
        texts = [text for column in columns if column.is_text for text in column.texts()]
        if self.options.dayfirst is None and any(map(_YEAR_LAST.search, texts[:_SAMPLE] + texts[-_SAMPLE:])):
            with suppress(DateError):
                self._parse_dates(list(dict.fromkeys(texts)))
                self.options = replace(self.options, dayfirst=self.dayfirst)

    def _refuse_missing(self, column: Column) -> None:
        if (empty := column.missing_values).any():
            raise ValueError(f"{self.where(column, column.first_row(empty))}: the time is missing")

    def _parse(self, texts: list[str], name: str) -> pd.Index:
        if self.options.date_format == "unix":
            return _from_unix(texts)
        if self.options.date_format not in (None, "excel"):
            return parse_dates(texts, date_format=self.options.date_format)
        said = self.options.weeks is not None or speaks_of_weeks(name)
        if self.options.date_format is None and (weeks := find_weeks(texts, said)):
            named = "mmwr" if re.search("mmwr|cdc", plain_name(name)) else None
            try:
                starts, (self.weeks, *others) = week_starts(weeks, self.options.weeks or named)
            except DateError as error:
                raise WeekError(str(error), error.place) from None
            if others and _EPIDEMIOLOGICAL.search(name):
                doubt(
                    f"the weeks of {name!r} were read as ISO weeks, which start on Monday, but such a name "
                    f"often means the CDC's, which start on Sunday; set {option('weeks', 'mmwr')} or "
                    f"{option('weeks', 'iso')}"
                )
            return starts
        if self.options.date_format or any(map(_is_number, texts[:_SAMPLE])):
            return self._parse_numbers(texts, name)
        if NUMBERED_STEP.fullmatch(texts[0]) and all(found := list(map(NUMBERED_STEP.fullmatch, texts))):
            return pd.Index([int(match[1]) for match in found if match])
        return self._parse_dates(texts)

    def _parse_numbers(self, texts: list[str], name: str) -> pd.Index:
        is_plain = all(map(str.isdecimal, texts)) and max(map(len, texts)) <= 18
        if is_plain and not self.options.date_format and min(map(len, texts)) < 5:  # too short for a date
            return pd.Index(np.array(texts, dtype=np.int64))
        if any(len(text) < 4 for text in texts):  # beside 999, a 1,000 is no fraction
            texts = [re.sub(r"\D", "", text) if _GROUPED.fullmatch(text) else text for text in texts]
        has_fractions = any("." in text for text in texts[:_SAMPLE])
        says_date = re.search("date|datum|fecha" + "|timestamp" * has_fractions, plain_name(name))
        if self.options.date_format or (
            (says_date or self.options.reported)
            and all(re.fullmatch(r"[2-7]\d{4}(\.\d+)?", t) for t in texts)
        ):
            days = pd.to_numeric(pd.Index(texts), errors="coerce").to_numpy(dtype=np.float64)
            if not (valid := (days > 60) & (days < 100_000)).all():
                raise DateError(f"{texts[valid.argmin()]!r} is not a spreadsheet's date", int(valid.argmin()))
            return pd.Timestamp(self.epoch) + pd.to_timedelta(np.round(days * 86_400), unit="s")
        wholes = [_WHOLE.fullmatch(text) for text in texts]
        if not all(wholes):
            if 2 * sum(map(bool, wholes)) > len(texts):
                place = wholes.index(None)
                raise DateError(f"{texts[place]!r} is not a whole number like the other times", place)
            return self._parse_dates(texts)
        digits = [match[1] for match in wholes if match]
        if digits != texts and find_weeks(digits, speaks_of_weeks(name)):
            return self._parse(digits, name)
        if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", text) for text in digits):
            return parse_dates(digits)
        return pd.Index([int(text) for text in digits])

    def _parse_dates(self, texts: list[str]) -> pd.DatetimeIndex:
        if any(map(_GERMAN_MONTH.search, texts[: 2 * _SAMPLE])):
            texts = [_MONTH_NAME.sub(lambda name: MONTHS[month_number(name[0]) - 1], text) for text in texts]
        dates = parse_dates(texts, self.options.dayfirst)
        # One date whose day and month could be swapped shows their order, which a later file may not.
        local = dates.tz_localize(None)
        for place in np.flatnonzero(local.day != local.month)[:1]:
            found = _YEAR_LAST.search(texts[place])
            day, month = local[place].day, local[place].month
            if found and not re.match(r"\d{4}", texts[place]):
                self.dayfirst = {(day, month): True, (month, day): False}.get((int(found[1]), int(found[3])))
        return dates

    def _join(self, parts: Sequence[Column], series: NDArray) -> Column:
        """Return the text of times that are spread over several columns."""
        codes, rows = combine(parts)
        first, *rest = (np.array(_plain_wholes(part), dtype=object)[part.codes[rows]] for part in parts)
        kind = self._division(parts)
        if kind is not None:
            numbers = [re.sub(r"^[^\W\d]+[-_. ]?(?=\d)", "", text) for text in rest[0]]
            first = calendar_years(first, numbers, kind, codes, series, parts[0].name)
        if kind in ("week", "quarter"):
            texts = [f"{a}-{kind[0].upper()}{b}" for a, b in zip(first, numbers, strict=True)]
        elif kind == "month":
            days = rest[1] if len(rest) > 1 else ["1"] * len(rows)
            texts = [f"{a}-{b.zfill(2)}-{c.zfill(2)}" for a, b, c in zip(first, rest[0], days, strict=True)]
        else:
            texts = first + " " + rest[0]
        return Column(" and ".join(part.name for part in parts), codes, pd.Index(texts, dtype=object))

    def _division(self, parts: Sequence[Column]) -> str | None:
        """Say what the second column divides the year into; None for a date and a time of day."""
        kind, texts = calendar_part(parts[1].name), parts[1].texts(_SAMPLE)
        if len(parts) == 2 and any(":" in text for text in texts):
            return None
        if kind not in ("week", "month", "quarter"):
            if self.options.weeks or speaks_of_weeks(parts[1].name) or holds_weeks(parts[1]):
                kind = "week"
            elif len(parts) == 3 or re.search("month|monat", plain_name(parts[1].name)) or texts[0].isalpha():
                kind = "month"
        if kind not in ("week", "month", "quarter") or len(parts) > 2 + (kind == "month"):
            raise ValueError(
                f"cannot make a time of {listed(parts)}; it takes a date and an hour, or a year and a column "
                f"called quarter, month or week. If these are a year and a week, set {option('weeks')}"
            )
        return kind

    def _add_hours(self, days: Column, hours: Column) -> Column:
        numbers = pd.to_numeric(pd.Index(hours.texts()), errors="coerce").to_numpy(dtype=np.float64)
        if (invalid := ~np.isin(numbers, np.arange(25))).any():
            raise ValueError(f"{self.where(hours, hours.first_row(invalid))}: the hour is not from 0 to 24")
        if not isinstance(days.values, pd.DatetimeIndex):
            raise ValueError(f"the hours of {hours.name!r} need dates, which {days.name!r} does not hold")
        codes, rows = combine([days, hours])
        times = days.values[days.codes[rows]] + numbers[hours.codes[rows]].astype(np.int64).astype("m8[h]")
        return replace(days, codes=codes).recoded(times)


def _from_unix(texts: list[str]) -> pd.DatetimeIndex:
    """Read seconds since 1970 in UTC, or milliseconds where seconds would lie past the year 5000."""
    numbers = pd.to_numeric(pd.Index(texts), errors="coerce").to_numpy(dtype=np.float64)
    if not (valid := np.abs(numbers) < 1e14).all():
        raise DateError(f"{texts[valid.argmin()]!r} is not a Unix time", int(valid.argmin()))
    microseconds = np.round(numbers * (1e3 if numbers.max() > 1e11 else 1e6)).astype(np.int64)
    return pd.DatetimeIndex(microseconds.view("M8[us]"), tz="UTC")


def _plain_wholes(column: Column) -> list[str]:
    """Return the distinct texts, with 7 for 7.0 and 7E+00."""
    whole = re.compile(r"\d{1,4}(\.0+|(\.\d+)?e\+0+[0-3])", re.IGNORECASE)
    return [f"{float(text):g}" if whole.fullmatch(text) else text for text in column.texts()]


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d+([.,]\d*)?", text) or _GROUPED.fullmatch(text))


def _largest_first(parts: Sequence[Column]) -> list[Column]:
    kinds = {part: calendar_part(part.name) for part in parts}
    if all(kind in _LARGEST_FIRST for kind in kinds.values()):
        return sorted(parts, key=lambda part: _LARGEST_FIRST.index(kinds[part] or ""))
    return sorted(parts, key=lambda part: kinds[part] != "year")


def _holds_hours(parts: Sequence[Column]) -> bool:
    """Tell whether the last part is a whole number of hours, as opposed to 08:30 or a part of the year."""
    if any(":" in text for text in parts[-1].texts(_SAMPLE)):
        return False
    follows_date = len(parts) == 2 and not re.fullmatch(r"\d{1,4}(\.0)?", parts[0].texts(1)[0])
    return calendar_part(parts[-1].name) == "hour" or (follows_date and not calendar_part(parts[-1].name))


def _advice(error: DateError) -> str:
    if isinstance(error, AmbiguousDateError):
        return "say whether the day or the month is first with dayfirst= (--dayfirst, --monthfirst)"
    if isinstance(error, WeekError):
        return f"correct it, or set {option('weeks')} to the numbering, iso or mmwr, when you fit"
    return f"correct it, or set {option('date_format')}"

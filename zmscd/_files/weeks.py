"""Numbered weeks. ISO weeks start on Monday, and the CDC's MMWR weeks on Sunday."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from epiweeks import Week, Year

from zmscd._frames.dates import DateError

_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}  # our names, and those of epiweeks
_YEAR, _WEEK = r"(?P<year>(1[6-9]|2\d)\d\d)", r"(?P<week>\d\d?)"
_MARKED = [rf"{_YEAR}[-/_ ]*(k?w|wk|week|ew)[-_ ]?{_WEEK}", rf"(k?w|wk|week|ew)[-_ ]?{_WEEK}[-/_., ]+{_YEAR}"]
_BARE = [rf"{_YEAR}[-/_ ]{_WEEK}", rf"{_YEAR}\.?(?P<week>[0-5]\d)", rf"{_WEEK}[-/.]{_YEAR}"]


def find_weeks(texts: Sequence[str], said: bool) -> list[tuple[int, int]] | None:
    """Return the year and week of each text, or None unless they are weeks.

    2024-03 is a week if the header or the user has ``said`` so, or if the numbers pass 12 as no month does.
    """
    for spelling in [*_MARKED, *_BARE]:
        pattern = re.compile(spelling, re.IGNORECASE)
        if not pattern.fullmatch(texts[0]):
            continue
        matches = [pattern.fullmatch(text) for text in texts]
        weeks = [(int(match["year"]), int(match["week"])) for match in matches if match]
        if len(weeks) == len(texts) and (said or spelling in _MARKED or _are_no_months(weeks, texts[0])):
            return weeks
    return None


def week_starts(
    weeks: Sequence[tuple[int, int]], numbering: str | None
) -> tuple[pd.DatetimeIndex, list[str]]:
    """Return each week's first day, and the numberings that fit. The first was taken; ISO leads."""
    readings, errors = {}, []
    for name in [numbering] if numbering else _SYSTEMS:
        try:
            readings[name] = _first_days(weeks, name)
        except DateError as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.place)
    # The two give week 53 to different years, so the wrong one leaves a hole in an unbroken run of weeks.
    unbroken = [name for name, days in readings.items() if (np.diff(np.unique(days)).astype(int) == 7).all()]
    names = unbroken or list(readings)
    return pd.DatetimeIndex(readings[names[0]].astype("M8[us]")), names


def lacks_week(year: str, week: str, numbering: str | None) -> bool:
    """Tell whether this is week 53 of a year of 52, for which a table of years by weeks still has a cell."""
    is_last = week == "53" and re.fullmatch(_YEAR, year) is not None
    return is_last and Year(int(year), _SYSTEMS[numbering or "iso"]).totalweeks() < 53


def _are_no_months(weeks: list[tuple[int, int]], example: str) -> bool:
    years, numbers = np.transpose(weeks)
    if numbers.min() < 1 or numbers.max() > 53 or (numbers > 12).sum() < 2:  # one may be a mistyped month
        return False
    if example.isdecimal():  # 202413 may just count steps, unless the count jumps with the year
        return years.min() < years.max() and numbers.max() >= 52
    return not (numbers == (years + 1) % 100).all()  # 2019-20 is a season


def _first_days(weeks: Sequence[tuple[int, int]], numbering: str) -> np.ndarray:
    days = np.empty(len(weeks), dtype="M8[D]")
    for place, (year, week) in enumerate(weeks):
        try:
            days[place] = Week(year, week, _SYSTEMS[numbering]).startdate()
        except ValueError:
            raise DateError(f"{year} has no {numbering.upper()} week {week}", place) from None
    return days

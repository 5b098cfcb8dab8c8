"""Fiscal years of 52 or 53 weeks, whose months have four or five weeks."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._frames.dates import MONTHS, WEEKDAYS

_WEEKS = {"4-4-5": (4, 4, 5) * 4, "4-5-4": (4, 5, 4) * 4, "5-4-4": (5, 4, 4) * 4, "13x4": (4,) * 13}
_PATTERNS = tuple(_WEEKS)
# A year starts within the seven days from this one on, counted from the first of a month.
_RULES = {"nearest": -3, "last": -6, "first": 0}
_SPELLING = re.compile(
    rf"(?P<pattern>{'|'.join(_PATTERNS)})"
    rf"( (?P<day>{'|'.join(WEEKDAYS)}) (?P<rule>{'|'.join(_RULES)}) (?P<month>{'|'.join(MONTHS)}))?"
    r"( extra (?P<long>[1-9]|1[0-3]))?( (?P<label>start|end))?",
    re.IGNORECASE,
)
_THURSDAY, _FRIDAY, _SATURDAY = 3, 4, 5
_LEAST_DATES = 6  # that show a fiscal calendar


class FiscalYear(NamedTuple):
    """Days and months count from January 1970. Saved models hold the fields, in this order."""

    pattern: int  # a place in _PATTERNS
    weekday: int  # on which weeks start, from Monday
    month: int  # in or near which the year starts, from January
    earliest: int  # one of _RULES
    long: int  # the month that takes a 53rd week, from the year's first
    by_end: int  # 1 if a month goes by its last day, 0 if by its first

    @property
    def n_months(self) -> int:
        return len(_WEEKS[_PATTERNS[self.pattern]])

    @property
    def is_valid(self) -> bool:
        return (
            self.pattern in range(len(_PATTERNS))
            and (self.weekday in range(7) and self.month in range(12) and self.by_end in (0, 1))
            and (self.earliest in _RULES.values() and self.long in range(self.n_months))
        )

    def starts(self, months: NDArray) -> NDArray[np.int64]:
        years, within = np.divmod(months - self.month, self.n_months)
        first, following = self._new_year(years), self._new_year(years + 1)
        weeks = np.cumsum([0, *_WEEKS[_PATTERNS[self.pattern]]])[within]
        return first + 7 * weeks + (following - first - 364) * (within > self.long)

    def dates(self, months: NDArray) -> NDArray[np.int64]:
        """Return the days by which the months go."""
        return self.starts(months + self.by_end) - self.by_end

    def months_of(self, days: NDArray) -> NDArray[np.int64]:
        low, high = (
            int(day / 365.2425 * self.n_months) for day in (days.min(initial=0), days.max(initial=0))
        )
        months = np.arange(low - 4, high + 5)
        return months[np.searchsorted(self.starts(months), days, side="right") - 1]

    def lengths(self, months: NDArray) -> NDArray[np.float64]:
        """Return the length of each month, as a share of the average one in a year of 52 weeks."""
        return (self.starts(months + 1) - self.starts(months)) * (self.n_months / 364)

    def spelled(self) -> str:
        rule = next(name for name, earliest in _RULES.items() if earliest == self.earliest)
        back = rule != "first"  # the other rules say when a year ends
        words = [_PATTERNS[self.pattern], WEEKDAYS[self.weekday - back], rule, MONTHS[self.month - back]]
        words += [f"extra {self.long + 1}"] * (self.long < self.n_months - 1)
        return " ".join([*words, "end" if self.by_end else "start"])

    def _new_year(self, years: NDArray) -> NDArray[np.int64]:
        firsts = np.asarray(years * 12 + self.month, dtype=np.int64).view("M8[M]").astype("M8[D]")
        earliest = firsts.view(np.int64) + self.earliest
        return earliest + (self.weekday - _THURSDAY - earliest) % 7


def is_fiscal(freq: Any) -> bool:
    return isinstance(freq, str) and freq.strip().lower().startswith(_PATTERNS)


def parse_fiscal(freq: str, days: NDArray | None = None) -> FiscalYear:
    """Return the calendar that ``freq`` names. The ``days`` of its months settle what it leaves open."""
    match = _SPELLING.fullmatch(" ".join(freq.split()))
    if match is None or (days is None and not match["rule"]):
        raise ValueError(
            f"freq={freq!r} does not say when the fiscal year ends; write it as in '4-5-4 Sat nearest Jan' "
            "or '4-4-5 Sun last Jun', or for a year's start as in '5-4-4 Mon first Apr'"
        )
    given = {"pattern": _PATTERNS.index(match["pattern"].lower())}
    if match["rule"]:
        back = match["rule"].lower() != "first"
        given["weekday"] = (WEEKDAYS.index(match["day"].title()) + back) % 7
        given["month"] = (MONTHS.index(match["month"].title()) + back) % 12
        given["earliest"] = _RULES[match["rule"].lower()]
    last = len(_WEEKS[_PATTERNS[given["pattern"]]]) - 1
    given |= {"long": min(int(match["long"]) - 1, last)} if match["long"] else {}
    given |= {"by_end": int(match["label"].lower() == "end")} if match["label"] else {}
    if days is None:
        return FiscalYear(**{"long": last, "by_end": 0} | given)
    if (found := _fitting(days, given)) is None:
        raise ValueError(f"the dates are neither the first nor the last days of the months of freq={freq!r}")
    return found


def find_fiscal(days: NDArray) -> FiscalYear | None:
    """Return a calendar whose months go by these sorted, distinct days, if there is one."""
    weeks, odd_days = np.divmod(np.diff(days), 7)
    if len(days) < _LEAST_DATES or odd_days.any() or weeks.min() != 4 or not (weeks == 5).any():
        return None
    return _fitting(days, {}) if np.mean(weeks <= 6) > 0.7 else None


def _fitting(days: NDArray, given: dict[str, int]) -> FiscalYear | None:
    """Without a 53rd week many calendars fit. Dates tend to begin with a year, and years in January."""
    found, rank = None, None
    for year in _candidates(int(days[0] + _THURSDAY) % 7, given):
        if found is not None and (year.by_end, year.n_months - year.long) != rank:
            break
        months = year.months_of(days)
        if np.array_equal(year.dates(months), days):
            if (months[0] - year.month) % year.n_months == 0:
                return year
            found, rank = found or year, (year.by_end, year.n_months - year.long)
    return found


def _candidates(weekday: int, given: dict[str, int]) -> Iterator[FiscalYear]:
    """Yield the calendars whose months can go by this weekday, the more usual first."""
    labels = [1, 0] if weekday in (_FRIDAY, _SATURDAY) else [0, 1]
    choices = itertools.product(range(1, 14), labels, range(12), _RULES.values(), range(len(_WEEKS)))
    for from_last, by_end, month, earliest, pattern in choices:
        long = len(_WEEKS[_PATTERNS[pattern]]) - from_last
        year = FiscalYear(pattern, (weekday + by_end) % 7, month, earliest, long, by_end)
        is_usual = from_last <= 2 or long in (0, 2) or "long" in given
        if is_usual and long >= 0 and year._replace(**given) == year:
            yield year

"""Numbers and steps as a reader says them."""

from __future__ import annotations

import math
from typing import NamedTuple

from zmscd._frames import Calendar
from zmscd._frames.inference import pattern_of_dates
from zmscd._panel.windows import steps_in_a_year

_NOUNS = {
    "1 hour": "hour",
    "1 day": "day",
    "1 business day": "business day",
    "7 days": "week",
    "1 month": "month",
    "3 months": "quarter",
    "12 months": "year",
    "fiscal months": "fiscal month",
}


class Unit(NamedTuple):
    """What a step is called, and how many make a year."""

    noun: str
    a_year: int | None

    @classmethod
    def of(cls, calendar: Calendar) -> Unit:
        length = pattern_of_dates(calendar.frequency, calendar.clock).describe().removeprefix("steps of ")
        return cls(_NOUNS.get(length.partition(" (")[0], "step"), steps_in_a_year(calendar))

    def steps(self, n: int) -> str:
        return several(n, self.noun)

    def span(self, which: str, n: int) -> str:
        """As in "next week" and "next 12 weeks"."""
        return f"{which} {self.noun if n == 1 else self.steps(n)}"

    @property
    def each(self) -> str:
        return f"{'an' if self.noun == 'hour' else 'a'} {self.noun}"


def several(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * bool(n != 1)}"


def amount(value: float) -> str:
    """Show a count in full, and an expected one no more finely than it is known."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "no limit"
    if 0 < value < 0.05:
        return "under 0.1"
    digits = int(abs(value) < 10 and round(value, 1) % 1 != 0)
    return (f"{round(value, digits) + 0.0:,.{digits}f}" if abs(value) < 1e16 else f"{value:.2g}").replace(
        "-", "−"
    )


def rounded(value: float) -> float:
    """Keep three digits of a large number."""
    return float(f"{value:.3g}") if value >= 1000 else value


def between(low: float, high: float) -> str:
    if math.isnan(low) or math.isnan(high):
        return "–"
    return amount(low) if low == high else f"{amount(low)} to {amount(high)}"


def percent(share: float) -> str:
    return f"{share:,.{int(0 < share < 0.02)}%}" if math.isfinite(share) else "–"


def compared(relative: float, above: str, below: str, level: str) -> str:
    """Put a ratio into words, as in "4% too high"."""
    if not math.isfinite(relative):
        return "–"
    if abs(relative - 1) < 0.005:
        return level
    return f"{relative - 1:,.0%} {above}" if relative > 1 else f"{1 - relative:.0%} {below}"


def over(top: float, bottom: float) -> float:
    return top / bottom if bottom > 0 else math.nan

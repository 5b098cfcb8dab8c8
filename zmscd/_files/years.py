"""Years that do not start in January, as fiscal years and seasons do not."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from zmscd._files.names import MONTH, month_number
from zmscd._files.options import doubt
from zmscd._frames.dates import MONTHS

_YEAR = re.compile(r"(?:FY ?)?(\d{4})([-/–](?:\d\d){1,2})?", re.IGNORECASE)
_LAST_PARTS = {"quarter": (4,), "month": (12,), "week": (52, 53)}


def calendar_years(
    texts: NDArray, parts: Sequence[str], kind: str, codes: NDArray, series: NDArray, name: str
) -> NDArray:
    """Return the year in which each month, week or quarter lies. Row ``i`` has pair ``codes[i]`` of them.

    Only the order of a series' rows shows that its January follows the December of the same year.
    """
    matches = [match for match in map(_YEAR.fullmatch, texts) if match]
    numbers = np.array(list(map(_number, parts)))
    if len(matches) < len(texts) or not numbers.all():
        return texts
    years = np.array([int(match[1]) for match in matches])
    if not np.isin(numbers, _LAST_PARTS[kind]).any() or 1 not in numbers:
        return texts
    runs = series.astype(np.int64) * 10_000 + years[codes]
    order = np.argsort(runs, kind="stable")
    runs, rows = runs[order], numbers[codes[order]]
    first = _first_part(runs, rows, kind) or _first_part(runs[::-1], rows[::-1], kind)
    if first is None:
        return texts
    if not all(match[2] for match in matches):
        start, end = (MONTHS[n - 1] if kind == "month" else f"{kind} {n}" for n in (first, first - 1))
        doubt(
            f"each {name!r} was taken to begin in {start} of the year that it names, and to end in {end} of "
            f"the next; if it names the year of its end, write it as in {years.min() - 1}/"
            f"{years.min() % 100:02}"
        )
    return (years + (numbers < first)).astype(str).astype(object)


def _number(part: str) -> int:
    if re.fullmatch(MONTH, part, re.IGNORECASE):
        return month_number(part)
    return int(part) if part.isdecimal() and len(part) < 3 else 0


def _first_part(runs: NDArray, parts: NDArray, kind: str) -> int | None:
    """Return the part with which each year starts, unless that is 1. A run is one year of one series."""
    within, before, after = runs[1:] == runs[:-1], parts[:-1], parts[1:]
    turns = within & (after < before)
    if not turns.any() or not ((after[turns] == 1) & np.isin(before[turns], _LAST_PARTS[kind])).all():
        return None
    turning = np.isin(runs, runs[1:][turns])
    starts, ends = parts[np.append(True, ~within)], parts[np.append(~within, True) & turning]
    first = int(starts[starts > ends.max()].min(initial=99))
    crosses = within & (before < first) & (after >= first)
    # A single week before the turn is rather the one that the year before has left over.
    return first if first < _LAST_PARTS[kind][0] and not crosses.any() else None

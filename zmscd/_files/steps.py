"""Steps across the header, as a file with one row a series has them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from zmscd._files.cells import Column
from zmscd._files.names import MONTH, UNNAMED, calendar_part, month_number
from zmscd._util.names import plain_name

_YEAR, _CLOCK = r"(19|20)\d\d", r"\d\d?:\d\d(:\d\d)?"
_DATES = [
    rf"{_YEAR}(?P<a>[-/._])\d\d?(?P=a)\d\d?",
    rf"({_CLOCK} )?\d\d?(?P<b>[-/. ])\d\d?(?P=b)({_YEAR}|\d\d)\.?",
    rf"{_YEAR}([-/._ ]|[-/_ ]?(k?w|wk|week|[qm]) ?)\d\d?",
    rf"(\d\d?[-/.]|(k?w|wk|week|q) ?\d\d?[-/ ]){_YEAR}",
    rf"{_YEAR}([0-5]\d([0-3]\d)?|m\d\dd\d\d)",
    rf"(\d\d?[- /.]*)?{MONTH}[- /.,']*(\d\d?,? )?({_YEAR}|\d\d)",
    rf"{_YEAR}[- /]{MONTH}",
]
_DATE = rf"({'|'.join(_DATES)})([ t]{_CLOCK}( [ap]m|z|[-+]\d\d:?\d\d)?)?"
_WORDS = r"[^\W\d](?:[^\W\d]|[ .-])*?"
# R puts an X before a name that starts with a digit.
_PREFIX, _SUFFIX = rf"(?P<prefix>x(?=\d)|{_WORDS}[ _.:-]+)??", rf"(?P<suffix>[ _]+{_WORDS})?"
_KINDS = {
    kind: re.compile(pattern, re.IGNORECASE)
    for kind, pattern in {
        "dates": rf"{_PREFIX}(?P<step>((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_DATE}){_SUFFIX}",
        "months": rf"{_PREFIX}(?P<step>{MONTH})\.?{_SUFFIX}",
        "hours": rf"(?P<prefix>)(?P<step>{_CLOCK})(?P<suffix> ?- ?{_CLOCK})?",
        "numbers": rf"(?P<prefix>{_WORDS}|)(?P<step>\d{{1,5}}){_SUFFIX}",
    }.items()
}


@dataclass
class Block:
    """Columns whose names differ only in a step: dates, months, hours or numbers."""

    kind: str
    prefix: str  # the rest of each name, made plain
    columns: list[Column] = field(default_factory=list)
    steps: list[str] = field(default_factory=list)

    @property
    def part(self) -> str | None:
        """The part of the calendar that the steps count, where their names say."""
        if self.kind != "numbers":
            return {"months": "month", "hours": "hour"}.get(self.kind)
        if self.prefix in ("", "x", "y", "fy", "year") and all(re.fullmatch(_YEAR, s) for s in self.steps):
            return "year"
        return calendar_part(self.prefix) or {"w": "week", "q": "quarter", "h": "hour"}.get(self.prefix)

    @property
    def surely_times(self) -> bool:
        """``W1`` may be a ward and ``D1`` a depot, but ``week 1`` and ``2024-01`` are times."""
        return self.kind != "numbers" or self.part == "year" or calendar_part(self.prefix) is not None

    @property
    def likely_times(self) -> bool:
        return self.surely_times or self.prefix in ("d", "w", "m", "t")

    def numbers(self) -> list[int]:
        """Return the steps of months or numbers as integers."""
        numbers = counting_on(np.array([int(step) for step in self.steps]))
        counts_down = re.search(r"-\d+$", self.columns[0].name) and (np.diff(numbers) < 0).all()
        return (-numbers if counts_down and len(numbers) > 1 else numbers).tolist()  # as in t-2, t-1


def counting_on(numbers: NDArray) -> NDArray:
    """Turn 51, 52, 1, 2 into 51, 52, 53, 54, and the same newest first. Other numbers stay."""
    for direction in (1, -1):
        run = numbers[::direction]
        jumps = np.flatnonzero(np.diff(run) != 1)
        if len(jumps) == 1 and len(run) > 2 and run[jumps[0] + 1] == 1 < run[0]:
            return (run[0] + np.arange(len(run)))[::direction]
    return numbers


def with_years(names: Sequence[str], above: Sequence[str]) -> list[str]:
    """Complete months, weeks or quarters by the years that a row above gives, each at its first column."""
    completed, year = [], None
    for name, text in zip(names, above, strict=True):
        year = text if re.fullmatch(_YEAR, text) else None if text else year
        is_part = re.fullmatch(rf"{MONTH}|(k?w|wk|week|q) ?\d\d?", name, re.IGNORECASE)
        completed.append(f"{name} {year}" if year and is_part else name)
    return completed


def read_step(name: str) -> tuple[str, str, str] | None:
    """Return the kind of step that a name holds, the rest of the name, and the step; or None."""
    for kind, pattern in _KINDS.items() if len(name) < 80 else ():
        if match := pattern.fullmatch(name):
            step, rest = match["step"], (match["prefix"] or "") + (match["suffix"] or "") * (kind != "hours")
            if kind == "months":
                step = str(month_number(step))
            return kind, plain_name(rest), re.sub(r"(?<=^\d{4})[_ ](?=\d)|_", "-", step)
    return None


def find_blocks(columns: Sequence[Column]) -> list[Block]:
    """Group the columns by the pattern of their names. A block ends where its first step comes again."""
    patterns: dict[tuple[str, ...], list[Block]] = defaultdict(list)
    for column in columns:
        if column.name.startswith(UNNAMED) or (found := read_step(column.name)) is None:
            continue
        kind, prefix, step = found
        # Subtotals such as "Q1 2024" between months have another shape.
        shape = re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", re.sub(rf"[ T]{_CLOCK}.*", "", step)))
        blocks = patterns[kind, prefix, shape]
        if not blocks or blocks[-1].steps[0] == step:
            blocks.append(Block(kind, prefix))
        blocks[-1].columns.append(column)
        blocks[-1].steps.append(step)
    return [block for blocks in patterns.values() for block in blocks]


def is_run_of_steps(names: Sequence[str]) -> bool:
    """Tell whether plain numbers in a row are too orderly for counts: 2019, 2020, 2021, or 1 to 6."""
    numbers = [name for name in names if name.isascii() and name.isdecimal()]
    if len(numbers) < 3 or len(set(numbers)) < len(numbers):
        return False
    distances = np.abs(np.diff([int(number[:18]) for number in numbers]))
    if all(re.fullmatch(rf"{_YEAR}[0-5]\d([0-3]\d)?", number) for number in numbers):
        return bool(np.median(distances) in (1, 7, 100))
    least = 3 if all(re.fullmatch(_YEAR, number) for number in numbers) else 6
    return len(numbers) >= least and bool((distances == 1).all()) and len(numbers) < len(names)

"""The cells of a file, column by column. Each distinct value is held, and later parsed, only once."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "nat", "."})
# Text that a spreadsheet would run as a formula. Apostrophes count too, so that adding one can be undone.
FORMULA = re.compile(r"'*[=+\-@\t\r]")
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")  # one that is written the same way again
_MANY_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Column:
    """Row ``i`` holds ``values[codes[i]]``. The values are stripped text, or typed if the file has types."""

    name: str
    codes: NDArray
    values: pd.Index
    is_category: bool = False  # as Parquet may declare
    unsaved_formulas: dict[int, str] = field(default_factory=dict)  # a workbook's cells, such as B5, by row

    @classmethod
    def of_text(cls, codes: NDArray, texts: Iterable[str]) -> Column:
        """A code of -1 is an empty cell."""
        merged, distinct = pd.factorize(np.array([*map(str.strip, texts), ""], dtype=object))
        return cls("", _renumbered(codes, merged), pd.Index(distinct, dtype=object))

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object

    @property
    def repeats(self) -> bool:
        return len(self.values) < len(self.codes)

    @property
    def empty_values(self) -> NDArray[np.bool_]:
        return self.values.to_numpy() == "" if self.is_text else self.values.isna() | (self.values == "")

    @property
    def missing_values(self) -> NDArray[np.bool_]:
        """The empty values, and words such as NA."""
        if self.is_text and min(map(len, texts := self.texts())) <= max(map(len, MISSING)):
            return np.array([text.casefold() in MISSING for text in texts])
        return self.empty_values

    def texts(self, limit: int | None = None) -> list[str]:
        """Return the distinct values, or the first few, as a text file would hold them."""
        values = self.values[:limit].tolist()
        if self.is_text:
            return values
        return [str(value).removesuffix(" 00:00:00").removesuffix(".0") for value in values]

    def rows(self, kept: Any) -> Column:
        """Return these rows, without the values that only other rows have."""
        codes = self.codes[kept]
        used = np.zeros(len(self.values), dtype=bool)
        used[codes] = True
        if used.all():
            return replace(self, codes=codes)
        return replace(self, codes=_renumbered(codes, np.cumsum(used) - 1), values=self.values[used])

    def recoded(self, values: pd.Index) -> Column:
        """Return the column with each value replaced by its counterpart; they end up distinct and sorted."""
        ranks, distinct = values.factorize(sort=True)
        return replace(self, codes=_renumbered(self.codes, ranks), values=distinct)

    def equals(self, text: str) -> NDArray[np.bool_]:
        found = np.flatnonzero(self.values.to_numpy() == text)
        return self.codes == found[0] if len(found) else np.zeros(len(self.codes), dtype=bool)

    def first_row(self, marked: NDArray) -> int:
        """Return the first row with one of the marked values."""
        return int(marked[self.codes].argmax())


@dataclass(frozen=True)
class Cells:
    columns: list[Column]
    lines: NDArray[np.int64]  # each row's number in the file, from 1
    delimiter: str | None = None  # None unless the file is text
    epoch: str = "1899-12-30"  # day 0 of a spreadsheet's day numbers

    def where(self, column: Column, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}, column {column.name!r}"


def _renumbered(codes: NDArray, numbers: NDArray) -> NDArray[np.int32]:
    """Return ``numbers[codes]``. Often all codes just shift, as when a header's text is dropped."""
    if len(codes) > _MANY_ROWS and (low := int(codes.min())) >= 0:
        shifts = numbers[low:] - np.arange(low, len(numbers))
        if (shifts[: int(codes.max()) + 1 - low] == shifts[0]).all():
            return (codes + int(shifts[0]) if shifts[0] else codes).astype(np.int32, copy=False)
    return numbers.astype(np.int32).take(codes)


def combine(columns: Sequence[Column]) -> tuple[NDArray, NDArray]:
    """Number the distinct combinations of values, in the order of their codes. Also return a row of each."""
    codes = columns[0].codes
    for column in columns[1:]:
        codes, _ = pd.factorize(codes.astype(np.int64) * len(column.values) + column.codes, sort=True)
    rows = np.empty(codes.max() + 1, dtype=np.int64)
    rows[codes] = np.arange(len(codes))
    return codes, rows


def without(columns: Sequence[Column], taken: Iterable[Column]) -> list[Column]:
    gone = set(taken)
    return [column for column in columns if column not in gone]


def listed(columns: Sequence[Column], most: int = 16) -> str:
    return ", ".join(repr(column.name[:40]) for column in columns[:most]) + ", ..." * (len(columns) > most)

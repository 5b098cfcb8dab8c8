"""The cells of a file, column by column. Each distinct value is held, and later parsed, only once."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "nat", "."})
# Text that a spreadsheet would run as a formula. Apostrophes count too, so that adding one can be undone.
FORMULA = re.compile(r"'*[=+\-@\t\r]")


@dataclass(frozen=True)
class Column:
    """Row ``i`` holds ``values[codes[i]]``. The values are stripped text, or typed if the file has types."""

    name: str
    codes: NDArray
    values: pd.Index

    @classmethod
    def of_text(cls, codes: NDArray, texts: Any) -> Column:
        """A code of -1 is an empty cell."""
        stripped = np.array([*map(str.strip, texts), ""], dtype=object)
        merged, distinct = pd.factorize(stripped)
        return cls("", merged.astype(np.int32)[codes], pd.Index(distinct, dtype=object))

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object

    def rows(self, kept: Any) -> Column:
        """Return these rows, without the values that only other rows have."""
        codes = self.codes[kept]
        used = np.zeros(len(self.values), dtype=bool)
        used[codes] = True
        if used.all():
            return replace(self, codes=codes)
        return replace(self, codes=(np.cumsum(used, dtype=np.int32) - 1)[codes], values=self.values[used])

    def equals(self, text: str) -> NDArray[np.bool_]:
        return (self.values.to_numpy() == text)[self.codes]

    def first_row(self, marked: NDArray) -> int:
        """Return the first row with one of the marked values."""
        return int(marked[self.codes].argmax())


@dataclass(frozen=True)
class Cells:
    columns: list[Column]
    lines: NDArray[np.int64]  # each row's number in the file, from 1
    delimiter: str | None = None  # None unless the file is text

    def where(self, column: Column, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}, column {column.name!r}"


def option(name: str) -> str:
    """Name an option for both of the reader's audiences."""
    return f"{name}= (--{name.replace('_', '-')})"

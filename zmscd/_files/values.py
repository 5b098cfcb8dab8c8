"""The cells of counts, covariates and other columns, as values."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import count_error, covariate_error, invalid_counts, shown
from zmscd._files.cells import PLAIN_INTEGER, Cells, Column
from zmscd._files.flags import DASHES
from zmscd._files.ids import join_parts
from zmscd._files.numbers import NumberReader
from zmscd._files.options import Options, doubt, option

_TRUE, _FALSE = (
    re.compile(words, re.IGNORECASE) for words in (r"true|yes|1([.,]0+)?", r"false|no|0([.,]0+)?")
)
_HOLDS_COUNT = re.compile(
    r"\d[\d.,]*(?![\d.,]*\s*([-–]|to)\s*\d)"
)  # as 46 b does, and the range 1-4 does not
_FRACTION = re.compile(r"\d[.,]\d|[$€£¥%]")
_AMOUNT = re.compile(r"[-+]?[$€£¥]? ?[-+]?[\d.,]+ ?[$€£¥%]?")


@dataclass
class ValueReader:
    cells: Cells
    numbers: NumberReader
    options: Options
    ids: Column | None
    fault: ValueError | None = None  # the first that errors="status" has let pass

    def counts(self, column: Column) -> NDArray:
        """Return a count for each row. One that is invalid stays as it was written, unless it is an error."""
        options, values = self.options, self.numbers.read(column, whole=True)
        if options.blank == "zero":
            values = np.where(column.empty_values, 0, values)
        if options.dash is not None and column.is_text:
            values = np.where(column.values.isin(DASHES), 0 if options.dash == "zero" else np.nan, values)
        invalid = invalid_counts(values)
        if invalid.any() and (options.sum or options.cumulative or options.negative):
            invalid = invalid_counts(np.abs(values))
        if not invalid.any():
            return compact(values).take(column.codes)
        values, row = _as_written(column, values), column.first_row(invalid)
        if self.fault is None:
            self._refuse_count(column, row, values[column.codes[row]])
        return values[column.codes]

    def regressor(self, column: Column, is_category: bool | None) -> Column:
        """Return numbers, or the levels of a category. ``is_category=None`` leaves it to the values."""
        if is_category is None:
            is_category = column.is_category or self._holds_words(column)
        if is_category:
            texts = zip(column.texts(), column.empty_values, strict=True)
            levels = pd.Index(["" if empty else text for text, empty in texts])
            if all(map(PLAIN_INTEGER.fullmatch, filter(None, levels))):  # so that 10 follows 9
                order = sorted(levels.unique(), key=lambda text: int(text) if text else -np.inf)
                levels = pd.CategoricalIndex(levels, order)
            return replace(column.recoded(levels), is_category=True)
        values = self.numbers.read(column)
        if self.options.errors == "raise" and (invalid := np.isinf(values)).any():
            row = column.first_row(invalid)
            are_amounts = column.name == self.options.exposure or any(map(_FRACTION.search, column.texts()))
            advice = f"; set {option('categorical')} if the column holds categories" * (not are_amounts)
            error = covariate_error(
                self.cells.where(column, row), column.name, column.values[column.codes[row]]
            )
            raise ValueError(f"{error}{advice}")
        values = _as_written(column, compact(values))
        return replace(column, values=pd.Index(values, dtype=values.dtype), is_category=False)

    def forecasts(self, column: Column) -> Column:
        """Return numbers, which may be missing."""
        values = self.numbers.read(column)
        if (invalid := np.isinf(values)).any():
            row = column.first_row(invalid)
            text = shown(column.values[column.codes[row]])
            self.refuse(f"{self.cells.where(column, row)}: the forecast {text} is no number")
        return replace(column, values=pd.Index(np.where(invalid, np.nan, values)), is_category=False)

    def marks(self, column: Column) -> Column:
        """Return booleans. A cell that is neither stays as text, unless it is an error."""
        texts = np.array([text.strip() for text in column.texts()], dtype=object)
        true, false = (np.array([bool(words.fullmatch(text)) for text in texts]) for words in (_TRUE, _FALSE))
        invalid = ~(true | false | column.missing_values)
        if not invalid.any():
            return replace(column.recoded(pd.Index(true)), is_category=False)
        row = column.first_row(invalid)
        self.refuse(
            f"{self.cells.where(column, row)}: {shown(texts[column.codes[row]])} does not say whether the "
            "count is censored; write true or false, yes or no, or 1 or 0"
        )
        return replace(
            column, values=pd.Index(np.where(invalid, texts, true), dtype=object), is_category=False
        )

    def refuse(self, message: str) -> None:
        """Raise, or with errors="status" keep the fault and leave its series to the panel."""
        if self.options.errors == "raise":
            raise ValueError(message)
        self.fault = self.fault or ValueError(message)

    def other(self, column: Column) -> Column:
        if not column.is_text:
            return column
        if not any(re.match(r"0\d", text) for text in column.values[:1000]):
            values = self.numbers.read(column, strict=False)
            if not (values == -np.inf).any():
                return replace(column, values=pd.Index(compact(values)))
        return replace(column, values=pd.Index(column.texts()))

    def _holds_words(self, column: Column) -> bool:
        """A stray word among numbers is a fault, and so is a price with its currency."""
        texts = [text for text in column.texts(1000) if text]
        words = self.numbers.read_either_way(column)[:1000] == -np.inf
        return bool(words.any()) and 2 * sum(map(bool, map(_AMOUNT.fullmatch, texts))) < len(texts)

    def _refuse_count(self, column: Column, row: int, value: object) -> None:
        text, series = str(column.values[column.codes[row]]), ""
        if self.ids is not None:
            series = f"series {shown(join_parts(self.ids.values)[self.ids.codes[row]])}, "
        advice = ""
        if text in DASHES:
            advice = f"; set {option('dash', 'zero')} if a dash means no case, or {option('dash', 'missing')}"
        elif isinstance(value, str) and _HOLDS_COUNT.match(text):
            advice = "; write the count alone in its cell"
        elif isinstance(value, str):
            advice = f"; if it stands for a missing count, set {option('missing', text[:40])}"
        elif isinstance(value, float) and value < 0:
            advice = (
                f"; {option('sum', True)} nets returns against sales, and {option('negative')} makes what "
                f"stays below 0 zero or missing"
            )
        where = series + self.cells.where(column, row)
        error = count_error(where, int(text) if PLAIN_INTEGER.fullmatch(text) else value)
        self.fault = ValueError(f"{error}{advice}")
        if self.options.errors == "raise":
            raise self.fault
        if isinstance(value, str):
            doubt(f"{where}: the text {text[:40]!r} makes its series invalid{advice}")


def compact(values: NDArray) -> NDArray:
    """Return whole numbers as int64, and others as float64."""
    if values.dtype in (object, np.int64):
        return values
    whole = not invalid_counts(np.abs(values)).any() and not np.isnan(values).any()
    return values.astype(np.int64 if whole else np.float64)


def _as_written(column: Column, values: NDArray) -> NDArray:
    """Return the distinct values, with the original text in place of what is no number."""
    text = values == -np.inf
    return np.where(text, column.values.to_numpy(object), values.astype(object)) if text.any() else values

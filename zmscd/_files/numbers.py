"""Numbers written with a decimal point or comma, and with thousands separators."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from zmscd._data.counts import to_numbers
from zmscd._files.cells import MISSING, Cells, Column
from zmscd._files.options import option
from zmscd._util.limits import MAX_COUNT

_SAMPLE_ROWS = 100_000
_WORDS = {"true": 1, "false": 0, "inf": np.inf, "+inf": np.inf, "infinity": np.inf, "-inf": -np.inf}
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 and 1,234
_ACCOUNTS_MINUS = re.compile(r"^\((\d[^()]*)\)$|^(\d[^-]*)-$")  # accounts write -2 as (2) or 2-
# Statistical offices write : for no value, and mark one as provisional, estimated or revised.
_NO_VALUE, _FLAG = (
    re.compile(r":( ?[a-z]{1,3})?"),
    re.compile(r"(?<=\d)( [per]{1,2}| ?[(\[][per]{1,2}[)\]])$"),
)
_SPELLINGS = {
    decimal: re.compile(
        rf"(?P<whole>[-+]?(\d*|[1-9]\d{{0,2}}(?P<sign>[{group} '’])"
        r"(\d\d(?P=sign))*\d{3}((?P=sign)\d{3})*))"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?P<exponent>e[-+]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


class NumberReader:
    """Reads the columns of one file, in which a number such as 0,5 shows what the 1,234 beside it means."""

    def __init__(self, cells: Cells, decimal: str | None, missing: Iterable[str] = ()) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
        self._cells, self._decimal = cells, decimal
        self._missing = {_spelling(text) for text in missing}

    def read(self, column: Column, *, whole: bool = False, strict: bool = True) -> NDArray:
        """Return a float for each of the column's distinct values: NaN if missing, -inf if no number.

        ``whole`` says that they should be counts. Ambiguity is an error if ``strict``, else -inf.
        """
        if not column.is_text:
            return self.read_either_way(column)
        texts = self._texts(column)
        joined = "".join(texts)
        decimal = self._decimal or (_shown_decimal(texts) if "." in joined or "," in joined else ".")
        if decimal is None and (unclear := [text for text in texts if _TWO_WAYS.fullmatch(_tidy(text))]):
            decimal = self._file_decimal or self._usual_decimal(unclear, texts, whole)
            if decimal is None and strict:
                row = column.first_row(column.values.to_numpy() == unclear[0])
                raise ValueError(
                    f"{self._cells.where(column, row)}: {unclear[0]!r} is ambiguous, since its sign may mark "
                    f"decimals or thousands; set {option('decimal')} to '.' or ','"
                )
            if decimal is None:
                return np.full(len(texts), -np.inf)
        return _parse_all(texts, decimal or ".")

    def read_either_way(self, column: Column) -> NDArray:
        """Return the distinct values under whichever decimal sign makes each a number."""
        if not column.is_text:
            values = to_numbers(column.values.to_series())
            return (
                np.where([not text for text in self._texts(column)], np.nan, values)
                if self._missing
                else values
            )
        texts = self._texts(column)
        values = _parse_all(texts, ".")
        return np.maximum(values, _parse_all(texts, ",")) if -np.inf in values else values

    def share_of_numbers(self, column: Column) -> float:
        return self._share(column, lambda values: values > -np.inf)

    def share_of_wholes(self, column: Column) -> float:
        """1.200 may be whole, so it counts."""
        return self._share(column, np.isfinite) - self.share_of_fractions(column)

    def share_of_fractions(self, column: Column) -> float:
        column = column.rows(slice(_SAMPLE_ROWS))
        grouped = np.array([column.is_text and bool(_TWO_WAYS.fullmatch(text)) for text in column.texts()])
        grouped &= self._decimal is not None or _shown_decimal(column.texts()) is None
        return 1 - self._share(column, lambda values: grouped | ~(np.floor(values) < values))

    def _share(self, column: Column, mark: Callable[[NDArray], NDArray]) -> float:
        """Return the share of marked values among the first cells that are not missing; 1 if all are."""
        column = column.rows(slice(_SAMPLE_ROWS))
        values = self.read_either_way(column)
        present = column.codes[~np.isnan(values)[column.codes]]
        return float(mark(values)[present].mean()) if len(present) else 1.0

    def _texts(self, column: Column) -> list[str]:
        """Return the distinct texts: empty if they stand for a missing value, and with any minus in front."""
        texts = column.texts()
        if self._missing:
            texts = ["" if _spelling(text) in self._missing else text for text in texts]
        if "-" not in (joined := "".join(texts)) and ")" not in joined:
            return texts
        return [_ACCOUNTS_MINUS.sub(r"-\1\2", text) if text.endswith((")", "-")) else text for text in texts]

    @cached_property
    def _file_decimal(self) -> str | None:
        shown = {_shown_decimal(column.values[:1000]) for column in self._cells.columns if column.is_text}
        return shown.pop() if len(shown := shown - {None}) == 1 else None

    def _usual_decimal(self, unclear: list[str], texts: list[str], whole: bool) -> str | None:
        """Settle 1.234 and 1,234 by the kind of file, where only one reading is credible."""
        signs = {_tidy(text)[-4] for text in unclear}
        padded = all(text.endswith("000") for text in unclear) and not any(map(str.isdecimal, texts))
        if signs == {","} and whole and not padded:
            return "."
        if signs == {"."} and self._cells.delimiter == ";":
            return "," if whole and not padded else None
        return "." if signs == {"."} and (padded or not whole) else None


def _spelling(text: str) -> str:
    """Return what is the same in ``< 5`` and ``<5``, or in ``-99.0`` and ``-99``."""
    return re.sub(r"\s|(?<=\d)[.,]0{1,2}$", "", _tidy(text).casefold())


def _tidy(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")


def _shown_decimal(texts: Iterable[str]) -> str | None:
    """Return the decimal sign of the first number that can be read in one way only."""
    for text in texts:
        if "." in text or "," in text:
            fitting = [sign for sign, pattern in _SPELLINGS.items() if pattern.fullmatch(_tidy(text).lower())]
            if len(fitting) == 1 and len(text) > 1:
                return fitting[0]
    return None


def _parse_all(texts: list[str], decimal: str) -> NDArray[np.float64]:
    if decimal == "." and "_" not in "".join(texts):
        try:
            numbers = np.array([text or "nan" for text in texts] if "" in texts else texts, dtype=np.float64)
        except ValueError:
            pass
        else:
            if not (numbers == MAX_COUNT).any():  # which a larger integer may have been rounded to
                return numbers
    return to_numbers(np.array([_parse(_tidy(text).lower(), decimal) for text in texts], dtype=object))


def _parse(text: str, decimal: str) -> float | str:
    if text in MISSING or _NO_VALUE.fullmatch(text):
        return np.nan
    text = _FLAG.sub("", text)
    match = _SPELLINGS[decimal].fullmatch(text)
    if match is None or not re.match(r"[-+]?[.,]?\d", text) or len(text) > 400:
        return _WORDS.get(text, text)
    whole = match["whole"].replace(match["sign"] or " ", "")
    if match["fraction"] or match["exponent"]:
        return float(f"{whole}.{match['fraction'] or 0}{match['exponent'] or ''}")
    return int(whole)

"""The time column of a file, as dates or integers."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from zmscd._files.cells import MISSING, Cells, Column, option
from zmscd._files.roles import plain_name
from zmscd._frames.dates import AmbiguousDateError, DateError, parse_dates

_WHOLE = re.compile(r"(-?\d{1,18})(?:[.,]0*)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.\s]\d{3})+")
_SERIAL_ORIGIN = pd.Timestamp("1899-12-30")


def read_time_column(
    cells: Cells, parts: Sequence[Column], dayfirst: bool | None, date_format: str | None
) -> Column:
    """Return a column whose values are sorted, distinct times."""
    for part in parts:
        empty = part.values.isna()
        if part.is_text:
            empty = np.array([text.casefold() in MISSING for text in part.values.tolist()])
        if empty.any():
            raise ValueError(f"{cells.where(part, part.first_row(empty))}: the time is missing")
    column = parts[0] if len(parts) == 1 else _join(parts)
    times = column.values
    if times.inferred_type not in ("datetime64", "period"):
        try:
            times = _parse(list(map(str, times.tolist())), plain_name(column.name), dayfirst, date_format)
        except DateError as error:
            advice = f"correct it, or set {option('date_format')}"
            if isinstance(error, AmbiguousDateError):
                advice = "say whether the day or the month is first with dayfirst= (--dayfirst, --monthfirst)"
            row = int((column.codes == error.place).argmax())
            raise ValueError(f"{cells.where(column, row)}: {error}; {advice}") from None
    if isinstance(times, pd.DatetimeIndex):
        times = times.as_unit("us")
    ranks, distinct = times.factorize(sort=True)
    return Column(column.name, ranks[column.codes], distinct)


def _parse(texts: list[str], name: str, dayfirst: bool | None, date_format: str | None) -> pd.Index:
    if date_format not in (None, "excel"):
        return parse_dates(texts, date_format=date_format)
    is_plain = all(map(str.isdecimal, texts)) and max(map(len, texts)) <= 18
    if is_plain and date_format is None and min(map(len, texts)) < 5:  # too short for any spelling of a date
        return pd.Index(np.array(texts, dtype=np.int64))
    if any(len(text) < 4 for text in texts):  # beside 999, a 1,000 is no fraction
        texts = [re.sub(r"\D", "", text) if _GROUPED.fullmatch(text) else text for text in texts]
    wholes = [_WHOLE.fullmatch(text) for text in texts]
    says_date = any(word in name for word in ("date", "datum", "fecha"))
    if date_format or (says_date and all(re.fullmatch(r"[2-7]\d{4}(\.\d+)?", text) for text in texts)):
        days = pd.to_numeric(pd.Index(texts), errors="coerce").to_numpy(dtype=np.float64)
        if not (valid := (days > 60) & (days < 100_000)).all():
            raise DateError(f"{texts[valid.argmin()]!r} is not a spreadsheet's date", int(valid.argmin()))
        return _SERIAL_ORIGIN + pd.to_timedelta(np.round(days * 86_400), unit="s")
    if not all(wholes):
        if 2 * sum(map(bool, wholes)) > len(texts):
            place = wholes.index(None)
            raise DateError(f"{texts[place]!r} is not a whole number like the other times", place)
        return parse_dates(texts, dayfirst)
    digits = [match[1] for match in wholes if match]
    if "week" in name and all(re.fullmatch(r"(19|20)\d\d[0-5]\d", text) for text in digits):
        return parse_dates([f"{text[:4]}-W{text[4:]}" for text in digits])
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", text) for text in digits):
        return parse_dates(digits)
    return pd.Index([int(text) for text in digits])


def _join(parts: Sequence[Column]) -> Column:
    """Return the text of times that are spread over several columns."""
    codes, combinations = pd.MultiIndex.from_arrays([part.codes for part in parts]).factorize()
    kind = plain_name(parts[1].name)
    texts = []
    for combination in combinations:
        first, *rest = (str(part.values[code]) for part, code in zip(parts, combination, strict=True))
        if kind in ("week", "quarter"):
            texts.append(f"{first}-{kind[0].upper()}{rest[0].lstrip('WwQq')}")
        elif kind == "month":
            texts.append("-".join([first, *(text.zfill(2) for text in rest), "01"][:3]))
        else:
            texts.append(f"{first} {rest[0]}")
    return Column(" and ".join(part.name for part in parts), codes, pd.Index(texts, dtype=object))

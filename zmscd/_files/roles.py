"""Which columns of a file hold the count, the time and the id, where the user has not said."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from zmscd._data.counts import invalid_counts
from zmscd._files.cells import Column, option
from zmscd._files.numbers import NumberReader, read_either_way

UNNAMED = "column "
_SAMPLE_ROWS = 100_000
# Names by rank. A name of the first rank that is present wins; two of one rank are a question for the user.
_COUNT_NAMES = ("y", "count counts", "cases sales demand quantity qty units unitssold orders n value target")
_TIME_NAMES = ("ds", "date datetime timestamp datum fecha", "time t step")
ID_NAMES = ("uniqueid", "id series seriesid itemid sku item product productid part")
_CALENDAR_NAMES = "year quarter month week day period"
KNOWN_NAMES = frozenset(" ".join([*_COUNT_NAMES, *_TIME_NAMES, *ID_NAMES, _CALENDAR_NAMES]).split())
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"\d{4}([-/年]|[-/ ]?[wqm]|\.\d\d?\.)\d.*|\d\d?([-/.]) ?\d\d?\2 ?(\d{4}|\d\d)(\D.*)?"
    r"|(\d\d?/|q\d[- ]?)\d{4}"
    rf"|([a-z]{{3,9}},? )?(\d\d?[a-z]{{0,2}}[- /.]*)?{_MONTH}[- /.,]*\d.*",
    re.IGNORECASE,
)


def plain_name(name: str) -> str:
    """Return a name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def looks_like_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def find_column(columns: Sequence[Column], name: str, role: str) -> Column:
    """Return the column that the user named, in any letter case."""
    found = [column for column in columns if column.name == name]
    found = found or [column for column in columns if plain_name(column.name) == plain_name(str(name))]
    if len(found) != 1:
        how_many = "more than one" if found else "no"
        raise ValueError(
            f"the file has {how_many} {role} column {name!r}; its columns are {_listed(columns)}"
        )
    return found[0]


def guess_time(columns: Sequence[Column]) -> list[Column]:
    """Return no column, one, or the parts of a time: a date and an hour, or a year and what divides it."""
    by_name = {plain_name(column.name): column for column in columns}
    found = _by_name(columns, _TIME_NAMES[:2], "time")
    found = found or _only([column for column in columns if _holds_dates(column)], "time")
    if found is not None:
        hours = by_name.get("time")
        is_hour = hours is not None and hours.is_text and hours.values.str.match(r"\d\d?:\d\d").all()
        return [found, by_name["time"]] if is_hour and found.is_text else [found]
    if found := _by_name(columns, _TIME_NAMES[2:], "time"):
        return [found]
    for parts in (["year", "month", "day"], ["year", "month"], ["year", "week"], ["year", "quarter"]):
        if all(part in by_name for part in parts):
            return [by_name[part] for part in parts]
    found = _only([by_name[name] for name in _CALENDAR_NAMES.split() if name in by_name], "time")
    if found is None and len(columns) > 1 and _numbers_the_rows(columns[0]):
        found = None if plain_name(columns[0].name) in " ".join(_COUNT_NAMES).split() else columns[0]
    return [] if found is None else [found]


def guess_id(columns: Sequence[Column], times_repeat: bool | None) -> Column | None:
    """``times_repeat`` is None for a file without times."""
    if found := _by_name(columns, ID_NAMES[:1], "id"):
        return found
    # A column called id that differs in every row numbers the rows, not the series.
    repeating = [column for column in columns if times_repeat or len(column.values) < len(column.codes)]
    found = _by_name(repeating, ID_NAMES[1:], "id")
    if found is None and times_repeat:
        labels = [column for column in columns if _share_of_numbers(column) < 0.8]
        found = _only([column for column in labels if len(column.values) > 1], "id")
        if found is None and [column.name for column in columns] == [f"{UNNAMED}1", f"{UNNAMED}3"]:
            return columns[0]  # id, time and count without a header
    return found


def guess_counts(columns: Sequence[Column], numbers: NumberReader, may_be_wide: bool) -> list[Column]:
    """Return the count column, or one column for each series."""
    if found := _by_name(columns, _COUNT_NAMES, "count"):
        return [found]
    others = series_columns(columns)
    numeric = [column for column in others if _share_of_numbers(column) >= 0.5]
    if len(numeric) == 1 or len(others) <= 1:
        return numeric or others
    if may_be_wide and numeric and all(_share_of_counts(c, numbers) >= 0.8 for c in numeric):
        if all(column.name.startswith(UNNAMED) for column in numeric):
            raise ValueError(
                f"the file has {len(numeric)} columns of numbers and no header; name the counts with "
                f"{option('count')} as in '{numeric[-1].name}', or set {option('wide')} if each is a series"
            )
        return numeric
    raise ValueError(
        f"cannot tell which column holds the counts among {_listed(columns)}; set {option('count')}"
    )


def series_columns(columns: Sequence[Column]) -> list[Column]:
    """Leave out the columns that are part of a date, or that only number the rows."""
    named = [column for column in columns if plain_name(column.name) not in _CALENDAR_NAMES.split()]
    if len(named) > 1 and named[0].name.startswith(UNNAMED) and _numbers_the_rows(named[0]):
        return named[1:]
    return named


def _by_name(columns: Sequence[Column], ranks: Sequence[str], role: str) -> Column | None:
    for names in ranks:
        if found := _only([column for column in columns if plain_name(column.name) in names.split()], role):
            return found
    return None


def _only(columns: Sequence[Column], role: str) -> Column | None:
    if len(columns) > 1:
        raise ValueError(f"the {role} may be any of the columns {_listed(columns)}; set {option(role)}")
    return columns[0] if columns else None


def _listed(columns: Sequence[Column]) -> str:
    return ", ".join(repr(column.name[:40]) for column in columns[:12]) + ", ..." * (len(columns) > 12)


def _holds_dates(column: Column) -> bool:
    if not column.is_text:
        return column.values.inferred_type in ("datetime64", "period")
    sample = column.values[:20].tolist()
    compact = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
    return 2 * sum(looks_like_date(text) or bool(compact.fullmatch(text)) for text in sample) > len(sample)


def _numbers_the_rows(column: Column) -> bool:
    if len(column.values) < max(len(column.codes), 3):
        return False
    texts = column.values.astype(str)[column.codes]
    return bool(texts.str.fullmatch(r"\d{1,18}").all() and (np.diff(texts.astype(np.int64)) == 1).all())


def _share_of_numbers(column: Column) -> float:
    column = column.rows(slice(_SAMPLE_ROWS))
    values = read_either_way(column)
    return _share(values > -np.inf, values, column)


def _share_of_counts(column: Column, numbers: NumberReader) -> float:
    values = numbers.read(column, whole=True)
    return _share(~invalid_counts(values), values, column)


def _share(marked: NDArray, values: NDArray, column: Column) -> float:
    """Return the share of marked values among the cells that are not missing; 1 if all are."""
    present = column.codes[~np.isnan(values)[column.codes]]
    return float(marked[present].mean()) if len(present) else 1.0

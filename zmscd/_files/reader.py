"""``read_counts``: a file as people save it, to a long frame."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import count_error, covariate_error, invalid_counts, shown
from zmscd._files import roles
from zmscd._files.cells import Cells, Column, option
from zmscd._files.formats import read_parquet, read_text, read_workbook
from zmscd._files.header import find_table
from zmscd._files.numbers import NumberReader
from zmscd._files.source import read_source, to_utf8
from zmscd._files.times import read_time_column

_INTEGER_ID = re.compile(r"0|-?[1-9][0-9]{0,17}")


class Options(NamedTuple):
    """Those of ``read_counts``."""

    count: str | None  # type: ignore[assignment]
    time: str | None
    id: str | None
    covariates: Sequence[str] | str | None
    exposure: str | None
    wide: bool | None
    dayfirst: bool | None
    date_format: str | None
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    sheet: str | int | None
    errors: str


class Rows(NamedTuple):
    frame: pd.DataFrame
    has_times: bool  # else ``ds`` numbers each series' rows from 1


def read_counts(
    source: str | os.PathLike[str] | IO[Any],
    *,
    count: str | None = None,
    time: str | None = None,
    id: str | None = None,
    covariates: Sequence[str] | str | None = None,
    exposure: str | None = None,
    wide: bool | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    errors: str = "raise",
) -> pd.DataFrame:
    """Read one count series or many from a CSV, xlsx or Parquet file.

    The format, encoding, delimiter, header and the spelling of numbers and dates are found from the content.
    Where the file can be read in two ways, the error names the option that settles it.

    Parameters
    ----------
    source : path, "-" or file object
        The file; ``"-"`` is standard input. It may be compressed with gzip.
    count, time, id : str, optional
        Column names, in any letter case. By default they are guessed from usual names and from the values.
    covariates : sequence of str, optional
        Columns that must hold numbers. They come back under the names given here.
    exposure : str, optional
        The same, for the column of exposures.
    wide : bool, optional
        Whether each column is a series. By default it is so if no column has a usual name for counts and
        every column of numbers holds counts.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. Needed only if the dates leave it open.
    date_format : str, optional
        A ``strptime`` format, or ``"excel"`` for a spreadsheet's day numbers.
    decimal : {".", ","}, optional
        The decimal sign. Needed only if numbers such as 1.234 leave it open.
    delimiter : str, optional
        The character between cells.
    encoding : str, optional
        The encoding of a text file. A code page is otherwise guessed, with a warning.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0. Needed only if several hold data.
    errors : {"raise", "status"}, default "raise"
        With ``"status"``, invalid counts and covariates stay in the frame, for a panel to give their series
        a status.

    Returns
    -------
    pandas.DataFrame
        The columns ``unique_id`` (if the file names its series), ``ds`` and ``y``, then the file's others,
        sorted by id and time. Without a time column, ``ds`` numbers each series' rows from 1.

    Examples
    --------
    >>> import io
    >>> read_counts(io.StringIO("Date;Cases\\n30.01.2024;3,0\\n31.01.2024;0,0"))
              ds  y
    0 2024-01-30  3
    1 2024-01-31  0
    """
    columns = count, time, id, covariates, exposure, wide
    spelling = dayfirst, date_format, decimal, delimiter, encoding, sheet
    return read_rows(source, Options(*columns, *spelling, errors)).frame


def read_rows(source: Any, options: Options, with_counts: bool = True) -> Rows:
    """Do the work of ``read_counts``. A file of future covariates is read without counts."""
    count, time, id, covariates, exposure, wide, dayfirst, date_format = options[:8]
    decimal, delimiter, encoding, sheet, errors = options[8:]
    if errors not in ("raise", "status"):
        raise ValueError(f'errors must be "raise" or "status"; got {errors!r}')
    if wide and (count is not None or id is not None):
        raise ValueError("a file with one column a series has no count or id column to name")
    regressors = [covariates] if isinstance(covariates, str) else [] if covariates is None else [*covariates]
    regressors += [] if exposure is None else [exposure]
    given = {"count": count, "time": time, "id": id}
    names = [str(name) for name in (*given.values(), *regressors) if name is not None]
    cells = _read_cells(source, names, delimiter, encoding, sheet)
    numbers = NumberReader(cells, decimal)

    named = {role: roles.find_column(cells.columns, name, role) for role, name in given.items() if name}
    extra = {name: roles.find_column(cells.columns, name, "covariate or exposure") for name in regressors}
    free = _without(cells.columns, [*named.values(), *extra.values()])
    if len(free) + len(named) + len(regressors) != len(cells.columns):
        raise ValueError(f"one column cannot play two parts: {', '.join(map(repr, names))}")
    time_parts = [named["time"]] if "time" in named else roles.guess_time(free)
    times = read_time_column(cells, time_parts, dayfirst, date_format) if time_parts else None
    free = _without(free, time_parts)
    times_repeat = None if times is None else len(times.values) < len(times.codes)
    ids = None if wide else named.get("id") or roles.guess_id(free, times_repeat)
    free = _without(free, [ids])
    if not with_counts:
        counts = []
    elif "count" in named:
        counts = [named["count"]]
    elif wide:
        counts = roles.series_columns(free)
    else:
        may_be_wide = wide is None and ids is None and not regressors and not times_repeat
        counts = roles.guess_counts(free, numbers, may_be_wide)
    if with_counts and not counts:
        raise ValueError("the file has no column of counts")

    strict = errors == "raise"
    y = [_read_counts(cells, numbers, column, ids, strict) for column in counts]
    others = {name: _read_regressor(cells, numbers, column, strict) for name, column in extra.items()}
    for column in _without(free, counts):
        if not column.name.startswith(roles.UNNAMED):
            others.setdefault(column.name, _read_other(numbers, column))
    ids = None if ids is None else _read_ids(cells, ids)
    times = times or _number_rows(ids, len(cells.lines))
    rows = _sorted_rows(cells, ids, times)
    if wide or len(counts) > 1:
        ids, rows, values = _stack(counts, y, np.arange(len(cells.lines))[rows])
        frame = {"unique_id": ids.values.take(ids.codes), "ds": times.values.take(times.codes[rows])}
    else:
        values = y[0][rows] if y else np.full(len(cells.lines), np.nan)
        frame = {} if ids is None else {"unique_id": ids.values.take(ids.codes[rows])}
        frame["ds"] = times.values.take(times.codes[rows])
    frame["y"] = values
    for name, other in others.items():
        frame[f"{name}_" if name in ("unique_id", "ds", "y") else name] = other[rows]
    return Rows(pd.DataFrame(frame, copy=False), bool(time_parts))


def _read_cells(
    source: Any, names: list[str], delimiter: str | None, encoding: str | None, sheet: Any
) -> Cells:
    content = read_source(source)
    start = content[:4] if isinstance(content, bytes) else b""
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError("the file is an old (.xls) or password-protected workbook; save it as .xlsx or CSV")
    if isinstance(content, bytes) and start == b"PK\x03\x04":
        return find_table(read_workbook(content, sheet), names)
    if isinstance(content, bytes) and start == b"PAR1" and b"\0" in content:
        cells = read_parquet(content)
        if len(cells.lines) == 0:
            raise ValueError("the file has no rows of data")
        return cells
    content = to_utf8(content, encoding)
    if not content or content.isspace():
        raise ValueError("the file is empty")
    return find_table(read_text(content, delimiter), names)


def _without(columns: Sequence[Column], taken: Sequence[Column | None]) -> list[Column]:
    gone = {id(column) for column in taken}
    return [column for column in columns if id(column) not in gone]


def _compact(values: NDArray) -> NDArray:
    """Return whole numbers as int64, and others as float64."""
    whole = not invalid_counts(np.abs(values)).any() and not np.isnan(values).any()
    return values.astype(np.int64 if whole else np.float64)


def _as_written(column: Column, values: NDArray) -> NDArray:
    """Return the distinct values, with the original text in place of what is no number."""
    text = values == -np.inf
    return np.where(text, column.values.to_numpy(object), values.astype(object)) if text.any() else values


def _read_counts(
    cells: Cells, numbers: NumberReader, column: Column, ids: Column | None, strict: bool
) -> NDArray:
    values = numbers.read(column, whole=True)
    invalid = invalid_counts(values)
    if not invalid.any():
        return _compact(values)[column.codes]
    values = _as_written(column, values)
    if strict:
        row = column.first_row(invalid)
        series = "" if ids is None else f"series {shown(ids.values[ids.codes[row]])}, "
        value, text = values[column.codes[row]], str(column.values[column.codes[row]])
        raise count_error(
            series + cells.where(column, row), int(text) if _INTEGER_ID.fullmatch(text) else value
        )
    return values[column.codes]


def _read_regressor(cells: Cells, numbers: NumberReader, column: Column, strict: bool) -> NDArray:
    values = numbers.read(column)
    if strict and (invalid := np.isinf(values)).any():
        row = column.first_row(invalid)
        raise covariate_error(cells.where(column, row), column.name, column.values[column.codes[row]])
    return _as_written(column, _compact(values))[column.codes]


def _read_other(numbers: NumberReader, column: Column) -> Any:
    if column.is_text and not any(re.match(r"0\d", text) for text in column.values[:1000]):
        values = numbers.read(column, strict=False)
        if not (values == -np.inf).any():
            return _compact(values)[column.codes]
    values = pd.Index(column.values.tolist()) if column.is_text else column.values
    return values.take(column.codes)


def _sort_ids(column: Column) -> Column:
    """Ids are integers if that changes none of them, and text otherwise."""
    labels = column.values.tolist()
    if column.is_text and all(map(_INTEGER_ID.fullmatch, labels)):
        labels = [int(label) for label in labels]
    ranks, distinct = pd.Index(labels).factorize(sort=True)
    return Column(column.name, ranks[column.codes], distinct)


def _read_ids(cells: Cells, column: Column) -> Column:
    empty = column.values.to_numpy() == "" if column.is_text else column.values.isna()
    if empty.any():
        raise ValueError(f"{cells.where(column, column.first_row(empty))}: the id is missing")
    return _sort_ids(column)


def _number_rows(ids: Column | None, n_rows: int) -> Column:
    steps = (
        np.arange(n_rows) if ids is None else pd.Series(ids.codes).groupby(ids.codes).cumcount().to_numpy()
    )
    return Column("ds", steps, pd.Index(np.arange(1, steps.max() + 2)))


def _sorted_rows(cells: Cells, ids: Column | None, times: Column) -> Any:
    keys = times.codes if ids is None else ids.codes * len(times.values) + times.codes
    if (keys[1:] > keys[:-1]).all():
        return slice(None)
    rows = np.argsort(keys, kind="stable")
    if (twice := np.diff(keys[rows]) == 0).any():
        one, other = rows[twice.argmax() :][:2]
        series = "the file" if ids is None else f"series {shown(ids.values[ids.codes[one]])}"
        when = str(times.values[times.codes[one]]).removesuffix(" 00:00:00")
        raise ValueError(
            f"{series} has the time {when} twice (lines {cells.lines[one]} and {cells.lines[other]}); "
            f"drop or add up duplicates, or name the column that tells the series apart with {option('id')}"
        )
    return rows


def _stack(
    columns: Sequence[Column], counts: Sequence[NDArray], rows: NDArray
) -> tuple[Column, NDArray, NDArray]:
    """Put one column a series end to end. Empty cells at either end of a column are not its steps."""
    names = pd.Index([column.name for column in columns], dtype=object)
    if not names.is_unique:
        raise ValueError(f"two series are called {names[names.duplicated()][0]!r}")
    ids = _sort_ids(Column("unique_id", np.arange(len(columns)), names))
    kept, values = [], []
    for j in np.argsort(ids.codes):
        column = columns[j]
        empty = (column.equals("") if column.is_text else column.values.isna()[column.codes])[rows]
        kept.append(rows[empty.argmin() : len(rows) - empty[::-1].argmin()])
        values.append(counts[j][kept[-1]])
    series = np.repeat(np.arange(len(columns)), [len(part) for part in kept])
    stacked = np.concatenate(values)
    stacked = stacked if stacked.dtype == object else _compact(stacked)
    return Column(ids.name, series, ids.values), np.concatenate(kept), stacked

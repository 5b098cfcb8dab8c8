"""Writes a table whole or not at all, with text that no spreadsheet takes for a formula."""

from __future__ import annotations

import codecs
import gzip
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._files.cells import FORMULA
from zmscd._util.atomic import atomic_write
from zmscd._util.extras import import_extra

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_ROWS_AT_ONCE = 20_000


def write_table(
    frame: pd.DataFrame,
    target: str | os.PathLike[str] | IO[str],
    inputs: Iterable[Any] = (),
    formats: Mapping[Any, str] | None = None,
    bom: bool = False,
) -> None:
    """Write the columns as CSV to a text stream, or to a path in the format of its suffix.

    The suffixes are ``.xlsx``, ``.parquet`` and ``.tsv``; any other gives CSV. ``.gz`` compresses text,
    and with ``bom`` it starts with a byte-order mark, by which Excel knows UTF-8.
    With ``formats``, the number formats of some columns, a workbook is laid out for people to work in.
    """
    if not isinstance(target, str | os.PathLike):
        target.write("\ufeff" * bom)
        _header(frame, target, ",")
        target.writelines(_csv_rows(frame, ","))
        return
    suffix = Path(target).suffix.lower()
    inner = Path(Path(target).stem).suffix.lower() if suffix == ".gz" else suffix
    if inner != suffix and inner in (".xlsx", ".parquet", ".pq"):
        raise ValueError(f"a {inner} file is compressed already; leave out .gz")
    separator = "\t" if inner == ".tsv" else ","
    if inner in (".xls", ".ods"):
        raise ValueError(f"cannot write {inner} files; use .xlsx, .csv or .parquet")
    with atomic_write(target, inputs) as stream:
        if suffix == ".xlsx":
            _write_workbook(frame, stream, formats)
        elif suffix in (".parquet", ".pq"):
            import_extra("pyarrow", "files", "writing Parquet")
            frame.to_parquet(stream, index=False)
        elif suffix == ".gz":
            # Left to itself, gzip would put the temporary file's name into its header.
            with gzip.GzipFile(Path(target).name, "wb", 6, stream, mtime=0) as packed:
                _write_text(frame, packed, separator, bom)
        else:
            _write_text(frame, stream, separator, bom)


def _write_text(frame: pd.DataFrame, stream: Any, separator: str, bom: bool) -> None:
    stream.write(codecs.BOM_UTF8 * bom)
    _header(frame, stream, separator)
    stream.writelines(part.encode() for part in _csv_rows(frame, separator))


def _header(frame: pd.DataFrame, stream: Any, separator: str) -> None:
    frame[:0].rename(columns=_escape).to_csv(stream, sep=separator, index=False, lineterminator="\n")


def _csv_rows(frame: pd.DataFrame, separator: str) -> Iterator[str]:
    """Spell each distinct id, time and count once, which is several times as fast as ``to_csv``."""
    columns = [_spelled(column, separator) for _, column in frame.items()]
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        cells = [spell(slice(start, start + _ROWS_AT_ONCE)) for spell in columns]
        lines = map(separator.join, zip(*cells, strict=True))
        yield "\n".join(lines if len(cells) > 1 else (line or '""' for line in lines)) + "\n"


def _spelled(column: pd.Series, separator: str) -> Callable[[slice], list[str]]:
    if column.dtype == np.float64:
        values = column.to_numpy()
        return lambda rows: _spell_floats(values[rows])
    codes, distinct = column.factorize()
    if column.dtype.kind in "OU":
        texts = [str(_escape(value)) for value in distinct.tolist()]
        special = re.compile(f'["\r\n{separator}]')
        texts = ['"' + text.replace('"', '""') + '"' if special.search(text) else text for text in texts]
    else:
        texts = distinct.astype(str).tolist()
    spellings = np.array([*texts, ""], dtype=object)
    return lambda rows: spellings[codes[rows]].tolist()


def _spell_floats(values: NDArray[np.float64]) -> list[str]:
    """Spell as ``repr`` does. Arrow is several times as quick, and agrees on fractions of a middling size."""
    texts, others = np.empty(len(values), dtype=object), np.ones(len(values), dtype=bool)
    if len(values) == _ROWS_AT_ONCE and find_spec("pyarrow"):
        import pyarrow as pa

        texts = pa.array(values).cast(pa.string()).to_numpy(zero_copy_only=False)
        others = ~((np.abs(values) > 1e-3) & (np.abs(values) < 1e9) & (np.floor(values) < values))
    texts[others] = ["" if text == "nan" else text for text in map(repr, values[others].tolist())]
    return texts.tolist()


def _escape(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value.lstrip(" \n")) else value


def _write_workbook(frame: pd.DataFrame, stream: BinaryIO, formats: Mapping[Any, str] | None) -> None:
    openpyxl = import_extra("openpyxl", "files", "writing a workbook")
    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise ValueError(f"a table of shape {frame.shape} does not fit in a sheet; write .csv or .parquet")
    columns = [[name, *map(_sheet_value, column.tolist())] for name, column in frame.items()]
    for text in {value for column in columns for value in column if isinstance(value, str)}:
        if openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
            raise ValueError(
                f"a workbook cannot hold the control character in {text!r}; write .csv or .parquet"
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("zmscd")

    looks = [(formats or {}).get(name) for name in frame.columns]
    bold = None
    if formats is not None:
        letter = openpyxl.utils.get_column_letter
        bold = openpyxl.styles.Font(name="Calibri", size=11, bold=True)
        sheet.freeze_panes, sheet.auto_filter.ref = "A2", f"A1:{letter(len(columns))}{len(frame) + 1}"
        for j, column in enumerate(columns, 1):
            texts = (str(value) for value in column if not isinstance(value, float))
            sheet.column_dimensions[letter(j)].width = min(max(map(len, texts)) + 4, 50)

    def cell_of(value: Any, look: str | None, font: Any) -> Any:
        if not (isinstance(value, str) or look):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        if isinstance(value, str):
            cell.data_type = "s"  # openpyxl would store "=1+1" as a formula
        else:
            cell.number_format = look
        if font:
            cell.font = font
        return cell

    for place, row in enumerate(zip(*columns, strict=True)):
        sheet.append([cell_of(*each, None if place else bold) for each in zip(row, looks, strict=True)])
    book.save(stream)


def _sheet_value(value: Any) -> Any:
    """Return text for what a cell cannot hold: zones, early dates, infinity, integers of over 15 digits."""
    if pd.isna(value):
        return None
    if isinstance(value, pd.Timestamp):
        if value.tz is not None or value.year <= 1900:
            return str(value)
        return value.date() if value == value.normalize() else value
    if isinstance(value, int | float):
        return value if abs(value) < (10**15 if isinstance(value, int) else np.inf) else str(value)
    return str(value)

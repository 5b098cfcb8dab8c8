"""Writes a table whole or not at all, with text that no spreadsheet takes for a formula."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
import pandas as pd

from zmscd._files.cells import FORMULA
from zmscd._util.atomic import atomic_write
from zmscd._util.extras import import_extra

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384


def write_table(
    frame: pd.DataFrame, target: str | os.PathLike[str] | IO[str], inputs: Iterable[Any] = ()
) -> None:
    """Write the columns as CSV to a text stream, or to a path in the format of its suffix.

    The suffixes are ``.xlsx``, ``.parquet`` and ``.tsv``; any other gives CSV, compressed if it is ``.gz``.
    """
    if not isinstance(target, str | os.PathLike):
        _escaped(frame).to_csv(target, index=False, lineterminator="\n")
        return
    suffix = Path(target).suffix.lower()
    if suffix in (".xls", ".ods"):
        raise ValueError(f"cannot write {suffix} files; use .xlsx, .csv or .parquet")
    with atomic_write(target, inputs) as stream:
        if suffix == ".xlsx":
            _write_workbook(frame, stream)
        elif suffix in (".parquet", ".pq"):
            import_extra("pyarrow", "files", "writing Parquet")
            frame.to_parquet(stream, index=False)
        else:
            _escaped(frame).to_csv(
                stream,
                sep="\t" if suffix == ".tsv" else ",",
                index=False,
                lineterminator="\n",
                # The header would otherwise name the temporary file.
                compression={"method": "gzip", "filename": Path(target).name, "mtime": 0}
                if suffix == ".gz"
                else None,
            )


def _escape(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value.lstrip(" \n")) else value


def _escaped(frame: pd.DataFrame) -> pd.DataFrame:
    escaped = frame.rename(columns=_escape)
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "OU":
            codes, distinct = column.factorize()
            escaped.isetitem(j, np.array([*map(_escape, distinct), None], dtype=object)[codes])
    return escaped


def _write_workbook(frame: pd.DataFrame, stream: BinaryIO) -> None:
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

    def text_cell(text: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # openpyxl would store "=1+1" as a formula
        return cell

    for row in zip(*columns, strict=True):
        sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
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

"""Delimited text, workbooks and Parquet, each split into cells."""

from __future__ import annotations

import contextlib
import csv
import datetime as dt
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zmscd._data.counts import to_numbers
from zmscd._files.cells import Cells, Column
from zmscd._files.flags import without_flags
from zmscd._files.header import find_table
from zmscd._files.options import Options, option
from zmscd._files.parquet import open_parquet
from zmscd._files.source import ZIP_MARK, check_file_size, read_source, to_utf8, unzipped
from zmscd._util.extras import import_extra
from zmscd._util.limits import check_cells

_DELIMITERS = "\t;|,"  # in order of preference: the rarer a sign is inside a value, the surer it splits
_NO_DELIMITER = "\x1f"
_SAMPLE_LINES = 200
# Built-in formats of Chinese, Japanese, Korean and Thai dates, which openpyxl takes for those of numbers.
_ASIAN_DATES = frozenset([*range(27, 37), *range(50, 59), *range(71, 82)])
_LARGE = 2**20  # bytes of text from which pyarrow is worth its import
_BLOCK = 2**19  # the least that pyarrow splits at once


def read_cells(source: Any, options: Options, find: Callable[[Cells, Options], Cells] = find_table) -> Cells:
    """Return the named columns of a file in any format."""
    content = unzipped(read_source(source))
    start = content[:4] if isinstance(content, bytes) else b""
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError("the file is an old (.xls) or password-protected workbook; save it as .xlsx or CSV")
    if isinstance(content, bytes) and start == ZIP_MARK:
        return find(read_workbook(content, options.sheet), options)
    if isinstance(content, bytes) and start == b"PAR1" and b"\0" in content:
        cells = read_parquet(content)
        if len(cells.lines) == 0:
            raise ValueError("the file has no rows of data")
        return cells
    content = to_utf8(content, options.encoding)
    if not content or content.isspace():
        raise ValueError("the file is empty")
    return find(without_flags(read_text(content, options.delimiter)), options)


def read_text(content: bytes, delimiter: str | None) -> Cells:
    """Split UTF-8 text into cells, with the rows above the header."""
    sample = [line.decode() for line in itertools.islice(_lines(content), _SAMPLE_LINES)]
    if declared := re.fullmatch(r'"?sep=(.)"?', sample[0].strip(" \r\n") if sample else ""):
        delimiter = delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _detect_delimiter(sample)
    if len(delimiter) != 1 or delimiter in '"\r\n' or not delimiter.isascii():
        raise ValueError(f"the delimiter must be one character, such as ';' or 'tab'; got {delimiter!r}")
    width = max([1, *map(len, _split(sample, delimiter))])
    if width == 1:
        # In a single column, a quoted empty cell is a missing count and an empty line is only a blank row.
        content = re.sub(rb'(?m)^""(?=\r?$)', b"NA", content)
    columns = _split_regular_text(content, delimiter, width) if len(content) > _LARGE else None
    columns = columns or _split_text(content, delimiter, width)
    return Cells(columns, np.arange(1, len(columns[0].codes) + 1), delimiter)


def _split_regular_text(content: bytes, delimiter: str, width: int) -> list[Column] | None:
    """Split with pyarrow, which makes no object for a cell. None if it is absent, or rows are uneven."""
    quoted = content.rfind(b'"') + 1  # often only the header has quotes
    # pyarrow would read a quote that is never closed, or that follows a space, in its own way.
    is_odd = content.count(b'"', 0, quoted) % 2 or _has_space_before_quote(content, delimiter, quoted)
    if delimiter == " " or is_odd:
        return None
    try:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv
    except ImportError:
        return None
    names = list(map(str, range(width)))
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=names, block_size=max(_BLOCK, width * 2**12)),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=quoted > _BLOCK // 2, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))
            ),
        ).unify_dictionaries()
    except pa.ArrowInvalid:
        return None
    return [
        Column.of_text(
            np.concatenate([chunk.indices.to_numpy() for chunk in column.chunks]),
            column.chunk(0).dictionary.to_numpy(zero_copy_only=False),
        )
        for column in table.columns
    ]


def _has_space_before_quote(content: bytes, delimiter: str, end: int) -> bool:
    if content.find(b' "', 0, end) < 0:
        return False
    spaced = re.compile(rb'[%b\r\n] +"' % re.escape(delimiter.encode()))
    return bool(re.match(rb' +"', content) or spaced.search(content, 0, end))


def _split_text(content: bytes, delimiter: str, width: int) -> list[Column]:
    try:
        frame = pd.read_csv(
            io.BytesIO(content),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(width),
            dtype=object,  # equal cells share one string; "category" reads 007 as 7 in pandas 3.1
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,  # read in blocks, a row with too many cells can pass unseen
        )
    except pd.errors.ParserError as error:
        cause = str(error).rpartition("C error: ")[2].strip()
        cause = cause.replace("EOF inside string starting at row", "a quote is never closed after line")
        raise ValueError(f"the file is not a regular table: {cause}") from None
    return [_text_column(column) for _, column in frame.items()]


def read_workbook(content: bytes, sheet: str | int | None) -> Cells:
    """Return a sheet's cells as text, with the rows above the header."""
    openpyxl = import_extra("openpyxl", "files", "reading a workbook")
    try:
        check_file_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose_sheet(book.worksheets, sheet)
            chosen.reset_dimensions()  # many writers state them wrongly
            rows, valueless = [], set()
            for row in chosen.iter_rows():
                rows.append(_row_texts(row, book.epoch))
                valueless.update(_valueless(row))
            formulas = _formulas_among(valueless, content, chosen.title) if valueless else []
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, EOFError) as error:
        raise ValueError(f"the file is not a readable xlsx workbook: {error}") from None
    check_cells(len(rows), max(map(len, rows), default=0), what="the sheet")
    columns = [_text_column(texts) for texts in itertools.zip_longest(*rows, fillvalue="")]
    for cell in formulas:
        if cell.column <= len(columns):
            columns[cell.column - 1].unsaved_formulas[cell.row] = cell.coordinate
    return Cells(columns, np.arange(1, len(rows) + 1), epoch=str(book.epoch))


def read_parquet(content: bytes) -> Cells:
    """Return named columns that keep their types."""
    try:
        file = open_parquet(content)
        check_cells(file.metadata.num_rows, file.metadata.num_columns, what="the Parquet file")
        frame = file.read().to_pandas(date_as_object=False)
    except OSError as error:
        raise ValueError(f"the Parquet file is damaged: {error}") from None
    if frame.index.name is not None or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True)
    columns = []
    for name, column in frame.items():
        with contextlib.suppress(TypeError):  # lists and records
            columns.append(replace(_typed_column(column), name=str(name).strip()).rows(slice(None)))
    return Cells(columns, np.arange(1, len(frame) + 1))


def _typed_column(column: pd.Series) -> Column:
    """Numbers and times stay what they are, also as decimals or in a dictionary. The rest becomes text."""
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    codes, values = column.factorize(use_na_sentinel=False)
    if is_category:
        values = pd.Index(np.asarray(values)) if values.hasnans else values.astype(values.categories.dtype)
    if pd.api.types.infer_dtype(values) == "decimal":
        numbers = to_numbers(values.to_numpy())
        values = pd.Index([int(value) for value in values] if (numbers % 1 == 0).all() else numbers)
    if values.dtype.kind in "biufM" or isinstance(values.dtype, pd.PeriodDtype):
        return Column("", codes, values, is_category)
    texts = ["" if missing else value for value, missing in zip(values, values.isna(), strict=True)]
    return Column.of_text(codes, _binary_texts(texts) if bytes in map(type, texts) else map(str, texts))


def _binary_texts(values: list[Any]) -> list[str]:
    """Some writers store text as bytes. Other bytes, such as hashes, are spelled in hexadecimal."""
    with contextlib.suppress(UnicodeDecodeError):
        texts = [(value and value.decode()) or "" for value in values]
        if not re.search(r"[\x00-\x08\x0e-\x1f]", "".join(texts)):
            return texts
    return [(value and value.hex()) or "" for value in values]


def _valueless(row: Any) -> list[str]:
    """Name the cells that are in the file but have no value. A formula that gave "" is of type text."""
    return [c.coordinate for c in row if c.value is None and c.data_type == "n" and hasattr(c, "coordinate")]


def _formulas_among(names: set[str], content: bytes, title: str) -> list[Any]:
    """openpyxl gives a cell's value or its formula, so this takes a second pass."""
    from openpyxl import load_workbook

    sheet = load_workbook(io.BytesIO(content), read_only=True)[title]
    sheet.reset_dimensions()
    return [
        cell
        for row in sheet.iter_rows()
        for cell in row
        if cell.data_type == "f" and cell.coordinate in names
    ]


def _text_column(texts: Any) -> Column:
    return Column.of_text(*pd.factorize(np.asarray(texts, dtype=object)))


def _lines(content: bytes) -> Any:
    return (match[0] for match in re.finditer(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", content))


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"the file is not a regular table ({error}); look for an unclosed quote") from None


def _detect_delimiter(sample: list[str]) -> str:
    lines = [line for line in sample if line.strip() and not line.startswith(("#", "```"))]
    if not lines or _is_one_column_with_commas(lines):
        return _NO_DELIMITER

    def agreement(delimiter: str) -> float:
        """The share of rows with the commonest number of cells, if that is above 1."""
        cells = _split(lines, delimiter)
        while len(cells) > 5 and len(cells[-1]) == 1 and re.search(r"[^\W\d]{5}|---", cells[-1][0]):
            cells.pop()  # notes below the table
        widths = Counter(map(len, cells))
        rows = max((count for width, count in widths.items() if width > 1), default=0)
        return rows / widths.total() if 2 * rows >= widths[1] else 0

    best = max(_DELIMITERS, key=agreement)
    if agreement(best):
        return best
    thousands = any(re.fullmatch(r"\d{1,3}( \d{3})+", line.strip()) for line in lines)
    return " " if agreement(" ") == 1 and not thousands else _NO_DELIMITER


def _is_one_column_with_commas(lines: list[str]) -> bool:
    """Tell whether the commas of ``3,0`` or ``1,200`` are all there are, so that they split nothing."""
    values = list(itertools.dropwhile(lambda line: not re.search(r"[,\d]", line), map(str.strip, lines)))
    number = re.compile(r"\d+(,0+)?|\d{1,3}(,\d{3})+|NA")
    if not all(number.fullmatch(value) for value in values):
        return False
    has_header, some_bare = len(values) < len(lines), any("," not in value for value in values)
    return has_header or some_bare or all(re.search(",0+$", value) for value in values)


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if wanted is not None:
        named = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
        if named and isinstance(wanted, str):
            return named[0]
        if str(wanted).isdecimal() and int(wanted) < len(sheets):
            return sheets[int(wanted)]
        raise ValueError(f"the workbook has no sheet {wanted!r}; its sheets are {titles}")

    def holds_a_table(sheet: Any) -> bool:
        sheet.reset_dimensions()
        rows = sheet.iter_rows(max_row=_SAMPLE_LINES, values_only=True)
        numeric = re.compile(r"\d[\d\s.,:-]*")
        return sum(any(numeric.fullmatch(str(value)) for value in row) for row in rows) >= 2

    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and holds_a_table(sheet)]
    if len(tables) > 1:
        raise ValueError(f"several sheets hold data; choose one of {titles} with {option('sheet')}")
    return (tables or sheets)[0]


def _row_texts(row: Any, epoch: dt.datetime) -> list[str]:
    texts = [_cell_text(cell, epoch) for cell in row]
    while texts and not texts[-1]:
        texts.pop()
    return texts


def _cell_text(cell: Any, epoch: dt.datetime) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "n" and cell.style_array.numFmtId in _ASIAN_DATES and 0 <= value < 2_900_000:
        from openpyxl.utils.datetime import from_excel

        value = from_excel(value, epoch)
    if isinstance(value, dt.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if value % 1 == 0:
        digits = cell.number_format  # "00000" shows the id 731 as 00731
        return str(int(value)).zfill(len(digits) if set(digits) == {"0"} else 0)
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))  # 1.2340 cannot be taken for thousands

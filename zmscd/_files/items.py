"""Files of items and of their open orders, as people save them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from zmscd._decisions.items import ARRIVAL_HEADERS, TARGETS
from zmscd._decisions.rows import Rows, Spellings, find_header, part_of
from zmscd._files.cells import Cells, Column, listed
from zmscd._files.formats import read_cells
from zmscd._files.header import TOTAL, find_table
from zmscd._files.names import ID_NAMES, has_name
from zmscd._files.numbers import NumberReader
from zmscd._files.options import Options
from zmscd._files.times import TimeReader
from zmscd._files.values import ValueReader
from zmscd._util.names import plain_name

_IN_UNITS = ("on_hand", "on_order", "pack", "min_order", "quantity")


def read_rows(
    source: Any, name: str, spellings: Spellings, options: Options, id_names: Sequence[Any], known: pd.Index
) -> Rows:
    """``id_names`` are the panel's id columns. ``options.id`` may say what the counts' file called them."""
    texts = set(known.get_level_values(0).astype(str))
    usual = {plain_name(each) for each in (*id_names, *options.id, *options.time)}

    def is_header(text: str) -> bool:
        return bool(part_of(text, spellings)) or plain_name(text) in usual or has_name(text, ID_NAMES[:3])

    finders = partial(_find_header, is_header), partial(_count_footer, texts)
    cells = read_cells(source, options, partial(find_table, finders=finders))
    ids = _id_columns(cells, spellings, id_names, options.id, texts)
    numbers, columns = NumberReader(cells, options.decimal), []
    for column in cells.columns:
        part, _ = part_of(column.name, spellings) or (None, None)
        if (
            spellings is ARRIVAL_HEADERS
            and not part
            and plain_name(column.name) in map(plain_name, options.time)
        ):
            part, column = "date", replace(column, name="date")
        for cell in column.unsaved_formulas.values() if part or column in ids else ():
            raise ValueError(f"the formula in cell {cell} has no stored value; open the workbook and save it")
        if column in ids or part == "new":
            read = column
        elif part == "date":
            read = _dates(cells, column, options)
        elif part:
            read = _numbers(numbers, column, part)
        else:
            read = ValueReader(cells, numbers, options, None).other(column)
        columns.append(pd.Series(read.values.take(read.codes), cells.lines, name=column.name))
    word = "line" if cells.delimiter else "row"
    return Rows(pd.concat(columns, axis=1), name, spellings, tuple(column.name for column in ids), word)


def _find_header(is_header: Callable[[str], bool], rows: list[list[str]], *_: Any) -> tuple[list[str], int]:
    """Counts are told from their header by their look, but these tables by the names in it."""
    scores = [(sum(map(is_header, row)), sum(map(bool, row))) for row in rows]
    place = scores.index(max(scores))
    return rows[place], place + 1 + (place + 2 < len(rows) and _holds_units(*rows[place + 1 : place + 3]))


def _holds_units(row: list[str], following: list[str]) -> bool:
    """Such a row has words above numbers, and nothing above words."""
    are_numbers = [bool(re.fullmatch(r"[\d.,% ]+", text)) for text in following]
    above_words = [text for text, is_number in zip(row, are_numbers, strict=True) if not is_number]
    return not row[0] and not any(above_words) and not re.search(r"\d", "".join(row))


def _count_footer(known: set[str], rows: list[list[str]], names: list[str]) -> int:
    """Count the last rows that are totals, or remarks in a single cell."""
    for count, row in enumerate(reversed(rows)):
        first, *others = filter(None, row)
        is_remark = not others and len(names) > 1 and re.search(r"^\W|:|\s\S+\s", first)
        if not known.isdisjoint(row[:1]) or not (is_remark or TOTAL.fullmatch(first)):
            return count
    return len(rows)


def _id_columns(
    cells: Cells, spellings: Spellings, id_names: Sequence[Any], earlier: Sequence[str], known: set[str]
) -> list[Column]:
    spare = {column.name: column for column in cells.columns if not part_of(column.name, spellings)}
    if len(id_names) != 1:
        return [spare[find_header(spare, name, "the file")] for name in id_names]

    def evidence(column: Column) -> tuple[bool, bool, bool, int]:
        """Row numbers may look like ids, so the name counts for more than their number."""
        n_known = len(known.intersection(column.texts()))
        is_named = plain_name(column.name) in map(plain_name, (*id_names, *earlier))
        is_usual = has_name(column.name, ID_NAMES[:3])
        return is_named, is_usual and n_known > 0, is_usual and column.values.is_unique, n_known

    ranked = sorted(spare.values(), key=evidence, reverse=True)
    if (
        not ranked
        or not any(evidence(ranked[0]))
        or list(map(evidence, ranked[1:2])) == [evidence(ranked[0])]
    ):
        wanted = (*earlier, *id_names)[0]
        raise ValueError(f"cannot tell which of {listed(cells.columns)} holds the ids; call it {wanted!r}")
    return ranked[:1]


def _numbers(reader: NumberReader, column: Column, part: str) -> Column:
    """A percentage keeps its sign, and what is no number its text, for the checks of the items."""
    if not column.is_text:
        return column
    signs = r"^[-–—]$|\s*%$" + r"|^[$€£¥]\s*|\s*[$€£¥]$" * (part in TARGETS[2:])
    bare = pd.Index([re.sub(signs, "", text) for text in column.texts()], dtype=object)
    values = reader.read(replace(column, values=bare), whole=part in _IN_UNITS).tolist()
    cells = [
        text if value == -np.inf else f"{value:.12g}%" if text.endswith("%") else value
        for text, value in zip(column.texts(), values, strict=True)
    ]
    return replace(
        column, values=pd.Index([int(c) if isinstance(c, float) and c.is_integer() else c for c in cells])
    )


def _dates(cells: Cells, column: Column, options: Options) -> Column:
    """Read with the spelling of the counts' file or, if that fails, with what this one shows."""
    try:
        return TimeReader(options, cells.epoch, cells.where).read([column])
    except ValueError:
        return TimeReader(Options(weeks=options.weeks), cells.epoch, cells.where).read([column])

"""The columns that put a file's series into groups, and the words that name them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from zmscd._files.cells import Cells, Column
from zmscd._files.entries import Entries
from zmscd._files.ids import sort_ids
from zmscd._files.options import doubt, option

WHOLE = "all"


def split_grouping(words: Iterable[str], names: Sequence[str]) -> list[str]:
    """Return the columns of words such as store+department. One of the ``names`` may have a +, or be all."""
    folded, found = {name.casefold() for name in names}, []
    for word in words:
        pieces = [] if word.lower() == WHOLE and word not in names else word.split("+")
        while pieces:
            heads = ["+".join(pieces[:n]).strip() for n in range(len(pieces), 0, -1)]
            found.append(next((head for head in heads if head.casefold() in folded), heads[-1]))
            del pieces[: found[-1].count("+") + 1]
    return list(filter(None, found))


def read_group(cells: Cells, column: Column, entries: Entries) -> Column:
    """Return the values, which are read as ids are. A sum would hide a second one in a series."""
    if (empty := column.empty_values).any():
        raise ValueError(f"{cells.where(column, column.first_row(empty))}: the group is missing")
    if (marked := column.missing_values).any():
        row = column.first_row(marked)
        doubt(f"{cells.where(column, row)}: {column.values[column.codes[row]]!r} was read as a group's name")
    column = sort_ids(column)
    firsts = np.zeros(entries.series.max() + 1, dtype=np.int64)
    firsts[entries.series[::-1]] = entries.rows[::-1]
    if (differs := column.codes[entries.rows] != column.codes[firsts][entries.series]).any():
        at = int(differs.argmax())
        rows = [firsts[entries.series[at]], entries.rows[at]]
        (one, other), (first, second) = column.values[column.codes[rows]].tolist(), cells.lines[rows]
        raise ValueError(
            f"{entries.name_series(at)} is in two groups of column {column.name!r}: {one!r} and {other!r} "
            f"(lines {first} and {second}); if these are two series, add the column to {option('id')}"
        )
    return column

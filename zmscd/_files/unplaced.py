"""Rows and columns that belong to no step or no series, and are left out with a warning."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from zmscd._files.cells import Cells, Column
from zmscd._files.names import calendar_part
from zmscd._files.options import Options, doubt, option
from zmscd._files.traits import NONE, Roles

_UNKNOWN_STEP = re.compile(r"\d{4}[-/_ ]?(k?w|m)99", re.IGNORECASE)  # as Eurostat writes it
_UNKNOWN = "99 stands for an unknown week or month"
_FEW = 0.05  # the share of a table's rows that may lose their counts for want of a time


def without_unplaced(cells: Cells, roles: Roles, options: Options) -> tuple[Cells, Roles]:
    if roles.steps is not None:
        return cells, _without_unknown_steps(roles)
    is_log = (options.sum or bool(roles.reported)) and roles.layout == "long"
    unplaced = np.zeros(len(cells.lines), dtype=bool)

    def leave_out(column: Column, marked: NDArray, cause: str, advice: str = "") -> None:
        if marked.any() and not marked.all() and (rows := marked[column.codes] & ~unplaced).any():
            unplaced[rows] = True
            doubt(
                f"{rows.sum():,} of {len(rows):,} rows were left out{' of the sums' * options.sum} because "
                f"{cause}, first in {cells.where(column, int(rows.argmax()))}{advice}"
            )

    for column in [*roles.time, *roles.reported]:
        missing = column.missing_values
        if missing.any() and (is_log or _loses_little(missing[column.codes], roles)):
            leave_out(column, missing, f"they have no {column.name!r}")
        leave_out(column, _unknown_steps(column), _UNKNOWN)
    if is_log and len(roles.id) == 1:  # a part of an id may be empty
        advice = f"; set {option('id', NONE)} to add up all rows to one series"
        leave_out(roles.id[0], roles.id[0].empty_values, f"they have no {roles.id[0].name!r}", advice)
    if not unplaced.any() or unplaced.all():
        return cells, roles
    return replace(cells, lines=cells.lines[~unplaced]), roles.rows(~unplaced)


def _loses_little(undated: NDArray, roles: Roles) -> bool:
    """Many counts without a time are a fault, such as merged cells, for an error to name."""
    counted = np.logical_or.reduce([~c.missing_values[c.codes[undated]] for c in roles.counts])
    return bool(roles.counts) and bool(np.sum(counted) <= _FEW * len(undated))


def _unknown_steps(column: Column) -> NDArray[np.bool_]:
    if len(column.values) > 100_000:  # the moments of a log
        return np.zeros(len(column.values), dtype=bool)
    texts = column.texts()
    if calendar_part(column.name) in ("week", "month") and len(texts) <= 55 and "98" not in texts:
        is_part = all(int(text) <= 53 for text in texts if text.isdecimal() and text != "99")
        if is_part and "99" in texts:
            return np.array(texts) == "99"
    return np.array([text.endswith("99") and bool(_UNKNOWN_STEP.fullmatch(text)) for text in texts])


def _without_unknown_steps(roles: Roles) -> Roles:
    block = roles.steps
    assert block is not None
    known = [not _UNKNOWN_STEP.fullmatch(step) for step in block.steps]
    if all(known) or not any(known):
        return roles
    doubt(
        f"{known.count(False):,} of the columns were left out because {_UNKNOWN}, first "
        f"{block.columns[known.index(False)].name!r}"
    )
    block = replace(block, columns=[*compress(block.columns, known)], steps=[*compress(block.steps, known)])
    return replace(roles, counts=block.columns, steps=block)

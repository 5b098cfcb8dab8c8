"""The parts that columns can play, and the traits by which they are known."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from zmscd._files.cells import Column, combine, listed, without
from zmscd._files.names import (
    COUNT_NAMES,
    ID_NAMES,
    calendar_part,
    has_name,
    is_note,
    looks_like_date,
    speaks_of_weeks,
)
from zmscd._files.numbers import NumberReader
from zmscd._files.options import option
from zmscd._files.steps import Block
from zmscd._util.names import plain_name

NONE, EACH_ROW = "none", "rows"  # what id= or time=, and count=, take in place of a column


@dataclass
class Roles:
    layout: str = "long"
    counts: list[Column] = field(default_factory=list)  # none if each row counts 1, or no count is wanted
    time: list[Column] = field(default_factory=list)
    id: list[Column] = field(default_factory=list)
    reported: list[Column] = field(default_factory=list)
    regressors: dict[str, Column] = field(default_factory=dict)
    others: list[Column] = field(default_factory=list)
    steps: Block | None = None  # of the layout "rows"
    groups: dict[str, Column] = field(default_factory=dict)  # they are also ids, regressors or others

    def rows(self, kept: NDArray) -> Roles:
        """Return the columns of a long file with only these rows."""
        counts, time, ids, reported, others = (
            [column.rows(kept) for column in part]
            for part in (self.counts, self.time, self.id, self.reported, self.others)
        )
        regressors, groups = (
            {name: column.rows(kept) for name, column in part.items()}
            for part in (self.regressors, self.groups)
        )
        return Roles(self.layout, counts, time, ids, reported, regressors, others, groups=groups)


def identifying(candidates: Sequence[Column], beside: Sequence[Column]) -> list[Column] | None:
    """Return few of the candidates that, ``beside`` the others, tell all rows apart; None if none do."""
    if not candidates:
        return None if not beside or repeat(beside) else []
    filled = (column for column in candidates if not column.empty_values.any())
    if found := next((column for column in filled if not repeat([*beside, column])), None):
        return [found]
    if repeat([*beside, *candidates]):
        return None
    chosen = list(candidates)
    for column in reversed(candidates):
        if len(chosen) > 2 and not repeat([*beside, *without(chosen, [column])]):
            chosen.remove(column)
    return chosen


def label_columns(roles: Roles, numbers: NumberReader, constant: bool = False) -> list[Column]:
    """Return the spare columns that may name a series, those with a usual name first."""
    columns = [c for c in roles.others if (constant or len(c.values) > 1) and not c.empty_values.all()]
    columns = [c for c in columns if not (has_name(c.name, COUNT_NAMES) or holds_dates(c) or is_note(c.name))]
    named = [column for rank in ID_NAMES[:3] for column in columns if has_name(column.name, (rank,))]
    return named + [
        column
        for column in without(columns, named)
        if has_name(column.name, ID_NAMES) or _holds_words(column, numbers)
    ]


def _holds_words(column: Column, numbers: NumberReader) -> bool:
    """Many numbers and one word, however frequent, are numbers with a mark for a missing one."""
    if numbers.share_of_numbers(column) >= 0.8:
        return False
    return len(column.values) <= 10 or int((numbers.read_either_way(column) == -np.inf).sum()) > 1


def by_name(columns: Sequence[Column], ranks: Sequence[frozenset[str]], role: str) -> Column | None:
    for names in ranks:
        if found := only([column for column in columns if plain_name(column.name) in names], role):
            return found
    return None


def only(columns: Sequence[Column], role: str, advice: str | None = None) -> Column | None:
    if len(columns) > 1:
        raise ValueError(
            f"the {role} may be any of the columns {listed(columns)}; set {option(role)}"
            + f", or, {advice}" * bool(advice)
        )
    return columns[0] if columns else None


def repeat(columns: Sequence[Column]) -> bool:
    """Tell whether two rows agree in all of these columns."""
    n_rows = len(columns[0].codes)
    if not all(column.repeats for column in columns):
        return False
    return math.prod(len(c.values) for c in columns) < n_rows or len(combine(columns)[1]) < n_rows


def holds_dates(column: Column) -> bool:
    if column.values.inferred_type in ("datetime64", "period"):
        return True
    compact = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d" if column.is_text else r"(?!)"
    if speaks_of_weeks(column.name) or calendar_part(column.name) in ("month", "period"):
        compact += r"|(19|20)\d\d[_ ]?[0-5]\d"
    sample = column.texts(20)
    dates = [
        (column.is_text and looks_like_date(text)) or bool(re.fullmatch(compact, text)) for text in sample
    ]
    return 2 * sum(dates) > len(sample)


def holds_weeks(column: Column) -> bool:
    """Tell whether the values are the numbers of a year's weeks, whatever the column is called."""
    texts = column.texts(54)
    return all(map(str.isdecimal, texts)) and {*map(int, texts)} | {53} == {*range(1, 54)}


def holds_clocks(column: Column) -> bool:
    return column.is_text and all(re.match(r"\d\d?:\d\d", text) for text in column.texts(200))


def numbers_the_rows(column: Column) -> bool:
    if len(column.values) < max(len(column.codes), 3):
        return False
    texts = column.values.astype(str)[column.codes]
    return bool(texts.str.fullmatch(r"\d{1,18}").all() and (np.diff(texts.astype(np.int64)) == 1).all())

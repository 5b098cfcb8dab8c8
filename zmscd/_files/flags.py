"""The marks that statistical offices put on their numbers: in the cell, or in a column beside it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from zmscd._files.cells import Cells, Column, combine
from zmscd._util.names import plain_name

DASHES = ("-", "–", "—", "−")
_CORNER = re.compile(r"(\w+(?:,\w+)*)\\\w+")  # Eurostat's, as in sex,unit,geo\TIME_PERIOD
_FLAGGED = re.compile(r"(:|-?[\d.]+) *[a-z]{0,4} ?(@[A-Z]+)?")
_NO_COUNT = re.compile(r"N|U|N[NPC]")  # the CDC's: not reportable, unavailable, not notifiable, not published


def without_flags(cells: Cells) -> Cells:
    """Take the flags off the numbers of one of Eurostat's tables, and give each part of its ids a column."""
    first, *others = cells.columns
    if not (corner := _CORNER.fullmatch(first.values[first.codes[0]])):
        return cells
    names, parts = corner[1].split(","), []
    split = [text.split(",") if text else [""] * len(names) for text in first.values]
    split[first.codes[0]] = names
    if len(names) > 1 and all(len(each) == len(names) for each in split):
        parts = [Column.of_text(first.codes, texts) for texts in zip(*split, strict=True)]

    def bare(text: str) -> str:
        return text if (match := _FLAGGED.fullmatch(text)) is None else match[1].replace(":", "NA")

    others = [Column.of_text(column.codes, map(bare, column.values)) for column in others]
    return replace(cells, columns=[first, *parts, *others])


def with_flag_column(counts: Column, others: Sequence[Column]) -> Column:
    """The CDC leaves a count empty, and says beside it why: a dash for no case, or a letter for no count."""
    flags = [column for column in others if plain_name(column.name) == plain_name(counts.name) + "flag"]
    if len(flags) != 1 or not counts.missing_values.any():
        return counts
    codes, rows = combine([counts, flags[0]])
    texts, marks = (np.array(c.texts(), dtype=object)[c.codes[rows]] for c in (counts, flags[0]))
    lacks = counts.missing_values[counts.codes[rows]]
    texts[lacks & np.isin(marks, DASHES)] = "0"
    texts[lacks & np.array([bool(_NO_COUNT.fullmatch(mark)) for mark in marks])] = "NA"
    return replace(counts, codes=codes).recoded(pd.Index(texts, dtype=object))

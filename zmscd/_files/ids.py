"""The series of each row, from one id column or several."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from zmscd._files.cells import PLAIN_INTEGER, Cells, Column, combine

_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}  # as Asian keyboards type ASCII


def read_ids(cells: Cells, columns: Sequence[Column]) -> Column:
    """Return a column whose values are the sorted ids: a MultiIndex if they have several parts."""
    empty = [column.empty_values for column in columns]
    if all(marked.any() for marked in empty):
        nameless = np.logical_and.reduce([m[column.codes] for m, column in zip(empty, columns, strict=True)])
        if nameless.any():
            raise ValueError(f"{cells.where(columns[0], int(nameless.argmax()))}: the id is missing")
    parts = [sort_ids(column) for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes, rows = combine(parts)
    return Column("", codes, pd.MultiIndex.from_arrays([part.values[part.codes[rows]] for part in parts]))


def sort_ids(column: Column) -> Column:
    """Ids are integers if that changes none of them, and text otherwise."""
    if not column.is_text and not column.values.hasnans:
        return column.recoded(column.values)
    labels = ["" if empty else text for empty, text in zip(column.empty_values, column.texts(), strict=True)]
    if not "".join(labels).isascii():
        alike = Counter(map(as_seen, labels))
        labels = [as_seen(label) if alike[as_seen(label)] > 1 else label for label in labels]
    is_integer = all(map(PLAIN_INTEGER.fullmatch, labels))
    return column.recoded(pd.Index([int(label) for label in labels] if is_integer else labels))


def as_seen(text: str) -> str:
    """Return an id without the differences that nobody sees, such as a no-break space."""
    text = re.sub("[\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", unicodedata.normalize("NFC", text))
    return re.sub(r"[^\S\x00-\x7f]", " ", text.translate(_FULL_WIDTH)).strip()


def join_parts(ids: pd.Index) -> pd.Index:
    """Return one label for each id: its parts with / between them, without the empty ones if that will do."""
    if not isinstance(ids, pd.MultiIndex):
        return ids
    labels = pd.Index(["/".join(str(part) for part in key if part != "") for key in ids])
    return labels if labels.is_unique else pd.Index(list(map(str, ids)))

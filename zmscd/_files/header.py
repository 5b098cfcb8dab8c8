"""Finds the table among a file's rows: its header, and the titles, blanks and totals around it."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from zmscd._files.cells import FORMULA, MISSING, Cells, Column, option
from zmscd._files.roles import KNOWN_NAMES, UNNAMED, looks_like_date, plain_name

_SAMPLE_ROWS = 100
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d\s.,'’]*(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


def find_table(cells: Cells, given_names: Collection[str]) -> Cells:
    """Return the rows of data under the header's names; a column without one is ``column 1``, and so on."""
    filled = np.zeros(len(cells.lines), dtype=np.int32)
    for column in cells.columns:
        filled += ~column.equals("")
    rows = np.flatnonzero(filled)
    if len(rows) == 0:
        raise ValueError("the file is empty")
    top = _texts(cells, rows[:_SAMPLE_ROWS])
    place, first = _find_header(top, KNOWN_NAMES | {plain_name(name) for name in given_names})
    names = [""] * len(cells.columns) if place is None else top[place]
    rows = rows[first:]
    rows = rows[: len(rows) - _count_footer(_texts(cells, rows[-20:]), sum(map(bool, names)))]
    if place is not None and not any(map(_is_value, names)):  # files joined end to end repeat their header
        repeated = np.logical_and.reduce(
            [c.equals(n) for c, n in zip(cells.columns[:5], names, strict=False)]
        )
        rows = rows[~repeated[rows]]
    if len(rows) == 0:
        raise ValueError("the file has a header but no rows of data")
    last_named = max((j for j, name in enumerate(names) if name), default=len(names))
    columns = []
    for j, (column, name) in enumerate(zip(cells.columns, names, strict=True)):
        column = replace(column.rows(rows), name=name or f"{UNNAMED}{j + 1}")
        used = column.values.to_numpy() != ""
        if j > last_named and cells.delimiter and used.any():
            raise ValueError(
                f"line {cells.lines[rows[column.first_row(used)]]} has more cells than the header; put "
                f"quotes around values that contain {cells.delimiter!r}, or set {option('delimiter')}"
            )
        if name or used.any():
            columns.append(_unescaped(column) if cells.delimiter else column)
    return replace(cells, columns=columns, lines=cells.lines[rows])


def _texts(cells: Cells, rows: np.ndarray) -> list[list[str]]:
    return np.stack([column.values.to_numpy()[column.codes[rows]] for column in cells.columns], 1).tolist()


def _is_value(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) or looks_like_date(text)


def _is_label(text: str) -> bool:
    return text.casefold() not in MISSING and not _is_value(text)


def _find_header(rows: list[list[str]], known: Collection[str]) -> tuple[int | None, int]:
    """Return the place of the header, if there is one, and of the first row of data."""
    body = rows[len(rows) // 2 :][-20:]
    columns = list(zip(*body, strict=True))
    valued = [j for j, texts in enumerate(columns) if sum(map(_is_value, texts)) > sum(map(_is_label, texts))]
    width = sorted(sum(map(bool, row)) for row in body)[len(body) // 2]

    def is_data(row: list[str]) -> bool:
        if valued and not row[valued[0]] and looks_like_date(max(columns[valued[0]])):
            return False  # the blank corner of a table whose other names are numbers
        texts = [row[j] for j in valued]
        return not any(map(_is_label, texts)) and (any(map(_is_value, texts)) or width == 1)

    def rank(place: int) -> tuple[int, int, int]:
        names = sum(plain_name(text) in known for text in rows[place])
        return names, sum(map(bool, rows[place])), -place if names else place

    start = next((place for place, row in enumerate(rows) if is_data(row)), 1) if valued else 1
    # A line such as "Exported,2024-05-01" looks like data, so a row of known names may still follow.
    later = [p for p in range(start, len(rows)) if not any(map(_is_value, rows[p])) and rank(p)[0]]
    candidates = [p for p in [*range(start), *later] if 2 * rank(p)[1] > width or rank(p)[0]]
    candidates = [p for p in candidates if not rows[p][0].startswith(("```", "sep="))]
    if not candidates:
        return None, start
    place = max(candidates, key=rank)
    if any(map(looks_like_date, rows[place][:1])) and not rank(place)[0]:
        return None, place  # data with a bad value, which must not vanish as a header
    following = rows[place + 1] if place + 2 < len(rows) else []
    has_units = len(valued) > 1 and following and not re.search(r"\d", "".join(following[j] for j in valued))
    return place, place + 1 + bool(has_units and not all(text.casefold() in MISSING for text in following))


def _count_footer(rows: list[list[str]], n_names: int) -> int:
    """Count the last rows that are totals or notes."""
    for count, row in enumerate(reversed(rows)):
        texts = [text for text in row if text]
        is_note = len(texts) == 1 and _is_label(texts[0]) and texts[0] == row[0]
        is_note = is_note and (n_names > 1 or texts[0].startswith(("```", "#")))
        # A series may be called Total, but then it has a time, or other rows.
        is_total = bool(_TOTAL.fullmatch(texts[0])) and not any(map(looks_like_date, texts))
        is_total = is_total and sum(texts[0] in other for other in rows) == 1
        if not (is_note or is_total):
            return count
    return len(rows)


def _unescaped(column: Column) -> Column:
    """Drop the apostrophe that keeps a spreadsheet from running a text."""

    def unescape(text: str) -> str:
        return text[1:] if text.startswith("'") and FORMULA.match(text) else text

    marked = "'" in "".join(column.values.tolist())
    plain = Column.of_text(column.codes, map(unescape, column.values)).rows(slice(None)) if marked else column
    return replace(plain, name=unescape(column.name))

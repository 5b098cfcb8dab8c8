"""Finds the table among a file's rows: its header, and the titles, blanks and totals around it."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from zmscd._files.cells import FORMULA, MISSING, PLAIN_INTEGER, Cells, Column
from zmscd._files.names import (
    ID_NAMES,
    UNNAMED,
    calendar_part,
    has_name,
    is_usual,
    looks_like_date,
    speaks_of_time,
)
from zmscd._files.options import Options, option
from zmscd._files.steps import is_run_of_steps, read_step, with_years
from zmscd._util.names import plain_name

_SAMPLE_ROWS = 100
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d\s.,'’]*(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


def find_table(cells: Cells, options: Options, finders: tuple[Callable, Callable] | None = None) -> Cells:
    """Return the rows of data under the header's names; a column without one is ``column 1``, and so on.

    A table that holds no counts has its own ``finders`` of the header and the footer.
    """
    find_header, count_footer = finders or (_find_header, _count_footer)
    filled = np.zeros(len(cells.lines), dtype=bool)
    for column in cells.columns:
        filled |= ~column.equals("")
    rows = np.flatnonzero(filled)
    if len(rows) == 0:
        raise ValueError("the file is empty")
    given = [options.count or "", options.reported or "", *options.time, *options.id, *options.regressors]
    given = [plain_name(part) for name in given for part in (name, *name.split(","))]
    top = _texts(cells, rows[:_SAMPLE_ROWS])
    n_notes = next((n for n, row in enumerate(reversed(top)) if any(row[1:]) or not _is_label(row[0])), 0)
    top = top[:-n_notes] if 10 < n_notes < len(top) - 2 else top  # a long footer is no sample of the data
    names, first = find_header(top, set(given) - {""}, MISSING | set(map(str.casefold, options.missing)))
    header_line = cells.lines[rows[first - 1]] if names else 0
    names, rows = names or [""] * len(cells.columns), rows[first:]
    n_footer = count_footer(_texts(cells, rows[-_SAMPLE_ROWS:]), names)
    footer_line = cells.lines[rows[-n_footer]] if n_footer else np.inf
    rows = rows[: len(rows) - n_footer]
    if len(rows) and len(cells.columns) == 1 and options.blank is not None:
        rows = np.arange(rows[0], rows[-1] + 1)  # the only cell of an empty line
    if header_line and not any(map(_is_value, names)):  # files joined end to end repeat their header
        repeated = np.logical_and.reduce(
            [c.equals(n) for c, n in zip(cells.columns[:5], names, strict=False)]
        )
        rows = rows[~repeated[rows]] if repeated.sum() > 1 else rows
    if len(rows) == 0:
        unsaved = [cell for column in cells.columns for cell in column.unsaved_formulas.values()]
        cause = f"; the formula in cell {unsaved[0]} has no stored value" if unsaved else ""
        raise ValueError(f"the file has a header but no rows of data{cause}")
    kept = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
    last_named = max((j for j, name in enumerate(names) if name), default=len(names))
    columns = []
    for j, (column, name) in enumerate(zip(cells.columns, names, strict=True)):
        formulas = {
            line: cell for line, cell in column.unsaved_formulas.items() if header_line < line < footer_line
        }
        column = replace(column.rows(kept), name=name or f"{UNNAMED}{j + 1}", unsaved_formulas=formulas)
        used = column.values.to_numpy() != ""
        if j > last_named and cells.delimiter and used.any():
            raise ValueError(
                f"line {cells.lines[rows[column.first_row(used)]]} has more cells than the header; put "
                f"quotes around values that contain {cells.delimiter!r}, or set {option('delimiter')}"
            )
        if name or used.any():
            columns.append(_unescaped(column) if cells.delimiter else column)
    return replace(cells, columns=columns, lines=cells.lines[kept])


def _texts(cells: Cells, rows: np.ndarray) -> list[list[str]]:
    return np.stack([column.values.to_numpy()[column.codes[rows]] for column in cells.columns], 1).tolist()


def _is_value(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) or looks_like_date(text)


def _is_label(text: str, missing: Collection[str] = MISSING) -> bool:
    return text.casefold() not in missing and not _is_value(text)


def _find_header(
    rows: list[list[str]], given: Collection[str], missing: Collection[str]
) -> tuple[list[str] | None, int]:
    """Return the header, if there is one, and the place of the first row of data."""
    is_label = partial(_is_label, missing=missing)
    body = rows[len(rows) // 2 :][-20:]
    columns = list(zip(*body, strict=True))
    valued = [j for j, texts in enumerate(columns) if sum(map(_is_value, texts)) > sum(map(is_label, texts))]
    width = sorted(sum(map(bool, row)) for row in body)[len(body) // 2]

    def names_steps(row: list[str]) -> bool:
        """Dates or a run of numbers above columns of counts, or anything beside a name such as sku."""
        above_counts = [row[j] for j in valued if row[j] and not any(map(looks_like_date, columns[j]))]
        steps = [read_step(text) for text in above_counts if not _NUMBER.fullmatch(text) or "." in text[:-4]]
        n_dates = sum(step is not None and step[0] == "dates" for step in steps)
        names_ids = any(
            has_name(text, ID_NAMES[:3]) and text not in columns[j] for j, text in enumerate(row[:20])
        )
        return (
            2 * n_dates > len(above_counts) or is_run_of_steps(row) or (names_ids and len(above_counts) > 0)
        )

    def is_data(row: list[str]) -> bool:
        if valued and not row[valued[0]] and _holds_times(columns[valued[0]], is_first=valued[0] == 0):
            return False  # the blank corner of a table whose other names are numbers
        texts = [row[j] for j in valued]
        return (
            not any(map(is_label, texts))
            and not (len(rows) == 1 and _is_row_of_dates(row))
            and (any(map(_is_value, texts)) or width == 1)
            and not names_steps(row)
        )

    def rank(place: int) -> tuple[int, int, int]:
        names = sum(is_usual(text) or plain_name(text) in given for text in rows[place] if text)
        return names, sum(map(bool, rows[place])), -place if names else place

    start = next((place for place, row in enumerate(rows) if is_data(row)), 1) if valued else 1
    # A line such as "Exported,2024-05-01" looks like data, so a row of known names may still follow.
    later = [p for p in range(start, len(rows)) if not any(map(_is_value, rows[p])) and rank(p)[0]]
    candidates = [p for p in [*range(start), *later] if 2 * rank(p)[1] > width or rank(p)[0]]
    candidates = [p for p in candidates if not rows[p][0].startswith(("```", "sep="))]
    if not candidates:
        return None, start
    place = max(candidates, key=lambda p: (rank(p)[0], _is_row_of_dates(rows[p]), rank(p)))
    header, following = rows[place], rows[place + 1] if place + 2 < len(rows) else []
    if place + 1 < start and rank(place)[1] <= 2 < rank(place + 1)[1]:
        return _pivot_header(header, rows[place + 1]), place + 2
    if place and not header[0] and rank(place - 1)[1] == 2 == sum(map(is_label, rows[place - 1][:2])):
        header = _pivot_header(rows[place - 1], header)
    header = with_years(header, rows[place - 1]) if place else header
    if looks_like_date(header[0]) and not rank(place)[0] and not names_steps(header):
        return None, place  # data with a bad value, which must not vanish as a header
    under_values = "".join(following[j] for j in valued) if following else ""
    has_units = len(valued) > 1 and not re.search(r"\d", under_values) and any(map(is_label, following))
    if has_units and _has_steps(header) and any(text and j not in valued for j, text in enumerate(following)):
        has_units = False  # a series without a count, in a file with one row a series
    return header, place + 1 + has_units


def _is_row_of_dates(row: list[str]) -> bool:
    steps = [read_step(text) for text in row[:40] if not _NUMBER.fullmatch(text)]
    return 2 * sum(step is not None and step[0] == "dates" for step in steps) > max(len(row[:40]), 5)


def _holds_times(texts: Sequence[str], is_first: bool) -> bool:
    """Tell whether a column holds dates or, as the first one, numbers the rows."""
    numbers = [int(text) for text in texts if is_first and PLAIN_INTEGER.fullmatch(text)]
    return looks_like_date(max(texts)) or (len(numbers) == len(texts) > 4 and set(np.diff(numbers)) == {1})


def _pivot_header(captions: list[str], names: list[str]) -> list[str]:
    """A pivot table says what its rows and columns are, and names the columns a line below."""
    across = calendar_part(captions[1])
    steps = [f"{across} {name}" if across and re.fullmatch(r"\d{1,4}", name) else name for name in names[1:]]
    return [names[0] or captions[0], *steps]


def _has_steps(names: list[str]) -> bool:
    return 2 * sum(read_step(name) is not None for name in names) > len(names) > 3 and not speaks_of_time(
        names[0]
    )


def _count_footer(rows: list[list[str]], names: list[str]) -> int:
    """Count the last rows that are totals or notes."""
    for count, row in enumerate(reversed(rows)):
        texts = [text for text in row if text]
        is_note = len(texts) == 1 and _is_label(texts[0]) and texts[0] == row[0]
        is_note = is_note and (sum(map(bool, names)) > 1 or texts[0].startswith(("```", "#")))
        if (
            is_note
            and _has_steps(names)
            and _is_label(rows[0][0])
            and len({other[0] for other in rows[:3]}) == len(rows[:3])
        ):
            is_note = bool(re.search(r"^\W|:|(\s\S+){4}", texts[0]))  # else it is a series without a count
        # A series may be called Total, but then it has a time, or other rows.
        is_total = bool(TOTAL.fullmatch(texts[0])) and not any(map(looks_like_date, texts))
        is_total = is_total and sum(texts[0] in other for other in rows) == 1
        if not (is_note or is_total):
            return count
    return len(rows)


def _unescaped(column: Column) -> Column:
    """Drop the apostrophe that keeps a spreadsheet from running a text."""

    def unescape(text: str) -> str:
        return text[1:] if text.startswith("'") and FORMULA.match(text) else text

    marked = "'" in "".join(column.texts())
    plain = Column.of_text(column.codes, map(unescape, column.values)).rows(slice(None)) if marked else column
    return replace(plain, name=unescape(column.name))

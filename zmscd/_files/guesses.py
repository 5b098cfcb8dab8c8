"""Which columns hold the time, the id and the counts, where steps run down the file."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from zmscd._files.cells import MISSING, Column, combine, listed, without
from zmscd._files.names import (
    CALENDAR_NAMES,
    COUNT_NAMES,
    ID_NAMES,
    MONTH,
    PIECES,
    TIME_NAMES,
    UNNAMED,
    calendar_part,
    has_name,
    is_note,
    speaks_of_time,
)
from zmscd._files.numbers import NumberReader
from zmscd._files.options import Options, doubt, option
from zmscd._files.reports import report_advice
from zmscd._files.steps import find_blocks
from zmscd._files.traits import (
    EACH_ROW,
    Roles,
    by_name,
    holds_clocks,
    holds_dates,
    holds_weeks,
    identifying,
    label_columns,
    numbers_the_rows,
    only,
    repeat,
)
from zmscd._util.names import plain_name

_PART_VALUE = re.compile(rf"\D*\d+(\.0)?|{MONTH}", re.IGNORECASE)
_SERIAL_NAME = re.compile(
    r"(transaction|invoice|receipt|member|customer|ticket|id|zip)(id|no|nr|number|code)?"
)
_QUANTITY = re.compile(rf"{PIECES.replace(' ', '|')}|items|bottles|packs|menge|anzahl|(qty|quantity)sold")
EVENT_ADVICE = (
    f"if each row is one event, set {option('sum', True)}, {option('count', EACH_ROW)} and a step such as "
    f"{option('freq', 'D')}"
)


def guess_time(columns: Sequence[Column]) -> list[Column]:
    """Return no column, one, or the parts of a time: a date and an hour, or a year and what divides it."""
    found = by_name(columns, TIME_NAMES[:2], "time")
    if found is None:
        dates = [column for column in columns if holds_dates(column)]
        dates = [c for c in dates if plain_name(c.name) not in ("season", "saison")] or dates
        # A column with one date throughout says when the file was made.
        dates = [column for column in dates if len(column.values) > 1] or dates
        found = only(dates, "time", report_advice(dates))
    if found is not None:
        clocks = [c for c in columns if plain_name(c.name) in ("time", "uhrzeit") and holds_clocks(c)]
        return [found, *(clocks[:1] if ":" not in "".join(found.texts(20)) else [])]
    if found := by_name(columns, TIME_NAMES[2:], "time"):
        return [found]
    plain = [column for column in columns if plain_name(column.name) in CALENDAR_NAMES]
    # A name in another language, such as Tag or KW, may be no time at all.
    others = [c for c in without(columns, plain) if calendar_part(c.name) not in (None, "hour")]
    others = [column for column in others if _holds_parts(column)]
    others = [column for column in others if not has_name(column.name, COUNT_NAMES)] or others
    for candidates in (plain, plain + others):
        for parts in (["year", "month", "day"], ["year", "month"], ["year", "week"], ["year", "quarter"]):
            kinds = [
                [column for column in candidates if calendar_part(column.name) == part] for part in parts
            ]
            # Beside years that never repeat, KW is more likely Kuwait than a week.
            if all(kinds) and (candidates is plain or kinds[0][0].repeats or len(kinds[0][0].codes) <= 2):
                return [column for kind in kinds if (column := only(kind, "time"))]
    for year, week in itertools.pairwise(columns):
        if calendar_part(year.name) == "year" and year.repeats and holds_weeks(week) and not _is_named(week):
            return [year, week]
    ids = [column for column in columns if has_name(column.name, ID_NAMES)]
    others = [c for c in others if len(columns) > 1 and plain_name(c.name) not in ("tag", "dia", "dag")]
    others = [column for column in others if not repeat([*ids, column])]
    found = only(plain, "time") or only(others, "time")
    return [] if found is None else [found]


def _holds_parts(column: Column) -> bool:
    texts = [text for text in column.texts(20) if text.casefold() not in MISSING]
    return bool(texts) and all(map(_PART_VALUE.fullmatch, texts))


def _is_named(column: Column) -> bool:
    return has_name(column.name, (*ID_NAMES, *COUNT_NAMES))


def row_numbers(columns: Sequence[Column]) -> list[Column]:
    is_time = len(columns) > 1 and numbers_the_rows(columns[0]) and not has_name(columns[0].name, COUNT_NAMES)
    return [columns[0]] if is_time else []


def take_hours(roles: Roles) -> None:
    if (hours := _hours(roles)) and repeat([*roles.id, *roles.time, *roles.reported]):
        roles.time, roles.others = roles.time + hours, without(roles.others, hours)


def guess_id(roles: Roles, numbers: NumberReader, summing: bool) -> list[Column]:
    columns = roles.others
    if found := by_name(columns, ID_NAMES[:1], "id"):
        return [found]
    if dimensions := _sdmx_dimensions(roles):
        return dimensions
    if summing:  # rows without an id are left out, and no guess may cost much of a file
        columns = [c for c in columns if _is_mostly_filled(c)]
    time = roles.time + _hours(roles) + roles.reported if roles.time else []
    several = summing or (bool(time) and repeat(time))
    one_time = bool(time) and all(len(part.values) == 1 for part in time)
    # A column called id that differs in every row numbers the rows, not the series.
    serials = [c for c in columns if plain_name(c.name) == "id" and len(c.codes) > 10 and not one_time]
    repeating = [column for column in columns if column.repeats or (several and column not in serials)]
    named = [column for column in repeating if has_name(column.name, ID_NAMES[1:2])]
    if len(named) == 1 or not several or (summing and named):
        return [found] if (found := only(named, "id")) else []
    labels = [
        column for column in label_columns(roles, numbers) if column in repeating and column not in time
    ]
    if summing:
        labels = [column for column in labels if column.repeats or has_name(column.name, ID_NAMES)]
        found = by_name(repeating, ID_NAMES[2:3], "id")
        return [found] if found else labels if len(labels) == 1 else []
    if [column.name for column in columns] == [f"{UNNAMED}1", f"{UNNAMED}3"]:
        return [columns[0]]  # id, time and count without a header
    enough = [column for column in labels if not repeat([*time, column])]
    enough = [column for column in enough if column.repeats or one_time or len(labels) == 1]
    # A code and a name for the same thing are one choice.
    if enough and len(combine(enough)[1]) == min(len(column.values) for column in enough):
        return [min(enough, key=lambda column: column.empty_values.any())]
    only(enough, "id")
    return named[:1] or (labels if len(labels) == 1 else [])


def _is_mostly_filled(column: Column) -> bool:
    most = 0.5 if has_name(column.name, ID_NAMES) else 0.2
    return not column.empty_values.any() or bool(column.empty_values[column.codes].mean() <= most)


def _sdmx_dimensions(roles: Roles) -> list[Column]:
    """In SDMX-CSV the columns before the value name the series, each perhaps with its label beside it."""
    if not {"DATAFLOW", "STRUCTURE_ID"} & {column.name for column in roles.others} or not roles.time:
        return []
    before = itertools.takewhile(lambda column: column.name != "OBS_VALUE", roles.others)
    codes = [c for c in before if c.name != "LAST UPDATE" and len(c.values) > 1 and c.name != "Time"]
    distinct = {pd.factorize(column.codes)[0].tobytes(): column for column in codes[::-1]}  # without labels
    return [column for column in codes if column in distinct.values()]


def complete_id(roles: Roles, groups: list[Column], summing: bool) -> list[Column]:
    """Add those columns of groups to a guessed id without which the series could not be told apart."""
    groups = [column for column in groups if len(column.values) > 1]
    if summing or not roles.time:
        for column in groups[::-1]:  # a store's region adds nothing to the store
            rest = without(groups, [column])
            groups = rest if rest and len(combine(rest)[1]) == len(combine(groups)[1]) else groups
        return roles.id or groups
    time = roles.time + _hours(roles) + roles.reported
    return (repeat([*time, *roles.id]) and identifying([*groups, *roles.id], time)) or roles.id


def suggest_id(roles: Roles, numbers: NumberReader, columns: list[Column]) -> list[Column] | None:
    """Return the columns that would give each series each time once, if the series are then long enough."""
    wholes = [column for column in roles.others if column.repeats and numbers.share_of_wholes(column) > 0.9]
    labels = [column for column in label_columns(roles, numbers) if column.repeats]
    for more in (labels, [*labels, *without(wholes, labels)[:4]]):
        if found := identifying([*roles.id, *more[:8]], roles.time + roles.reported):
            (codes, series), names = combine(found), [column.name for column in columns]
            return sorted(found, key=lambda c: names.index(c.name)) if 2 * len(series) <= len(codes) else None
    return None


def guess_counts(roles: Roles, numbers: NumberReader, options: Options, expects_columns: bool) -> None:
    """Find the count column, or one column for each series."""
    columns = _series_columns(roles.others, numbers)
    found = None if options.layout == "columns" else by_name(roles.others, COUNT_NAMES, "count")
    if found is not None:
        if plain_name(found.name) in ("value", "sales"):  # beside a quantity, these may be money
            only([c for c in roles.others if c is found or _QUANTITY.fullmatch(plain_name(c.name))], "count")
        if options.sum and plain_name(found.name) == "value":
            _doubt_money(found, columns, numbers)
        roles.counts = [found]
        return
    numeric = [column for column in columns if numbers.share_of_numbers(column) >= 0.5]
    # An empty column is a series without counts only in a file that may have one column a series.
    spare = [c for c in numeric if (roles.id or is_note(c.name)) and c.empty_values.all()]
    numeric = without(numeric, spare) or numeric
    if options.sum:
        numeric = [column for column in numeric if not _SERIAL_NAME.fullmatch(plain_name(column.name))]
    may_be_wide = options.layout is None and options.wide is None and not roles.id and not options.regressors
    may_be_wide = may_be_wide and not (roles.time and repeat(roles.time))
    if options.layout == "columns":
        roles.layout, roles.counts = "columns", columns
    elif may_be_wide and expects_columns and numeric:
        roles.layout, roles.counts = "columns", numeric
    elif options.sum and not numeric:
        return  # a list of cases, each of which counts 1
    elif len(numeric) == 1 or len(columns) <= 1:
        roles.counts = numeric or columns
        if options.sum and roles.time and _may_be_events(roles):
            doubt(
                f"column {numeric[0].name!r} was added up; name it with {option('count')} if that is right, "
                f"or set {option('count', EACH_ROW)} to count the rows"
            )
    elif may_be_wide and numeric and all(numbers.share_of_wholes(column) >= 0.8 for column in numeric):
        if all(column.name.startswith(UNNAMED) for column in numeric):
            raise ValueError(
                f"the file has {len(numeric)} columns of numbers and no header; name the counts with "
                f"{option('count')} as in '{numeric[-1].name}', or set {option('layout')} to columns or rows "
                "if each of those is a series"
            )
        roles.layout, roles.counts = "columns", numeric
        _doubt_columns(roles, without(columns, numeric))
    else:
        rows = f", or {option('count', EACH_ROW)} to count the rows" if options.sum else ""
        rows = rows or f"; {EVENT_ADVICE}" * bool(roles.time and _may_be_events(roles))
        rows = rows or ("" if roles.time else f", or {option('layout', 'rows')} if each row is a series")
        raise ValueError(
            f"cannot tell which column holds the counts among {listed(numeric or roles.others)}; set "
            f"{option('count')}{rows}"
        )
    if not roles.counts:
        raise ValueError("the file has no column of counts")


def _may_be_events(roles: Roles) -> bool:
    return ":" in "".join(roles.time[-1].texts(9)) or repeat([*roles.id, *roles.time])


def _doubt_money(value: Column, columns: list[Column], numbers: NumberReader) -> None:
    others = [c for c in without(columns, [value]) if not _SERIAL_NAME.fullmatch(plain_name(c.name))]
    others = [c for c in others if not has_name(c.name, ID_NAMES) and not c.empty_values.all()]
    if others := [column for column in others if numbers.share_of_wholes(column) == 1]:
        doubt(
            f"column {value.name!r} was added up; if it holds money, name the counts among "
            f"{listed(others, 4)} with {option('count')}"
        )


def doubt_order(roles: Roles) -> None:
    for column in [*roles.others, *(roles.counts if roles.layout == "columns" else [])]:
        texts = np.array(column.texts(), dtype=object)[column.codes[:200]]
        steps = np.diff([int(digits[:18] or 0) for digits in (re.sub(r"\D", "", text) for text in texts)])
        runs = len(steps) >= 4 and max(np.mean(steps == 1), np.mean(steps == -1)) > 0.8
        ordered = len(steps) >= 2 and max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9
        is_spare = column in roles.others and len(column.values) > 1
        if runs or (speaks_of_time(column.name) and (ordered or is_spare)):
            doubt(
                f"the rows were taken in the file's order, oldest first, although column {column.name!r} "
                f"looks like a time; name it with {option('time')} if it is one"
            )
            return


def _hours(roles: Roles) -> list[Column]:
    """Return the column of hours, where the time is only the day."""
    if any(":" in text for part in roles.time for text in part.texts(20)):
        return []
    if not (holds_dates(roles.time[0]) or len(roles.time) == 3):
        return []
    hours = [column for column in roles.others if calendar_part(column.name) == "hour"]
    if len(roles.time) == 1:
        hours += [c for c in roles.others if re.search("time|zeit", plain_name(c.name)) and holds_clocks(c)]
    return hours[:1]


def _doubt_columns(roles: Roles, texts: list[Column]) -> None:
    """Speak up where columns are taken for series although the rows look more like it."""
    years = [block.columns for block in find_blocks(roles.counts) if block.part == "year"]
    parts = [calendar_part(column.name) for column in roles.time if len(column.values) <= 53]
    if roles.counts in years and parts in (["week"], ["month"], ["quarter"]):
        doubt(
            f"each year was read as a series of its own; set {option('layout', 'rows')} to put the years end "
            f"to end, or {option('layout', 'columns')}"
        )
    first = [*roles.time[:1], *texts[:1], *(c for c in roles.counts[:1] if has_name(c.name, ID_NAMES[1:]))]
    blocks = [block.columns for block in find_blocks(roles.counts) if len(block.steps) > 2]
    if not first and (len(roles.counts) > len(roles.counts[0].codes) or roles.counts[1:] in blocks):
        first = roles.counts
    if not first or (roles.time and guess_time(roles.time)):
        return
    advice = f"set {option('layout', 'rows')} if each row is a series, or {option('layout', 'columns')}"
    if has_name(first[0].name, ID_NAMES) and not numbers_the_rows(first[0]):
        raise ValueError(
            f"the rows have a {first[0].name!r} and several columns of counts; name one with "
            f"{option('count')}, or {advice}"
        )
    if not roles.time or len(roles.counts) > len(first[0].codes) or has_name(first[0].name, ID_NAMES[1:]):
        doubt(f"each column was read as a series, and each row as a step; {advice}")


def _series_columns(columns: Sequence[Column], numbers: NumberReader) -> list[Column]:
    """Leave out the columns that are part of a date, or that only number the rows."""
    named = [column for column in columns if plain_name(column.name) not in CALENDAR_NAMES]
    # A short name such as KW or Mes may be that of a series.
    parts = [column for column in named if len(plain_name(column.name)) > 4 and calendar_part(column.name)]
    named = without(named, [column for column in parts if _advances_like_a_date(column, numbers)]) or named
    if len(named) > 1 and named[0].name.startswith(UNNAMED) and numbers_the_rows(named[0]):
        return named[1:]
    return named


def _advances_like_a_date(column: Column, numbers: NumberReader) -> bool:
    """Tell the number of a week from the counts under a name such as ``Current week``."""
    values = numbers.read_either_way(column)[column.codes[:500]]
    if len(values) < 2 or np.isinf(values).all():
        return True
    values = np.where(np.isfinite(values), values, np.nan)
    return bool(np.mean(values > 0) > 0.8 and np.mean(np.abs(np.diff(values)) <= 1) > 0.7)

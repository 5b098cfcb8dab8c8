"""The layout of a file, and which columns hold the count, the time and the id where the user has not said."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from zmscd._files.cells import Column, combine, listed, without
from zmscd._files.names import (
    CALENDAR_NAMES,
    COUNT_NAMES,
    ID_NAMES,
    TIME_NAMES,
    UNNAMED,
    calendar_part,
    has_name,
    looks_like_date,
    plain_name,
    speaks_of_time,
    speaks_of_weeks,
)
from zmscd._files.numbers import NumberReader
from zmscd._files.options import Options, doubt, option
from zmscd._files.steps import Block, find_blocks

NO_ID, EACH_ROW = "none", "rows"  # what id= and count= take in place of a column


@dataclass
class Roles:
    layout: str = "long"
    counts: list[Column] = field(default_factory=list)  # none if each row counts 1, or no count is wanted
    time: list[Column] = field(default_factory=list)
    id: list[Column] = field(default_factory=list)
    regressors: dict[str, Column] = field(default_factory=dict)
    others: list[Column] = field(default_factory=list)
    steps: Block | None = None  # of the layout "rows"


def assign_roles(
    columns: Sequence[Column], numbers: NumberReader, options: Options, earlier: Options, with_counts: bool
) -> Roles:
    """Give each column its part. The ``earlier`` file's names count as given, where this one has them."""
    options = _with_earlier_names(columns, options, earlier)
    blocks = find_blocks(columns) if with_counts else []
    names_block = options.count is not None and not matching(columns, options.count)
    names_block = names_block and any(b.prefix == plain_name(options.count or "") for b in blocks)
    counts_rows = options.sum and _is_keyword(columns, [options.count], EACH_ROW)
    no_id = _is_keyword(columns, options.id, NO_ID)
    roles = Roles(
        counts=find_columns(columns, [] if names_block or counts_rows else [options.count], "count"),
        time=find_columns(columns, options.time, "time"),
        id=find_columns(columns, [] if no_id else options.id, "id"),
        regressors={n: find_columns(columns, [n], "covariate or exposure")[0] for n in options.regressors},
    )
    named = [*roles.counts, *roles.time, *roles.id, *roles.regressors.values()]
    if len(set(named)) < len(named) or len(roles.regressors) < len(options.regressors):
        raise ValueError(f"one column cannot play two parts: {listed(named)}")
    roles.others = without(columns, named)

    if with_counts and options.layout in (None, "rows") and not roles.counts and not counts_rows:
        layout = "rows" if names_block else options.layout
        roles.steps = _choose_steps(roles, numbers, replace(options, layout=layout), earlier.layout == "rows")
    elif with_counts and options.layout == "rows":
        raise ValueError(f"with one row a series, {option('count')} takes the steps' prefix, not a column")
    if roles.steps is not None:
        return _complete_rows(roles, numbers, options, no_id)

    guesses_time = not roles.time
    if guesses_time:
        roles.time = guess_time(roles.others) or _row_numbers(roles.others)
        roles.others = without(roles.others, roles.time)
    if options.layout != "columns" and not roles.id and not no_id:
        roles.id = _guess_id(roles, numbers, options.sum)
        roles.others = without(roles.others, roles.id)
    if guesses_time and roles.time:
        _take_hours(roles)
    if with_counts and not roles.counts and not counts_rows:
        _guess_counts(roles, numbers, options, earlier.layout == "columns")
        roles.others = without(roles.others, roles.counts)
    if options.sum and not roles.id and not no_id and (labels := _labels(roles, numbers)):
        doubt(
            f"the rows of all {listed(labels, 4)} are added up to one series; set {option('id')} to keep "
            f"series apart, or {option('id', NO_ID)} if that is right"
        )
    if with_counts and not roles.time:
        _doubt_order(roles)
    return roles


def matching(columns: Sequence[Column], name: str) -> list[Column]:
    """Return the columns of this name, in any letter case if none has it exactly."""
    found = [column for column in columns if column.name == name]
    return found or [column for column in columns if plain_name(column.name) == plain_name(str(name))]


def find_columns(columns: Sequence[Column], names: Sequence[str | None], role: str) -> list[Column]:
    """Return the columns that the user named. Those of a time or an id may stand in one text, with commas."""
    chosen = []
    for name in filter(None, names):
        found = matching(columns, name)
        if role in ("time", "id") and "," in name and not any("," in column.name for column in found):
            chosen += find_columns(columns, [part.strip() for part in name.split(",")], role)
        elif len(found) == 1:
            chosen += found
        else:
            how_many = "more than one" if found else "no"
            raise ValueError(
                f"the file has {how_many} {role} column {name!r}; its columns are {listed(columns)}"
            )
    return chosen


def guess_time(columns: Sequence[Column]) -> list[Column]:
    """Return no column, one, or the parts of a time: a date and an hour, or a year and what divides it."""
    found = _by_name(columns, TIME_NAMES[:2], "time")
    if found is None:
        dates = [column for column in columns if _holds_dates(column)]
        # A column with one date throughout says when the file was made.
        found = _only([column for column in dates if len(column.values) > 1] or dates, "time")
    if found is not None:
        clocks = [c for c in columns if plain_name(c.name) in ("time", "uhrzeit") and _holds_clocks(c)]
        return [found, *(clocks[:1] if ":" not in "".join(found.texts(20)) else [])]
    if found := _by_name(columns, TIME_NAMES[2:], "time"):
        return [found]
    plain = [column for column in columns if plain_name(column.name) in CALENDAR_NAMES]
    # A name in another language, such as Tag or KW, may be no time at all.
    others = [c for c in without(columns, plain) if calendar_part(c.name) not in (None, "hour")]
    others = [column for column in others if all(re.fullmatch(r"\D*\d+(\.0)?", t) for t in column.texts(20))]
    for candidates in (plain, plain + others):
        for parts in (["year", "month", "day"], ["year", "month"], ["year", "week"], ["year", "quarter"]):
            kinds = [
                [column for column in candidates if calendar_part(column.name) == part] for part in parts
            ]
            if all(kinds):
                return [column for kind in kinds if (column := _only(kind, "time"))]
    has_ids = any(has_name(column.name, ID_NAMES) for column in columns)
    others = [column for column in others if len(columns) > 1 and (has_ids or not column.repeats)]
    found = _only(plain, "time") or _only(others, "time")
    return [] if found is None else [found]


def identifying(candidates: Sequence[Column], beside: Sequence[Column]) -> list[Column] | None:
    """Return few of the candidates that, ``beside`` the others, tell all rows apart; None if none do."""
    if not candidates:
        return None if not beside or _repeat(beside) else []
    if found := next((column for column in candidates if not _repeat([*beside, column])), None):
        return [found]
    if _repeat([*beside, *candidates]):
        return None
    chosen = list(candidates)
    for column in reversed(candidates):
        if len(chosen) > 2 and not _repeat([*beside, *without(chosen, [column])]):
            chosen.remove(column)
    return chosen


def suggest_id(roles: Roles, numbers: NumberReader) -> list[Column] | None:
    """Return the columns that would give each series each time once, if the series are then long enough."""
    wholes = [column for column in roles.others if column.repeats and numbers.share_of_wholes(column) > 0.9]
    labels = [column for column in _labels(roles, numbers) if column.repeats]
    for more in (labels, [*labels, *without(wholes, labels)[:4]]):
        if found := identifying([*roles.id, *more[:8]], roles.time):
            codes, series = combine(found)
            return found if 2 * len(series) <= len(codes) else None
    return None


def _is_keyword(columns: Sequence[Column], names: Sequence[str | None], word: str) -> bool:
    return [str(name).lower() for name in names] == [word] and not matching(columns, word)


def _with_earlier_names(columns: Sequence[Column], options: Options, earlier: Options) -> Options:
    if options.layout == "columns":
        return options if options.time else replace(options, time=_present(columns, earlier.time))
    count, is_rows = earlier.count, earlier.layout == "rows"
    if is_rows:
        count = count if any(block.prefix == count for block in find_blocks(columns)) else None
    elif count is not None and not (count == EACH_ROW and options.sum):
        count = next(iter(_present(columns, [count])), None)
    return replace(
        options,
        count=options.count or count,
        time=options.time or _present(columns, earlier.time),
        id=options.id or (earlier.id if earlier.id == (NO_ID,) else _present(columns, earlier.id)),
    )


def _present(columns: Sequence[Column], names: Sequence[str]) -> Sequence[str]:
    return names if all(matching(columns, name) for name in names) else ()


def _choose_steps(roles: Roles, numbers: NumberReader, options: Options, expected: bool) -> Block | None:
    """Return the block of columns that are steps, if the file has one row a series."""
    blocks, said = find_blocks(roles.others), options.layout == "rows"
    for block in blocks:
        if (
            not block.likely_times
            and len(block.steps) > 2
            and numbers.share_of_numbers(block.columns[0]) == 0
        ):
            del block.columns[0], block.steps[0]  # the ids, as V1 before V2, V3, ...
    if options.count is not None:
        blocks = [block for block in blocks if block.prefix == plain_name(options.count)]
    blocks = [
        block
        for block in blocks
        if len(block.steps)
        >= (1 if (said or expected) and block.likely_times else 3 - (block.kind == "dates"))
    ]

    def holds_counts(block: Block) -> bool:
        sample = block.columns[:: max(1, len(block.columns) // 8)]
        return sum(numbers.share_of_fractions(column) for column in sample) < 0.05 * len(sample) and any(
            numbers.share_of_numbers(column) > 0 for column in sample
        )

    block = max(blocks, key=lambda b: (holds_counts(b), b.likely_times, len(b.steps)), default=None)
    if block is None:
        return _unnamed_steps(roles, numbers) if said else None
    rest = without(roles.others, [column for each in blocks for column in each.columns])
    if not (said or (expected and block.likely_times) or _are_steps(block, rest, roles, numbers)):
        return None
    for other in blocks:
        if other is not block and other.kind == block.kind and set(other.steps) <= set(block.steps):
            if holds_counts(other):
                advice = (
                    f"set {option('count', other.prefix)}" if other.prefix != block.prefix else "rename them"
                )
                doubt(
                    f"the counts were read from {block.columns[0].name!r} to {block.columns[-1].name!r}, and "
                    f"the second block of steps from {other.columns[0].name!r} was left out; to read that, "
                    f"{advice}"
                )
            roles.others = without(roles.others, other.columns)
    return block


def _are_steps(block: Block, rest: list[Column], roles: Roles, numbers: NumberReader) -> bool:
    """Tell a block of steps from numbered series or covariates, by the columns beside it."""
    dated = [c for c in rest if _holds_dates(c) or has_name(c.name, TIME_NAMES) or calendar_part(c.name)]
    times = roles.time or dated
    if block.surely_times and block.part != "year" and _outer_time(block, times):
        return not any(has_name(column.name, COUNT_NAMES) for column in rest)
    ids = roles.id or [column for column in rest if has_name(column.name, ID_NAMES)]
    if roles.time:
        return False
    if times or (block.kind != "dates" and any(has_name(column.name, COUNT_NAMES) for column in rest)):
        return block.likely_times and bool(ids) and not _repeat(ids)
    if block.likely_times:
        labels = [column for column in rest if numbers.share_of_numbers(column) < 0.8]
        return block.surely_times or bool(ids or labels) or (len(block.steps) >= 12 and bool(rest))
    counts_rows = [plain_name(column.name) for column in ids] == ["id"] and _numbers_the_rows(ids[0])
    return bool(ids) and not counts_rows and (bool(roles.id) or not _repeat(ids))


def _outer_time(block: Block, columns: Sequence[Column]) -> list[Column]:
    """Return the column that completes the steps: years beside months, or dates beside hours."""
    if block.part == "hour":
        return [column for column in columns if _holds_dates(column)][:1]
    inner = ("quarter", "month", "week")
    wanted = inner if block.part == "year" else ("year",) if block.part in inner else ()
    return [column for column in columns if calendar_part(column.name) in wanted][:1]


def _unnamed_steps(roles: Roles, numbers: NumberReader) -> Block:
    """Take the columns of numbers for steps, in their order, where the user has said that they are."""
    columns = [column for column in roles.others if not has_name(column.name, ID_NAMES)]
    columns = [column for column in columns if numbers.share_of_numbers(column) >= 0.5]
    if not columns:
        raise ValueError("the file has no column of counts")
    return Block("order", "", columns, [str(step) for step in range(1, len(columns) + 1)])


def _complete_rows(roles: Roles, numbers: NumberReader, options: Options, no_id: bool) -> Roles:
    steps = roles.steps
    assert steps is not None
    roles.layout, roles.counts = "rows", steps.columns
    roles.others = without(roles.others, steps.columns)
    if roles.time and (len(roles.time) > 1 or steps.part is None):
        raise ValueError(
            f"the times stand across the header, so {option('time')} cannot name {listed(roles.time)}"
        )
    roles.time = roles.time or _outer_time(steps, roles.others)
    roles.others = without(roles.others, roles.time)
    if not roles.id and not no_id and not (roles.time and not _repeat(roles.time)):
        labels = _labels(roles, numbers, constant=True)
        wholes = [c for c in without(roles.others, labels) if numbers.share_of_wholes(c) == 1]
        wholes = [column for column in wholes if not re.search("total|sum|min|max", plain_name(column.name))]
        found = identifying(labels, roles.time) or identifying([*labels, *wholes[:3]], roles.time)
        roles.id = found or labels[:1]
        roles.others = without(roles.others, roles.id)
    return roles


def _guess_id(roles: Roles, numbers: NumberReader, summing: bool) -> list[Column]:
    columns = roles.others
    if found := _by_name(columns, ID_NAMES[:1], "id"):
        return [found]
    time = roles.time + _hours(roles) if roles.time else []
    several = summing or (bool(time) and _repeat(time))
    one_time = bool(time) and all(len(part.values) == 1 for part in time)
    # A column called id that differs in every row numbers the rows, not the series.
    serials = [c for c in columns if plain_name(c.name) == "id" and len(c.codes) > 10 and not one_time]
    repeating = [column for column in columns if column.repeats or (several and column not in serials)]
    named = [column for column in repeating if has_name(column.name, ID_NAMES[1:2])]
    if len(named) == 1 or not several or (summing and named):
        return [found] if (found := _only(named, "id")) else []
    labels = [column for column in _labels(roles, numbers) if column in repeating and column not in time]
    if summing:
        labels = [column for column in labels if column.repeats or has_name(column.name, ID_NAMES)]
        found = _by_name(repeating, ID_NAMES[2:3], "id")
        return [found] if found else labels if len(labels) == 1 else []
    if [column.name for column in columns] == [f"{UNNAMED}1", f"{UNNAMED}3"]:
        return [columns[0]]  # id, time and count without a header
    enough = [column for column in labels if not _repeat([*time, column])]
    enough = [column for column in enough if column.repeats or one_time or len(labels) == 1]
    # A code and a name for the same thing are one choice.
    if enough and len(combine(enough)[1]) == min(len(column.values) for column in enough):
        return enough[:1]
    _only(enough, "id")
    return named[:1] or (labels if len(labels) == 1 else [])


def _labels(roles: Roles, numbers: NumberReader, constant: bool = False) -> list[Column]:
    """Return the spare columns that may name a series, those with a usual name first."""
    columns = [c for c in roles.others if (constant or len(c.values) > 1) and not c.empty_values.all()]
    columns = [c for c in columns if not has_name(c.name, COUNT_NAMES) and not _holds_dates(c)]
    named = [column for rank in ID_NAMES[:3] for column in columns if has_name(column.name, (rank,))]
    return named + [
        column
        for column in without(columns, named)
        if has_name(column.name, ID_NAMES) or numbers.share_of_numbers(column) < 0.8
    ]


def _hours(roles: Roles) -> list[Column]:
    """Return the column of hours, where the time is only the day."""
    if any(":" in text for part in roles.time for text in part.texts(20)):
        return []
    if not (_holds_dates(roles.time[0]) or len(roles.time) == 3):
        return []
    hours = [column for column in roles.others if calendar_part(column.name) == "hour"]
    if len(roles.time) == 1:
        hours += [c for c in roles.others if re.search("time|zeit", plain_name(c.name)) and _holds_clocks(c)]
    return hours[:1]


def _take_hours(roles: Roles) -> None:
    if (hours := _hours(roles)) and _repeat([*roles.id, *roles.time]):
        roles.time, roles.others = roles.time + hours, without(roles.others, hours)


def _guess_counts(roles: Roles, numbers: NumberReader, options: Options, expects_columns: bool) -> None:
    """Find the count column, or one column for each series."""
    columns = _series_columns(roles.others)
    found = None if options.layout == "columns" else _by_name(roles.others, COUNT_NAMES, "count")
    if found is not None:
        roles.counts = [found]
        return
    numeric = [column for column in columns if numbers.share_of_numbers(column) >= 0.5]
    may_be_wide = options.layout is None and options.wide is None and not roles.id and not options.regressors
    may_be_wide = may_be_wide and not (roles.time and _repeat(roles.time))
    if options.layout == "columns":
        roles.layout, roles.counts = "columns", columns
    elif may_be_wide and expects_columns and numeric:
        roles.layout, roles.counts = "columns", numeric
    elif options.sum and not numeric:
        return  # a list of cases, each of which counts 1
    elif len(numeric) == 1 or len(columns) <= 1:
        roles.counts = numeric or columns
        if options.sum and roles.time and _repeat([*roles.id, *roles.time]):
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
        rows = rows or ("" if roles.time else f", or {option('layout', 'rows')} if each row is a series")
        raise ValueError(
            f"cannot tell which column holds the counts among {listed(roles.others)}; set "
            f"{option('count')}{rows}"
        )
    if not roles.counts:
        raise ValueError("the file has no column of counts")


def _doubt_columns(roles: Roles, texts: list[Column]) -> None:
    """Speak up where columns are taken for series although the rows look more like it."""
    first = [*roles.time[:1], *texts[:1], *(c for c in roles.counts[:1] if has_name(c.name, ID_NAMES[1:]))]
    if not first or (roles.time and guess_time(roles.time)):
        return
    advice = f"set {option('layout', 'rows')} if each row is a series, or {option('layout', 'columns')}"
    if has_name(first[0].name, ID_NAMES) and not _numbers_the_rows(first[0]):
        raise ValueError(f"the rows have a {first[0].name!r} and several columns of counts; {advice}")
    if not roles.time or len(roles.counts) > len(first[0].codes) or has_name(first[0].name, ID_NAMES[1:]):
        doubt(f"each column was read as a series, and the rows of {first[0].name!r} as its steps; {advice}")


def _doubt_order(roles: Roles) -> None:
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


def _series_columns(columns: Sequence[Column]) -> list[Column]:
    """Leave out the columns that are part of a date, or that only number the rows."""
    named = [column for column in columns if plain_name(column.name) not in CALENDAR_NAMES]
    if len(named) > 1 and named[0].name.startswith(UNNAMED) and _numbers_the_rows(named[0]):
        return named[1:]
    return named


def _row_numbers(columns: Sequence[Column]) -> list[Column]:
    is_time = (
        len(columns) > 1 and _numbers_the_rows(columns[0]) and not has_name(columns[0].name, COUNT_NAMES)
    )
    return [columns[0]] if is_time else []


def _by_name(columns: Sequence[Column], ranks: Sequence[frozenset[str]], role: str) -> Column | None:
    for names in ranks:
        if found := _only([column for column in columns if plain_name(column.name) in names], role):
            return found
    return None


def _only(columns: Sequence[Column], role: str) -> Column | None:
    if len(columns) > 1:
        raise ValueError(f"the {role} may be any of the columns {listed(columns)}; set {option(role)}")
    return columns[0] if columns else None


def _repeat(columns: Sequence[Column]) -> bool:
    """Tell whether two rows agree in all of these columns."""
    n_rows = len(columns[0].codes)
    if not all(column.repeats for column in columns):
        return False
    return np.prod([float(len(c.values)) for c in columns]) < n_rows or len(combine(columns)[1]) < n_rows


def _holds_dates(column: Column) -> bool:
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


def _holds_clocks(column: Column) -> bool:
    return column.is_text and all(re.match(r"\d\d?:\d\d", text) for text in column.texts(200))


def _numbers_the_rows(column: Column) -> bool:
    if len(column.values) < max(len(column.codes), 3):
        return False
    texts = column.values.astype(str)[column.codes]
    return bool(texts.str.fullmatch(r"\d{1,18}").all() and (np.diff(texts.astype(np.int64)) == 1).all())

"""Gives each column of a file its part: as the user named it, as in an earlier file, or by a guess."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from zmscd._files.across import choose_steps, complete_rows
from zmscd._files.cells import Column, listed, without
from zmscd._files.groups import split_grouping
from zmscd._files.guesses import (
    complete_id,
    doubt_order,
    guess_counts,
    guess_id,
    guess_time,
    row_numbers,
    take_hours,
)
from zmscd._files.numbers import NumberReader
from zmscd._files.options import Options, doubt, option
from zmscd._files.reports import doubt_reports
from zmscd._files.steps import find_blocks
from zmscd._files.traits import EACH_ROW, NONE, Roles, label_columns
from zmscd._util.names import plain_name


def assign_roles(
    columns: Sequence[Column],
    numbers: NumberReader,
    options: Options,
    earlier: Options,
    with_counts: bool,
    groups: dict[str, Column],
) -> Roles:
    """Give each column its part. The ``earlier`` file's names count as given, where this one has them.

    The ``groups`` are never guessed to be times or counts, and to be ids only if nothing else will do.
    """
    options = _with_earlier_names(columns, options, earlier)
    options = options if options.reported is None else replace(options, layout="long")
    blocks = find_blocks(columns) if with_counts else []
    names_block = options.count is not None and not matching(columns, options.count)
    names_block = names_block and any(b.prefix == plain_name(options.count or "") for b in blocks)
    counts_rows = options.sum and _is_keyword(columns, [options.count], EACH_ROW)
    no_id, no_time = _is_keyword(columns, options.id, NONE), _is_keyword(columns, options.time, NONE)
    roles = Roles(
        counts=find_columns(columns, [] if names_block or counts_rows else [options.count], "count"),
        time=find_columns(columns, [] if no_time else options.time, "time"),
        id=find_columns(columns, [] if no_id else options.id, "id"),
        reported=find_columns(columns, [options.reported], "reported"),
        regressors={
            n: find_columns(columns, [n], "censored" if n == options.censored else "covariate or exposure")[0]
            for n in options.regressors
        },
        groups=groups,
    )
    named = [*roles.counts, *roles.time, *roles.id, *roles.reported, *roles.regressors.values()]
    if len(set(named)) < len(named) or len(roles.regressors) < len(options.regressors):
        raise ValueError(f"one column cannot play two parts: {listed(named)}")
    if twice := [column for column in groups.values() if column in (*roles.counts, *roles.time)]:
        raise ValueError(f"column {twice[0].name!r} cannot hold the groups as well as the times or counts")
    roles.others = without(columns, named)

    if with_counts and options.layout in (None, "rows") and not roles.counts and not counts_rows:
        layout = "rows" if names_block else options.layout
        roles.steps = choose_steps(roles, numbers, replace(options, layout=layout), earlier.layout == "rows")
    elif with_counts and options.layout == "rows":
        raise ValueError(f"with one row a series, {option('count')} takes the steps' prefix, not a column")
    if roles.steps is not None:
        return complete_rows(roles, numbers, no_id)

    aside = [column for column in roles.others if column in groups.values()]
    roles.others = without(roles.others, aside)
    guesses_time = not roles.time and not no_time
    if guesses_time:
        roles.time = guess_time(roles.others) or row_numbers(roles.others)
        roles.others = without(roles.others, roles.time)
    if options.layout != "columns" and not roles.id and not no_id:
        roles.id = guess_id(roles, numbers, options.sum)
        if aside and not earlier.id:  # a later file must not give the series other names
            found = complete_id(roles, aside, options.sum)
            roles.others, roles.id = [*roles.others, *roles.id], sorted(found, key=columns.index)
        roles.others = without(roles.others, roles.id)
    if guesses_time and roles.time:
        take_hours(roles)
    if with_counts and not roles.counts and not counts_rows:
        guess_counts(roles, numbers, options, earlier.layout == "columns")
        roles.others = without(roles.others, roles.counts)
    if options.sum and not roles.id and not no_id and (labels := label_columns(roles, numbers)):
        doubt(
            f"the rows of all {listed(labels, 4)} are added up to one series; set {option('id')} to keep "
            f"series apart, or {option('id', NONE)} if that is right"
        )
    if with_counts and guesses_time and not roles.time:
        doubt_order(roles)
    if with_counts and not roles.reported and not earlier.time:
        doubt_reports(roles, guesses_time)
    if groups and roles.layout == "columns":
        raise ValueError(
            f"a file with one column a series has no column of groups, such as {listed(aside, 1)}"
        )
    roles.others += without(aside, roles.id)
    return roles


def find_groupings(
    columns: Sequence[Column], words: Sequence[Sequence[str]]
) -> tuple[list[list[str]], dict[str, Column]]:
    """Return the names in each grouping, and their columns. A column keeps its first spelling."""
    names, spelled = [column.name for column in columns], dict[Column, str]()
    groupings = [
        [spelled.setdefault(find_columns(columns, [name], "group")[0], name) for name in grouping]
        for grouping in (split_grouping(each, names) for each in words)
    ]
    return groupings, {name: column for column, name in spelled.items()}


def matching(columns: Sequence[Column], name: str) -> list[Column]:
    """Return the columns of this name, in any letter case if none has it exactly."""
    found = [column for column in columns if column.name == name]
    return found or [column for column in columns if plain_name(column.name) == plain_name(str(name))]


def find_columns(columns: Sequence[Column], names: Sequence[str | None], role: str) -> list[Column]:
    """Return the columns that the user named. Those of a time or an id may stand in one text, with commas."""
    chosen = []
    for name in filter(None, names):
        found = matching(columns, name)
        if (
            role in ("time", "id", "reported")
            and "," in name
            and not any("," in column.name for column in found)
        ):
            chosen += find_columns(columns, [part.strip() for part in name.split(",")], role)
        elif len(found) == 1:
            chosen += found
        else:
            how_many = "more than one" if found else "no"
            raise ValueError(
                f"the file has {how_many} {role} column {name!r}; its columns are {listed(columns)}"
            )
    return chosen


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
        id=options.id or _present(columns, earlier.id),
    )


def _present(columns: Sequence[Column], names: Sequence[str]) -> Sequence[str]:
    return names if names == (NONE,) or all(matching(columns, name) for name in names) else ()

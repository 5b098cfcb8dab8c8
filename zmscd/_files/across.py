"""Whether a file has one row a series, and which of its columns are then the steps and the id."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from zmscd._files.cells import Column, listed, without
from zmscd._files.ids import sort_ids
from zmscd._files.names import (
    COUNT_NAMES,
    ID_NAMES,
    MONTH,
    NUMBERED_STEP,
    TIME_NAMES,
    calendar_part,
    has_name,
)
from zmscd._files.numbers import NumberReader
from zmscd._files.options import Options, doubt, option
from zmscd._files.steps import Block, find_blocks, is_run_of_steps
from zmscd._files.traits import (
    Roles,
    holds_dates,
    identifying,
    label_columns,
    numbers_the_rows,
    repeat,
)
from zmscd._util.names import plain_name


def choose_steps(roles: Roles, numbers: NumberReader, options: Options, expected: bool) -> Block | None:
    """Return the block of columns that are steps, if the file has one row a series."""
    blocks, said = find_blocks(roles.others), options.layout == "rows"
    for each in blocks:
        first = each.columns[0]
        if not each.likely_times and len(each.steps) > 2 and numbers.share_of_numbers(first) == 0:
            del each.columns[0], each.steps[0]  # the ids, as V1 before V2, V3, ...
            said |= len(each.steps) == len(roles.others) - 1 > 12 and _names_series(first, roles)
    if options.count is not None:
        blocks = [block for block in blocks if block.prefix == plain_name(options.count)]
    # The next export may hold a single step.
    blocks = [
        b for b in blocks if len(b.steps) > 2 - (b.kind == "dates") or ((said or expected) and b.likely_times)
    ]
    block = max(blocks, key=lambda b: (_holds_counts(b, numbers), b.likely_times, len(b.steps)), default=None)
    if block is None:
        return _unnamed_steps(roles, numbers) if said else None
    rest = without(roles.others, [column for each in blocks for column in each.columns])
    if not (said or (expected and block.likely_times) or _are_steps(block, rest, roles, numbers)):
        return None
    for other in blocks:
        if other is not block and other.kind == block.kind and set(other.steps) <= set(block.steps):
            if _holds_counts(other, numbers):
                _doubt_second_block(block, other)
            roles.others = without(roles.others, other.columns)
    return block


def complete_rows(roles: Roles, numbers: NumberReader, no_id: bool) -> Roles:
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
    if not roles.id and not no_id and not (roles.time and not repeat(roles.time)):
        labels = label_columns(roles, numbers, constant=True)
        wholes = [c for c in without(roles.others, labels) if numbers.share_of_wholes(c) == 1]
        wholes = [column for column in wholes if not re.search("total|sum|min|max", plain_name(column.name))]
        for each in (labels, wholes):
            each.sort(key=lambda column: column in roles.groups.values())
        as_ids = {sort_ids(column): column for column in [*labels, *wholes[:3]]}
        texts, both = list(as_ids)[: len(labels)], list(as_ids)
        found = identifying(texts, roles.time) or identifying(both, roles.time)
        chosen = {as_ids[column] for column in found} if found else set(labels[:1])
        # A province that only some countries have belongs to the id, although this file may not need it.
        before = roles.others[: min(map(roles.others.index, chosen), default=0)]
        chosen |= {c for c in before if c in labels and has_name(c.name, ID_NAMES) and c.empty_values.any()}
        roles.id = sorted(chosen, key=roles.others.index)
        roles.others = without(roles.others, roles.id)
    return roles


def _holds_counts(block: Block, numbers: NumberReader) -> bool:
    sample = block.columns[:: max(1, len(block.columns) // 8)]
    has_numbers = any(numbers.share_of_numbers(column) > 0 for column in sample)
    return has_numbers and sum(map(numbers.share_of_fractions, sample)) < 0.05 * len(sample)


def _doubt_second_block(block: Block, other: Block) -> None:
    advice = f"set {option('count', other.prefix)}" if other.prefix != block.prefix else "rename its columns"
    doubt(
        f"the counts were read from {block.columns[0].name!r} to {block.columns[-1].name!r}, and the second "
        f"block of steps from {other.columns[0].name!r} was left out; to read that, {advice}"
    )


def _are_steps(block: Block, rest: list[Column], roles: Roles, numbers: NumberReader) -> bool:
    """Tell a block of steps from numbered series or covariates, by the columns beside it."""
    if block.kind == "months" and not np.isin(np.diff(block.numbers()) % 12, (1, 11)).all():
        return False  # May, June and April may be people
    dated = [c for c in rest if holds_dates(c) or has_name(c.name, TIME_NAMES) or calendar_part(c.name)]
    times = roles.time or dated
    outer = _outer_time(block, times)
    # Columns called 2001 and 2002 may be items, unless they say "year" or the months have no year.
    if block.surely_times and outer and (block.part != "year" or block.prefix or _names_months(outer[0])):
        return not any(has_name(column.name, COUNT_NAMES) for column in rest)
    ids = roles.id or [column for column in rest if has_name(column.name, ID_NAMES)]
    if roles.time:
        return False
    if times or (block.kind != "dates" and any(has_name(column.name, COUNT_NAMES) for column in rest)):
        if (
            not ids
            and block.surely_times
            and rest[0] not in times
            and numbers.share_of_numbers(rest[0]) < 0.8
        ):
            ids = rest[:1]  # a name, with a date such as that of its launch beside it
        return block.likely_times and bool(ids) and not repeat(ids)
    if block.part == "year" and not ids and len(rest) == 1 and numbers_the_rows(rest[0]):
        return False  # one column a year, and the steps of the year down the side
    if block.likely_times:
        labels = [column for column in rest if numbers.share_of_numbers(column) < 0.8]
        return block.surely_times or bool(ids or labels) or (len(block.steps) >= 12 and bool(rest))
    if not ids and block.prefix == "" and len(rest) > 0 and is_run_of_steps(["", *block.steps]):
        return not numbers_the_rows(rest[0]) and not re.search(r"\D\d+$", rest[0].texts(1)[0])
    counts_rows = [plain_name(column.name) for column in ids] == ["id"] and numbers_the_rows(ids[0])
    return bool(ids) and not counts_rows and (bool(roles.id) or not repeat(ids))


def _names_series(column: Column, roles: Roles) -> bool:
    """Tell whether each row has a name of its own that is no time, such as H1 and H2."""
    names_steps = holds_dates(column) or _names_months(column) or NUMBERED_STEP.fullmatch(column.texts(1)[0])
    return not (roles.time or column.repeats or names_steps)


def _names_months(column: Column) -> bool:
    return all(re.fullmatch(MONTH, text, re.IGNORECASE) for text in column.texts(20))


def _outer_time(block: Block, columns: Sequence[Column]) -> list[Column]:
    """Return the column that completes the steps: years beside months, or dates beside hours."""
    if block.part == "hour":
        return [column for column in columns if holds_dates(column)][:1]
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

"""From the cells of a file to its entries, with a note of how they were read."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._files import doubts
from zmscd._files.cells import Cells, Column, without
from zmscd._files.entries import (
    REPORTED,
    REPORTS,
    Entries,
    add_up,
    in_order,
    settle_negatives,
    without_blank_ends,
)
from zmscd._files.flags import with_flag_column
from zmscd._files.formats import read_cells
from zmscd._files.groups import read_group
from zmscd._files.guesses import EVENT_ADVICE, suggest_id
from zmscd._files.ids import read_ids
from zmscd._files.last_step import doubt_last_step
from zmscd._files.layouts import to_entries
from zmscd._files.names import COUNT_NAMES, UNNAMED, has_name
from zmscd._files.numbers import NumberReader
from zmscd._files.options import Options, doubt, option
from zmscd._files.regular import to_steps, with_empty_steps
from zmscd._files.reports import as_reported, read_reports
from zmscd._files.roles import assign_roles, find_columns, find_groupings, matching
from zmscd._files.times import DAYS, TimeReader
from zmscd._files.totals import PART, find_parts, from_totals, name_parts
from zmscd._files.traits import EACH_ROW, NONE, Roles
from zmscd._files.unplaced import without_unplaced
from zmscd._files.values import ValueReader


@dataclass(frozen=True)
class Earlier:
    """What is known from the file that a model was fitted on."""

    options: Options = field(default_factory=Options)
    totals: Mapping[str, float] = field(default_factory=dict)  # each series' last running total
    categories: frozenset[str] | None = None  # which covariates are categories
    seen: Callable[[Entries], NDArray[np.bool_]] | None = None  # marks what the model has taken in already
    groups: Sequence[str] = ()  # their columns, which a later file need not have
    parts: Sequence[str] = ()  # the columns that tell apart the running totals of one series


@dataclass(frozen=True)
class Reading:
    entries: Entries
    found: Options  # the options that would read the file in this way without a guess
    source: str  # in words, where the counts, times and ids were found
    id_names: Sequence[str]  # as the user spelled them, or else as the file does
    has_times: bool  # else each series' rows are numbered from 1
    totals: dict[str, float]
    fault: ValueError | None  # the first that errors="status" has let pass
    groupings: list[list[str]]  # the names of each one's columns among those of the entries
    parts: Sequence[str] = ()  # for the next file's ``Earlier``
    repeated: Entries | None = None  # those that ``Earlier.seen`` has marked, which ``entries`` then lacks


def read_file(
    source: Any,
    options: Options,
    earlier: Earlier | None = None,
    *,
    with_counts: bool = True,
    wanted: Callable[[Column], bool] = lambda column: True,
    groups: Sequence[Sequence[str]] = (),
    amend: Callable[[Entries, Options], Entries] | None = None,
    forecasts: str | None = None,
) -> Reading:
    """Read the counts and the ``wanted`` spare columns. Future covariates are read without counts.

    ``groups`` has the words of each grouping. ``amend`` may change the rows of a file with times before
    they are added up, and then looks after a last step that has only begun. ``forecasts`` names a column of
    numbers with gaps, which plays no other part.
    """
    earlier = earlier or Earlier()
    cells = read_cells(source, options)
    numbers = NumberReader(cells, options.decimal, options.missing)
    groupings, grouped = find_groupings(cells.columns, groups)
    grouped |= {name: column for name in earlier.groups for column in matching(cells.columns, name)[:1]}
    if apart := find_columns(cells.columns, [forecasts], "forecast"):
        options = _beside_forecasts(options, apart[0])
    columns = without(cells.columns, apart)
    roles = assign_roles(columns, numbers, options, earlier.options, with_counts, grouped)
    roles.regressors |= {str(forecasts): column for column in apart}
    _refuse_unsaved_formulas(roles)
    if (options.sum or roles.reported) and not (roles.time or roles.steps):
        asking = option("sum", True) if options.sum else option("reported")
        raise ValueError(f"{asking} needs times, and none were found; set {option('time')}")
    if roles.layout == "long":
        roles.counts = [with_flag_column(column, roles.others) for column in roles.counts]
    cells, roles = without_unplaced(cells, roles, options)
    if options.sum and not earlier.options.time:
        doubts.doubt_subtotals(roles)

    ids = read_ids(cells, roles.id) if roles.id else None
    clock = TimeReader(options, cells.epoch, cells.where, is_later=bool(earlier.options.time))
    values = ValueReader(cells, numbers, options, ids)
    if roles.reported:
        clock.share_order([roles.time[0], roles.reported[0]])
    entries = to_entries(roles, ids, clock, values)
    if roles.reported:
        entries.columns[REPORTS] = read_reports(roles, entries, clock, values)
    for name, column in roles.regressors.items():
        if name == forecasts:
            entries.columns[name] = values.forecasts(column)
            continue
        known = None if earlier.categories is None else name in earlier.categories
        is_category = False if name == options.exposure else name in options.categorical or known
        is_marks = name == options.censored
        entries.columns[name] = values.marks(column) if is_marks else values.regressor(column, is_category)
    taken = {*entries.columns, *(column.name for column in roles.groups.values())}
    taken |= {REPORTED} if roles.reported else set()
    for column in roles.others:
        if not column.name.startswith(UNNAMED) and column.name not in taken and wanted(column):
            taken.add(column.name)
            entries.columns[column.name] = values.other(column)

    if not options.sum:
        entries = _sorted(entries, roles, numbers, cells, options)
    for name, column in roles.groups.items():
        entries.columns.setdefault(name, read_group(cells, column, entries))

    weeks = clock.weeks or options.weeks
    counts_rows = options.sum and not roles.counts
    settled = replace(options, weeks=weeks, count=EACH_ROW if counts_rows else None)
    has_times = bool(roles.time) or (roles.steps is not None and roles.steps.kind not in ("months", "order"))
    parts = find_parts(roles, numbers, earlier.parts) if options.sum and options.cumulative else []
    if parts:
        entries.columns[PART] = name_parts(parts)
    if amend is not None and has_times:
        entries = amend(entries, settled)
    elif options.sum and options.freq is not None:
        doubt_last_step(entries.times if entries.reports is None else entries.reports.values, settled)
    seen = earlier.seen if has_times else None
    trims = roles.layout != "long" and options.blank is None
    entries, totals = _to_counts(entries, settled, earlier.totals, seen, trims)
    needs_zeros = counts_rows and options.gaps == "zero" and options.regressors == [options.exposure]
    entries = with_empty_steps(entries, options) if needs_zeros and not roles.reported else entries
    entries, repeated = as_reported(entries), None
    if seen is not None and len(entries.steps) and (is_old := seen(entries)).any():
        entries, repeated = entries.take(~is_old), settle_negatives(entries.take(is_old), options)[0]
    fault = values.fault
    if options.sum or options.cumulative or options.negative:
        entries, negative = settle_negatives(entries, options)
        if negative is not None and options.errors == "raise":
            raise negative
        fault = fault or negative
    if with_counts and len(entries.steps):
        _raise_doubts(entries, options)

    found = replace(options, weeks=weeks, **_names(roles, options))
    if options.dayfirst is None:
        found = replace(found, dayfirst=clock.dayfirst)
    if clock.drops_hours:
        found = replace(found, date_format=DAYS)
    words = _describe(roles, found, clock, entries)
    typed = [part.strip() for name in options.id for part in name.split(",")]
    id_names = next(names for names in (options.id, typed, found.id) if len(names) == len(found.id))
    part_names = [column.name for column in parts]
    return Reading(entries, found, words, id_names, has_times, totals, fault, groupings, part_names, repeated)


def _beside_forecasts(options: Options, column: Column) -> Options:
    """Rows that are added up may each hold a part of their step's forecast, or repeat all of it."""
    if options.sum or options.layout not in (None, "long"):
        raise ValueError(
            f"the forecasts in {column.name!r} need a file with one row for each series and step, which is "
            f"read without {option('sum', True)}"
        )
    named = [options.count, *options.time, *options.id, *options.regressors]
    if any(matching([column], name) for name in named if name is not None):
        raise ValueError(f"column {column.name!r} cannot hold the forecasts and play another part too")
    return replace(options, layout="long")


def _refuse_unsaved_formulas(roles: Roles) -> None:
    named = [*roles.counts, *roles.time, *roles.id, *roles.reported]
    for column in [*named, *roles.regressors.values(), *roles.groups.values()]:
        for cell in column.unsaved_formulas.values():
            raise ValueError(
                f"cell {cell} holds a formula whose value was never stored; open the workbook in a "
                f"spreadsheet program and save it"
            )


def _sorted(entries: Entries, roles: Roles, numbers: NumberReader, cells: Cells, options: Options) -> Entries:
    entries, twice = in_order(entries)
    if twice is None:
        return entries
    advice = f"name the columns that tell the series apart with {option('id')}"
    if roles.layout != "columns" and (columns := suggest_id(roles, numbers, cells.columns)):
        advice = f"tell the series apart with {option('id', ','.join(column.name for column in columns))}"
    advice += f", or add up the rows of each step with {option('sum', True)} and {option('freq')}"
    is_guess = roles.layout == "long" and options.count is None and not options.cumulative
    if is_guess and roles.counts and not has_name(roles.counts[0].name, COUNT_NAMES):
        advice += f"; {EVENT_ADVICE}"
    one, other = cells.lines[entries.rows[twice : twice + 2]]
    raise ValueError(
        f"{entries.name_series(twice)} has the time {entries.name_time(twice)} twice (lines {one} and "
        f"{other}); {advice}"
    )


def _to_counts(
    entries: Entries,
    options: Options,
    earlier: Mapping[str, float],
    seen: Callable[[Entries], NDArray] | None,
    trims: bool,
) -> tuple[Entries, dict[str, float]]:
    """Take the differences of running totals, and add up. Also return each series' last total."""
    if not len(entries.steps):
        return entries, {}

    def on_steps(rows: Entries) -> Entries:
        return to_steps(rows, options, options.weeks) if options.sum and options.freq is not None else rows

    totals: dict[str, float] = {}
    if options.cumulative:
        entries, totals = from_totals(
            entries, options, earlier, seen and (lambda e: seen(on_steps(e))), trims
        )
        options = replace(options, blank="missing")
    entries = add_up(on_steps(entries), options) if options.sum else entries
    return without_blank_ends(entries) if trims and not options.cumulative else entries, totals


def _raise_doubts(entries: Entries, options: Options) -> None:
    doubts.doubt_spellings(entries)
    if options.blank is None:
        doubts.doubt_blanks(entries)
    elif options.blank == "zero":
        doubts.doubt_empty_end(entries)
    if not options.cumulative:
        doubts.doubt_totals(entries)
    if not (options.sum and options.freq) and doubts.looks_like_log(entries.times):
        doubt(doubts.LOG_ADVICE)


def _names(roles: Roles, options: Options) -> dict[str, Any]:
    count = roles.counts[0].name if roles.layout == "long" and roles.counts else None
    if roles.steps is not None:
        count = roles.steps.prefix or None
    elif options.sum and not roles.counts:
        count = EACH_ROW
    no_id = [NONE] if options.sum and roles.layout == "long" else options.id
    names = {
        "time": [column.name for column in roles.time] or options.time,
        "id": [column.name for column in roles.id] or no_id,
    }
    return {"layout": roles.layout, "wide": None, "count": count, **names}


def _describe(roles: Roles, found: Options, clock: TimeReader, entries: Entries) -> str:
    def joined(names: Any) -> str:
        return " and ".join(map(repr, names))

    what = "running totals" if found.cumulative else "counts"
    if roles.layout == "long":
        parts = [f"{what} in {found.count!r}" if roles.counts else "each row counts 1"]
    else:
        first, last = roles.counts[0].name, roles.counts[-1].name
        parts = [f"one {roles.layout[:-1]} a series, {what} in {first!r}" + f" to {last!r}" * (first != last)]
    if found.sum:
        parts[0] += ", added up"
    if roles.time:
        parts.append(f"times in {joined(found.time)}" + " and the header" * (roles.steps is not None))
    else:
        parts.append("times in the header" if roles.steps else "no times, so the rows are in order")
    if clock.weeks:
        parts[-1] += f" ({clock.weeks.upper()} weeks)"
    elif clock.dayfirst is not None:
        parts[-1] += f" ({'day' if clock.dayfirst else 'month'} first)"
    if found.date_format == DAYS:
        parts[-1] += ", without their hours"
    if roles.reported:
        parts.append(f"reported at {joined(column.name for column in roles.reported)}")
    if roles.id:
        parts.append(f"ids in {joined(found.id)}")
    if roles.groups:
        parts.append(f"groups in {joined(column.name for column in roles.groups.values())}")
    for name in found.covariates:
        column = entries.columns[name]
        parts.append(f"covariate {name!r}" + f" with {len(column.values)} categories" * column.is_category)
    if found.exposure is not None:
        parts.append(f"exposure {found.exposure!r}")
    if found.censored is not None:
        parts.append(f"censored where {found.censored!r} is true")
    return "; ".join(parts)

"""The rows of a file as a panel takes them, and the line that says how they were read."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from zmscd._cli import groups, messages
from zmscd._cli.open_steps import OpenSteps
from zmscd._cli.sources import Source
from zmscd._engines.warnings import warn
from zmscd._files.doubts import LOG_ADVICE, looks_like_log
from zmscd._files.entries import REPORTED, Entries
from zmscd._files.options import Options
from zmscd._files.reading import Reading
from zmscd._files.values import compact
from zmscd._fitted.state import PanelState
from zmscd._frames import Layout, Table
from zmscd._frames.attributes import Grouping, check_groupings
from zmscd._panel.plan import Plan
from zmscd._util.names import find_name, same_name

STANDARD = Layout()
_OFF_PATTERN = "breaks the pattern|does not fall on"
_UNEVEN = "; --sum with --freq moves each time to its step, and --time none takes the rows in their order"


@dataclass(frozen=True)
class FileRows:
    frame: pd.DataFrame
    layout: Layout
    reading: Reading
    source: Source
    steps: OpenSteps | None = None  # for a model that will meet further files
    labels: tuple[Grouping, ...] = ()  # groupings that were read, and that the model does not know

    def table(self, plan: Plan, after: PanelState | None = None) -> Table:
        """Put the rows on their calendar, and say how the file was read."""
        reading = self.reading
        if reading.fault is not None and after is None and not reading.entries.series.any():
            raise ValueError(f"{self.source.name}: {reading.fault}")  # there is no other series to go on with
        times = reading.entries.times
        is_log = not (reading.found.sum and reading.found.freq) and looks_like_log(times)
        if is_log and plan.freq is None and (times.second != 0).any():
            raise ValueError(f"{self.source.name}: {LOG_ADVICE}")
        try:
            table = plan.read(self.frame, after=after)
        except ValueError as error:
            advice = f"; {LOG_ADVICE}" if is_log else _UNEVEN if re.search(_OFF_PATTERN, str(error)) else ""
            raise ValueError(f"{error}{advice * (is_log or after is None)}") from error
        self.describe(_extent(table, after is None and self.layout.reported is None))
        return table

    def describe(self, extent: str) -> None:
        notes = self.steps.notes if self.steps else ()
        messages.say("read", "; ".join([f"{self.source.name}: {extent}", self.reading.source, *notes]))
        if self.steps and self.steps.holds:
            warn(self.steps.holds)


def read_rows(source: Source, args: Namespace, labels: Sequence[list[str]] = ()) -> FileRows:
    """Return the rows to fit. Columns keep the names that the user gave, so a saved model knows them.

    ``labels`` has the words of further groupings.
    """
    zero = [name for name in getattr(args, "zero_covariates", None) or () if name not in ("trend", "season")]
    options = options_of(args, covariates=[*(args.covariates or ()), *zero], exposure=args.exposure)
    pool_by = getattr(args, "pool_by", None)
    words = groups.declared(args)
    complete = bool(getattr(args, "complete", None))
    goes_on = any(getattr(args, name, None) for name in ("save", "revisable", "incomplete", "reported"))
    steps = OpenSteps(complete) if complete or goes_on else None
    if (compare := getattr(args, "compare", None)) in (STANDARD.id, STANDARD.time, STANDARD.count):
        raise ValueError(f"the column of --compare cannot be called {compare!r}; rename that column")
    reading = source.read(
        options,
        wanted=lambda column: same_name(column.name, pool_by),
        groups=[*words, *labels],
        amend=steps,
        forecasts=compare,
    )
    if taken := set(options.regressors) & {STANDARD.id, STANDARD.time, STANDARD.count}:
        raise ValueError(
            f"a covariate, exposure or censored column cannot be called {taken.pop()!r}; rename that column"
        )
    entries, found, id_name = reading.entries, reading.found, None
    if entries.ids is not None:
        id_name = tuple(reading.id_names) if entries.ids.nlevels > 1 else args.id or STANDARD.id
    names_time = reading.has_times and len(found.time) == 1 and found.layout != "rows"
    layout = Layout(
        id_name,
        args.time if args.time and names_time else STANDARD.time,
        args.count if args.count and found.layout == "long" else STANDARD.count,
        tuple(options.covariates),
        args.exposure,
        censored=options.censored,
        reported=options.reported and REPORTED,
    )
    groupings = _groupings(reading, layout)
    if words:
        layout = replace(layout, groupings=check_groupings(groupings[: len(words)]))
    frame = long_rows(entries, layout)
    if pool_by is not None:
        if (group := find_name(frame, pool_by)) is None:
            raise ValueError(f"{source.name} has no column {pool_by!r} to pool by")
        layout = replace(layout, group=group)
    return FileRows(frame, layout, reading, source, steps, tuple(map(tuple, groupings[len(words) :])))


def _groupings(reading: Reading, layout: Layout) -> Any:
    """A column that is part of the id has the name that it has there."""
    parts = layout.id_columns if len(layout.id_columns) > 1 else ()
    for name in (name for grouping in reading.groupings for name in grouping):
        is_id = name == STANDARD.id and not parts and find_name(reading.id_names, name)
        if name in (STANDARD.id, STANDARD.time, STANDARD.count) and not is_id:
            raise ValueError(f"a column of groups cannot be called {name!r}; rename that column")
    return [[find_name(parts, name) or name for name in each] for each in reading.groupings]


def options_of(args: Namespace, **others: Any) -> Options:
    typed = {each.name: getattr(args, each.name, None) for each in fields(Options)} | others
    return Options(**{name: value for name, value in typed.items() if value is not None})


def long_rows(entries: Entries, layout: Layout) -> pd.DataFrame:
    """Return the entries under the layout's names. Texts are held once each, however many rows have them."""

    def spread(values: pd.Index, places: Any) -> Any:
        if values.dtype.kind == "O" and not isinstance(values, pd.CategoricalIndex | pd.PeriodIndex):
            return pd.Series(values.to_numpy(object).take(places), dtype=object, copy=False)
        return values.take(places)

    columns = {
        name: spread(column.values, column.codes[entries.rows]) for name, column in entries.columns.items()
    }
    if entries.ids is not None:
        for j, name in enumerate(layout.id_columns):
            columns[name] = spread(entries.ids.get_level_values(j), entries.series)
    columns |= {layout.time: spread(entries.times, entries.steps), layout.count: compact(entries.counts)}
    return pd.DataFrame(columns, copy=False)


def _extent(table: Table, with_ends: bool) -> str:
    calendar = table.calendar
    first, last = int(calendar.first.argmin()), int(calendar.last.argmax())
    text = (
        f"{len(calendar):,} series in {calendar.frequency.describe()} from "
        f"{calendar.show(calendar.first[first], first)} to {calendar.show(calendar.last[last], last)}"
    )
    n_early = np.count_nonzero(calendar.last < calendar.last[last]) * with_ends
    return text + f" ({n_early:,} ending earlier)" * bool(n_early)

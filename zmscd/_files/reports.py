"""Cases by two times: that of their onset, and that of their report."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from zmscd._files.cells import Column
from zmscd._files.entries import REPORTED, REPORTS, Entries, show_time
from zmscd._files.options import doubt, option
from zmscd._files.times import TimeReader
from zmscd._files.traits import Roles, holds_dates
from zmscd._files.values import ValueReader
from zmscd._util.names import plain_name

_REPORT = re.compile(r"report|rptd|notif|melde|declar|déclar|segnal")
_ONSET = re.compile(r"onset|symptom|sintom|erkrank|^ref(erence)?dat|specimen|event|occ")


def read_reports(roles: Roles, entries: Entries, clock: TimeReader, values: ValueReader) -> Column:
    """Return each row's time of report, on the clock of the onsets."""
    spelling = replace(clock.options, weeks=clock.weeks or clock.options.weeks)
    column = replace(clock, options=spelling, is_later=True).read(roles.reported)
    reports, onsets = (
        times.to_timestamp().as_unit("us") if isinstance(times, pd.PeriodIndex) else times
        for times in (column.values, entries.times)
    )
    if isinstance(reports, pd.DatetimeIndex) != isinstance(onsets, pd.DatetimeIndex):
        raise ValueError(f"only one of the columns {roles.time[0].name!r} and {column.name!r} holds dates")
    if isinstance(reports, pd.DatetimeIndex) and isinstance(onsets, pd.DatetimeIndex):
        if reports.tz is not None and onsets.tz is not None:
            reports = reports.tz_convert(onsets.tz)
        else:
            reports = reports.tz_localize(None).tz_localize(onsets.tz, True, "shift_forward")
        if (reports == reports.normalize()).all():  # a report without an hour may be of any hour
            onsets = onsets.normalize()
    column = column.recoded(reports)
    early = column.codes[entries.rows] < column.values.searchsorted(onsets)[entries.steps]
    if early.any():
        at = int(early.argmax())
        values.refuse(
            f"{values.cells.where(column, entries.rows[at])}: the report of "
            f"{show_time(column.values[column.codes[entries.rows[at]]])} is before its onset, "
            f"{entries.name_time(at)} in {roles.time[0].name!r} ({early.sum():,} of {len(early):,} rows); "
            "correct the dates, or take those rows out"
        )
    return column


def as_reported(entries: Entries) -> Entries:
    """Give the times of report the name that they have in a frame."""
    columns = {REPORTED if name == REPORTS else name: column for name, column in entries.columns.items()}
    return replace(entries, columns=columns)


def report_advice(dates: list[Column]) -> str | None:
    """Name the options for two columns of dates, if their names say that these are onset and report."""
    reports = [column for column in dates if _REPORT.search(plain_name(column.name))]
    rest = [column for column in dates if column not in reports]
    onsets = [column for column in rest if _ONSET.search(plain_name(column.name))] or rest
    if len(reports) != 1 or len(onsets) != 1:
        return None
    return (
        f"if {reports[0].name!r} says when the cases of {onsets[0].name!r} were reported, set "
        f"{option('time', onsets[0].name)} and {option('reported', reports[0].name)}"
    )


def doubt_reports(roles: Roles, is_guess: bool) -> None:
    """Counts by onset are too low in their last steps, unless the model knows when cases are reported."""
    if len(roles.time) != 1 or (not is_guess and _REPORT.search(plain_name(roles.time[0].name))):
        return
    others = [column for column in roles.others if len(column.values) > 1 and holds_dates(column)]
    if advice := report_advice([*roles.time, *others]):
        doubt(f"the times were taken from {roles.time[0].name!r} alone; {advice}")

"""The index of one pandas series as a calendar, with the ticks that its times have in a panel."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from zmscd._frames.calendar import Calendar
from zmscd._frames.clock import Clock, read_times
from zmscd._frames.frequency import Frequency
from zmscd._frames.runs import single_run
from zmscd._frames.timeline import build_timeline


def index_calendar(index: pd.Index | None, n_steps: int) -> Calendar:
    """Return the calendar of a series. One without a regular index counts its steps from 0."""
    calendar = None if index is None else _regular_calendar(index, getattr(index, "freq", None))
    if calendar is None and index is not None and _holds_dates(index) and n_steps > 2:
        warnings.warn(
            "the dates of the series are not in order at one frequency, so its rows are taken as consecutive "
            "steps and forecasts are numbered. Sort it, and add the absent dates with asfreq (fill_value=0 "
            "if no row means a count of 0)",
            UserWarning,
            stacklevel=3,
        )
    return Calendar.of_positions(np.array([n_steps])) if calendar is None else calendar


def future_index(calendar: Calendar, horizon: int, name: object = None) -> pd.Index:
    """Return the index of the steps after the last of a calendar of one series."""
    index = calendar.clock.to_pandas(calendar.instants(calendar.future_ticks(horizon))).set_names([name])
    if calendar.clock == Clock():
        return pd.RangeIndex(index[0], index[-1] + 1, calendar.frequency.step, name=name)
    return pd.DatetimeIndex(index, freq="infer") if isinstance(index, pd.DatetimeIndex) else index


def continue_index(calendar: Calendar, index: pd.Index | None, n_steps: int) -> tuple[Calendar, int]:
    """Return the calendar after ``n_steps`` new rows, and the number of steps that their dates skip first.

    Only dates and periods are compared, since integer labels often start again from 0.
    """
    if calendar.clock.kind == "integer" or index is None or not _holds_dates(index):
        return calendar.advance(n_steps), 0
    if n_steps == 0:
        return calendar, 0
    new = _regular_calendar(index, calendar.frequency, calendar.read_times)
    last = calendar.show(calendar.last[0], 0)
    if new is None or new.phase[0] != calendar.phase[0]:
        raise ValueError(
            f"the new rows' times do not continue the series' {calendar.frequency.describe()} from {last}, "
            "in order and without gaps"
        )
    if new.first[0] <= calendar.last[0]:
        raise ValueError(
            f"the new rows start at {new.show(new.first[0], 0)}, but the series already has {last}"
        )
    return replace(calendar, last=new.last), int(new.first[0] - calendar.last[0] - 1)


def _holds_dates(index: pd.Index) -> bool:
    return index.dtype.kind == "M" or isinstance(index, pd.PeriodIndex)


def _regular_calendar(index: pd.Index, freq: object, read: Callable = read_times) -> Calendar | None:
    if isinstance(index, pd.RangeIndex) and index.step > 0 and freq is None:
        first, phase = np.divmod([index.start], index.step)
        return Calendar(Clock(), Frequency(step=index.step), first, first + len(index) - 1, phase)
    if len(index) == 0 or not (_holds_dates(index) or index.inferred_type in ("integer", "date")):
        return None
    if len(index) == 1 and freq is None and index.inferred_type != "integer":
        return None
    with contextlib.suppress(ValueError):
        raw, clock = read(index, index.name)
        timeline = build_timeline(single_run(len(index), "y"), raw, clock, index.name, freq)
        calendar = timeline.calendar
        if timeline.order is None and calendar.last[0] - calendar.first[0] + 1 == len(index):
            return calendar
    # pandas has frequencies that we lack, whose dates may still follow a pattern that we have.
    return None if freq is None or isinstance(freq, Frequency) else _regular_calendar(index, None)

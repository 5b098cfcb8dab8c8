"""Entries on regular steps: times moved to the start of their step, and the steps that have no row."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import ragged_positions
from zmscd._files.entries import REPORTS, Entries
from zmscd._files.ids import join_parts
from zmscd._files.options import Options, doubt, option
from zmscd._frames import Layout, read_table
from zmscd._frames.clock import DAY
from zmscd._frames.dates import WEEKDAYS
from zmscd._frames.inference import parse_frequency


def to_steps(entries: Entries, options: Options, weeks: str | None) -> Entries:
    """Move each time, and each time of report, back to the start of its step of ``freq``."""
    times, reports = entries.times, entries.reports
    starts = step_starts(times, options.freq, weeks)
    if isinstance(times, pd.DatetimeIndex):
        _doubt_closed_times(times, starts, options.freq)
        _doubt_coarser_times(times, options.freq)
    if reports is not None:
        moved = reports.recoded(step_starts(reports.values, options.freq, weeks))
        entries = replace(entries, columns=entries.columns | {REPORTS: moved})
    steps, distinct = starts.factorize(sort=True)
    return replace(entries, times=distinct, steps=steps.astype(np.int32).take(entries.steps))


def with_empty_steps(entries: Entries, options: Options) -> Entries:
    """Give a list of cases the steps without one. They keep the population of the step before."""
    if not len(entries.steps):
        return entries
    times, places = all_steps(entries, options)
    steps, distinct = times.factorize(sort=True)
    filled = entries.take(np.maximum.accumulate(places))
    return replace(filled, times=distinct, steps=steps.astype(np.int32), counts=filled.counts * (places >= 0))


def step_starts(times: Any, freq: Any, weeks: str | None) -> Any:
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp().as_unit("us")
    if isinstance(times, pd.DatetimeIndex):
        return _dated_starts(times, freq, weeks)
    if str(freq).isdecimal() and int(freq) > 0:
        return (times - 1) // int(freq) * int(freq) + 1
    raise ValueError(
        f"the times are integers, so freq must be a positive integer, not {freq!r}; if they stand for "
        f"dates, set {option('date_format')} to unix, excel or their format"
    )


def all_steps(entries: Entries, options: Options) -> tuple[pd.Index, NDArray[np.int64]]:
    """Return the time of every step of every series, as a panel would have them, and its entry or -1."""
    ids = pd.Index(["y"]) if entries.ids is None else join_parts(entries.ids)
    frame = pd.DataFrame(
        {
            "unique_id": pd.Categorical.from_codes(entries.series, ids),
            "ds": entries.times.take(entries.steps),
            "y": np.arange(1, len(entries.steps) + 1),
        }
    )
    table = read_table(frame, Layout(), freq=options.freq, gaps=options.gaps, end=options.end)
    for note in table.notes:
        doubt(note)
    calendar, lengths = table.calendar, table.batch.lengths
    ticks, _ = ragged_positions(calendar.first, lengths)
    instants = calendar.instants(ticks, np.repeat(np.arange(len(lengths)), lengths))
    return calendar.clock.to_pandas(instants), np.nan_to_num(table.batch.counts).astype(np.int64) - 1


def _dated_starts(times: pd.DatetimeIndex, freq: object, weeks: str | None) -> pd.DatetimeIndex:
    """Steps follow the local clock. A week starts on Monday, on Sunday for the CDC, or as in ``W-SAT``."""
    frequency = parse_frequency(freq, None)
    wall = times.tz_localize(None).asi8
    origin = 0
    if frequency.unit == "day" and frequency.step % 7 == 0:
        day = str(getattr(freq, "freqstr", freq)).rpartition("-")[2].title()
        origin = WEEKDAYS.index(day) if day in WEEKDAYS else 6 * (weeks == "mmwr")
    positions = frequency.positions(wall)
    positions = positions - (positions - origin) % frequency.step
    by_last_day = frequency.unit == "month" and frequency.days == (31,)
    starts = frequency.instants(positions + (frequency.step - 1) * by_last_day)
    if times.tz is not None and frequency.unit == "elapsed" and frequency.step < DAY:
        return times - (wall - starts).astype("m8[us]")  # an hour that comes twice stays two steps
    local = pd.DatetimeIndex(starts.view("M8[us]"))
    return local.tz_localize(times.tz, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward")


def _doubt_coarser_times(times: pd.DatetimeIndex, freq: object) -> None:
    """A month's total that is moved to a week stays a month's total."""
    if len(times) < 6 or not (seconds := parse_frequency(freq).step_seconds):
        return
    distances = np.diff(times.asi8) / 1e6
    if distances.min() >= 3.5 * seconds and np.mean(distances <= 1.3 * distances.min()) >= 0.8:
        doubt(
            f"the file's times are {distances.min() / seconds:.0f} or more steps apart; if each count covers "
            f"that whole time, leave out {option('freq', str(freq))}"
        )


def _doubt_closed_times(times: pd.DatetimeIndex, starts: pd.DatetimeIndex, freq: object) -> None:
    frequency = parse_frequency(freq, None)
    if frequency.unit in ("business", "open"):
        late = times.tz_localize(None).asi8 - starts.tz_localize(None).asi8
        if (closed := (late < 0) | (late >= (frequency.duration or DAY * frequency.step))).any():
            first, start = (str(each[closed.argmax()]).removesuffix(" 00:00:00") for each in (times, starts))
            doubt(
                f"{closed.sum():,} of the file's times are closed under {option('freq', str(freq))}; their "
                f"rows were added to a neighbouring step, such as {first} to {start}"
            )

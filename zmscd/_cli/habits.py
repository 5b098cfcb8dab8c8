"""When a log usually has rows, and so whether its last step is complete."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._files.options import Options
from zmscd._files.regular import step_starts
from zmscd._frames.clock import DAY

_DAYS_KEPT = 120
_LEAST_DAYS, _LEAST_SPAN = 5, 14  # days that show a closing time, and the span that shows closed weekdays
_RARE = 0.15  # of the busiest weekday's dates: a weekday with fewer is a closed one
_EARLY = DAY // 24  # by which a day must end before every other, to count as cut off
_LONGEST_STEP = 366  # days


def closings(times: pd.Index, earlier: Any = ()) -> NDArray[np.int64]:
    """Return the last moment of each recent day with rows, in microseconds on the local clock."""
    if not isinstance(times, pd.DatetimeIndex):
        return np.zeros(0, dtype=np.int64)
    wall = np.union1d(times.tz_localize(None).asi8, np.asarray(earlier, dtype=np.int64))
    return wall[np.append(np.diff(wall // DAY) > 0, True)][-_DAYS_KEPT:]


def is_row_due(times: pd.Index, ends: NDArray[np.int64], options: Options) -> bool:
    """Tell whether more rows are to come in the step of the last of the ``times``. ``ends`` are closings."""

    def in_last_step(others: Any) -> bool:
        starts = step_starts(times[-1:].append(others), options.freq, options.weeks)
        return bool((starts[1:] == starts[0]).any())

    if not isinstance(times, pd.DatetimeIndex):
        return in_last_step(times[-1:] + (np.diff(times).min() if len(times) > 1 else 1))
    times = times.tz_localize(None).unique().sort_values()
    days, hours = np.divmod(ends, DAY)
    usual_end = hours[:-1].min() - min(_EARLY, np.ptp(hours[:-1])) if len(days) > _LEAST_DAYS else 0
    is_cut_off = bool(hours[-1] < usual_end)
    if not all(
        in_last_step(_as_times(days[-1:] * DAY + time)) for time in (0, DAY - 1)
    ):  # steps shorter than a day
        pause = np.diff(times.asi8).min() if len(times) > 1 else 1
        return (is_cut_off or not usual_end) and in_last_step(_as_times(times.asi8[-1:] + pause))
    return is_cut_off or in_last_step(_days_due(days))


def _days_due(days: NDArray[np.int64]) -> pd.DatetimeIndex:
    """Return the days around the last on which the log would have rows, and has none so far."""
    dates, pause = _as_times(days * DAY), int(np.diff(days).min()) if len(days) > 1 else 1
    if pause >= 28 and (dates.is_month_end.all() or dates.day.nunique() == 1):
        return dates[-1:] + pd.DateOffset(months=round(pause / 30.4))
    if pause > 1 and not (np.diff(days) % 7).any():
        return _as_times((days[-1:] + pause) * DAY)
    by_weekday = np.bincount(days % 7, minlength=7)
    is_usual = (by_weekday > _RARE * by_weekday.max()) | (np.ptp(days) < _LEAST_SPAN)
    calendar = np.arange(days[0], days[-1] + _LONGEST_STEP)
    due = np.setdiff1d(calendar[is_usual[calendar % 7]], days)
    # A log that has not missed a day for weeks is waiting for the file of one that it has just missed.
    was_unbroken = due[0] - days[0] >= 2 * _LEAST_SPAN and due[0] > days[-1] - 7
    return _as_times((due if was_unbroken else due[due > days[-1]]) * DAY)


def _as_times(microseconds: NDArray[np.int64]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(microseconds.view("M8[us]"))

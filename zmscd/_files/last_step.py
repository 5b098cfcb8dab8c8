"""Whether a log ends before its last step does."""

from __future__ import annotations

import numpy as np
import pandas as pd

from zmscd._files.entries import show_time
from zmscd._files.options import Options, doubt, option
from zmscd._files.regular import step_starts
from zmscd._frames.clock import DAY
from zmscd._frames.inference import parse_frequency

_EARLY = DAY // 24  # by which a log's last day must end before every other, to count as cut off
_RECENT_DAYS, _LEAST_DAYS = 60, 20  # from which a log's pauses are judged, and its closing time


def doubt_last_step(times: pd.Index, options: Options) -> None:
    """A step that the file covers only in part is too low, just where the forecast starts."""
    step = step_starts(times[-1:], options.freq, options.weeks)[0]
    if isinstance(times, pd.DatetimeIndex):
        has_begun = _is_row_due(times.tz_localize(None), options)
    else:
        has_begun = times.dtype.kind in "iu" and times[-1] - step + 1 < int(options.freq)
        has_begun = has_begun and (np.diff(times) == 1).all()
    if has_begun:
        doubt(
            f"the file ends at {show_time(times[-1])}, before the end of its last step of {option('freq')}, "
            f"whose sum is therefore too low; leave out the rows of the step {show_time(step)}"
        )


def _is_row_due(wall: pd.DatetimeIndex, options: Options) -> bool:
    """Tell whether the log, by its own habits, would have another row in the last step."""
    unit = parse_frequency(options.freq).unit
    if unit in ("elapsed", "open"):
        return False
    days, hours = np.divmod(wall.asi8, DAY)
    closings = np.append(np.flatnonzero(np.diff(days)), len(days) - 1)
    if len(closings) >= _LEAST_DAYS and hours[-1] + _EARLY < hours[closings[:-1]].min():
        return True
    recent = days[closings][-_RECENT_DAYS - 1 :]
    if unit == "business" or len(recent) < 2:
        return False
    n_weeks = (recent[-1] - recent[0] + 1) / 7
    usual = np.flatnonzero(np.bincount(recent % 7) > max(0.8 * n_weeks, 1))  # weekdays
    pause = min([np.diff(recent).max(), *((usual - recent[-1] - 1) % 7 + 1)])
    ends = pd.DatetimeIndex((np.array([recent[-1], recent[-1] + pause]) * DAY).view("M8[us]"))
    return step_starts(ends, options.freq, options.weeks).nunique() == 1

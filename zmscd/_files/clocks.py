"""Times of day that are not meant as they are written."""

from __future__ import annotations

import numpy as np
import pandas as pd

from zmscd._frames.clock import DAY

_SECOND = 1_000_000
_DRIFT = 20_000  # microseconds that a spreadsheet may lose in one step


def without_drift(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Round sorted hours that a spreadsheet has filled down, which drift to 10:59:59.999 and beyond."""
    instants = times.asi8
    if not (instants % _SECOND).any():
        return times
    distances = np.diff(instants)
    for unit in (60 * _SECOND, _SECOND):
        whole, first = _rounded(distances, unit), _rounded(instants[0], unit)
        is_even = (np.abs(distances - whole) <= _DRIFT).all() and 3 * np.count_nonzero(whole) >= len(whole)
        # A few times cannot have drifted far.
        if is_even and abs(instants[0] - first) <= (
            _DRIFT if len(whole) < 5 else min(unit // 4, 10 * _SECOND)
        ):
            return times + (first + np.cumsum([0, *whole]) - instants).astype("m8[us]")
    return times


def are_bulletins(times: pd.DatetimeIndex) -> bool:
    """Tell whether sorted times are one a day, and their hour only says when that day's figures came out."""
    if times.tz is not None or not 5 <= len(times) < 100_000:
        return False
    days, hours = np.divmod(times.asi8, DAY)
    if hours.min() >= 22 * DAY // 24:  # rather Europe's midnights in UTC, which belong to the next day
        return False
    changes = np.count_nonzero(np.diff(hours))
    return bool(0 < changes <= len(times) / 4 and np.diff(days).all() and np.median(np.diff(days)) in (1, 7))


def _rounded(values: np.ndarray, unit: int) -> np.ndarray:
    return (values + unit // 2) // unit * unit

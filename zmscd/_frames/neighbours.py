"""The frequency that neighbouring rows show, and the checks that it is no misreading."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._data.counts import shown
from zmscd._frames.clock import Clock
from zmscd._frames.frequency import Frequency
from zmscd._frames.inference import choose_frequency


class Neighbours(NamedTuple):
    """Pairs of neighbouring rows of one series, by the places of their times among the distinct instants."""

    before: NDArray[np.int64]
    after: NDArray[np.int64]
    id_of: Callable[[int], Any]  # a series that has a given pair
    repeats: NDArray[np.int64] | None = None  # how often each pair occurs, unless all are listed


def find_frequency(instants: NDArray, pairs: Neighbours, clock: Clock, name: Any, freq: Any) -> Frequency:
    """Return the frequency that ``freq`` names, or else infer one. ``name`` is the time column's."""
    listed: Any = slice(None)
    if pairs.repeats is not None:  # an unusual step is believed once it has been seen twice
        listed = np.repeat(np.arange(len(pairs.repeats)), np.minimum(pairs.repeats, 2))
    frequency = choose_frequency(instants, pairs.before[listed], pairs.after[listed], clock, freq)
    if freq is not None or clock.kind == "period":
        return frequency
    if clock.kind == "date" and len(instants) == 1:
        warnings.warn("one date shows no frequency, so days are assumed; set freq", UserWarning, stacklevel=5)
    ticks = frequency.positions(instants) // frequency.step
    if (odd := _odd_step(ticks[pairs.after] - ticks[pairs.before], pairs.repeats)) is not None:
        start, end = (clock.show(instants[places[odd]]) for places in (pairs.before, pairs.after))
        weeks = np.median(ticks[pairs.after] - ticks[pairs.before])
        if (frequency.unit, frequency.step) == (
            "day",
            7,
        ) and 4 <= weeks <= 5:  # as weeks, they would be wrong
            raise ValueError(
                f"the dates are about a month apart, as {start} and {end} in series "
                f"{shown(pairs.id_of(odd))}, but follow no fiscal calendar that zmscd knows; correct them, "
                "or number the steps and give their lengths as the exposure"
            )
        raise ValueError(
            f"series {shown(pairs.id_of(odd))} goes from {start} to {end}, which breaks the pattern of the "
            f"others; correct it, or set freq (and gaps) if the data have {frequency.describe()}"
        )
    if clock.kind == "integer" and _spell_dates(instants):
        raise ValueError(
            f"the integers in the time column {name!r} look like dates ({instants[0]}, ...); "
            "convert them to dates, or set freq=1 if they count steps"
        )
    return frequency


def _odd_step(distances: NDArray, repeats: NDArray | None) -> int | None:
    """Find the stray time that makes, say, weekly data look like days with six gaps a week."""
    n_pairs = len(distances) if repeats is None else repeats.sum()
    if n_pairs < 5 or np.average(distances == 1, weights=repeats) >= 0.5:
        return None
    usual = int(np.quantile(distances, 0.5, method="inverted_cdf", weights=repeats))
    if np.average(np.abs(distances - usual) <= 0.25 * usual, weights=repeats) < 0.8:
        return None
    remainders = distances % usual
    return int(np.minimum(remainders, usual - remainders).argmax())


def _spell_dates(times: NDArray) -> bool:
    """Tell whether sorted integers are 202412, 202501 or 20241231, 20250101: their jumps are not gaps."""
    if times[0] >= 190001 and times[-1] <= 210053:
        inner, largest = times % 100, 53
    elif times[0] >= 19000101 and times[-1] <= 21001231:
        inner, largest = times % 100, 31
    else:
        return False
    return bool(inner.min() >= 1 and inner.max() <= largest and times[0] // 100 != times[-1] // 100)

"""The weighted total of a pool's sample, which shows the intensity that its series share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions
from zmscd._engines.auto.predictors import since_launch

_FEWEST_MEMBERS = 5  # with fewer, the total is too much each series' own
_LONGEST = 10_000  # steps at the end of the fit that are summed
_MOST_LEAD = 3  # a series adds at most so many times the next one, so that its own event is not everyone's
_WILD_LEAD = 10  # and beyond this it is left out, as it may be a typing error


@dataclass(frozen=True)
class Members:
    """The series that are summed, by the hashes of their ids.

    A series adds its counts times its weight to the total, and its exposures times its volume to the total's
    exposure, so one that is missing leaves the total's level alone. A step needs a ``quorum`` of them.
    """

    keys: NDArray[np.uint64]
    weights: NDArray[np.float64]
    volumes: NDArray[np.float64]
    quorum: int

    def total(self, rows: Batch, keys: NDArray[np.uint64], first_tick: int) -> Batch:
        """Return one series, from this tick to the last with a quorum. The rows are those of members."""
        calendar: Any = rows.calendar
        order = np.argsort(self.keys)
        members = np.repeat(order[np.searchsorted(self.keys, keys, sorter=order)], rows.lengths)
        steps = ragged_positions(calendar.first, rows.lengths)[0] - first_tick
        used = (steps >= 0) & ~np.isnan(rows.counts) & (self.volumes[members] > 0)
        exposures = np.ones(len(steps)) if rows.exposure is None else rows.exposure
        used &= exposures > 0
        steps, members = steps[used], members[used]
        parts = self.weights[members] * rows.counts[used]
        next_largest = _second_largest(steps, parts)[steps] + 1
        tame = parts <= _WILD_LEAD * next_largest
        counts = np.bincount(steps, tame * np.minimum(parts, _MOST_LEAD * next_largest))
        exposure = np.bincount(steps, tame * self.volumes[members] * exposures[used])
        valid = np.bincount(steps, tame) >= self.quorum
        length = int(np.flatnonzero(valid).max(initial=-1)) + 1
        counts, exposure = np.where(valid, np.round(counts), np.nan), np.where(valid, exposure, 1.0)
        return one_series(counts[:length], exposure[:length], calendar, first_tick)


def find_total(sample: Batch, keys: NDArray[np.uint64]) -> tuple[Members, Batch] | None:
    """Return the members and their total, or None if the sample has too few series at a time."""
    calendar: Any = sample.calendar
    if len(sample) < _FEWEST_MEMBERS or not (usable := since_launch(sample)).any():
        return None
    ticks = ragged_positions(calendar.first, sample.lengths)[0][usable]
    first_tick = int(max(ticks.min(), ticks.max() + 1 - _LONGEST))
    present = np.bincount(ticks[ticks >= first_tick] - first_tick)
    if (lately := np.median(present[len(present) * 3 // 4 :])) < _FEWEST_MEMBERS:
        return None
    series = np.repeat(np.arange(len(sample)), sample.lengths)[usable]
    n_counts, sums, exposed = (
        np.bincount(series, None if values is None else values[usable], len(sample))
        for values in (None, sample.counts, sample.exposure)
    )
    means = sums / np.maximum(n_counts, 1)
    weights = 1 / np.sqrt(means + 1)  # large series count more, but do not decide alone
    weights *= (weights @ means) / (weights**2 @ means)  # Poisson counts then give a total that varies as one
    volumes = weights * sums / np.maximum(exposed, 1e-300) / (weights @ means)
    members = Members(keys, weights, volumes, int(np.ceil(lately / 2)))
    total = members.total(replace(sample, counts=np.where(usable, sample.counts, np.nan)), keys, first_tick)
    return (members, total) if (total.counts > 0).any() else None


def one_series(counts: NDArray, exposure: NDArray | None, calendar: Any, first_tick: int) -> Batch:
    first = np.array([first_tick])
    calendar = replace(calendar.take(slice(1)), first=first, last=first + len(counts) - 1)
    return replace(Batch.single(counts, None, exposure), calendar=calendar)


def _second_largest(steps: NDArray, parts: NDArray) -> NDArray[np.float64]:
    """Return that of each step's parts."""
    largest, second = np.zeros((2, steps.max(initial=-1) + 1))
    np.maximum.at(largest, steps, parts)
    on_top = parts == largest[steps]
    np.maximum.at(second, steps[~on_top], parts[~on_top])
    return np.where(np.bincount(steps, on_top) > 1, largest, second)

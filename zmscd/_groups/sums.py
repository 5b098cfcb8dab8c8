"""The past counts of groups.

A group's members come and go, and some counts are missing. So each sum has a volume, which is what the
members that were counted usually have. It is the exposure of the group's filter.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from zmscd._core import groups as kernel
from zmscd._data.batch import Batch
from zmscd._data.encoded import Arrays, checked_array
from zmscd._fitted.state import PanelState
from zmscd._fitted.wild import latest_wild
from zmscd._frames import Calendar, Table
from zmscd._frames.ids import locate_ids
from zmscd._groups.index import GroupIndex
from zmscd._util.limits import check_cells
from zmscd._util.threads import split

_LONGEST = 20_000  # steps before the panel's last that are summed
_MOST_WAITING = 60  # steps that wait for the rows of series that are behind
STEPS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Sums:
    """``values`` has a count and its volume for each group and tick. They end with the panel's last tick.

    ``end`` is the calendar of the series that ends last, and ``all_in`` the last tick that every series has.
    """

    index: GroupIndex
    values: NDArray[np.float64]
    end: Calendar
    all_in: int

    @classmethod
    def join(cls, *parts: Sums) -> Sums:
        """Add up the sums of other series, or of other steps."""
        index, end = parts[0].index, latest(Calendar.concatenate([part.end for part in parts]))
        for part in parts[1:]:
            index = index.union(part.index)
        joined = cls.blank(
            index, min(part.first_tick for part in parts), end, min(part.all_in for part in parts)
        )
        for part in parts:
            start = part.first_tick - joined.first_tick
            start, values = max(start, 0), part.values[:, max(-start, 0) :]
            joined.values[index.locate(part.index), start : start + values.shape[1]] += values
        return joined

    @classmethod
    def blank(cls, index: GroupIndex, first_tick: int, end: Calendar, all_in: int) -> Sums:
        n_steps = min(int(end.last[0]) + 1 - first_tick, _LONGEST)
        check_cells(len(index), n_steps, 2, what="the groups' sums")
        return cls(index, np.zeros((len(index), n_steps, 2)), end, all_in)

    @classmethod
    def decode(cls, arrays: Arrays, name: str, state: PanelState) -> Sums:
        """Only the values are saved, since the series have the groups and the last tick."""
        index, _ = GroupIndex.of(state.layout.groupings, state.attributes, len(state))
        values = checked_array(arrays, name, np.float64, len(index), None, 2)
        if not (np.isfinite(values).all() and (values >= 0).all()):
            raise ValueError("the groups' sums have impossible values")
        return cls(index, values, latest(state.calendar), int(state.calendar.last.min()))

    @property
    def last_tick(self) -> int:
        return int(self.end.last[0])

    @property
    def first_tick(self) -> int:
        return self.last_tick + 1 - self.values.shape[1]

    def since(self, tick: int) -> Sums:
        return replace(self, values=self.values[:, max(tick - self.first_tick, 0) :].copy())

    def followed_by(self, new: Sums) -> tuple[Sums, NDArray[np.int64], Batch | None]:
        """Add new sums to these waiting ones. Rows of earlier steps are left out: those had a smaller volume.

        Also return each group's place among the old and then the new groups, and the past that those bring.
        """
        sums, past = Sums.join(replace(self, all_in=new.all_in), new), None
        places = np.arange(len(sums.index))
        if len(sums.index) > len(self.index):
            places = self.index.locate(sums.index)
            past = sums.steps(max(self.first_tick - sums.first_tick, 0)).take(np.flatnonzero(places < 0))
            places[places < 0] = len(self.index) + np.arange(len(past))
        return sums.since(self.first_tick), places, past

    def settled(self) -> tuple[Batch, Sums]:
        """Return the steps that need wait no longer, and the others."""
        last = max(self.all_in, self.last_tick - _MOST_WAITING, self.first_tick - 1)
        return self.steps(last + 1 - self.first_tick), self.since(last + 1)

    def renamed(self, before: PanelState, after: PanelState) -> tuple[Sums, NDArray[np.int64]]:
        """Follow the series' attributes to a new spelling, in which they sort anew. Return the order too."""
        index, rows = GroupIndex.of(after.layout.groupings, after.attributes, len(after))
        order = np.empty(len(index), dtype=np.int64)
        order[rows] = self.index.rows_of(before.attributes, len(before))
        return replace(self, index=index, values=self.values[order]), order

    def steps(self, n_steps: int | None = None) -> Batch:
        """Return each group's first steps as a series. Those that no member has are missing."""
        counts, volumes = self.values[:, :n_steps].reshape(-1, 2).T
        return self.as_series(np.where(volumes > 0, counts, np.nan), volumes, self.first_tick)

    def as_series(self, counts: NDArray, volumes: NDArray, first_tick: int) -> Batch:
        n_groups = len(self.index)
        n_steps, first = len(counts) // n_groups, np.full(n_groups, first_tick)
        calendar = replace(
            self.end, first=first, last=first + n_steps - 1, phase=self.end.phase.repeat(n_groups)
        )
        exposure = calendar.exposed(np.where(volumes > 0, volumes, 1))
        return Batch(counts, np.arange(n_groups + 1) * n_steps, None, exposure, calendar)


def latest(calendar: Calendar) -> Calendar:
    return calendar.take([np.argmax(calendar.last * calendar.frequency.step + calendar.phase)])


def add_up(state: PanelState, table: Table | None) -> tuple[PanelState, Sums]:
    """Return the state with the volumes that the table shows, and its sums. The state has seen the table."""
    assert state.volumes is not None
    index, rows = GroupIndex.of(state.layout.groupings, state.attributes, len(state))
    first_tick = int(state.calendar.last.max() + 1 if table is None else table.calendar.first.min())
    sums = Sums.blank(index, first_tick, latest(state.calendar), int(state.calendar.last.min()))
    if table is None:
        return state, sums
    places = np.arange(len(state)) if len(table.ids) == len(state) else locate_ids(state.ids, table.ids)
    volumes, wild = state.volumes.copy(), latest_wild(state)
    for first, last in pairwise(split(table.batch.offsets, STEPS_AT_ONCE).tolist()):
        chunk, series, ticks = (
            table.batch.chunk(first, last),
            places[first:last],
            table.calendar.first[first:last],
        )
        counts, own = _without(chunk, wild[series], ticks), volumes[series]
        scales = np.ones(len(counts)) if chunk.exposure is None else chunk.exposure
        if chunk.covariates is not None:
            scales = scales * state.fits[series].covariate_factors(chunk)
        kernel.add_up(
            counts, scales, chunk.offsets, ticks - sums.first_tick, rows[series], own[:, 0], sums.values
        )
        if table.steps.factor is not None:  # the share that has been reported is no usual exposure
            chunk = chunk.exposed(1 / table.steps.factor[slice(*table.batch.offsets[[first, last]])])
        own[:, 1] = 1 if state.layout.exposure is None else _usual_exposures(chunk, own[:, 1])
        volumes[series] = own
    return replace(state, volumes=volumes), sums


def _without(chunk: Batch, wild: NDArray, first_ticks: NDArray) -> NDArray[np.float64]:
    """A series' typing error is too small a part of the sum to be noticed there."""
    steps = wild[:, 1].astype(np.int64) - first_ticks
    if not len(series := np.flatnonzero((wild[:, 0] > 0) & (steps >= 0) & (steps < chunk.lengths))):
        return chunk.counts
    counts = chunk.counts.copy()
    counts[chunk.offsets[series] + steps[series]] = np.nan
    return counts


def _usual_exposures(chunk: Batch, before: NDArray) -> NDArray[np.float64]:
    """Return the mean over the open steps that have a count, or the earlier one if there are none."""
    assert chunk.exposure is not None
    used = (chunk.exposure > 0) & ~np.isnan(chunk.counts)
    n_used, series = chunk.count(used), np.repeat(np.arange(len(chunk)), chunk.lengths)
    return np.where(
        n_used, np.bincount(series, used * chunk.exposure, len(chunk)) / np.maximum(n_used, 1), before
    )

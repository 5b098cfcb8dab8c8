"""A watch for each group's sum. Unlike the groups' filters, these see every count as it was."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core import groups as kernel
from zmscd._data.encoded import Arrays, Encoded
from zmscd._decisions.alarms import Watches
from zmscd._decisions.baselines import BaselineForm
from zmscd._fitted.state import PanelState
from zmscd._frames import Table
from zmscd._groups.index import GroupIndex
from zmscd._groups.sums import STEPS_AT_ONCE, Sums, latest
from zmscd._util.threads import Threads, split

_NAME = "group_watches"


@dataclass(frozen=True)
class GroupWatches:
    """The steps since those that the ``watches`` have seen are ``waiting``: later rows may add to them."""

    watches: Watches
    waiting: Sums

    @classmethod
    def fit(cls, threads: Threads, form: BaselineForm, sums: Sums) -> GroupWatches:
        past = sums.steps()
        watches = Watches.fit(replace(form, n_covariates=0), past, past.calendar, threads)
        return cls(watches, sums.since(sums.last_tick + 1))

    @classmethod
    def unstarted(cls, form: BaselineForm, sums: Sums) -> GroupWatches:
        watches = Watches.unstarted(replace(form, n_covariates=0), len(sums.index))
        return cls(watches, replace(sums, values=np.zeros_like(sums.values)))

    def waiting_with(self, new: Sums, threads: Threads) -> GroupWatches:
        sums, places, past = self.waiting.followed_by(new)
        if past is None:
            return GroupWatches(self.watches, sums)
        added = Watches.unstarted(self.watches.form, len(past)).advance(past, past.calendar, threads)
        return GroupWatches(self.watches.joined(added)[places], sums)

    def advance(self, new: Sums, threads: Threads) -> GroupWatches:
        now = self.waiting_with(new, threads)
        steps, waiting = now.waiting.settled()
        return GroupWatches(now.watches.advance(steps, steps.calendar, threads), waiting)

    def encode(self) -> Encoded:
        meta, arrays = self.watches.encode(_NAME)
        return meta, arrays | {f"{_NAME}_waiting": self.waiting.values}

    @classmethod
    def decode(cls, form: BaselineForm, meta: Any, arrays: Arrays, state: PanelState) -> GroupWatches:
        waiting = Sums.decode(arrays, f"{_NAME}_waiting", state)
        watches = Watches.decode(replace(form, n_covariates=0), meta, arrays, _NAME, len(waiting.index))
        return cls(watches, waiting)


def sums_of(table: Table, attributes: Any, watches: Watches, volumes: NDArray) -> Sums:
    """The last three are those of the table's series. Their watches have the covariates' effects."""
    index, rows = GroupIndex.of(table.layout.groupings, attributes, len(table.ids))
    calendar = table.calendar
    sums = Sums.blank(index, int(calendar.first.min()), latest(calendar), int(calendar.last.min()))
    for first, last in pairwise(split(table.batch.offsets, STEPS_AT_ONCE).tolist()):
        chunk, own = table.batch.chunk(first, last), slice(first, last)
        scales, starts = watches[own].scales(chunk), calendar.first[own] - sums.first_tick
        kernel.add_up(chunk.counts, scales, chunk.offsets, starts, rows[own], volumes[own], sums.values)
    return sums

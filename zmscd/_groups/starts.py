"""Give a panel's young series the start that their groups suggest."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core.auto.rows import State
from zmscd._engines.auto.engine import Auto
from zmscd._engines.auto.neighbours import Starts, are_young, find_starts, set_starts, traits_of
from zmscd._fitted.state import PanelState
from zmscd._frames import Table
from zmscd._frames.attributes import find_groups, stack_attributes
from zmscd._frames.ids import join_all, locate_ids
from zmscd._util.threads import ONE_THREAD, Threads


class Neighbours(NamedTuple):
    """One row a series. ``wanted`` marks those that need a start."""

    ids: pd.Index
    attributes: Any
    traits: NDArray[np.float32]
    wanted: NDArray[np.bool_]

    @classmethod
    def of(cls, state: PanelState, wanted: NDArray) -> Neighbours:
        return cls(state.ids, state.attributes, traits_of(state.fits), wanted)

    @classmethod
    def join(cls, *parts: Neighbours) -> Neighbours:
        ids, attributes, traits, wanted = zip(*parts, strict=True)
        joined, places = join_all(ids)
        order = np.argsort(places)
        return cls(
            joined,
            stack_attributes(attributes)[order],
            *(np.concatenate(each)[order] for each in (traits, wanted)),
        )

    def starts(self, groupings: Any) -> tuple[pd.Index, Starts] | None:
        groups = [find_groups(self.attributes, each, len(self.ids))[1] for each in groupings[1:]]
        starts = find_starts(self.traits, groups, np.flatnonzero(self.wanted))
        return None if starts is None else (self.ids[self.wanted], starts)


def need_starts(state: PanelState, table: Table | None) -> NDArray[np.bool_]:
    """Mark the series without a positive count, and the young ones whose whole history is in the table."""
    young = are_young(state.fits)
    wanted = young & (state.fits.states[:, State.N_COUNTS, 0] == 0)
    if table is not None and len(series := np.flatnonzero(young & ~wanted)):
        places = locate_ids(table.ids, state.ids[series])
        wanted[series] = (places >= 0) & (table.calendar.first[places] == state.calendar.first[series])
    return wanted


def started(
    threads: Threads,
    in_place: bool,
    state: PanelState,
    table: Table | None,
    found: tuple[pd.Index, Starts] | None,
) -> PanelState:
    """Set the starts, and filter the series that have had a positive count again from theirs."""
    if found is None:
        return state
    ids, starts = found
    fits, places = state.fits if in_place else state.fits.copy(), locate_ids(state.ids, ids)
    series, starts = places[places >= 0], Starts(*(each[places >= 0] for each in starts))
    launched = series[fits.states[series, State.N_COUNTS, 0] > 0]
    again = fits[launched].restarted()
    fits.states[launched], fits.memory[launched] = again.states, again.memory
    set_starts(fits, series, starts)
    if table is not None and len(launched):
        own = state.take(launched)
        rows = own.past_steps(table.batch.take(locate_ids(table.ids, own.ids)))
        again = Auto().filter(fits[launched], rows, threads, hindsight=True)
        fits.states[launched], fits.memory[launched] = again.states, again.memory
    return replace(state, fits=fits)


def among_neighbours(new: PanelState, panel: PanelState) -> PanelState:
    """Start series that have had no step, and are not in the panel."""
    others = Neighbours.of(panel, np.zeros(len(panel), dtype=bool))
    own = Neighbours.of(new.take(new.ids.argsort()), np.ones(len(new), dtype=bool))
    return started(ONE_THREAD, False, new, None, Neighbours.join(others, own).starts(panel.layout.groupings))

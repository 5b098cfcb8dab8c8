"""A panel's groups, on any back end. Partitions add up their own series, and the sums come together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from zmscd._fitted.state import PanelState
from zmscd._frames import Table
from zmscd._groups import lifts, starts
from zmscd._groups.filters import GroupFilters
from zmscd._groups.sums import Sums, add_up
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.plan import Plan
from zmscd._util.threads import Threads


@dataclass(frozen=True)
class PanelGroups:
    """``filters`` are the shared ``GroupFilters``. A fit or an update makes a new one of these."""

    filters: Shared
    _kept: dict[str, tuple[int, Any]] = field(default_factory=dict, repr=False)

    def kept(self, name: str, horizon: int, work: Callable[[], Any], longer_serves: bool = False) -> Any:
        """Remember the latest result of this name, since users ask for one level after another."""
        known, result = self._kept.get(name, (0, None))
        if not (known == horizon or (longer_serves and known > horizon)):
            self._kept[name] = horizon, (result := work())
        return result

    def renamed(self, before: PanelState, after: PanelState) -> PanelGroups:
        waiting, order = self.filters.waiting.renamed(before, after)
        return PanelGroups(GroupFilters(self.filters.fits[order], waiting))

    def lifted(
        self, backend: Backend, threads: Threads, states: Parts, horizon: int, some: Parts = None
    ) -> Parts:
        """Return the panel's states, or some other series of it, with what their groups add to a forecast."""

        def work() -> Shared:
            usual = backend.map(partial(lifts.UsualMeans.of, horizon, threads), states, filters=self.filters)
            usual = backend.reduce(lifts.UsualMeans.join, usual)
            return backend.apply(partial(lifts.find_factors, threads), usual, self.filters)

        factors = self.kept("factors", horizon, work, longer_serves=True)
        return backend.map(
            lifts.lifted, states if some is None else some, factors=factors, filters=self.filters
        )


def take_in(
    backend: Backend, plan: Plan, states: Parts, tables: Parts, before: PanelGroups | None = None
) -> tuple[Parts, PanelGroups]:
    """Finish a fit, or an update of the groups ``before``. The states are new, and have seen the tables."""
    results = backend.map(add_up, with_starts(backend, plan, states, tables), tables)
    states, sums = (backend.map(itemgetter(j), results) for j in range(2))
    sums = backend.reduce(Sums.join, sums)
    if before is None:
        return states, PanelGroups(backend.apply(partial(GroupFilters.fit, plan.spec, plan.threads), sums))
    advance = partial(GroupFilters.advance, threads=plan.threads)
    return states, PanelGroups(backend.apply(advance, before.filters, sums))


def with_starts(backend: Backend, plan: Plan, states: Parts, tables: Parts) -> Parts:
    """The series' traits come together only if some series needs a start."""
    if not plan.layout.attributes:
        return states
    wanted = backend.map(starts.need_starts, states, tables)
    needed = backend.reduce(lambda *each: any(each), backend.map(lambda marks: marks.any(), wanted))

    def describe(state: PanelState, marks: Any, needed: bool) -> starts.Neighbours | None:
        return starts.Neighbours.of(state, marks) if needed else None

    def start(state: PanelState, table: Table | None, found: Any, in_place: bool = backend.in_process) -> Any:
        return starts.started(plan.threads, in_place, state, table, found)

    found = _find_starts(backend, plan, backend.map(describe, states, wanted, needed=needed))
    return backend.map(start, states, tables, found=found)


def start_outsiders(backend: Backend, plan: Plan, states: Parts, new: Parts) -> Parts:
    """Start series that have had no step, and leave the panel's own as they are."""
    needed = backend.reduce(lambda *_: True, backend.map(bool, new))

    def describe(state: PanelState | None, own: PanelState | None, needed: bool | None) -> Any:
        parts = (starts.Neighbours.of(each, np.full(len(each), each is own)) for each in (state, own) if each)
        return needed and starts.Neighbours.join(*parts)

    found = _find_starts(backend, plan, backend.map(describe, states, new, needed=needed))
    return backend.map(partial(starts.started, plan.threads, False, table=None), new, found=found)


def _find_starts(backend: Backend, plan: Plan, neighbours: Parts) -> Shared:
    joined = backend.reduce(starts.Neighbours.join, neighbours)
    return backend.apply(lambda joined: joined and joined.starts(plan.layout.groupings), joined)

"""Panels whose last steps may be restated.

The *settled* panel is a plain one that ends before those *open* steps, and all parameters are its own. The
present panel is the settled one after an update with the open steps, and is made anew whenever they change.
A young series is left open whole and fitted anew each time, until it has enough steps for lasting parameters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.encoded import Arrays, Encoded
from zmscd._data.values import check_size
from zmscd._fitted.state import PanelState
from zmscd._frames import Table
from zmscd._frames.gaps import last_position
from zmscd._frames.ids import locate_ids
from zmscd._frames.table import Steps, join_tables
from zmscd._panel import late, older_rows, open_steps, reporting
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.older_rows import Remarks
from zmscd._panel.plan import Plan, make_plan
from zmscd._panel.reporting import Delays

if TYPE_CHECKING:
    from zmscd._panel.fitted import FittedPanel

FEWEST_STEPS = 24  # from a series' first count on, from which parameters are estimated for good
_NOT_RESTATED = (
    "The new rows restate no earlier step, so counts that were incomplete are now taken as final. Send the "
    "latest counts of the incomplete steps with each update, in a long frame."
)


@dataclass(frozen=True)
class Recent:
    """``rows`` are the partitions' open steps. ``settled`` is None while all series are young."""

    settled: FittedPanel | None
    rows: Parts
    windows: tuple[int, int]  # revisable and incomplete
    delays: Shared = None


class Reopened(NamedTuple):
    """The open steps with new rows laid over them, as tables that are read after the settled panel.

    The counts are as they were sent, and the tables' ``steps`` say how complete they are. A plain panel is
    its own settled one. ``notes`` are sentences for a warning.
    """

    settled: FittedPanel
    plan: Plan
    tables: Parts
    delays: Shared = None
    notes: Shared = None


def fit(unfitted: FittedPanel, plan: Plan, tables: Parts) -> tuple[FittedPanel, Shared]:
    """Return the present panel, and sentences for a warning."""
    backend, delays, notes = unfitted.backend, None, None
    if plan.layout.reported is not None:
        delays = reporting.start(backend, plan, tables)
        nothing = backend.map(lambda _: None, tables)
        tables, _ = _merge(backend, plan, nothing, tables, nothing, delays)
        delays = reporting.learn(backend, tables, delays)
        notes = backend.apply(Delays.notes, delays)
    return _settle(unfitted, plan, tables, delays), notes


def reopen(panel: FittedPanel, plan: Plan, sent: Parts) -> Reopened:
    backend, recent = panel.backend, panel.recent
    if recent is None:
        return Reopened(panel, plan, backend.map(_all_sent, sent))
    settled = recent.settled or replace(panel, states=backend.map(_restarted, panel.states), tables=())
    settled, delays, remarks = replace(settled, backend=backend, recent=None), recent.delays, []
    states = settled.states if recent.settled else backend.map(lambda _: None, panel.states)
    if plan.layout.reported is not None:
        in_time = backend.map(reporting.in_time, sent, delays=delays)
        delays = reporting.moved_on(backend, sent, delays)
        sent, too_late = (backend.map(itemgetter(j), in_time) for j in range(2))
        remarks.append(backend.reduce(Remarks.join, too_late))
    tables, older = _merge(backend, plan, recent.rows, sent, states, delays)
    if plan.layout.reported is not None:
        delays = reporting.learn(backend, tables, delays, recent.delays)
    at_hand = (settled.tables, settled.checksums) if backend.in_process else ((), None)
    remarks.append(
        backend.reduce(Remarks.join, backend.map(partial(older_rows.check, *at_hand), states, older))
    )
    only_new = None
    if plan.incomplete:
        only_new = backend.reduce(lambda *each: all(each), backend.map(_is_only_new, panel.states, sent))
    tables = backend.map(
        partial(late.marked, plan), backend.map(after, settled.states, tables), delays=delays
    )
    return Reopened(
        settled, plan, tables, delays, backend.apply(_notes, only_new, recent.delays, delays, *remarks)
    )


def update(panel: FittedPanel, new: Reopened) -> FittedPanel:
    assert panel.recent is not None
    unfitted = type(panel)(None, panel.from_frame, fit_plan=panel.fit_plan)
    settled, tables = replace(panel.recent.settled or unfitted, backend=panel.backend), new.tables
    if panel.backend.in_process:  # results stay in the library of the fit
        tables = replace(tables, layout=new.plan.layout)
    return _settle(settled, new.plan, tables, new.delays)


def after(state: PanelState | None, table: Table | None) -> Any:
    """Return the table as if it had been read after this state."""
    if table is None:
        return None
    return replace(
        table, known=np.full(len(table.ids), -1) if state is None else locate_ids(state.ids, table.ids)
    )


def with_young(settled: PanelState | None, present: PanelState) -> PanelState:
    """Add the series that are not settled yet, with their present parameters and before their first step."""
    if settled is None:
        return _restarted(present)
    young = np.flatnonzero(locate_ids(settled.ids, present.ids) < 0)
    return PanelState.concatenate([settled, _restarted(present.take(young))]) if len(young) else settled


def encode(panel: FittedPanel, for_pickle: bool) -> Encoded:
    """The present is saved only if there is no settled panel to make it from."""
    panel = panel.persist()
    assert panel.recent is not None
    backend, (settled, rows, windows, delays) = panel.backend, vars(panel.recent).values()
    meta, arrays = replace(settled or panel, recent=None).encode(for_pickle)
    rows = rows if backend.in_process else join_tables(backend.collect(rows))
    own, more = open_steps.encode(rows, for_pickle)
    own |= {"revisable": windows[0], "incomplete": windows[1], "settled": settled is not None}
    if delays is not None:
        own["delays"], learnt = backend.compute(delays)[0].encode()
        more |= learnt
    return meta | {"open": own}, arrays | more


def decode(saved: FittedPanel, meta: dict[str, Any], arrays: Arrays) -> FittedPanel:
    state = saved.state
    revisable, incomplete = (check_size(name, meta[name]) for name in ("revisable", "incomplete"))
    plan = make_plan("poisson", {}, revisable=revisable, incomplete=incomplete, progress=False).continuing(
        state
    )
    rows = open_steps.decode(meta, arrays, state)
    delays = None if state.layout.reported is None else Delays.decode(meta["delays"], arrays, rows.calendar)
    places = locate_ids(rows.ids, state.ids)
    follows = state.calendar.last + 1 if meta["settled"] else state.calendar.first
    if not plan.reopens or (places < 0).any() or (rows.calendar.first[places] != follows).any():
        raise ValueError("the open steps do not follow the settled ones")
    if meta["settled"]:
        return _present(saved, plan, rows, delays)
    return replace(saved, recent=Recent(None, rows, (plan.revisable, plan.incomplete), delays))


def _merge(
    backend: Backend, plan: Plan, rows: Parts, sent: Parts, states: Parts, delays: Shared
) -> tuple[Parts, Parts]:
    def latest(*tables: Table | None) -> int:
        return max(last_position(table.calendar) for table in tables if table)

    end = None
    if plan.layout.reported is not None:
        end = backend.apply(lambda delays: last_position(delays.calendar), delays)
    elif plan.end == "common":
        end = backend.reduce(lambda *each: max(each), backend.map(latest, rows, sent))
    merged = backend.map(partial(open_steps.merge, gaps=plan.gaps), rows, sent, states, end=end)
    return backend.map(itemgetter(0), merged), backend.map(itemgetter(1), merged)


def _settle(settled: FittedPanel, plan: Plan, tables: Parts, delays: Shared) -> FittedPanel:
    """Move the settled panel on by the steps that have left the window, and return the present."""
    backend, slowest, ripe = settled.backend, None, None
    states = backend.map(lambda _: None, tables) if settled.states is None else settled.states
    tables = backend.map(after, states, tables)
    window = backend.apply(lambda delays: plan.revisable if delays is None else delays.window, delays)
    if plan.pooled:
        ends = backend.map(lambda table: np.unique(table.calendar.last), tables)
        slowest = backend.apply(
            _slowest, backend.reduce(lambda *each: reduce(np.union1d, each), ends), window
        )
        ripe = backend.map(_ripe_pools, tables, window=window, slowest=slowest)
        ripe = backend.reduce(frozenset.union, ripe)
    halves = backend.map(_cut, states, tables, window=window, slowest=slowest, ripe=ripe)
    final, rows = (backend.map(itemgetter(j), halves) for j in range(2))
    if settled.states is not None or backend.collect(backend.map(lambda _: True, final)):
        settled = settled.advanced(replace(plan, incomplete=0), final)
    return _present(settled, plan, rows, delays)


def _present(settled: FittedPanel, plan: Plan, rows: Parts, delays: Shared) -> FittedPanel:
    backend, is_young = settled.backend, settled.states is None

    def ready(state: PanelState | None, table: Table, delays: Delays | None) -> Table:
        table = late.trusted(plan, late.marked(plan, after(state, table), delays))
        return late.without_bounds(table) if is_young else table  # a pool cannot be estimated from them

    rows = backend.map(_as_kept, rows)
    states = backend.map(lambda _: None, rows) if is_young else settled.states
    present = settled.advanced(plan, backend.map(ready, states, rows, delays=delays))
    recent = Recent(None if is_young else settled, rows, (plan.revisable, plan.incomplete), delays)
    return replace(present, recent=recent, checksums=settled.checksums)


def _slowest(ends: NDArray, window: int) -> int:
    """A pool learns from a step only once, so it stays open while a series that is behind may add to it."""
    return int(ends[ends >= ends[-1] - window][0])


def _closed(table: Table, window: int, slowest: int | None) -> tuple[NDArray, NDArray]:
    """Return the number of each series' steps before the window, and of those from its first count on."""
    batch, (first, last) = table.batch, (table.calendar.first, table.calendar.last)
    n_closed = np.maximum((last if slowest is None else np.minimum(last, slowest)) + 1 - window - first, 0)
    observed = np.append(np.flatnonzero(~np.isnan(batch.counts)), len(batch.counts))
    leading = observed[np.searchsorted(observed, batch.offsets[:-1])] - batch.offsets[:-1]
    return n_closed, np.maximum(n_closed - leading, 0)


def _ripe_pools(table: Table, window: int, slowest: int) -> frozenset:
    assert table.known is not None
    ripe = (table.known >= 0) | (_closed(table, window, slowest)[1] >= FEWEST_STEPS)
    return frozenset([None] * int(ripe.any()) if table.groups is None else table.groups[ripe].unique())


def _cut(
    state: PanelState | None, table: Table, window: int, slowest: int | None, ripe: frozenset | None
) -> tuple[Table | None, Table]:
    """A pooled series has no parameters of its own, and is young only while its whole pool is."""
    assert table.known is not None
    n_closed, n_counted = _closed(table, window, slowest)
    if ripe is None:
        waiting = table.known < 0
        if state is not None:
            waiting |= state.fits.flags[table.known] & int(Flag.NO_DATA) != 0
        young = waiting & (n_counted > 0) & (n_counted < FEWEST_STEPS)
    else:
        young = np.array(not ripe) if table.groups is None else ~table.groups.isin(list(ripe))
    return open_steps.cut(table, np.where(young, 0, n_closed))


def _as_kept(table: Table) -> Table:
    return replace(
        table, invalid=table.invalid & (table.batch.count_observed() == 0), steps=Steps(), notes=()
    )


def _restarted(state: PanelState) -> PanelState:
    calendar = replace(state.calendar, last=state.calendar.first - 1)
    return replace(state, fits=state.fits.restarted(), calendar=calendar, fingerprints=None)


def _all_sent(table: Table) -> Table:
    return replace(table, steps=Steps(sent=np.ones(len(table.batch.counts), dtype=bool)))


def _is_only_new(state: PanelState | None, sent: Table | None) -> bool | None:
    if state is None or sent is None or sent.known is None or not (known := sent.known >= 0).any():
        return None
    return bool((sent.calendar.first > state.calendar.last[sent.known])[known].all())


def _notes(
    only_new: bool | None, before: Delays | None, now: Delays | None, *remarks: Remarks | None
) -> list[str]:
    notes = Remarks.join(*filter(None, remarks)).sentences() + [_NOT_RESTATED] * bool(only_new)
    return notes + ([] if now is None else now.notes(before))

"""The watches behind a panel's alarms. They take in its tables only when alarms or a save need them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import shown
from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._decisions.alarms import Watches
from zmscd._decisions.baselines import BaselineForm
from zmscd._fitted.state import PanelState
from zmscd._frames import Table
from zmscd._frames.ids import join_ids, locate_ids
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.past_rows import checksums_of
from zmscd._util.threads import Threads

if TYPE_CHECKING:
    from zmscd._groups.sums import Sums
    from zmscd._panel.fitted import FittedPanel

_MOST_PENDING = 16  # tables, in a panel that does not keep them anyway


class ChangedInputError(ValueError):
    def __init__(self) -> None:
        super().__init__("The panel's input has changed since the fit. Fit the panel again.")


@dataclass(frozen=True)
class SeriesWatches:
    """Those of a partition. ``last`` are their last ticks, and ``volumes`` their weights in their groups."""

    ids: pd.Index
    watches: Watches
    last: NDArray[np.int64]
    volumes: NDArray[np.float64]

    @classmethod
    def fit(cls, threads: Threads, table: Table, form: BaselineForm) -> SeriesWatches:
        watches = Watches.fit(form, table.batch, table.calendar, threads)
        return cls(table.ids, watches, table.calendar.last, np.full(len(table.ids), np.nan))._weighed(table)

    @classmethod
    def ready_for(cls, own: SeriesWatches | None, table: Table | None, form: BaselineForm) -> Any:
        """Add the table's new series. They have no hindsight, so it does not matter how their rows arrive."""
        if table is None:
            return own
        new = np.flatnonzero(locate_ids(own.ids, table.ids) < 0) if own else np.arange(len(table.ids))
        if len(new):
            unstarted, last = Watches.unstarted(form, len(new)), table.calendar.first[new] - 1
            added = cls(table.ids[new], unstarted, last, np.full(len(new), np.nan))
            own = added if own is None else cls.join(own, added)
        assert own is not None
        return own._weighed(table, from_first_count=True)

    @classmethod
    def join(cls, joined: SeriesWatches, *others: SeriesWatches) -> SeriesWatches:
        for other in others:
            ids, places = join_ids(joined.ids, other.ids)
            order, last = np.argsort(places), np.append(joined.last, other.last)
            volumes = np.append(joined.volumes, other.volumes)
            joined = cls(ids, joined.watches.joined(other.watches)[order], last[order], volumes[order])
        return joined

    def of(self, ids: pd.Index) -> SeriesWatches:
        if ids is self.ids:
            return self
        places = locate_ids(self.ids, ids)
        return SeriesWatches(ids, self.watches[places], self.last[places], self.volumes[places])

    def advance(self, table: Table | None, threads: Threads) -> SeriesWatches:
        if table is None:
            return self
        places, rows, last = locate_ids(self.ids, table.ids), self.watches.rows.copy(), self.last.copy()
        rows[places] = self.watches[places].advance(table.batch, table.calendar, threads).rows
        last[places] = table.calendar.last
        return replace(self, watches=replace(self.watches, rows=rows), last=last)

    def sums(self, table: Table | None, state: PanelState | None) -> Sums | None:
        from zmscd._groups.watches import sums_of

        if table is None:
            return None
        attributes, own = table.attributes, self.of(table.ids)
        if attributes is None and table.layout.attributes:
            places = np.full(len(table.ids), -1) if state is None else locate_ids(state.ids, table.ids)
            if state is None or state.attributes is None or places.min() < 0:
                raise ValueError(
                    f"The new series {shown(table.ids[places.argmin()])} needs its groups: give a frame with "
                    f"the columns {', '.join(map(shown, table.layout.attributes))}."
                )
            attributes = state.attributes[places]
        return sums_of(table, attributes, own.watches, own.volumes)

    def _weighed(self, table: Table, from_first_count: bool = False) -> SeriesWatches:
        """A series that has no volume yet gets its mean count for each unit of scale."""
        if table.layout.groupings is None:
            return self
        places = locate_ids(self.ids, table.ids)
        if not len(series := np.flatnonzero(np.isnan(self.volumes[places]))):
            return self
        rows = table.batch.take(series)
        scales = self.watches[places[series]].scales(rows)
        used, owners = ~np.isnan(rows.counts) & (scales > 0), np.repeat(np.arange(len(rows)), rows.lengths)
        steps = np.flatnonzero(used)
        if from_first_count:
            steps = steps[np.unique(owners[steps], return_index=True)[1]]
        add = partial(np.bincount, owners[steps], minlength=len(rows))
        counts, exposed = add(rows.counts[steps]), add(scales[steps])
        volumes = self.volumes.copy()
        volumes[places[series]] = (counts + 0.5) / np.where(exposed > 0, exposed, np.nan)
        return replace(self, volumes=volumes)


class Watched(NamedTuple):
    series: Parts
    groups: Shared = None  # their GroupWatches


class PanelWatch:
    """Watches, or None before the fit's, and the tables that they have yet to take in."""

    def __init__(self, watched: Watched | None, *pending: Parts) -> None:
        self._now = watched, pending  # replaced whole, as threads may share it

    def then(self, tables: Parts) -> PanelWatch:
        watched, pending = self._now
        return PanelWatch(watched, *pending, tables)

    @property
    def is_far_behind(self) -> bool:
        return len(self._now[1]) > _MOST_PENDING

    def caught_up(self, panel: FittedPanel, threads: Threads) -> Watched:
        """The panel is the one whose watch this is."""
        (watched, pending), backend = self._now, panel.backend
        form = form_of(panel)
        for tables in pending:
            if watched is None:
                watched = _fit(panel, threads, tables, form)
                continue
            series = backend.map(SeriesWatches.ready_for, watched.series, tables, form=form)
            sums = None if watched.groups is None else joined_sums(backend, series, tables, panel.states)
            series = backend.map(partial(SeriesWatches.advance, threads=threads), series, tables)
            all_in = backend.reduce(lambda *each: min(each), backend.map(lambda own: own.last.min(), series))
            groups = None
            if watched.groups is not None:
                groups = backend.apply(partial(_advance_groups, threads), watched.groups, sums, all_in)
            watched = Watched(series, groups)
        assert watched is not None
        self._now = watched, ()
        if backend.in_process:
            return watched
        return watched._replace(series=backend.map(_as_far_as, watched.series, panel.states))

    def encode(self, panel: FittedPanel, threads: Threads) -> Encoded:
        """Return nothing if the counts are no longer to be had. The model is still worth saving."""
        backend = panel.backend
        try:
            series, groups = self.caught_up(panel, threads)
            series, groups = backend.compute(backend.reduce(SeriesWatches.join, series), groups)
        except (ValueError, OSError) as error:
            if backend.in_process and not isinstance(error, ChangedInputError):
                raise
            return {}, {}
        series = series.of(panel.state.ids)
        meta, arrays = series.watches.encode()
        if groups is not None:
            arrays |= groups.encode()[1] | {"watch_volumes": series.volumes}
        return meta, arrays

    @classmethod
    def decode(cls, meta: dict[str, Any], arrays: Arrays, state: PanelState) -> PanelWatch | None:
        if "watches" not in meta:
            return None
        form, groups, volumes = state.baseline_form(), None, np.full(len(state), np.nan)
        if state.layout.groupings is not None:
            from zmscd._groups.watches import GroupWatches

            groups = GroupWatches.decode(form, meta, arrays, state)
            volumes = checked_array(arrays, "watch_volumes", np.float64, len(state))
            if ((volumes <= 0) | np.isinf(volumes)).any():
                raise ValueError("the alarms' volumes have impossible values")
        return cls.of(state, Watches.decode(form, meta, arrays, "watches", len(state)), volumes, groups)

    @classmethod
    def of(cls, state: PanelState, watches: Watches, volumes: Any = None, groups: Any = None) -> PanelWatch:
        volumes = np.full(len(state), np.nan) if volumes is None else volumes
        return cls(Watched(SeriesWatches(state.ids, watches, state.calendar.last, volumes), groups))

    def relabelled(self, panel: FittedPanel, after: PanelState) -> PanelWatch:
        """Follow a loaded panel's series to new spellings. ``after`` has those, in the panel's order."""
        series, groups = self.caught_up(panel, Threads())
        series = series.of(panel.state.ids)
        if groups is not None and after.attributes is not panel.state.attributes:
            waiting, order = groups.waiting.renamed(panel.state, after)
            groups = replace(groups, watches=groups.watches[order], waiting=waiting)
        return PanelWatch.of(after, series.watches, series.volumes, groups)


def form_of(panel: FittedPanel) -> Shared:
    return panel.backend.apply(PanelState.baseline_form, panel._head)


def joined_sums(backend: Backend, series: Parts, tables: Parts, states: Parts) -> Shared:
    from zmscd._groups.sums import Sums

    parts = backend.map(lambda own, *rest: own and own.sums(*rest), series, tables, states)
    return backend.reduce(Sums.join, parts)


def _fit(panel: FittedPanel, threads: Threads, tables: Parts, form: Shared) -> Watched:
    backend = panel.backend
    if backend.in_process and (checksums_of(tables, threads) != panel.checksums).any():
        raise ChangedInputError
    series = backend.map(partial(SeriesWatches.fit, threads), tables, form=form)
    if panel.groups is None:
        return Watched(series)
    from zmscd._groups.watches import GroupWatches

    sums = joined_sums(backend, series, tables, panel.states)
    return Watched(series, backend.apply(partial(GroupWatches.fit, threads), form, sums))


def _advance_groups(threads: Threads, groups: Any, sums: Any, all_in: int) -> Any:
    return groups if sums is None else groups.advance(replace(sums, all_in=int(all_in)), threads)


def _as_far_as(series: SeriesWatches | None, state: PanelState | None) -> SeriesWatches:
    """The tables of another back end are read from the user's frame again."""
    if series is None or state is None or not np.array_equal(series.last, state.calendar.last):
        raise ChangedInputError
    return series

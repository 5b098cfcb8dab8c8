"""Series whose last steps count as 0 for want of rows, although they can hardly all be 0.

A slow item is often absent, and in a large panel some set of series is always absent against the odds. So a
set is named only if its chance is tiny even when multiplied by the number of sets of its kind. The kinds are
the series that share a label, those whose ids are neighbours, and any so many series.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.warnings import some
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._frames import Calendar, Table
from zmscd._frames.attributes import stack_attributes
from zmscd._frames.ids import join_all, locate_ids
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.plan import Plan, take_series

_N_STEPS = 14  # at the end, that are looked at
_N_USUAL = 56  # steps before an absence that give a rough chance of 0
_BELIEF = 0.75  # the power to which chances are raised, since the series are not quite independent
_LEAST_EVIDENCE = np.log(1e4)
_NEVER = np.log(1e3)  # the surprise at a 0 from which a series is taken to have none


class Absences(NamedTuple):
    """``surprises[i, h]`` is minus the log chance of 0 in the last h + 1 steps; NaN if they have a row."""

    ids: pd.Index
    calendar: Calendar
    groups: Any
    attributes: Any
    surprises: NDArray[np.float32]

    @classmethod
    def of(cls, state: PanelState, table: Table | None, series: Any = (), by_step: Any = None) -> Absences:
        """``by_step`` has the surprise at a 0 in the last steps of the table's ``series``, latest first."""
        surprises = np.full((len(state), _N_STEPS), np.nan, dtype=np.float32)
        if table is not None and table.n_absent is not None and len(series):
            is_absent = np.arange(_N_STEPS) < table.n_absent[series, None]
            totals = np.cumsum(np.clip(np.nan_to_num(by_step), 0, 100), axis=1)
            surprises[locate_ids(state.ids, table.ids[series])] = np.where(is_absent, totals, np.nan)
        return cls(state.ids, state.calendar, state.groups, state.attributes, surprises)

    @classmethod
    def join(cls, *parts: Absences) -> Absences:
        ids, calendars, groups, attributes, surprises = zip(*parts, strict=True)
        ids, places = join_all(ids)
        order = np.argsort(places)
        return cls(
            ids,
            Calendar.concatenate(calendars).take(order),
            None if groups[0] is None else groups[0].append(list(groups[1:]))[order],
            None if attributes[0] is None else stack_attributes(attributes)[order],
            np.concatenate(surprises)[order],
        )

    def notes(self) -> list[str]:
        """Name the set that is least likely."""
        labels = [each.codes for each in (self.ids, self.attributes) if isinstance(each, pd.MultiIndex)]
        labels = [codes + 1 for each in labels for codes in each]
        labels += [] if self.groups is None else [self.groups.factorize()[0]]
        found = (
            (evidence, h, series)
            for h in np.flatnonzero((self.surprises > 0).any(axis=0)).tolist()
            for evidence, series in _least_likely(_BELIEF * self.surprises[:, h], labels)
        )
        evidence, h, series = max(found, key=lambda each: each[0], default=(0, 0, np.empty(0)))
        if evidence < _LEAST_EVIDENCE:
            return []
        since = self.calendar.show(self.calendar.last[series[0]] - h, series[0])
        verb = "have" if len(series) > 1 else "has"
        return [
            f"{len(series):,} series ({some(self.ids, series)}) {verb} no rows "
            f'from {since} on. With gaps="zero" those steps count as 0, which is all but impossible, and '
            'pulls the forecasts down. If a file is missing, add it, choose gaps="missing", or fit with '
            "revisable so that a later update can bring it."
        ]


def matter(plan: Plan) -> bool:
    """Where counts come late, a step without a row is no surprise."""
    return (
        plan.gaps == "zero" and plan.end == "common" and not plan.incomplete and plan.layout.reported is None
    )


def at_fit(backend: Backend, plan: Plan, states: Parts, tables: Parts) -> Shared:
    """Return sentences for the warning. Filtering the past again is slow, so rough chances come first."""

    def rough(state: PanelState, table: Table) -> Absences:
        series = _lately_absent(table)
        usual = _before_absence(table, series)
        lengths, n_zeros = usual.lengths, usual.count(usual.counts == 0)
        sums = np.bincount(np.arange(len(series)).repeat(lengths), np.nan_to_num(usual.counts), len(series))
        surprises = np.where(n_zeros, np.log(lengths / np.maximum(n_zeros, 1)), sums / lengths)
        return Absences.of(state, table, series, surprises[:, None].repeat(_N_STEPS, axis=1))

    def exact(state: PanelState, table: Table, suspected: list[str]) -> Absences | None:
        if not suspected:
            return None
        if not len(series := _lately_absent(table)):
            return Absences.of(state, None)
        own = take_series(table, series)
        forecast = state.take(locate_ids(state.ids, own.ids)).in_sample(own.batch, plan.threads)
        usual = _before_absence(table, series)  # the fit itself has learnt from the absence that 0 occurs
        never_zero = (usual.count(usual.counts == 0) == 0) & (usual.lengths > _N_STEPS)
        return Absences.of(state, table, series, _last_surprises(forecast, own.batch, never_zero[:, None]))

    if not matter(plan):
        return None
    return _notes(
        backend,
        backend.map(exact, states, tables, suspected=_notes(backend, backend.map(rough, states, tables))),
    )


def in_update(backend: Backend, plan: Plan, before: Parts, after: Parts, tables: Parts) -> Shared:
    """Return sentences for the warning. The tables were read after the states ``before``."""
    return (
        _notes(backend, backend.map(partial(_of_update, plan), before, after, tables))
        if matter(plan)
        else None
    )


def _of_update(plan: Plan, before: PanelState | None, after: PanelState, table: Table | None) -> Absences:
    if before is None or table is None or table.n_absent is None or table.known is None:
        return Absences.of(after, None)
    if not len(series := np.flatnonzero((table.n_absent > 0) & (table.known >= 0))):
        return Absences.of(after, None)
    rows = table.batch.take(series)
    forecast = before.take(table.known[series]).under(after.pools).one_step(rows, plan.threads)
    return Absences.of(after, table, series, _last_surprises(forecast, rows))


def _notes(backend: Backend, absences: Parts) -> Shared:
    return backend.apply(lambda joined: joined and joined.notes(), backend.reduce(Absences.join, absences))


def _lately_absent(table: Table) -> NDArray[np.int64]:
    """An item that ended long ago is no news."""
    assert table.n_absent is not None
    return np.flatnonzero((table.n_absent > 0) & (table.n_absent <= _N_USUAL))


def _before_absence(table: Table, series: NDArray) -> Batch:
    assert table.n_absent is not None
    batch = table.batch.counts_only()
    lengths = np.minimum((batch.lengths - table.n_absent)[series], _N_USUAL)
    return batch.runs((batch.offsets[1:] - table.n_absent)[series] - lengths, lengths)


def _last_surprises(one_step: Forecast, rows: Batch, never_zero: Any = False) -> NDArray[np.float64]:
    """A model leaves any series a small chance of 0, for events like this one. That chance is no excuse."""
    steps = np.maximum(rows.offsets[1:, None] - 1 - np.arange(_N_STEPS), 0)
    surprises, means = -one_step.logpmf(0)[steps], one_step.mean()[steps]
    return np.where(never_zero | (surprises > _NEVER), np.maximum(surprises, means), surprises)


def _least_likely(surprises: NDArray, labels: list[NDArray]) -> Iterator[tuple[float, NDArray]]:
    """Yield a set of each kind, with minus the log of its chance times the number of such sets."""
    n, is_absent = len(surprises), ~np.isnan(surprises)
    surprises = np.nan_to_num(surprises).astype(np.float64)
    runs = np.cumsum(~is_absent) * is_absent + is_absent
    for codes, n_sets in [*((codes, codes.max() + 1) for codes in labels), (runs, n * (n + 1) / 2)]:
        totals = np.bincount(codes, surprises) * (np.bincount(codes, ~is_absent) == 0)
        yield totals.max() - np.log(n_sets), np.flatnonzero(codes == totals.argmax())
    order, sizes = np.argsort(-surprises, kind="stable")[: is_absent.sum()], np.arange(1, is_absent.sum() + 1)
    evidence = np.cumsum(surprises[order] - np.log((n + 1 - sizes) / sizes))
    yield evidence.max(), np.sort(order[: evidence.argmax() + 1])

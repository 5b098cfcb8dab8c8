"""What a fit or new rows give cause to warn of. Those of several partitions join into one warning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._engines.warnings import N_NAMED, FitWarning, panel_warning, some
from zmscd._fitted.state import PanelState
from zmscd._fitted.wild import latest_wild, new_wild, warn_of_lone, wild_notes
from zmscd._frames import Calendar, Table
from zmscd._frames.gaps import early_ends
from zmscd._frames.ids import join_all
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.plan import Plan


@dataclass(frozen=True)
class Findings:
    """One row for each series that was read. ``unused`` marks the covariates that some fit dropped.

    Once joined, a row stands for ``repeats`` series that are alike, so the size does not grow with the panel.
    """

    ids: pd.Index
    calendar: Calendar
    flags: NDArray[np.int32]
    skipped: NDArray[np.bool_]  # series whose new rows were all taken as missing
    unused: dict[Any, bool]
    wild: NDArray[np.float64]  # a count that was left out and its tick, or zeros
    notes: tuple[str, ...] = ()
    repeats: NDArray[np.int64] | None = None

    @classmethod
    def of_fit(cls, state: PanelState, table: Table) -> Findings | None:
        """A lone series has the warning of an estimator, at once."""
        if state.layout.id is None and len(state) == 1:
            warn_of_lone(state)
            return None
        skipped = np.zeros(len(state), dtype=bool)
        unused = _unused(state, slice(None))
        return cls(
            state.ids, state.calendar, state.fits.flags, skipped, unused, latest_wild(state), table.notes
        )

    @classmethod
    def of_update(cls, before: PanelState, after: PanelState, table: Table, places: NDArray) -> Findings:
        """Keep only what is news, so that a status of the fit is not repeated every night."""
        assert table.known is not None
        known = table.known >= 0
        flags = after.fits.flags[places] & ~np.where(known, before.fits.flags[table.known], 0)
        wild = new_wild(latest_wild(before)[table.known] * known[:, None], latest_wild(after)[places])
        unused = _unused(after, places[flags != 0])
        return cls(table.ids, table.calendar, flags, table.invalid & known, unused, wild)

    @classmethod
    def of_rows(cls, table: Table) -> Findings:
        """For rows that are only scored or flagged."""
        flags, wild = np.zeros(len(table.ids), dtype=np.int32), np.zeros((len(table.ids), 2))
        return cls(table.ids, table.calendar, flags, table.invalid, {}, wild)

    @classmethod
    def join(cls, fit_plan: Plan | None, *parts: Findings) -> Findings:
        """Only a fit speaks of early ends, and no partition can tell them alone."""
        ids, places = join_all([part.ids for part in parts])
        order = np.argsort(places)
        calendar = Calendar.concatenate([part.calendar for part in parts]).take(order)
        repeats = np.concatenate([part.n_series for part in parts])[order]
        minds_ends = fit_plan and fit_plan.end is None and (calendar.clock.kind != "integer" or fit_plan.gaps)
        return cls(
            ids,
            calendar,
            np.concatenate([part.flags for part in parts])[order],
            np.concatenate([part.skipped for part in parts])[order],
            {name: any(part.unused[name] for part in parts) for name in parts[0].unused},
            np.concatenate([part.wild for part in parts])[order],
            early_ends(calendar, ids, repeats) if minds_ends else (),
            repeats,
        ).thinned()

    @property
    def n_series(self) -> NDArray[np.int64]:
        return np.ones(len(self.ids), dtype=np.int64) if self.repeats is None else self.repeats

    def thinned(self) -> Findings:
        """Of series that are alike, keep the first few, since a warning names no more."""
        traits = self.flags, self.skipped, self.wild[:, 0] != 0, self.calendar.last, self.calendar.phase
        alike = pd.Series(self.n_series).groupby(list(traits))
        ranks, before = alike.cumcount().to_numpy(), alike.cumsum().to_numpy() - self.n_series
        repeats = np.where(ranks < N_NAMED, self.n_series, alike.transform("sum").to_numpy() - before)
        kept = np.flatnonzero(ranks <= N_NAMED)
        columns = {name: getattr(self, name)[kept] for name in ("ids", "flags", "skipped", "wild")}
        return replace(self, **columns, calendar=self.calendar.take(kept), repeats=repeats[kept])

    def warning(self, more: Sequence[str] = ()) -> FitWarning | None:
        notes = [*more, *self.notes, *wild_notes(self.wild, self.calendar, self.ids, self.n_series)]
        if len(skipped := np.flatnonzero(self.skipped)):
            notes.append(
                f"The new rows of {self.n_series[skipped].sum():,} series ({some(self.ids, skipped)}) hold "
                "invalid values, and are all taken as missing."
            )
        unused = [name for name in self.unused if self.unused[name]]
        return panel_warning(self.flags, self.ids, self.n_series, unused, notes)


def warn_of(
    backend: Backend, findings: Parts, parts: Parts, fit_plan: Plan | None = None, *notes: Shared
) -> Parts:
    """Return ``parts``, which give the one warning for all partitions. It begins with any ``notes``."""
    joined = backend.reduce(partial(Findings.join, fit_plan), findings)
    return backend.warn(backend.apply(_warning, joined, *notes), parts)


def _warning(found: Findings | None, *lists: list[str] | None) -> FitWarning | None:
    notes = [note for each in lists for note in each or ()]
    if found is None:
        return FitWarning(" ".join(notes)) if notes else None
    return found.warning(notes)


def _unused(state: PanelState, series: slice | NDArray) -> dict[Any, bool]:
    unused = state.unused_covariates(series)
    return {name: name in unused for name in state.coefficient_names}

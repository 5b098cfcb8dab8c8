"""What a fit or new rows give cause to warn of. Those of several partitions join into one warning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._engines.warnings import FitWarning, panel_warning, some, warn
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar, Table
from zmscd._frames.ids import join_all


@dataclass(frozen=True)
class Findings:
    """One row for each series that was read. ``unused`` marks the covariates that some fit dropped."""

    ids: pd.Index
    calendar: Calendar
    flags: NDArray[np.int32]
    skipped: NDArray[np.bool_]  # series whose new rows were all taken as missing
    unused: dict[Any, bool]

    @classmethod
    def of_fit(cls, state: PanelState) -> Findings:
        skipped = np.zeros(len(state), dtype=bool)
        return cls(state.ids, state.calendar, state.fits.flags, skipped, _unused(state, slice(None)))

    @classmethod
    def of_update(cls, before: PanelState, after: PanelState, table: Table, places: NDArray) -> Findings:
        """Keep only what is news, so that a status of the fit is not repeated every night."""
        assert table.known is not None
        known = table.known >= 0
        flags = after.fits.flags[places] & ~np.where(known, before.fits.flags[table.known], 0)
        return cls(
            table.ids, table.calendar, flags, table.invalid & known, _unused(after, places[flags != 0])
        )

    @classmethod
    def of_rows(cls, table: Table) -> Findings:
        """For rows that are only scored or flagged."""
        return cls(table.ids, table.calendar, np.zeros(len(table.ids), dtype=np.int32), table.invalid, {})

    @classmethod
    def join(cls, parts: Sequence[Findings]) -> Findings:
        ids, places = join_all([part.ids for part in parts])
        order = np.argsort(places)
        return cls(
            ids,
            Calendar.concatenate([part.calendar for part in parts]).take(order),
            np.concatenate([part.flags for part in parts])[order],
            np.concatenate([part.skipped for part in parts])[order],
            {name: any(part.unused[name] for part in parts) for name in parts[0].unused},
        )

    def warning(self, notes: Sequence[str] = ()) -> FitWarning | None:
        if len(skipped := np.flatnonzero(self.skipped)):
            notes = [
                *notes,
                f"The new rows of {len(skipped):,} series ({some(self.ids, skipped)}) hold invalid values, "
                "and are all taken as missing.",
            ]
        return panel_warning(self.flags, self.ids, [name for name in self.unused if self.unused[name]], notes)

    def warn(self, notes: Sequence[str] = ()) -> None:
        if warning := self.warning(notes):
            warn(str(warning), type(warning))


def _unused(state: PanelState, series: slice | NDArray) -> dict[Any, bool]:
    unused = state.unused_covariates(series)
    return {name: name in unused for name in state.coefficient_names}

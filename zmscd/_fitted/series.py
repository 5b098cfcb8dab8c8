"""An estimator's state: that of a panel of one, with the series' rows and its index."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._decisions.alarms import Watches
from zmscd._engines.protocol import FitsT
from zmscd._engines.status import UNFITTED
from zmscd._fitted.history import History
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar, Layout
from zmscd._util.limits import MAX_EXACT_COUNT
from zmscd._util.threads import ONE_THREAD, Threads

LONE_ID = pd.Index([Layout().count])
_SHARED = tuple(each.name for each in fields(PanelState))


@dataclass(frozen=True)
class SeriesState(PanelState):
    """``kept`` holds results that need the fit's counts, such as the likelihood. It is saved too."""

    named: bool = False  # whether the covariates came from a frame
    labelled: bool = False  # whether results get a pandas index
    index_name: Any = None
    index: pd.Index | None = None  # the labels of the history's first steps, where the input had its own
    history: History | None = None
    kept: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    watches: Watches | None = None  # for the alarms of a series without its history

    @classmethod
    def of(cls, one: PanelState, **others: Any) -> SeriesState:
        """Return the state of a panel's only series, which must have a fit."""
        require_fit(one.fits)
        return cls(*(getattr(one, name) for name in _SHARED), **others)

    @property
    def covariates(self) -> tuple[Any, ...]:
        return self.layout.covariates

    def restarted(self) -> Self:
        """Return the same model before its first step, to filter another series."""
        calendar = replace(self.calendar, last=self.calendar.first - 1)
        blank = replace(self, history=History(()), index=None, lifts=None, watches=None)
        return replace(blank, fits=self.fits.restarted(), calendar=calendar)

    def updated(self, rows: Batch, threads: Threads) -> Self:
        moved = super().updated(rows, threads)
        require_fit(moved.fits)
        watches = self.watches and self.watches.advance(rows, self.following(), threads)
        return replace(moved, history=self.history and History((*self.history.parts, rows)), watches=watches)

    def following(self) -> Calendar:
        return replace(self.calendar, first=self.calendar.last + 1)

    def watched(self) -> Watches | None:
        if self.watches is not None or self.history is None:
            return self.watches
        first, *later = self.history.parts
        watches = Watches.fit(self.baseline_form(), first, self.calendar, ONE_THREAD)
        if not later:
            return watches
        calendar = replace(self.calendar, first=self.calendar.first + first.lengths)
        return watches.advance(History(later).rows(), calendar, ONE_THREAD)


def require_fit(fits: FitsT) -> FitsT:
    """Return the fits of one series. What would be a status without a fit in a panel is an error here."""
    flags = int(fits.flags[0]) & UNFITTED
    if not flags:
        return fits
    if flags & Flag.INVALID:
        raise ValueError("The series has no fit: it has invalid values, or zeros that omega=-inf rules out.")
    if flags & Flag.TOO_LARGE:
        raise ValueError(f"Counts above {MAX_EXACT_COUNT:,} are too large for method='ml'; use method='ef'.")
    raise ValueError("The series has no observed count: all are missing.")

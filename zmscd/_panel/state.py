"""All that a panel has learnt, as one value that is replaced whole or not at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._engines.fits import Fits
from zmscd._estimators.parameters import parameter_columns
from zmscd._frames import Calendar, Layout
from zmscd._frames.calendar_terms import CalendarTerms


@dataclass(frozen=True)
class Pools:
    """Row ``g`` is the law of the series of ``groups[g]``. Without groups there is one row."""

    groups: pd.Index | None
    laws: NDArray[np.float64]

    def locate(self, groups: pd.Index | None, n_series: int) -> NDArray[np.int64]:
        """Return the row of each series, or -1 if its group has none."""
        if self.groups is None:
            return np.zeros(n_series, dtype=np.int64)
        return self.groups.get_indexer(groups)


@dataclass(frozen=True)
class PanelState:
    """One row a series. ``standard_errors`` has the columns of the parameters, or none."""

    ids: pd.Index
    calendar: Calendar
    layout: Layout
    terms: CalendarTerms
    fits: Fits
    standard_errors: NDArray[np.float64]
    groups: pd.Index | None = None
    pools: Pools | None = None

    @classmethod
    def concatenate(cls, parts: Sequence[PanelState]) -> PanelState:
        """Join series end to end, under the first part's layout and pools."""
        head = parts[0]
        if len(parts) == 1:
            return head
        return replace(
            head,
            ids=head.ids.append([part.ids for part in parts[1:]]),
            calendar=join_calendars([part.calendar for part in parts]),
            fits=Fits.concatenate([part.fits for part in parts]),
            standard_errors=np.concatenate([part.standard_errors for part in parts]),
            groups=None if head.groups is None else head.groups.append([part.groups for part in parts[1:]]),
        )

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def coefficient_names(self) -> tuple[Any, ...]:
        return self.layout.covariates + self.terms.names

    def take(self, series: NDArray) -> PanelState:
        if is_everything(series, len(self)):
            return self
        return replace(
            self,
            ids=self.ids[series],
            calendar=self.calendar.take(series),
            fits=self.fits[series],
            standard_errors=self.standard_errors[series],
            groups=None if self.groups is None else self.groups[series],
        )

    def parameter_frame(self) -> pd.DataFrame:
        columns: dict[Any, Any] = parameter_columns(self.fits, self.coefficient_names)
        columns |= dict(zip([f"{name}_se" for name in columns], self.standard_errors.T, strict=False))
        columns["status"] = self.fits.status
        if self.groups is not None:
            name = self.layout.group
            columns[f"group_{name}" if name in columns else name] = self.groups.array
        return pd.DataFrame(columns, index=self.ids)


def is_everything(series: NDArray, n_series: int) -> bool:
    """Tell whether these places are all series in their order, so that nothing need be copied."""
    return len(series) == n_series and np.array_equal(series, np.arange(n_series))


def join_calendars(calendars: Sequence[Calendar]) -> Calendar:
    first, last, phase = (
        np.concatenate([getattr(calendar, name) for calendar in calendars])
        for name in ("first", "last", "phase")
    )
    return replace(calendars[0], first=first, last=last, phase=phase)

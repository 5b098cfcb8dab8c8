"""All that an estimator has learnt, as one value that is replaced whole or not at all."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.fits import Fits
from zmscd._frames import Calendar
from zmscd._frames.calendar_terms import CalendarTerms


@dataclass(frozen=True)
class History:
    """The steps of the fit, then those of each update, with calendar terms. ``index`` labels the fit's."""

    parts: tuple[Batch, ...]
    index: pd.Index | None

    def joined(self) -> Batch:
        if len(self.parts) == 1:
            return self.parts[0]

        def join(name: str) -> Any:
            columns = [getattr(part, name) for part in self.parts]
            return None if columns[0] is None else np.concatenate(columns)

        return Batch.single(join("counts"), join("covariates"), join("exposure"))


@dataclass(frozen=True)
class SeriesState:
    """``kept`` holds results that need the fit's counts, such as the likelihood. It is saved too."""

    fits: Fits
    calendar: Calendar
    terms: CalendarTerms
    covariates: tuple[Any, ...]  # the names of the user's, without the calendar terms
    named: bool  # whether those came from a frame
    has_exposure: bool
    labelled: bool  # whether results get a pandas index
    index_name: Any
    history: History | None
    kept: dict[str, NDArray[np.float64]] = field(default_factory=dict)

    @property
    def coefficient_names(self) -> tuple[Any, ...]:
        return self.covariates + self.terms.names

    def next_steps(self, counts: NDArray, X: NDArray | None, exposure: NDArray | None, skip: int) -> Batch:
        """Return the steps that follow the last: ``skip`` missing ones, then these."""
        if skip:
            counts = np.concatenate([np.full(skip, np.nan), counts])
            X, exposure = (
                None if column is None else np.concatenate([np.repeat(column[:1], skip, axis=0), column])
                for column in (X, exposure)
            )
        batch = Batch.single(counts, X, exposure)
        return self.terms.build(batch, self.calendar.last + 1, self.calendar.first)

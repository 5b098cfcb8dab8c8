"""The course of the intensity that the series of a pool share, as their filters take it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Shared


@dataclass(frozen=True)
class Course:
    """``past`` has a row for each tick from ``first_tick`` on, and the columns of ``Shared``.

    ``coming`` goes on with the forecast. ``mean`` is that of the log intensity during the fit.
    """

    first_tick: int
    past: NDArray[np.float32]
    coming: NDArray[np.float32]
    mean: float = 0

    @property
    def end(self) -> int:
        """The first tick that it has not seen."""
        return self.first_tick + len(self.past)

    @property
    def next_step(self) -> NDArray[np.float32]:
        return self.coming[0]

    def at(self, ticks: NDArray) -> NDArray[np.float32]:
        rows = ticks - self.first_tick
        return self._table[np.where((rows < 0) | (rows >= len(self._table)), -1, rows)]

    def log_intensity(self, ticks: NDArray) -> NDArray[np.float64]:
        """Return what was foreseen of it at these ticks, less its mean."""
        surprises = np.nan_to_num(self._table[:, Shared.SURPRISE])
        path = np.cumsum(self._table[:, Shared.FORESEEN] + surprises, dtype=np.float64) - surprises
        return path[np.clip(ticks - self.first_tick, 0, len(path) - 1)] - self.mean

    @cached_property
    def _table(self) -> NDArray[np.float32]:
        """The last row serves the ticks of which nothing is known."""
        return np.vstack([self.past, self.coming, unknown_step()])


def unknown_step() -> NDArray[np.float32]:
    row = np.zeros(Shared.N_SHARED, dtype=np.float32)
    row[[Shared.SURPRISE, Shared.AGE]] = np.nan, np.inf
    return row

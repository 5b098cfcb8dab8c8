"""Where each series' filter stands after its last step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import ragged_positions


@dataclass(frozen=True)
class States:
    """Series ``i`` has ``values[offsets[i]:offsets[i + 1]]``, which its method alone can read.

    A series with no values has not started: its intensity has the stationary distribution.
    """

    values: NDArray[np.float64]
    offsets: NDArray[np.int64]

    @classmethod
    def unstarted(cls, n_series: int) -> States:
        return cls(np.empty(0), np.zeros(n_series + 1, dtype=np.int64))

    @classmethod
    def concatenate(cls, parts: Sequence[States]) -> States:
        lengths = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
        return cls(np.concatenate([part.values for part in parts]), np.cumsum(lengths))

    def __getitem__(self, series: slice | NDArray) -> States:
        if isinstance(series, slice):
            offsets = self.offsets[series.start : series.stop + 1]
            return States(self.values[offsets[0] : offsets[-1]], offsets - offsets[0])
        starts = self.offsets[series]
        positions, offsets = ragged_positions(starts, self.offsets[series + 1] - starts)
        return States(self.values[positions], offsets)

    def blank(self, series: NDArray[np.bool_]) -> States:
        """Return these states with the marked series unstarted."""
        if not series.any():
            return self
        positions, offsets = ragged_positions(self.offsets[:-1], np.where(series, 0, np.diff(self.offsets)))
        return States(self.values[positions], offsets)

    def merge(self, other: States) -> States:
        """Return these states, with those of ``other`` for the series that have not started here."""
        n_series = len(self.offsets) - 1
        return States.concatenate([self, other])[
            np.arange(n_series) + n_series * (np.diff(self.offsets) == 0)
        ]

"""Many series in one buffer: the form in which counts reach the kernels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


def running_total(lengths: NDArray) -> NDArray[np.int64]:
    """Return the offsets of runs of these lengths, laid end to end."""
    offsets = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.cumsum(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def ragged_positions(starts: NDArray, lengths: NDArray) -> tuple[NDArray, NDArray]:
    """Return the positions of the runs ``[start, start + length)`` end to end, and the runs' offsets."""
    offsets = running_total(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1]), offsets


@dataclass(frozen=True)
class Batch:
    """Series ``i`` is ``counts[offsets[i]:offsets[i + 1]]``, one entry a time step, NaN where missing.

    The counts are already checked. They keep the caller's dtype and memory, and become float64 a chunk
    at a time. ``covariates`` (steps by columns) and ``exposure`` are finite and aligned with them.
    """

    counts: NDArray
    offsets: NDArray[np.int64]
    covariates: NDArray[np.float64] | None = None
    exposure: NDArray[np.float64] | None = None

    @classmethod
    def single(
        cls, counts: NDArray, covariates: NDArray | None = None, exposure: NDArray | None = None
    ) -> Batch:
        return cls(counts, np.array([0, len(counts)], dtype=np.int64), covariates, exposure)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> NDArray[np.int64]:
        return np.diff(self.offsets)

    @property
    def n_covariates(self) -> int:
        return 0 if self.covariates is None else self.covariates.shape[1]

    def count(self, marked: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Return how many of each series' steps are marked."""
        return np.diff(running_total(marked)[self.offsets])

    def count_observed(self) -> NDArray[np.int64]:
        return self.count(~np.isnan(self.counts)) if self.counts.dtype.kind == "f" else self.lengths

    def chunk(self, first: int, last: int) -> Batch:
        """Return series ``first`` to ``last - 1`` as contiguous float64."""
        offsets = self.offsets[first : last + 1]
        return self._select(slice(offsets[0], offsets[-1]), offsets - offsets[0])

    def take(self, series: NDArray) -> Batch:
        """Return a copy of the given series, in the given order."""
        starts = self.offsets[series]
        return self._select(*ragged_positions(starts, self.offsets[series + 1] - starts))

    def _select(self, steps: slice | NDArray, offsets: NDArray) -> Batch:
        covariates, exposure = (
            None if column is None else np.ascontiguousarray(column[steps], dtype=np.float64)
            for column in (self.covariates, self.exposure)
        )
        return Batch(
            np.ascontiguousarray(self.counts[steps], dtype=np.float64), offsets, covariates, exposure
        )

"""Many series in one buffer: the form in which counts reach the kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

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


class Times(Protocol):
    """What an engine may ask of a calendar. Series ``i`` has a step at each tick from ``first[i]`` on."""

    @property
    def first(self) -> NDArray[np.int64]: ...

    @property
    def phase(self) -> NDArray[np.int64]: ...

    @property
    def frequency(self) -> Any: ...

    @property
    def season_length(self) -> float | None: ...

    def local_times(self, ticks: NDArray, series: Any = ...) -> NDArray | None: ...

    def take(self, series: Any) -> Times: ...


@dataclass(frozen=True)
class Batch:
    """Series ``i`` is ``counts[offsets[i]:offsets[i + 1]]``, one entry a time step, NaN where missing.

    The counts are already checked. They keep the caller's dtype and memory, and become float64 a chunk
    at a time. ``covariates`` (steps by columns) and ``exposure`` are finite and aligned with them.
    ``calendar`` says when the batch's steps are; estimators and panels always give it.

    A step whose exposure is 0 is closed, and its count is 0 or missing. ``censored`` marks the steps whose
    demand was at least the count, and never a missing one.
    """

    counts: NDArray
    offsets: NDArray[np.int64]
    covariates: NDArray[np.float64] | None = None
    exposure: NDArray[np.float64] | None = None
    calendar: Times | None = None
    censored: NDArray[np.bool_] | None = None

    @classmethod
    def single(
        cls,
        counts: NDArray,
        covariates: NDArray | None = None,
        exposure: NDArray | None = None,
        censored: NDArray | None = None,
    ) -> Batch:
        return cls(
            counts, np.array([0, len(counts)], dtype=np.int64), covariates, exposure, censored=censored
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Batch]) -> Batch:
        """Return the series of all parts, one part after another, without a calendar."""

        def join(name: str) -> Any:
            columns = [getattr(part, name) for part in parts]
            return None if columns[0] is None else np.concatenate(columns)

        offsets = running_total(np.concatenate([part.lengths for part in parts]))
        censored = None
        if any(part.censored is not None for part in parts):  # an update need not have the marks
            censored = np.concatenate([part.censored_or_false() for part in parts])
        return Batch(join("counts"), offsets, join("covariates"), join("exposure"), censored=censored)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> NDArray[np.int64]:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def n_covariates(self) -> int:
        return 0 if self.covariates is None else self.covariates.shape[1]

    def count(self, marked: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Return how many of each series' steps are marked."""
        return np.diff(running_total(marked)[self.offsets])

    def count_observed(self) -> NDArray[np.int64]:
        return self.count(~np.isnan(self.counts)) if self.counts.dtype.kind == "f" else self.lengths

    def censored_or_false(self) -> NDArray[np.bool_]:
        return np.zeros(len(self.counts), dtype=bool) if self.censored is None else self.censored

    def closed_as_missing(self) -> Batch:
        """Return the batch with a missing count and an exposure of 1 on each closed step."""
        if self.exposure is None or self.exposure.all():
            return self
        closed = self.exposure == 0
        counts, exposure = np.where(closed, np.nan, self.counts), np.where(closed, 1.0, self.exposure)
        return replace(self, counts=counts, exposure=exposure)

    def exposed(self, factors: NDArray | float) -> Batch:
        """Return the batch with its exposure multiplied. One that has none has 1."""
        exposure = np.ones(len(self.counts)) if self.exposure is None else self.exposure
        return replace(self, exposure=exposure * factors)

    def order_by_counts(self) -> NDArray[np.int64]:
        """Return a scrambled order of the series that depends on their counts alone, and not on their ids."""
        counts = np.nan_to_num(self.counts.astype(np.float64), nan=0.5).view(np.uint64)
        places = (np.arange(len(counts)) - np.repeat(self.offsets[:-1], self.lengths)).astype(np.uint64)
        keys = np.diff(
            np.append(np.uint64(0), np.cumsum(_scramble(counts + _scramble(places))))[self.offsets]
        )
        order = np.argsort(keys, kind="stable")
        # Equal series are spread apart, so that the first few are a fair sample of all.
        repeats = (np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])).astype(np.uint64)
        return order[np.argsort(_scramble(keys[order] + repeats), kind="stable")]

    def chunk(self, first: int, last: int) -> Batch:
        """Return series ``first`` to ``last - 1`` as contiguous float64."""
        if (first, last) == (0, len(self)) and self.offsets[0] == 0:
            return self._select(slice(self.offsets[-1]), self.offsets, self.calendar)
        offsets = self.offsets[first : last + 1]
        steps = slice(offsets[0], offsets[-1])
        return self._select(steps, offsets - offsets[0], self._calendar_of(slice(first, last)))

    def take(self, series: NDArray, n_steps: int | None = None) -> Batch:
        """Return a copy of the given series, in the given order, cut to their first ``n_steps``."""
        starts = self.offsets[series]
        positions, offsets = ragged_positions(starts, (self.offsets[series + 1] - starts).clip(0, n_steps))
        return self._select(positions, offsets, self._calendar_of(series))

    def runs(self, starts: NDArray, lengths: NDArray) -> Batch:
        """Return the steps ``[start, start + length)`` of the buffer, each run as a series."""
        return self._select(*ragged_positions(starts, lengths))

    def counts_only(self) -> Batch:
        """Return the batch without covariates and exposure, which is cheaper to take series from."""
        return Batch(self.counts, self.offsets, calendar=self.calendar, censored=self.censored)

    def _calendar_of(self, series: slice | NDArray) -> Times | None:
        return None if self.calendar is None else self.calendar.take(series)

    def _select(self, steps: slice | NDArray, offsets: NDArray, calendar: Times | None = None) -> Batch:
        counts, covariates, exposure = (
            None if column is None else np.ascontiguousarray(column[steps], dtype=np.float64)
            for column in (self.counts, self.covariates, self.exposure)
        )
        assert counts is not None
        censored = None if self.censored is None else np.ascontiguousarray(self.censored[steps])
        return Batch(counts, offsets, covariates, exposure, calendar, censored)


def _scramble(x: NDArray) -> NDArray[np.uint64]:
    """The SplitMix64 hash."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))

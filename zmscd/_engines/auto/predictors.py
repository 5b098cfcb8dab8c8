"""Seasons, covariates and exposure, in the form in which the filter takes them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._core.auto.rows import Limit, Memory, Shared
from zmscd._data.batch import Batch, ragged_positions, running_total
from zmscd._engines.auto import occasions
from zmscd._engines.auto.course import Course
from zmscd._engines.auto.covariates import Covariates
from zmscd._engines.auto.cycles import Cycle, part_of
from zmscd._engines.auto.occasions import Ticks
from zmscd._engines.auto.patterns import Pattern

_TALLY = 4  # numbers
_MOST_KNOWN = 2  # stretches of steps


class Steps(NamedTuple):
    """Some series, as the kernel reads them.

    Series ``i`` has ``lengths[i]`` steps. They begin at entry ``starts[i]`` of the counts, exposures and
    covariates, and at row ``first_rows[i]`` of the slots, the terms and the course, which series share.
    ``staggers`` make the series renew their far forecasts at different steps. ``far_course`` has the shared
    intensity's forecasts from each row, and ``usual_variance`` is that of a step of it.

    The screen has left out some ``counts``, and gives the ``marks`` and the chances of being ``open``. Peaks
    are followed only with a ``memory``, from its column ``first_peak`` on; peaks.pxd says what they need.
    """

    starts: NDArray[np.int64]
    lengths: NDArray[np.int64]
    first_rows: NDArray[np.int64]
    staggers: NDArray[np.int64]
    counts: NDArray[np.float64]
    log_exposure: NDArray[np.float64] | None
    covariates: NDArray[np.float32]
    slots: NDArray[np.int32]
    terms: NDArray[np.float32]
    course: NDArray[np.float32] | None
    far_course: NDArray[np.float32] | None
    usual_variance: float
    marks: NDArray[np.uint8]
    open: NDArray[np.float32]
    censored: NDArray[np.uint8] | None
    signs: NDArray[np.float32]
    days: NDArray[np.int32]
    axes: NDArray[np.float32]
    dated: NDArray[np.float32]
    memory: NDArray[np.float32] | None
    first_peak: int

    def take(self, series: slice | NDArray) -> Steps:
        starts, lengths, first_rows, staggers = self[:4]
        return Steps(starts[series], lengths[series], first_rows[series], staggers[series], *self[4:])


class _Rows(NamedTuple):
    """The tables that series share, by step."""

    ticks: NDArray[np.int64]
    times: NDArray | None
    seasons: tuple[NDArray[np.int32], NDArray[np.float32]]
    closures: tuple[NDArray[np.int32], NDArray[np.float32]]
    peaks: tuple[NDArray[np.int32], NDArray[np.float32]]


@dataclass(frozen=True)
class Predictors:
    """The effects on a series' log intensity are, in this order: its slots of each cycle, its harmonics,
    its loadings on the panel's patterns, and its coefficients of the covariates.

    ``phase`` is that of the calendar on which all series' seasons are read. ``course`` is that of the shared
    intensity, if there is one.
    """

    cycles: tuple[Cycle, ...]
    patterns: tuple[Pattern, ...]
    phase: int
    covariates: Covariates
    course: Course | None = None
    _known_rows: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    @cached_property
    def n_slots(self) -> int:
        return sum(cycle.n_slots for cycle in self.cycles)

    @cached_property
    def n_loadings(self) -> int:
        return sum(pattern.values.shape[2] for pattern in self.patterns)

    @cached_property
    def harmonics(self) -> NDArray[np.int64]:
        """The harmonic of each smooth seasonal term."""
        return np.repeat(
            np.array([k + 1 for c in self.cycles for k in range(c.n_harmonics)], dtype=np.int64), 2
        )

    @cached_property
    def memory_blocks(self) -> dict[str, slice]:
        """Where a series' memory has what follows the columns of ``Memory``."""
        sizes = [n for cycle in self.cycles for n in occasions.n_occasions(cycle)]
        widths = {
            "covariate_ranges": 2 * len(self.covariates),
            "closure_tallies": _TALLY * (len(sizes) + 1),
            "closure_runs": 2 * len(self.covariates) + sum(sizes),
            "peaks": Limit.PEAKS_WIDTH * any(not cycle.n_slots for cycle in self.cycles),
        }
        ends = (Memory.N_MEMORY + np.cumsum(list(widths.values()))).tolist()
        return {
            name: slice(end - width, end) for (name, width), end in zip(widths.items(), ends, strict=True)
        }

    def blank_memory(self, n_series: int) -> NDArray[np.float32]:
        return np.zeros((n_series, self.memory_blocks["peaks"].stop), dtype=np.float32)

    def steps(
        self, chunk: Batch, memory: NDArray | None = None, hindsight: bool = False, far: NDArray | None = None
    ) -> Steps:
        """Screen a chunk of float64, which moves ``memory`` on in place. Without it the series start here.

        A search gives ``far``, the forecasts from each step of the course.
        """
        rows, first_rows = self._rows(chunk)
        covariates, blocks = self.covariates.standardised(chunk.covariates), self.memory_blocks
        counts = chunk.counts.copy()
        if chunk.censored is not None:
            counts[chunk.censored & (counts == 0)] = np.nan  # at least none says nothing
        marks, open_chances = tuned("screen").run(
            counts,
            chunk.offsets,
            chunk.exposure,
            covariates,
            np.column_stack([self.covariates.lows, self.covariates.highs]).astype(np.float32),
            self.covariates.widest.astype(np.float32),
            first_rows,
            *rows.closures,
            self.blank_memory(len(chunk)) if memory is None else memory,
            blocks["closure_runs"].stop - blocks["closure_runs"].start,
            hindsight,
        )
        course, far_course, usual_variance = self._shared(rows.ticks, far)
        return Steps(
            starts=chunk.offsets[:-1],
            lengths=chunk.lengths,
            first_rows=first_rows,
            staggers=np.arange(len(chunk)),
            counts=counts,
            log_exposure=None if chunk.exposure is None else np.log(if_open(chunk.exposure)),
            covariates=covariates,
            slots=rows.seasons[0],
            terms=rows.seasons[1],
            course=course,
            far_course=far_course,
            usual_variance=usual_variance,
            marks=marks,
            open=open_chances,
            censored=None if chunk.censored is None else chunk.censored.view(np.uint8),
            signs=self.covariates.signs.astype(np.float32),
            days=rows.peaks[0],
            axes=rows.peaks[1],
            dated=self._dated,
            memory=memory,
            first_peak=blocks["peaks"].start,
        )

    def forget_rows(self) -> None:
        self._known_rows.clear()

    def seasons_alone(self) -> Predictors:
        return replace(self, covariates=Covariates.idle(0), course=None)

    def local_times(self, calendar: Any, ticks: NDArray) -> NDArray | None:
        return replace(calendar.take(slice(0, 1)), phase=np.array([self.phase])).local_times(ticks)

    @cached_property
    def _dated(self) -> NDArray[np.float32]:
        """Mark the terms that belong to single dates: the last part of a pattern without slots."""
        dated = [0] * len(self.harmonics)
        for cycle, pattern in zip(self.cycles, self.patterns, strict=True):
            dated += [0] * (pattern.values.shape[2] - 1) + [not cycle.n_slots]
        return np.array(dated, dtype=np.float32)

    def _rows(self, chunk: Batch) -> tuple[_Rows, NDArray[np.int64]]:
        """Return the steps that the series share, and each series' first among them."""
        calendar: Any = chunk.calendar
        if not ((self.cycles or self.course) and len(chunk.counts)):
            return self._rows_at(calendar, np.empty(0, dtype=np.int64)), np.zeros(len(chunk), dtype=np.int64)
        low, high = int(calendar.first.min()), int((calendar.first + chunk.lengths).max())
        if high - low > len(chunk.counts):
            return self._rows_at(calendar, ragged_positions(calendar.first, chunk.lengths)[0]), chunk.offsets[
                :-1
            ]
        return self._rows_between(calendar, low, high), calendar.first - low

    def _rows_between(self, calendar: Any, low: int, high: int) -> _Rows:
        """A panel's chunks mostly have the same steps, and so have the predictors that a fit derives."""
        key = self.cycles, self.phase, low, high
        patterns, rows = self._known_rows.get(key, (None, None))
        if rows is None:
            rows = self._rows_at(calendar, np.arange(low, high))
        elif patterns is not self.patterns:
            rows = rows._replace(seasons=self._seasons(rows.ticks, rows.times))
        if len(self._known_rows) >= _MOST_KNOWN and key not in self._known_rows:
            self._known_rows.clear()
        self._known_rows[key] = self.patterns, rows
        return rows

    def _rows_at(self, calendar: Any, ticks: NDArray) -> _Rows:
        times = self.local_times(calendar, ticks) if self.cycles and len(ticks) else None
        steps = Ticks(ticks, times, None if times is None else calendar.step_seconds)
        closures, peaks = (find(self.cycles, steps) for find in (occasions.closures, occasions.peak_days))
        return _Rows(ticks, times, self._seasons(ticks, times), closures, peaks)

    def _shared(self, ticks: NDArray, far: NDArray | None) -> tuple[NDArray | None, NDArray | None, float]:
        if self.course is None:
            return None, None, 0
        if far is not None:
            rows = ticks - self.course.first_tick
            known = (rows >= 0) & (rows < len(far))
            far = far[rows * known] * known[:, None, None]
        return self.course.at(ticks), far, float(self.course.next_step[Shared.UNFORESEEN])

    def _seasons(
        self, ticks: NDArray, times: NDArray | None
    ) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        slots: list[NDArray] = [np.empty((len(ticks), 0))]
        smooth, patterns = slots.copy(), []
        first_slot = 0
        for cycle, pattern in zip(self.cycles, self.patterns, strict=True):
            turns, shares = cycle.locate(ticks, times)
            if cycle.n_slots:
                slots.append(first_slot + part_of(shares, cycle.n_slots))
                first_slot += cycle.n_slots
            angles = 2 * np.pi * shares
            smooth += [
                curve(k * angles) for k in range(1, cycle.n_harmonics + 1) for curve in (np.cos, np.sin)
            ]
            patterns.append(pattern.at(turns, shares))
        return (
            np.ascontiguousarray(np.column_stack(slots), dtype=np.int32),
            np.ascontiguousarray(np.column_stack(smooth + patterns), dtype=np.float32),
        )


def since_launch(sample: Batch) -> NDArray[np.bool_]:
    """Mark the counts from each series' first positive one on. Zeros before it say nothing of the panel."""
    positives = running_total(sample.counts > 0)
    return (positives[1:] > np.repeat(positives[sample.offsets[:-1]], sample.lengths)) & ~np.isnan(
        sample.counts
    )


def if_open(exposure: NDArray) -> NDArray[np.float64]:
    """Return the exposure with 1 on closed steps, whose intensity then is that of an open one."""
    return np.where(exposure > 0, exposure, 1.0)

"""Seasons, covariates and exposure, in the form in which the filter takes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Shared
from zmscd._data.batch import Batch, ragged_positions, running_total
from zmscd._engines.auto.course import Course
from zmscd._engines.auto.cycles import Cycle, find_cycles, part_of
from zmscd._engines.auto.patterns import Pattern, find_pattern

_LONGEST_SPAN = 200_000  # steps from which patterns are learnt
_NOISE = 1e-10  # a covariate that varies by less than this share of its size is constant
_COLLINEAR = 1e-10  # and one of which earlier ones explain all but this share of the variance is redundant


class Steps(NamedTuple):
    """Some series, as the kernel reads them.

    Series ``i`` has ``lengths[i]`` steps. They begin at entry ``starts[i]`` of the counts, exposures and
    covariates, and at row ``first_rows[i]`` of the slots, the terms and the course, which series share.
    ``staggers`` make the series renew their far forecasts at different steps. ``far_course`` has the shared
    intensity's forecasts from each row, and ``usual_variance`` is that of a step of it.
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

    def take(self, series: slice | NDArray) -> Steps:
        return self._replace(**{name: getattr(self, name)[series] for name in self._fields[:4]})


@dataclass(frozen=True)
class Predictors:
    """The effects on a series' log intensity are, in this order: its slots of each cycle, its harmonics,
    its loadings on the panel's patterns, and its coefficients of the covariates.

    A covariate is measured from ``centres`` and multiplied by ``scales``, which is 0 if it adds nothing.
    ``phase`` is that of the calendar on which all series' seasons are read. ``course`` is that of the shared
    intensity, if there is one.
    """

    cycles: tuple[Cycle, ...]
    patterns: tuple[Pattern, ...]
    phase: int
    centres: NDArray[np.float64]
    scales: NDArray[np.float64]
    course: Course | None = None

    @classmethod
    def learn(cls, lengths: tuple[float, ...] | None, sample: Batch) -> Predictors:
        """``lengths`` are those of the seasons in steps, or None to take them from the calendar."""
        calendar: Any = sample.calendar
        counts, series = sample.counts, np.repeat(np.arange(len(sample)), sample.lengths)
        usable = since_launch(sample)
        centres, scales = _standardise(sample, series, ~np.isnan(counts))
        phase = int(np.sort(calendar.phase)[len(sample) // 2]) if len(sample) else 0
        learnt = cls((), (), phase, centres, scales)
        if not usable.any():
            return learnt
        ticks = ragged_positions(calendar.first, sample.lengths)[0]
        usable &= ticks > ticks[usable].max() - _LONGEST_SPAN
        ticks, series, counts = ticks[usable], series[usable], counts[usable]
        exposure = np.ones(len(counts)) if sample.exposure is None else sample.exposure[usable]
        n_counts, sums, exposed = (np.bincount(series, values)[series] for values in (None, counts, exposure))
        weights = 1 / (sums / n_counts + 3)  # large series count more, but do not decide alone
        seen, expected = (
            np.bincount(ticks - ticks.min(), weights * values).astype(np.float64)
            for values in (counts, exposure * sums / exposed)
        )
        ticks = np.arange(ticks.min(), ticks.max() + 1)
        times = learnt._local_times(calendar, ticks)
        for cycle in find_cycles(lengths, calendar.step_seconds, _open_share(calendar, times), len(ticks)):
            tried = (
                find_pattern(each, ticks, times, seen, expected, int((counts > 0).sum()))
                for each in cycle.readings()
            )
            found = min(tried, key=lambda each: each.deviance)
            learnt = replace(
                learnt, cycles=(*learnt.cycles, found.cycle), patterns=(*learnt.patterns, found.pattern)
            )
            expected = expected * found.factors
        return learnt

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

    def steps(self, chunk: Batch, far: NDArray | None = None) -> Steps:
        """``chunk`` holds float64. A search gives ``far``, the forecasts from each step of the course."""
        calendar: Any = chunk.calendar
        ticks, first_rows = np.empty(0, dtype=np.int64), np.zeros(len(chunk), dtype=np.int64)
        if (self.cycles or self.course) and len(chunk.counts):
            low, high = calendar.first.min(), (calendar.first + chunk.lengths).max()
            if high - low <= len(chunk.counts):
                ticks, first_rows = np.arange(low, high), calendar.first - low
            else:
                ticks, first_rows = ragged_positions(calendar.first, chunk.lengths)[0], chunk.offsets[:-1]
        covariates = np.empty((0, len(self.scales)), dtype=np.float32)
        if chunk.covariates is not None:
            covariates = np.clip((chunk.covariates - self.centres) * self.scales, -1e6, 1e6).astype(
                np.float32
            )
        log_exposure = None if chunk.exposure is None else np.log(chunk.exposure)
        seasons = self._seasons(
            ticks, self._local_times(calendar, ticks) if len(ticks) and self.cycles else None
        )
        by_series = chunk.offsets[:-1], chunk.lengths, first_rows, np.arange(len(chunk))
        by_step = chunk.counts, log_exposure, covariates
        course, far_course, usual_variance = self._shared(ticks, far)
        return Steps(*by_series, *by_step, *seasons, course, far_course, usual_variance)

    def seasons_alone(self) -> Predictors:
        return replace(self, centres=np.empty(0), scales=np.empty(0), course=None)

    def _shared(self, ticks: NDArray, far: NDArray | None) -> tuple[NDArray | None, NDArray | None, float]:
        if self.course is None:
            return None, None, 0
        if far is not None:
            rows = ticks - self.course.first_tick
            known = (rows >= 0) & (rows < len(far))
            far = far[rows * known] * known[:, None, None]
        return self.course.at(ticks), far, float(self.course.next_step[Shared.UNFORESEEN])

    def _local_times(self, calendar: Any, ticks: NDArray) -> NDArray | None:
        return replace(calendar.take(slice(0, 1)), phase=np.array([self.phase])).local_times(ticks)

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


def _open_share(calendar: Any, times: NDArray | None) -> float:
    if times is None or len(times) < 2 or calendar.frequency.unit not in ("business", "open"):
        return 1.0
    return min(float((len(times) - 1) * calendar.step_seconds / np.ptp(times.view(np.int64))), 1.0)


def _standardise(sample: Batch, series: NDArray, observed: NDArray) -> tuple[NDArray, NDArray]:
    """Return each covariate's mean, and 1 over its standard deviation within a series.

    The scale is 0 for one that is constant within each series, or a combination of those before it.
    """
    centres, scales = np.zeros((2, sample.n_covariates))
    if sample.covariates is not None and observed.any():
        series, columns = series[observed], np.ascontiguousarray(sample.covariates[observed].T)
        n_counts = np.bincount(series)[series]
        for j, column in enumerate(columns):
            size = np.abs(column).max() or 1
            column /= size
            centres[j] = size * column.mean()
            column -= np.bincount(series, column)[series] / n_counts
            if (spread := column.std()) > _NOISE:
                scales[j] = 1 / (size * spread)
            column *= size * scales[j]
        scales[_redundant(columns @ columns.T / len(series))] = 0
    return centres, scales


def _redundant(correlations: NDArray) -> NDArray[np.bool_]:
    """Mark the variables that those before them explain, by taking each in turn out of the later ones."""
    redundant = np.zeros(len(correlations), dtype=bool)
    for j, row in enumerate(correlations):
        redundant[j] = row[j] < _COLLINEAR
        if not redundant[j]:
            correlations[j + 1 :] -= np.outer(row[j + 1 :], row / row[j])
    return redundant

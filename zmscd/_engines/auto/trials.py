"""Score points of the cube on a sample, by how well their filters forecast it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Record, State
from zmscd._data.batch import Batch, ragged_positions, running_total
from zmscd._engines.auto.classes import FIRST_LOADING, Classes
from zmscd._engines.auto.predictors import Predictors, Steps
from zmscd._engines.auto.ranges import RANGES, from_cube
from zmscd._util.threads import Threads, split

N_COUNTS = 50_000  # that a search runs over
_FEWEST_SERIES = 30  # among which they are shared, if the panel has as many
_LONGEST_SERIES = 4_000
_FAR = 0.5  # the far forecasts' share of a score. Scored one step ahead alone, classes chase noise.
_FADE = 0.2  # what is left of a count's score after the length of a typical series
_FEWEST_THREAD_STEPS = 4_000
_FEW_PEAKS = 0.001  # as a share of the steps, too few to sway the search


@dataclass(frozen=True)
class Trials:
    """``classes`` lends the points its predictors and prior slopes. ``steps`` are from ``sample``.

    ``importance`` is each series' weight, and ``typical`` the number of counts that a series has as a rule.
    """

    classes: Classes
    sample: Batch
    steps: Steps
    importance: NDArray[np.float64]
    typical: float
    threads: Threads
    far: float = _FAR

    @classmethod
    def of(
        cls,
        predictors: Predictors,
        sample: Batch,
        threads: Threads,
        far: NDArray | None = None,
        n_counts: int = N_COUNTS,
    ) -> Trials:
        """``far`` has the forecasts of the shared intensity before each step of its course."""
        zeros = np.zeros(len(predictors.covariates))
        slopes = np.append(np.full(predictors.n_loadings, FIRST_LOADING), zeros)
        classes = Classes(predictors, np.empty(0), slopes, zeros + 1, zeros, np.empty(0), _reach(predictors))
        typical = max(float(np.median(sample.count_observed())), 12) if len(sample) else 12
        sample = _shortened(sample, n_counts)
        steps = predictors.steps(sample, hindsight=True, far=far)
        # Errors in large series cost more, so these count by the root of their size.
        sizes = np.sqrt(_rates(steps, 1.0, 0) + 1)
        importance = sizes * len(sizes) / max(sizes.sum(), 1)
        return cls(classes, sample, steps, importance, typical, threads)

    def for_all(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return the scores (series, point), and the states' means and variances of the slopes."""
        classes, steps = self.at(points), self.steps
        rows = slice(classes.slope_rows.start, classes.slope_rows.stop)

        def work(first: int, last: int) -> NDArray:
            states = classes.unstarted(last - first)
            classes.filter(states, steps.take(slice(first, last)), self._keep, self.far)
            return np.concatenate([states[:, :, [State.SCORE]], states[:, :, rows]], axis=2)

        kept = self._map(work, steps)
        kept = kept.swapaxes(1, 2).reshape(len(kept), kept.shape[2], len(points))
        return kept[:, 0], kept[:, 1:]

    def for_each(self, banks: NDArray, own_banks: NDArray) -> NDArray[np.float64]:
        """Return the scores of each series under its own bank of eight points."""
        classes, steps = self.at(banks.reshape(-1, len(RANGES))), self.steps

        def work(first: int, last: int) -> NDArray:
            return classes.score_in_pairs(
                own_banks[first:last], steps.take(slice(first, last)), self._keep, self.far
            )

        return self._map(work, steps)

    def take(self, series: NDArray) -> Trials:
        """Return trials that score only these series."""
        return replace(self, steps=self.steps.take(series), importance=self.importance[series])

    def on_all_of(self, sample: Batch) -> Trials:
        """Return trials on a whole sample, which score no far forecasts."""
        return replace(
            self, sample=sample, steps=self.classes.predictors.steps(sample, hindsight=True), far=0
        )

    def without_peaks(self, points: NDArray) -> Trials:
        """Leave out the counts at which this bank expects a series' own peak. Without many, return self.

        Among many series those of one do not sway the search, and those of all are in the panel's patterns.
        """
        classes, predictors = self.at(points), self.classes.predictors
        if len(self.sample) >= _FEWEST_SERIES or all(cycle.n_slots for cycle in predictors.cycles):
            return self
        steps = predictors.steps(self.sample, predictors.blank_memory(len(self.sample)), hindsight=True)
        record = classes.record(classes.unstarted(len(self.sample)), steps, self._keep)
        at_peak = (record[:, Record.PEAK, 0] != 0) & (record[:, Record.ODD_CHANCE, 0] > 0.5)
        if at_peak.mean() < _FEW_PEAKS:
            return self
        return replace(self, steps=self.steps._replace(counts=np.where(at_peak, np.nan, self.steps.counts)))

    def at(self, points: NDArray) -> Classes:
        return replace(self.classes, parameters=from_cube(points), start=np.ones((2, len(points))))

    def levels(self) -> NDArray[np.float64]:
        """Return each series' mean count without the exposure and the panel's patterns."""
        predictors, steps = self.classes.predictors, self.steps
        log_scales = np.zeros(len(steps.counts)) if steps.log_exposure is None else steps.log_exposure
        if predictors.cycles:
            effects = (
                steps.terms[:, len(predictors.harmonics) :] @ self.classes.slopes[: predictors.n_loadings]
            )
            log_scales = log_scales + effects[ragged_positions(steps.first_rows, steps.lengths)[0]]
        return _rates(steps, np.exp(log_scales), 0.5)

    @property
    def _keep(self) -> float:
        return _FADE ** (1 / self.typical)

    def _map(self, work: Callable[[int, int], NDArray], steps: Steps) -> NDArray[np.float64]:
        if self.threads.count == 1:
            return work(0, len(steps.lengths)).astype(np.float64)
        offsets = running_total(steps.lengths)
        share = (offsets[-1] + 16 * len(offsets)) // self.threads.count + 1
        edges = split(offsets, max(share, _FEWEST_THREAD_STEPS))
        return np.concatenate(
            replace(self.threads, progress=False).map(work, edges, brief=True), dtype=np.float64
        )


def _shortened(sample: Batch, n_counts: int) -> Batch:
    """Return the ends of the first series, with about ``n_counts`` steps in all."""
    fewest = _FEWEST_SERIES * np.sqrt(n_counts / N_COUNTS)
    longest = min(int(n_counts // min(max(len(sample), 1), fewest)), _LONGEST_SERIES)
    observed = np.flatnonzero(~np.isnan(sample.counts))
    starts = observed[np.searchsorted(observed, sample.offsets[:-1])]
    ends = observed[np.searchsorted(observed, sample.offsets[1:]) - 1] + 1
    starts = np.maximum(starts, ends - longest)
    series = np.flatnonzero(np.cumsum(ends - starts) <= n_counts)
    calendar: Any = sample.calendar
    calendar = replace(calendar, first=calendar.first + starts - sample.offsets[:-1]).take(series)
    return replace(sample.runs(starts[series], (ends - starts)[series]), calendar=calendar)


def _reach(predictors: Predictors) -> int:
    """Planners look ahead a week of hours, four weeks of days, or else 12 steps."""
    lengths = {cycle.name: cycle.length for cycle in reversed(predictors.cycles)}
    if "week" in lengths:
        return int(np.clip(lengths["week"] * (1 if "day" in lengths else 4), 4, 672).round())
    return {7: 28, 24: 168, 168: 168}.get(round(lengths.get("steps", 0)), 12)


def _rates(steps: Steps, scales: NDArray | float, extra: float) -> NDArray[np.float64]:
    """Return each series' mean count at a scale of 1, as if it had ``extra`` counts more. Each has a step."""
    seen = ~np.isnan(steps.counts)
    sums, exposed = (
        np.add.reduceat(np.where(seen, each, 0), steps.starts) for each in (steps.counts, scales)
    )
    return (sums + extra) / np.where(exposed > 0, exposed, 1)

"""Forecasts of the automatic forecaster: each step's distribution is a mixture over the classes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._core.auto.rows import Record
from zmscd._core.codes import Query
from zmscd._data.batch import Batch, ragged_positions, running_total
from zmscd._engines.auto.classes import N_CLASSES
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.status import UNFITTED
from zmscd._forecast.source import Source

_CELLS_AT_ONCE = 5_000
_BRIEF_EFFORT = 2_000


class Outlook(NamedTuple):
    """What the filter knew before each step, for runs of ``horizon`` steps. The rest is by run."""

    record: NDArray[np.float32]
    horizon: int
    weights: NDArray[np.float64]
    cohesion: NDArray[np.float64]

    def part(self, first: int, last: int) -> Outlook:
        """Return runs ``first`` to ``last - 1``."""
        record = self.record[first * self.horizon : last * self.horizon]
        return Outlook(record, self.horizon, self.weights[first:last], self.cohesion[first:last])

    def average(self, values: NDArray) -> NDArray[np.float64]:
        """Average values by step and class over the classes."""
        by_run = values.reshape(-1, self.horizon, N_CLASSES).astype(np.float64)
        return np.matmul(by_run, self.weights[:, :, None]).ravel()


def look_ahead(fits: AutoFits, chunk: Batch, horizon: int, joint: bool = False) -> Outlook:
    """Filter the chunk, and leave the fits as they are. The classes are weighed every ``horizon`` steps.

    Only a ``joint`` outlook serves for totals and paths.
    """
    record = np.empty((len(chunk.counts), Record.N_RECORDS, N_CLASSES), dtype=np.float32)
    n_runs = chunk.lengths // horizon
    first_runs = running_total(n_runs)
    weights = np.empty((first_runs[-1], N_CLASSES))
    cohesion = np.zeros(len(fits))
    for pool, series in fits.by_pool():
        classes, states = pool.classes, np.ascontiguousarray(fits.states[series, None])
        part = chunk if isinstance(series, slice) else chunk.take(series)
        steps = classes.predictors.steps(part, np.array(fits.memory[series]))
        own = classes.record(states, steps, pool.keep, in_place=False)
        runs = series
        if isinstance(series, slice):
            record = own
        else:
            record[ragged_positions(chunk.offsets[series], chunk.lengths[series])[0]] = own
            runs = ragged_positions(first_runs[series], n_runs[series])[0]
        weights[runs] = pool.weights(own[::horizon, Record.SCORE_SO_FAR])
        cohesion[series] = pool.cohesion() if joint else 0
    weights[np.repeat(fits.flags & UNFITTED != 0, n_runs)] = np.nan
    return Outlook(record, horizon, weights, np.repeat(cohesion, n_runs))


def look_at_steps(fits: AutoFits, batch: Batch, first: int, last: int, joint: bool) -> Outlook:
    """Return the one-step outlook at entries ``first`` to ``last - 1`` of the batch's counts."""
    low = int(np.searchsorted(batch.offsets, first, side="right")) - 1
    high = max(int(np.searchsorted(batch.offsets, last, side="left")), low)
    outlook = look_ahead(fits[low:high], batch.chunk(low, high), 1)
    return outlook.part(first - batch.offsets[low], last - batch.offsets[low])


@dataclass(frozen=True, eq=False)
class AutoSource(Source):
    """``outlook(first, last, joint)`` is called when needed, and best between two of any ``runs``."""

    outlook: Callable[[int, int, bool], Outlook]
    n_series: int
    horizon: int
    runs: NDArray | None = None
    remake: Callable[[NDArray, int], Source] | None = None

    @classmethod
    def ahead(cls, fits: AutoFits, future: Batch, horizon: int) -> AutoSource:
        """Return the source of the steps after each series' last."""
        outlook = partial(_look_at_series, fits, future, horizon)
        return cls(outlook, len(fits), horizon, remake=partial(_source_of_some, fits, future))

    def take(self, series: NDArray, horizon: int) -> Source:
        assert self.remake is not None
        return self.remake(series, horizon)

    def edges(self, first: int, last: int, effort: float) -> NDArray[np.int64]:
        if self.runs is not None:
            return np.unique(np.clip(self.runs, first, last))
        n_series = max(int(_CELLS_AT_ONCE / (self.horizon * min(max(effort, 1), 3))), 1)
        return np.append(np.arange(first, last, n_series), last)

    def is_brief(self, n_series: int, effort: float) -> bool:
        return n_series * self.horizon * effort <= _BRIEF_EFFORT

    def prepared(self, first: int, last: int, summed: bool) -> Source:
        outlook = self.outlook(first, last, summed and self.horizon > 1)
        return replace(self, outlook=lambda *_: outlook)

    def answer_cells(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        outlook = self.outlook(first, last, False)
        if query == Query.MEAN:
            out[:] = tuned("mixture").means(outlook)[:, None]
        else:
            tuned("predictive").mixture_cells(*tuned("mixture").cells(outlook), query, asked, out, stop)

    def answer_totals(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        tuned("predictive").mixture_cells(
            *tuned("mixture").totals(self.outlook(first, last, True), stop), query, asked, out, stop
        )

    def draw(self, first: int, last: int, size: int, generator: np.random.Generator) -> NDArray[np.float64]:
        return tuned("mixture").paths(self.outlook(first, last, True), generator, size)


def _look_at_series(
    fits: AutoFits, future: Batch, horizon: int, first: int, last: int, joint: bool
) -> Outlook:
    return look_ahead(fits[first:last], future.chunk(first, last), horizon, joint)


def _source_of_some(fits: AutoFits, future: Batch, series: NDArray, n_steps: int) -> AutoSource:
    return AutoSource.ahead(fits[series], future.take(series, n_steps), n_steps)

"""Forecasts under ``"ef"``, whose intensities are known by the moments that the matching filter gives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._core.codes import Query
from zmscd._core.sampling import draw_counts
from zmscd._engines.paper.ef import copula
from zmscd._forecast.source import Source

if TYPE_CHECKING:
    from zmscd._core.forecast.predictive import MatchedSeries

_RUN_EFFORT = 12_000
_BRIEF_EFFORT = 2_000


@dataclass(frozen=True, eq=False)
class MatchedSource(Source):
    """Series ``i`` has the parameters in row ``rows[i]``, and a filter that stands at ``states[i]``.

    A state is the mean and variance of (u − μ)/σ at the last step. ``scale`` is series by steps, or None.
    """

    process: int
    family: int
    parameters: NDArray[np.float64]
    rows: NDArray[np.int64]
    states: NDArray[np.float64]
    n_series: int
    horizon: int
    scale: NDArray[np.float64] | None

    def edges(self, first: int, last: int, effort: float) -> NDArray[np.int64]:
        return np.append(np.arange(first, last, max(int(_RUN_EFFORT / (effort * self.horizon)), 1)), last)

    def is_brief(self, n_series: int, effort: float) -> bool:
        return n_series * self.horizon * effort <= _BRIEF_EFFORT

    def answer_cells(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        self._series(first, last).cells(query, asked, out, stop)

    def answer_totals(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        self._series(first, last).totals(copula.table(), query, asked, out, stop)

    def draw(self, first: int, last: int, size: int, generator: np.random.Generator) -> NDArray[np.float64]:
        paths = generator.standard_normal((last - first, size, self.horizon))
        self._series(first, last).paths(copula.table(), paths)
        rows = np.repeat(self.rows[first:last], size)
        draw_counts(generator, self.family, self.parameters, rows, paths.reshape(-1, self.horizon))
        return paths

    def take(self, series: NDArray, horizon: int) -> Source:
        rows, states = self.rows[series], self.states[series]
        scale = None if self.scale is None else self.scale[series, :horizon]
        return replace(self, rows=rows, states=states, n_series=len(rows), horizon=horizon, scale=scale)

    def _series(self, first: int, last: int) -> MatchedSeries:
        run = slice(first, last)
        scale = None if self.scale is None else self.scale[run]
        return tuned("predictive").MatchedSeries(
            self.process, self.family, self.parameters, self.rows[run], self.states[run], self.horizon, scale
        )

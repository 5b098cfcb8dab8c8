"""What stands behind a forecast: series by steps, evaluated a run of series at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Query
from zmscd._util.threads import stop_signal


class Source(ABC):
    """``asked`` and ``out`` have a row for each cell, or each total, of series ``first`` to ``last - 1``."""

    n_series: int
    horizon: int

    @abstractmethod
    def edges(self, first: int, last: int, effort: float) -> NDArray[np.int64]:
        """Cut the series into runs. ``effort`` is the work for a cell, where 1 is about one quantile."""

    @abstractmethod
    def is_brief(self, n_series: int, effort: float) -> bool:
        """Tell whether the work is too short to need a thread that Ctrl-C can stop."""

    @abstractmethod
    def answer_cells(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        """Answer for each step."""

    @abstractmethod
    def answer_totals(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        """Answer for the sum of two or more steps."""

    @abstractmethod
    def draw(self, first: int, last: int, size: int, generator: np.random.Generator) -> NDArray[np.float64]:
        """Return paths of counts, of shape (series, size, horizon)."""

    @abstractmethod
    def take(self, series: NDArray, horizon: int) -> Source:
        """Return the source of these series' first ``horizon`` steps. One-step forecasts are never asked."""

    def prepared(self, first: int, last: int, summed: bool) -> Source:
        """Return a source for several queries about this run, which may have done their common work."""
        return self

    def answer(self, first: int, last: int, summed: bool, query: Query, asked: NDArray, out: NDArray) -> None:
        if not summed or self.horizon == 1:
            self.answer_cells(first, last, query, asked, out, stop_signal())
        elif query == Query.MEAN:
            means = np.zeros(((last - first) * self.horizon, 1))
            self.answer_cells(first, last, query, means, means, stop_signal())
            out[:, 0] = means.reshape(-1, self.horizon).sum(axis=1)
        else:
            self.answer_totals(first, last, query, asked, out, stop_signal())

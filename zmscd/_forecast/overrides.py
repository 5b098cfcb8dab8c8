"""Forecasts of which a part is known beforehand: their means, or that some steps are closed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Query
from zmscd._forecast.forecast import Forecast
from zmscd._forecast.members import if_always_zero
from zmscd._forecast.source import Source

NEARLY_CLOSED = 1e-100  # the exposure that stands for 0 in the forecast that `with_closed` gets


def with_closed(forecast: Forecast, closed: NDArray[np.bool_]) -> Forecast:
    """Make the marked cells of a panel's forecast exactly 0, for an engine that can only make them small."""
    if (forecast.mean()[closed] > 0.5).any():
        raise ValueError(
            "A future exposure is 0, which means closed, but this model rules out a count of 0. AutoZM "
            "forecasts closed steps."
        )
    return replace(forecast, _source=ClosedSource(forecast._source, closed))


def with_means(forecast: Forecast, means: NDArray[np.float64]) -> Forecast:
    """Give a panel's forecast its own means, which were found earlier or more precisely."""
    return replace(forecast, _source=KnownMeans(forecast._source, means))


@dataclass(frozen=True, eq=False)
class Override(Source):
    """It answers as ``inner`` does. ``known`` is by series and step."""

    inner: Source
    known: NDArray

    def __post_init__(self) -> None:
        vars(self).update(n_series=self.inner.n_series, horizon=self.inner.horizon)

    def edges(self, first: int, last: int, effort: float) -> NDArray[np.int64]:
        return self.inner.edges(first, last, effort)

    def is_brief(self, n_series: int, effort: float) -> bool:
        return self.inner.is_brief(n_series, effort)

    def answer_cells(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        self.inner.answer_cells(first, last, query, asked, out, stop)

    def answer_totals(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        self.inner.answer_totals(first, last, query, asked, out, stop)

    def draw(self, first: int, last: int, size: int, generator: np.random.Generator) -> NDArray[np.float64]:
        return self.inner.draw(first, last, size, generator)

    def take(self, series: NDArray, horizon: int) -> Source:
        return type(self)(self.inner.take(series, horizon), self.known[series, :horizon])


class KnownMeans(Override):
    def answer_cells(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        if query == Query.MEAN:
            out[:] = self.known[first:last].reshape(-1, 1)
        else:
            self.inner.answer_cells(first, last, query, asked, out, stop)


class ClosedSource(Override):
    """A total with an open step is that of ``inner``, to which the closed ones add less than its rounding."""

    def answer_cells(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        self.inner.answer_cells(first, last, query, asked, out, stop)
        _close(self.known[first:last].ravel(), query, asked, out)

    def answer_totals(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        self.inner.answer_totals(first, last, query, asked, out, stop)
        _close(self.known[first:last].all(axis=1), query, asked, out)

    def draw(self, first: int, last: int, size: int, generator: np.random.Generator) -> NDArray[np.float64]:
        return self.inner.draw(first, last, size, generator) * ~self.known[first:last, None]


def _close(rows: NDArray | np.bool_, query: Query, asked: NDArray, out: NDArray) -> None:
    """A series without a fit keeps its NaN."""
    out[rows] = np.where(np.isnan(out[rows]), np.nan, if_always_zero(query, asked[rows]))

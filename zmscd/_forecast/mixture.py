"""Weighted mixtures of forecasts, and totals over each series' own window, which are mixtures too."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zmscd._core.codes import Query
from zmscd._forecast.forecast import Forecast
from zmscd._forecast.members import Members, Part
from zmscd._forecast.source import Source

_CELLS_AT_ONCE = 4096  # of each member: enough to hide the cost of asking, and few enough for the memory


def mix(forecasts: Sequence[Forecast], weights: ArrayLike) -> Forecast:
    """Return the mixture of forecasts of one shape. ``weights`` are by forecast, or by series and forecast.

    They need not sum to 1. A path follows one forecast throughout. A series has no fit if it has none in
    a forecast of positive weight.
    """
    first = forecasts[0]
    if any((each.shape, each._step_axis) != (first.shape, first._step_axis) for each in forecasts):
        raise ValueError("the forecasts of a mixture must have the same series and steps.")
    table = np.broadcast_to(np.array(weights, dtype=float), (len(first._shown), len(forecasts)))
    if not ((table >= 0).all() and np.isfinite(table).all() and table.any(axis=1).all()):
        raise ValueError("weights must be finite and not negative, and each series needs a positive one.")

    def parts(series: NDArray, horizon: int) -> list[Part]:
        own = np.arange(len(series))
        return [Part(each._take(series, horizon), own, member) for member, each in enumerate(forecasts)]

    (horizon,) = first._step_axis or (1,)
    source = MixtureSource(parts, table, horizon, max(_CELLS_AT_ONCE // horizon, 1))
    return Forecast(source, first.shape, first._threads, _has_steps=bool(first._step_axis))


def total_over(forecast: Forecast, n_steps: ArrayLike) -> Forecast:
    """Return the total of each series' first ``n_steps``, which run from 0 to the horizon.

    A window of 2.25 steps has 2 steps with the chance 0.75, and otherwise 3. A series costs only as much
    as its own windows, however long the horizon is.
    """
    shape, n_series = forecast.total().shape, len(forecast._shown)
    lengths = np.broadcast_to(np.asarray(n_steps, dtype=float), (n_series,))
    if not ((lengths >= 0) & (lengths <= forecast.shape[-1])).all():
        raise ValueError(f"a window must have from 0 to {forecast.shape[-1]} steps.")
    whole, fraction = np.divmod(lengths, 1)
    weights = np.column_stack([1 - fraction, fraction])
    windows = np.where(weights > 0, whole[:, None] + [0, 1], 0).astype(np.int64)
    if len(empty := np.flatnonzero(lengths == 0)):  # nothing else would show that one of these has no fit
        weights[empty[np.isnan(forecast._take(empty, 1).mean()[:, 0])]] = np.nan

    def parts(series: NDArray, _: int) -> list[Part]:
        own = windows[series]
        places = {n: np.nonzero(own == n) for n in np.unique(own[own > 0]).tolist()}
        return [Part(forecast._take(series[at[0]], n).total(), *at) for n, at in places.items()]

    source = MixtureSource(parts, weights, 1, _CELLS_AT_ONCE)
    return Forecast(source, shape, forecast._threads, _has_steps=False)


@dataclass(frozen=True, eq=False)
class MixtureSource(Source):
    """``parts(series, horizon)`` forecasts the members of those series, at most ``run`` of them at a time.

    ``weights`` are by series and member, and NaN for a series without a fit.
    """

    parts: Callable[[NDArray, int], Sequence[Part]]
    weights: NDArray[np.float64]
    horizon: int
    run: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_series", len(self.weights))

    def edges(self, first: int, last: int, effort: float) -> NDArray[np.int64]:
        return np.unique(np.clip(np.arange(first - first % self.run, last + self.run, self.run), first, last))

    def is_brief(self, n_series: int, effort: float) -> bool:
        return False

    def answer_cells(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        out.T[:] = self._members(first, last).answer(query, asked.T)

    def answer_totals(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        out.T[:] = self._members(first, last).total().answer(query, asked.T)

    def draw(self, first: int, last: int, size: int, generator: np.random.Generator) -> NDArray[np.float64]:
        return self._members(first, last).draw(size, self.horizon, generator)

    def take(self, series: NDArray, horizon: int) -> Source:
        def parts(own: NDArray, n_steps: int) -> Sequence[Part]:
            return self.parts(series[own], n_steps)

        return replace(self, parts=parts, weights=self.weights[series], horizon=horizon)

    def _members(self, first: int, last: int) -> Members:
        return Members(self.parts(np.arange(first, last), self.horizon), self.weights[first:last])

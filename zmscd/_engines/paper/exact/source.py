"""Forecasts from the exact filter, whose intensities are Markov chains on grids."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._core.codes import Column, Query
from zmscd._core.sampling import draw_counts, draw_intensities
from zmscd._engines.paper.exact.chains import Chains
from zmscd._forecast.forecast import Forecast
from zmscd._forecast.source import Source

_kernels = tuned("predictive")
_BRIEF_EFFORT = 50


def chains_of(forecast: Forecast) -> Chains:
    """Return the chains, with their transitions, behind a forecast of one series by the exact filter."""
    return cast(GridSource, forecast._source).make_chains(0, 1, True)


@dataclass(frozen=True, eq=False)
class GridSource(Source):
    """``make_chains(first, last, transitions)`` is called when needed, for series within one of the ``runs``.

    ``scale`` and an ``omega`` that varies are contiguous, series by steps. ``remake(series, horizon)`` is the
    source of some of the series for fewer steps.
    """

    process: int
    family: int
    make_chains: Callable[[int, int, bool], Chains]
    runs: NDArray
    n_series: int
    horizon: int
    scale: NDArray | None
    omega: NDArray | None = None
    remake: Callable[[NDArray, int], Source] | None = None

    def edges(self, first: int, last: int, effort: float) -> NDArray[np.int64]:
        return np.unique(np.clip(self.runs, first, last))

    def is_brief(self, n_series: int, effort: float) -> bool:
        return n_series * self.horizon * effort <= _BRIEF_EFFORT

    def answer_cells(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        _kernels.chain_cells(*self._run(first, last), query, asked, out, stop)

    def answer_totals(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        _kernels.chain_totals(*self._run(first, last), query, asked, out, stop)

    def draw(self, first: int, last: int, size: int, generator: np.random.Generator) -> NDArray[np.float64]:
        chains = self.make_chains(first, last, False)
        bounds = chains.node_offsets[chains.row_offsets]
        fitted = np.flatnonzero(np.diff(bounds))
        picked = np.empty((len(fitted), size), dtype=np.int64)
        for i, series in enumerate(fitted):
            cumulative = _monotone(chains.weights[bounds[series] : bounds[series + 1]])
            picked[i] = bounds[series] + np.searchsorted(cumulative, generator.random(size), side="right")
        rows = np.searchsorted(chains.node_offsets, picked.ravel(), side="right").astype(np.int64) - 1
        parameters, switches = np.ascontiguousarray(chains.parameters), np.ascontiguousarray(chains.switches)
        drawn = np.empty((len(fitted), size, self.horizon))
        flat = drawn.reshape(-1, self.horizon)
        draw_intensities(
            generator, self.process, parameters, switches, rows, chains.nodes[picked.ravel()], flat
        )
        if self.scale is not None:
            drawn *= self.scale[first + fitted, None]
        if self.omega is None:
            draw_counts(generator, self.family, parameters, rows, flat)
        else:
            for step in range(self.horizon):
                parameters = parameters.copy()
                parameters[:, Column.OMEGA] = np.repeat(
                    self.omega[first:last, step], np.diff(chains.row_offsets)
                )
                counts = flat[:, [step]].copy()
                draw_counts(generator, self.family, parameters, rows, counts)
                flat[:, [step]] = counts
        paths = np.full((last - first, size, self.horizon), np.nan)
        paths[fitted] = drawn
        return paths

    def take(self, series: NDArray, horizon: int) -> Source:
        assert self.remake is not None
        return self.remake(series, horizon)

    def _run(self, first: int, last: int) -> tuple[Chains, int, int, NDArray | None, NDArray | None]:
        scale, omega = (None if x is None else x[first:last] for x in (self.scale, self.omega))
        return self.make_chains(first, last, self.horizon > 1), self.family, self.horizon, scale, omega


def _monotone(weights: NDArray) -> NDArray:
    """Return a distribution function in which each negative weight is taken from its neighbours."""
    cumulative = np.clip(np.cumsum(weights) / weights.sum(), 0, 1)
    cumulative[-1] = 1
    return (np.maximum.accumulate(cumulative) + np.minimum.accumulate(cumulative[::-1])[::-1]) / 2

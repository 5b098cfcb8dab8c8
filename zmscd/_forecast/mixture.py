"""A forecast that is the equal mixture of several forecasts of each series."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from zmscd._core.codes import Query
from zmscd._forecast import Forecast
from zmscd._forecast.source import Source

RUN = 4  # series whose members are made and asked together
_PROBES = 24  # counts that each round of the search for a quantile tries


@dataclass(frozen=True, eq=False)
class MixtureSource(Source):
    """``members(first, last)`` forecasts those series ``n_members`` times each, series by series."""

    members: Callable[[int, int], Forecast]
    n_members: int
    n_series: int
    horizon: int

    def edges(self, first: int, last: int, effort: float) -> NDArray[np.int64]:
        return np.unique(np.clip(np.arange(first - first % RUN, last + RUN, RUN), first, last))

    def is_brief(self, n_series: int, effort: float) -> bool:
        return False

    def answer_cells(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        self._answer(self.members(first, last), query, asked, out)

    def answer_totals(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        self._answer(self.members(first, last).total(), query, asked, out)

    def draw(self, first: int, last: int, size: int, generator: np.random.Generator) -> NDArray[np.float64]:
        """Each path picks a member, and takes one of its paths that no other has taken."""
        picked = generator.integers(self.n_members, size=(last - first, size))
        before = np.cumsum(picked[..., None] == np.arange(self.n_members), axis=1) - 1
        turn = np.take_along_axis(before, picked[..., None], axis=2)[..., 0]
        paths = self.members(first, last).rvs(int(turn.max(initial=0)) + 1, generator)
        return paths[turn, picked + self.n_members * np.arange(last - first)[:, None]].astype(np.float64)

    def _answer(self, members: Forecast, query: Query, asked: NDArray, out: NDArray) -> None:
        n_series = members.shape[0] // self.n_members

        def ask(query: Query, values: NDArray) -> NDArray:
            """Put (question, cell) to every member, and return (member, question, cell)."""
            values = values.reshape(len(values), n_series, *members.shape[1:])
            answers = members._ask(query, np.repeat(values, self.n_members, axis=1))
            answers = answers.reshape(len(values), n_series, self.n_members, -1)
            return np.moveaxis(answers, 2, 0).reshape(self.n_members, len(values), -1)

        values = np.array(asked.T)
        if query == Query.VARIANCE:
            out.T[:] = ask(query, values).mean(axis=0) + ask(Query.MEAN, values).var(axis=0)
        elif query == Query.LOG_PMF:
            out.T[:] = logsumexp(ask(query, values), axis=0) - np.log(self.n_members)
        elif query == Query.PPF:
            out.T[:] = _quantiles(ask, values)
        elif query == Query.RPS:
            raise ValueError("A forecast with parameter uncertainty has no ranked probability score.")
        else:
            out.T[:] = ask(query, values).mean(axis=0)


def _quantiles(ask: Callable[[Query, NDArray], NDArray], q: NDArray) -> NDArray[np.float64]:
    """The mixture's quantile lies between its members' smallest and largest."""
    own = ask(Query.PPF, q)
    low, high = own.min(axis=0), own.max(axis=0)
    low = np.where(np.isinf(high) | (q == 1), high, low)
    shares = np.arange(_PROBES)[:, None, None] / _PROBES
    while (unsettled := high > low + 1e-15 * high).any():
        start = np.where(unsettled, low, 0)
        probes = np.floor(start + shares * (np.where(unsettled, high, 0) - start))
        reached = ask(Query.CDF, probes.reshape(-1, q.shape[1])).mean(axis=0).reshape(probes.shape) >= q
        high = np.minimum(high, np.where(reached & unsettled, probes, np.inf).min(axis=0))
        low = np.maximum(low, np.where(~reached & unsettled, probes + 1, 0).max(axis=0))
    return high

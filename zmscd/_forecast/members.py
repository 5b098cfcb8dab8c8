"""The answers and paths of a mixture, from those of its members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Query
from zmscd._forecast.forecast import Forecast

_MOST_PROBES = 128  # counts that a round of the search for a quantile tries; each round makes the cells anew
_KNOTS = 256  # a score sums over a range of fewer counts exactly, and interpolates in a wider one
_TAIL = 1e-5  # where every member has less in its tail, their squared differences are negligible


class Part(NamedTuple):
    """Row ``i`` of the forecast is member ``member[i]`` of series ``series[i]`` of the mixture."""

    forecast: Forecast
    series: NDArray
    member: NDArray | int


class Members(NamedTuple):
    """``weights`` are by series and member. A member that no part holds is 0 for certain."""

    parts: Sequence[Part]
    weights: NDArray[np.float64]

    def total(self) -> Members:
        return Members([part._replace(forecast=part.forecast.total()) for part in self.parts], self.weights)

    def answer(self, query: Query, asked: NDArray) -> NDArray[np.float64]:
        """Answer the questions, which are by question and cell."""
        values = asked.reshape(len(asked), len(self.weights), -1)
        own = self._ask(query, values)
        if query == Query.PPF:
            found = self._quantiles(values, own.min(axis=0), own.max(axis=0))
        elif query == Query.VARIANCE:
            found = self._average(own) + self._variance(self._ask(Query.MEAN, values))
        elif query == Query.LOG_PMF:
            shares = self.weights.T / self.weights.sum(axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                found = np.logaddexp.reduce(own + np.log(shares)[:, None, :, None], axis=0)
        elif query == Query.RPS:
            found = self._average(own) - self._disagreement(values.shape[1:])
        else:
            found = self._average(own)
        return found.reshape(asked.shape)

    def draw(self, size: int, horizon: int, generator: np.random.Generator) -> NDArray[np.float64]:
        """Each path picks a member, and takes one of its paths that no other has taken."""
        n_series, n_members = self.weights.shape
        if (self.weights == self.weights[0, 0]).all():
            picked = generator.integers(n_members, size=(n_series, size))
        else:
            bounds = self.weights.cumsum(axis=1)[:, None]
            picked = (generator.random((n_series, size, 1)) * bounds[..., -1:] >= bounds[..., :-1]).sum(2)
        before = np.cumsum(picked[..., None] == np.arange(n_members), axis=1) - 1
        turn = np.take_along_axis(before, picked[..., None], axis=2)[..., 0]
        paths = np.zeros((int(turn.max(initial=0)) + 1, n_series, n_members, horizon))
        for forecast, series, member in self.parts:
            paths[:, series, member] = forecast.rvs(len(paths), generator).reshape(len(paths), -1, horizon)
        unfitted = np.isnan(self.weights) | (np.isnan(paths[0, ..., 0]) & (self.weights > 0))
        paths[:, unfitted.any(axis=1)] = np.nan
        return paths[turn, np.arange(n_series)[:, None], picked]

    def _ask(self, query: Query, values: NDArray) -> NDArray[np.float64]:
        """Put (question, series, step) to every member, and return the answers with the members in front."""
        answers = np.repeat(if_always_zero(query, values)[None], self.weights.shape[1], axis=0)
        for forecast, series, member in self.parts:
            found = forecast._ask(query, values[:, series].reshape(len(values), *forecast.shape))
            answers[member, :, series] = found.reshape(len(values), len(series), -1).swapaxes(0, 1)
        # A member without weight repeats the heaviest, so that neither its quantile nor its NaN counts.
        series, member = np.nonzero(self.weights == 0)
        answers[member, :, series] = answers[self.weights.argmax(axis=1)[series], :, series]
        answers[:, :, np.isnan(self.weights).any(axis=1)] = np.nan
        return answers

    def _average(self, answers: NDArray) -> NDArray[np.float64]:
        weights = self.weights.T[:, None, :, None]
        return (weights * answers).sum(axis=0) / weights.sum(axis=0)

    def _variance(self, answers: NDArray) -> NDArray[np.float64]:
        return self._average((answers - self._average(answers)) ** 2)

    def _quantiles(self, q: NDArray, low: NDArray, high: NDArray) -> NDArray[np.float64]:
        """The mixture's quantile lies between its members' smallest and largest."""
        low = np.where(np.isinf(high) | (q == 1), high, low)
        while (unsettled := high > low + 1e-15 * high).any():
            start = np.where(unsettled, low, 0)
            gaps = np.where(unsettled, high, 0) - start
            n_probes = int(min(gaps.max(), _MOST_PROBES))
            probes = start + np.floor(np.multiply.outer(np.arange(n_probes), gaps / n_probes))
            cdf = self._average(self._ask(Query.CDF, probes.reshape(-1, *q.shape[1:])))
            reached = cdf.reshape(probes.shape) >= q
            high = np.minimum(high, np.where(reached & unsettled, probes, np.inf).min(axis=0))
            low = np.maximum(low, np.where(~reached & unsettled, probes + 1, 0).max(axis=0))
        return high

    def _disagreement(self, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """Sum the variance of the members' P(Y ≤ k) over k: by so much the mixture beats their mean RPS."""
        ends = self._ask(Query.PPF, np.stack([np.full(shape, _TAIL), np.full(shape, 1 - _TAIL)]))
        low = ends[:, 0].min(axis=0)
        width = ends[:, 1].max(axis=0) + 1 - low
        shares = np.linspace(0, 1, int(min(np.nan_to_num(width).max() + 1, _KNOTS)))[:, None, None]
        # Even knots, and geometric ones for members that are far smaller than the largest.
        knots = low + np.sort(np.rint(np.concatenate([shares * width, width**shares])), axis=0)
        at, gaps = self._variance(self._ask(Query.CDF, knots)), np.diff(knots, axis=0)
        return (gaps * at[:-1] + np.maximum(gaps - 1, 0) / 2 * np.diff(at, axis=0)).sum(axis=0)


def if_always_zero(query: Query, values: NDArray) -> NDArray[np.float64]:
    """Answer for a count that is 0 for certain."""
    answers = {
        Query.PMF: lambda: values == 0,
        Query.LOG_PMF: lambda: np.where(values == 0, 0, -np.inf),
        Query.CDF: lambda: values >= 0,
        Query.SF: lambda: values < 0,
        Query.RPS: lambda: np.abs(values),
    }
    return np.where(np.isnan(values), np.nan, answers[query]() if query in answers else 0.0)

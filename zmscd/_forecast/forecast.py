"""The predictive distribution of future counts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zmscd._core.codes import Query
from zmscd._data.values import Seed, as_floats, as_generator, check_size
from zmscd._forecast.source import Source
from zmscd._util.limits import MAX_COUNT, check_cells
from zmscd._util.threads import Threads

# The work of one question and of one step of a total, where a cell's quantile is 1.
_MOMENT_EFFORT = 0.5
_TOTAL_EFFORT = 6
_DRAWS_AT_ONCE = 200_000
_FEWEST_COUPLED = 64  # paths, among which the series' own are reordered


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The distributions of future counts, with the methods of a frozen ``scipy.stats`` distribution.

    The ``forecast`` methods of models, estimators and panels return one; it is not built directly.
    Nothing is computed until it is asked for. A series that has no fit gives NaN.

    Attributes
    ----------
    shape : tuple of int
        ``(horizon,)`` for one series and ``(n_series, horizon)`` for a panel; a total has no horizon.

    Examples
    --------
    >>> from zmscd import Model, families, intensities
    >>> model = Model(families.Poisson(omega=0.2), intensities.GAR(rho=0.8, beta=2.0, p=4.0))
    >>> forecast = model.forecast([2, 0, 5, 4], horizon=3)
    >>> forecast.pmf([[0], [1]]).shape
    (2, 3)
    >>> forecast.total().ppf([0.5, 0.95]).shape
    (2,)
    """

    _source: Source
    shape: tuple[int, ...]
    _threads: Threads
    _series: range | None = None  # those of the source that are shown, if not all
    _summed: bool = False
    _has_steps: bool = True
    # It makes the source's series dependent, by reordering their paths (path, series, step) in place.
    _couple: Callable[[NDArray, np.random.Generator], None] | None = None

    def __repr__(self) -> str:
        total = f", total of {self._source.horizon} steps" if self._summed else ""
        return f"<Forecast of shape {self.shape}{total}>"

    def mean(self) -> NDArray[np.float64]:
        """Return the means.

        Returns
        -------
        ndarray
            The forecast's shape.
        """
        return self._ask(Query.MEAN, np.zeros(()))

    def var(self) -> NDArray[np.float64]:
        """Return the variances.

        Returns
        -------
        ndarray
            The forecast's shape.
        """
        return self._ask(Query.VARIANCE, np.zeros(()))

    def std(self) -> NDArray[np.float64]:
        """Return the standard deviations.

        Returns
        -------
        ndarray
            The forecast's shape.
        """
        return np.sqrt(self.var())

    def pmf(self, k: ArrayLike) -> NDArray[np.float64]:
        """Return P(Y = k).

        Parameters
        ----------
        k : array_like
            Counts, broadcast against the forecast's shape.

        Returns
        -------
        ndarray
            0 where ``k`` is not a count.
        """
        return self._ask(Query.PMF, as_floats("k", k))

    def logpmf(self, k: ArrayLike) -> NDArray[np.float64]:
        """Return log P(Y = k), which stays finite far in the tail.

        Parameters
        ----------
        k : array_like
            Counts, broadcast against the forecast's shape.

        Returns
        -------
        ndarray
            ``-inf`` where ``k`` is impossible.
        """
        return self._ask(Query.LOG_PMF, as_floats("k", k))

    def cdf(self, k: ArrayLike) -> NDArray[np.float64]:
        """Return P(Y ≤ k).

        Parameters
        ----------
        k : array_like
            Counts, broadcast against the forecast's shape.

        Returns
        -------
        ndarray
            Probabilities.
        """
        return self._ask(Query.CDF, as_floats("k", k))

    def sf(self, k: ArrayLike) -> NDArray[np.float64]:
        """Return P(Y > k).

        Parameters
        ----------
        k : array_like
            Counts, broadcast against the forecast's shape.

        Returns
        -------
        ndarray
            Probabilities.
        """
        return self._ask(Query.SF, as_floats("k", k))

    def ppf(self, q: ArrayLike) -> NDArray[np.float64]:
        """Return quantiles: the smallest count k with P(Y ≤ k) ≥ q.

        Parameters
        ----------
        q : array_like
            Probabilities from 0 to 1, broadcast against the forecast's shape.

        Returns
        -------
        ndarray
            Whole numbers, as floats.
        """
        q = as_floats("q", q)
        invalid = ~((q >= 0) & (q <= 1))
        if invalid.any():
            raise ValueError(f"q must be a probability from 0 to 1, not {q[invalid][0]:g}.")
        return self._ask(Query.PPF, q)

    def interval(self, confidence: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return equal-tailed prediction intervals.

        Parameters
        ----------
        confidence : array_like
            The least probability that the interval holds, above 0 and below 1.

        Returns
        -------
        lower, upper : ndarray
            Whole numbers, both inside the interval.
        """
        level = as_floats("confidence", confidence)
        invalid = ~((level > 0) & (level < 1))
        if invalid.any():
            raise ValueError(
                f"confidence must be above 0 and below 1, such as 0.9, not {level[invalid][0]:g}."
            )
        level = self._aligned(level)
        lower, upper = self._ask(Query.PPF, np.stack([(1 - level) / 2, (1 + level) / 2]))
        return lower, upper

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> NDArray:
        """Draw joint paths, which keep the dependence between the steps.

        The paths of a panel's series are independent, unless the panel has ``groups``.

        Parameters
        ----------
        size : int or tuple of int, optional
            The number of paths. By default one, without an axis for it.
        random_state : None, int, Generator or RandomState
            The source of randomness.

        Returns
        -------
        ndarray
            Integers of shape ``(size, *shape)``; floats if a series has no fit, and so has NaN.
        """
        sizes = () if size is None else size if isinstance(size, tuple) else (size,)
        sizes = tuple(check_size("size", part) for part in sizes)
        check_cells(*sizes, *self.shape, what="the paths")
        generator, n_paths = as_generator(random_state), math.prod(sizes)
        if self._couple is None or self._series is not None:
            paths = self._draw(n_paths, self._summed, generator)
        else:
            check_cells(max(n_paths, _FEWEST_COUPLED), self.shape[0], self._source.horizon, what="the paths")
            self._couple(paths := self._draw(max(n_paths, _FEWEST_COUPLED), False, generator), generator)
            paths = paths[:n_paths].sum(axis=2) if self._summed else paths[:n_paths]
        paths = paths.reshape(sizes + self.shape)
        return (paths.astype(np.int64) if (paths <= MAX_COUNT).all() else paths)[()]

    def total(self) -> Forecast:
        """Return the distribution of the sum over the horizon, such as the demand during a lead time.

        It is computed without simulation, and its mean is the sum of the means. For the paper's models, sums
        that stay under about 500 are followed count by count, and larger ones keep their distribution
        function to about 0.01. For ``AutoZM`` that function is usually right to 0.01 or 0.02, but for large
        counts with spikes or a very strong season it can be off by 0.2. Sums of the paths from ``rvs`` do not
        have that error.

        Returns
        -------
        Forecast
            Without the last axis.
        """
        if not self._step_axis:
            raise ValueError("this forecast has no horizon to sum over.")
        return replace(self, shape=self.shape[:-1], _summed=True)

    def _draw(self, n_paths: int, summed: bool, generator: np.random.Generator) -> NDArray[np.float64]:
        source, start, end = self._source, self._shown.start, self._shown.stop
        paths = np.empty((n_paths, end - start, 1 if summed else source.horizon))
        for first, last in pairwise(source.edges(start, end, max(n_paths, 1)).tolist()):
            at_once = max(_DRAWS_AT_ONCE // ((last - first) * source.horizon), 16)
            for done in range(0, n_paths, at_once):
                drawn = source.draw(first, last, min(at_once, n_paths - done), generator).swapaxes(0, 1)
                drawn = drawn.sum(axis=2, keepdims=True) if summed else drawn
                paths[done : done + at_once, first - start : last - start] = drawn
        return paths

    def _select(self, index: int) -> Forecast:
        """Return one series of a panel."""
        series = self._shown[index]
        return replace(self, shape=self.shape[1:], _series=range(series, series + 1))

    def _take(self, series: NDArray, horizon: int) -> Forecast:
        """Return a panel of one or more series, cut to the first ``horizon`` steps if it has steps."""
        source, series = self._source, series + self._shown.start
        horizon = horizon if self._step_axis else source.horizon
        shape = (len(series), horizon) if self._step_axis else (len(series),)
        if horizon == source.horizon and (np.diff(series) == 1).all():
            return replace(self, shape=shape, _series=range(series[0], series[-1] + 1))
        return replace(self, _source=source.take(series, horizon), shape=shape, _series=None, _couple=None)

    def _flatten(self) -> Forecast:
        """Drop a horizon of one step."""
        return replace(self, shape=self.shape[:1], _has_steps=False)

    def _means_and_quantiles(self, levels: Sequence[float]) -> tuple[NDArray, NDArray]:
        """The second has the shape (levels, *shape), and comes from one walk over each cell."""
        means, q = np.empty(self.shape), np.reshape(levels, (-1,) + (1,) * len(self.shape))
        quantiles = self._ask(Query.PPF, q, means.reshape(-1, 1))
        return means[()], quantiles

    def _rps(self, y: ArrayLike) -> NDArray[np.float64]:
        """Return the ranked probability score of the counts, NaN where one is missing."""
        return self._ask(Query.RPS, as_floats("y", y))

    def _tails(self, y: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return P(Y < y) and P(Y ≤ y), NaN where a count is missing."""
        y = self._aligned(as_floats("y", y))
        below, up_to = self._ask(Query.CDF, np.stack([y - 1, y]))
        return below, up_to

    @property
    def _shown(self) -> range:
        return range(self._source.n_series) if self._series is None else self._series

    @property
    def _step_axis(self) -> tuple[int, ...]:
        return self.shape[-1:] if self._has_steps and not self._summed else ()

    def _aligned(self, values: NDArray) -> NDArray:
        """Give the values at least the forecast's number of axes, so that a new one can go in front."""
        return values.reshape((1,) * (len(self.shape) - values.ndim) + values.shape)

    def _ask(self, query: Query, values: NDArray, means: NDArray | None = None) -> NDArray[np.float64]:
        """Broadcast the values against the cells, so that each cell is built once for all its questions."""
        try:
            shape = np.broadcast_shapes(values.shape, self.shape)
        except ValueError:
            raise ValueError(
                f"values of shape {values.shape} do not broadcast against a forecast of shape {self.shape}; "
                f"to ask every cell about each of n values, give them the shape (n{', 1' * len(self.shape)})."
            ) from None
        check_cells(*shape)
        if 0 in shape:
            return np.empty(shape)
        own = (1,) * (len(shape) - len(self.shape)) + self.shape
        order = sorted(range(len(shape)), key=lambda axis: own[axis] > 1)
        asked = np.broadcast_to(values, shape).transpose(order)
        out = np.empty(asked.shape)
        n_cells = math.prod(self.shape)
        self._answer(query, asked.reshape(-1, n_cells).T, out.reshape(-1, n_cells).T, means)
        return out.transpose(np.argsort(order))[()]

    def _answer(self, query: Query, asked: NDArray, out: NDArray, means: NDArray | None) -> None:
        source, start, end = self._source, self._shown.start, self._shown.stop
        width = len(out) // (end - start)
        effort = _MOMENT_EFFORT if query == Query.MEAN else 1 + out.shape[1] / 4
        effort += _TOTAL_EFFORT * (self._summed and query != Query.MEAN)

        def work(first: int, last: int) -> None:
            cells = slice((first - start) * width, (last - start) * width)
            own = source if means is None else source.prepared(first, last, self._summed)
            own.answer(first, last, self._summed, query, asked[cells], out[cells])
            if means is not None:
                own.answer(first, last, self._summed, Query.MEAN, np.zeros_like(means[cells]), means[cells])

        self._threads.map(work, source.edges(start, end, effort), brief=source.is_brief(end - start, effort))

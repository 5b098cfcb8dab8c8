"""Forecasts whose intensities are gamma, with the moments that the linear filter gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zmscd._core import tuned
from zmscd._core.codes import Column, Query
from zmscd._core.sampling import draw_counts
from zmscd._forecast import copula
from zmscd._forecast.forecast import Forecast
from zmscd._forecast.source import Source
from zmscd._util.threads import Threads

_kernels = tuned("predictive")
_RUN_EFFORT = 12_000
_BRIEF_EFFORT = 2_000


def from_moments(
    parameters: NDArray,
    c: int,
    mean: NDArray,
    variance: NDArray,
    correlation: NDArray,
    stationary_variance: NDArray,
    horizon: int,
    scale: NDArray | None,
    threads: Threads,
) -> Forecast:
    """Return shape (series, horizon) from the filtered mean and variance of u at each series' last step."""
    omega, a, mu = (parameters[:, column] for column in (Column.OMEGA, Column.A, Column.MU))
    columns = _columns(len(parameters), omega, a, mu, stationary_variance, correlation, mean, variance)
    source = GammaSource(c, len(parameters), horizon, scale, *columns)
    return Forecast(source, (len(parameters), horizon), threads)


def from_gamma_cells(
    omega: ArrayLike, a: ArrayLike, c: int, mean: NDArray, variance: NDArray, threads: Threads
) -> Forecast:
    """Return independent cells in one axis, from the moments of their intensities."""
    columns = _columns(len(mean), omega, a, mean, variance, 0, mean, variance)
    source = GammaSource(c, len(mean), 1, None, *columns)
    return Forecast(source, (len(mean), 1), threads)._flatten()


def _columns(n: int, *columns: ArrayLike) -> tuple[NDArray, ...]:
    return tuple(np.broadcast_to(np.asarray(column, dtype=np.float64), n) for column in columns)


@dataclass(frozen=True, eq=False)
class GammaSource(Source):
    c: int
    n_series: int
    horizon: int
    scale: NDArray | None
    omega: NDArray
    a: NDArray
    mu: NDArray
    sigma2: NDArray
    rho: NDArray
    last_mean: NDArray
    last_variance: NDArray

    def edges(self, first: int, last: int, effort: float) -> NDArray[np.int64]:
        return np.append(np.arange(first, last, max(int(_RUN_EFFORT / (effort * self.horizon)), 1)), last)

    def is_brief(self, n_series: int, effort: float) -> bool:
        return n_series * self.horizon * effort <= _BRIEF_EFFORT

    def answer_cells(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        run = slice(first, last)
        _kernels.gamma_cells(
            self.omega[run], self.a[run], self.c, *self._moments(run), query, asked, out, stop
        )

    def answer_totals(
        self, first: int, last: int, query: Query, asked: NDArray, out: NDArray, stop: NDArray
    ) -> None:
        run = slice(first, last)
        joined = (*self._moments(run), self._copula(run)[1], copula.table())
        _kernels.gamma_totals(self.omega[run], self.a[run], self.c, *joined, query, asked, out, stop)

    def draw(self, first: int, last: int, size: int, generator: np.random.Generator) -> NDArray[np.float64]:
        run, n = slice(first, last), last - first
        p, r = self._copula(run)
        z = generator.standard_normal((n, size, self.horizon))
        for t in range(1, self.horizon):
            kept = r[:, t - 1, None]
            z[:, :, t] = kept * z[:, :, t - 1] + np.sqrt(1 - kept * kept) * z[:, :, t]
        paths = np.maximum(self._moments(run)[0][:, None] * copula.gamma_quantiles(p[:, None], z), 1e-250)
        paths[np.isnan(self.omega[run] + self.a[run])] = np.nan
        parameters = np.zeros((n, Column.N_BASE))
        parameters[:, Column.OMEGA], parameters[:, Column.A] = self.omega[run], self.a[run]
        rows = np.repeat(np.arange(n, dtype=np.int64), size)
        draw_counts(generator, self.c, parameters, rows, paths.reshape(-1, self.horizon))
        return paths

    def _moments(self, run: slice, scaled: bool = True) -> tuple[NDArray, NDArray]:
        """Return the means and variances of the intensities, or of u."""
        mean, variance = np.empty((2, run.stop - run.start, self.horizon))
        scale = self.scale[run] if scaled and self.scale is not None else np.broadcast_to(1.0, mean.shape)
        stationary = self.mu[run], self.sigma2[run], self.rho[run]
        _kernels.propagate(*stationary, self.last_mean[run], self.last_variance[run], scale, mean, variance)
        return mean, variance

    def _copula(self, run: slice) -> tuple[NDArray, NDArray]:
        """Return the gamma shapes, and the correlations of z that make Cov(u_t, u_t+1) = ρ·Var u_t."""
        mean, variance = self._moments(run, scaled=False)
        variance = np.clip(variance, 1e-18 * mean**2, 1e12 * mean**2)
        p = mean**2 / variance
        if self.horizon == 1:
            return p, np.empty((len(p), 0))
        wanted = self.rho[run, None] * np.sqrt(variance[:, :-1] / variance[:, 1:])
        return p, copula.latent_correlations(p, wanted)

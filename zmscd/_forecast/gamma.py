"""Forecasts from given moments of a gamma intensity."""

import numpy as np

from zmscd._core.codes import Process
from zmscd._forecast.forecast import Forecast
from zmscd._forecast.matched import MatchedSource


def from_moments(parameters, c, mean, variance, correlation, stationary_variance, horizon, scale, threads):
    rows, mu, n = parameters[:, :6].copy(), parameters[:, 1], len(parameters)
    rows[:, 2], rows[:, 3] = correlation, stationary_variance / mu**2
    states = np.column_stack([(mean - mu) / np.sqrt(stationary_variance), variance / stationary_variance])
    source = MatchedSource(Process.PITT_WALKER, c, rows, np.arange(n), states, n, horizon, scale)
    return Forecast(source, (n, horizon), threads)


def from_gamma_cells(omega, a, c, mean, variance, threads):
    rows = np.column_stack(np.broadcast_arrays(omega, mean, 0, 1, a, 1.0))
    return from_moments(rows, c, mean, variance, 0, variance + 1e-18 * mean**2, 1, None, threads)._flatten()

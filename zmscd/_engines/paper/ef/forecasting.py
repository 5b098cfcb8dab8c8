"""Filtering and forecasts under ``"ef"``, by a filter whose variance follows the level.

The linear filter of the estimating functions has the same variance at every level, which is wrong for a
skewed series. This one matches a gamma or log-normal distribution to the intensity after each count.
A series' state is the filtered mean and variance of u on its standard scale, (u − μ)/σ.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._data.batch import Batch
from zmscd._engines.paper.ef.source import MatchedSource
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.states import States
from zmscd._forecast import Forecast
from zmscd._util.threads import Threads, split, stop_signal

_CHUNK_STEPS = 1 << 16
_BRIEF_STEPS = 10_000
_STATIONARY = np.array([[0.0, 1.0]])


def advance(fits: Fits, chunk: Batch) -> Fits:
    states = state_rows(fits.states)
    _filter(fits, chunk, states)
    return replace(fits, states=_packed(states))


def filter_afresh(fits: Fits, chunk: Batch) -> None:
    """Advance, in place, new fits that have their ``starting_states``."""
    _filter(fits, chunk, fits.states.values.reshape(-1, 2))


def starting_states(n_series: int) -> States:
    return _packed(_STATIONARY.repeat(n_series, axis=0))


def forecast(fits: Fits, horizon: int, scale: NDArray | None, threads: Threads) -> Forecast:
    return _forecast(fits, np.arange(len(fits)), state_rows(fits.states), horizon, scale, threads)


def one_step(fits: Fits, batch: Batch, threads: Threads, steps: slice | NDArray = slice(None)) -> Forecast:
    before = np.zeros((len(batch.counts), 2))

    def record(first: int, last: int) -> None:
        part, own = fits[first:last], slice(batch.offsets[first], batch.offsets[last])
        _filter(part, batch.chunk(first, last), state_rows(part.states), before[own])

    threads.map(record, split(batch.offsets, _CHUNK_STEPS), brief=len(before) <= _BRIEF_STEPS)
    scale, series = fits.scale(batch), np.repeat(np.arange(len(fits)), batch.lengths)
    scale = None if scale is None else scale[steps, None]
    return _forecast(fits, series[steps], before[steps], 1, scale, threads)._flatten()


def log_scores(fits: Fits, chunk: Batch, steps: slice | NDArray = slice(None)) -> NDArray[np.float64]:
    return one_step(fits, chunk, Threads(), steps).logpmf(chunk.counts[steps])


def check_states(fits: Fits) -> None:
    """Refuse states that no filter could have left, as a damaged file may hold."""
    lengths, values = np.diff(fits.states.offsets), fits.states.values
    if not (np.isin(lengths, (0, 2)).all() and np.isfinite(values).all() and (values[1::2] >= 0).all()):
        raise ValueError("a filter's state must be a finite mean and a variance of 0 or more")


def from_linear_states(fits: Fits) -> Fits:
    """Take over the states of the linear filter, whose variance is too large where the level is low."""
    states, cv = state_rows(fits.states), np.empty(len(fits))
    tuned("predictive").stationary_spread(fits.spec.process, np.ascontiguousarray(fits.parameters), cv)
    # Under deflation the linear filter's mean can even be negative.
    lowest = np.minimum(0.2 * np.sqrt(states[:, 1]) - 1 / cv, 0)
    states[:, 0] = np.fmax(states[:, 0], np.where(fits.blocks.omega < 0, lowest, -np.inf))
    level = np.clip(np.nan_to_num(1 + cv * states[:, 0], nan=1), 0, 1)
    states[:, 1] = np.minimum(states[:, 1] * level, level**2)
    return replace(fits, states=_packed(states))


def state_rows(packed: States) -> NDArray[np.float64]:
    """Return a copy with a row for each series. One that has not started has the stationary distribution."""
    n_series = len(packed.offsets) - 1
    if len(packed.values) == 2 * n_series:
        return packed.values.reshape(n_series, 2).copy()
    states = _STATIONARY.repeat(n_series, axis=0)
    states[np.diff(packed.offsets) > 0] = packed.values.reshape(-1, 2)
    return states


def _packed(states: NDArray) -> States:
    return States(states.reshape(-1), np.arange(0, states.size + 1, 2, dtype=np.int64))


def _filter(fits: Fits, chunk: Batch, states: NDArray, record: NDArray | None = None) -> None:
    spec = fits.spec
    model = spec.process, spec.family_code, spec.family == "poisson", np.ascontiguousarray(fits.parameters)
    steps = chunk.counts, chunk.offsets, chunk.covariates, chunk.exposure
    tuned("predictive").match_filter(*model, fits.shift, *steps, states, record, stop_signal())


def _forecast(
    fits: Fits, rows: NDArray, states: NDArray, horizon: int, scale: NDArray | None, threads: Threads
) -> Forecast:
    model = fits.spec.process, fits.spec.family_code, np.ascontiguousarray(fits.parameters)
    scale = None if scale is None else np.ascontiguousarray(scale, dtype=np.float64)
    source = MatchedSource(*model, rows, states, len(rows), horizon, scale)
    return Forecast(source, (len(rows), horizon), threads)

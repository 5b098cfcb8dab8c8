"""Forecasts that allow for the error of the estimates, by mixing over plausible parameters."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference.draws import N_DRAWS, plausible_fits
from zmscd._engines.status import UNFITTED
from zmscd._forecast import Forecast
from zmscd._forecast.members import Part
from zmscd._forecast.mixture import MixtureSource
from zmscd._util.threads import Threads

# There is no distribution of the parameters to draw from, or the forecast does not rest on them.
_AS_FITTED = UNFITTED | int(Flag.ALL_ZERO) | int(Flag.DISCONTINUED)
_RUN = 4  # series whose draws are made and asked together
_KEPT_RUNS = 512  # of filtered draws, so that a second question to the forecast does not make them again


def forecast(
    fits: Fits, training: Batch, history: Batch, horizon: int, future: Batch | None, threads: Threads
) -> Forecast:
    """Return a forecast, series by horizon. ``history`` has the steps of ``training`` and all later ones.

    A pooled fit mixes over each series' own parameters already, so its forecast is the usual one.
    """
    if fits.spec.pooled:
        return operations.forecast(fits, horizon, future, threads)

    def filtered_draws(series: int) -> Fits:
        copies = np.full(N_DRAWS, series)
        if fits.flags[series] & _AS_FITTED:
            return fits[copies]
        draws = plausible_fits(fits[series : series + 1], training.chunk(series, series + 1))
        return operations.advance(draws, history.take(copies))

    @lru_cache(maxsize=_KEPT_RUNS)
    def members(series: tuple[int, ...], n_steps: int) -> Forecast:
        draws = Fits.concatenate([filtered_draws(each) for each in series])
        steps = None if future is None else future.take(np.repeat(series, N_DRAWS), n_steps)
        return operations.forecast(draws, n_steps, steps)

    def parts(series: NDArray, n_steps: int) -> list[Part]:
        places = np.divmod(np.arange(len(series) * N_DRAWS), N_DRAWS)
        return [Part(members(tuple(series.tolist()), n_steps), *places)]

    weights = np.broadcast_to(1.0, (len(fits), N_DRAWS))
    return Forecast(MixtureSource(parts, weights, horizon, _RUN), (len(fits), horizon), threads)

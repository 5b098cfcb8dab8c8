"""The paper's model on arrays: fit, filter and forecast by the engine that a specification names."""

from __future__ import annotations

from typing import cast

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.parametric import Parametric, Unpooled
from zmscd._engines.paper.spec import Spec
from zmscd._engines.table import engine_named
from zmscd._forecast import Forecast
from zmscd._util.threads import ONE_THREAD, Threads


def fit(spec: Spec, batch: Batch, threads: Threads = ONE_THREAD, held: NDArray | None = None) -> Fits:
    """Fit each series alone, without the checks of a user's fit. ``held`` replaces ``spec.held``."""
    return cast(Unpooled, engine_named(spec.method)).solve(spec, batch, threads, held)


def advance(fits: Fits, batch: Batch, threads: Threads = ONE_THREAD) -> Fits:
    """Only filter: the parameters are taken as right, however long a run of zeros is."""
    return Parametric.advance(engine_of(fits.spec), fits, batch, threads)


def log_scores(fits: Fits, batch: Batch, threads: Threads = ONE_THREAD) -> NDArray[np.float64]:
    return engine_of(fits.spec).log_scores(fits, batch, threads)


def forecast(
    fits: Fits, horizon: int, future: Batch | None = None, threads: Threads = ONE_THREAD
) -> Forecast:
    return engine_of(fits.spec).forecast(fits, horizon, future, threads)


def filtered(fits: Fits, batch: Batch, threads: Threads = ONE_THREAD) -> NDArray[np.float64]:
    """Return two rows: each step's mean and variance of the intensity s·u, given the counts up to it."""
    engine = engine_of(fits.spec)
    return np.concatenate(engine.over_chunks(engine.method.filtered, fits, batch, threads), axis=1)


def loglik(fits: Fits, batch: Batch, threads: Threads = ONE_THREAD) -> NDArray[np.float64]:
    """Return the exact log-likelihood of whole series at the fits' parameters, under either method."""
    exact = cast(Parametric, engine_named("ml"))
    return np.concatenate(exact.over_chunks(exact.method.loglik, fits.restarted(), batch, threads))


def engine_of(spec: Spec) -> Parametric:
    return cast(Parametric, engine_named(spec.engine))

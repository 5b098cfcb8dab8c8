"""Fit, filter and forecast any number of series by either method, a chunk at a time.

Where a function takes both, series ``i`` of the batch continues series ``i`` of the fits, and may be empty.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.ef import engine as ef
from zmscd._engines.exact import engine as ml
from zmscd._engines.fits import Fits
from zmscd._engines.spec import Spec
from zmscd._forecast import Forecast
from zmscd._util.threads import Threads, split

Result = TypeVar("Result")
ONE_THREAD = Threads()


def fit(spec: Spec, batch: Batch, threads: Threads = ONE_THREAD, held: NDArray | None = None) -> Fits:
    """Fit each series alone. ``held``, six columns a series, replaces ``spec.held``."""
    method = _method(spec)
    rows = np.broadcast_to(spec.held if held is None else held, (len(batch), len(spec.held)))
    parts = threads.map(
        lambda first, last: method.fit(spec, batch.chunk(first, last), rows[first:last]),
        _chunk_edges(method, batch),
        brief=len(batch.counts) <= method.BRIEF_STEPS,
    )
    return Fits.concatenate(parts)


def advance(fits: Fits, batch: Batch, threads: Threads = ONE_THREAD) -> Fits:
    """Move the filters on over new steps."""
    return Fits.concatenate(_over_chunks(_method(fits.spec).advance, fits, batch, threads))


def log_scores(fits: Fits, batch: Batch, threads: Threads = ONE_THREAD) -> NDArray[np.float64]:
    """Return each count's one-step log probability, NaN where it is missing."""
    return np.concatenate(_over_chunks(_method(fits.spec).log_scores, fits, batch, threads))


def filtered(fits: Fits, batch: Batch, threads: Threads = ONE_THREAD) -> NDArray[np.float64]:
    """Return two rows: each step's mean and variance of the intensity s·u, given the counts up to it."""
    return np.concatenate(_over_chunks(_method(fits.spec).filtered, fits, batch, threads), axis=1)


def loglik(fits: Fits, batch: Batch, threads: Threads = ONE_THREAD) -> NDArray[np.float64]:
    """Return the exact log-likelihood of whole series at the fits' parameters, under either method."""
    return np.concatenate(_over_chunks(ml.loglik, fits.restarted(), batch, threads, ml))


def one_step(fits: Fits, batch: Batch, threads: Threads = ONE_THREAD) -> Forecast:
    """Return the law of each count given those before it, with one cell for each step of the batch."""
    return _method(fits.spec).one_step(fits, batch.chunk(0, len(batch)), threads)


def forecast(
    fits: Fits, horizon: int, future: Batch | None = None, threads: Threads = ONE_THREAD
) -> Forecast:
    """Return a forecast, series by horizon. ``future`` has those steps' covariates and exposure."""
    scale = None if future is None else fits.scale(future)
    if scale is not None:
        scale = scale.reshape(len(fits), horizon)
    return _method(fits.spec).forecast(fits, horizon, scale, threads)


def check_states(fits: Fits) -> None:
    """Raise ValueError unless the kernels can take these states, as from a file."""
    _method(fits.spec).check_states(fits)


def _chunk_edges(method: ModuleType, batch: Batch) -> NDArray[np.int64]:
    """A chunk's covariates are copied several times over, so with many it gets fewer steps."""
    steps = max(method.CHUNK_STEPS // (1 + batch.n_covariates), 16_384)
    return split(batch.offsets, min(steps, method.CHUNK_STEPS))


def _method(spec: Spec) -> ModuleType:
    return ef if spec.method == "ef" else ml


def _over_chunks(
    work: Callable[[Fits, Batch], Result],
    fits: Fits,
    batch: Batch,
    threads: Threads,
    method: ModuleType | None = None,
) -> list[Result]:
    method = method or _method(fits.spec)
    return threads.map(
        lambda first, last: work(fits[first:last], batch.chunk(first, last)),
        _chunk_edges(method, batch),
        brief=len(batch.counts) <= method.BRIEF_STEPS,
    )

"""Exact maximum likelihood, filtering and forecasts by the grid filter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.exact.covariance import covariance as covariance
from zmscd._engines.paper.exact.filtering import Steps, rows_of, screen
from zmscd._engines.paper.exact.forecast import forecast as forecast
from zmscd._engines.paper.exact.forecast import one_step as one_step
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.exact.search import fit as fit
from zmscd._engines.paper.exact.smoothing import smooth as smooth
from zmscd._engines.paper.fits import Fits

CHUNK_STEPS = 10_000
BRIEF_STEPS = 0  # even a short series takes long if its counts are large


def advance(fits: Fits, chunk: Batch) -> Fits:
    rows = rows_of(fits, chunk)
    loglik, _, _, weights = rows.filter_of(fits, chunk).run()
    rows = rows.with_weights(weights).mix(loglik)[0]
    # A series that has seen no count stays unstarted, so a pooled one finds its level from its first counts.
    started = (np.diff(fits.states.offsets) > 0) | (chunk.count_observed() > 0)
    return replace(fits, states=rows.pack().blank(~started))


def loglik_checked(fits: Fits, chunk: Batch) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """Return each series' log-likelihood, and whether its counts were too large or the accuracy missed."""
    flags = screen(chunk)
    fits = replace(fits, flags=fits.flags | flags)
    rows = rows_of(fits, chunk)
    loglik, row_flags, _, _ = rows.filter_of(fits, chunk).run()
    rows, total = rows.mix(loglik)
    np.bitwise_or.at(flags, rows.series, np.where(rows.log_weight > -5, row_flags, 0))
    return total, flags


def loglik(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    return loglik_checked(fits, chunk)[0]


def log_scores(fits: Fits, chunk: Batch, steps: slice | NDArray = slice(None)) -> NDArray[np.float64]:
    return Steps(fits, chunk, rows_of(fits)).log_probability()[steps]


def filtered(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    return Steps(fits, chunk, rows_of(fits, chunk)).moments()


def check_states(fits: Fits) -> None:
    """Raise ValueError unless the kernels can take these states, as from a file."""
    rows = Mixtures.unpack(fits.states, fits.coefficients)
    base = Blocks(rows.parameters).base
    omega, mu, rho, shape, a, extra = base.T
    lowest_a = fits.spec.family_class._lowest_a
    sound = (omega < 1) & (mu > 0) & (rho >= 0) & (rho < 1) & (shape > 0) & (a >= lowest_a) & (extra >= 0)
    finite = [base[:, 1:], rows.log_weight, rows.nodes, rows.weights]
    chances = np.all((rows.switches >= 0) & (rows.switches <= 1))
    if not (
        sound.all() and chances and np.all(rows.nodes >= 0) and all(np.isfinite(x).all() for x in finite)
    ):
        raise ValueError("a filter's state has impossible values")

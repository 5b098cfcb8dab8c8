"""Exact maximum likelihood, filtering and forecasts by the grid filter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines.blocks import Blocks
from zmscd._engines.design import standardize
from zmscd._engines.ef import engine as ef
from zmscd._engines.exact.covariance import covariance as covariance
from zmscd._engines.exact.filtering import Steps, rows_of, screen
from zmscd._engines.exact.forecast import forecast as forecast
from zmscd._engines.exact.forecast import one_step as one_step
from zmscd._engines.exact.mixtures import Mixtures
from zmscd._engines.exact.smoothing import smooth as smooth
from zmscd._engines.exact.zero_design import UNUSED_OMEGA, ZeroDesign
from zmscd._engines.fits import Fits
from zmscd._engines.spec import Spec
from zmscd._engines.status import UNFITTED
from zmscd._util.limits import MAX_EXACT_COUNT

CHUNK_STEPS = 10_000
BRIEF_STEPS = 0  # even a short series takes long if its counts are large
MAX_COUNT = MAX_EXACT_COUNT
# The estimating-function fit stands for these series: a likelihood adds nothing to it.
_SETTLED = UNFITTED | int(Flag.ALL_ZERO) | int(Flag.TOO_SHORT)
_KEPT = _SETTLED | int(Flag.COLLINEAR) | int(Flag.SHRUNK) | int(Flag.WEAK)


def fit(spec: Spec, chunk: Batch, held: NDArray) -> Fits:
    design = standardize(chunk, held)
    start, flags, _, n_observed = ef.solve(replace(spec, zero_columns=()), chunk, design)
    flags = flags | screen(chunk)
    fitted, settled = flags & UNFITTED == 0, flags & _SETTLED != 0
    start[~fitted] = np.nan
    flags = np.where(settled, flags, flags & _KEPT)
    held, zero = np.where(settled[:, None], start, design.held), None
    width = start.shape[1]
    if spec.zero_columns:
        zero = ZeroDesign.of(spec, chunk, Blocks(design.held).omega)
        delta = zero.start(Blocks(start).omega)
        start, held = (
            np.hstack([start, delta]),
            np.hstack([held, np.where(settled[:, None], delta, zero.held)]),
        )
        Blocks(held).omega[:] = UNUSED_OMEGA
        flags[fitted] |= zero.flags[fitted]
    rows = Mixtures.unstarted(fitted, start[fitted])
    kernel = rows.grid(
        spec, chunk, design.log_exposure, design.covariates, zero_covariates=zero and zero.covariates
    )
    found = np.full_like(start, np.nan)
    loglik, n_iter = np.full(len(chunk), np.nan), np.zeros(len(chunk), dtype=np.int32)
    found[fitted], loglik[fitted], new_flags, n_iter[fitted], weights = kernel.fit(held[fitted])
    flags[fitted] |= new_flags
    # A memory of half the series or more is as high as its length can show: the mark of a trend.
    # An atom of mass ρ^p can hold the peak a hair above 0.
    rho = np.where(np.isnan(Blocks(held).rho), Blocks(found).rho, np.nan)
    flags[(rho > 0.9) & ((1 - rho) * chunk.lengths < 2)] |= Flag.RHO_HIGH
    flags[rho < 0.005] |= Flag.RHO_LOW
    parameters, shift = design.restore(np.ascontiguousarray(found[:, :width]))
    zero_shift = np.zeros(len(chunk))
    if zero:
        Blocks(parameters).omega[:], coefficients, zero_shift = zero.restore(found[:, width:])
        parameters = np.hstack([parameters, coefficients])
    return replace(
        Fits.known(spec, parameters),
        shift=shift,
        zero_shift=zero_shift,
        flags=flags,
        n_iter=n_iter,
        n_observed=n_observed,
        loglik=loglik,
        states=rows._replace(parameters=parameters[fitted]).with_weights(weights).pack(),
    )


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


def log_scores(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    return Steps(fits, chunk, rows_of(fits)).log_probability()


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

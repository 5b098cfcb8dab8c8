"""Exact maximum likelihood, filtering and forecasts by the grid filter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._batch import Batch
from zmscd._chains import Chains
from zmscd._core.codes import Column, Flag
from zmscd._fitting import ef
from zmscd._fitting.design import standardize
from zmscd._fitting.filtering import Steps, log_scale, rows_of, screen, trace_predictions
from zmscd._fitting.fits import Fits
from zmscd._fitting.rows import N_BASE, Rows
from zmscd._fitting.smoothing import smooth as smooth
from zmscd._fitting.spec import Spec
from zmscd._fitting.status import UNFITTED
from zmscd._forecast import Forecast, from_chains
from zmscd._limits import MAX_EXACT_COUNT
from zmscd._threads import Threads, split

CHUNK_STEPS = 10_000
BRIEF_STEPS = 0  # even a short series takes long if its counts are large
MAX_COUNT = MAX_EXACT_COUNT
# The estimating-function fit stands for these series: a likelihood adds nothing to it.
_SETTLED = UNFITTED | int(Flag.ALL_ZERO) | int(Flag.TOO_SHORT)
_KEPT = _SETTLED | int(Flag.COLLINEAR)


def fit(spec: Spec, chunk: Batch, held: NDArray) -> Fits:
    design = standardize(chunk, held)
    parameters, flags, _, n_observed = ef.solve(spec, chunk, design)
    flags = flags | design.flags | screen(chunk)
    fitted, settled = flags & UNFITTED == 0, flags & _SETTLED != 0
    parameters[~fitted] = np.nan
    held = np.where(settled[:, None], parameters, design.held)
    rows = Rows.unstarted(fitted, parameters[fitted])
    loglik, n_iter = np.full(len(chunk), np.nan), np.zeros(len(chunk), dtype=np.int32)
    grid = rows.grid(spec, chunk, design.log_exposure, design.covariates)
    parameters[fitted], loglik[fitted], new_flags, n_iter[fitted], laws = grid.fit(held[fitted])
    flags = np.where(settled, flags, flags & (_KEPT | int(Flag.WEAK)))
    flags[fitted] |= new_flags
    states = rows._replace(parameters=parameters[fitted]).with_laws(laws).pack()
    parameters, shift = design.restore(parameters)
    return Fits(spec, parameters, shift, flags, n_iter, n_observed, loglik, np.empty((len(chunk), 0)), states)


def advance(fits: Fits, chunk: Batch) -> Fits:
    rows = rows_of(fits, chunk)
    loglik, _, _, laws = rows.grid(fits.spec, chunk, log_scale(fits, chunk)).run()
    rows = rows.with_laws(laws).mix(loglik)[0]
    # A series that has seen no count stays unstarted, so a pooled one finds its level from its first counts.
    started = (np.diff(fits.states.offsets) > 0) | (chunk.count(~np.isnan(chunk.counts)) > 0)
    return replace(fits, states=rows.pack().blank(~started))


def loglik_checked(fits: Fits, chunk: Batch) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """Return each series' log-likelihood, and whether its counts were too large or the accuracy missed."""
    flags = screen(chunk)
    fits = replace(fits, flags=fits.flags | flags)
    rows = rows_of(fits, chunk)
    loglik, row_flags, _, _ = rows.grid(fits.spec, chunk, log_scale(fits, chunk)).run()
    rows, total = rows.mix(loglik)
    np.bitwise_or.at(flags, rows.series, np.where(rows.log_weight > -5, row_flags, 0))
    return total, flags


def loglik(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    return loglik_checked(fits, chunk)[0]


def loglik_and_score(fits: Fits, chunk: Batch, grade: int = 2) -> tuple[NDArray, NDArray]:
    """Return the log-likelihood of whole series and its gradient in the columns of ``fits.parameters``."""
    fitted = (fits.flags | screen(chunk)) & UNFITTED == 0
    rows = Rows.unstarted(fitted, fits.parameters[fitted])
    exposure = log_scale(fits, replace(chunk, covariates=None))
    loglik, score = np.full(len(fits), np.nan), np.full(fits.parameters.shape, np.nan)
    wanted = np.ones(fits.parameters.shape[1], dtype=np.uint8)
    loglik[fitted], gradient = rows.grid(fits.spec, chunk, exposure, chunk.covariates).score(wanted, grade)
    score[fitted] = gradient[:, :-2]
    return loglik, score


def covariance(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    """Return the inverse observed information: 0 for held columns, inf on the diagonal where singular."""
    n, k = fits.parameters.shape
    design = standardize(chunk, np.broadcast_to(fits.spec.held, (n, N_BASE)))
    fitted = (fits.flags | screen(chunk)) & UNFITTED == 0
    free = np.isnan(design.held[fitted])
    reduced = design.reduce(fits.parameters, fits.shift)[fitted]
    grid = Rows.unstarted(fitted, reduced).grid(fits.spec, chunk, design.log_exposure, design.covariates)
    inverse, singular = _invert(grid.information(free.view(np.uint8)), free, _units(reduced))
    # From the standardised design back to the covariates' own units.
    mu = fits.parameters[fitted, Column.MU]
    jacobian = np.tile(np.eye(k), (len(mu), 1, 1))
    jacobian[:, Column.MU, Column.MU] = mu / reduced[:, Column.MU]
    jacobian[:, Column.MU, N_BASE:] = -mu[:, None] * (design.centre / design.scale)[fitted]
    jacobian[:, range(N_BASE, k), range(N_BASE, k)] = 1 / design.scale[fitted]
    inverse = jacobian @ inverse @ jacobian.transpose(0, 2, 1)
    inverse[:, range(k), range(k)] += np.where(singular, np.inf, 0)
    result = np.full((n, k, k), np.nan)
    result[fitted] = inverse
    return result


def _units(parameters: NDArray) -> NDArray[np.float64]:
    """A change of each parameter that is large, so that information can be judged in one unit."""
    units = np.ones_like(parameters)
    units[:, Column.MU] = parameters[:, Column.MU]
    units[:, [Column.SHAPE, Column.A]] += parameters[:, [Column.SHAPE, Column.A]]
    return units


def _invert(information: NDArray, free: NDArray, units: NDArray) -> tuple[NDArray, NDArray]:
    """Invert, leaving out one by one the parameters along which the likelihood is flat or curves upwards."""
    size = units[:, :, None] * units[:, None, :]
    information = np.nan_to_num((information + information.transpose(0, 2, 1)) / 2 * size, posinf=0, neginf=0)
    used, identity = free.copy(), np.eye(free.shape[1])
    while True:
        both = used[:, :, None] & used[:, None, :]
        values, vectors = np.linalg.eigh(np.where(both, information, identity))
        flat = np.flatnonzero(values[:, 0] < 1e-3)
        if not len(flat):
            inverse = (vectors / values[:, None, :]) @ vectors.transpose(0, 2, 1)
            return np.where(both, inverse * size, 0), free & ~used
        used[flat, np.abs(vectors[flat, :, 0]).argmax(axis=1)] = False


def log_scores(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    return Steps(fits, chunk, rows_of(fits)).log_probability()


def filtered(fits: Fits, chunk: Batch) -> NDArray[np.float64]:
    return Steps(fits, chunk, rows_of(fits, chunk)).moments()


def one_step(fits: Fits, batch: Batch, threads: Threads) -> Forecast:
    edges = split(batch.offsets, CHUNK_STEPS)
    cell_edges = batch.offsets[edges]

    def make_chains(first: int, last: int, transitions: bool) -> Chains:
        low = int(np.searchsorted(batch.offsets, first, side="right")) - 1
        high = max(int(np.searchsorted(batch.offsets, last, side="left")), low)
        skipped = first - batch.offsets[low]
        return trace_predictions(fits[low:high], batch.chunk(low, high), skipped, skipped + last - first)

    scale = fits.scale(batch)
    scale = None if scale is None else scale[:, None]
    cell_edges = np.unique(cell_edges) if cell_edges[-1] else np.zeros(2, dtype=np.int64)
    return from_chains(fits.spec.process, fits.spec.c, make_chains, cell_edges, 1, scale, threads)._flatten()


def forecast(fits: Fits, horizon: int, scale: NDArray | None, threads: Threads) -> Forecast:
    # A pooled forecast is a mixture of many rows, whose errors average out.
    grade = 0 if fits.pool.shape[1] else 1

    def make_chains(first: int, last: int, transitions: bool) -> Chains:
        rows = rows_of(fits[first:last])
        largest = np.ones(last - first) if scale is None else np.nan_to_num(scale[first:last].max(axis=1))
        no_steps = Batch(np.empty(0), np.zeros(last - first + 1, dtype=np.int64))
        offsets, nodes, weights, matrices = rows.grid(fits.spec, no_steps).look_ahead(
            largest[rows.series], transitions, grade
        )
        weights *= np.repeat(np.exp(rows.mix(np.zeros(len(rows.log_weight)))[0].log_weight), np.diff(offsets))
        parameters = np.ascontiguousarray(rows.parameters[:, :N_BASE])
        return Chains(rows.offsets, parameters, rows.switches, offsets, nodes, weights, matrices)

    edges = np.append(np.arange(0, max(len(fits), 1), 16 if fits.pool.shape[1] else 128), len(fits))
    return from_chains(fits.spec.process, fits.spec.c, make_chains, edges, horizon, scale, threads)


def check_states(fits: Fits) -> None:
    """Raise ValueError unless the kernels can take these states, as from a file."""
    rows = Rows.unpack(fits.states, fits.coefficients)
    omega, mu, rho, shape, a, extra = rows.parameters[:, :N_BASE].T
    sound = (omega < 1) & (mu > 0) & (rho >= 0) & (rho < 1) & (shape > 0) & (a >= 0) & (extra >= 0)
    finite = [rows.parameters[:, 1:N_BASE], rows.log_weight, rows.nodes, rows.weights, fits.pool[rows.series]]
    chances = np.all((rows.switches >= 0) & (rows.switches <= 1))
    if not (
        sound.all() and chances and np.all(rows.nodes >= 0) and all(np.isfinite(x).all() for x in finite)
    ):
        raise ValueError("a filter's state has impossible values")

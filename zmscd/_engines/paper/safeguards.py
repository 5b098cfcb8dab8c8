"""Rules against runaway and stale forecasts, which wrap either method of fitting a series alone.

``method`` is the module that fits, filters and forecasts a chunk. Coefficients that the counts cannot
determine have already been shrunk by then: see ``design.standardize``.
"""

from __future__ import annotations

from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import standard
from zmscd._core.codes import Flag
from zmscd._data.batch import Batch, running_total
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.design import standardize
from zmscd._engines.paper.ef import method as ef
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import Spec
from zmscd._engines.status import NOTHING_LEARNT, UNFITTED
from zmscd._util.threads import Threads, stop_signal

HORIZON = 12
SPARSE_SHARE = 0.25  # of zeros, from which on a series is sparse
RUNAWAY = 4  # a sparse series' means over the horizon stay below this many times its largest count
RUNAWAY_AGAIN = 2  # a fit that has run away once is held to this
STRONGEST = 1024  # shrinkage that leaves no effect to speak of
SHORTEST_RUN = 6  # fewer zeros never mean that a series is discontinued
# The chances of a run below which it is put to a fit, and below which a fit rejects it. The second is small
# because the parameters are only estimates, and because updates look again after every zero.
UNUSUAL, IMPLAUSIBLE = 1e-4, 1e-6

_NOT_JUDGED = UNFITTED | NOTHING_LEARNT
_DISCONTINUED, _NOT_CONVERGED = int(Flag.DISCONTINUED), int(Flag.NOT_CONVERGED)


class Counts(NamedTuple):
    """What the rules need of each series' counts. ``run`` is the number of zeros at its end.

    ``run_chance`` is the chance of that run if the earlier zeros fell at random. It is 1 for a run that is
    short, or no longer than an earlier one.
    """

    largest: NDArray[np.float64]
    zeros: NDArray[np.float64]
    run: NDArray[np.float64]
    run_chance: NDArray[np.float64]

    @classmethod
    def of(cls, chunk: Batch) -> Counts:
        rows = standard.describe_counts(chunk.counts, chunk.offsets, SHORTEST_RUN)
        return cls(rows[0], rows[1], rows[2], rows[3])


def fit(method: ModuleType, spec: Spec, chunk: Batch, held: NDArray) -> tuple[Fits, NDArray[np.bool_]]:
    """Fit a chunk, and fit a simpler model where that went wrong.

    Also mark the series that end in an unusual run of zeros, for ``has_stopped`` to judge.
    """
    fits, counts = method.fit(spec, chunk, held), Counts.of(chunk)
    if stop_signal()[0]:
        return fits, np.zeros(len(fits), dtype=np.bool_)
    away = _runs_away(method, fits, chunk, counts, RUNAWAY)
    (series,) = np.logical_or(away, fits.flags & _NOT_CONVERGED).nonzero()
    if len(series):
        fits = fits.with_series(series, _made_safe(method, fits[series], chunk.take(series), held[series]))
    fits.zero_run[:] = counts.run
    suspect = counts.run_chance < UNUSUAL
    if np.count_nonzero(suspect):
        suspect &= fits.flags & _NOT_JUDGED == 0
    return fits, suspect


def advance(method: ModuleType, fits: Fits, chunk: Batch) -> Fits:
    """Move the filters on. A positive count revives a discontinued series, and more zeros may end another."""
    counts = Counts.of(chunk)
    idle, new_zeros = counts.largest == 0, counts.run.astype(np.int64)
    zero_run = new_zeros + idle * fits.zero_run
    flags = np.where(idle, fits.flags, fits.flags & ~_DISCONTINUED)
    fits = replace(method.advance(fits, chunk), zero_run=zero_run, flags=flags)
    # The earlier steps' covariates are gone, so with covariates or exposure only the new zeros can be judged.
    scaled = chunk.exposure is not None or chunk.n_covariates > 0
    run = new_zeros if scaled else zero_run
    suspect = run >= SHORTEST_RUN
    if not np.count_nonzero(suspect):
        return fits
    suspect &= (new_zeros > 0) & (flags & (_NOT_JUDGED | _DISCONTINUED) == 0)
    if not scaled:  # the run is at least as likely as if the intensity stood still at its mean
        omega = np.maximum(fits.blocks.omega, -1e6)
        suspect &= np.clip(omega + (1 - omega) * np.exp(-fits.blocks.mu), 0, 1) ** run < IMPLAUSIBLE
    series = np.flatnonzero(suspect)
    if not len(series):
        return fits
    run = run[series]
    steps = chunk.take(series) if scaled else Batch(np.zeros(run.sum()), running_total(run))
    fits.flags[series[_run_chance(method, fits[series], steps, run) < IMPLAUSIBLE]] |= _DISCONTINUED
    return fits


def for_forecast(fits: Fits) -> Fits:
    """Raise a discontinued series' ω, so that after z zeros a positive count has a chance of 1/(2z + 2)."""
    (stopped,) = (fits.flags & _DISCONTINUED).nonzero()
    if not len(stopped):
        return fits
    blocks = fits.spec.blocks(fits.parameters.copy())
    kept = 0.5 / (fits.zero_run[stopped] + 1) / -np.expm1(-blocks.mu[stopped])
    blocks.omega[stopped] = np.maximum(blocks.omega[stopped], 1 - kept)
    return replace(fits, parameters=blocks.values)


def _runs_away(
    method: ModuleType, fits: Fits, chunk: Batch, counts: Counts, times: float
) -> NDArray[np.bool_]:
    """Mark the sparse series whose forecast may pass so many times their largest count."""
    away, blocks = np.zeros(len(fits), dtype=np.bool_), fits.blocks
    if not (chunk.n_covariates or np.count_nonzero(blocks.mu > 0.8 * times * counts.largest)):
        return away
    if not np.isnan(Blocks(fits.spec.held).mu):  # then the level is the user's choice
        return away
    sparse = np.flatnonzero(
        (counts.zeros >= SPARSE_SHARE * fits.n_observed) & (fits.flags & _NOT_JUDGED == 0)
    )
    lowest = highest = np.ones(len(sparse))
    if chunk.covariates is not None and chunk.n_covariates:
        steps = chunk.counts, chunk.offsets, chunk.covariates, np.ascontiguousarray(blocks.coefficients)
        lowest, highest = np.exp(np.clip(standard.effect_ranges(*steps, sparse, stop_signal()), -99, 99))
    limit = times * counts.largest[sparse] / highest
    # A filter keeps the intensity between its mean and what the counts suggest, so most series are safe.
    level = blocks.mu[sparse] * (1 - np.maximum(blocks.omega[sparse], 0))
    doubtful = 1.2 * np.maximum(level, counts.largest[sparse] / lowest) > limit
    if doubtful.any():
        some = fits[sparse[doubtful]]
        means = method.forecast(some, HORIZON, None, Threads()).mean()
        away[sparse[doubtful]] = means.max(axis=1) > limit[doubtful]
    return away


def _made_safe(method: ModuleType, fits: Fits, chunk: Batch, held: NDArray) -> Fits:
    """Hold more and more parameters of each series, until its fit settles and does not run away."""
    collinear = fits.flags & int(Flag.COLLINEAR)
    n_covariates = chunk.n_covariates
    given = Blocks.filled(np.nan, len(fits), n_covariates)
    given.values[:, : held.shape[1]] = held[:, : given.values.shape[1]]
    strength = np.zeros(len(fits))  # of the shrinkage; a power of 4
    stage = np.zeros(len(fits), dtype=np.int64)  # 1: rho is held; 2: the counts are independent
    away = fits.flags & _NOT_CONVERGED == 0
    shrinkable = np.isnan(given.coefficients).any(axis=1)
    left = np.arange(len(fits))
    while len(left) and not stop_signal()[0]:
        shrink = away & shrinkable[left] & (strength[left] < STRONGEST)
        strength[left[shrink]] = np.maximum(4 * strength[left[shrink]], 1)
        stage[left[~shrink]] += 1
        part, rows = chunk.take(left), Blocks(given.values[left])
        _simplify(rows, stage[left], fits[left])
        shrunk = _shrink(rows, strength[left], part)
        refits = method.fit(fits.spec, part, rows.values)
        flags = refits.flags | collinear[left] | shrunk | np.where(stage[left], Flag.FALLBACK, 0)
        fits = fits.with_series(left, replace(refits, flags=flags.astype(np.int32)))
        away = _runs_away(method, refits, part, Counts.of(part), RUNAWAY_AGAIN)
        again = away & shrinkable[left] & (strength[left] < STRONGEST)
        again |= (away | (refits.flags & _NOT_CONVERGED != 0)) & (stage[left] < 2)
        left, away = left[again], away[again]
    return fits


def _simplify(held: Blocks, stage: NDArray, found: Fits) -> None:
    """Hold ρ near where the search left it, or at stage 2 ask for independent and unmodified counts."""
    rho = np.where(stage == 1, np.clip(np.nan_to_num(found.blocks.rho), 0, 0.9), 0)
    values: list[tuple[NDArray, int, NDArray | float]] = [
        (held.rho, 1, rho),
        (held.extra, 1, found.blocks.extra),
        (held.a, 2, 0),
    ]
    if not found.spec.zero_columns:
        values.append((held.omega, 2, 0))
    for column, first_stage, value in values:
        np.copyto(column, value, where=np.isnan(column) & (stage >= first_stage))


def _shrink(held: Blocks, strength: NDArray, chunk: Batch) -> NDArray[np.int32]:
    """Hold the coefficients at their shrunken values where the strength is not 0, and return the flags."""
    flags = np.zeros(len(chunk), dtype=np.int32)
    for value in np.unique(strength[strength > 0]):
        series = np.flatnonzero(strength == value)
        design = standardize(chunk.take(series), held.values[series], strength=value)
        held.coefficients[series] = Blocks(design.held).coefficients / design.scale
        flags[series] = design.flags
    return flags


def has_stopped(method: ModuleType, fits: Fits, chunk: Batch) -> NDArray[np.bool_]:
    """Judge each series' last zeros by a quick fit to the steps before them, whatever the method.

    A fit that has seen the zeros bends to explain them. It has a say only where covariates can do that.
    """
    before = replace(chunk, counts=np.where(_in_run(chunk, fits.zero_run), np.nan, chunk.counts))
    spec = replace(fits.spec, method="ef", zero_columns=())
    width = Blocks.filled(0, 0, chunk.n_covariates).values.shape[1]
    held = np.tile(fits.spec.held_row(chunk.n_covariates)[:width], (len(fits), 1))
    stopped = _run_chance(ef, ef.fit(spec, before, held), chunk, fits.zero_run) < IMPLAUSIBLE
    if chunk.n_covariates:
        # Without its memory the fit can explain the zeros by the covariates alone.
        forgetful = fits.spec.blocks(fits.parameters.copy())
        forgetful.rho[:] = 0
        forgetful_fits = replace(fits, parameters=forgetful.values)
        stopped &= _run_chance(method, forgetful_fits, chunk, fits.zero_run) < IMPLAUSIBLE
    return stopped


def _in_run(chunk: Batch, run: NDArray) -> NDArray[np.bool_]:
    """Mark each series' last ``run`` zeros."""
    zero = chunk.counts == 0
    zeros = np.cumsum(zero)
    return zero & (zeros > np.repeat(zeros[chunk.offsets[1:] - 1] - run, chunk.lengths))


def _run_chance(method: ModuleType, fits: Fits, chunk: Batch, run: NDArray) -> NDArray[np.float64]:
    scores, steps = np.zeros(len(chunk.counts)), _in_run(chunk, run)
    scores[steps] = method.log_scores(fits.restarted(), chunk, steps)
    return np.exp(np.add.reduceat(scores, chunk.offsets[:-1]))

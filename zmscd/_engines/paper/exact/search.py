"""The maximum-likelihood fit of a chunk: starts for the kernel's climb, and more tries where in doubt."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column, Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.design import standardize
from zmscd._engines.paper.ef import method as ef
from zmscd._engines.paper.exact.filtering import screen
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.exact.zero_design import UNUSED_OMEGA, ZeroDesign
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import Spec
from zmscd._engines.status import NOTHING_LEARNT, UNFITTED

# The estimating-function fit stands for these series: a likelihood adds nothing to it.
_SETTLED = UNFITTED | NOTHING_LEARNT
_OF_THE_DATA = _SETTLED | int(Flag.COLLINEAR) | int(Flag.SHRUNK) | int(Flag.WEAK)
_UNTRUSTED = int(Flag.NOT_CONVERGED) | int(Flag.INACCURATE)
_UNSURE = _UNTRUSTED | int(Flag.MU_BOUND) | int(Flag.RHO_HIGH)


def fit(spec: Spec, chunk: Batch, held: NDArray) -> Fits:
    """Fit each series, and see that it is no worse than with ω, ρ or a held at 0.

    The kernel compares such nested models on its coarsest grid. That grid can mislead, so where a fit is in
    doubt they are fitted in full, as a user would fit them.
    """
    fits = _climb(spec, chunk, held)
    for column in (Column.OMEGA, Column.A, Column.RHO):
        if column == Column.OMEGA and spec.zero_columns:
            continue
        can_move = np.isnan(held[:, column]) & (fits.parameters[:, column] != 0)
        series = np.flatnonzero(_in_doubt(fits, chunk, column) & can_move)
        if len(series):
            fits = _past_nested(fits, series, chunk.take(series), held[series], column)
    return fits


def _in_doubt(fits: Fits, chunk: Batch, column: Column) -> NDArray[np.bool_]:
    """Mark the fits that may lie on a lower peak than the one with this column at 0."""
    at = fits.blocks
    doubt = (fits.flags & _UNSURE != 0) | (at.shape > 8)
    doubt |= (at.omega < -1) & (at.mu < 0.5)  # the ridge where deflation replaces μ
    if column == Column.OMEGA:
        doubt |= np.abs(at.omega) < 0.005  # the kink
        doubt |= (at.omega > 0.3) & (at.mu < 2) & (at.shape < 0.1)  # a varying intensity gives zeros too
        doubt |= _ignores_runs_of_zeros(fits, chunk)
    elif column == Column.A:
        doubt |= at.a > 0.5 * at.shape  # the intensity might explain the dispersion instead
    return doubt & (fits.flags & _SETTLED == 0)


def _ignores_runs_of_zeros(fits: Fits, chunk: Batch) -> NDArray[np.bool_]:
    """Mark where the fit lets zeros fall at random, although they follow each other too often for that."""
    zero, n = chunk.counts == 0, np.maximum(fits.n_observed, 1)
    repeated = zero & np.roll(zero, 1)
    repeated[chunk.offsets[:-1][chunk.lengths > 0]] = False
    share = chunk.count(zero) / n
    clustered = chunk.count(repeated) > share * (n * share + 2.5 * np.sqrt(n) * (1 - share))
    return clustered & ((fits.blocks.omega > 0.5 * share) | (fits.blocks.rho < 0.1))


def _past_nested(fits: Fits, series: NDArray, chunk: Batch, held: NDArray, column: Column) -> Fits:
    """Where these series fit better with the column held at 0, climb again from there."""
    nested_held = held.copy()
    nested_held[:, column] = 0
    nested = _climb(fits.spec, chunk, nested_held)
    (better,) = _is_better(nested, fits[series]).nonzero()
    if not len(better):
        return fits
    nested = nested[better]
    at_zero = {Column.RHO: Flag.RHO_LOW, Column.A: Flag.A_LOW * (fits.spec.family_class._lowest_a == 0)}
    nested.flags[:] |= at_zero.get(column, 0)
    freed = _climb(fits.spec, chunk.take(better), held[better], nested)
    # A long run of zeros can draw a log-normal mean far above every count.
    largest = np.fmax.reduceat(chunk.counts, chunk.offsets[:-1])[better]
    (higher,) = (_is_better(freed, nested) & (freed.blocks.mu < largest)).nonzero()
    return fits.with_series(series[better], nested.with_series(higher, freed[higher]))


def _is_better(one: Fits, other: Fits) -> NDArray[np.bool_]:
    """A fit that has not settled would give way to a far simpler one, so a near miss beats it."""
    margin = 0.5 * (other.flags & int(Flag.NOT_CONVERGED) != 0)
    return (one.flags & _UNTRUSTED == 0) & (one.loglik > other.loglik - margin)


def _climb(spec: Spec, chunk: Batch, held: NDArray, near: Fits | None = None) -> Fits:
    """Climb from the estimating functions' solution, or from the fits ``near``."""
    design = standardize(chunk, held)
    start, flags, _, n_observed = ef.solve(spec, chunk, design)
    width = start.shape[1]
    if near is not None:
        start = design.reduce(near.parameters[:, :width], near.shift)
    flags = flags | screen(chunk)
    fitted, settled = flags & UNFITTED == 0, flags & _SETTLED != 0
    start[~fitted] = np.nan
    flags = np.where(settled, flags, flags & _OF_THE_DATA)
    held, zero = np.where(settled[:, None], start, design.held), None
    if spec.zero_columns:
        zero = ZeroDesign.of(spec, chunk, Blocks(design.held).omega)
        if near is None:
            delta = zero.start(Blocks(start).omega)
        else:
            delta = zero.reduce(near.blocks.omega, near.blocks.zero_coefficients, near.zero_shift)
        start = np.hstack([start, delta])
        held = np.hstack([held, np.where(settled[:, None], delta, zero.held)])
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
    flags |= _rho_flags(np.where(np.isnan(Blocks(held).rho), Blocks(found).rho, np.nan), chunk.lengths)
    parameters, shift = design.restore(np.ascontiguousarray(found[:, :width]))
    zero_shift = np.zeros(len(chunk))
    if zero:
        Blocks(parameters).omega[:], coefficients, zero_shift = zero.restore(found[:, width:])
        parameters = np.hstack([parameters, coefficients])
    return Fits.known(
        spec,
        parameters,
        shift=shift,
        zero_shift=zero_shift,
        flags=flags,
        n_iter=n_iter,
        n_observed=n_observed,
        loglik=loglik,
        states=rows._replace(parameters=parameters[fitted]).with_weights(weights).pack(),
    )


def _rho_flags(rho: NDArray, lengths: NDArray) -> NDArray[np.int32]:
    """Flag an estimate that is on a bound in effect.

    A memory of half the series or more is as long as its length can show, and is the mark of a trend. An atom
    of mass ρ^p can hold the peak a hair above 0.
    """
    high, low = (rho > 0.9) & ((1 - rho) * lengths < 2), rho < 0.005
    return (high * int(Flag.RHO_HIGH) + low * int(Flag.RHO_LOW)).astype(np.int32)

"""Profile-likelihood intervals for one series."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import ndtri

from zmscd._batch import Batch
from zmscd._core.codes import Column, Flag, Process
from zmscd._fitting.fits import Fits
from zmscd._fitting.rows import N_BASE
from zmscd._inference.delta import covariance, jacobian, public_values, values_at
from zmscd._inference.refits import exact_fit, observed


class Axis(NamedTuple):
    """The search moves in ``forward(value)`` within ``limits``; past them the interval runs to ``ends``."""

    forward: Callable[[float], float]
    back: Callable[[float], float]
    limits: tuple[float, float]
    ends: tuple[float, float]


def can_profile(fits: Fits) -> NDArray[np.bool_]:
    """Mark the public parameters that are a function of at most one of the solver's."""
    inside = fits.parameters.copy()
    inside[:, [Column.RHO, Column.EXTRA]] = 0.5  # on a bound a dependence may vanish
    single = (jacobian(replace(fits, parameters=inside))[0] != 0).sum(axis=1) <= 1
    return np.append(single, np.ones(fits.coefficients.shape[1], dtype=bool))


def profile_intervals(best: Fits, series: Batch, wanted: Sequence[int], level: float) -> NDArray[np.float64]:
    """Return the bounds of the ``public_values`` at these places. ``best`` is the maximum-likelihood fit."""
    z, values = float(ndtri(0.5 + level / 200)), public_values(best)[0]
    errors = np.sqrt(np.diag(covariance(best, series)[0]))
    depends = jacobian(best)[0] != 0
    unshifted = replace(best, parameters=best.parameters.copy(), shift=np.zeros(1))
    unshifted.parameters[0, Column.MU] = best.columns()["mu"][0]
    errors[Column.MU] *= unshifted.parameters[0, Column.MU] / best.parameters[0, Column.MU]

    @cache
    def column_bounds(column: int) -> tuple[float, float]:
        def loglik(value: float) -> float:
            return float(exact_fit(best.spec, series, {column: value}).loglik[0])

        estimate = unshifted.parameters[0, column]
        axis = _axis(column, best, series, estimate)
        return _search(loglik, best.loglik[0], estimate, errors[column], axis, z)

    bounds = np.empty((len(wanted), 2))
    for row, place in enumerate(wanted):
        if place >= len(depends):
            j = place - len(depends)
            bounds[row] = _coefficient_bounds(best, series, j, errors[N_BASE + j], z)
        elif depends[place].any():
            column = int(depends[place].argmax())
            ends = [values_at(unshifted, column, end)[0, place] for end in column_bounds(column)]
            bounds[row] = np.sort(ends)
        else:
            bounds[row] = values[place]
    return bounds


def _axis(column: int, fits: Fits, series: Batch, estimate: float) -> Axis:
    """The limits are those of the solvers' box."""
    level = float(series.counts[series.counts > 0].mean())
    if column == Column.OMEGA:
        return Axis(lambda w: -math.log1p(-w), lambda x: -math.expm1(-x), (-100, 1 - 1e-6), (-math.inf, 1))
    if column == Column.RHO:
        return Axis(math.atanh, math.tanh, (0, 0.999), (0, 1))
    if column == Column.MU:
        return Axis(math.log, math.exp, (estimate * 1e-30, estimate * 1e30), (0, math.inf))
    if column == Column.EXTRA:
        near = fits.spec.process == Process.NEAR
        return Axis(float, float, (0, 1) if near else (0.25, 4), (0, 1) if near else (0, math.inf))
    if column == Column.SHAPE:
        offset, limits = 0.2 / level, (1e-3 / level, 16.0)
    else:
        offset, limits = (0.2 / level, (0, 100)) if fits.spec.c else (0.2, (0, 100 * level))
    return Axis(
        lambda v: math.log(v + offset), lambda x: max(math.exp(x) - offset, limits[0]), limits, (0, math.inf)
    )


def _coefficient_bounds(best: Fits, series: Batch, j: int, error: float, z: float) -> tuple[float, float]:
    """Hold a coefficient by moving its term into the exposure."""
    assert series.covariates is not None
    others = (best.coefficients[0] != 0) | (not best.flags[0] & int(Flag.COLLINEAR))
    if not others[j]:
        return -math.inf, math.inf
    others[j] = False
    x, seen = series.covariates[:, j], observed(series)
    if np.isnan(best.spec.held[Column.MU]):
        x = x - x[seen].mean()
    x = np.where(seen, x, 0)
    rest = series.covariates[:, others] if others.any() else None
    exposure = 1 if series.exposure is None else series.exposure

    def loglik(value: float) -> float:
        held = Batch.single(series.counts, rest, exposure * np.exp(np.clip(value * x, -200, 200)))
        return float(exact_fit(best.spec, held).loglik[0])

    unit = float(np.sqrt(np.mean(x[seen] ** 2)))
    axis = Axis(lambda v: v * unit, lambda v: v / unit, (-20 / unit, 20 / unit), (-math.inf, math.inf))
    return _search(loglik, best.loglik[0], best.coefficients[0, j], error, axis, z)


def _search(
    loglik: Callable[[float], float], peak: float, estimate: float, error: float, axis: Axis, z: float
) -> tuple[float, float]:
    """Walk outwards to where the root of the likelihood ratio, which is nearly linear, passes z."""
    start = axis.forward(min(max(estimate, axis.limits[0]), axis.limits[1]))

    @cache
    def excess(x: float) -> float:
        if x == start:
            return -z
        drop = peak - loglik(axis.back(x))
        return math.sqrt(2 * min(max(drop, 0), 1e4)) - z if drop == drop else 1e2

    slope = (axis.back(start + 1e-6) - axis.back(start)) / 1e-6
    first_step = min(max(1.1 * z * error / slope, 1e-6), 0.5) if slope > 0 and error > 0 else 0.5

    def walk(limit: float, end: float) -> float:
        inner, step = start, math.copysign(first_step, limit - start)
        while inner != limit:
            outer = limit if abs(step) >= abs(limit - inner) else inner + step
            if excess(outer) > 0:
                return axis.back(brentq(excess, inner, outer, xtol=2e-3 * abs(outer - inner)))
            inner, step = outer, 1.5 * step
        return end

    low, high = (walk(axis.forward(limit), end) for limit, end in zip(axis.limits, axis.ends, strict=True))
    return low, high

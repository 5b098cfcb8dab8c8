"""Profile-likelihood intervals for one series."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtri

from zmscd._core.codes import Column, Process
from zmscd._data.batch import Batch
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference.delta import (
    allows_underdispersion,
    covariance,
    jacobian,
    public_values,
    values_at,
)
from zmscd._engines.paper.inference.refits import exact_fit, observed

_FAR = 100.0  # a drop in log-likelihood that is past any bound
_LINE = (-math.inf, math.inf)


class Axis(NamedTuple):
    """The search moves in ``forward(value)`` within ``limits``; past them the interval runs to ``ends``."""

    forward: Callable[[float], float]
    back: Callable[[float], float]
    limits: tuple[float, float]
    ends: tuple[float, float]


def dependence(fits: Fits) -> NDArray[np.bool_]:
    """Mark, for each of ``fits.columns()``, the free columns of which it is a function."""
    inside = fits.parameters.copy()
    for column in (Column.RHO, Column.EXTRA):  # on a bound a dependence may vanish
        if np.isnan(fits.spec.held[column]):
            inside[:, column] = 0.5
    return jacobian(replace(fits, parameters=inside))[0] != 0


class Profiler:
    """Intervals for ``public_values``, by their places. ``best`` is the maximum-likelihood fit."""

    def __init__(self, best: Fits, series: Batch, level: float) -> None:
        self.best, self.series, self.z = best, series, float(ndtri(0.5 + level / 200))
        self.depends = dependence(best)
        # A held mu is the public one, which has no shift.
        self.unshifted = replace(best, parameters=best.parameters.copy(), shift=np.zeros(1))
        self.unshifted.blocks.mu[:] = best.columns()["mu"][0]
        self.free, self.errors = best.free_columns()[0], np.sqrt(np.diag(covariance(best, series)[0]))
        self.errors[Column.MU] *= self.unshifted.parameters[0, Column.MU] / best.parameters[0, Column.MU]
        self._column_bounds = cache(self._search_column)

    def columns(self, place: int) -> list[int]:
        """Return the columns that must be held together to hold a parameter."""
        if place >= len(self.depends):
            column = self.depends.shape[1] + place - len(self.depends)
            held = place - len(self.depends) in self.best.spec.held_coefficients
            return [] if held else [column]
        return np.flatnonzero(self.depends[place]).tolist()

    def can_profile(self, place: int) -> bool:
        columns = self.columns(place)
        if Column.MU in columns and not self._can_hold_mu:
            return False
        # The solver cannot hold a zero coefficient, nor ω beside them.
        n_zero = len(self.best.spec.zero_columns)
        if n_zero and any(column == Column.OMEGA or column >= len(self.free) - n_zero for column in columns):
            return False
        return len(columns) <= 1 or columns == [Column.MU, Column.SHAPE]

    @cached_property
    def _can_hold_mu(self) -> bool:
        """With mu held the solver cannot centre the covariates, and fails if they lie far from 0."""
        if not self.series.n_covariates:
            return True
        mu = self.unshifted.parameters[0, Column.MU]
        return self.errors[Column.MU] < 2 * mu and self._loglik({Column.MU: mu}) > self.best.loglik[0] - 0.05

    def bounds(self, place: int) -> Sequence[float]:
        columns = self.columns(place)
        if not columns:
            return [public_values(self.best)[0, place]] * 2
        if len(columns) == 2:
            return self._search_pair(place)
        (column,) = columns
        if place >= len(self.depends):
            return self._search_coefficient(column, place - len(self.depends))
        return sorted(values_at(self.unshifted, column, end)[0, place] for end in self._column_bounds(column))

    def _loglik(self, held: dict[int, float]) -> float:
        return float(exact_fit(self.best.spec, self.series, held).loglik[0])

    def _search_column(self, column: int) -> tuple[float, float]:
        estimate, peak = self.unshifted.parameters[0, column], self.best.loglik[0]
        axis = _axis(column, self.best, self.series, estimate)
        return _search(lambda x: self._loglik({column: x}), peak, estimate, self.errors[column], axis, self.z)

    def _search_coefficient(self, column: int, covariate: int) -> tuple[float, float]:
        if not self.free[column]:
            return _LINE
        assert self.series.covariates is not None
        x = self.series.covariates[observed(self.series), covariate]
        unit = float(x.std() if self.free[Column.MU] else np.sqrt(np.mean(x * x)))
        axis = Axis(lambda v: v * unit, lambda v: v / unit, (-20 / unit, 20 / unit), _LINE)
        # A collinear covariate that was left out must not take the held one's place.
        unused = dict.fromkeys(
            (column - covariate + np.flatnonzero(self.best.unused_covariates()[0])).tolist(), 0.0
        )
        estimate, peak = self.best.parameters[0, column], self.best.loglik[0]
        return _search(
            lambda v: self._loglik({**unused, column: v}), peak, estimate, self.errors[column], axis, self.z
        )

    def _search_pair(self, place: int) -> Sequence[float]:
        """The parameter's log (meanlog itself) is linear in log mu. Holding it leaves the shape to search."""
        is_log = list(self.best.columns())[place] == "meanlog"
        mu, shape = self.unshifted.parameters[0, [Column.MU, Column.SHAPE]]

        def log_value(mu: float, shape: float) -> float:
            moved = replace(self.unshifted, parameters=self.unshifted.parameters.copy())
            moved.parameters[0, Column.MU] = mu
            value = values_at(moved, Column.SHAPE, shape)[0, place]
            with np.errstate(divide="ignore"):
                return float(value if is_log else np.log(value))

        estimate = log_value(mu, shape)
        power = log_value(mu * math.e, shape) - estimate
        axis = _axis(Column.SHAPE, self.best, self.series, shape)
        shape_ends = self._column_bounds(Column.SHAPE)
        shapes, peak = np.log(np.clip(shape_ends, *axis.limits)), self.best.loglik[0]
        mu_low, mu_high = mu * (np.array(self._column_bounds(Column.MU)) / mu) ** 1.5

        def loglik(target: float) -> float:
            def loss(log_shape: float) -> float:
                shape = math.exp(log_shape)
                held_mu = mu * math.exp((target - log_value(mu, shape)) / power)
                # Outside mu's own interval the answer is known to be "too far", and a fit may be slow.
                outside = max(mu_low / held_mu, held_mu / mu_high)
                if outside > 1:
                    return _FAR - peak + math.log(outside)
                return -max(peak - _FAR, self._loglik({Column.MU: held_mu, Column.SHAPE: shape}))

            options = {"xatol": 3e-4 * np.ptp(shapes)}
            return -minimize_scalar(loss, bounds=shapes, method="bounded", options=options).fun

        # Where the shape's interval has no end, the parameter's may have none either.
        unbounded = {log_value(mu, end) for end in shape_ends} & {-math.inf, math.inf}
        low, high = (estimate if end in unbounded else estimate + math.copysign(30, end) for end in _LINE)
        error = abs(power) * self.errors[Column.MU] / mu + self.errors[Column.SHAPE] / shape
        found = _search(loglik, peak, estimate, error, Axis(float, float, (low, high), _LINE), self.z)
        return found if is_log else np.exp(found).tolist()


def _axis(column: int, fits: Fits, series: Batch, estimate: float) -> Axis:
    """The limits are those of the solvers' box."""
    level = float(series.counts[series.counts > 0].mean())
    if column == Column.OMEGA:
        return Axis(lambda w: -math.log1p(-w), lambda x: -math.expm1(-x), (-100, 1 - 1e-6), (-math.inf, 1))
    if column == Column.RHO:
        return Axis(math.atanh, math.tanh, (0, 0.999), (0, 1))
    if column == Column.MU:
        to_public = estimate / fits.parameters[0, Column.MU]
        return Axis(math.log, math.exp, (1e-9 * to_public, 1e4 * level * to_public), (0, math.inf))
    if column == Column.EXTRA:
        near = fits.spec.process == Process.NEAR
        return Axis(float, float, (0, 1) if near else (0.25, 4), (0, 1) if near else (0, math.inf))
    if column == Column.A and allows_underdispersion(fits.spec):
        lowest = fits.spec.family_class._lowest_a
        return Axis(math.log1p, math.expm1, (lowest, 100 * level), (lowest, math.inf))
    if column == Column.SHAPE:
        offset, limits = 0.2 / level, (1e-3 / level, 16.0)
    else:
        offset, limits = (0.2 / level, (0, 100)) if fits.spec.family_code else (0.2, (0, 100 * level))
    return Axis(
        lambda v: math.log(v + offset), lambda x: max(math.exp(x) - offset, limits[0]), limits, (0, math.inf)
    )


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
        return math.sqrt(2 * (max(drop, 0) if drop < _FAR else _FAR)) - z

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

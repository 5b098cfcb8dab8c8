"""What a panel shares: the pool from which each series draws its level and class, and so its parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.pointwise import dispersion_power, parameter_bounds
from zmscd._engines.paper.blocks import Blocks, view
from zmscd._engines.paper.spec import Spec

# The traits of a row, on scales without ends: log(1 − ω), the level log μ, −log(1 − ρ), log shape, the log of
# a's distance from its least value, the process's extra parameter, and the logits of switching off and on.
OMEGA, LEVEL, RHO, SHAPE, A, EXTRA, LEAVE, RESUME = range(8)
N_TRAITS, MAX_CLASSES = 8, 2
_SLOPE, _CONTRAST, _CLASS_LOGITS, _LOG_SPREAD, _COEFFICIENTS = np.cumsum(
    [N_TRAITS, N_TRAITS, MAX_CLASSES * N_TRAITS, MAX_CLASSES, 1]
).tolist()


@dataclass(frozen=True)
class Estimates:
    """Views of the vector that the search moves, along its last axis. Gradients and bounds have them too.

    A trait is its ``base``, plus its ``slope`` times the distance of the level from the pool's anchor, plus
    its ``contrast`` for the class. The level is normal, with ``mean_level`` and the log of its spread.
    """

    values: NDArray

    @classmethod
    def filled(cls, value: Any, n_coefficients: int, *shape: int) -> Estimates:
        return cls(np.full((*shape, _COEFFICIENTS + n_coefficients), value))

    def copy(self) -> Estimates:
        return Estimates(self.values.copy())

    base = view(slice(_SLOPE))
    mean_level = view(LEVEL)
    slope = view(slice(_SLOPE, _CONTRAST))
    class_logits = view(slice(_CLASS_LOGITS, _LOG_SPREAD))
    log_spread = view(_LOG_SPREAD)
    coefficients = view(slice(_COEFFICIENTS, None))

    @property
    def contrast(self) -> NDArray:
        """By class and trait."""
        part = self.values[..., _CONTRAST:_CLASS_LOGITS]
        return part.reshape(*part.shape[:-1], MAX_CLASSES, N_TRAITS)


@dataclass(frozen=True, eq=False)
class SharedErrors:
    """The covariance of a pool's coefficients, and for each the degrees of freedom of its Student's t."""

    covariance: NDArray[np.float64]
    degrees: NDArray[np.float64]

    @classmethod
    def lacking(cls, size: int) -> SharedErrors:
        return cls(np.full((size, size), np.nan), np.full(size, np.nan))


@dataclass(frozen=True)
class Pool:
    """One pool, or with a first axis in every part, a pool for each of several series or groups."""

    values: NDArray[np.float64]  # named by ``estimates``
    anchor: Any = 0.0
    n_classes: Any = 1
    switches: Any = False  # whether a series can go off
    grade: Any = 0  # of the exact filter's grid
    shift: Any = 0.0  # as in ``Fits``
    flags: Any = 0
    n_iter: Any = 0
    errors: Any = None  # SharedErrors; one object, so that the pool of each row does not copy a matrix

    @classmethod
    def stack(cls, pools: Sequence[Pool]) -> Pool:
        return cls(*(np.array([getattr(pool, part.name) for pool in pools]) for part in fields(cls)))

    def __getitem__(self, index: Any) -> Pool:
        return Pool(*(getattr(self, part.name)[index] for part in fields(self)))

    def repeated(self, n: int) -> Pool:
        return Pool.stack([self])[np.zeros(n, dtype=np.intp)]

    @property
    def estimates(self) -> Estimates:
        return Estimates(self.values)

    def stacked_errors(self) -> SharedErrors:
        """Return those of a stack of pools, with a first axis. They are NaN for a pool that has none."""
        lacking = SharedErrors.lacking(self.estimates.coefficients.shape[1])
        own = [each or lacking for each in np.broadcast_to(self.errors, len(self.values))]
        return SharedErrors(np.array([e.covariance for e in own]), np.array([e.degrees for e in own]))

    def class_log_weights(self) -> NDArray[np.float64]:
        exists = np.arange(MAX_CLASSES) < np.asarray(self.n_classes)[..., None]
        logits = np.where(exists, self.estimates.class_logits, -np.inf)
        return logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True)

    def row_parameters(
        self, spec: Spec, levels: NDArray, classes: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return each row's parameters, its chances of switching, and the derivative of each by its trait.

        There is a pool for each row.
        """
        own = self.estimates
        traits = own.base + own.slope * (levels - self.anchor)[:, None]
        traits += own.contrast[np.arange(len(classes)), classes]
        traits[:, LEVEL] = levels
        bounded = np.clip(traits, *trait_bounds(spec))
        values, slopes = np.exp(bounded), np.exp(bounded)
        values[:, OMEGA], slopes[:, OMEGA] = 1 - values[:, OMEGA], -values[:, OMEGA]
        values[:, RHO], slopes[:, RHO] = 1 - 1 / values[:, RHO], 1 / values[:, RHO]
        values[:, A] += spec.family_class._lowest_a
        values[:, EXTRA], slopes[:, EXTRA] = bounded[:, EXTRA], 1
        values[:, LEAVE:] *= self.switches[:, None] / (1 + values[:, LEAVE:])
        slopes[:, LEAVE:] = values[:, LEAVE:] * (1 - values[:, LEAVE:])
        held = np.flatnonzero(~np.isnan(spec.held))
        values[:, held], slopes[:, held] = spec.held[held], 0
        parameters = np.hstack([values[:, :LEAVE], own.coefficients])
        return parameters, values[:, LEAVE:], np.where(bounded == traits, slopes, 0)


def trait_bounds(spec: Spec) -> NDArray[np.float64]:
    """Return the least and the greatest value of each trait."""
    low, high = map(Blocks, parameter_bounds(spec.process, spec.family_code))
    highest_a = 100 if a_is_relative(spec) else 1e5
    log = np.log([[1e-6, 1e-9, 1, 1e-5, 1e-6], [101, 1e7, 100, float(high.shape), highest_a]])
    return np.vstack([log.T, [low.extra, high.extra], [-12, -1], [-8, 0]]).T


def a_is_relative(spec: Spec) -> bool:
    """Tell whether a adds a·λ² to the variance, and not a·λ."""
    return dispersion_power(spec.family_code) == 1

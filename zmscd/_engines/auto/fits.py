"""The filters of many series under their panel's classes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Limit, Memory, Shared, State
from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines.auto.classes import N_CLASSES
from zmscd._engines.auto.pool import Pool
from zmscd._engines.auto.spec import AutoSpec
from zmscd._engines.protocol import BaseFits
from zmscd._engines.status import UNFITTED

_COLUMNS = ("level", "growth", "p_active", "class", "p_class")
_FEWEST_COUNTS = 6
_DISCONTINUED_BELOW = 0.1  # the chance of being on
_MOST_EFFECT = 3  # of the covariates on a log intensity, so that a wild value does little harm
_WIDEST_LEVEL = 3


@dataclass(frozen=True)
class AutoFits(BaseFits):
    """Series ``i`` has the classes of ``pools[members[i]]``.

    ``states`` is by series, ``State`` and class. Pools may differ in their seasons, so a series uses only
    as many rows as its pool's prior has. So it is with the columns of ``memory``, which classes share.
    """

    spec: AutoSpec
    pools: tuple[Pool, ...]
    members: NDArray[np.int64]
    flags: NDArray[np.int32]
    states: NDArray[np.float32]
    memory: NDArray[np.float32]

    @classmethod
    def unstarted(cls, spec: AutoSpec, pools: Sequence[Pool], members: NDArray) -> AutoFits:
        return cls.blank(spec, pools, members).with_priors()

    @classmethod
    def blank(cls, spec: AutoSpec, pools: Sequence[Pool], members: NDArray) -> AutoFits:
        n_rows = max((pool.classes.priors.shape[1] for pool in pools), default=State.N_FILTER_ROWS)
        states = np.zeros((len(members), n_rows, N_CLASSES), dtype=np.float32)
        widths = (pool.classes.predictors.memory_blocks["peaks"].stop for pool in pools)
        memory = np.zeros((len(members), max(widths, default=Memory.N_MEMORY)), dtype=np.float32)
        return cls(spec, tuple(pools), members, np.zeros(len(members), dtype=np.int32), states, memory)

    @classmethod
    def concatenate(cls, parts: Sequence[AutoFits]) -> AutoFits:
        if len(parts) == 1:
            return parts[0]
        members, flags = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("members", "flags")
        )
        states, memory = (_stacked([getattr(part, name) for part in parts]) for name in ("states", "memory"))
        return cls(
            parts[0].spec, max((part.pools for part in parts), key=len), members, flags, states, memory
        )

    def __getitem__(self, series: slice | NDArray) -> AutoFits:
        names = ("members", "flags", "states", "memory")
        return replace(self, **{name: getattr(self, name)[series] for name in names})

    def with_priors(self) -> AutoFits:
        """Set the states, in place, to those before a first count."""
        for pool, series in self.by_pool():
            self.states[series, : pool.classes.priors.shape[1]] = pool.classes.priors
        return self

    def copy(self) -> AutoFits:
        return replace(self, states=self.states.copy(), memory=self.memory.copy())

    def by_pool(self) -> Iterator[tuple[Pool, slice | NDArray]]:
        """Yield each pool that has series here, with their places."""
        if len(self) and (self.members == self.members[0]).all():
            yield self.pools[self.members[0]], slice(None)
        else:
            for member in np.unique(self.members):
                yield self.pools[member], np.flatnonzero(self.members == member)

    @property
    def n_observed(self) -> NDArray[np.float32]:
        return self.states[:, State.N_COUNTS, 0] + self.states[:, State.N_LEADING_ZEROS, 0]

    def restarted(self) -> AutoFits:
        return replace(self.unstarted(self.spec, self.pools, self.members), flags=self.flags)

    def under(self, pools: Sequence[Pool]) -> AutoFits:
        return replace(self, pools=tuple(pools))

    def without(self, series: NDArray[np.bool_], reason: Flag) -> AutoFits:
        return replace(self, flags=np.where(series, reason, self.flags).astype(np.int32))

    def with_status(self) -> AutoFits:
        """Return the fits with the flags that their states deserve. A series without a fit keeps its own."""
        launched = self.states[:, State.N_COUNTS, 0] > 0
        on = (self.weights() * self.states[:, State.CHANCE_ON]).sum(axis=1)
        all_missing = (self.n_observed == 0) & (self.memory[:, Memory.SILENCE] > 0)  # a new id has no steps
        flags = (
            (~launched & (self.n_observed > 0)) * int(Flag.ALL_ZERO)
            | (self.n_observed < _FEWEST_COUNTS) * np.where(all_missing, Flag.FROM_PANEL, Flag.TOO_SHORT)
            | (launched & (on < _DISCONTINUED_BELOW)) * int(Flag.DISCONTINUED)
            | (self.memory[:, Memory.N_WILD] > 0) * int(Flag.WILD_COUNT)
            | (self.memory[:, Memory.N_STRAYS] > 0) * int(Flag.WILD_COVARIATE)
            | self.unused_covariates().any(axis=1) * int(Flag.COLLINEAR)
        )
        return replace(self, flags=np.where(self.flags & UNFITTED, self.flags, flags).astype(np.int32))

    def unused_covariates(self) -> NDArray[np.bool_]:
        unused = np.array([pool.classes.predictors.covariates.scales == 0 for pool in self.pools], ndmin=2)
        return unused[self.members]

    def wild_counts(self) -> tuple[NDArray, NDArray]:
        return self.memory[:, Memory.LAST_WILD], self.memory[:, Memory.WILD_AGE].astype(np.int64)

    def far_covariates(self, future: Batch) -> NDArray[np.bool_] | None:
        if future.covariates is None:
            return None
        values = future.covariates.reshape(len(self), -1, future.n_covariates)
        far = np.zeros(values.shape, dtype=bool)
        for pool, series in self.by_pool():
            predictors = pool.classes.predictors
            ranges = self.memory[series, predictors.memory_blocks["covariate_ranges"]]
            far[series] = predictors.covariates.are_far(values[series], ranges.reshape(len(ranges), 1, -1, 2))
        far[self.memory[:, Memory.N_SCREENED] == 0] = False
        return far.reshape(future.covariates.shape)

    def standard_errors(self) -> NDArray[np.float64]:
        """Return those of the level and the coefficients. The classes' disagreement adds to each."""
        weights, states = self.weights()[:, None], self.states.astype(np.float64)

        def spread(means: NDArray, variances: NDArray, weights: NDArray) -> NDArray:
            apart = means - (weights * means).sum(axis=-1, keepdims=True)
            return np.sqrt((weights * (np.maximum(variances, 0) + apart**2)).sum(axis=-1))

        log_level = states[:, [State.LOG_LEVEL, State.SWING]].sum(axis=1, keepdims=True)
        variance = np.dot([1, 2, 1], states[:, [State.LEVEL_LEVEL, State.LEVEL_SWING, State.SWING_SWING]])
        errors = np.empty((len(self), 1 + len(self.pools[0].classes.spreads)))
        errors[:, :1] = self.levels()[:, None] * spread(log_level, variance[:, None], weights)
        for pool, series in self.by_pool():
            classes, first = pool.classes, pool.classes.predictors.n_loadings
            means, variances, priors = (
                rows[:, classes.slope_rows][:, first:]
                for rows in (states[series], states[series, 1:], classes.priors[:, 1:])
            )
            # What a series has not learnt for itself, it has from the panel, with the panel's error.
            variances = variances + (variances / priors * classes.errors[:, None]) ** 2
            errors[series, 1:] = (
                spread(means, variances, weights[series]) * classes.predictors.covariates.scales
            )
        errors[self.flags & UNFITTED != 0] = np.nan
        return errors

    def named_columns(self, covariates: Sequence[Any]) -> dict[Any, NDArray]:
        weights, states = self.weights(), self.states

        def averaged(values: NDArray) -> NDArray:
            return (weights * values).sum(axis=1)

        table = np.empty((len(self), len(_COLUMNS) + len(covariates)))
        table[:, 0] = self.levels()
        table[:, 1] = np.expm1(averaged(self._growth()))
        table[:, 2] = np.minimum(averaged(states[:, State.CHANCE_ON]), 1)
        table[:, 3], table[:, 4] = weights.argmax(axis=1) + 1, weights.max(axis=1)
        table[:, len(_COLUMNS) :] = self.coefficients()
        table[states[:, State.N_COUNTS, 0] == 0, 1:3] = 0  # nothing has been counted yet
        table[self.flags & UNFITTED != 0] = np.nan
        return dict(zip(column_names(covariates), table.T, strict=True))

    def coefficients(self) -> NDArray[np.float64]:
        """By series and covariate, for a unit of the user's."""
        weights, table = self.weights(), np.empty((len(self), len(self.pools[0].classes.spreads)))
        for pool, series in self.by_pool():
            predictors = pool.classes.predictors
            slopes = self.states[series, pool.classes.slope_rows][:, predictors.n_loadings :]
            table[series] = np.einsum("ijk,ik->ij", slopes, weights[series]) * predictors.covariates.scales
        return table

    def usual_covariates(self) -> NDArray[np.float64]:
        """Return the values at which they have no effect on each series."""
        table = np.empty((len(self), len(self.pools[0].classes.spreads)))
        for pool, series in self.by_pool():
            covariates, rows = pool.classes.predictors.covariates, pool.classes.blocks["covariate_centres"]
            scales = np.where(covariates.scales > 0, covariates.scales, np.inf)
            table[series] = covariates.centres + self.states[series, rows, 0] / scales
        return table

    def covariate_factors(self, chunk: Batch) -> NDArray[np.float64]:
        """Return by how much they multiply each step's intensity, as far as is known now."""
        assert chunk.covariates is not None
        series = np.repeat(np.arange(len(self)), chunk.lengths)
        with np.errstate(over="ignore", invalid="ignore"):
            effects = np.vecdot(
                chunk.covariates - self.usual_covariates()[series], self.coefficients()[series]
            )
        return np.exp(np.clip(np.nan_to_num(effects), -_MOST_EFFECT, _MOST_EFFECT))

    def levels(self) -> NDArray[np.float64]:
        """Return each series' intensity without seasons, covariates and exposure; 0 before its launch."""
        return (self.weights() * self._levels()).sum(axis=1)

    def mean_counts(self) -> NDArray[np.float64]:
        """Return the levels less the excess zeros."""
        excess, ordinary = self.states[:, State.EXCESS], self.states[:, State.ORDINARY]
        prior, weight = self._parameter("omega"), self._parameter("omega_weight")
        omega = (prior * weight + excess) / (weight + excess + ordinary)
        return np.vecdot(self.weights(), self._levels() * (1 - omega))

    def level_variances(self) -> NDArray[np.float64]:
        """Return those of the levels' logs."""
        said = self.memory[:, Memory.PRIOR_VARIANCE, None]
        before_launch = np.where(said > 0, said, self._parameter("start_variance"))
        launched = self.states[:, State.N_COUNTS] > 0
        variances = np.where(launched, self.states[:, State.LEVEL_LEVEL], before_launch)
        return np.minimum(np.vecdot(self.weights(), variances), _WIDEST_LEVEL)

    def _levels(self) -> NDArray[np.float64]:
        states = self.states
        swing_variance = 2 * states[:, State.LEVEL_SWING] + states[:, State.SWING_SWING]
        swing_variance = np.minimum(
            swing_variance, self._parameter("swing_variance") + Limit.WAVE_VARIANCE_IN_MEAN
        )
        log_level = states[:, State.LOG_LEVEL] + states[:, State.SWING] + self._shared_move()
        log_level += (states[:, State.LEVEL_LEVEL] + swing_variance) / 2
        log_level = np.minimum(log_level, states[:, State.CEILING])
        return np.where(states[:, State.N_COUNTS] > 0, np.exp(log_level, dtype=np.float64), 0)

    def weights(self) -> NDArray[np.float64]:
        """Return the weight of each class in each series' forecast."""
        weights = np.empty((len(self), N_CLASSES))
        for pool, series in self.by_pool():
            weights[series] = pool.weights(self.states[series, State.SCORE])
        return weights

    def _parameter(self, name: str) -> NDArray[np.float64]:
        """By series and class."""
        return np.array([pool.classes.named[name] for pool in self.pools])[self.members]

    def _shared_move(self) -> NDArray[np.float64]:
        """Return what the panel's next step is foreseen to add to each level."""
        courses = (pool.classes.predictors.course for pool in self.pools)
        moves = np.array([0 if course is None else course.next_step[Shared.FORESEEN] for course in courses])
        return self._parameter("sharing") * moves[self.members, None]

    def _growth(self) -> NDArray[np.float64]:
        """A wave must outrun the fading of the swing that it has raised. A plain swing is no growth."""
        loss, wave = self._parameter("swing_loss"), self._parameter("wave_variance")
        raised = self.states[:, State.SWING] * wave / (wave + loss**2 * self._parameter("swing_variance"))
        return self.states[:, State.SLOPE] + self.states[:, State.WAVE] - loss * raised + self._shared_move()


def _stacked(parts: Sequence[NDArray]) -> NDArray[np.float32]:
    """Pad the second axis to the widest part's."""
    shape = (sum(map(len, parts)), max(part.shape[1] for part in parts), *parts[0].shape[2:])
    whole = np.zeros(shape, dtype=np.float32)
    for part, end in zip(parts, np.cumsum([len(part) for part in parts]), strict=True):
        whole[end - len(part) : end, : part.shape[1]] = part
    return whole


def column_names(covariates: Sequence[Any]) -> list[Any]:
    return [*_COLUMNS, *(f"coef_{name}" if name in (*_COLUMNS, "status") else name for name in covariates)]

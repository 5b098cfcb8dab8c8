"""The fitted models of many series, as columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._core.pointwise import step_values
from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.spec import Spec
from zmscd._engines.paper.states import States
from zmscd._engines.protocol import BaseFits
from zmscd.families import _Family
from zmscd.intensities import Intensity

# The columns with one number for each series. Saved models hold them under these names.
ONE_A_SERIES = {
    "shift": np.float64,
    "zero_shift": np.float64,
    "zero_run": np.int64,
    "flags": np.int32,
    "n_iter": np.int32,
    "n_observed": np.int64,
    "loglik": np.float64,
}
ARRAYS = ("parameters", *ONE_A_SERIES)


@dataclass(frozen=True)
class Fits(BaseFits):
    """One row a series.

    ``parameters`` is one buffer, whose parts ``blocks`` names. With the coefficients γ, the intensity is s·u
    with log s = log exposure + xγ − ``shift``: the shift keeps s near 1, and u near the counts, whatever the
    covariates' units. ``loglik`` is NaN under ``"ef"``.

    With zero covariates z, a step's logit ω is the row's logit ω + zδ − ``zero_shift``, which keeps the row's
    ω from rounding to 0 or 1. ``zero_run`` counts the observed zeros at the end of each series so far.
    """

    spec: Spec
    parameters: NDArray[np.float64]
    shift: NDArray[np.float64]
    flags: NDArray[np.int32]
    n_iter: NDArray[np.int32]
    n_observed: NDArray[np.int64]
    loglik: NDArray[np.float64]
    states: States
    zero_shift: NDArray[np.float64]
    zero_run: NDArray[np.int64]

    @classmethod
    def known(cls, spec: Spec, parameters: NDArray, **columns: Any) -> Fits:
        """Return unstarted filters at given parameters. ``columns`` are any of the other fields."""
        n = len(parameters)
        for name, kind in ONE_A_SERIES.items():
            if name not in columns:
                columns[name] = np.full(n, np.nan) if name == "loglik" else np.zeros(n, kind)
        if "states" not in columns:
            columns["states"] = States.unstarted(n)
        return cls(spec, np.ascontiguousarray(parameters, dtype=np.float64), **columns)

    @classmethod
    def concatenate(cls, parts: Sequence[Fits]) -> Fits:
        if len(parts) == 1:
            return parts[0]
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS}
        return cls(parts[0].spec, states=States.concatenate([part.states for part in parts]), **arrays)

    def __getitem__(self, series: slice | NDArray) -> Fits:
        """Select by ``first:last`` or by an array of positions."""
        arrays = {name: getattr(self, name)[series] for name in ARRAYS}
        return Fits(self.spec, states=self.states[series], **arrays)

    def with_series(self, series: NDArray, others: Fits) -> Fits:
        """Return these fits with ``others`` in place of those at the positions ``series``."""
        positions = np.arange(len(self))
        positions[series] = len(self) + np.arange(len(series))
        return Fits.concatenate([self, others])[positions]

    def restarted(self) -> Fits:
        """Return the same models before their first step, to filter a history again."""
        return replace(self, states=States.unstarted(len(self)))

    def without(self, series: NDArray[np.bool_], reason: Flag) -> Fits:
        if not np.count_nonzero(series):
            return self
        return replace(
            self,
            parameters=np.where(series[:, None], np.nan, self.parameters),
            flags=np.where(series, np.int32(reason), self.flags),
            loglik=np.where(series, np.nan, self.loglik),
            states=self.states.blank(series),
        )

    @property
    def blocks(self) -> Blocks:
        return self.spec.blocks(self.parameters)

    @property
    def coefficients(self) -> NDArray[np.float64]:
        return self.blocks.coefficients

    def named_columns(self, covariates: Sequence[Any]) -> dict[Any, NDArray]:
        """Return the parameters, then both blocks of coefficients. A name that is taken gets ``coef_``."""
        columns: dict[Any, NDArray] = self.columns()
        names = [*covariates, *(f"zero_{covariates[j]}" for j in self.spec.zero_columns)]
        for name, values in zip(names, self.blocks.regression.T, strict=True):
            while name in columns or name == "status":
                name = f"coef_{name}"
            columns[name] = values
        return columns

    def unused_covariates(self) -> NDArray[np.bool_]:
        unused = (self.coefficients == 0) & (self.flags & int(Flag.COLLINEAR) != 0)[:, None]
        unused[:, list(self.spec.held_coefficients)] = False
        return unused

    def free_columns(self) -> NDArray[np.bool_]:
        """Mark, for each series, the columns of its parameters that were estimated."""
        free = self.spec.blocks(np.ones(self.parameters.shape, dtype=bool))
        free.base[:] = np.isnan(self.spec.held)
        free.coefficients[:] = ~self.unused_covariates()
        free.coefficients[:, list(self.spec.held_coefficients)] = False
        return free.values

    def information_criteria(self, loglik: NDArray) -> dict[str, NDArray]:
        """Return AIC, BIC and the number of parameters that they charge for. One on its bound counts."""
        free, penalty = self.free_columns().sum(axis=1), np.log(np.maximum(self.n_observed, 1))
        return {"n_params": free, "aic": 2 * free - 2 * loglik, "bic": penalty * free - 2 * loglik}

    def first_rows(self, wanted: NDArray[np.bool_], chunk: Batch | None) -> Mixtures:
        """Return the exact filter's unstarted rows for the wanted series: one each, unless pooled."""
        return Mixtures.unstarted(wanted, self.parameters[wanted])

    def scale(self, batch: Batch) -> NDArray[np.float64] | None:
        """Return s for each step of a batch of these series, or None where it is 1 throughout."""
        log_scale = self.log_scale(batch)
        return None if log_scale is None else np.exp(log_scale)

    def log_scale(self, batch: Batch) -> NDArray[np.float64] | None:
        if batch.exposure is None and not batch.n_covariates and not np.count_nonzero(self.shift):
            return None
        covariates = np.empty((len(batch.counts), 0)) if batch.covariates is None else batch.covariates
        coefficients = self.coefficients[:, : covariates.shape[1]]
        values = np.zeros(len(covariates)) if batch.exposure is None else np.log(batch.exposure, dtype=float)
        return _step_values(batch, values, -self.shift, covariates, coefficients, omega=False)

    def omega(self, batch: Batch) -> NDArray[np.float64] | None:
        """Return ω for each step of a batch of these series, or None where each series has only one."""
        if not self.spec.zero_columns:
            return None
        assert batch.covariates is not None
        covariates, values = batch.covariates[:, list(self.spec.zero_columns)], np.zeros(len(batch.counts))
        regression = self._zero_intercept(), covariates, self.blocks.zero_coefficients
        return _step_values(batch, values, *regression, omega=True)

    def columns(self) -> dict[str, NDArray[np.float64]]:
        """Return the parameters by their public names, without the coefficients."""
        columns = {"omega": self.blocks.omega}
        if self.spec.zero_columns:
            intercept = self._zero_intercept()
            columns = {"omega": logistic(intercept), "zero_intercept": intercept}
        with np.errstate(all="ignore"):
            columns |= self.spec.intensity_class._columns(*self._intensity_columns())
        return {**columns, "a": self.blocks.a} if self.spec.family_class._has_a else columns

    def family(self, series: int) -> _Family:
        omega, a = float(self.blocks.omega[series]), float(self.blocks.a[series])
        return self.spec.family_class._from_values(omega, a, self.spec.c)

    def intensity(self, series: int) -> Intensity:
        values = (float(column[0]) for column in self[series : series + 1]._intensity_columns())
        return self.spec.intensity_class._from_canonical(*values)

    def _zero_intercept(self) -> NDArray[np.float64]:
        with np.errstate(divide="ignore", invalid="ignore"):
            return logit(self.blocks.omega) - self.zero_shift

    def _intensity_columns(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        mu, rho, shape, extra = self.blocks.process
        return mu * np.exp(np.clip(-self.shift, -300, 300)), rho, shape, extra


def _step_values(batch: Batch, values: NDArray, *regression: NDArray, omega: bool) -> NDArray[np.float64]:
    intercepts, covariates, coefficients = (np.ascontiguousarray(part, np.float64) for part in regression)
    step_values(omega, batch.lengths, intercepts, covariates, coefficients, values)
    return values


def logit(chance: NDArray) -> NDArray[np.float64]:
    return np.log(chance) - np.log1p(-chance)


def logistic(logit: NDArray) -> NDArray[np.float64]:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-logit))

"""Classes of parameters, and the filter of a chunk of series under them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._core.auto.rows import Limit, Parameter, Record, State
from zmscd._engines.auto.predictors import Predictors, Steps
from zmscd._engines.auto.ranges import RANGES
from zmscd._util.threads import stop_signal

N_CLASSES = 8
FIRST_LOADING = 0.7  # on the panel's patterns, before the panel has shown how closely its series follow them
_NAMES = [*RANGES, "damping", "persistence", "surge", "start_level", "start_variance"]


def _rows_of(*names: str) -> NDArray[np.intp]:
    return np.array([_NAMES.index(name) for name in names])


_KERNELS_ROWS = _rows_of(*(each.name.lower() for each in list(Parameter)[:-1]))
_LOSS_ROWS, _ODD_SIZE_ROW = _rows_of("slope_loss", "swing_loss"), _rows_of("odd_size")
_VARIANCE_ROWS = _rows_of("season_variance", "harmonic_variance", "loading_variance", "coefficient_variance")


@dataclass(frozen=True)
class Classes:
    """``parameters`` has a row for each class, in whole banks of eight, and the columns of ``RANGES``.

    ``slopes`` are the prior means of the loadings and of the covariates' coefficients. For each covariate,
    ``spreads`` multiplies a class's prior variance, and ``errors`` is the standard error of the prior mean.
    ``start`` holds the log of the mean intensity of a series without counts, and the variance of its log, by
    class. ``reach`` is the number of steps that a planner usually looks ahead.
    """

    predictors: Predictors
    parameters: NDArray[np.float64]
    slopes: NDArray[np.float64]
    spreads: NDArray[np.float64]
    errors: NDArray[np.float64]
    start: NDArray[np.float64]
    reach: int

    @cached_property
    def named(self) -> dict[str, NDArray[np.float64]]:
        return dict(zip(_NAMES, self._table, strict=True))

    @cached_property
    def in_banks(self) -> NDArray[np.float32]:
        return _in_banks(self._table[_KERNELS_ROWS])

    @cached_property
    def priors(self) -> NDArray[np.float32]:
        """The states of a series before its first count, by bank."""
        predictors, blocks = self.predictors, self.blocks
        season, harmonic, loading, coefficient = self._table[_VARIANCE_ROWS]
        rows = np.zeros((blocks["taken_up"].stop, len(self.parameters)))
        variances = rows[blocks["effect_variances"]]
        first_loading = predictors.n_slots + len(predictors.harmonics)
        variances[: predictors.n_slots], variances[first_loading:] = season, loading
        if len(predictors.harmonics):
            variances[predictors.n_slots : first_loading] = harmonic / predictors.harmonics[:, None] ** 2
        if len(self.spreads):
            most = predictors.covariates.most_variances[:, None]
            variances[-len(self.spreads) :] = np.minimum(self.spreads[:, None] * coefficient, most)
        rows[self.slope_rows] = self.slopes[:, None]
        return _in_banks(rows)

    @cached_property
    def _table(self) -> NDArray[np.float64]:
        """A row for each of ``_NAMES``."""
        given = self.parameters.T
        return np.concatenate([given, 1 - given[_LOSS_ROWS], given[_ODD_SIZE_ROW] - 1, self.start])

    @property
    def blocks(self) -> dict[str, slice]:
        """Where a state has what follows the rows of ``State``."""
        first, n_terms = State.N_FILTER_ROWS, len(self.predictors.harmonics) + len(self.slopes)
        centres = first + 2 * (self.predictors.n_slots + n_terms)
        end = centres + len(self.predictors.covariates)
        return {
            "effect_means": slice(first, centres, 2),
            "effect_variances": slice(first + 1, centres, 2),
            "covariate_centres": slice(centres, end),
            "taken_up": slice(end, end + len(self.predictors.covariates)),
        }

    @property
    def slope_rows(self) -> slice:
        """Where a state has the loadings and the coefficients."""
        first = State.N_FILTER_ROWS + 2 * (self.predictors.n_slots + len(self.predictors.harmonics))
        return slice(first, first + 2 * len(self.slopes), 2)

    def unstarted(self, n_series: int) -> NDArray[np.float32]:
        return self.priors[None].repeat(n_series, axis=0)

    def filter(self, states: NDArray, steps: Steps, keep: float, far: float = 0) -> None:
        """Move the states on, in place. Far forecasts of unstarted ones earn the share ``far``."""
        self._run(slice(None), states, steps, keep, far)

    def record(
        self, states: NDArray, steps: Steps, keep: float, in_place: bool = True
    ) -> NDArray[np.float32]:
        """Do the same for one bank, and return what was known before each step, by ``Record`` and class."""
        record = np.empty((len(steps.counts), Record.N_RECORDS, N_CLASSES), dtype=np.float32)
        self._run(slice(None), states, steps, keep, 0, record, in_place=in_place)
        return record

    def trace(self, states: NDArray, steps: Steps, keep: float) -> tuple[NDArray, NDArray]:
        """Return the record, and the first rows of the state before and after each count."""
        record = np.empty((len(steps.counts), Record.N_RECORDS, N_CLASSES), dtype=np.float32)
        trace = np.empty((len(steps.counts), 2, Limit.N_TRACED, N_CLASSES), dtype=np.float32)
        self._run(slice(None), states, steps, keep, 0, record, trace)
        return record, trace

    def score_in_pairs(self, banks: NDArray, steps: Steps, keep: float, far: float) -> NDArray[np.float32]:
        """Return the scores of series ``i``, from its start, under the bank ``banks[i]`` alone."""
        states = self.priors[banks, None]
        self._run(banks, states, steps, keep, far)
        return states[:, 0, State.SCORE]

    def _run(
        self,
        banks: slice | NDArray,
        states: NDArray,
        steps: Steps,
        keep: float,
        far: float,
        record: Any = None,
        trace: Any = None,
        in_place: bool = True,
    ) -> None:
        options = self.predictors.n_slots, len(self.predictors.harmonics), self.reach, keep, far
        tuned("bank").run(
            self.in_banks[banks],
            self.priors[banks],
            states,
            steps,
            *options,
            record,
            trace,
            in_place,
            stop_signal(),
        )


def posterior(scores: NDArray, shares: NDArray) -> NDArray[np.float64]:
    """Return the chance of each class, along the last axis."""
    rows = np.ascontiguousarray(scores, dtype=np.float64).reshape(-1, len(shares))
    return tuned("mixture").posterior(rows, shares).reshape(scores.shape)


def _in_banks(rows: NDArray) -> NDArray[np.float32]:
    return np.ascontiguousarray(rows.reshape(len(rows), -1, N_CLASSES).swapaxes(0, 1), dtype=np.float32)

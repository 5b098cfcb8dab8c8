"""Classes of parameters: their ranges, and the filter of a chunk of series under them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._core.auto.rows import Record, State, Trait
from zmscd._engines.auto.predictors import Predictors, Steps
from zmscd._util.threads import stop_signal

N_CLASSES = 8
# The search moves in a unit cube. Each of its axes is a parameter's log between these bounds. Most are a
# `Trait`; a loss is 1 less the damping or the persistence, and the other variances are priors of effects.
# A spike and a dip together give the surge, each on an axis that starts at none.
# Neighbours are moved at the same time, so parameters that stand in for each other are far apart.
RANGES = {
    "dispersion": (1e-5, 2),
    "drift": (2e-7, 0.1),
    "omega": (2e-4, 0.95),
    "season_variance": (1e-4, 1),
    "leave": (2e-6, 0.03),
    "odd": (0.002, 0.3),
    "loading_variance": (0.002, 1),
    "swing_variance": (1e-4, 4),
    "slope_variance": (1e-9, 2e-3),
    "omega_weight": (1, 100),
    "wave_variance": (1e-4, 1),
    "resume": (0.01, 0.5),
    "coefficient_variance": (1e-4, 0.1),
    "fickleness": (0.003, 1),
    "spike": (0.003, 4),
    "deflation_weight": (5, 500),
    "alertness": (1e-3, 20),
    "small_dispersion": (0.003, 30),
    "swing_loss": (0.02, 0.9),
    "slope_loss": (0.015, 0.3),
    "dip": (0.003, 4),
    "renewal": (1e-3, 0.5),
    "forgetting": (1e-3, 0.2),
    "widening": (0.02, 8),
}
# A series' counts are not as independent as its score takes them, so the score is believed only in part,
# and no class is ever ruled out.
_BELIEF = 0.5
_DOUBT = 0.01


def from_cube(points: NDArray) -> NDArray[np.float64]:
    low, high = np.array(list(RANGES.values())).T
    return low * (high / low) ** points


@dataclass(frozen=True)
class Classes:
    """``parameters`` has a row for each class, in whole banks of eight, and the columns of ``RANGES``.

    ``slopes`` are the prior means of the loadings and of the covariates' coefficients. ``start`` holds the
    mean and the variance of the log intensity, by class, of a series without counts. ``reach`` is the
    number of steps that a planner usually looks ahead.
    """

    predictors: Predictors
    parameters: NDArray[np.float64]
    slopes: NDArray[np.float64]
    start: NDArray[np.float64]
    reach: int

    @cached_property
    def named(self) -> dict[str, NDArray[np.float64]]:
        named = dict(zip(RANGES, self.parameters.T, strict=True))
        named |= {"damping": 1 - named["slope_loss"], "persistence": 1 - named["swing_loss"]}
        named["surge"] = (1 + named["spike"]) / (1 + named["dip"]) - 1
        return named | {"start_level": self.start[0], "start_variance": self.start[1]}

    @cached_property
    def traits(self) -> NDArray[np.float32]:
        return _in_banks(np.array([self.named[trait.name.lower()] for trait in list(Trait)[:-1]]))

    @cached_property
    def priors(self) -> NDArray[np.float32]:
        """The states of a series before its first count, by bank."""
        named, predictors = self.named, self.predictors
        n_covariates = len(predictors.scales)
        variances = np.vstack(
            [
                np.tile(named["season_variance"], (predictors.n_slots, 1)),
                named["wave_variance"] / predictors.wave_numbers[:, None] ** 2,
                np.tile(named["loading_variance"], (predictors.n_loadings, 1)),
                np.tile(named["coefficient_variance"], (n_covariates, 1)),
            ]
        )
        rows = np.zeros((State.N_FILTER_ROWS + 2 * len(variances) + n_covariates, len(self.parameters)))
        rows[State.N_FILTER_ROWS + 1 : len(rows) - n_covariates : 2] = variances
        rows[self.slope_rows] = self.slopes[:, None]
        return _in_banks(rows)

    @property
    def blocks(self) -> dict[str, slice]:
        """Where a state has what follows the rows of ``State``."""
        first, end = State.N_FILTER_ROWS, self.priors.shape[1]
        centres = end - len(self.predictors.scales)
        return {
            "effect_means": slice(first, centres, 2),
            "effect_variances": slice(first + 1, centres, 2),
            "covariate_centres": slice(centres, end),
        }

    @property
    def slope_rows(self) -> slice:
        """Where a state has the loadings and the coefficients."""
        first = State.N_FILTER_ROWS + 2 * (self.predictors.n_slots + len(self.predictors.wave_numbers))
        return slice(first, first + 2 * len(self.slopes), 2)

    def unstarted(self, n_series: int) -> NDArray[np.float32]:
        return np.tile(self.priors, (n_series, 1, 1, 1))

    def filter(self, states: NDArray, steps: Steps, keep: float, far: float = 0) -> None:
        """Move the states on, in place. ``far`` is the share of the score that far forecasts earn."""
        self._run(slice(None), states, steps, keep, far)

    def record(self, states: NDArray, steps: Steps, keep: float) -> NDArray[np.float32]:
        """Do the same for one bank, and return what was known before each step, by ``Record`` and class."""
        record = np.empty((len(steps.counts), Record.N_RECORDS, N_CLASSES), dtype=np.float32)
        self._run(slice(None), states, steps, keep, 0, record)
        return record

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
    ) -> None:
        options = self.predictors.n_slots, len(self.predictors.wave_numbers), self.reach, keep, far
        tuned("bank").run(
            self.traits[banks], self.priors[banks], states, steps, *options, record, stop_signal()
        )


def posterior(scores: NDArray, shares: NDArray) -> NDArray[np.float64]:
    """Return the chance of each class, along the last axis."""
    weights = shares * np.exp(scores - scores.max(axis=-1, keepdims=True), dtype=np.float64)
    return weights / weights.sum(axis=-1, keepdims=True)


def class_weights(scores: NDArray, shares: NDArray) -> NDArray[np.float64]:
    """Return the weight of each class in a series' forecast."""
    return (1 - _DOUBT) * posterior(_BELIEF * scores, shares) + _DOUBT * shares


def _in_banks(rows: NDArray) -> NDArray[np.float32]:
    return np.ascontiguousarray(rows.reshape(len(rows), -1, N_CLASSES).swapaxes(0, 1), dtype=np.float32)

"""What the automatic forecaster learns from a panel, and its saved form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import State
from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._engines.auto.classes import N_CLASSES, RANGES, Classes, class_weights
from zmscd._engines.auto.cycles import Cycle
from zmscd._engines.auto.patterns import Pattern
from zmscd._engines.auto.predictors import Predictors


@dataclass(frozen=True)
class Pool:
    """Eight classes and their ``shares`` of the panel, the commonest first.

    ``keep`` is the share of a series' evidence on its class that is left after each new count.
    ``cohesion()`` is the share of a step's own variance that all steps of a lead time have in common.
    """

    classes: Classes
    shares: NDArray[np.float64]
    keep: float
    cohesion: Callable[[], float] = float  # which returns 0

    def weights(self, states: NDArray) -> NDArray[np.float64]:
        """Return each series' chance of belonging to each class."""
        return class_weights(states[:, State.SCORE], self.shares)

    def encode(self, prefix: str) -> Encoded:
        classes, predictors = self.classes, self.classes.predictors
        meta = {
            "keep": self.keep,
            "cohesion": self.cohesion(),
            "reach": classes.reach,
            "phase": predictors.phase,
            "cycles": [asdict(cycle) for cycle in predictors.cycles],
            "first_turns": [pattern.first_turn for pattern in predictors.patterns],
            "parameters": {name: classes.named[name].tolist() for name in RANGES},
            "shares": self.shares.tolist(),
            "slopes": classes.slopes.tolist(),
            "start": classes.start.tolist(),
            "centres": predictors.centres.tolist(),
            "scales": predictors.scales.tolist(),
        }
        return meta, {f"{prefix}pattern_{j}": pattern.values for j, pattern in enumerate(predictors.patterns)}

    @classmethod
    def decode(cls, meta: dict[str, Any], arrays: Arrays, prefix: str, n_covariates: int) -> Pool:
        def numbers(values: Any, *shape: int) -> NDArray[np.float64]:
            array = np.array(values, dtype=np.float64)
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError("the classes have missing or impossible values")
            return array

        cycles = tuple(Cycle(**fields) for fields in meta["cycles"])
        patterns = tuple(
            Pattern(
                int(turn), checked_array(arrays, f"{prefix}pattern_{j}", np.float32, None, c.n_bins, None)
            )
            for j, (c, turn) in enumerate(zip(cycles, meta["first_turns"], strict=True))
        )
        centres, scales = (numbers(meta[name], n_covariates) for name in ("centres", "scales"))
        predictors = Predictors(cycles, patterns, int(meta["phase"]), centres, scales)
        parameters = numbers([meta["parameters"][name] for name in RANGES], len(RANGES), N_CLASSES).T
        slopes = numbers(meta["slopes"], predictors.n_loadings + n_covariates)
        classes = Classes(
            predictors, parameters, slopes, numbers(meta["start"], 2, N_CLASSES), int(meta["reach"])
        )
        pool = cls(
            classes, numbers(meta["shares"], N_CLASSES), float(meta["keep"]), partial(float, meta["cohesion"])
        )
        usable = all(pattern.values.size and np.isfinite(pattern.values).all() for pattern in patterns)
        positive = parameters.min() > 0 and pool.shares.min() > 0 and 0 <= pool.cohesion() <= 1
        if not (usable and positive and 0 < pool.keep <= 1 and 0 < classes.reach < 2**20):
            raise ValueError("the classes have missing or impossible values")
        return pool

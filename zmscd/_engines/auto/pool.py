"""What the automatic forecaster learns from a panel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.auto.classes import N_CLASSES, Classes, posterior
from zmscd._engines.auto.shared import SharedFilter

BLANK_START = np.outer([0.0, 1.0], np.ones(N_CLASSES))  # of the classes of a pool that has seen no count


@dataclass(frozen=True)
class Pool:
    """Eight classes and their ``shares`` of the panel, the commonest first.

    ``keep`` is the share of a series' evidence on its class that is left after each new count.
    ``shared`` moves the course of the classes' predictors on, if they have one.
    ``cohesion()`` is the share of a step's own variance that all steps of a lead time have in common.
    """

    classes: Classes
    shares: NDArray[np.float64]
    keep: float
    shared: SharedFilter | None = None
    cohesion: Callable[[], float] = float  # which returns 0
    belief: float = 0.33  # in a score, since a series' counts are not as independent as it takes them
    doubt: float = 0.01  # the weight that goes by the shares alone, so that no class is ever ruled out

    @property
    def is_blank(self) -> bool:
        return np.array_equal(self.classes.start, BLANK_START)

    def weights(self, scores: NDArray) -> NDArray[np.float64]:
        """Return the weight of each class in the forecast of a series with these scores."""
        return (1 - self.doubt) * posterior(self.belief * scores, self.shares) + self.doubt * self.shares

    def advance(self, rows: Batch, keys: NDArray[np.uint64]) -> Pool:
        """Move the shared intensity on over new rows of its members."""
        predictors = self.classes.predictors
        assert self.shared is not None and predictors.course is not None
        shared, course = self.shared.advance(predictors.course, rows, keys)
        classes = replace(self.classes, predictors=replace(predictors, course=course))
        return replace(self, classes=classes, shared=shared)

"""AutoZM's classes and batches without a fit, for tests that give the kernel known parameters."""

from types import SimpleNamespace

import numpy as np

from zmscd._data.batch import Batch
from zmscd._engines.auto.classes import N_CLASSES, Classes
from zmscd._engines.auto.covariates import Covariates
from zmscd._engines.auto.predictors import Predictors
from zmscd._engines.auto.ranges import RANGES

# What answers to the filter's own errors, and the zeros, are functions of the past counts. They are left out.
PLAIN = dict.fromkeys(RANGES, 1e-9) | {
    **{"omega_weight": 1e9, "deflation_weight": 1e9, "odd_size": 1, "momentum": 0.8, "forgetting": 0.01},
    **{"slope_loss": 0.1, "swing_loss": 0.2, "dispersion": 0.02, "resume": 0.1},
}


class Ticks(SimpleNamespace):
    def take(self, series):
        return self


def classes_of(parameters, course=None):
    """Each parameter is a number, or one for each class. There are no seasons and no covariates."""
    values = np.column_stack([np.broadcast_to(parameters[name], N_CLASSES) for name in RANGES])
    predictors, none = Predictors((), (), 0, Covariates.idle(0), course), np.empty(0)
    return Classes(predictors, values, none, none, none, np.ones((2, N_CLASSES)), 12)


def batch_of(counts, first=0):
    calendar = Ticks(first=np.array([first]), phase=np.zeros(1, int))
    return Batch(np.asarray(counts, float), np.array([0, len(counts)]), calendar=calendar)

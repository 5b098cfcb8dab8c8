"""The words for a fit's flags."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag

_WORDS = {
    Flag.INVALID: "invalid counts",
    Flag.NO_DATA: "no observations",
    Flag.ALL_ZERO: "all zeros",
    Flag.TOO_SHORT: "too short",
    Flag.TOO_LARGE: "counts too large for method 'ml'",
    Flag.NOT_CONVERGED: "iteration did not settle",
    Flag.INACCURATE: "grid accuracy not reached",
    Flag.COLLINEAR: "constant or collinear covariates",
    Flag.WEAK: "weakly identified",
    Flag.OMEGA_LOW: "omega at lower bound",
    Flag.OMEGA_HIGH: "omega at upper bound",
    Flag.RHO_LOW: "rho at lower bound",
    Flag.RHO_HIGH: "rho at upper bound",
    Flag.SHAPE_LOW: "sigma2 at lower bound",
    Flag.SHAPE_HIGH: "sigma2 at upper bound",
    Flag.A_LOW: "a at lower bound",
    Flag.A_HIGH: "a at upper bound",
    Flag.EXTRA_BOUND: "process parameter at bound",
    Flag.MU_BOUND: "mu at bound",
    Flag.COEF_BOUND: "coefficient at bound",
    Flag.SHRUNK: "undetermined terms shrunk",
    Flag.FALLBACK: "simpler fit used",
    Flag.DISCONTINUED: "discontinued",
    Flag.MISFIT_ZEROS: "misfit: share of zeros",
    Flag.MISFIT_MEAN: "misfit: mean",
    Flag.MISFIT_RECENT: "misfit: recent counts",
    Flag.MISFIT_SEASON: "misfit: season left over",
    Flag.MISFIT_TREND: "misfit: trend left over",
    Flag.WILD_COUNT: "wild count left out",
    Flag.WILD_COVARIATE: "wild covariate left out",
    Flag.FROM_PANEL: "no observations",
}
# A series with one of these has NaN for parameters and forecasts.
UNFITTED = int(Flag.INVALID) | int(Flag.NO_DATA) | int(Flag.TOO_LARGE)
NOTHING_LEARNT = int(Flag.ALL_ZERO) | int(Flag.TOO_SHORT)


def describe(flags: int) -> str:
    if flags & Flag.INVALID:
        return _WORDS[Flag.INVALID]
    flags = flags & UNFITTED or flags
    return "; ".join(words for flag, words in _WORDS.items() if flags & int(flag)) or "converged"


def describe_all(flags: NDArray) -> NDArray[np.object_]:
    distinct, positions = np.unique(flags, return_inverse=True)
    return np.array([describe(int(value)) for value in distinct], dtype=object)[positions]

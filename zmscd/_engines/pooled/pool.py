"""A panel's law, from which each series draws its level and its class, and with them its parameters."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_softmax

from zmscd._core.codes import Flag, Process
from zmscd._engines.spec import Spec

# The traits of a row, on scales without ends: log(1 − ω), the level log μ, −log(1 − ρ), log shape, log a,
# the process's extra parameter, and the logits of switching off and on.
OMEGA, LEVEL, RHO, SHAPE, A, EXTRA, LEAVE, RESUME = range(8)
N_TRAITS, MAX_CLASSES = 8, 2

# A pool is one array of numbers, and these are its parts. A trait is its BASE, plus its SLOPE times the
# distance of the level from ANCHOR, plus its CONTRAST for the class. The level is normal.
BASE = np.arange(N_TRAITS)
SLOPE = BASE + N_TRAITS
CONTRAST = 2 * N_TRAITS + np.arange(MAX_CLASSES * N_TRAITS).reshape(MAX_CLASSES, N_TRAITS)
CLASS_LOGIT = CONTRAST.max() + 1 + np.arange(MAX_CLASSES)
LOG_SPREAD, ANCHOR, N_CLASSES, SWITCHES, GRADE, SHIFT, FLAGS, N_ITER, COEFFICIENTS = range(34, 43)
MEAN_LEVEL = LEVEL


def trait_bounds(spec: Spec) -> NDArray[np.float64]:
    """Return the least and the greatest value of each trait."""
    shape = {Process.LOGNORMAL: 16, Process.GAMMA_PAR: 20}.get(Process(spec.process), 50)
    extra = (0, 1) if spec.process == Process.NEAR else (0.25, 4)
    log = np.log([[1e-6, 1e-9, 1, 1e-5, 1e-6], [101.0, 1e7, 100, shape, 100 if spec.c else 1e5]]).T
    return np.vstack([log, extra, [-12, -1], [-8, 0]]).T


def class_log_weights(pools: NDArray) -> NDArray[np.float64]:
    exists = np.arange(MAX_CLASSES) < pools[..., N_CLASSES, None]
    return log_softmax(np.where(exists, pools[..., CLASS_LOGIT], -np.inf), axis=-1)


def row_parameters(
    spec: Spec, pools: NDArray, levels: NDArray, classes: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each row's parameters, its chances of switching, and the derivative of each by its trait.

    ``pools`` has a pool for each row.
    """
    traits = pools[:, BASE] + pools[:, SLOPE] * (levels - pools[:, ANCHOR])[:, None]
    traits += np.take_along_axis(pools, CONTRAST[classes], axis=1)
    traits[:, LEVEL] = levels
    bounded = np.clip(traits, *trait_bounds(spec))
    values, slopes = np.exp(bounded), np.exp(bounded)
    values[:, OMEGA], slopes[:, OMEGA] = 1 - values[:, OMEGA], -values[:, OMEGA]
    values[:, RHO], slopes[:, RHO] = 1 - 1 / values[:, RHO], 1 / values[:, RHO]
    values[:, EXTRA], slopes[:, EXTRA] = bounded[:, EXTRA], 1
    values[:, LEAVE:] = expit(bounded[:, LEAVE:]) * pools[:, SWITCHES, None]
    slopes[:, LEAVE:] = values[:, LEAVE:] * (1 - values[:, LEAVE:])
    held = np.flatnonzero(~np.isnan(spec.held))
    values[:, held], slopes[:, held] = spec.held[held], 0
    parameters = np.hstack([values[:, :LEAVE], pools[:, COEFFICIENTS:]])
    return parameters, values[:, LEAVE:], np.where(bounded == traits, slopes, 0)


def check_pools(pools: NDArray, n_coefficients: int) -> None:
    """Raise ValueError unless the kernels can take these pools, one a row, as from a file."""
    if pools.shape[1] != COEFFICIENTS + n_coefficients:
        raise ValueError("a pool has a wrong length")
    ranges = {N_CLASSES: (1, MAX_CLASSES), SWITCHES: (0, 1), GRADE: (0, 8), LOG_SPREAD: (-50, 10)}
    estimated = pools[pools[:, FLAGS] != Flag.NO_DATA]
    inside = all(
        np.all((low <= estimated[:, i]) & (estimated[:, i] <= high)) for i, (low, high) in ranges.items()
    )
    if not (inside and np.isfinite(estimated).all()):
        raise ValueError("a pool has impossible values")

"""Maximise a sum of per-series log-likelihoods whose quadrature moves with the parameters.

The value is then a little noisy, which breaks the line search of the kernels' optimiser, and the work is
shared among threads from Python. So this loop is a second one, on the kernels' Newton step and BFGS update.
It starts from the outer product of the series' scores, and only refuses steps that clearly fall.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.pointwise import bfgs_update, boxed_step

_MOST_STEPS = 150


class Peak(NamedTuple):
    x: NDArray[np.float64]
    value: float
    n_iter: int
    converged: bool


def ascend(
    evaluate: Callable[[NDArray], tuple[float, NDArray, NDArray]],
    x: NDArray,
    bounds: NDArray,
    tolerance: float,
    go_on: Callable[[], bool],
) -> Peak:
    """``evaluate`` gives the value, its gradient and a guess at the information. ``go_on`` can end it."""
    value, gradient, information = evaluate(x)
    radius = 1.0
    for n_iter in range(1, _MOST_STEPS):
        low, high = np.maximum(bounds[0] - x, -radius), np.minimum(bounds[1] - x, radius)
        step, gain = boxed_step(information, gradient, low, high)
        if not len(x) or abs(gain) < tolerance:
            return Peak(x, value, n_iter, True)
        if not go_on():
            break
        new_value, new_gradient, guess = evaluate(x + step)
        if np.isfinite(new_value):
            bfgs_update(information, step, gradient - new_gradient)
        rise = (gradient + new_gradient) @ step / 2
        if gain > 0 and (new_value > value or (rise > 0 and new_value > value - 0.5)):
            if new_value - value > 30:
                information = guess  # so far from the peak, what was learnt is stale
            x, value, gradient = x + step, new_value, new_gradient
            radius = min(1.5 * radius, 1.5)
        else:
            radius = 0.4 * np.abs(step).max()
    return Peak(x, value, n_iter, False)

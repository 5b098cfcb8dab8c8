"""Maximise a sum of per-series log-likelihoods whose quadrature moves with the parameters.

The value is then a little noisy, which breaks the line searches of general optimisers; this one steers by
the gradient, starts from the outer product of the series' scores, and only refuses steps that clearly fall.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_MOST_STEPS = 150


class Peak(NamedTuple):
    x: NDArray[np.float64]
    value: float
    n_iter: int
    converged: bool


def _step(information: NDArray, gradient: NDArray, low: NDArray, high: NDArray, radius: float) -> NDArray:
    """Newton's step, damped until it fits the radius, with coordinates that reach a bound left on it."""
    step, free = np.zeros(len(gradient)), np.ones(len(gradient), dtype=bool)
    while free.any():
        values, vectors = np.linalg.eigh(information[np.ix_(free, free)])
        along = vectors.T @ (gradient - information[:, ~free] @ step[~free])[free]
        for damping in [0, *np.geomspace(1e-3, 1e9, 70)]:
            step[free] = vectors @ (along / (np.maximum(values, 1e-6) + damping))
            if np.abs(step[free]).max() <= radius:
                break
        outside = (step < low) | (step > high)
        if not outside.any():
            break
        step, free = np.clip(step, low, high), free & ~outside
    return step


def ascend(
    evaluate: Callable[[NDArray], tuple[float, NDArray, NDArray]],
    x: NDArray,
    bounds: NDArray,
    tolerance: float,
) -> Peak:
    """``evaluate`` gives the value, its gradient and a guess at the information."""
    value, gradient, information = evaluate(x)
    radius = 1.0
    for n_iter in range(1, _MOST_STEPS):
        step = _step(information, gradient, bounds[0] - x, bounds[1] - x, radius)
        gain = gradient @ step - step @ information @ step / 2
        if not len(x) or abs(gain) < tolerance:
            return Peak(x, value, n_iter, True)
        new_value, new_gradient, guess = evaluate(x + step)
        expected, seen = information @ step, gradient - new_gradient
        modelled = expected @ step
        if np.isfinite(new_value):
            # BFGS with Powell's damping.
            share = 1 if seen @ step > 0.2 * modelled else 0.8 * modelled / (modelled - seen @ step)
            seen = share * seen + (1 - share) * expected
            information = (
                information + np.outer(seen, seen) / (seen @ step) - np.outer(expected, expected) / modelled
            )
        rise = (gradient + new_gradient) @ step / 2
        if gain > 0 and (new_value > value or (rise > 0 and new_value > value - 0.5)):
            if new_value - value > 30:
                information = guess  # so far from the peak, what was learnt is stale
            x, value, gradient = x + step, new_value, new_gradient
            radius = min(1.5 * radius, 1.5)
        else:
            radius = 0.4 * np.abs(step).max()
    return Peak(x, value, _MOST_STEPS, False)

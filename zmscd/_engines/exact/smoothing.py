"""The filtered and smoothed laws of the intensity, with bands, and what they say of each count."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines.exact.filtering import Steps, log_scale, rows_of
from zmscd._engines.fits import Fits

_BAND_GRADE = 2  # quantiles are interpolated between nodes, so they need more than a likelihood does


class Smoothed(NamedTuple):
    """One row a step. ``excess_zero`` is the chance that the count, seen or missing, is an excess zero."""

    filtered_mean: NDArray[np.float64]
    filtered_variance: NDArray[np.float64]
    filtered_quantiles: NDArray[np.float64]
    smoothed_mean: NDArray[np.float64]
    smoothed_variance: NDArray[np.float64]
    smoothed_quantiles: NDArray[np.float64]
    excess_zero: NDArray[np.float64]
    expected_count: NDArray[np.float64]


def smooth(fits: Fits, chunk: Batch, quantiles: Sequence[float] | NDArray = ()) -> Smoothed:
    """``expected_count`` is the count itself, or where that is missing its mean given all the others."""
    levels = np.asarray(quantiles, dtype=np.float64)
    parts = [_smooth_one(fits[i : i + 1], chunk.chunk(i, i + 1), levels) for i in range(len(fits))]
    return Smoothed(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _smooth_one(fits: Fits, series: Batch, levels: NDArray) -> Smoothed:
    y, rows, log_s = series.counts, rows_of(fits, series), log_scale(fits, series)
    n, n_rows = len(y), len(rows.parameters)
    if not n or not n_rows:
        nothing = np.full(n, np.nan)
        law = nothing, nothing, np.full((n, len(levels)), np.nan)
        return Smoothed(*law, *law, nothing, nothing)
    scale = np.ones(n) if log_s is None else np.exp(log_s)
    steps = Steps(fits, series, rows)
    shares = np.exp(steps.shares(steps.log_weight_after)).reshape(n_rows, n, 1)
    offsets, all_nodes, matrices = rows.grid(fits.spec, series, log_s).trace(True, _BAND_GRADE)
    nodes = np.split(all_nodes, offsets[1:-1])
    laws = [part.reshape(2, n, -1) for part in np.split(matrices, 2 * n * offsets[1:-1])]
    filtered = [law[0] * share for law, share in zip(laws, shares, strict=True)]
    smoothed = [law[1] * share[-1] for law, share in zip(laws, shares, strict=True)]
    excess, expected = np.zeros(n), np.zeros(n)
    open_steps = ~(y > 0)
    for parameters, u, weights in zip(rows.parameters, nodes, smoothed, strict=True):
        is_excess, mean = _given_intensity(
            parameters, fits.spec.c, scale[open_steps, None] * u, y[open_steps]
        )
        excess[open_steps] += np.sum(weights[open_steps] * is_excess, axis=1)
        expected[open_steps] += np.sum(weights[open_steps] * mean, axis=1)
    return Smoothed(
        *_describe(nodes, filtered, scale, levels),
        *_describe(nodes, smoothed, scale, levels),
        np.clip(excess, 0, 1),
        np.where(np.isnan(y), np.maximum(expected, 0), y),
    )


def _given_intensity(parameters: NDArray, c: int, intensity: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    """Return the chance of an excess zero and the mean count. A series that is off has only excess zeros."""
    omega, dispersion = parameters[Column.OMEGA], parameters[Column.A] * intensity**c + 1e-100
    log_zero = -intensity * np.log1p(dispersion) / dispersion
    mean = intensity * np.minimum(1 - omega, 1 / np.maximum(-np.expm1(log_zero), 1e-300))
    excess = np.zeros_like(intensity)
    if omega > 0:
        excess += np.where(y[:, None] == 0, omega / (omega + (1 - omega) * np.exp(log_zero)), omega)
    return np.where(intensity == 0, 1, excess), mean


def _describe(
    nodes: list[NDArray], weights: list[NDArray], scale: NDArray, levels: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    mean, square = (sum(w @ u**power for u, w in zip(nodes, weights, strict=True)) for power in (1, 2))
    variance = np.maximum(square - mean**2, 0)
    return (
        scale * np.maximum(mean, 0),
        scale**2 * variance,
        scale[:, None] * _quantiles(nodes, weights, levels),
    )


def _quantiles(nodes: list[NDArray], weights: list[NDArray], levels: NDArray) -> NDArray[np.float64]:
    """Each node's weight is spread evenly in √u over its cell."""
    n = len(weights[0])
    if not len(levels):
        return np.empty((n, 0))
    roots = [np.sqrt(u) for u in nodes]
    edges = [
        np.concatenate([[0], (v[1:] + v[:-1]) / 2 * (v[:-1] > 0), [1.5 * v[-1] - 0.5 * v[-2]]]) for v in roots
    ]
    common = np.sort(np.concatenate([edge[1:] for edge in edges]))[:: len(edges)]
    cdf = np.zeros((n, len(common)))
    for edge, weight in zip(edges, weights, strict=True):
        below = np.hstack([np.zeros((n, 1)), np.cumsum(weight, axis=1)])
        place = np.interp(common, edge, np.arange(len(edge)))
        cell = np.minimum(place.astype(int), len(edge) - 2)
        cdf += below[:, cell] + (place - cell) * weight[:, cell]
    common = np.concatenate([[0], common])
    cdf = np.maximum.accumulate(np.hstack([np.zeros((n, 1)), cdf / cdf[:, -1:]]), axis=1)
    upper = np.clip((cdf[:, :, None] < levels).sum(axis=1), 1, len(common) - 1)
    low, high = (np.take_along_axis(cdf, place, axis=1) for place in (upper - 1, upper))
    share = np.clip((levels - low) / np.maximum(high - low, 1e-300), 0, 1)
    return (common[upper - 1] + share * (common[upper] - common[upper - 1])) ** 2

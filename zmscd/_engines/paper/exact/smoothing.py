"""The filtered and smoothed distributions of the intensity, with bands, and what they say of each count."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.exact.filtering import rows_of
from zmscd._engines.paper.fits import Fits
from zmscd.families import _Family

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
    y, rows, scale, omega = series.counts, rows_of(fits, series), fits.scale(series), fits.omega(series)
    n, n_rows = len(y), len(rows.parameters)
    if not n or not n_rows:
        nothing = np.full(n, np.nan)
        described = nothing, nothing, np.full((n, len(levels)), np.nan)
        return Smoothed(*described, *described, nothing, nothing)
    scale, record = np.ones(n) if scale is None else scale, np.empty((n_rows * n, 4))
    offsets, all_nodes, matrices = rows.filter_of(fits, series).trace(True, _BAND_GRADE, record)
    log_shares = rows.log_weight[:, None] + record[:, 1].reshape(n_rows, n)
    shares = np.exp(log_shares - np.logaddexp.reduce(log_shares))[:, :, None]
    nodes = np.split(all_nodes, offsets[1:-1])
    weights = [part.reshape(2, n, -1) for part in np.split(matrices, 2 * n * offsets[1:-1])]
    filtered = [both[0] * share for both, share in zip(weights, shares, strict=True)]
    smoothed = [both[1] * share[-1] for both, share in zip(weights, shares, strict=True)]
    excess, expected = np.zeros(n), np.zeros(n)
    zeros, missing = y == 0, np.isnan(y)
    for row, u, weight in zip(map(Blocks, rows.parameters), nodes, smoothed, strict=True):
        # The family takes a negative ω, and `added` a positive one, which may vary.
        added = np.full(n, max(row.omega, 0)) if omega is None else omega
        family = fits.spec.family_class._from_values(min(float(row.omega), 0), float(row.a), fits.spec.c)
        is_excess = _excess_given_zero(family, added[zeros, None], scale[zeros, None] * u)
        excess[zeros] += np.sum(weight[zeros] * is_excess, axis=1)
        excess[missing] += np.sum(weight[missing] * np.where(u == 0, 1, added[missing, None]), axis=1)
        means = family.mean(scale[missing, None] * u)
        expected[missing] += (1 - added[missing]) * np.sum(weight[missing] * means, axis=1)
    return Smoothed(
        *_describe(nodes, filtered, scale, levels),
        *_describe(nodes, smoothed, scale, levels),
        np.clip(excess, 0, 1),
        np.where(np.isnan(y), np.maximum(expected, 0), y),
    )


def _excess_given_zero(family: _Family, added: NDArray, intensity: NDArray) -> NDArray[np.float64]:
    """A series that is off, at the intensity 0, has only excess zeros."""
    chance = added / np.maximum(added + (1 - added) * family.pmf(0, intensity), 1e-300)
    return np.where(intensity == 0, 1, chance)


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

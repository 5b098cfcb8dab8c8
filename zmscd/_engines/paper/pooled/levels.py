"""Integrate a pooled series over its level and class: each node of the quadrature is a row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.pooled.pool import LEVEL, MAX_CLASSES, Pool, a_is_relative
from zmscd._engines.paper.spec import Spec

_MOST_PRIOR_NODES = 61


class Evidence(NamedTuple):
    """For each series and class, a normal approximation to the log-likelihood of the level.

    It is ``pull``·level − ``precision``·level²/2.
    """

    pull: NDArray[np.float64]
    precision: NDArray[np.float64]


class Nodes(NamedTuple):
    """Rows, with each one's class, level, standard normal node and weight, and derivatives by its traits."""

    rows: Mixtures
    classes: NDArray[np.int64]
    levels: NDArray[np.float64]
    standard: NDArray[np.float64]
    mass: NDArray[np.float64]
    slopes: NDArray[np.float64]


def _in_class(spec: Spec, pools: Pool, levels: NDArray, each: int) -> Blocks:
    return Blocks(pools.row_parameters(spec, levels, np.full(len(levels), each))[0])


def guess_evidence(spec: Spec, pools: Pool, chunk: Batch, log_scale: NDArray | None) -> Evidence:
    """Judge the level by the series' mean."""
    series, seen = np.repeat(np.arange(len(chunk)), chunk.lengths), ~np.isnan(chunk.counts)
    scale = np.ones(len(series)) if log_scale is None else np.exp(log_scale)
    n, total, exposure = (
        np.bincount(series[seen], x[seen], len(chunk)) for x in (np.ones(len(series)), chunk.counts, scale)
    )
    level = np.log((total + 0.5) / np.maximum(exposure, 1e-300)) * (n > 0)
    pull, precision = np.zeros((2, len(chunk), MAX_CLASSES))
    for each in range(MAX_CLASSES):
        omega, _, rho, shape, _, _ = _in_class(spec, pools, level, each).base.T
        variance = np.log1p(shape) / (1 + n * (1 - rho) / (1 + rho)) + 1 / (total + 0.5) + 0.01 / (n + 1)
        precision[:, each] = (n > 0) / variance
        pull[:, each] = precision[:, each] * (level - np.log1p(-np.maximum(omega, 0)))
    return Evidence(pull, precision)


def _posterior(pools: Pool, evidence: Evidence) -> tuple[NDArray, NDArray]:
    prior_precision = np.exp(-2 * pools.estimates.log_spread[:, None])
    precision = evidence.precision + prior_precision
    return (
        evidence.pull + prior_precision * pools.estimates.mean_level[:, None]
    ) / precision, precision**-0.5


def _nodes(
    spec: Spec, pools: Pool, evidence: Evidence, sizes: NDArray, rules: dict[int, tuple[NDArray, NDArray]]
) -> Nodes:
    """Give series ``i`` the normal rule ``rules[sizes[i]]`` in each class, moved to its posterior."""
    n_classes = np.where(sizes > 0, pools.n_classes, 0).astype(np.int64)
    if not np.isnan(spec.held[LEVEL]):
        sizes, rules = np.minimum(sizes, 1), {1: (np.zeros(1), np.ones(1))}
    counts = sizes * n_classes
    series = np.repeat(np.arange(len(sizes)), counts)
    classes, place = np.divmod(ragged_positions(np.zeros_like(counts), counts)[0], sizes[series])
    standard, mass = np.zeros((2, len(series)))
    for size, (points, weights) in rules.items():
        chosen = sizes[series] == size
        standard[chosen], mass[chosen] = points[place[chosen]], weights[place[chosen]]
    centre, spread = (values[series, classes] for values in _posterior(pools, evidence))
    levels, own = centre + spread * standard, pools[series]
    log_weight = class_weights = pools.class_log_weights()[series, classes]
    if np.isnan(spec.held[LEVEL]):
        distance = (levels - own.estimates.mean_level) * np.exp(-own.estimates.log_spread)
        log_weight = (
            class_weights + np.log(mass * spread) - own.estimates.log_spread + (standard**2 - distance**2) / 2
        )
    else:
        levels = own.estimates.mean_level
    parameters, switches, slopes = own.row_parameters(spec, levels, classes)
    return Nodes(
        Mixtures.unstarted(counts, parameters, switches, log_weight), classes, levels, standard, mass, slopes
    )


def posterior_nodes(spec: Spec, pools: Pool, evidence: Evidence, sizes: NDArray) -> Nodes:
    """Adaptive Gauss–Hermite quadrature with ``sizes[i]`` levels a class for series ``i``."""
    rules = {}
    for size in np.unique(sizes[sizes > 0]).tolist():
        points, weights = np.polynomial.hermite_e.hermegauss(size)
        rules[size] = points, weights / weights.sum()
    return _nodes(spec, pools, evidence, sizes, rules)


def prior_rows(spec: Spec, pools: Pool, wanted: NDArray) -> Mixtures:
    """Rows for series that have seen no count, with levels so close that their counts' pmfs overlap."""
    high = pools.estimates.mean_level + np.exp(pools.estimates.log_spread)
    _, mu, _, shape, a, _ = _in_class(spec, pools, high, 0).base.T
    width = np.sqrt(np.log1p(shape) + a * a_is_relative(spec) + 1 / mu) / np.exp(pools.estimates.log_spread)
    sizes = np.where(wanted, np.clip(np.ceil(8 / width), 13, _MOST_PRIOR_NODES), 0).astype(np.int64)
    rules = {}
    for size in np.unique(sizes[wanted]).tolist():
        points = np.linspace(-4.5, 4.5, size)
        rules[size] = points, np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum()
    nothing = np.zeros((len(wanted), MAX_CLASSES))
    return _nodes(spec, pools, Evidence(nothing, nothing), sizes, rules).rows


def trait_scores(nodes: Nodes, gradient: NDArray, by_switch: NDArray) -> NDArray[np.float64]:
    """Turn the kernel's gradient into one by the traits."""
    return np.hstack([Blocks(gradient).base, by_switch]) * nodes.slopes


def revise_evidence(pools: Pool, evidence: Evidence, nodes: Nodes, scores: NDArray) -> Evidence:
    """Fit a line to the derivative of the log-likelihood over the nodes, as variational Bayes does."""
    series = nodes.rows.series
    by_level = scores[:, LEVEL] + np.sum(scores * pools.estimates.slope[series], axis=1)
    cell, shape = series * MAX_CLASSES + nodes.classes, evidence.pull.shape
    mean, tilt = (
        np.bincount(cell, nodes.mass * np.nan_to_num(by_level) * x, evidence.pull.size).reshape(shape)
        for x in (1, nodes.standard)
    )
    centre, spread = _posterior(pools, evidence)
    prior_precision = np.exp(-2 * pools.estimates.log_spread[:, None])
    # The line holds only near the nodes, so the centre and the spread move by limited amounts.
    total = np.clip(prior_precision + np.maximum(-tilt / spread, 0), 0.1 / spread**2, 25 / spread**2)
    total = np.maximum(total, prior_precision)
    drift = (mean - prior_precision * (centre - pools.estimates.mean_level[:, None])) / total
    centre = centre + np.clip(drift, -np.maximum(3 * spread, 0.5), np.maximum(3 * spread, 0.5))
    return Evidence(
        total * centre - prior_precision * pools.estimates.mean_level[:, None], total - prior_precision
    )


def fitted_rows(
    spec: Spec, pools: Pool, chunk: Batch, log_scale: NDArray | None, wanted: NDArray
) -> Mixtures:
    """Rows for the levels that each series' counts leave possible."""
    evidence = guess_evidence(spec, pools, chunk, log_scale)
    moving = wanted & np.isnan(spec.held[LEVEL])
    needed = np.any(pools.estimates.slope != 0, axis=0).view(np.uint8)
    for _ in range(10):
        if not moving.any():
            break
        nodes = posterior_nodes(spec, pools, evidence, 2 * moving)
        _, *gradients = nodes.rows.grid(spec, chunk, log_scale).score(needed, 0)
        revised = revise_evidence(pools, evidence, nodes, trait_scores(nodes, *gradients))
        (before, width), (after, spread) = _posterior(pools, evidence), _posterior(pools, revised)
        evidence = Evidence(
            *(np.where(moving[:, None], *pair) for pair in zip(revised, evidence, strict=True))
        )
        moved = (np.abs(after - before) > 1.5 * spread) | (np.abs(np.log(spread / width)) > 0.7)
        moving &= np.any(moved & (np.arange(MAX_CLASSES) < pools.n_classes[:, None]), axis=1)
    seen = chunk.count_observed()
    # A short series may yet be moved far by updates.
    return posterior_nodes(spec, pools, evidence, np.where(seen < 12, 9, 5) * wanted).rows

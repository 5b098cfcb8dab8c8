"""Integrate a pooled series over its level and class: each node of the quadrature is a row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column
from zmscd._data.batch import Batch, ragged_positions
from zmscd._engines.exact.rows import Rows
from zmscd._engines.pooled import pool
from zmscd._engines.spec import Spec

_MOST_PRIOR_NODES = 61


class Evidence(NamedTuple):
    """For each series and class, a normal approximation to the log-likelihood of the level.

    It is ``pull``·level − ``precision``·level²/2.
    """

    pull: NDArray[np.float64]
    precision: NDArray[np.float64]


class Nodes(NamedTuple):
    """Rows, with each one's class, level, standard normal node and weight, and derivatives by its traits."""

    rows: Rows
    classes: NDArray[np.int64]
    levels: NDArray[np.float64]
    standard: NDArray[np.float64]
    mass: NDArray[np.float64]
    slopes: NDArray[np.float64]


def _at_mean_level(spec: Spec, pools: NDArray, levels: NDArray, each: int) -> NDArray[np.float64]:
    return pool.row_parameters(spec, pools, levels, np.full(len(pools), each))[0]


def guess_evidence(spec: Spec, pools: NDArray, chunk: Batch, log_scale: NDArray | None) -> Evidence:
    """Judge the level by the series' mean."""
    series, seen = np.repeat(np.arange(len(chunk)), chunk.lengths), ~np.isnan(chunk.counts)
    scale = np.ones(len(series)) if log_scale is None else np.exp(log_scale)
    n, total, exposure = (
        np.bincount(series[seen], x[seen], len(chunk)) for x in (np.ones(len(series)), chunk.counts, scale)
    )
    level = np.log((total + 0.5) / np.maximum(exposure, 1e-300)) * (n > 0)
    pull, precision = np.zeros((2, len(chunk), pool.MAX_CLASSES))
    for each in range(pool.MAX_CLASSES):
        omega, _, rho, shape, _, _ = _at_mean_level(spec, pools, level, each)[:, : Column.N_BASE].T
        variance = np.log1p(shape) / (1 + n * (1 - rho) / (1 + rho)) + 1 / (total + 0.5) + 0.01 / (n + 1)
        precision[:, each] = (n > 0) / variance
        pull[:, each] = precision[:, each] * (level - np.log1p(-np.maximum(omega, 0)))
    return Evidence(pull, precision)


def _posterior(pools: NDArray, evidence: Evidence) -> tuple[NDArray, NDArray]:
    prior_precision = np.exp(-2 * pools[:, pool.LOG_SPREAD, None])
    precision = evidence.precision + prior_precision
    return (evidence.pull + prior_precision * pools[:, pool.MEAN_LEVEL, None]) / precision, precision**-0.5


def _nodes(
    spec: Spec, pools: NDArray, evidence: Evidence, sizes: NDArray, rules: dict[int, tuple[NDArray, NDArray]]
) -> Nodes:
    """Give series ``i`` the normal rule ``rules[sizes[i]]`` in each class, moved to its posterior."""
    n_classes = np.where(sizes > 0, pools[:, pool.N_CLASSES], 0).astype(np.int64)
    if not np.isnan(spec.held[Column.MU]):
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
    log_weight = class_weights = pool.class_log_weights(pools)[series, classes]
    if np.isnan(spec.held[Column.MU]):
        distance = (levels - own[:, pool.MEAN_LEVEL]) * np.exp(-own[:, pool.LOG_SPREAD])
        log_weight = (
            class_weights + np.log(mass * spread) - own[:, pool.LOG_SPREAD] + (standard**2 - distance**2) / 2
        )
    else:
        levels = own[:, pool.MEAN_LEVEL]
    parameters, switches, slopes = pool.row_parameters(spec, own, levels, classes)
    return Nodes(
        Rows.unstarted(counts, parameters, switches, log_weight), classes, levels, standard, mass, slopes
    )


def posterior_nodes(spec: Spec, pools: NDArray, evidence: Evidence, sizes: NDArray) -> Nodes:
    """Adaptive Gauss–Hermite quadrature with ``sizes[i]`` levels a class for series ``i``."""
    rules = {}
    for size in np.unique(sizes[sizes > 0]).tolist():
        points, weights = np.polynomial.hermite_e.hermegauss(size)
        rules[size] = points, weights / weights.sum()
    return _nodes(spec, pools, evidence, sizes, rules)


def prior_rows(spec: Spec, pools: NDArray, wanted: NDArray) -> Rows:
    """Rows for series that have seen no count, with levels so close that their counts' laws overlap."""
    high = pools[:, pool.MEAN_LEVEL] + np.exp(pools[:, pool.LOG_SPREAD])
    _, mu, _, shape, a, _ = _at_mean_level(spec, pools, high, 0)[:, : Column.N_BASE].T
    width = np.sqrt(np.log1p(shape) + a * spec.c + 1 / mu) / np.exp(pools[:, pool.LOG_SPREAD])
    sizes = np.where(wanted, np.clip(np.ceil(8 / width), 13, _MOST_PRIOR_NODES), 0).astype(np.int64)
    rules = {}
    for size in np.unique(sizes[wanted]).tolist():
        points = np.linspace(-4.5, 4.5, size)
        rules[size] = points, np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum()
    nothing = np.zeros((len(pools), pool.MAX_CLASSES))
    return _nodes(spec, pools, Evidence(nothing, nothing), sizes, rules).rows


def trait_scores(nodes: Nodes, gradient: NDArray) -> NDArray[np.float64]:
    """Turn the kernel's gradient into one by the traits."""
    return np.hstack([gradient[:, : Column.N_BASE], gradient[:, -2:]]) * nodes.slopes


def revise_evidence(pools: NDArray, evidence: Evidence, nodes: Nodes, scores: NDArray) -> Evidence:
    """Fit a line to the derivative of the log-likelihood over the nodes, as variational Bayes does."""
    series = nodes.rows.series
    by_level = scores[:, pool.LEVEL] + np.sum(scores * pools[:, pool.SLOPE][series], axis=1)
    cell, shape = series * pool.MAX_CLASSES + nodes.classes, evidence.pull.shape
    mean, tilt = (
        np.bincount(cell, nodes.mass * np.nan_to_num(by_level) * x, evidence.pull.size).reshape(shape)
        for x in (1, nodes.standard)
    )
    centre, spread = _posterior(pools, evidence)
    prior_precision = np.exp(-2 * pools[:, pool.LOG_SPREAD, None])
    # The line holds only near the nodes, so the centre and the spread move by limited amounts.
    total = np.clip(prior_precision + np.maximum(-tilt / spread, 0), 0.1 / spread**2, 25 / spread**2)
    total = np.maximum(total, prior_precision)
    drift = (mean - prior_precision * (centre - pools[:, pool.MEAN_LEVEL, None])) / total
    centre = centre + np.clip(drift, -np.maximum(3 * spread, 0.5), np.maximum(3 * spread, 0.5))
    return Evidence(
        total * centre - prior_precision * pools[:, pool.MEAN_LEVEL, None], total - prior_precision
    )


def fitted_rows(spec: Spec, pools: NDArray, chunk: Batch, log_scale: NDArray | None, wanted: NDArray) -> Rows:
    """Rows for the levels that each series' counts leave possible."""
    evidence = guess_evidence(spec, pools, chunk, log_scale)
    moving = wanted & np.isnan(spec.held[Column.MU])
    needed = np.zeros(pools.shape[1], dtype=np.uint8)
    needed[: Column.N_BASE] = np.any(pools[:, pool.SLOPE[: Column.N_BASE]] != 0, axis=0)
    for _ in range(10):
        if not moving.any():
            break
        nodes = posterior_nodes(spec, pools, evidence, 2 * moving)
        _, gradient = nodes.rows.grid(spec, chunk, log_scale).score(needed, 0)
        revised = revise_evidence(pools, evidence, nodes, trait_scores(nodes, gradient))
        (before, width), (after, spread) = _posterior(pools, evidence), _posterior(pools, revised)
        evidence = Evidence(
            *(np.where(moving[:, None], *pair) for pair in zip(revised, evidence, strict=True))
        )
        moved = (np.abs(after - before) > 1.5 * spread) | (np.abs(np.log(spread / width)) > 0.7)
        moving &= np.any(moved & (np.arange(pool.MAX_CLASSES) < pools[:, pool.N_CLASSES, None]), axis=1)
    seen = chunk.count_observed()
    # A short series may yet be moved far by updates.
    return posterior_nodes(spec, pools, evidence, np.where(seen < 12, 9, 5) * wanted).rows

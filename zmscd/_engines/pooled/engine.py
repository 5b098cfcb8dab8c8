"""Fit a panel whose series share one law: estimate it from a sample, then condition each series on it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column, Flag
from zmscd._data.batch import Batch
from zmscd._engines.exact.filtering import log_scale, rows_of, screen
from zmscd._engines.fits import Fits
from zmscd._engines.pooled import estimation as pool_fit
from zmscd._engines.pooled import pool
from zmscd._engines.spec import Spec
from zmscd._engines.status import UNFITTED
from zmscd._util.threads import Threads, split

SAMPLE_SIZE = 500
_CHUNK_STEPS = 8_000


def fit(
    spec: Spec, batch: Batch, threads: Threads, groups: NDArray | None = None, keys: NDArray | None = None
) -> Fits:
    """``groups`` has a code from 0 for each series. For ``keys``, see ``sample``."""
    keys = _scramble(np.arange(len(batch), dtype=np.uint64)) if keys is None else keys
    if groups is None:
        return condition(spec, estimate(spec, batch.take(sample(batch, keys)), threads), batch, threads)
    order = np.argsort(groups, kind="stable")
    laws = []
    for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        group = batch.take(members)
        laws.append(estimate(spec, group.take(sample(group, keys[members])), threads))
    return condition(spec, np.array(laws)[np.unique(groups, return_inverse=True)[1]], batch, threads)


def sample(batch: Batch, keys: NDArray) -> NDArray[np.int64]:
    """Return the usable series with the smallest keys.

    With a hash of the ids for keys, the sample does not depend on the order or the partitions of a panel.
    """
    order, chosen = np.argsort(keys, kind="stable"), np.empty(0, dtype=np.int64)
    for first in range(0, len(order), SAMPLE_SIZE):
        candidates = order[first : first + SAMPLE_SIZE]
        part = Batch(batch.counts, batch.offsets).take(candidates)
        chosen = np.append(chosen, candidates[(part.count_observed() > 0) & (screen(part) == 0)])
        if len(chosen) >= SAMPLE_SIZE:
            break
    return chosen[:SAMPLE_SIZE]


def estimate(spec: Spec, sample: Batch, threads: Threads) -> NDArray[np.float64]:
    """Return the panel's law. It depends on the sample's counts, and not on their order."""
    counts = np.nan_to_num(sample.counts.astype(np.float64), nan=0.5).view(np.uint64)
    places = (np.arange(len(counts)) - np.repeat(sample.offsets[:-1], sample.lengths)).astype(np.uint64)
    keys = np.diff(np.append(np.uint64(0), np.cumsum(_scramble(counts + _scramble(places))))[sample.offsets])
    order = np.argsort(keys, kind="stable")
    # Equal series are spread apart, so that the first few are a fair sample of all.
    repeats = (np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])).astype(np.uint64)
    order = order[np.argsort(_scramble(keys[order] + repeats), kind="stable")]
    return pool_fit.estimate(replace(spec, method="ml"), sample.take(order), threads)


def condition(spec: Spec, laws: NDArray, batch: Batch, threads: Threads) -> Fits:
    """Return each series' fit under a law, or under its own row of ``laws``."""
    spec, pools = replace(spec, method="ml"), np.broadcast_to(laws, (len(batch), laws.shape[-1]))
    parts = threads.map(
        lambda first, last: _condition(spec, pools[first:last].copy(), batch.chunk(first, last)),
        split(batch.offsets, _CHUNK_STEPS),
    )
    return Fits.concatenate(parts)


def _condition(spec: Spec, pools: NDArray, chunk: Batch) -> Fits:
    n_observed = chunk.count_observed()
    flags = pools[:, pool.FLAGS].astype(np.int32) | screen(chunk)
    flags[(n_observed > 0) & (chunk.count(chunk.counts > 0) == 0)] |= Flag.ALL_ZERO
    flags[(n_observed == 0) & (flags & UNFITTED == 0)] |= Flag.TOO_SHORT
    typical = pool.row_parameters(spec, pools, pools[:, pool.MEAN_LEVEL], np.zeros(len(pools), dtype=int))[0]
    fits = replace(
        Fits.known(spec, typical),
        shift=pools[:, pool.SHIFT],
        flags=flags,
        n_iter=pools[:, pool.N_ITER].astype(np.int32),
        n_observed=n_observed,
        pool=pools,
    )
    rows = rows_of(fits, chunk)
    grades = pools[rows.series, pool.GRADE].astype(np.int64)
    loglik, _, _, laws = rows.grid(spec, chunk, log_scale(fits, chunk)).run(None, grades)
    rows, total = rows.with_laws(laws).mix(loglik)
    parameters = fits.parameters.copy()
    for column in (Column.MU, Column.SHAPE, Column.A):
        varies = pools[:, [pool.SLOPE[column], *pool.CONTRAST[:, column]]].any(axis=1) | (column == Column.MU)
        mean = np.bincount(rows.series, np.exp(rows.log_weight) * rows.parameters[:, column], len(chunk))
        parameters[:, column] = np.where(varies & np.isnan(spec.held[column]), mean, parameters[:, column])
    parameters[flags & UNFITTED != 0] = np.nan
    return replace(fits, parameters=parameters, loglik=total, states=rows.pack().blank(n_observed == 0))


def _scramble(x: NDArray) -> NDArray[np.uint64]:
    """The SplitMix64 hash."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))

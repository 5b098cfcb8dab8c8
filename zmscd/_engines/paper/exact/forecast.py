"""Hand the exact filter's weights to a forecast, which asks for them a run of series at a time."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions, running_total
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.exact.chains import Chains
from zmscd._engines.paper.exact.filtering import Steps, rows_of
from zmscd._engines.paper.exact.source import GridSource
from zmscd._engines.paper.fits import Fits
from zmscd._forecast import Forecast
from zmscd._util.threads import Threads, split

_CHUNK_STEPS = 10_000


def forecast(
    fits: Fits, horizon: int, scale: NDArray | None, threads: Threads, omega: NDArray | None = None
) -> Forecast:
    return Forecast(_source(fits, scale, omega, None, horizon), (len(fits), horizon), threads)


def one_step(fits: Fits, batch: Batch, threads: Threads) -> Forecast:
    edges = batch.offsets[split(batch.offsets, _CHUNK_STEPS)]
    edges = np.unique(edges) if edges[-1] else np.zeros(2, dtype=np.int64)
    scale, omega = (None if x is None else x[:, None] for x in (fits.scale(batch), fits.omega(batch)))
    model, chains = (fits.spec.process, fits.spec.family_code), partial(_step_chains, fits, batch)
    source = GridSource(*model, chains, edges, int(edges[-1]), 1, scale, omega)
    return Forecast(source, (source.n_series, 1), threads)._flatten()


def _source(
    fits: Fits, scale: NDArray | None, omega: NDArray | None, series: NDArray | None, horizon: int
) -> GridSource:
    """Return the source of these series, or of all."""
    if series is not None:
        fits = fits[series]
        scale, omega = (None if x is None else x[series, :horizon].copy() for x in (scale, omega))
    edges = np.append(np.arange(0, max(len(fits), 1), 32 if fits.spec.pooled else 128), len(fits))
    model, chains = (fits.spec.process, fits.spec.family_code), partial(_coming_chains, fits, scale)
    remake = partial(_source, fits, scale, omega)
    return GridSource(*model, chains, edges, len(fits), horizon, scale, omega, remake)


def _coming_chains(fits: Fits, scale: NDArray | None, first: int, last: int, transitions: bool) -> Chains:
    rows = rows_of(fits[first:last])
    largest = np.ones(last - first) if scale is None else np.nan_to_num(scale[first:last].max(axis=1))
    grid = rows.grid(fits.spec, Batch(np.empty(0), np.zeros(last - first + 1, dtype=np.int64)))
    # The errors of a pooled series' many rows average out, most of all those at the kink of deflation.
    grades = (0, 1) if fits.spec.pooled else (1, 4)
    offsets, nodes, weights, matrices = grid.look_ahead(largest[rows.series], transitions, *grades)
    shares = np.exp(rows.mix(np.zeros(len(rows.log_weight)))[0].log_weight)
    weights *= np.repeat(shares, np.diff(offsets))
    parameters = Blocks(rows.parameters).base.copy()
    if not fits.spec.pooled:
        # That of a discontinued series has been raised since its state was made.
        Blocks(parameters).omega[:] = fits.blocks.omega[first + rows.series]
    return Chains(rows.offsets, parameters, rows.switches, offsets, nodes, weights, matrices)


def _step_chains(fits: Fits, batch: Batch, first: int, last: int, transitions: bool) -> Chains:
    """Return the predicted weights of u at the batch's steps ``first`` to ``last - 1``, each as a series."""
    low = int(np.searchsorted(batch.offsets, first, side="right")) - 1
    high = max(int(np.searchsorted(batch.offsets, last, side="left")), low)
    fits, chunk = fits[low:high], batch.chunk(low, high)
    first, last = first - batch.offsets[low], last - batch.offsets[low]
    rows = rows_of(fits)
    steps = Steps(fits, chunk, rows, trace=True)
    node_offsets, nodes, predicted = steps.node_offsets, steps.nodes, steps.predicted
    row = np.repeat(np.arange(len(rows.parameters)), np.diff(steps.offsets))
    sizes = np.diff(node_offsets)[row]
    share = np.exp(steps.shares(steps.log_weight_before))
    wanted = np.flatnonzero((steps.step >= first) & (steps.step < last) & (share > 1e-12))
    wanted = wanted[np.argsort(steps.step[wanted], kind="stable")]
    places, offsets = ragged_positions(running_total(sizes)[wanted], sizes[wanted])
    weights = predicted[places]
    if len(wanted):
        weights *= np.repeat(share[wanted] / np.add.reduceat(weights, offsets[:-1]), sizes[wanted])
    return Chains(
        running_total(np.bincount(steps.step[wanted] - first, minlength=last - first)),
        Blocks(rows.parameters).base[row[wanted]],
        rows.switches[row[wanted]],
        offsets,
        nodes[ragged_positions(node_offsets[row[wanted]], sizes[wanted])[0]],
        weights,
        np.empty(0),
    )

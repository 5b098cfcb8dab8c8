"""The parametric bootstrap: simulate from a fit, and fit every replicate in the batch kernels."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._core.sampling import draw_counts, draw_intensities
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference.delta import public_values
from zmscd._util.threads import Threads

_BLOCK_CELLS = 1 << 22  # bounds the memory, whatever the number of replicates


def replicate(
    fits: Fits, series: Batch, n_boot: int, generator: np.random.Generator, threads: Threads
) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """Return the ``public_values`` and the flags of every replicate."""
    block = max(1, _BLOCK_CELLS // (len(series.counts) * (1 + series.n_covariates)))
    values, flags = [], []
    for done in range(0, n_boot, block):
        refits = operations.fit(
            fits.spec, _simulate(fits, series, min(block, n_boot - done), generator), threads
        )
        values.append(public_values(refits))
        flags.append(refits.flags)
    return np.concatenate(values), np.concatenate(flags)


def _simulate(fits: Fits, series: Batch, n_series: int, generator: np.random.Generator) -> Batch:
    """Draw series with the covariates, the exposure and the missing steps of this one."""
    n, parameters = len(series.counts), fits.blocks.base.copy()
    paths, rows, first = np.empty((n_series, n)), np.zeros(n_series, np.int64), np.full(n_series, np.nan)
    draw_intensities(generator, fits.spec.process, parameters, np.zeros((1, 2)), rows, first, paths)
    if (scale := fits.scale(series)) is not None:
        paths *= scale
    if (omega := fits.omega(series)) is not None:
        paths[generator.random(paths.shape) < omega] = 0
        fits.spec.blocks(parameters).omega[:] = 0
    paths[:, np.isnan(series.counts)] = np.nan
    draw_counts(generator, fits.spec.family_code, parameters, rows, paths)
    return Batch(
        paths.reshape(-1),
        n * np.arange(n_series + 1, dtype=np.int64),
        None if series.covariates is None else np.tile(series.covariates, (n_series, 1)),
        None if series.exposure is None else np.tile(series.exposure, n_series),
    )

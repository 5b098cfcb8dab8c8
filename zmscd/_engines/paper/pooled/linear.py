"""A pool's sample as a linear regression, on which the errors of its coefficients are worked out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct

from zmscd._data.batch import Batch, ragged_positions
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.pooled.pool import Pool, a_is_relative
from zmscd._engines.paper.pooled.shocks import autoregressive_spectrum
from zmscd._engines.paper.spec import Spec

_LEAST_OFFSET, _MOST_OFFSET = 0.5, 100
_MOST_LENGTHS = (
    4  # times wrap around after so many of the longest series, lest scattered ones fill the memory
)


class Linear(NamedTuple):
    """Cosine transforms by series and frequency, in units of the standard deviation that the pool expects.

    ``terms`` has a first axis of covariates. The frequency 0 holds how a series' level differs from the
    others'. ``precisions`` are the squares of the factors that brought the arrays to these units.
    """

    residuals: NDArray[np.float64]
    terms: NDArray[np.float64]
    precisions: NDArray[np.float64]


def linearise(spec: Spec, pool: Pool, sample: Batch, log_scale: NDArray) -> Linear:
    """``log_scale`` is each step's under the pool. Every series has a count."""
    assert sample.covariates is not None
    starts = np.zeros(len(sample), dtype=np.int64) if sample.calendar is None else sample.calendar.first
    seen = ~np.isnan(sample.counts)
    series = np.repeat(np.arange(len(sample)), sample.lengths)[seen]
    _, times = np.unique(ragged_positions(starts, sample.lengths)[0][seen], return_inverse=True)
    n_steps = min(times.max() + 1, _MOST_LENGTHS * sample.lengths.max())
    counts, scale, n_seen = sample.counts[seen], np.exp(log_scale[seen].clip(-50, 50)), np.bincount(series)

    def transformed(values: NDArray) -> tuple[NDArray, NDArray]:
        means, table = np.bincount(series, values) / n_seen, np.zeros((len(sample), n_steps))
        table[series, times % n_steps] = values - means[series]
        return dct(table, norm="ortho"), means

    totals = np.bincount(series, counts) + 0.5
    levels = totals / np.bincount(series, scale)
    classes = np.zeros(len(sample), dtype=int)
    own = Blocks(pool.repeated(len(sample)).row_parameters(spec, np.log(levels), classes)[0])
    lasting = np.log1p(own.shape)
    passing = np.log1p(own.a * a_is_relative(spec)) - np.log1p(-np.maximum(own.omega, 0))
    variances = lasting[:, None] * autoregressive_spectrum(own.rho, n_steps)
    variances += (passing + n_seen / totals)[:, None]
    variances[:, 0] = variances[:, 0] / n_seen + np.exp(2 * pool.estimates.log_spread)
    shares = 1 / variances[:, 0] / np.sum(1 / variances[:, 0])

    def standardised(table: NDArray, means: NDArray) -> NDArray:
        table[:, 0] = means - shares @ means
        return table / np.sqrt(variances)

    offsets = 1 / np.expm1(lasting + passing).clip(1 / _MOST_OFFSET, 1 / _LEAST_OFFSET)
    residuals, _ = transformed(_log_residuals(counts, levels[series] * scale, offsets[series], series))
    terms = np.empty((sample.n_covariates, *residuals.shape))
    for j, column in enumerate(sample.covariates.T):
        terms[j] = standardised(*transformed(column[seen]))
    return Linear(standardised(residuals, np.log(levels)), terms, 1 / variances)


def _log_residuals(counts: NDArray, means: NDArray, offsets: NDArray, series: NDArray) -> NDArray[np.float64]:
    """Return residuals that are linear in small counts and logarithmic in large ones.

    They rise by about 1 with the log intensity. With one over the relative variance as the offset, their mean
    hardly depends on the intensity, so that a real effect does not bias them.
    """
    factors, before = (means + offsets) / means, np.maximum(counts - 1, 0) + offsets
    gains = factors * counts * np.log((counts + offsets) / before)  # by Stein's identity for the Poisson
    totals = np.bincount(series, counts)
    gain = (totals * np.bincount(series, gains) / np.bincount(series) + 1) / (totals + 1)
    return factors * np.log1p((counts - means) / (means + offsets)) / gain[series]

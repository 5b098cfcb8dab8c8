"""How much a persistent intensity widens the intervals of the mean and of slowly changing covariates.

A series with the memory τ holds about n/τ independent pieces of evidence on such a parameter. With few of
them the estimate of ρ, and with it the standard error, is both too low and noisy. So the error is scaled up
to that at a higher ρ, and Student's t replaces the normal distribution. From 100 pieces on nothing changes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr, stdtrit

from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference.delta import public_values
from zmscd._engines.paper.pooled.fits import PooledFits

_ENOUGH_PIECES, _FEW_PIECES = 100, 40
_FEWEST_DEGREES, _MOST_DEGREES = 3, 1e8
_LONGEST_LAG = 2000
# These describe a single count or the dependence itself, so that every step is evidence on them.
_STEPWISE = ("omega", "zero_intercept", "rho", "a", "b", "alpha", "power")


class Reference(NamedTuple):
    """An estimate's error over ``inflation`` times its standard error follows t with these ``degrees``."""

    inflation: NDArray[np.float64]
    degrees: NDArray[np.float64]
    pieces: NDArray[np.float64]

    @property
    def widened(self) -> NDArray[np.bool_]:
        """Mark the intervals that are noticeably wider than the normal distribution's."""
        return self.quantile(95) > 2.05

    def quantile(self, level: float) -> NDArray[np.float64]:
        """Return the half-width, in standard errors, of an interval at a level in percent."""
        return self.inflation * stdtrit(self.degrees, 0.5 + level / 200)

    def pvalue(self, ratio: NDArray) -> NDArray[np.float64]:
        return 2 * stdtr(self.degrees, -np.abs(ratio) / self.inflation)


def reference(fits: Fits, errors: NDArray, slowness: NDArray | None = None) -> Reference:
    """Return arrays shaped as ``errors``. A covariate of unknown ``slowness`` is taken to be slow."""
    columns, blocks = fits.columns(), fits.blocks
    slow = np.zeros(errors.shape)
    slow[:, : len(columns)] = [name not in _STEPWISE for name in columns]
    slow[:, len(columns) :][:, : fits.coefficients.shape[1]] = 1 if slowness is None else slowness
    with np.errstate(all="ignore"):
        omega, spread = np.maximum(blocks.omega, 0), columns["sigma2"] / columns["mu"] ** 2
        noise = (1 / blocks.mu + omega * (1 + spread))[:, None]
        signal = ((1 - omega) * spread)[:, None]
        error = errors[:, list(columns).index("rho")]
        estimated, cautious = (slow * rho[:, None] for rho in (blocks.rho, _cautious_rho(fits, error)))
        memory = (1 + cautious) / (1 - cautious)
        variance = noise + signal * memory
        pieces = fits.n_observed[:, None] / memory
        weight = (
            np.clip((_ENOUGH_PIECES - pieces) / (_ENOUGH_PIECES - _FEW_PIECES), 0, 1) * (error > 0)[:, None]
        )
        inflation = (variance / (noise + signal * (1 + estimated) / (1 - estimated))) ** (weight / 2)
        degrees = pieces / (2.5 * weight * (signal * (memory - 1) / variance) ** 2)
    degrees = np.clip(np.where(np.isnan(degrees), np.inf, degrees), _FEWEST_DEGREES, _MOST_DEGREES)
    if isinstance(fits, PooledFits):  # its errors allow for persistence already
        degrees[:, len(columns) :] = fits.shared_errors(lambda each: each.degrees)
    return Reference(np.where(np.isnan(inflation), 1, inflation), degrees, pieces)


def pvalues(fits: Fits, errors: NDArray, slowness: NDArray | None = None) -> NDArray[np.float64]:
    """Return the two-sided p-values of ``public_values`` against 0; NaN for what is held."""
    with np.errstate(all="ignore"):
        ratios = np.where(np.isinf(errors), 0, public_values(fits) / errors)
    return reference(fits, errors, slowness).pvalue(np.where(errors > 0, ratios, np.nan))


def rho_bias(fits: Fits) -> NDArray[np.float64]:
    """Return about how far ρ is underestimated: Kendall's term for the mean, twice with covariates."""
    return (1 + bool(fits.coefficients.size)) * (1 + 3 * fits.blocks.rho) / np.maximum(fits.n_observed, 1)


def covariate_slowness(fits: Fits, series: Batch) -> NDArray[np.float64]:
    """Return, for each covariate of one series, a number from 0 for noise to 1 for a step or a trend.

    It is the lag-one correlation of the autoregression whose coefficient the intensity would blur as much.
    """
    if series.covariates is None:
        return np.empty(0)
    seen = ~np.isnan(series.counts)
    x = np.where(seen[:, None], series.covariates - series.covariates[seen].mean(axis=0), 0)
    x /= np.maximum(np.abs(x).max(axis=0), 1e-300)
    # Each coefficient is learnt from the part of its covariate that the others do not explain.
    used = np.flatnonzero(
        ~fits.unused_covariates()[0] & ~np.isin(range(x.shape[1]), [*fits.spec.held_coefficients])
    )
    x[:, used] = x[:, used] @ np.linalg.pinv(x[:, used].T @ x[:, used], hermitian=True)
    lags, rho = min(len(x), _LONGEST_LAG), max(fits.parameters[0, Column.RHO], 0.5)
    products = np.fft.irfft(np.abs(np.fft.rfft(x, len(x) + lags, axis=0)) ** 2, len(x) + lags, axis=0)[:lags]
    memory = np.maximum(2 * rho ** np.arange(lags) @ products / np.maximum(products[0], 1e-300) - 1, 1)
    return np.clip((memory - 1) / (memory + 1) / rho, 0, 1)


def _cautious_rho(fits: Fits, error: NDArray) -> NDArray[np.float64]:
    rho = np.minimum(fits.blocks.rho, 1 - 1e-9)
    step = np.nan_to_num((rho_bias(fits) + 0.75 * error) / (1 - rho * rho))
    return np.tanh(np.arctanh(rho) + np.minimum(step, 0.7))

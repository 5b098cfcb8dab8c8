"""The error of a regression on one series whose shocks last for an unknown time, perhaps for good.

All arrays are cosine transforms without their constant, since those make such shocks nearly independent. The
shocks are noise, plus an autoregression, plus a random walk. Every mixture on a grid is weighed by its
restricted likelihood, which allows for what the regression has taken out of the residuals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_RHOS = np.array([0.3, 0.5, 0.7, 0.8, 0.9, 0.95])
# The variance of the autoregression, and that which the walk gathers over the whole series, over the noise's.
_LASTING = np.array([0.03, 0.1, 0.3, 1, 3, 10, 100])
_DRIFT = np.array([0, 0.1, 1, 10, 100, 1000])
_DRIFT_CHANCES = np.array([0.85, 0.03, 0.03, 0.03, 0.03, 0.03])
# Only slow terms can hide a slow shock, so the likelihood leaves any others at their estimates.
_MOST_TERMS = 12


class Regression(NamedTuple):
    """The estimate is the product of ``weights`` and the series. ``spectrum`` has each shock's variance."""

    weights: NDArray[np.float64]
    spectrum: NDArray[np.float64]
    degrees: float

    @property
    def variance(self) -> float:
        return float(self.weights**2 @ self.spectrum)


def autoregressive_spectrum(rho: NDArray, n_steps: int) -> NDArray[np.float64]:
    """Return, with a row for each ρ, the spectrum of an autoregression whose variance is 1."""
    rho = rho[:, None]
    return (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(np.pi * np.arange(n_steps) / n_steps))


class Shocks:
    """The grid of spectra for series of one length."""

    def __init__(self, n_steps: int) -> None:
        lasting = np.concatenate(_LASTING[:, None, None] * autoregressive_spectrum(_RHOS, n_steps)[:, 1:])
        self.walk = 1 / (2 - 2 * np.cos(np.pi * np.arange(1, n_steps) / n_steps)) / n_steps
        self.spectra = np.concatenate(1 + lasting[:, None] + _DRIFT[:, None] * self.walk)
        self.log_spectra, self.precisions = np.log(self.spectra), 1 / self.spectra
        self.log_prior = np.tile(np.log(_DRIFT_CHANCES), len(lasting))

    def regress(self, series: NDArray, terms: NDArray, wanted: NDArray) -> Regression | None:
        """Estimate the product of ``wanted`` and the coefficients. None says that no residual is left."""
        basis, sizes, turn = np.linalg.svd(terms, full_matrices=False)
        used = sizes > 1e-6 * sizes[0]
        basis, wanted = basis[:, used], turn[used] @ wanted / sizes[used]
        n_free, residuals = len(series) - basis.shape[1], series - basis @ (basis.T @ series)
        if n_free < 1 or not residuals.any():
            return None
        slow = basis @ np.linalg.eigh(basis.T * self.walk @ basis)[1][:, -_MOST_TERMS:]
        columns = np.column_stack([slow, residuals])
        products = self.precisions @ (columns[:, :, None] * columns[:, None]).reshape(len(series), -1)
        # The diagonal of the Cholesky factor holds the terms' determinant, and last the sum of squares.
        factors = np.linalg.cholesky(products.reshape(-1, columns.shape[1], columns.shape[1]))
        log_roots = np.log(np.einsum("gii->gi", factors))
        log_chances = self.log_prior - self.log_spectra.sum(axis=1) / 2 - log_roots[:, :-1].sum(axis=1)
        log_chances -= (len(series) - slow.shape[1]) * log_roots[:, -1]
        chances = np.exp(log_chances - np.logaddexp.reduce(log_chances))
        log_scales = 2 * log_roots[:, -1] - np.log(n_free)
        spectrum = np.exp(chances @ self.log_spectra + chances @ log_scales)
        weights = basis @ np.linalg.solve(basis.T / spectrum @ basis, wanted) / spectrum
        log_variances = np.log(self.spectra @ weights**2) + log_scales
        # The log of a variance with n degrees of freedom has about the variance 2/n.
        doubt = chances @ (log_variances - chances @ log_variances) ** 2
        return Regression(weights, spectrum, 2 / (doubt + 2 / n_free))

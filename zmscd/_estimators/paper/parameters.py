"""The number of a fit's parameters, and the criteria that charge for them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._engines.paper.fits import Fits


def count_free(fits: Fits) -> NDArray[np.int64]:
    """Return the number of parameters that AIC and BIC charge for. One on its bound counts."""
    spec = fits.spec
    regression = fits.blocks.regression.shape[1] - len(spec.held_coefficients)
    return np.isnan(spec.held).sum() + regression - fits.unused_covariates().sum(axis=1)


def information_criteria(fits: Fits, loglik: NDArray) -> dict[str, NDArray[np.float64]]:
    free = count_free(fits)
    return {"aic": 2 * free - 2 * loglik, "bic": np.log(np.maximum(fits.n_observed, 1)) * free - 2 * loglik}

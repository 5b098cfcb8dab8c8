"""The parameters of fits, named and counted as results show them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._batch import Batch
from zmscd._core.codes import Flag
from zmscd._fitting import engine
from zmscd._fitting.fits import Fits
from zmscd._threads import Threads


def parameter_columns(fits: Fits, covariates: Sequence[Any]) -> dict[Any, NDArray[np.float64]]:
    """Return the model's parameters, then the coefficients. A name that is taken gets ``coef_`` before it."""
    columns: dict[Any, NDArray] = fits.columns()
    for name, values in zip(covariates, fits.coefficients.T, strict=True):
        while name in columns or name == "status":
            name = f"coef_{name}"
        columns[name] = values
    return columns


def unused_coefficients(fits: Fits) -> NDArray[np.bool_]:
    """Mark, by series and covariate, the coefficients of constant or collinear columns."""
    return (fits.coefficients == 0) & (fits.flags & int(Flag.COLLINEAR) != 0)[:, None]


def unused_covariates(fits: Fits, covariates: Sequence[Any]) -> list[Any]:
    """Name the covariates that are constant or collinear in any series."""
    return list(compress(covariates, unused_coefficients(fits).any(axis=0)))


def count_free(fits: Fits) -> NDArray[np.int64]:
    """Return the number of parameters that AIC and BIC charge for. One on its bound counts."""
    return np.isnan(fits.spec.held).sum() + (~unused_coefficients(fits)).sum(axis=1)


def information_criteria(fits: Fits, loglik: NDArray) -> dict[str, NDArray[np.float64]]:
    free = count_free(fits)
    return {"aic": 2 * free - 2 * loglik, "bic": np.log(np.maximum(fits.n_observed, 1)) * free - 2 * loglik}


def move_on(fits: Fits, batch: Batch, threads: Threads = engine.ONE_THREAD) -> Fits:
    """Filter new steps. The likelihood and the number of counts remain those of the fit."""
    return replace(engine.advance(fits, batch, threads), loglik=fits.loglik, n_observed=fits.n_observed)

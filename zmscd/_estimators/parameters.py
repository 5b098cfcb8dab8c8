"""What estimators and panels both do with fits: name and count their parameters, and move them on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines import engine
from zmscd._engines.exact.filtering import screen
from zmscd._engines.fits import Fits
from zmscd._engines.status import UNFITTED
from zmscd._util.limits import MAX_EXACT_COUNT
from zmscd._util.threads import Threads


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
    return [covariates[j] for j in np.flatnonzero(unused_coefficients(fits).any(axis=0)).tolist()]


def count_free(fits: Fits) -> NDArray[np.int64]:
    """Return the number of parameters that AIC and BIC charge for. One on its bound counts."""
    return np.isnan(fits.spec.held).sum() + (~unused_coefficients(fits)).sum(axis=1)


def information_criteria(fits: Fits, loglik: NDArray) -> dict[str, NDArray[np.float64]]:
    free = count_free(fits)
    return {"aic": 2 * free - 2 * loglik, "bic": np.log(np.maximum(fits.n_observed, 1)) * free - 2 * loglik}


def move_on(fits: Fits, batch: Batch, threads: Threads = engine.ONE_THREAD) -> Fits:
    """Filter new steps. The likelihood and the number of counts remain those of the fit."""
    fits = within_limit(fits, batch)
    return replace(engine.advance(fits, batch, threads), loglik=fits.loglik, n_observed=fits.n_observed)


def within_limit(fits: Fits, batch: Batch) -> Fits:
    """Take the fit from series whose new counts are too large for its method."""
    return without(fits, screen(batch) != 0, Flag.TOO_LARGE) if fits.spec.method == "ml" else fits


def without(fits: Fits, series: NDArray[np.bool_], reason: Flag) -> Fits:
    """Take the fit from the marked series."""
    if not series.any():
        return fits
    return replace(
        fits,
        parameters=np.where(series[:, None], np.nan, fits.parameters),
        flags=np.where(series, np.int32(reason), fits.flags),
        loglik=np.where(series, np.nan, fits.loglik),
        states=fits.states.blank(series),
    )


def require_fit(fits: Fits) -> Fits:
    """Return the fits of one series. What would be a status without a fit in a panel is an error here."""
    flags = int(fits.flags[0]) & UNFITTED
    if not flags:
        return fits
    if flags & Flag.INVALID:
        raise ValueError("The series has no fit: it has invalid values, or zeros that omega=-inf rules out.")
    if flags & Flag.TOO_LARGE:
        raise ValueError(f"Counts above {MAX_EXACT_COUNT:,} are too large for method='ml'; use method='ef'.")
    raise ValueError("The series has no observed count: all are missing.")

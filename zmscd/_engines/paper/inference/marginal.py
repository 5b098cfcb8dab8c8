"""The marginal distribution of a fitted series, averaged over its observed steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.model import Model

_MOST_SCALES = 500


def centred_model(fits: Fits, omega: float | None = None) -> Model:
    """Return the model where s is 1. Unlike ``model_``, it is always near the data."""
    family = fits.family(0) if omega is None else replace(fits.family(0), omega=omega)
    return Model(family, replace(fits, shift=np.zeros(1)).intensity(0))


def typical_scales(fits: Fits, series: Batch, weights: NDArray | None = None) -> NDArray[np.float64]:
    """Return equally likely values of s: those of the observed steps, or evenly spaced quantiles of them."""
    scale, seen = fits.scale(series), ~np.isnan(series.counts)
    if scale is None:
        return np.ones(1)
    if weights is None and seen.sum() <= _MOST_SCALES:
        return scale[seen]
    shares = (np.arange(_MOST_SCALES) + 0.5) / _MOST_SCALES
    weights = None if weights is None else weights[seen]
    return np.quantile(scale[seen], shares, weights=weights, method="inverted_cdf")


def typical_omega(fits: Fits, series: Batch) -> float:
    omega = fits.omega(series)
    return float(
        fits.blocks.omega[0] if omega is None else min(omega[~np.isnan(series.counts)].mean(), 1 - 1e-9)
    )


def marginal_pmf(fits: Fits, series: Batch, counts: NDArray) -> NDArray[np.float64]:
    """Where ω varies, a step's s counts only as often as the step is not an excess zero."""
    omega = fits.omega(series)
    scales = typical_scales(fits, series, None if omega is None else 1 + 1e-12 - omega)
    return centred_model(fits, typical_omega(fits, series)).pmf(counts[:, None], scales).mean(axis=1)

"""The marginal law of a fitted series, averaged over its observed steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.fits import Fits
from zmscd._inference.model import Model

_MOST_SCALES = 500


def centred_model(fits: Fits) -> Model:
    """Return the model where s is 1. Unlike ``model_``, it is always near the data."""
    return Model(fits.family(0), replace(fits, shift=np.zeros(1)).intensity(0))


def typical_scales(fits: Fits, series: Batch) -> NDArray[np.float64]:
    """Return equally likely values of s: those of the observed steps, or evenly spaced quantiles of them."""
    scale = fits.scale(series)
    if scale is None:
        return np.ones(1)
    scale = scale[~np.isnan(series.counts)]
    if len(scale) <= _MOST_SCALES:
        return scale
    return np.quantile(scale, (np.arange(_MOST_SCALES) + 0.5) / _MOST_SCALES)


def marginal_pmf(fits: Fits, series: Batch, counts: NDArray) -> NDArray[np.float64]:
    return centred_model(fits).pmf(counts[:, None], typical_scales(fits, series)).mean(axis=1)

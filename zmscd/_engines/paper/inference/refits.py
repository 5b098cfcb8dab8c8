"""Exact maximum likelihood on one series again, with some parameters held or set free."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import Spec
from zmscd._util.threads import Threads

# The rules against runaway forecasts held some parameters of such a fit, so it is not the likelihood's peak.
ALTERED = int(Flag.SHRUNK) | int(Flag.FALLBACK)


def exact_fit(spec: Spec, series: Batch, held: Mapping[int, float] | None = None) -> Fits:
    """``held`` maps columns, also those of coefficients, to their values; NaN sets one free."""
    row = spec.held_row(series.n_covariates)
    for column, value in (held or {}).items():
        row[column] = value
    return operations.fit(replace(spec, method="ml"), series, Threads(progress=None), row)


def as_exact(fits: Fits, series: Batch) -> Fits:
    """Return the fit against which those of ``exact_fit`` can be compared."""
    return fits if fits.spec.method == "ml" and not fits.flags[0] & ALTERED else exact_fit(fits.spec, series)


def observed(series: Batch) -> NDArray[np.bool_]:
    return ~np.isnan(series.counts)

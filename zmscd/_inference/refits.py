"""Exact maximum likelihood on one series again, with some parameters held or set free."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from zmscd._data.batch import Batch
from zmscd._engines import engine
from zmscd._engines.fits import Fits
from zmscd._engines.spec import Spec


def exact_fit(spec: Spec, series: Batch, held: Mapping[int, float] | None = None) -> Fits:
    """``held`` maps columns, also those of coefficients, to their values; NaN sets one free."""
    row = spec.held_row(series.n_covariates)
    for column, value in (held or {}).items():
        row[column] = value
    return engine.fit(replace(spec, method="ml"), series, held=row)


def as_exact(fits: Fits, series: Batch) -> Fits:
    return fits if fits.spec.method == "ml" else exact_fit(fits.spec, series)


def observed(series: Batch) -> np.ndarray:
    return ~np.isnan(series.counts)

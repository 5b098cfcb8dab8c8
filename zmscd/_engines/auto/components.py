"""The factors that explain each step's forecast."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._core.auto.rows import Record
from zmscd._data.batch import Batch, ragged_positions
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.auto.forecast import look_ahead
from zmscd._engines.auto.predictors import if_open


def components(fits: AutoFits, chunk: Batch) -> dict[str, NDArray[np.float64]]:
    outlook = look_ahead(fits, chunk, 1)
    mean = tuned("mixture").means(outlook)
    intensity, season, effect = (
        outlook.average(outlook.record[:, row])
        for row in (Record.INTENSITY, Record.SEASON, Record.COVARIATES)
    )
    return {
        "level": intensity
        * np.exp(-season - effect)
        / (1 if chunk.exposure is None else if_open(chunk.exposure)),
        "season": np.exp(season),
        "covariates": np.exp(effect),
        "excess_zero": np.maximum(1 - mean / intensity, 0),
        "deflation": np.maximum(mean / intensity, 1),
        "mean": mean,
        "shared": np.exp(_shared(fits, chunk, outlook.weights)),
    }


def _shared(fits: AutoFits, chunk: Batch, weights: NDArray) -> NDArray[np.float64]:
    """Return what the shared intensity adds to the log of each step's level."""
    calendar: Any = chunk.calendar
    ticks = ragged_positions(calendar.first, chunk.lengths)[0]
    added = 0 * weights[:, 0]  # NaN without a fit
    for pool, series in fits.by_pool():
        if (course := pool.classes.predictors.course) is not None:
            steps = ragged_positions(chunk.offsets[:-1][series], chunk.lengths[series])[0]
            added[steps] = weights[steps] @ pool.classes.named["sharing"] * course.log_intensity(ticks[steps])
    return added

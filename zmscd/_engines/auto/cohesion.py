"""How much more the steps of a lead time move together than the filter says.

Classes are chosen by how they forecast single steps, which says little of whether the errors of several
steps add up or cancel. So that is measured on the totals of a sample's own past.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.auto.classes import posterior
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.auto.forecast import AutoSource, Outlook, look_ahead
from zmscd._engines.auto.pool import Pool
from zmscd._engines.auto.spec import AutoSpec
from zmscd._forecast import Forecast
from zmscd._util.threads import Threads, stop_signal

_CANDIDATES = (0, 0.1, 0.4, 1)
_QUANTILE = 0.95  # a usual service level
_N_STEPS = 10_000  # in all the totals
_MOST_WINDOWS = 16  # of a series
_MOST_PAST = 4_000  # steps of a series
_BELIEF = 0.1  # in the totals' evidence, since those of one time move together
_USUAL_WIDENING = 0.3  # the prior mean of what cohesion adds to the log of an interval's width
_measuring = Lock()


class Cohesion:
    """Calling it gives the cohesion. It is measured on first use, since most forecasts need no totals."""

    def __init__(self, pool: Pool, sample: Batch) -> None:
        lengths = np.minimum(sample.lengths, max(_MOST_PAST, 4 * pool.classes.reach))
        n_windows = np.minimum(lengths * 2 // 3 // pool.classes.reach, _MOST_WINDOWS)
        series = np.flatnonzero((n_windows > 0) & (np.cumsum(n_windows) * pool.classes.reach <= _N_STEPS))
        sample = sample.take(series)
        self._pool, self._n_windows = pool, n_windows[series]
        self._sample = _stretch(sample, sample.lengths - lengths[series], sample.lengths)
        self._value: float | None = None if len(series) else 0.0

    def __call__(self) -> float:
        with _measuring:
            if self._value is None:
                value = _likely_cohesion(*_past_totals(self._pool, self._sample, self._n_windows))
                if stop_signal()[0]:  # Ctrl-C has cut the kernels short
                    return 0.0
                self._value = value
            return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the number goes to other processes, so that the sample's counts stay where they are."""
        return partial, (float, self())


def _past_totals(pool: Pool, sample: Batch, n_windows: NDArray) -> tuple[Outlook, NDArray]:
    """Return the outlook before each of the series' last lead times, and its total, or NaN."""
    classes, reach = pool.classes, pool.classes.reach
    fits = AutoFits.unstarted(AutoSpec(), [pool], np.zeros(len(sample), dtype=np.int64))
    filtered, outlooks, totals = np.zeros(len(sample), dtype=np.int64), [], []
    for back in range(n_windows.max(), 0, -1):
        origins = sample.lengths - np.minimum(back, n_windows) * reach
        past = classes.predictors.steps(_stretch(sample, filtered, origins), fits.memory)
        classes.filter(fits.states[:, None], past, pool.keep)
        filtered, series = origins, np.flatnonzero(n_windows >= back)
        window = _stretch(sample, origins, origins + reach).take(series)
        totals.append(window.counts.reshape(-1, reach).sum(axis=1))
        outlooks.append(look_ahead(fits[series], replace(window, counts=window.counts * np.nan), reach))
    record, weights, cohesion = (
        np.concatenate([getattr(each, name) for each in outlooks])
        for name in ("record", "weights", "cohesion")
    )
    return Outlook(record, reach, weights, cohesion), np.concatenate(totals)


def _likely_cohesion(outlook: Outlook, totals: NDArray) -> float:
    """Return the mean of the candidates, each weighted by its quantile loss and by how little it widens.

    The one with the least loss would change with every few totals, since the loss is flat near its least.
    """

    def forecast(cohesion: float) -> Forecast:
        outlook.cohesion[:] = cohesion
        source = AutoSource(lambda first, last, _: outlook.part(first, last), len(totals), outlook.horizon)
        return Forecast(source, (len(totals), outlook.horizon), Threads()).total()

    low, high = np.stack([forecast(each).interval(2 * _QUANTILE - 1) for each in _CANDIDATES], axis=1)
    widths = high - low + 1
    errors = (totals - high) / widths[0]
    losses = np.nansum(np.maximum(_QUANTILE * errors, (_QUANTILE - 1) * errors), axis=1)
    # The likelihood is that of Laplace's asymmetric distribution, at its best scale.
    log_chances = -_BELIEF * np.count_nonzero(~np.isnan(totals)) * np.log(losses + 1e-9)
    log_chances -= np.log(widths / widths[0]).mean(axis=1) / _USUAL_WIDENING
    return float(posterior(log_chances, np.ones(len(_CANDIDATES))) @ _CANDIDATES)


def _stretch(batch: Batch, starts: NDArray, ends: NDArray) -> Batch:
    """Return each series' steps from ``starts`` to before ``ends``, counted from its first."""
    calendar: Any = batch.calendar
    calendar = replace(calendar, first=calendar.first + starts, last=calendar.first + ends - 1)
    return replace(batch.runs(batch.offsets[:-1] + starts, ends - starts), calendar=calendar)

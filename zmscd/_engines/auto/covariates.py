"""What a sample shows of its covariates, apart from their effects."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch

_NOISE = 1e-10  # a covariate that varies by less than this share of its size is constant
_COLLINEAR = 1e-10  # and one of which earlier ones explain all but this share of the variance is redundant
# A value is left out of all this if it is so many times further from its series' median than nine in ten.
_WILD = 30
_AT_EXTREME = 1e-3  # of the range
_MOST_AT_EXTREME = 0.8  # of the steps; a series that was closed on more would have few counts
_PER_CHANGE, _FEW_CHANGES = 2e-4, 10  # in a series; values that are independent change once a step
_FAR_BEYOND = 3  # standard deviations
FAR = 1e6  # standard deviations, beyond which a value is cut


@dataclass(frozen=True)
class Covariates:
    """A covariate is measured from ``centres`` and multiplied by ``scales``, which is 0 if it adds nothing.

    In those units ``widest`` is the largest range within a series. At or beyond ``lows`` or ``highs`` a
    series may be closed; they are out of reach unless the extreme recurs. ``signs`` are those that
    coefficients must have, or 0. ``most_variances`` bounds the prior variance of a series' own coefficient.
    It is small for a covariate that seldom changes, since a few changes cannot be told from jumps of the
    level.
    """

    centres: NDArray[np.float64]
    scales: NDArray[np.float64]
    widest: NDArray[np.float64]
    lows: NDArray[np.float64]
    highs: NDArray[np.float64]
    signs: NDArray[np.float64]
    most_variances: NDArray[np.float64]

    @classmethod
    def idle(cls, n: int) -> Self:
        learnt = cls(*np.zeros((len(fields(cls)), n)))
        learnt.lows[:], learnt.highs[:], learnt.most_variances[:] = -2 * FAR, 2 * FAR, _PER_CHANGE
        return learnt

    @classmethod
    def learn(cls, sample: Batch, signs: tuple[tuple[int, int], ...] = ()) -> Self:
        """The scale is 1 over the standard deviation within a series."""
        learnt, observed = cls.idle(sample.n_covariates), ~np.isnan(sample.counts)
        for column, sign in signs:
            learnt.signs[column] = sign
        if sample.covariates is None or not observed.any():
            return learnt
        series = np.repeat(np.arange(len(sample)), sample.lengths)[observed]
        columns = np.ascontiguousarray(sample.covariates[observed].T)
        starts = np.flatnonzero(np.diff(series, prepend=-1))
        for j, column in enumerate(columns):
            learnt._measure(j, column, series, starts)
        learnt.scales[_redundant(columns @ columns.T / len(series))] = 0
        return learnt

    def __len__(self) -> int:
        return len(self.scales)

    def standardised(self, values: NDArray | None) -> NDArray[np.float32]:
        if values is None:
            return np.empty((0, len(self)), dtype=np.float32)
        columns = np.ascontiguousarray(
            values.reshape(-1, len(self)).T
        )  # long rows are faster than short ones
        scaled = columns - self.centres[:, None]
        scaled *= self.scales[:, None]
        return np.ascontiguousarray(np.clip(scaled, -FAR, FAR, out=scaled).T, dtype=np.float32).reshape(
            values.shape
        )

    def are_far(self, values: NDArray, ranges: NDArray) -> NDArray[np.bool_]:
        """Mark values that are beyond their series' range by more than its width and the panel's spread.

        ``ranges`` is by value, covariate and end. An extreme that recurs in the panel is never far.
        """
        x, (low, high) = self.standardised(values), np.moveaxis(ranges, -1, 0)
        room = np.maximum(high - low, np.minimum(self.widest, _FAR_BEYOND))
        known = np.minimum(np.abs(x - self.lows), np.abs(x - self.highs)) < 2 * _AT_EXTREME * self.widest
        return ((x < low - room) | (x > high + room)) & ~known

    def _measure(self, j: int, column: NDArray, series: NDArray, starts: NDArray) -> None:
        """Leave the column standardised within each series."""
        _tame(column, series)
        size = np.abs(column).max() or 1
        column /= size
        centre, ranges = (
            column.mean(),
            np.maximum.reduceat(column, starts) - np.minimum.reduceat(column, starts),
        )
        extremes = [(value - centre, np.mean(column == value)) for value in (column.min(), column.max())]
        column -= np.bincount(series, column)[series] / np.bincount(series)[series]
        self.centres[j], spread = size * centre, column.std()
        if spread <= _NOISE:
            column[:] = 0
            return
        column /= spread
        self.scales[j], self.widest[j] = 1 / (size * spread), ranges.max() / spread
        n_changes = _n_changes(column, starts, ranges > _NOISE)
        self.most_variances[j] = _PER_CHANGE * n_changes * (1 + n_changes / _FEW_CHANGES)
        for (value, share), bounds, inwards in zip(extremes, (self.lows, self.highs), (1, -1), strict=True):
            if 1.5 / len(column) < share <= _MOST_AT_EXTREME:
                bounds[j] = value / spread + inwards * _AT_EXTREME * self.widest[j]


def _n_changes(centred: NDArray, starts: NDArray, varies: NDArray) -> float:
    """Return the median, over the series in which it varies, of its squared steps over twice its variance."""
    steps = np.diff(centred, prepend=0)
    steps[starts] = 0
    squares, variances = (np.add.reduceat(each**2, starts)[varies] for each in (steps, centred))
    return float(np.median(squares / variances * np.diff(starts, append=len(centred))[varies])) / 2


def _tame(column: NDArray, series: NDArray) -> None:
    """Replace wild values by their series' median."""
    if ((column == 0) | (column == 1)).all():
        return
    medians = pd.Series(column).groupby(series).transform("median").to_numpy()
    distances = np.abs(column / 2 - medians / 2)
    if distances.any():
        wild = distances / _WILD > np.quantile(distances[distances > 0], 0.9, method="lower")
        column[wild] = medians[wild]


def _redundant(correlations: NDArray) -> NDArray[np.bool_]:
    """Mark the variables that those before them explain, by taking each in turn out of the later ones."""
    redundant = np.zeros(len(correlations), dtype=bool)
    for j, row in enumerate(correlations):
        redundant[j] = row[j] < _COLLINEAR
        if not redundant[j]:
            correlations[j + 1 :] -= np.outer(row[j + 1 :], row / row[j])
    return redundant

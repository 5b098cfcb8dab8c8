"""Seasonality and trend, as covariates that are made from the calendar's ticks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions
from zmscd._util.limits import check_cells

MAX_SEASONAL_TERMS = 400


@dataclass(frozen=True)
class CalendarTerms:
    """The season of a step depends on its tick alone, and the trend counts steps from its series' first.

    So a series has the same terms whichever others are beside it, and in however many parts it arrives.
    """

    season_length: float | None = None
    seasonality: str | None = None
    n_harmonics: int = 2
    trend: bool = False

    def __post_init__(self) -> None:
        length, harmonics = self.season_length, self.n_harmonics
        if self.seasonality not in (None, "fourier", "dummies"):
            raise ValueError(f"seasonality must be 'fourier', 'dummies' or None, not {self.seasonality!r}.")
        if length is not None and not (isinstance(length, Real) and 2 <= length < np.inf):
            raise ValueError(f"season_length must be a number of steps, 2 or more, not {length!r}.")
        if not isinstance(harmonics, Integral) or not 1 <= harmonics <= MAX_SEASONAL_TERMS // 2:
            raise ValueError(
                f"n_harmonics must be a whole number from 1 to {MAX_SEASONAL_TERMS // 2}, not {harmonics!r}."
            )
        if not isinstance(self.trend, bool | np.bool_):
            raise ValueError(f"trend must be True or False, not {self.trend!r}.")
        if self.seasonality == "dummies" and length and (length % 1 or length > MAX_SEASONAL_TERMS):
            raise ValueError(
                f"seasonality='dummies' needs a whole season_length of at most {MAX_SEASONAL_TERMS}, not "
                f"{length:g}; set season_length, or use seasonality='fourier'."
            )

    @property
    def needs_length(self) -> bool:
        return self.seasonality is not None and self.season_length is None

    def with_length(self, usual_length: float | None) -> CalendarTerms:
        """Take the season's length from the calendar, where the user gave none."""
        if not self.needs_length:
            return self
        if usual_length is None:
            raise ValueError("The times do not say how long a season is: give season_length.")
        return replace(self, season_length=usual_length)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return ("trend",) * bool(self.trend) + self._seasonal_names

    def attach(self, batch: Batch, starts: NDArray, origins: NDArray) -> Batch:
        """Return the batch with these terms after its covariates.

        Series ``i`` of the batch starts at tick ``starts[i]``, and its trend is 0 at ``origins[i]``.
        """
        return _BatchWithTerms(batch, self, starts, origins) if self.names else batch

    def build(self, batch: Batch, starts: NDArray, origins: NDArray) -> Batch:
        """Do the same, with the terms made at once."""
        if not self.names:
            return batch
        given = batch.n_covariates
        check_cells(len(batch.counts), given + len(self.names), what="the covariates")
        ticks, _ = ragged_positions(starts, batch.lengths)
        columns = np.empty((len(ticks), given + len(self.names)))
        if given:
            columns[:, :given] = batch.covariates
        if self.trend:
            columns[:, given] = ticks - np.repeat(origins, batch.lengths)
        if self.season_length is not None and len(ticks):
            low, high = int(ticks.min()), int(ticks.max())
            shared = high - low < len(ticks) // 2
            seasons = self._seasons(np.arange(low, high + 1))[ticks - low] if shared else self._seasons(ticks)
            columns[:, given + bool(self.trend) :] = seasons
        return Batch(batch.counts, batch.offsets, columns, batch.exposure)

    @cached_property
    def _seasonal_names(self) -> tuple[str, ...]:
        if self.season_length is None:
            return ()
        if self.seasonality == "dummies":
            return tuple(f"season_{k}" for k in range(1, int(self.season_length)))
        # A wave of two steps has no sine, and shorter ones repeat longer ones.
        harmonics = range(1, min(self.n_harmonics, int(self.season_length // 2)) + 1)
        names = [f"{wave}_{k}" for k in harmonics for wave in ("cos", "sin")]
        return tuple(names[:-1] if 2 * harmonics[-1] == self.season_length else names)

    def _seasons(self, ticks: NDArray) -> NDArray:
        assert self.season_length is not None
        width = len(self._seasonal_names)
        if self.season_length % 1 == 0 and self.season_length < 2**62:
            phases = (ticks % int(self.season_length))[:, None]
        else:
            phases = (ticks % float(self.season_length))[:, None]
        if self.seasonality == "dummies":
            return phases == np.arange(1, width + 1)
        angles = phases * (2 * np.pi / self.season_length * np.arange(1, (width + 1) // 2 + 1))
        return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(ticks), -1)[:, :width]


class _BatchWithTerms(Batch):
    """Makes the terms a chunk at a time: for a whole panel they would be several times its size."""

    _plain: Batch
    _terms: CalendarTerms
    _starts: NDArray
    _origins: NDArray

    def __init__(self, plain: Batch, terms: CalendarTerms, starts: NDArray, origins: NDArray) -> None:
        vars(self).update(counts=plain.counts, offsets=plain.offsets, exposure=plain.exposure)
        vars(self).update(_plain=plain, _terms=terms, _starts=starts, _origins=origins)

    @cached_property
    def covariates(self) -> NDArray[np.float64] | None:  # type: ignore[override]
        return self._terms.build(self._plain, self._starts, self._origins).covariates

    @property
    def n_covariates(self) -> int:
        return self._plain.n_covariates + len(self._terms.names)

    def chunk(self, first: int, last: int) -> Batch:
        series = slice(first, last)
        return self._terms.build(self._plain.chunk(first, last), self._starts[series], self._origins[series])

    def take(self, series: NDArray) -> Batch:
        return self._terms.build(self._plain.take(series), self._starts[series], self._origins[series])

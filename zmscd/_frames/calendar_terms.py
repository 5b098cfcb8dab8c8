"""Seasonality and trend, as covariates that are made from the calendar."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core import columns as scan
from zmscd._data.batch import Batch, ragged_positions
from zmscd._data.values import check_switch
from zmscd._frames.aliases import aliased_index
from zmscd._frames.calendar import Calendar
from zmscd._frames.seasons import CYCLES, find_cycle, season_labels, seasons_of
from zmscd._util.limits import check_cells

MAX_SEASONAL_TERMS = 400


@dataclass(frozen=True)
class CalendarTerms:
    """The season of a step depends on its time alone, and the trend counts steps from its series' first.

    So a series has the same terms whichever others are beside it, and in however many parts it arrives.
    ``cycle`` and ``labels`` are set by ``on_calendar``.
    """

    season_length: float | None = None
    seasonality: str | None = None
    n_harmonics: int = 2
    trend: bool = False
    cycle: str | None = None
    labels: tuple[str, ...] = ()  # of the seasons, if they have dummies and the calendar has words for them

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
        check_switch("trend", self.trend)
        if self.cycle not in (None, *CYCLES) or len(self.labels) not in (0, length):
            raise ValueError("The seasonal terms are damaged.")
        if self.seasonality == "dummies" and length and (length % 1 or length > MAX_SEASONAL_TERMS):
            raise ValueError(
                f"seasonality='dummies' needs a whole season_length of at most {MAX_SEASONAL_TERMS}, not "
                f"{length:g}; set season_length, or use seasonality='fourier'."
            )

    @property
    def needs_length(self) -> bool:
        return self.seasonality is not None and self.season_length is None

    def on_calendar(self, calendar: Calendar) -> CalendarTerms:
        """Tie the seasons to the calendar of a fit. Terms that are tied already stay as they are."""
        if self.cycle is not None or (self.seasonality is None and self.season_length is None):
            return self
        if (length := self.season_length or calendar.season_length) is None:
            raise ValueError("The times do not say how long a season is: give season_length.")
        terms, cycle = replace(self, season_length=length), find_cycle(calendar, length)
        labels = season_labels(calendar, cycle) if self.seasonality == "dummies" else ()
        return replace(terms, cycle=cycle, labels=labels)

    def to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> CalendarTerms:
        """The seasons of format 1 have no cycle, and count ticks."""
        return cls(**{"cycle": "ticks", **state, "labels": tuple(state.get("labels", ()))})

    @cached_property
    def aliases(self) -> dict[str, str]:
        """The name of each dummy and its standard error by number: ``{"season_1": "season_Tue", ...}``."""
        return {
            f"season_{k}{ending}": f"season_{label}{ending}"
            for ending in ("", "_se")
            for k, label in enumerate(self.labels[1:], 1)
        }

    def index(self, names: Iterable[Any]) -> pd.Index:
        """Return an index of parameter names, in which a dummy can also be looked up by its number."""
        return aliased_index(list(names), self.aliases)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return ("trend",) * bool(self.trend) + self._seasonal_names

    def attach(self, batch: Batch, starts: NDArray, origins: NDArray) -> Batch:
        """Return the batch, which has its calendar, with these terms after its covariates.

        Series ``i`` of the batch starts at tick ``starts[i]``, and its trend is 0 at ``origins[i]``.
        """
        return _BatchWithTerms(batch, self, starts, origins) if self.names else batch

    def build(self, batch: Batch, starts: NDArray, origins: NDArray) -> Batch:
        """Do the same, with the terms made at once."""
        given, lengths = batch.n_covariates, batch.lengths
        check_cells(len(batch.counts), given + len(self.names), what="the covariates")
        columns = np.empty((len(batch.counts), given + len(self.names)))
        if self.season_length is not None and len(columns):
            self._write_seasons(columns, batch.calendar, starts, lengths)
        if given:
            columns[:, :given] = batch.covariates
        if self.trend:
            columns[:, given] = ragged_positions(starts - origins, lengths)[0]
        return Batch(batch.counts, batch.offsets, columns, batch.exposure, batch.calendar, batch.censored)

    def _write_seasons(self, columns: NDArray, calendar: Any, starts: NDArray, lengths: NDArray) -> None:
        """Fill the last columns. Series that share their times copy their rows from one table."""
        low, high = int(starts.min()), int((starts + lengths).max())
        seasonal = slice(columns.shape[1] - len(self._seasonal_names), None)
        if high - low < len(columns) // 2 and (calendar.phase == calendar.phase[0]).all():
            table, size = np.zeros((high - low, columns.shape[1])), columns.strides[0]
            table[:, seasonal] = self._seasons(calendar, np.arange(low, high), 0)
            source, target = (array.reshape(-1).view(np.uint8) for array in (table, columns))
            scan.copy_runs(source, (starts - low) * size, lengths * size, target)
        else:
            series = np.repeat(np.arange(len(starts)), lengths)
            columns[:, seasonal] = self._seasons(calendar, ragged_positions(starts, lengths)[0], series)

    @cached_property
    def _seasonal_names(self) -> tuple[str, ...]:
        if self.season_length is None:
            return ()
        if self.seasonality == "dummies":
            return tuple(f"season_{label}" for label in (self.labels or range(int(self.season_length)))[1:])
        # A wave of two steps has no sine, and shorter ones repeat longer ones.
        harmonics = range(1, min(self.n_harmonics, int(self.season_length // 2)) + 1)
        names = [f"{wave}_{k}" for k in harmonics for wave in ("cos", "sin")]
        return tuple(names[:-1] if 2 * harmonics[-1] == self.season_length else names)

    def _seasons(self, calendar: Calendar, ticks: NDArray, series: Any) -> NDArray:
        assert self.season_length is not None
        width = len(self._seasonal_names)
        phases = seasons_of(calendar, self.cycle, self.season_length, ticks, series)[:, None]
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
        vars(self).update(
            counts=plain.counts, offsets=plain.offsets, exposure=plain.exposure, censored=plain.censored
        )
        vars(self).update(
            calendar=plain.calendar, _plain=plain, _terms=terms, _starts=starts, _origins=origins
        )

    @cached_property
    def covariates(self) -> NDArray[np.float64] | None:  # type: ignore[override]
        return self._terms.build(self._plain, self._starts, self._origins).covariates

    @property
    def n_covariates(self) -> int:
        return self._plain.n_covariates + len(self._terms.names)

    def chunk(self, first: int, last: int) -> Batch:
        series = slice(first, last)
        return self._terms.build(self._plain.chunk(first, last), self._starts[series], self._origins[series])

    def take(self, series: NDArray, n_steps: int | None = None) -> Batch:
        plain = self._plain.take(series, n_steps)
        return self._terms.build(plain, self._starts[series], self._origins[series])

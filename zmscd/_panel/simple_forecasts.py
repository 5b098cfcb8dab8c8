"""The baselines of a backtest, which forecast from the counts before the origin alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions
from zmscd._frames import Calendar
from zmscd._panel.plan import Plan

OWN = "own"  # the user's past forecasts, which stand beside them
_SEASONS_BACK = 4  # in which a missing count's place is looked up
_SEASONS_AVERAGED, _STEPS_AVERAGED = 4, 12
_WEEK = 7 * 86_400


@dataclass(frozen=True)
class SimpleForecasts:
    """``season`` and ``average`` are numbers of steps. Without a season there is no seasonal forecast."""

    season: int | None
    average: int

    @classmethod
    def of(cls, plan: Plan, calendar: Calendar, average: int | None) -> SimpleForecasts:
        """Days and hours are averaged over whole cycles, so that no weekday counts more than another."""
        given = getattr(plan.spec, "lengths", None) or [plan.terms.season_length]
        season, cycle = given[0] or calendar.season_length, calendar.season_length
        if average is None and cycle and (calendar.step_seconds or _WEEK) < _WEEK / 6:
            average = round(_SEASONS_AVERAGED * cycle)
        return cls(round(season) if season else None, average or _STEPS_AVERAGED)

    @property
    def titles(self) -> dict[str, str]:
        titles = {
            "last_count": "the last count",
            "seasonal_naive": f"the count of {self.season} steps before",
            "moving_average": f"the average of the last {self.average:,} counts",
        }
        return {name: title for name, title in titles.items() if self.season or name != "seasonal_naive"}

    def forecast(self, past: Batch, closed: NDArray[np.bool_]) -> dict[str, NDArray[np.float64]]:
        """Return forecasts in the shape of ``closed``, which is by series and coming step.

        Like the model, they skip missing and closed steps and know that a closed step counts 0. They are NaN
        for a series that has never been open.
        """
        counts = past.closed_as_missing().counts
        known = np.flatnonzero(~np.isnan(counts))
        edges = np.searchsorted(known, past.offsets)

        def mean_of_last(n_counts: int) -> NDArray:
            lengths = np.minimum(np.diff(edges), min(n_counts, len(known)))
            values = counts[known[ragged_positions(edges[1:] - lengths, lengths)[0]]]
            sums = np.bincount(np.repeat(np.arange(len(past)), lengths), values, len(past))
            return (sums / np.where(lengths, lengths, np.nan))[:, None]

        found = {"last_count": mean_of_last(1)}
        if self.season is not None:
            seasonal = _same_season(counts, past.offsets, self.season, closed.shape[1])
            found["seasonal_naive"] = np.where(np.isnan(seasonal), found["last_count"], seasonal)
        found["moving_average"] = mean_of_last(self.average)
        return {name: np.where(closed, 0.0, values) for name, values in found.items()}


def _same_season(counts: NDArray, offsets: NDArray, season: int, horizon: int) -> NDArray[np.float64]:
    """Return the latest count at each coming step's place in the season, or NaN."""
    found = np.full((len(offsets) - 1, horizon), np.nan)
    season = min(season, len(counts) + horizon)
    for back in range(1, _SEASONS_BACK + 1):
        places = offsets[1:, None] - back * season + np.arange(horizon) % season
        if not (wanted := np.isnan(found) & (places >= offsets[:-1, None])).any():
            break
        found[wanted] = counts[places[wanted]]
    return found

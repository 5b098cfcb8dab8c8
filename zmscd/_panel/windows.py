"""The options of a backtest once they are checked: where its origins lie, and what is scored."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from zmscd._data.values import check_positive
from zmscd._frames import Calendar
from zmscd._frames.attributes import Grouping, as_grouping
from zmscd._frames.inference import pattern_of_dates
from zmscd._panel.forecasts import check_quantiles
from zmscd._util.limits import check_horizon, check_levels

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
YEAR = "year"
_FOUR_YEARS = np.array(["2020-01-15", "2024-01-15"], dtype="M8[us]").view(np.int64)


@dataclass(frozen=True)
class Windows:
    """Window ``w`` holds out each series' last ``horizon + w * step_size`` steps, rounded down.

    It forecasts ``horizon`` of them. With a ``spread``, the step is settled by ``on_calendar``.
    """

    horizon: int
    n_windows: int
    step_size: Fraction
    levels: list[float]
    quantiles: list[float]
    spread: int | str | None
    lead_time: int | None
    moving_average: int | None
    compare: Any
    per_group: Grouping

    @classmethod
    def checked(
        cls,
        horizon: Any,
        n_windows: Any,
        step_size: Any = None,
        level: Any = (80, 95),
        quantiles: Any = DECILES,
        *,
        spread: Any = None,
        lead_time: Any = None,
        moving_average: Any = None,
        compare: Any = None,
        per_group: Any = None,
    ) -> Windows:
        horizon, n_windows = check_horizon(horizon), check_positive("n_windows", n_windows)
        step = Fraction(horizon if step_size is None else check_positive("step_size", step_size))
        if not (quantiles := check_quantiles(quantiles)):
            raise ValueError("The pinball loss needs at least one quantile.")
        if spread is not None:
            if isinstance(spread, str) and spread != YEAR:
                raise ValueError(f'spread must be "{YEAR}" or a number of steps; got {spread!r}.')
            spread = spread if isinstance(spread, str) else check_positive("spread", spread)
            if step_size is not None:
                raise ValueError("spread sets the steps between origins, so leave out step_size.")
            if n_windows == 1:
                raise ValueError("spread needs several origins: raise n_windows.")
        if lead_time is not None and (lead_time := check_positive("lead_time", lead_time)) > horizon:
            raise ValueError(f"lead_time must be at most the horizon of {horizon} steps; got {lead_time}.")
        if moving_average is not None:
            moving_average = check_positive("moving_average", moving_average)
        columns = () if per_group is None else as_grouping(per_group, "per_group")
        if per_group is not None and not columns:
            raise ValueError("per_group needs at least one column.")
        levels = check_levels(level)
        return cls(
            horizon, n_windows, step, levels, quantiles, spread, lead_time, moving_average, compare, columns
        )

    def on_calendar(self, calendar: Calendar) -> Windows:
        if self.spread is None:
            return self
        n_steps = steps_in_a_year(calendar) if isinstance(self.spread, str) else self.spread
        if n_steps is None:
            raise ValueError("spread must be a number of steps: the times do not say how long a year is.")
        n_windows = min(self.n_windows, n_steps)
        return replace(self, n_windows=n_windows, step_size=Fraction(n_steps, n_windows))

    def within(self, length: int) -> list[int]:
        """Return the steps held out by each window that leaves a series of this length a step to fit."""
        n_windows = min(self.n_windows, math.ceil((length - self.horizon) / self.step_size))
        top, bottom = self.step_size.as_integer_ratio()
        return [self.horizon + w * top // bottom for w in range(n_windows)]

    def nothing_to_score(self) -> NothingToScore:
        return NothingToScore(
            f"No count could be scored: a series needs an observed count among its last {self.horizon} "
            "steps or an earlier window's, and one before them."
        )


class NothingToScore(ValueError):
    """The series are too short for a backtest."""


def steps_in_a_year(calendar: Calendar) -> int | None:
    """Return None for integer times. Steps outside the opening times do not count."""
    pattern = pattern_of_dates(calendar.frequency, calendar.clock)
    if pattern.unit == "integer":
        return None
    first, last = pattern.positions(_FOUR_YEARS).tolist()
    return max(round((last - first) / pattern.step / 4), 1)

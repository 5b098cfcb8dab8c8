"""What the forecasts of a group's members add up to."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import groups as kernel
from zmscd._core.auto.rows import State
from zmscd._data.batch import Batch, running_total
from zmscd._engines.auto.rescaled import around
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._forecast.overrides import with_means
from zmscd._groups.filters import GroupFilters
from zmscd._util.limits import check_cells
from zmscd._util.threads import Threads

MOST_UNSEEN = 2  # steps since a series' last count
_FEWEST_COUNTS = 8
_CORRELATION = 0.25  # of the errors in the levels of two others


class Members(NamedTuple):
    """Sums by group, and the first three also by step.

    ``errors`` are the standard errors of the means of those members that the group's filter does not
    know, such as new listings. ``n`` counts the members that have a forecast.
    """

    means: NDArray[np.float64]
    errors: NDArray[np.float64]
    squared_errors: NDArray[np.float64]
    volumes: NDArray[np.float64]
    n: NDArray[np.float64]

    @classmethod
    def of(cls, state: PanelState, means: NDArray, rows: NDArray, n_groups: int) -> Members:
        """``means`` are the series' by step, and ``rows`` their groups, of which −1 is none."""
        rows = np.where(np.isnan(means[:, :1]), -1, rows)
        unseen = np.flatnonzero(~are_current(state))
        errors = means[unseen] * np.sqrt(np.expm1(state.fits[unseen].level_variances()))[:, None]
        return cls(
            add_rows(means, rows, n_groups),
            *(add_rows(values, rows[unseen], n_groups) for values in (errors, errors**2)),
            *add_rows(np.column_stack([volumes_of(state), np.ones(len(state))]), rows, n_groups).T,
        )

    @classmethod
    def join(cls, *parts: Members) -> Members:
        return cls(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))

    def forecast(self, filters: GroupFilters, rows: NDArray, threads: Threads) -> Forecast:
        """Return that of some groups: their members' means, with the spread of their own filters."""
        means = np.where(self.n[rows, None] > 0, self.means[rows], np.nan)
        doubts = _CORRELATION * self.errors[rows] ** 2 + (1 - _CORRELATION) * self.squared_errors[rows]
        future = filters.future(self.volumes, means.shape[1]).take(rows)
        forecast = Forecast(around(means, doubts, filters.present[rows], future), means.shape, threads)
        return with_means(forecast, means)  # the filters have only single precision


def add_rows(values: NDArray, rows: NDArray, n_groups: int) -> NDArray[np.float64]:
    """Add up values by series and step, into each of the series' groups."""
    return kernel.add_rows(np.ascontiguousarray(values, dtype=np.float64)[None], rows, n_groups)[0]


def are_current(state: PanelState) -> NDArray[np.bool_]:
    """Mark the series whose levels their groups' filters know."""
    is_recent = state.fits.states[:, State.N_UNSEEN, 0] <= MOST_UNSEEN
    return is_recent & (volumes_of(state) > 0) & (state.fits.n_observed >= _FEWEST_COUNTS)


def volumes_of(state: PanelState) -> NDArray[np.float64]:
    """Return what each series adds to its groups' volumes at a usual step."""
    assert state.volumes is not None
    return np.nan_to_num(state.volumes.prod(axis=1))


def usual_steps(state: PanelState, lengths: NDArray) -> Batch:
    """Return steps without counts, at which each series has its usual covariates and exposure."""
    assert state.volumes is not None
    offsets, covariates, exposure = running_total(lengths), None, None
    check_cells(offsets[-1], max(len(state.layout.covariate_names), 1), what="the steps to forecast")
    if state.layout.covariate_names:
        covariates = state.fits.usual_covariates().repeat(lengths, axis=0)
    if state.layout.exposure is not None:
        exposure = np.nan_to_num(state.volumes[:, 1], nan=1).repeat(lengths)
    return Batch(np.broadcast_to(np.nan, offsets[-1]), offsets, covariates, exposure)


def caught_up(state: PanelState, last_ticks: NDArray | int, threads: Threads) -> PanelState:
    """Move the series that end early on to these ticks, without counts."""
    if not (behind := last_ticks - state.calendar.last).any():
        return state
    return replace(state.updated(usual_steps(state, behind), threads), lifts=state.lifts)

"""The past and the forecast of the whole panel and of its groups, under any model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from zmscd._data.batch import ragged_positions
from zmscd._fitted.columns import interval_bounds
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._frames import Table
from zmscd._groups.filters import GroupFilters
from zmscd._groups.members import Members, add_rows
from zmscd._groups.sums import Sums, add_up
from zmscd._panel import late
from zmscd._report.request import Request


class Ranges(NamedTuple):
    """Forecasts by row and step, and of each row's total.

    Bounds have a first axis that runs from the lowest to the highest.
    """

    means: NDArray[np.float64]
    bounds: NDArray[np.float64]
    total_bounds: NDArray[np.float64]

    @classmethod
    def of(cls, forecast: Forecast, levels: Sequence[float], with_total: bool = True) -> Ranges:
        asked = np.array(list(interval_bounds(levels).values()))
        means, bounds = forecast._means_and_quantiles(asked.tolist())
        totals = np.full(bounds.shape[:2], np.nan)
        return cls(means, bounds, forecast.total().ppf(asked[:, None]) if with_total else totals)


def pair(bounds: NDArray, k: int) -> tuple[Any, Any]:
    """Return the bounds of the ``k``-th level, the narrowest first."""
    return bounds[len(bounds) // 2 - 1 - k], bounds[len(bounds) // 2 + k]


def in_sums(state: PanelState, is_fitted: NDArray) -> NDArray[np.bool_]:
    """Mark the series that add up. One that ends early is forecast for other times than the rest."""
    return is_fitted & (state.calendar.last == state.calendar.last[is_fitted].max(initial=-(2**62)))


def ahead(request: Request) -> Ranges | None:
    """Return the forecast of each of the request's groups."""
    state, forecast, panel = request.state, request.forecast, request.panel
    if forecast is None or not (members := in_sums(state, request.is_fitted)).any():
        return None
    counted = np.broadcast_to(members[:, None], forecast.shape)
    filters = None if panel.groups is None else panel.groups.filters
    return summed(request, state, panel.tables, forecast, request.means, counted, request.groups[1], filters)


def summed(
    request: Request,
    state: PanelState,
    tables: Sequence[Table],
    forecast: Forecast,
    means: NDArray,
    counted: NDArray,
    rows: NDArray,
    filters: GroupFilters | None = None,
    with_total: bool = True,
) -> Ranges:
    """Add up the ``counted`` cells of the series of ``state``, whose groups are the request's ``rows``."""
    if request.is_lone:
        return Ranges.of(forecast, request.levels, with_total)
    n_groups, threads = len(request.groups[0]), request.plan.threads
    rows, means = np.where(counted.any(axis=1, keepdims=True), rows, -1), np.where(counted, means, 0)
    if not request.is_auto:
        totals = forecast.total().var() if with_total else np.full(len(state), np.nan)
        moments = [means, np.where(counted, forecast.var(), 0), totals[:, None]]
        sums = (add_rows(each, rows, n_groups) for each in moments)
        is_empty = np.bincount(rows[rows >= 0], minlength=n_groups)[:, None] == 0
        return _independent(request.levels, *(np.where(is_empty, np.nan, each) for each in sums))
    if filters is None:
        state, filters = _filters_of(request, state, tables)
    places = filters.index.locate(request.groups[0])  # an earlier fit may lack some groups
    members = Members.of(state, means, np.append(places, -1)[rows], len(filters.index))
    found = Ranges.of(members.forecast(filters, places.clip(0), threads), request.levels, with_total)
    known = np.where(places < 0, np.nan, 1)
    return Ranges(found.means * known[:, None], found.bounds * known[:, None], found.total_bounds * known)


def past(request: Request, n_steps: int, whole_only: bool = False) -> tuple[NDArray, NDArray[np.bool_]]:
    """Return by group the last sums of the series that add up, and marks of the steps that lack a count.

    A step that none of a group's series has is NaN.
    """
    batch, (index, rows) = request.batch, request.groups
    n_groups, rows = (1, rows[:, :1]) if whole_only else (len(index), rows)
    members = np.flatnonzero(in_sums(request.state, request.is_fitted))
    lengths = np.minimum(batch.lengths[members], n_steps)
    counts = batch.counts[ragged_positions(batch.offsets[members + 1] - lengths, lengths)[0]]
    n_steps = int(lengths.max(initial=1))
    steps, size = ragged_positions(n_steps - lengths, lengths)[0], n_groups * n_steps
    sums, n_counted = np.zeros((2, size))
    for own in rows[members].T:
        cells = own.repeat(lengths) * n_steps + steps
        sums += np.bincount(cells, np.nan_to_num(counts), size)
        n_counted += np.bincount(cells, ~np.isnan(counts), size)
    is_partial = np.bincount(steps, np.isnan(counts), n_steps) > 0
    return np.where(n_counted > 0, sums, np.nan).reshape(n_groups, n_steps), is_partial


def _filters_of(
    request: Request, state: PanelState, tables: Sequence[Table]
) -> tuple[PanelState, GroupFilters]:
    """Fit the groups' filters afterwards, since declaring groups would move the series' forecasts."""
    layout, parts = replace(state.layout, groupings=request.groupings), []
    state = replace(state, layout=layout, volumes=np.full((len(state), 2), np.nan))
    for table in tables:
        state, sums = add_up(state, late.without_bounds(table))
        parts.append(sums)
    return state, GroupFilters.fit(request.plan.spec, request.plan.threads, Sums.join(*parts))


def _independent(levels: Sequence[float], means: NDArray, variances: NDArray, of_totals: NDArray) -> Ranges:
    """Take each sum to be gamma with its mean and variance, rounded to a count."""
    asked = np.array(list(interval_bounds(levels).values()))[:, None, None]

    def bounds(mean: NDArray, variance: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            found = gammaincinv(mean**2 / variance, asked) * variance / mean
        return np.round(np.where((mean == 0) | (variance == 0), mean, found))

    return Ranges(
        means, bounds(means, variances), bounds(means.sum(axis=1, keepdims=True), of_totals)[..., 0]
    )

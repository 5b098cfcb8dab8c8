"""Move the series' means part of the way to what their groups' filters forecast.

A sum shows a turn sooner than its sparse members do, and they know things that the sum does not. Each group
gets a mean between the two, and its members are scaled in proportion. All of this is done at the series'
usual covariates and exposures, so a series' forecast does not depend on what is planned for the others.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Record
from zmscd._data.batch import Batch
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.auto.forecast import look_ahead
from zmscd._fitted.state import Lifts, PanelState
from zmscd._groups.filters import GroupFilters
from zmscd._groups.members import MOST_UNSEEN, add_rows, are_current, caught_up, usual_steps, volumes_of
from zmscd._util.threads import Threads, split

# A large group's mean goes this share of the way, and nearly all of it once the gap is well over so many of
# its filter's standard errors.
_SHARE, _CLEAR = 0.7, 3
_ASTRAY = 0.1  # the gap times the filter's variance at which the share is halved; both are of logs
_WIDEST_GAP = np.log(3)
_CELLS_AT_ONCE = 8_000


class UsualMeans(NamedTuple):
    """By series, for those whose levels the groups' filters know. ``rows`` are their groups."""

    means: NDArray[np.float64]
    volumes: NDArray[np.float64]
    rows: NDArray[np.int64]

    @classmethod
    def of(cls, horizon: int, threads: Threads, state: PanelState, filters: GroupFilters) -> UsualMeans:
        """Further ahead than the classes' reach, neither forecast has been tried."""
        n_steps = min(horizon, filters.fits.pools[0].classes.reach)
        state = caught_up(
            state, np.minimum(state.calendar.last + MOST_UNSEEN + 1, filters.last_tick), threads
        )
        future = state.next_steps(usual_steps(state, np.full(len(state), n_steps)))
        (means,) = _averages(state.fits, future, threads, Record.MEAN)
        used = are_current(state) & (state.calendar.last == filters.last_tick) & ~np.isnan(means[:, 0])
        rows = filters.index.rows_of(state.attributes, len(state))
        return cls(means[used], volumes_of(state)[used], rows[used])

    @classmethod
    def join(cls, *parts: UsualMeans) -> UsualMeans:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def find_factors(threads: Threads, usual: UsualMeans, filters: GroupFilters) -> NDArray[np.float64]:
    """Return a factor for each group and step, and a last one for all later steps."""
    (means, volumes, rows), index = usual, filters.index
    summed = add_rows(means, rows, len(index))
    future = filters.future(add_rows(volumes[:, None], rows, len(index))[:, 0], means.shape[1])
    own, variances = _averages(filters.present, future, threads, Record.MEAN, Record.UNCERTAINTY)
    gaps = np.log((own + 1) / (summed + 1))
    shares = 1 - (1 - _SHARE) / (1 + gaps**2 / (_CLEAR**2 * variances))
    shares /= 1 + (gaps * variances / _ASTRAY) ** 2
    # A group that one member fills knows no more than that member.
    shares *= 1 - (add_rows(means**2, rows, len(index)) + 1e-100) / (summed**2 + 1e-100)
    wanted = summed * np.exp(shares * np.clip(gaps, -_WIDEST_GAP, _WIDEST_GAP))
    # Fine groupings come first, so that coarse ones have the last word, and all have a say in the whole.
    wanted[0] = np.add.reduceat(wanted, index.offsets[:-1]).mean(axis=0)
    factors, means = np.ones(summed.shape), means.copy()
    for j in np.argsort(np.diff(index.offsets), kind="stable")[::-1]:
        groups, codes = index.rows(j), rows[:, [j]] - index.offsets[j]
        factors[groups] = (wanted[groups] + 1e-100) / (add_rows(means, codes, len(groups)) + 1e-100)
        means *= factors[rows[:, j]]
    return np.column_stack([factors, np.median(factors, axis=1)])  # which a single holiday leaves alone


def lifted(state: PanelState, factors: NDArray, filters: GroupFilters) -> PanelState:
    own = np.ones((len(state), factors.shape[1]))
    factors = np.vstack([factors, own[:1]])  # for a new id's group that the panel lacks
    for rows in filters.index.rows_of(state.attributes, len(state)).T:
        own *= factors[rows]
    return replace(state, lifts=Lifts(filters.last_tick + 1, own))


def _averages(fits: AutoFits, future: Batch, threads: Threads, *rows: Record) -> NDArray[np.float64]:
    """Return these rows of the forecast's record, by series and step. Its means are rough, but quick."""
    n_steps = int(future.lengths[0])

    def work(first: int, last: int) -> NDArray:
        outlook = look_ahead(fits[first:last], future.chunk(first, last), n_steps)
        return np.array([outlook.average(outlook.record[:, row]) for row in rows])

    parts = threads.map(work, split(future.offsets, _CELLS_AT_ONCE), brief=True)
    return np.concatenate(parts, axis=1).reshape(len(rows), len(fits), n_steps)

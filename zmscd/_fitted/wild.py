"""Words for the values that lie far beyond a series' past."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._data.counts import shown
from zmscd._engines.warnings import N_NAMED, NEEDS_ATTENTION, warn_of_series
from zmscd._frames import Calendar

if TYPE_CHECKING:
    from zmscd._fitted.state import PanelState

_EXACT = 2**24  # a wild count is kept in single precision


def latest_wild(state: PanelState) -> NDArray[np.float64]:
    """Return each series' latest wild count and its tick, or zeros."""
    counts, ages = state.fits.wild_counts()
    return np.column_stack([counts, (counts > 0) * (state.calendar.last - ages)])


def new_wild(before: NDArray, after: NDArray) -> NDArray[np.float64]:
    return after * ((before[:, :1] == 0) | (after[:, 1:] > before[:, 1:]))


def wild_notes(
    wild: NDArray, calendar: Calendar, ids: Any = None, repeats: NDArray | None = None
) -> list[str]:
    """Name the first few. A lone series has no ``ids``. ``repeats`` are as in ``panel_warning``."""
    if not len(series := np.flatnonzero(wild[:, 0])):
        return []
    named = [
        (f"{count:,.0f}" if count < _EXACT else f"about {count:.4g}") + _where(calendar, int(tick), i, ids)
        for i, (count, tick) in zip(series[:N_NAMED].tolist(), wild[series], strict=False)
    ]
    n_more = (len(series) if repeats is None else int(repeats[series].sum())) - N_NAMED
    more = f", and in {n_more:,} more series" * (n_more > 0)
    return [
        f"A count far above the rest of its series is left out as a typing error: {', '.join(named)}{more}. "
        "Two such counts in a row are taken as a real jump."
    ]


def far_future_note(state: PanelState, future: Batch) -> str | None:
    far = state.fits.far_covariates(future)
    if far is None or future.covariates is None or not far.any():
        return None
    cell, j = np.unravel_index(far.argmax(), far.shape)
    i, step = divmod(int(cell), len(far) // len(state))
    ids = None if state.layout.id is None else state.ids
    where = _where(state.calendar, int(state.calendar.last[i]) + 1 + step, i, ids)
    more = f", as are {far.sum() - 1:,} more future values" * int(far.sum() > 1)
    return (
        f"The covariate {shown(state.coefficient_names[j])} is {future.covariates[cell, j]:.6g}{where}, far "
        f"outside its values in the past{more}. Its effect there is a guess, so check that forecast."
    )


def _where(calendar: Calendar, tick: int, series: int, ids: Any) -> str:
    return ("" if ids is None else f" in series {shown(ids[series])}") + f" at {calendar.show(tick, series)}"


def warn_of_lone(state: PanelState) -> None:
    """Give the warning of a fit to one series, if its status deserves one."""
    if (flags := int(state.fits.flags[0])) & NEEDS_ATTENTION:
        warn_of_series(flags, state.unused_covariates(), wild_notes(latest_wild(state), state.calendar))

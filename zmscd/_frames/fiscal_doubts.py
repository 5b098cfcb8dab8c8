"""What the dates of fiscal months leave open."""

from __future__ import annotations

import warnings

import numpy as np

from zmscd._data.batch import Batch, ragged_positions
from zmscd._frames.calendar import Calendar
from zmscd._frames.fiscal import FiscalYear

_CLEAR = 3  # a difference of log-likelihoods that chance rarely gives


def doubt_fiscal(calendar: Calendar, batch: Batch) -> None:
    """Warn where a fiscal calendar that was inferred may be the wrong one."""
    if calendar.frequency.unit != "fiscal":
        return
    year = FiscalYear(*calendar.frequency.fiscal)
    # The dates show the lengths of all months but one, the first or the last.
    first, last = (int(tick) + year.by_end for tick in (calendar.first.min(), calendar.last.max()))
    months = np.arange(first, last + 8 * year.n_months)
    lengths, within = year.lengths(months), (months - year.month) % year.n_months
    longest = int(months[within == year.long][lengths[within == year.long].argmax()])
    if longest >= last:
        warnings.warn(
            f'the dates were read as the fiscal months of freq="{year.spelled()}", but they hold no 53rd '
            "week that would show when the year ends; the next was taken to lie in the month of "
            f"{calendar.show(longest, 0)}, so set freq if it does not",
            stacklevel=2,
        )
    if _fit_of_lengths(calendar, batch, 2 * year.by_end - 1) > _fit_of_lengths(calendar, batch, 0) + _CLEAR:
        taken, other = ("last", "start") if year.by_end else ("first", "end")
        warnings.warn(
            f"each date was taken as the {taken} day of its fiscal month, but the counts are high in months "
            f"that are then short; if the dates are the months' {other}s, set "
            f'freq="{year.spelled().split()[0]} {other}"',
            stacklevel=2,
        )


def _fit_of_lengths(calendar: Calendar, batch: Batch, shift: int) -> float:
    """Return the Poisson log-likelihood, but for a constant, if each step lasted as long as a neighbour."""
    is_counted = ~np.isnan(batch.counts)
    ticks = ragged_positions(calendar.first, batch.lengths)[0][is_counted]
    series, counts = np.repeat(np.arange(len(batch)), batch.lengths)[is_counted], batch.counts[is_counted]
    lengths = FiscalYear(*calendar.frequency.fiscal).lengths(ticks + shift)
    return float(counts @ np.log(lengths / np.bincount(series, lengths)[series]))

"""What the dates of fiscal months leave open."""

from __future__ import annotations

import numpy as np

from zmscd._data.batch import Batch, ragged_positions
from zmscd._frames.calendar import Calendar
from zmscd._frames.fiscal import FiscalYear


def fiscal_notes(calendar: Calendar, batch: Batch) -> tuple[str, ...]:
    """Return warnings about a fiscal calendar that was inferred."""
    if calendar.frequency.unit != "fiscal":
        return ()
    year, notes = FiscalYear(*calendar.frequency.fiscal), []
    first, last = int(calendar.first.min()), int(calendar.last.max())
    # The dates show the lengths of all months but one, the first or the last.
    months = np.arange(first + year.by_end, last + 8 * year.n_months)
    weeks = np.diff(year.starts(months)) // 7
    usual = np.bincount(months[:-1] % year.n_months, weeks) // np.bincount(months[:-1] % year.n_months)
    longer = int(months[:-1][weeks > usual[months[:-1] % year.n_months]][0])
    if longer >= last + year.by_end:
        notes.append(
            f'The dates were read as the fiscal months of freq="{year.spelled()}", but they hold no 53rd '
            f"week that would show when the year ends. The next was taken to lie in the month of "
            f"{calendar.show(longer, 0)}; set freq if it does not."
        )
    if _fit_of_lengths(calendar, batch, 2 * year.by_end - 1) > _fit_of_lengths(calendar, batch, 0) + 3:
        taken, other = ("last", "start") if year.by_end else ("first", "end")
        notes.append(
            f"Each date was taken as the {taken} day of its fiscal month, but the counts are high in the "
            f"months that are then short. If the dates are the months' {other}s, set "
            f'freq="{year.spelled().split()[0]} {other}".'
        )
    return tuple(notes)


def _fit_of_lengths(calendar: Calendar, batch: Batch, shift: int) -> float:
    """Return the Poisson log-likelihood, but for a constant, if each step lasted as long as a neighbour."""
    is_counted = ~np.isnan(batch.counts)
    ticks = ragged_positions(calendar.first, batch.lengths)[0][is_counted]
    series, counts = np.repeat(np.arange(len(batch)), batch.lengths)[is_counted], batch.counts[is_counted]
    lengths = FiscalYear(*calendar.frequency.fiscal).lengths(ticks + shift)
    return float(counts @ np.log(lengths / np.bincount(series, lengths)[series]))

"""Counts that are not complete yet, and what the filters may take of them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._decisions.delays import thinned
from zmscd._frames import Table
from zmscd._frames.table import step_ticks
from zmscd._panel.plan import Plan

if TYPE_CHECKING:
    from zmscd._panel.reporting import Delays


def ages(table: Table) -> NDArray[np.int64]:
    """Return the number of steps that follow each in its series."""
    return table.calendar.last.repeat(table.batch.lengths) - step_ticks(table)


def marked(plan: Plan, table: Table, delays: Delays | None) -> Table:
    """Say of each step how complete it is."""
    if delays is not None:
        share, common, own = delays.shares[:, np.minimum(ages(table), delays.window - 1)]
        return replace(
            table, steps=table.steps._replace(share=share, variance=(common + own) * (1 - share) ** 2)
        )
    return bounded(table, plan.incomplete) if plan.incomplete else table


def bounded(table: Table, n_steps: int) -> Table:
    """Mark each series' last counts as lower bounds."""
    marks = (ages(table) < n_steps) & ~np.isnan(table.batch.counts)
    return replace(table, steps=table.steps._replace(bounded=marks))


def trusted(plan: Plan, table: Table) -> Table:
    """Return a marked table as the filters take it. Its ``steps`` keep the counts so far."""
    batch, steps = table.batch, table.steps._replace(so_far=table.batch.counts)
    if steps.share is not None:
        counts, factor = thinned(batch.counts, expected_so_far(table), steps.share, steps.variance)
        batch, steps = replace(batch, counts=counts).exposed(factor), steps._replace(factor=factor)
    elif steps.bounded is not None:
        batch = at_least(batch, steps.bounded)
    else:
        return table
    table = replace(table, batch=batch, steps=steps)
    return table if plan.engine.takes_censored else without_bounds(table)


def at_least(batch: Batch, marks: NDArray[np.bool_]) -> Batch:
    """Take the marked counts as lower bounds too."""
    return replace(batch, censored=batch.censored_or_false() | marks)


def without_bounds(table: Table) -> Table:
    """Take the incomplete counts as missing."""
    if (marks := table.steps.bounded) is None:
        return table
    batch, censored = table.batch, table.batch.censored_or_false() & ~marks
    counts = np.where(marks, np.nan, batch.counts)
    return replace(table, batch=replace(batch, counts=counts, censored=censored if censored.any() else None))


def as_reported(table: Table) -> Batch:
    """Return a trusted table's rows with their whole counts so far, and the share in their exposure."""
    batch, steps = table.batch, table.steps
    if steps.factor is None:
        return batch
    return replace(batch, counts=steps.so_far).exposed(steps.share / steps.factor)


def expected_so_far(table: Table) -> NDArray[np.float64]:
    """Return a rough mean of each count so far, from its series' level over the open steps."""
    batch, share = table.batch, table.steps.share
    series, counted = np.repeat(np.arange(len(batch)), batch.lengths), ~np.isnan(batch.counts)
    sums, shares = (np.bincount(series, np.where(counted, each, 0)) for each in (batch.counts, share))
    return share * (sums / np.maximum(shares, 1))[series]

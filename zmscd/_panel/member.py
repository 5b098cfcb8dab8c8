"""One series of a panel as an estimator's state, with its counts if they are still what was fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._data.counts import invalid_counts
from zmscd._engines import engine
from zmscd._engines.fits import Fits
from zmscd._engines.pooled import engine as pooled
from zmscd._estimators.parameters import move_on, require_fit
from zmscd._estimators.state import History, SeriesState
from zmscd._frames import Table, future_index
from zmscd._frames.ids import locate_ids
from zmscd._panel.state import PanelState


def member_state(one: PanelState, tables: Sequence[Table], labelled: bool) -> SeriesState:
    """``one`` holds a single series, and ``tables`` what the panel read at its fit and at each update."""
    layout = one.layout
    return SeriesState(
        require_fit(one.fits),
        one.calendar,
        one.terms,
        covariates=layout.covariates,
        named=labelled,
        has_exposure=layout.exposure is not None,
        labelled=labelled,
        index_name=layout.time if labelled else None,
        history=_history(one, tables, labelled),
        kept={"standard_errors": one.standard_errors[0]} if one.standard_errors.size else {},
    )


def _history(one: PanelState, tables: Sequence[Table], labelled: bool) -> History | None:
    parts: list[Batch] = []
    for table in tables:
        place = locate_ids(table.ids, one.ids)
        if place[0] >= 0:
            parts.append(
                one.terms.build(table.batch.take(place), table.calendar.first[place], one.calendar.first)
            )
    n_steps = int(one.calendar.last[0] - one.calendar.first[0] + 1)
    if sum(len(part.counts) for part in parts) != n_steps or not all(map(_is_valid, parts)):
        return None
    fits = _fit_again(one.fits, parts[0])
    while fits.flags[0] & int(Flag.NO_DATA) and len(parts) > 1:  # its first count came with an update
        fits = _fit_again(one.fits, parts[1])
        parts[:2] = [History(tuple(parts[:2]), None).joined()]
    for part in parts[1:]:
        fits = move_on(fits, part)
    # The panel shares the input's memory and keeps no checksum, which would slow every fit. Unchanged
    # counts are known by giving the same fit again.
    if not _same(fits, one.fits):
        return None
    index: pd.Index | None = None
    if labelled:
        index = future_index(one.calendar.advance(-n_steps), len(parts[0].counts), one.layout.time)
    return History(tuple(parts), index)


def _is_valid(batch: Batch) -> bool:
    exposure = batch.exposure
    usable = exposure is None or bool(((exposure > 0) & (exposure < np.inf)).all())
    return usable and not invalid_counts(batch.counts).any()


def _fit_again(fits: Fits, batch: Batch) -> Fits:
    if fits.pool.shape[1]:
        return pooled.condition(fits.spec, fits.pool, batch, engine.ONE_THREAD)
    return engine.fit(fits.spec, batch)


def _same(one: Fits, other: Fits) -> bool:
    def numbers(fits: Fits) -> np.ndarray:
        return np.concatenate([fits.parameters[0], fits.n_observed, fits.loglik, fits.states.values])

    a, b = numbers(one), numbers(other)
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True)


def own_copy(table: Table) -> Table:
    """Return a table that shares no memory with the user's input."""
    return replace(table, batch=table.batch.take(np.arange(len(table.ids))))

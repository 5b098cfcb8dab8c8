"""Covariates and exposures for the steps of a forecast. Absent ones are named, never filled in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.categories import encode
from zmscd._data.counts import as_exposure, shown, to_numbers
from zmscd._frames.calendar import Calendar
from zmscd._frames.clock import NOT_A_TIME, refuse_missing
from zmscd._frames.ids import like_known, locate_ids
from zmscd._frames.layout import Layout, is_frame, select_columns
from zmscd._frames.runs import find_runs
from zmscd._frames.table import broadcast_columns
from zmscd._util.limits import check_cells


def read_future(
    data: Any,
    layout: Layout,
    ids: pd.Index,
    calendar: Calendar,
    horizon: int,
    exposure: Any = None,
    spans: tuple[NDArray, NDArray] | None = None,
) -> tuple[NDArray[np.float64] | None, NDArray[np.float64] | None]:
    """Return covariates (series, horizon, columns) and exposures (series, horizon); None if the fit had none.

    ``data`` is a long frame, whose other rows are ignored, or an array of covariates that broadcasts to that
    shape. ``exposure`` is an array that takes the place of the exposure column.

    ``spans`` say for how many of each series' steps a frame must have a row, and for how many it is read.
    Any other step repeats the row before it.
    """
    shape = (len(ids), horizon)
    check_cells(*shape, max(len(layout.covariates), 1), what="the future covariates")
    if exposure is not None and layout.exposure is None:
        raise ValueError("future exposures were given, but the fit had none")
    parts = [("future covariate", name) for name in layout.covariates]
    if layout.exposure is not None and exposure is None:
        parts.append(("future exposure", layout.exposure))
    if data is not None and not parts:
        raise ValueError("future covariates were given, but the fit had none")
    if parts and (data is None or (not is_frame(data) and len(parts) > len(layout.covariates))):
        names = ", ".join(shown(name) for _, name in parts)
        raise ValueError(f"the forecast needs the future values of {names} for each of its {horizon} steps")
    if is_frame(data):
        keys = [("time", layout.time), *(("id", name) for name in layout.id_columns)]
        columns, _ = select_columns(data, keys + parts, layout)
        rows = _find_rows(columns, layout, ids, calendar, horizon, spans)
        covariates = [(name, columns[name]) for name in layout.covariates]
        _, exposure = broadcast_columns(None, exposure, shape, ())
        if layout.exposure in columns:
            exposure = to_numbers(columns[layout.exposure])[rows]
    else:
        covariates, exposure = broadcast_columns(data, exposure, shape, layout.covariates)
        rows = np.arange(len(ids) * horizon)

    def locate(cell: int) -> str:
        return _cell_name(cell, ids, calendar, horizon)

    def complain(faulty: NDArray, error: Callable[[int, str], ValueError]) -> None:
        cell = int(faulty.argmax())
        raise error(cell, locate(cell))

    X = encode(covariates, layout.levels or (), complain, rows=rows)[0] if covariates else None
    return (
        None if X is None or not X.shape[1] else X.reshape(*shape, -1),
        None if exposure is None else as_exposure(exposure, locate=locate).reshape(shape),
    )


def _find_rows(
    columns: dict, layout: Layout, ids: pd.Index, calendar: Calendar, horizon: int, spans: Any
) -> NDArray:
    """Return the frame's row for each series and future step."""
    n_needed, n_read = spans or (np.full(len(ids), horizon),) * 2
    if len(columns[layout.time]) == 0:
        raise ValueError("the frame of future values has no rows")
    raw, clock = calendar.read_times(columns[layout.time], layout.time)
    refuse_missing(raw == NOT_A_TIME, layout.time)
    series = np.zeros(len(raw), dtype=np.int64)
    if layout.id is not None:
        runs = find_runs([columns[name] for name in layout.id_columns], layout.id_columns)
        series = locate_ids(ids, like_known(runs.ids, ids))[runs.series_by_row()]
    codes, distinct = pd.factorize(raw)
    instants, frequency = clock.instants(distinct), calendar.frequency
    positions = frequency.positions(instants)
    ticks, phases = np.divmod(positions[codes], frequency.step)
    steps = ticks - calendar.last[series] - 1
    wanted = (series >= 0) & (steps >= 0) & (steps < n_read[series]) & (phases == calendar.phase[series])
    wanted &= (frequency.instants(positions) == instants)[codes]
    cells = (series * horizon + steps)[wanted]
    times_given = np.bincount(cells, minlength=len(ids) * horizon)
    needed = (np.arange(horizon) < n_needed[:, None]).ravel()
    for faulty, fault in ((needed & (times_given == 0), "no row"), (times_given > 1, "more than one row")):
        if faulty.any():
            cell, by_series = int(faulty.argmax()), faulty.reshape(-1, horizon).sum(axis=1)
            where, n_steps = _cell_name(cell, ids, calendar, horizon), by_series[cell // horizon]
            n_others = np.count_nonzero(by_series) - 1  # on a cluster, only those of one partition
            also = f", and for at least {n_others:,} more series" if n_others else ""
            raise ValueError(
                f"the future values have {fault} for {where} (this is so for {n_steps:,} of its steps{also})"
            )
    rows = np.empty(len(times_given), dtype=np.int64)
    rows[cells] = np.flatnonzero(wanted)
    return rows if spans is None else rows[np.maximum.accumulate(np.arange(len(rows)) * times_given)]


def _cell_name(cell: int, ids: pd.Index, calendar: Calendar, horizon: int) -> str:
    series, step = divmod(cell, horizon)
    return f"series {shown(ids[series])} at {calendar.show(calendar.last[series] + 1 + step, series)}"

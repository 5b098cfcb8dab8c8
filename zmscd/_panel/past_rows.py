"""Results for each step that a panel has seen, as long frames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions
from zmscd._fitted.columns import forecast_columns
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar, Layout, rows_frame
from zmscd._panel.plan import Plan


def fitted(plan: Plan, state: PanelState, rows: Batch, levels: Sequence[float]) -> Any:
    columns = forecast_columns(state.in_sample(rows, plan.threads), levels, plan.alias)
    return steps_frame(state.layout, state.ids, state.calendar, rows, columns)


def components(plan: Plan, state: PanelState, rows: Batch) -> Any:
    return steps_frame(state.layout, state.ids, state.calendar, rows, state.components(rows, plan.threads))


def steps_frame(
    layout: Layout,
    ids: pd.Index,
    calendar: Calendar,
    rows: Batch,
    columns: Mapping[Any, NDArray],
    wanted: slice | NDArray = slice(None),
) -> Any:
    """Return id, time, count and ``columns`` for the wanted rows, which start at ``calendar.first``."""
    if layout.count in columns:
        raise ValueError(f"The result would have two columns named {layout.count!r}; rename the input's.")
    ticks, _ = ragged_positions(calendar.first, rows.lengths)
    series = np.repeat(np.arange(len(rows)), rows.lengths)
    columns = {layout.count: np.array(rows.counts, dtype=np.float64), **columns}
    kept = {name: values[wanted] for name, values in columns.items()}
    return rows_frame(layout, ids, calendar, series[wanted], {layout.time: ticks[wanted]}, kept)

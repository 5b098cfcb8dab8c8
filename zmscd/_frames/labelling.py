"""The groups' columns, added to any frame that has the series' ids."""

from __future__ import annotations

from functools import partial
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from zmscd._frames.ids import like_known, locate_ids
from zmscd._frames.layout import Layout, column_names, is_frame, select_columns
from zmscd._frames.results import id_frame
from zmscd._frames.runs import find_runs


def add_attributes(frame: Any, layout: Layout, ids: pd.Index, attributes: pd.MultiIndex | None) -> Any:
    """Columns that the frame has already stay as they are. In pandas the ids may be the index."""
    if attributes is None:
        raise ValueError("This needs a panel that was fitted with columns as its groups.")
    if not is_frame(frame):
        raise ValueError(f"The groups are added to a frame of results, not to a {type(frame).__name__}.")
    if hasattr(frame, "__dask_graph__"):
        add = partial(add_attributes, layout=layout, ids=ids, attributes=attributes)
        return frame.map_partitions(add, meta=add(frame._meta))
    present, keys = column_names(frame), frame
    if isinstance(frame, pd.DataFrame) and tuple(frame.index.names) == layout.id_columns:
        keys = frame.index.to_frame(index=False)
    columns, own = select_columns(keys, [("id", name) for name in layout.id_columns], layout)
    rows = np.zeros(len(frame), dtype=np.int64)
    if len(rows) and columns:
        runs = find_runs(list(columns.values()), list(columns))
        rows = locate_ids(ids, like_known(runs.ids, ids))[runs.series_by_row()]
    added = id_frame(own.backend, attributes, rows)
    names = [name for name in attributes.names if name not in (*present, *layout.id_columns)]
    place = max((present.index(name) + 1 for name in layout.id_columns if name in present), default=0)
    if isinstance(frame, pd.DataFrame):
        return pd.concat(
            [frame.iloc[:, :place], added[names].set_axis(frame.index), frame.iloc[:, place:]], axis=1
        )
    joined = nw.concat([nw.from_native(frame), nw.from_native(added).select(names)], how="horizontal")
    return joined.select(*present[:place], *names, *present[place:]).to_native()

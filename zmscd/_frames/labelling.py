"""The groups' columns, added to any frame that has the series' ids."""

from __future__ import annotations

from functools import partial
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from zmscd._frames.distributed import is_distributed, map_rows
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
    if is_distributed(frame):  # its columns must be known before its values
        return map_rows(frame, partial(_add, layout, ids, attributes, False))
    if not isinstance(frame, pd.DataFrame) and isinstance(lazy := nw.from_native(frame), nw.LazyFrame):
        frame = lazy.collect().to_native()
    return _add(layout, ids, attributes, True, frame)


def _add(layout: Layout, ids: pd.Index, attributes: pd.MultiIndex, compare: bool, frame: Any) -> Any:
    present, keys = column_names(frame), frame
    if isinstance(frame, pd.DataFrame) and tuple(frame.index.names) == layout.id_columns:
        keys = frame.index.to_frame(index=False)
    columns, own = select_columns(keys, [("id", name) for name in layout.id_columns], layout)
    rows = np.zeros(len(frame), dtype=np.int64)
    if len(rows) and columns:
        runs = find_runs(list(columns.values()), list(columns))
        rows = locate_ids(ids, like_known(runs.ids, ids))[runs.series_by_row()]
    added, names = id_frame(own.backend, attributes, rows), {}
    for name in (name for name in attributes.names if name not in layout.id_columns):
        if name not in present:
            names[name] = name
        elif name != layout.group and not (compare and _are_equal(frame[name], added[name])):
            names[name] = f"group_{name}"  # such as class, which is a column of params_ too
    names = {name: new for name, new in names.items() if new not in present}
    place = max((present.index(name) + 1 for name in layout.id_columns if name in present), default=0)
    if isinstance(frame, pd.DataFrame):
        added = added[list(names)].rename(columns=names).set_axis(frame.index)
        return pd.concat([frame.iloc[:, :place], added, frame.iloc[:, place:]], axis=1)
    added = nw.from_native(added)
    joined = nw.from_native(frame).with_columns(**{new: added[name] for name, new in names.items()})
    return joined.select(*present[:place], *names.values(), *present[place:]).to_native()


def _are_equal(*columns: Any) -> bool:
    one, other = (pd.Series(np.asarray(column), dtype=object) for column in columns)
    return bool(one.equals(other))

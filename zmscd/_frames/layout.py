"""Which column of a long frame plays which part, and the library that holds the frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import narwhals as nw
import pandas as pd

from zmscd._data.categories import Levels, dummy_names
from zmscd._data.counts import shown
from zmscd._data.encoded import as_name
from zmscd._frames.distributed import collected, is_distributed


@dataclass(frozen=True)
class Layout:
    """The column names, and what results need in order to look like the input.

    ``id`` is one name, a tuple of names, or None for a frame of one series. The last three fields are set by
    reading a frame.
    """

    id: Any = "unique_id"
    time: str = "ds"
    count: str = "y"
    covariates: tuple[str, ...] = ()
    exposure: str | None = None
    group: str | None = None
    censored: str | None = None
    groupings: tuple[tuple[Any, ...], ...] | None = None  # the columns of each; the whole is the first
    reported: str | None = None
    backend: str = "pandas"  # or "polars" or "pyarrow"
    id_type: Any = None  # Arrow's name for the type of the ids, or a tuple of them
    levels: Levels | None = None  # of the covariates that are categories

    def __post_init__(self) -> None:
        if isinstance(self.id, list | tuple):
            if not self.id:
                raise ValueError("the list of id columns is empty; use None for a frame of one series")
            alone = len(self.id) == 1 and not isinstance(self.id[0], tuple)
            object.__setattr__(self, "id", self.id[0] if alone else tuple(self.id))

    @property
    def id_columns(self) -> tuple[Any, ...]:
        return () if self.id is None else self.id if isinstance(self.id, tuple) else (self.id,)

    @property
    def attributes(self) -> tuple[Any, ...]:
        """The distinct columns of the groupings."""
        return tuple(dict.fromkeys(name for grouping in self.groupings or () for name in grouping))

    @property
    def covariate_names(self) -> tuple[Any, ...]:
        """The names of the covariates' coefficients: a column of categories has one for each dummy."""
        return dummy_names(self.covariates, self.levels or ())

    def to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Layout:
        fields = {key: as_name(value) for key, value in state.items()}
        if "levels" not in fields and isinstance(fields["id"], tuple):  # format 1 has one id column
            fields["id"] = (fields["id"],)
        return cls(**{**fields, "levels": fields.get("levels") or ()})


def is_frame(data: Any) -> bool:
    return hasattr(data, "collect_schema") or hasattr(data, "columns")


def column_names(data: Any) -> list[Any]:
    has_names = isinstance(data, pd.DataFrame) or is_distributed(data)
    return list(data.columns if has_names else nw.from_native(data).collect_schema())


def column_list(data: Any, parts: list[tuple[str, Any]]) -> list[Any]:
    """Return the distinct names of these (part, name) pairs, each of which the frame must have once."""
    present = column_names(data)
    for part, name in parts:
        if present.count(name) != 1:
            listed = ", ".join(map(shown, present[:12])) + (", ..." if len(present) > 12 else "")
            how_many = "more than one" if name in present else "no"
            raise ValueError(f"the frame has {how_many} {part} column {name!r}; its columns are {listed}")
    return list(dict.fromkeys(name for _, name in parts))


def check_parts(layout: Layout) -> list[tuple[str, Any]]:
    """Return the (part, name) of each column but the groups', which may be among the others."""
    parts = [*(("id", name) for name in layout.id_columns), ("time", layout.time), ("count", layout.count)]
    parts += [("exposure", layout.exposure), *(("covariate", name) for name in layout.covariates)]
    parts += [("censored", layout.censored), ("reported", layout.reported)]
    parts = [(part, name) for part, name in parts if name is not None]
    if len({name for _, name in parts}) < len(parts):
        raise ValueError(f"one column cannot play two parts: {', '.join(f'{p} {n!r}' for p, n in parts)}")
    return parts


def read_columns(data: Any, layout: Layout, attributes: Sequence[Any] = ()) -> tuple[dict[Any, Any], Layout]:
    """Return the layout's columns as the library's own series, and the layout with that library noted."""
    if isinstance(layout.id, tuple) and isinstance(data, pd.DataFrame) and layout.id in list(data.columns):
        layout = replace(layout, id=(layout.id,))  # the name of one column
    parts = check_parts(layout)
    if layout.group is not None:
        parts.append(("group", layout.group))
    return select_columns(data, parts + [("group", name) for name in attributes], layout)


def select_columns(data: Any, parts: list[tuple[str, Any]], layout: Layout) -> tuple[dict[Any, Any], Layout]:
    """Do the same for the given (part, name) pairs."""
    names = column_list(data, parts)
    if is_distributed(data):  # new rows for a panel that lives in this process
        data = collected(data, names)
    if isinstance(data, pd.DataFrame):
        return {name: data[name] for name in names}, replace(layout, backend="pandas", id_type=None)
    frame = nw.from_native(data).select(names)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    backend = frame.implementation.value
    if backend not in ("polars", "pyarrow"):
        return select_columns(frame.to_pandas(), parts, layout)
    columns = {name: frame.get_column(name).to_native() for name in names}
    types = [
        str(columns[name].type) for name in layout.id_columns if backend == "pyarrow" and name in columns
    ]
    id_type = tuple(types) if len(types) > 1 else types[0] if types else None
    return columns, replace(layout, backend=backend, id_type=id_type)

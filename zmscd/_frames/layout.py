"""Which column of a long frame plays which part, and the library that holds the frame."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import narwhals as nw
import pandas as pd

from zmscd._data.counts import shown


@dataclass(frozen=True)
class Layout:
    """The column names, and what results need in order to look like the input.

    With ``id=None`` the frame holds one series. ``backend`` and ``id_type`` are set by reading a frame.
    """

    id: str | None = "unique_id"
    time: str = "ds"
    count: str = "y"
    covariates: tuple[str, ...] = ()
    exposure: str | None = None
    group: str | None = None
    backend: str = "pandas"  # or "polars" or "pyarrow"
    id_type: str | None = None  # Arrow's name for the type of the ids

    def to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Layout:
        return cls(**{**state, "covariates": tuple(state["covariates"])})


def is_frame(data: Any) -> bool:
    return hasattr(data, "collect_schema") or hasattr(data, "columns")


def read_columns(data: Any, layout: Layout) -> tuple[dict[Any, Any], Layout]:
    """Return the layout's columns as the library's own series, and the layout with that library noted."""
    parts = [("id", layout.id), ("time", layout.time), ("count", layout.count)]
    parts += [("exposure", layout.exposure), *(("covariate", name) for name in layout.covariates)]
    parts = [(part, name) for part, name in parts if name is not None]
    if len({name for _, name in parts}) < len(parts):
        raise ValueError(f"one column cannot play two parts: {', '.join(f'{p} {n!r}' for p, n in parts)}")
    if layout.group is not None:
        parts.append(("group", layout.group))
    return select_columns(data, parts, layout)


def select_columns(data: Any, parts: list[tuple[str, Any]], layout: Layout) -> tuple[dict[Any, Any], Layout]:
    """Do the same for the given (part, name) pairs."""
    frame = data if isinstance(data, pd.DataFrame) else nw.from_native(data)
    present = frame.collect_schema().names() if isinstance(frame, nw.LazyFrame) else list(frame.columns)
    for part, name in parts:
        if present.count(name) != 1:
            listed = ", ".join(map(shown, present[:12])) + (", ..." if len(present) > 12 else "")
            how_many = "more than one" if name in present else "no"
            raise ValueError(f"the frame has {how_many} {part} column {name!r}; its columns are {listed}")
    names = list(dict.fromkeys(name for _, name in parts))
    if isinstance(frame, pd.DataFrame):
        return {name: frame[name] for name in names}, replace(layout, backend="pandas", id_type=None)
    frame = frame.select(names)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    backend = frame.implementation.value
    if backend not in ("polars", "pyarrow"):
        return select_columns(frame.to_pandas(), parts, layout)
    columns = {name: frame.get_column(name).to_native() for name in names}
    id_type = str(columns[layout.id].type) if backend == "pyarrow" and layout.id in columns else None
    return columns, replace(layout, backend=backend, id_type=id_type)

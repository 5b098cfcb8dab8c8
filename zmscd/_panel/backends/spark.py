"""The back end of a Spark frame. Parts are a node of ``spark_graph``, and a shared value one of width 1."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import pandas as pd
import pyspark

from zmscd._data.categories import column_levels, may_have_levels
from zmscd._engines.warnings import warn
from zmscd._frames import Layout
from zmscd._frames import spark as frames
from zmscd._frames.layout import column_list
from zmscd._panel.backends import spark_graph as graph
from zmscd._panel.backends import spark_rows
from zmscd._panel.backends.partitioning import join_present, wider_number
from zmscd._panel.backends.protocol import Parts, Shared
from zmscd._panel.backends.spark_graph import Node

_FAN_IN = 16
_BATCH_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Spark:
    """``width`` is the number of partitions, which the first frame that is split decides."""

    name: ClassVar[str] = "Spark"
    in_process: ClassVar[bool] = False
    is_lazy: ClassVar[bool] = False

    session: Any
    width: int | None = None
    data: Any = None
    id_columns: tuple[Any, ...] = ()
    dtypes: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if int(pyspark.__version__.partition(".")[0]) < 4:
            raise ImportError(
                f"A Spark frame needs pyspark 4 or later, and this is {pyspark.__version__}. If the table "
                "fits into memory, give the panel frame.toPandas()."
            )

    def split(self, data: Any, layout: Layout, columns: list[tuple[str, Any]]) -> tuple[Spark, Parts]:
        """This reads the frame now, and only once."""
        keys = [*(("id", name) for name in layout.id_columns), ("time", layout.time)]
        chunks = spark_rows.read(self, data, column_list(data, keys + columns), layout)
        width = self.width or chunks.n_partitions
        backend = Spark(self.session, width, data, layout.id_columns, chunks.dtypes)
        return backend, chunks.by_id(layout.id_columns, width)

    def with_levels(self, layout: Layout) -> Layout:
        def values(name: Any) -> pd.Series:
            rows, columns = frames.select(self.data, [name, layout.count])
            empty = columns.to_pandas([])[name]
            if not may_have_levels(empty):
                return empty
            counted = rows.dropna(subset=rows.columns[1:]).drop(rows.columns[1]).distinct().toDF("level")
            return frames.collected(counted, ["level"])["level"]

        return replace(layout, levels=column_levels([(name, values(name)) for name in layout.covariates]))

    def widened(self, later: Any, columns: Sequence[Any]) -> Spark:
        names = [name for name in columns if name in later.dtypes]
        wider = {name: wider_number(self.dtypes[name], later.dtypes[name]) for name in names}
        return replace(self, dtypes=self.dtypes | wider)

    def map(self, work: Callable[..., Any], *parts: Parts, **shared: Shared) -> Parts:
        return Node(parts[0].width, "map", work, parts, {name: _node(each) for name, each in shared.items()})

    def reduce(self, join: Callable[..., Any], parts: Parts) -> Shared:
        while parts.width > 1:
            sent = Node(parts.width, "number", _to_next_level, [parts], sends=True)
            parts = Node(-(-parts.width // _FAN_IN), "receive", partial(join_present, join), [sent])
        return parts

    def apply(self, work: Callable[..., Any], *shared: Shared) -> Shared:
        return Node(1, "apply", work, list(map(_node, shared)))

    def broadcast(self, value: Any) -> Shared:
        return graph.known(value)

    def as_parts(self, shared: Shared) -> Parts:
        return _node(shared)

    def compute(self, *shared: Shared) -> tuple[Any, ...]:
        graph.compute(self.session, (), nodes := list(map(_node, shared)))
        return tuple(node.value for node in nodes)

    def collect(self, parts: Parts) -> list[Any]:
        return graph.values_of(self.persist(parts))

    def persist(self, values: Any) -> Any:
        graph.compute(self.session, list(map(_node, values if isinstance(values, list) else [values])))
        return values

    def warn(self, warning: Shared, parts: Parts) -> Parts:
        graph.compute(self.session, [parts], [warning := _node(warning)])
        if warning.value:
            warn(str(warning.value), type(warning.value))
        return parts

    def frame(self, parts: Parts, types: Callable[[], Mapping[Any, Any]], by_id: bool = False) -> Any:
        """Spark has no index, so the ids are always columns."""
        if spark_rows.are_unread(graph.pending([parts])):  # a fault in them must not wait for an action
            self.persist(parts)
        ids = {name: self.dtypes[name] for name in self.id_columns if by_id}
        schema = frames.arrow_schema({**ids, **types()})
        return graph.lazy_frame(self.session, parts, partial(_to_batches, schema, by_id), schema)


def _node(shared: Shared) -> Node:
    return graph.known(None) if shared is None else shared


def _to_next_level(value: Any, part: int) -> dict[int, Any]:
    return {part // _FAN_IN: value}


def _to_batches(schema: Any, by_id: bool, frame: pd.DataFrame) -> list[Any]:
    frame = frame.reset_index(allow_duplicates=True) if by_id else frame
    return frames.to_arrow(frame, schema).to_batches(_BATCH_ROWS)

"""A frame's rows on their way to Spark's partitions. They travel in chunks, far faster than one by one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pyspark import TaskContext
from pyspark.sql import functions as F

from zmscd._frames import Layout
from zmscd._frames import spark as frames
from zmscd._frames.distributed import collected, is_dask, is_spark
from zmscd._panel.backends import partitioning
from zmscd._panel.backends.spark_graph import Node, checkpoint
from zmscd._panel.backends.spark_tasks import SCHEMA, pack

if TYPE_CHECKING:
    from zmscd._panel.backends.spark import Spark

CHUNK_ROWS = 1_000_000
PARTITION_ROWS = 2_000_000  # so that a task needs well under 1 GB


class Chunks(NamedTuple):
    """Pandas frames in the order of the rows, whose numbers are their index."""

    frames: Node
    dtypes: dict[Any, Any]
    n_partitions: int  # that would suit them

    def by_id(self, id_columns: tuple, width: int) -> Node:
        sent = Node(self.frames.width, "map", partial(_scatter, id_columns, width), [self.frames], sends=True)
        return Node(width, "receive", _join, [sent])


def read(backend: Spark, data: Any, names: list[Any], layout: Layout) -> Chunks:
    """Store these columns on the executors, with times that each partition can read alone."""
    time = layout.time
    if is_spark(data):
        chunks = _of_spark_frame(data, names)
    else:
        chunks = _of_frame_here(backend.session, data, names, time, backend.dtypes[time])
    if partitioning.are_plain_times(chunks.dtypes[time]):
        return chunks
    own = backend.map(lambda frame: frame[time].drop_duplicates(), chunks.frames)
    (distinct,) = backend.compute(backend.reduce(lambda *each: pd.concat(each).drop_duplicates(), own))
    if distinct is None:
        return chunks
    with partitioning.numbering_rows(distinct):
        times = _for_spark(partitioning.parse_times(distinct, time))
    parsed = backend.map(partial(partitioning.replace_times, name=time, times=times), chunks.frames)
    return Chunks(parsed, chunks.dtypes | {time: times.dtype}, chunks.n_partitions)


def are_unread(pending: Iterable[Node]) -> bool:
    """Whether these nodes begin with rows that nothing has checked yet."""
    return any(node.work is _join and not node.has_run for node in pending)


def _of_spark_frame(data: Any, names: list[Any]) -> Chunks:
    chosen, columns = frames.select(data, names)
    node = Node(1)
    rows = checkpoint(
        chosen.mapInArrow(partial(_pack_chunks, node.slot, columns), frames.spark_schema(SCHEMA))
    )
    found = sorted(rows.where("piece = 0").select("part", "origin").collect())
    keys, lengths = np.array(found, dtype=np.int64).reshape(-1, 2).T
    n_chunks = np.bincount(keys >> 32, minlength=1)
    firsts = F.lit((np.cumsum(n_chunks) - n_chunks).tolist())
    number = firsts[F.shiftright("part", 32).cast("int")] + F.col("part") % 2**32
    node.width, node.rows = max(len(keys), 1), rows.withColumn("part", number)
    numbered = Node(node.width, "number", partial(_numbered, np.cumsum(lengths) - lengths), [node])
    n_partitions = max(np.count_nonzero(n_chunks), -(-lengths.sum() // PARTITION_ROWS), 1)
    empty = columns.to_pandas([])
    dtypes = {
        name: pd.ArrowDtype(kind) if empty[name].dtype == object else empty[name].dtype
        for name, kind in zip(names, columns.kinds, strict=True)
    }
    return Chunks(numbered, dtypes, int(n_partitions))


def _pack_chunks(slot: int, columns: frames.Columns, batches: Iterable[Any]) -> Iterator[Any]:
    """Until all chunks are counted, ``part`` is their place in the frame, and ``origin`` their length."""
    task: Any = TaskContext.get()
    place, chunk, n_rows = task.partitionId() << 32, [], 0
    for batch in batches:
        chunk.append(batch)
        if (n_rows := n_rows + len(batch)) >= CHUNK_ROWS:
            yield from pack(slot, place, n_rows, columns.to_pandas(chunk))
            place, chunk, n_rows = place + 1, [], 0
    if n_rows:
        yield from pack(slot, place, n_rows, columns.to_pandas(chunk))


def _of_frame_here(session: Any, data: Any, names: list[Any], time: Any, fitted: Any) -> Chunks:
    """Send later rows of another library. As in Spark, times without a zone are in that of the session."""
    if is_dask(data):
        data = collected(data, names)
    elif not isinstance(data, pd.DataFrame):
        data = nw.from_native(data).lazy().collect().select(names).to_pandas()
    frame = data[names].reset_index(drop=True)
    if isinstance(fitted, pd.DatetimeTZDtype) and pd.api.types.is_datetime64_dtype(frame[time]):
        frame[time] = frame[time].dt.tz_localize(fitted.tz)
    node = Node(1)
    batches = pack(node.slot, 0, 0, frame) if len(frame) else []
    node.rows = session.createDataFrame(pa.Table.from_batches(batches, SCHEMA), frames.spark_schema(SCHEMA))
    dtypes = {name: frames.value_type(frame[name]) for name in names}
    return Chunks(node, dtypes, 1)


def _for_spark(times: pd.Series) -> pd.Series:
    """Spark shows times without a zone as they are, and has a type of its own for dates."""
    return times.astype(pd.ArrowDtype(pa.date32())) if times.dtype == object else times


def _numbered(starts: NDArray, frame: pd.DataFrame, chunk: int) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(starts[chunk], starts[chunk] + len(frame)))


def _scatter(id_columns: tuple, width: int, frame: pd.DataFrame) -> dict[int, pd.DataFrame]:
    parts = partitioning.id_keys(frame, id_columns) % width
    return {int(part): frame.take(rows) for part, rows in pd.Series(parts).groupby(parts).indices.items()}


def _join(*pieces: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(pieces)

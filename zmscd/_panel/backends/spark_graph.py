"""Values that are yet to be computed, and the passes in which Spark computes them.

A pass runs the steps that are ready, in one task a partition, and stores on the executors what is asked for
or needed later. Only the frame API is used, so that Spark Connect works too. Storing cuts Spark's plan,
which would otherwise double with each pass.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import count
from operator import attrgetter
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import functions as F

from zmscd._engines.warnings import warn
from zmscd._frames.spark import spark_schema
from zmscd._panel.backends.spark_tasks import REMARKS, SCHEMA, SEED, Program, Step, read_rows, unpack

_slots = count()
_computing = threading.RLock()


@dataclass(eq=False)
class Node:
    """A value in each of ``width`` partitions. Slots are in the order in which nodes can be computed.

    It is *pending* while it has ``work``, *stored* once it has ``rows`` on the executors, and *known* once
    its one ``value`` is on the driver. A node that ``sends`` has dicts, as ``Program`` says.
    """

    width: int
    kind: Any = None
    work: Callable[..., Any] | None = None
    inputs: Sequence[Node] = ()
    shared: dict[str, Node] = field(default_factory=dict)
    sends: bool = False
    rows: Any = None
    has_run: bool = False  # without an error, though its value may not have been kept
    is_known: bool = False
    value: Any = None
    slot: int = field(default_factory=_slots.__next__)

    @property
    def parents(self) -> list[Node]:
        return [*self.inputs, *self.shared.values()]

    def step(self) -> Step:
        assert self.work is not None
        shared = {name: node.slot for name, node in self.shared.items()}
        return Step(self.slot, self.kind, self.work, tuple(node.slot for node in self.inputs), shared)

    def settle(self, **outcome: Any) -> None:
        """Let go of the parents, so that Spark can free their rows."""
        vars(self).update(outcome, work=None, inputs=(), shared={})

    def know(self, value: Any = None) -> None:
        self.settle(is_known=True, value=value, rows=None)


def known(value: Any) -> Node:
    return Node(1, is_known=True, value=value)


def pending(targets: Iterable[Node]) -> list[Node]:
    """Return the nodes that must be computed for these, in order."""
    found, stack = set(), list(targets)
    while stack:
        if (node := stack.pop()).work is not None and node not in found:
            found.add(node)
            stack += node.parents
    return sorted(found, key=attrgetter("slot"))


def compute(session: Any, stored: Sequence[Node], fetched: Sequence[Node] = ()) -> None:
    """Store some nodes on the executors, and make others, of one partition, known."""
    with _computing:
        while _advance(session, [*stored, *fetched], stored, fetched):
            pass


def values_of(node: Node) -> list[Any]:
    """Return the values of a node that is not pending, but for None."""
    if node.is_known:
        return [] if node.value is None else [node.value]
    return _collect(node.rows, [node.slot])[node.slot]


def lazy_frame(session: Any, node: Node, to_batches: Callable[[Any], Iterable[Any]], schema: Any) -> Any:
    """Return the frame of a node's values. The node's own pass is left to whoever reads the frame."""
    with _computing:
        while _advance(session, [node]):
            pass
        last = Node(node.width, "map", to_batches, [node])
        program, rows, is_shuffled = _prepare(session, pending([last]), [last])
    return rows.mapInArrow(partial(_batches, program, is_shuffled), spark_schema(schema))


def checkpoint(rows: Any) -> Any:
    """Compute the rows now. Only a checkpoint folder lets them outlive the executor that made them."""
    session = rows.sparkSession
    if session.conf.get("spark.checkpoint.dir", None) or (
        hasattr(session, "_jsc") and session.sparkContext.getCheckpointDir()
    ):
        return rows.checkpoint()
    return rows.localCheckpoint(storageLevel=StorageLevel.DISK_ONLY)


def _advance(
    session: Any, targets: Sequence[Node], stored: Sequence[Node] = (), fetched: Sequence[Node] = ()
) -> bool:
    """Run a pass towards the targets, if one is needed for these nodes or for what partitions exchange."""
    needed = pending(targets)
    for node in needed:
        if node.width == 1 and not node.sends and all(parent.is_known for parent in node.parents):
            values = {parent.slot: parent.value for parent in node.parents}
            node.know(node.step().run(0, values))
    needed = pending(targets)
    for_driver = {*fetched, *(parent for node in needed if node.width > 1 for parent in node.shared.values())}
    for node in for_driver:
        if node.work is None and not node.is_known:
            node.know(*values_of(node))
    goals = [node for node in needed if node.sends or node in for_driver or node in stored]
    if not goals:
        return False
    ready: set[Node] = set()
    for node in needed:
        waits_for = (parent for parent in node.parents if parent.work is not None)
        if node.width == goals[0].width and all(each in ready and not each.sends for each in waits_for):
            ready.add(node)
    goals = [node for node in goals if node in ready]
    members = pending(goals)
    later = {parent for node in set(needed).difference(members) for parent in node.parents}
    _run(session, members, [node for node in members if node in later or node in goals], for_driver)
    return True


def _run(session: Any, members: list[Node], outputs: list[Node], for_driver: set[Node]) -> None:
    program, rows, is_shuffled = _prepare(session, members, outputs)
    rows = checkpoint(rows.mapInArrow(partial(program.run_and_pack, is_shuffled), spark_schema(SCHEMA)))
    found = _collect(rows, [REMARKS, *(node.slot for node in outputs if node in for_driver)])
    remarks = found[REMARKS]
    for message, category in dict.fromkeys(each for own in remarks for each in own.warnings):
        warn(message, category)
    for own in remarks:
        if own.error is not None:
            raise own.error
    for node in members:
        node.has_run = True
    for node in outputs:
        if node in for_driver:
            node.know(*found[node.slot])
        else:
            node.settle(rows=rows)


def _prepare(session: Any, members: list[Node], outputs: list[Node]) -> tuple[Program, Any, bool]:
    """Return a pass's program, the rows that it reads, and whether those had to be shuffled."""
    width, given = members[0].width, {parent for node in members for parent in node.parents} - set(members)
    program = Program(
        [node.step() for node in members],
        {node.slot: node.value for node in given if node.is_known},
        frozenset(node.slot for node in outputs),
        frozenset(node.slot for node in (*given, *outputs) if node.sends),
    )
    stored = [node for node in given if not node.is_known]
    frames = [
        rows.where(F.col("slot").isin([node.slot for node in stored if node.rows is rows]))
        for rows in {id(node.rows): node.rows for node in stored}.values()
    ]
    if width == 1:
        seed = [F.lit(SEED).cast("long"), *["id"] * 4, F.lit(None).cast("binary")]
        frames.append(session.range(1, numPartitions=1).select(*seed).toDF(*SCHEMA.names))
    rows = reduce(lambda one, other: one.union(other), frames)
    if len(frames) == 1 and not any(node.sends for node in stored):
        return program, rows, False
    if hasattr(type(rows), "repartitionById"):  # from Spark 4.1 on; a hash gives some tasks two partitions
        return program, rows.repartitionById(width, F.col("part").cast("int")), True
    return program, rows.repartition(width, "part"), True


def _collect(rows: Any, slots: list[int]) -> dict[int, list[Any]]:
    return unpack(read_rows(rows.where(F.col("slot").isin(slots)).toArrow().to_batches()))


def _batches(program: Program, is_shuffled: bool, batches: Iterable[Any]) -> Iterator[pa.RecordBatch]:
    for _, outputs in program.results(batches, is_shuffled):
        for _, own in outputs:
            yield from own

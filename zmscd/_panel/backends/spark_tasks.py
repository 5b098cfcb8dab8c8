"""What a Spark task does: it unpacks a partition's values, works through some steps, and packs the results.

Between tasks a value travels as rows of ``SCHEMA``. ``slot`` says which value it is, ``part`` which partition
it is for, and ``origin`` which one made it. Its compressed pickle is cut into pieces. None has no rows.
"""

from __future__ import annotations

import pickle
import traceback
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any, Literal, NamedTuple

import pyarrow as pa
from pyspark import cloudpickle

SCHEMA = pa.schema(
    [*((name, pa.int64()) for name in ("slot", "part", "origin", "piece", "size")), ("data", pa.binary())]
)
REMARKS = -1  # the slot of a partition's error and warnings
SEED = -2  # the slot of a row that only makes a task run
_PIECE_BYTES = 2**20

Row = Mapping[str, Any]


class Step(NamedTuple):
    """One value of a partition: ``work`` on the partition's ``inputs``, with ``shared`` as keywords.

    "map" gives None where all inputs are None, and "apply" works all the same. "number" also passes the
    partition's number. "receive" takes what the partitions have sent to this one, in their order.
    """

    slot: int
    kind: Literal["map", "apply", "number", "receive"]
    work: Callable[..., Any]
    inputs: tuple[int, ...]
    shared: dict[str, int]

    def run(self, part: int, values: Mapping[int, Any]) -> Any:
        inputs = [values.get(slot) for slot in self.inputs]
        if self.kind == "receive":
            inputs = inputs[0] or []
        if self.kind != "apply" and all(value is None for value in inputs):
            return None
        shared = {name: values.get(slot) for name, slot in self.shared.items()}
        return self.work(*inputs, *[part] * (self.kind == "number"), **shared)


class Remarks(NamedTuple):
    error: Exception | None
    warnings: list[tuple[str, type[Warning]]]


class Program(NamedTuple):
    """The values of ``sent`` slots are dicts by the partition that is to receive each entry."""

    steps: list[Step]
    known: dict[int, Any]
    outputs: frozenset[int]
    sent: frozenset[int]

    def results(self, batches: Iterable[Any], is_shuffled: bool) -> Iterator[tuple[int, Iterator]]:
        """Yield each partition's number, and its outputs as they are made."""
        rows: Iterable[Row] = read_rows(batches)
        rows = sorted(rows, key=itemgetter("part")) if is_shuffled else rows
        for part, own in groupby(rows, itemgetter("part")):
            yield part, self._outputs(part, own)

    def run_and_pack(self, is_shuffled: bool, batches: Iterable[Any]) -> Iterator[Any]:
        """An error goes to the driver as a value. Spark would retry it, and then raise one of its own."""
        for part, outputs in self.results(batches, is_shuffled):
            error, seen = None, []
            while error is None:
                # Only around the work: a generator must not leave the filters changed while it waits.
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", UserWarning)
                    try:
                        output = next(outputs, None)
                    except (MemoryError, OSError):
                        raise  # these may pass on another try
                    except Exception as raised:
                        if not isinstance(error := raised, ValueError):
                            error.add_note(f"On an executor: {traceback.format_exc()}")
                seen += [(str(each.message), each.category) for each in caught]
                if error is not None or output is None:
                    break
                slot, value = output
                for target, piece in value.items() if slot in self.sent else [(part, value)]:
                    yield from pack(slot, target, part, piece)
            if error is not None or seen:
                yield from pack(REMARKS, part, part, Remarks(error, seen))

    def _outputs(self, part: int, rows: Iterable[Row]) -> Iterator[tuple[int, Any]]:
        values = self.known | {
            slot: each if slot in self.sent else each[0] for slot, each in unpack(rows).items()
        }
        last_use = {slot: step.slot for step in self.steps for slot in (*step.inputs, *step.shared.values())}
        for step in self.steps:
            values[step.slot] = step.run(part, values)
            if step.slot in self.outputs and values[step.slot] is not None:
                yield step.slot, values[step.slot]
            values = {slot: value for slot, value in values.items() if last_use.get(slot, 0) > step.slot}


def pack(slot: int, part: int, origin: int, value: Any) -> Iterator[Any]:
    """Yield Arrow batches of one row, so that Spark never holds a large value whole."""
    plain = cloudpickle.dumps(value, protocol=5)
    data, size = pa.compress(plain, "lz4", asbytes=False), len(plain)
    del plain
    for piece, start in enumerate(range(0, len(data), _PIECE_BYTES)):
        row = slot, part, origin, piece, size, data[start : start + _PIECE_BYTES].to_pybytes()
        yield pa.record_batch([[cell] for cell in row], schema=SCHEMA)


def read_rows(batches: Iterable[Any]) -> Iterator[Row]:
    return (row for batch in batches for row in batch.to_pylist())


def unpack(rows: Iterable[Row]) -> dict[int, list[Any]]:
    """Return the values in each slot, in the order of their origins."""
    values, place = defaultdict(list), itemgetter("slot", "origin", "piece")
    wanted = sorted((row for row in rows if row["slot"] != SEED), key=place)
    for (slot, _, size), pieces in groupby(wanted, itemgetter("slot", "origin", "size")):
        data = b"".join(row["data"] for row in pieces)
        values[slot].append(pickle.loads(pa.decompress(data, size, "lz4")))
    return values

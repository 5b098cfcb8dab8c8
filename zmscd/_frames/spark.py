"""Spark's rows as pandas frames, and back. They pass through Arrow, which keeps every type exact."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from zmscd._util.extras import import_extra

pa = import_extra("pyarrow", "spark", "a Spark frame")
types = import_extra("pyspark.sql.types", "spark", "a Spark frame")

_OFFSET = re.compile(r"(?:UTC|GMT|UT)?([+-])(\d\d?):?(\d\d)?")
_SPARK_TYPES = {
    pa.bool_(): types.BooleanType(),
    pa.int8(): types.ByteType(),
    pa.int16(): types.ShortType(),
    pa.int32(): types.IntegerType(),
    pa.int64(): types.LongType(),
    pa.float32(): types.FloatType(),
    pa.float64(): types.DoubleType(),
    pa.string(): types.StringType(),
    pa.binary(): types.BinaryType(),
    pa.date32(): types.DateType(),
    pa.timestamp("us"): types.TimestampNTZType(),
    pa.timestamp("us", "UTC"): types.TimestampType(),
}


class Columns(NamedTuple):
    """Some columns of a Spark frame: their names, their Arrow types, and the session's time zone."""

    names: tuple[Any, ...]
    kinds: tuple[Any, ...]
    zone: str

    def to_pandas(self, batches: Iterable[Any]) -> pd.DataFrame:
        batches = list(batches)
        data = {}
        for j, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True)):
            kind = pa.timestamp("us", self.zone) if getattr(kind, "tz", None) else kind
            data[name] = _to_series(pa.chunked_array([each.column(j).cast(kind) for each in batches], kind))
        return pd.DataFrame(data, copy=False)


def select(data: Any, names: Sequence[Any]) -> tuple[Any, Columns]:
    """The result's columns are numbered, since Spark reads a dot in a name as a path, and ignores case."""
    present = data.columns
    numbered = data.toDF(*(f"c{j}" for j in range(len(present))))
    chosen = numbered.select(*(f"c{present.index(name)}" for name in names))
    kinds = tuple(chosen.limit(0).toArrow().schema.types)
    zoned = any(getattr(kind, "tz", None) for kind in kinds)
    return chosen, Columns(tuple(names), kinds, session_zone(data.sparkSession) if zoned else "UTC")


def session_zone(session: Any) -> str:
    """Return the zone of Spark's configuration as pandas spells it."""
    zone = session.conf.get("spark.sql.session.timeZone")
    if offset := _OFFSET.fullmatch(zone):
        return f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    if zone in ("Z", "UT", "GMT", "Etc/UTC", "Etc/GMT"):
        return "UTC"
    try:
        pd.DatetimeTZDtype(tz=zone)
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"Python does not know Spark's time zone {zone!r}. Set spark.sql.session.timeZone to a name such "
            "as 'America/Los_Angeles', or to an offset such as '-08:00'."
        ) from None
    return zone


def collected(data: Any, names: Sequence[Any]) -> pd.DataFrame:
    chosen, columns = select(data, names)
    return columns.to_pandas(chosen.toArrow().to_batches())


def map_rows(data: Any, work: Callable[[pd.DataFrame], pd.DataFrame]) -> Any:
    """``work`` may only add columns. The others pass as they are, whatever their types."""
    chosen, columns = select(data, data.columns)
    empty = work(columns.to_pandas([]))
    names = list(empty.columns)
    added = arrow_schema({name: value_type(empty[name]) for name in names if name not in columns.names})

    def each(batches: Iterator[Any]) -> Iterator[Any]:
        for batch in batches:
            new = to_arrow(work(columns.to_pandas([batch]))[added.names], added)
            both = pa.table([*batch.columns, *new.columns], [*columns.names, *added.names])
            yield from both.select(names).to_batches()

    fields = {field.name: field for field in (*data.schema, *spark_schema(added))}
    return chosen.mapInArrow(each, types.StructType([fields[name] for name in names]))


def arrow_schema(dtypes: Mapping[Any, Any]) -> Any:
    """Return the types in which Spark takes columns of these pandas dtypes."""
    return pa.schema((str(name), _arrow_type(dtype)) for name, dtype in dtypes.items())


def spark_schema(schema: Any) -> Any:
    def field(name: str, kind: Any) -> Any:
        if pa.types.is_decimal(kind):
            return types.StructField(name, types.DecimalType(kind.precision, kind.scale))
        if kind not in _SPARK_TYPES:
            raise ValueError(f"Spark cannot be given the column {name!r} of type {kind}; convert it to text.")
        return types.StructField(name, _SPARK_TYPES[kind])

    return types.StructType([field(each.name, each.type) for each in schema])


def to_arrow(frame: pd.DataFrame, schema: Any) -> Any:
    """Take the columns in their order. NaN becomes null, as Spark's own functions expect."""
    columns = [
        pa.array(column.astype(object) if column.dtype == "category" else column, from_pandas=True).cast(kind)
        for (_, column), kind in zip(frame.items(), schema.types, strict=True)
    ]
    return pa.table(columns, schema=schema)


def _to_series(column: Any) -> pd.Series:
    kind = column.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return pd.Series(pd.arrays.ArrowStringArray(column.cast(pa.large_string())))
    if pa.types.is_date(kind):
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    if pa.types.is_integer(kind) and column.null_count:  # as floats, long ids would lose digits
        return column.to_pandas(types_mapper=lambda kind: pd.api.types.pandas_dtype(str(kind).capitalize()))
    return column.to_pandas()


def value_type(column: pd.Series) -> Any:
    return column.dtype.categories.dtype if column.dtype == "category" else column.dtype


def _arrow_type(dtype: Any) -> Any:
    if isinstance(dtype, pa.DataType):
        return dtype
    dtype = pd.api.types.pandas_dtype(dtype)
    if dtype.kind in "OU" and not isinstance(dtype, pd.ArrowDtype):
        return pa.string()
    kind = pa.array(pd.Series(dtype=dtype)).type
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_unsigned_integer(kind):
        return pa.int64()
    return pa.string() if pa.types.is_large_string(kind) else kind

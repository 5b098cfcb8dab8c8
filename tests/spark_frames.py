"""Spark frames for the tests, and their comparison with the results of one process."""

import pandas as pd
import pyarrow as pa

ZONE = "Europe/Berlin"


def zoned(frame, zone=ZONE):
    times = [name for name in frame if frame[name].dtype.kind == "M"]
    return frame.assign(**{name: frame[name].dt.tz_localize(zone).dt.as_unit("us") for name in times})


def spread(spark, frame, n_partitions=3):
    """Keep the order of the rows, and times without a zone as they are."""
    from pyspark.sql.pandas.types import from_arrow_schema

    table = pa.Table.from_pandas(frame.assign(row=range(len(frame))), preserve_index=False)
    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
    rows = spark.createDataFrame(table, schema).repartitionByRange(n_partitions, "row")
    return rows.sortWithinPartitions("row").drop("row")


def assert_same(result, expected, keys=("unique_id", "ds"), rtol=1e-12):
    """``result`` must be a Spark frame. Times are compared as instants, with or without a zone."""
    found = result.toArrow().to_pandas()
    assert list(found) == list(expected) and len(expected)
    assert_same_rows(found, expected, keys, rtol)


def assert_same_rows(found, expected, keys=("unique_id", "ds"), rtol=1e-12):
    found, expected = (_plain(frame, list(keys)) for frame in (found, expected))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=rtol, atol=0)


def _plain(frame, keys):
    columns = {}
    for name, column in frame.items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert("UTC").dt.as_unit("us")
        elif column.dtype.kind in "iu":
            column = column.astype("float64") if column.hasnans else column.astype("int64")
        elif column.dtype.kind == "O":
            column = column.astype(object).where(column.notna(), None)
        columns[name] = column
    frame = pd.DataFrame(columns)
    return (frame.sort_values(keys) if keys else frame).reset_index(drop=True)

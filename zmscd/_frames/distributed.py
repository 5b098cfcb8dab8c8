"""Frames whose rows lie in other processes: those of Dask and Spark."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


def is_spark(data: Any) -> bool:
    return "pyspark" in sys.modules and hasattr(type(data), "mapInArrow")


def is_distributed(data: Any) -> bool:
    return is_dask(data) or is_spark(data)


def collected(data: Any, names: Sequence[Any]) -> pd.DataFrame:
    """Bring these columns to this process."""
    if is_dask(data):
        return data[list(names)].compute()
    from zmscd._frames import spark

    return spark.collected(data, names)


def map_rows(data: Any, work: Callable[[pd.DataFrame], pd.DataFrame]) -> Any:
    """Apply ``work`` lazily to runs of rows. It gets an empty frame first, to show the result's columns."""
    if is_dask(data):
        return data.map_partitions(work, meta=work(data._meta))
    from zmscd._frames import spark

    return spark.map_rows(data, work)

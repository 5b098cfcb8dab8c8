"""Where a panel's series lie, and so where the work on them is done."""

from __future__ import annotations

from typing import Any

from zmscd._frames import Layout
from zmscd._frames.distributed import is_dask, is_spark
from zmscd._panel.backends.local import Local
from zmscd._panel.backends.protocol import Backend


def backend_for(data: Any, layout: Layout) -> Backend:
    if is_dask(data):
        from zmscd._panel.backends.dask import Dask

        return Dask(data.npartitions)
    if is_spark(data) and layout.id is not None:  # one series is fitted here
        from zmscd._panel.backends.spark import Spark

        return Spark(data.sparkSession)
    return Local()

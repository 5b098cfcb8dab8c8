"""Where a panel's series lie, and so where the work on them is done."""

from __future__ import annotations

from typing import Any

from zmscd._panel.backends.local import Local
from zmscd._panel.backends.protocol import Backend


def backend_for(data: Any) -> Backend:
    if hasattr(data, "__dask_graph__") and hasattr(data, "columns"):
        from zmscd._panel.backends.dask import Dask

        return Dask(data.npartitions)
    return Local()

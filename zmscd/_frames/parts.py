"""Shares a pass over a large frame's rows among threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from zmscd._util.threads import Threads

Result = TypeVar("Result")
ONE_THREAD = Threads()
_FEWEST_ROWS = 1 << 20  # below which starting threads costs more than it saves


def in_parts(work: Callable[[int, int], Result], n_items: int, n_rows: int, threads: Threads) -> list[Result]:
    """Call ``work(first, last)`` on equal shares of items, rows or series, that span ``n_rows`` in all."""
    n_parts = min(threads.count, n_items) if n_rows > _FEWEST_ROWS else 1
    if n_parts == 1:
        return [work(0, n_items)]
    return Threads(n_parts).map(work, np.arange(n_parts + 1) * n_items // n_parts)

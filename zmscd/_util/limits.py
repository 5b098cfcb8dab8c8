"""The stated limits. Each is checked before the memory that it guards is taken."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

MAX_COUNT = 2**53  # the last whole number that float64 tells from its neighbours
MAX_EXACT_COUNT = 250_000  # under method="ml", whose grid must resolve each count
MAX_HORIZON = 100_000
MAX_CELLS = 1_000_000_000  # numbers in one result
MAX_GAP = 1_000_000  # steps between two neighbouring rows of a series
MAX_FILLED = 300_000_000  # steps added to a whole panel by filling its gaps
MAX_FILE_BYTES = 8 * 2**30


def check_horizon(horizon: Any) -> int:
    """Return the horizon as an int from 1 to ``MAX_HORIZON``."""
    if isinstance(horizon, bool) or not isinstance(horizon, numbers.Real) or horizon % 1 != 0 or horizon < 1:
        raise ValueError(f"horizon must be a whole number of steps, 1 or more; got {horizon!r}")
    if not horizon <= MAX_HORIZON:
        raise ValueError(f"horizon {horizon} is past the limit of {MAX_HORIZON:,} steps")
    return int(float(horizon))


def check_levels(levels: Any) -> list[float]:
    """Return interval levels in percent, sorted and distinct; whole ones are ints, to print as ``80``."""
    if levels is None:
        return []
    checked = set()
    for level in np.asarray(levels, dtype=object).ravel():
        if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < float(level) < 100:
            raise ValueError(f"a level is a percentage above 0 and below 100, such as 90; got {level!r}")
        checked.add(float(level))
    return [int(level) if level.is_integer() else level for level in sorted(checked)]


def check_cells(*shape: int, what: str = "the result") -> None:
    """Refuse an array of this shape if it would hold more than ``MAX_CELLS`` numbers."""
    if math.prod(map(int, shape)) > MAX_CELLS:
        sizes = " x ".join(f"{int(size):,}" for size in shape)
        raise ValueError(
            f"{what} would hold {sizes} numbers, past the limit of {MAX_CELLS:,}; ask for it in parts"
        )

"""The automatic forecaster's options, checked."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from zmscd._data.values import as_generator

_MOST_SEASONS = 4
_LONGEST_SEASON = 1_000_000


@dataclass(init=False, unsafe_hash=True)
class AutoSpec:
    """``lengths`` are those of the seasons in steps, or None to take them from the calendar.

    ``seed`` picks the series for the search, in a panel that is too large for it.
    """

    lengths: tuple[float, ...] | None
    seed: int
    engine = "auto"

    def __init__(self, season_length: Any = "auto", random_state: Any = 0) -> None:
        self.seed = int(as_generator(0 if random_state is None else random_state).integers(2**63))
        self.lengths = None
        if isinstance(season_length, str) and season_length == "auto":
            return
        lengths = [] if season_length is None else np.asarray(season_length, dtype=object).ravel().tolist()
        if len(lengths) > _MOST_SEASONS or not all(
            isinstance(length, Real) and 2 <= float(length) <= _LONGEST_SEASON for length in lengths
        ):
            raise ValueError(
                f'season_length must be "auto", None, a number of steps from 2 to {_LONGEST_SEASON:,}, or a '
                f"list of up to {_MOST_SEASONS} such numbers, not {season_length!r}."
            )
        self.lengths = tuple(sorted(set(map(float, lengths))))

"""The automatic forecaster's options, checked."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from zmscd._data.values import as_generator
from zmscd._engines.auto.public_holidays import check_region

_MOST_SEASONS = 4
_LONGEST_SEASON = 1_000_000


@dataclass(init=False, unsafe_hash=True)
class AutoSpec:
    """``lengths`` are those of the seasons in steps, or None to take them from the calendar.

    ``seed`` picks the series for the search, in a panel that is too large for it. ``signs`` are by the names
    of covariates, and ``signed_columns`` by their places, once those are known.
    """

    lengths: tuple[float, ...] | None
    seed: int
    holidays: str | None
    signs: tuple[tuple[Any, int], ...]
    signed_columns: tuple[tuple[int, int], ...] = ()
    engine = "auto"

    def __init__(
        self, season_length: Any = "auto", random_state: Any = 0, holidays: Any = None, signs: Any = None
    ) -> None:
        self.holidays, self.signs = (
            None if holidays is None else check_region(holidays),
            _checked_signs(signs),
        )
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

    def with_columns(self, places_of: Callable[[Any], list[int]]) -> AutoSpec:
        """One that was loaded has only the places, and keeps them."""
        if not self.signs:
            return self
        bound = copy.copy(self)
        bound.signed_columns = tuple((j, sign) for name, sign in self.signs for j in places_of(name))
        return bound

    def without_covariates(self) -> AutoSpec:
        plain = copy.copy(self)
        plain.signs = plain.signed_columns = ()
        return plain


def _checked_signs(signs: Any) -> tuple[tuple[Any, int], ...]:
    if signs is None:
        return ()
    if not isinstance(signs, Mapping) or not all(
        isinstance(sign, Real) and sign in (-1, 1) for sign in signs.values()
    ):
        raise ValueError(f'signs must map covariates to -1 or 1, as in {{"price": -1}}; got {signs!r}.')
    return tuple((name, int(sign)) for name, sign in signs.items())

"""The negative binomial family."""

from __future__ import annotations

import math
from dataclasses import dataclass

from zmscd._data.values import settle
from zmscd.families._base import _Family


@dataclass(frozen=True)
class NegativeBinomial(_Family):
    """The zero-modified negative binomial family: f has mean λ and variance λ(1 + d), with d = a·λ^c.

    Parameters
    ----------
    omega : float, default 0
        The zero modification, below 1. ``-inf`` is zero truncation.
    a : float, default 1
        The dispersion, 0 or more. 0 is the Poisson family, and 1 with ``c=1`` the geometric.
    c : {1, 0}, default 1
        1 makes the variance quadratic in λ, and 0 linear.

    Examples
    --------
    >>> float(NegativeBinomial(omega=0, a=0.5, c=1).var(4.0))
    12.0
    """

    _name, _title, _has_a = "negative-binomial", "negative binomial", True
    _a_range = (lambda a: 0 <= a < math.inf, "a finite number, 0 or more")

    a: float = 1.0
    c: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, "c", lambda c: c in (0, 1), "0 or 1")
        object.__setattr__(self, "c", int(self.c))

    @classmethod
    def _code_for(cls, c: int) -> int:
        return c

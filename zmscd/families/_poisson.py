"""The Poisson family."""

from __future__ import annotations

from dataclasses import dataclass

from zmscd.families._base import _Family


@dataclass(frozen=True)
class Poisson(_Family):
    """The zero-modified Poisson family.

    Parameters
    ----------
    omega : float, default 0
        The zero modification, below 1. ``-inf`` is zero truncation.

    Examples
    --------
    >>> float(Poisson(omega=0.25).mean(4.0))
    3.0
    """

    _name, _title, _code = "poisson", "Poisson", 1  # the negative binomial with a = 0

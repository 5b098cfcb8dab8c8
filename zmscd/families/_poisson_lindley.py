"""The Poisson-Lindley family."""

from __future__ import annotations

from dataclasses import dataclass

from zmscd.families._base import _Family


@dataclass(frozen=True)
class PoissonLindley(_Family):
    """The zero-modified Poisson-Lindley family: f has mean λ, and its variance follows from that.

    f(k) = θ²(k + θ + 2)/(θ + 1)^(k + 3), where λ = (θ + 2)/(θ(θ + 1)). The variance lies between
    λ(1 + λ/2) and λ(1 + λ).

    Parameters
    ----------
    omega : float, default 0
        The zero modification, below 1. ``-inf`` is zero truncation.

    Examples
    --------
    >>> round(float(PoissonLindley(omega=0).pmf(0, 1.5)), 6)
    0.375
    """

    _name, _title, _code = "poisson-lindley", "Poisson-Lindley", 4

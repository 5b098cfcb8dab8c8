"""The generalized Poisson family."""

from __future__ import annotations

from dataclasses import dataclass

from zmscd.families._base import _Family


@dataclass(frozen=True)
class GeneralizedPoisson(_Family):
    """The zero-modified generalized Poisson family: f has mean λ and variance λ(1 + a).

    f(k) = θ(θ + δk)^(k − 1)·exp(−θ − δk)/k!, with θ = λ/√(1 + a) and δ = 1 − 1/√(1 + a).

    Parameters
    ----------
    omega : float, default 0
        The zero modification, below 1. ``-inf`` is zero truncation.
    a : float, default 1
        The dispersion, from −0.75 to 1e12. 0 is the Poisson family, and a negative value is under-dispersed.

    Notes
    -----
    With a < 0, f ends before θ + δk reaches 0 and is divided by its sum. A count with a small mean cannot be
    very under-dispersed, so at an intensity below 4(1 − √(1 + a)) the dispersion is (1 − λ/4)² − 1 instead,
    which is Consul's bound δ = −θ/4. The mean of f is then within 0.5% of λ.

    Examples
    --------
    >>> round(float(GeneralizedPoisson(omega=0, a=0.5).var(4.0)), 6)
    6.0
    """

    _name, _title = "generalized-poisson", "generalized Poisson"
    _code, _has_a, _lowest_a = 2, True, -0.75
    _a_range = (lambda a: -0.75 <= a <= 1e12, "a number from -0.75 to 1e12")

    a: float = 1.0

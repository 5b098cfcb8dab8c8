"""The Poisson-inverse Gaussian family."""

from __future__ import annotations

from dataclasses import dataclass

from zmscd.families._base import _Family


@dataclass(frozen=True)
class PoissonInverseGaussian(_Family):
    """The zero-modified Poisson-inverse Gaussian family: f has mean λ and variance λ(1 + aλ).

    f is Poisson at λG, where G is inverse Gaussian with mean 1 and variance a. Its tail is longer than that
    of the negative binomial with the same variance.

    Parameters
    ----------
    omega : float, default 0
        The zero modification, below 1. ``-inf`` is zero truncation.
    a : float, default 1
        The dispersion, from 0 to 1e12. 0 is the Poisson family.

    Examples
    --------
    >>> float(PoissonInverseGaussian(omega=0, a=0.5).var(4.0))
    12.0
    """

    _name, _title, _code, _has_a = "poisson-inverse-gaussian", "Poisson-inverse Gaussian", 3, True
    _a_range = (lambda a: 0 <= a <= 1e12, "a number from 0 to 1e12")

    a: float = 1.0

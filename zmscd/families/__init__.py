"""The distributions of a count given its intensity λ.

With f the unmodified pmf, P(0) = ω + (1 − ω)·f(0) and P(k) = (1 − ω)·f(k) for k ≥ 1. A positive ω adds
zeros and a negative one removes them. Where it would remove more zeros than f has, it saturates at
−f(0)/(1 − f(0)), and the count is zero-truncated at that intensity.
"""

from __future__ import annotations

from zmscd.families._base import _Family
from zmscd.families._generalized_poisson import GeneralizedPoisson
from zmscd.families._negative_binomial import NegativeBinomial
from zmscd.families._poisson import Poisson
from zmscd.families._poisson_inverse_gaussian import PoissonInverseGaussian
from zmscd.families._poisson_lindley import PoissonLindley

__all__ = ["GeneralizedPoisson", "NegativeBinomial", "Poisson", "PoissonInverseGaussian", "PoissonLindley"]

_FAMILIES: dict[str, type[_Family]] = {
    family._name: family
    for family in (Poisson, NegativeBinomial, GeneralizedPoisson, PoissonInverseGaussian, PoissonLindley)
}


def _by_name(name: str) -> type[_Family]:
    if not isinstance(name, str) or name not in _FAMILIES:
        raise ValueError(f"family must be one of {', '.join(map(repr, _FAMILIES))}, not {name!r}.")
    return _FAMILIES[name]

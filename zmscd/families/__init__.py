"""The laws of a count given its intensity λ.

With f the unmodified law, P(0) = ω + (1 − ω)·f(0) and P(k) = (1 − ω)·f(k) for k ≥ 1. A positive ω adds
zeros and a negative one removes them. Where it would remove more zeros than f has, it saturates at
−f(0)/(1 − f(0)), and the law is zero-truncated at that intensity.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zmscd._core.pointwise import conditional_log_pmf
from zmscd._data.values import as_floats, elementwise, settle

__all__ = ["NegativeBinomial", "Poisson"]


@dataclass(frozen=True)
class _Family:
    omega: float = 0.0

    def __post_init__(self) -> None:
        settle(self, "omega", lambda omega: omega < 1, "a number below 1")

    @property
    def _dispersion(self) -> tuple[float, int]:
        """``a`` and ``c``."""
        return 0.0, 1

    def logpmf(self, k: ArrayLike, intensity: ArrayLike) -> NDArray[np.float64]:
        """Return the log probability of a count given the intensity.

        Parameters
        ----------
        k : array_like
            Counts.
        intensity : array_like
            Values of λ, broadcast against ``k``.

        Returns
        -------
        ndarray
            ``-inf`` where ``k`` is not a count.
        """
        kernel = partial(conditional_log_pmf, self.omega, *self._dispersion)
        return elementwise(kernel, as_floats("k", k), _as_intensity(intensity))

    def pmf(self, k: ArrayLike, intensity: ArrayLike) -> NDArray[np.float64]:
        """Return the probability of a count given the intensity.

        Parameters
        ----------
        k : array_like
            Counts.
        intensity : array_like
            Values of λ, broadcast against ``k``.

        Returns
        -------
        ndarray
            0 where ``k`` is not a count.
        """
        return np.exp(self.logpmf(k, intensity))

    def mean(self, intensity: ArrayLike) -> NDArray[np.float64]:
        """Return the mean of the count given the intensity.

        Parameters
        ----------
        intensity : array_like
            Values of λ.

        Returns
        -------
        ndarray
            (1 − ω)λ, with ω saturated.
        """
        return self._terms(intensity)[0]

    def var(self, intensity: ArrayLike) -> NDArray[np.float64]:
        """Return the variance of the count given the intensity.

        Parameters
        ----------
        intensity : array_like
            Values of λ.

        Returns
        -------
        ndarray
            (1 − ω)λ(1 + ωλ + d), with ω saturated; d is 0 for the Poisson family.
        """
        return self.central_moment(2, intensity)

    def central_moment(self, order: int, intensity: ArrayLike) -> NDArray[np.float64]:
        """Return a central moment of the count given the intensity.

        Parameters
        ----------
        order : {2, 3, 4}
            Which moment.
        intensity : array_like
            Values of λ.

        Returns
        -------
        ndarray
            The mean of (Y − E Y) to the power ``order``.
        """
        q, lam, e, d = self._terms(intensity)
        if order == 2:
            return q * np.maximum(1 + e + d, 0)
        if order == 3:
            return q * ((1 + d) * (1 + 2 * d + 3 * e) + e * (2 * e - lam))
        if order == 4:
            from_f = 1 + 6 * d * (1 + d) + 3 * lam * (1 + d) + 4 * e * (1 + 2 * d) + 6 * e**2
            return q * np.maximum((1 + d) * from_f + e * (lam**2 - 3 * e * lam + 3 * e**2), 0)
        raise ValueError(f"order must be 2, 3 or 4, not {order!r}.")

    def _terms(self, intensity: ArrayLike) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Return the mean, λ, ωλ with ω saturated (it stays finite where ω does not), and d."""
        lam = _as_intensity(intensity)
        a, c = self._dispersion
        d = a * lam**c
        with np.errstate(all="ignore"):
            rate = lam * np.where(d > 0, np.log1p(d) / d, 1)
            e = np.where(lam == 0, 0, np.maximum(self.omega * lam, -lam / np.expm1(rate)))
        return lam - e, lam, e, d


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

    a: float = 1.0
    c: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, "a", lambda a: 0 <= a < math.inf, "a finite number, 0 or more")
        settle(self, "c", lambda c: c in (0, 1), "0 or 1")
        object.__setattr__(self, "c", int(self.c))

    @property
    def _dispersion(self) -> tuple[float, int]:
        return self.a, self.c


def _as_intensity(intensity: ArrayLike) -> NDArray[np.float64]:
    lam = as_floats("intensity", intensity)
    invalid = (lam < 0) | (lam == np.inf)
    if invalid.any():
        raise ValueError(f"an intensity must be finite and 0 or more, not {lam[invalid][0]}.")
    return lam

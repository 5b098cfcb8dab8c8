"""What every family does, given its code in the kernels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zmscd._core.pointwise import conditional_log_pmf, conditional_moment, saturation_point
from zmscd._data.values import as_floats, elementwise, settle


@dataclass(frozen=True)
class _Family:
    """``_name`` is a family's key in the table, ``_title`` its name in prose, ``_code`` the kernels' key."""

    _name: ClassVar[str]
    _title: ClassVar[str]
    _code: ClassVar[int]
    _has_a: ClassVar[bool] = False
    _lowest_a: ClassVar[float] = 0.0
    _a_range: ClassVar[tuple[Callable[[float], bool], str]]  # which values of a are valid, and those in words

    omega: float = 0.0

    def __post_init__(self) -> None:
        settle(self, "omega", lambda omega: omega < 1, "a number below 1")
        if self._has_a:
            settle(self, "a", *self._a_range)

    @classmethod
    def _code_for(cls, c: int) -> int:
        return cls._code

    @classmethod
    def _from_values(cls, omega: float, a: float, c: int = 1) -> Self:
        """Return the family with those of the values that it has."""
        values = {"omega": omega, "a": a, "c": c}
        return cls(**{field.name: values[field.name] for field in fields(cls)})

    @property
    def _dispersion(self) -> tuple[float, int]:
        """``a`` and the family's code."""
        return getattr(self, "a", 0.0), self._code_for(getattr(self, "c", 1))

    @property
    def _saturation_point(self) -> float:
        """The intensity past which a negative omega leaves no zeros."""
        return saturation_point(self.omega, *self._dispersion)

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
        return self._moment(1, intensity)

    def var(self, intensity: ArrayLike) -> NDArray[np.float64]:
        """Return the variance of the count given the intensity.

        Parameters
        ----------
        intensity : array_like
            Values of λ.

        Returns
        -------
        ndarray
            (1 − ω)(v + ωλ²), with ω saturated, where v is the variance of f.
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
        if order not in (2, 3, 4):
            raise ValueError(f"order must be 2, 3 or 4, not {order!r}.")
        return self._moment(int(order), intensity)

    def _moment(self, order: int, intensity: ArrayLike) -> NDArray[np.float64]:
        kernel = partial(conditional_moment, self.omega, *self._dispersion, order)
        return elementwise(kernel, _as_intensity(intensity))


def _as_intensity(intensity: ArrayLike) -> NDArray[np.float64]:
    lam = as_floats("intensity", intensity)
    invalid = (lam < 0) | (lam == np.inf)
    if invalid.any():
        raise ValueError(f"an intensity must be finite and 0 or more, not {lam[invalid][0]}.")
    return lam

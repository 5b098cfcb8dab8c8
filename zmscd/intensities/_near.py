from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Process
from zmscd.intensities._base import ExponentialProcess, first_known


@dataclass(frozen=True)
class NEAR(ExponentialProcess):
    """The NEAR(1) process: u' = η + b·u with probability α = ρ/b, else η.

    Parameters
    ----------
    rho : float
        The lag-1 correlation, from 0 up to but not including 1.
    beta : float
        The rate of the stationary exponential distribution.
    b : float
        The share of the last value that is kept, from ``rho`` (which is EAR) to 1 (which is TEAR).
    """

    b: float
    name = "near"
    _process = Process.NEAR
    _partners = "rho"
    _own_extra = math.nan

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.b < self.rho:
            raise ValueError(f"b must be from rho ({self.rho}) to 1, not {self.b}.")

    def _canonical(self) -> tuple[float, float, float, float]:
        return 1 / self.beta, self.rho, 1.0, _exponent(self.rho, self.b)

    @classmethod
    def _columns(cls, mu: NDArray, rho: NDArray, shape: NDArray, extra: NDArray) -> dict[str, NDArray]:
        own = {"b": np.clip(rho**extra, np.nan_to_num(rho), 1), "alpha": rho ** (1 - extra)}
        return super()._columns(mu, rho, shape, extra) | own

    @classmethod
    def _implied(cls, given: Mapping[str, float]) -> tuple[float, float, float]:
        mu, shape, _ = super()._implied(given)
        rho, b, alpha = given["rho"], given["b"], given["alpha"]
        return mu, shape, first_known(_exponent(rho, b), 1 - _exponent(rho, alpha))


def _exponent(rho: float, factor: float) -> float:
    """Return e from 0 to 1 such that rho^e is ``factor``, or comes nearest to it."""
    if factor == 1:
        return 0.0
    if math.isnan(rho + factor):
        return math.nan
    return math.log(factor) / math.log(rho) if 0 < rho < factor else 1.0

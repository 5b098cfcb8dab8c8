from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from numpy.typing import NDArray

from zmscd._core.codes import Process
from zmscd.intensities._base import Intensity, first_known


@dataclass(frozen=True)
class InverseGamma(Intensity):
    """Pitt and Walker's inverse gamma process.

    A step draws z ~ Gamma(α, rate 1/u), then u' ~ InverseGamma(ν + α, scale + z), with ρ = α/(ν + α − 1).

    Parameters
    ----------
    rho : float
        The lag-1 correlation, from 0 up to but not including 1.
    nu : float
        The shape of the stationary distribution, above 2 so that it has a variance.
    scale : float
        Its scale. The mean is ``scale / (nu - 1)``.
    """

    nu: float
    scale: float
    name = "inverse-gamma"
    _process = Process.INVERSE_GAMMA
    _partners = "mu or with nu"

    def _canonical(self) -> tuple[float, float, float, float]:
        return self.scale / (self.nu - 1), self.rho, 1 / (self.nu - 2), 1.0

    @classmethod
    def _columns(cls, mu: NDArray, rho: NDArray, shape: NDArray, extra: NDArray) -> dict[str, NDArray]:
        return super()._columns(mu, rho, shape, extra) | {"nu": 1 / shape + 2, "scale": mu * (1 / shape + 1)}

    @classmethod
    def _implied(cls, given: Mapping[str, float]) -> tuple[float, float, float]:
        p = first_known(given["p"], given["nu"] - 2, given["scale"] / given["mu"] - 1)
        mu = first_known(given["mu"], given["scale"] / (p + 1))
        return super()._implied({**given, "mu": mu, "p": p})

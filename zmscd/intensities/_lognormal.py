from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Process
from zmscd.intensities._base import Intensity, first_known


@dataclass(frozen=True)
class LogNormalPAR(Intensity):
    """The log-normal product autoregression: log u is a Gaussian AR(1) process.

    Parameters
    ----------
    rho : float
        The lag-1 correlation of log u, from 0 up to but not including 1.
    meanlog : float
        The stationary mean of log u.
    sdlog : float
        Its stationary standard deviation.
    """

    meanlog: float
    sdlog: float
    name = "lognormal"
    _process = Process.LOGNORMAL
    _partners = "mu or with sdlog"

    def _canonical(self) -> tuple[float, float, float, float]:
        shape = self.sdlog * self.sdlog
        return float(np.exp(self.meanlog + shape / 2)), self.rho, shape, 1.0

    def _correlation(self, rho: NDArray) -> NDArray:
        return np.expm1(rho * self.sdlog**2) / np.expm1(self.sdlog**2)

    @classmethod
    def _columns(cls, mu: NDArray, rho: NDArray, shape: NDArray, extra: NDArray) -> dict[str, NDArray]:
        own = {"meanlog": np.log(mu) - shape / 2, "sdlog": np.sqrt(shape)}
        return super()._columns(mu, rho, np.expm1(shape), extra) | own

    @classmethod
    def _implied(cls, given: Mapping[str, float]) -> tuple[float, float, float]:
        shape = first_known(given["sdlog"] ** 2, 2 * (np.log(given["mu"]) - given["meanlog"]))
        mu, spread, extra = super()._implied({**given, "p": first_known(1 / np.expm1(shape), given["p"])})
        shape = first_known(shape, np.log1p(spread))
        return first_known(mu, np.exp(given["meanlog"] + shape / 2)), shape, extra

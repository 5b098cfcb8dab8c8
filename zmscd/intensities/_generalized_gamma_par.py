from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Process
from zmscd._core.pointwise import log_gamma_moments
from zmscd._data.values import elementwise
from zmscd.intensities._base import GammaProcess, first_known


@dataclass(frozen=True)
class GeneralizedGammaPAR(GammaProcess):
    """The generalized gamma product autoregression: u = G^power/β, where G is ``GammaPAR`` at rate 1.

    Parameters
    ----------
    rho : float
        The lag-1 correlation of G, from 0 up to but not including 1.
    beta : float
        The rate: the intensity is inversely proportional to it.
    p : float
        The shape of G.
    power : float
        The power of G, above 0. 1 is ``GammaPAR``; with ``p=1`` the distribution is Weibull.
    """

    power: float
    name = "generalized-gamma-par"
    _process = Process.GAMMA_PAR
    _partners = "power and with either mu or p"
    _own_extra = math.nan

    def _canonical(self) -> tuple[float, float, float, float]:
        return float(_moment(self.p, self.power) / self.beta), self.rho, 1 / self.p, self.power

    def _correlation(self, rho: NDArray) -> NDArray:
        return _relative_covariance(self.p, self.power, rho) / _relative_covariance(self.p, self.power, 1.0)

    @classmethod
    def _columns(cls, mu: NDArray, rho: NDArray, shape: NDArray, extra: NDArray) -> dict[str, NDArray]:
        p = 1 / shape
        own = {"beta": _moment(p, extra) / mu, "p": p, "power": extra}
        return super()._columns(mu, rho, _relative_covariance(p, extra, 1.0), extra) | own

    @classmethod
    def _implied(cls, given: Mapping[str, float]) -> tuple[float, float, float]:
        p, power = given["p"], given["power"]
        if np.isnan(p) and not np.isnan(given["mu"] + power):
            p = first_known(
                _solve(lambda p: _moment(p, power), given["mu"] * given["beta"]),
                _solve(lambda p: _relative_covariance(p, power, 1.0), given["sigma2"] / given["mu"] ** 2),
            )
        from_variance = np.sqrt(given["sigma2"] / _relative_covariance(p, power, 1.0))
        return first_known(given["mu"], _moment(p, power) / given["beta"], from_variance), 1 / p, power


def _moment(p: NDArray | float, power: NDArray | float) -> NDArray:
    """Return E G^power."""
    return np.exp(elementwise(log_gamma_moments, p, power) + power * np.log(p))


def _relative_covariance(p: NDArray | float, power: NDArray | float, rho: NDArray | float) -> NDArray:
    """Return Cov(u, u')/μ²."""
    both, carried, alone = (elementwise(log_gamma_moments, p, power * share) for share in (1 + rho, rho, 1))
    return np.expm1(both - carried - alone)


def _solve(monotone: Callable[[float], NDArray], target: float) -> float:
    """Return the p at which ``monotone`` meets the target, or NaN if there is none."""
    from scipy.optimize import brentq

    def gap(log_p: float) -> float:
        return float(np.log(monotone(math.exp(log_p)) / target))

    return math.exp(brentq(gap, -20, 20, xtol=1e-14)) if gap(-20) * gap(20) < 0 else math.nan

from dataclasses import dataclass

from zmscd._core.codes import Process
from zmscd.intensities._base import GammaProcess


@dataclass(frozen=True)
class BetaGamma(GammaProcess):
    """The beta-gamma process: u' = B·u + G, with B ~ Beta(pρ, p(1 − ρ)) and G ~ Gamma(p(1 − ρ), β).

    Parameters
    ----------
    rho : float
        The lag-1 correlation, from 0 up to but not including 1.
    beta : float
        The rate of the stationary gamma distribution.
    p : float
        Its shape.
    """

    name = "beta-gamma"
    _process = Process.BETA_GAMMA

from dataclasses import dataclass

from zmscd._core.codes import Process
from zmscd.intensities._base import GammaProcess


@dataclass(frozen=True)
class PittWalkerGamma(GammaProcess):
    """Pitt and Walker's gamma process, which is the same as Sim's chain.

    A step draws N ~ Poisson(ρβu/(1 − ρ)), then u' ~ Gamma(p + N, β/(1 − ρ)).

    Parameters
    ----------
    rho : float
        The lag-1 correlation, from 0 up to but not including 1.
    beta : float
        The rate of the stationary gamma distribution.
    p : float
        Its shape.
    """

    name = "pitt-walker"
    _process = Process.PITT_WALKER

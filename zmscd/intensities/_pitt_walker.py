from dataclasses import dataclass

from zmscd._core.codes import Process
from zmscd.intensities._base import GammaLaw


@dataclass(frozen=True)
class PittWalkerGamma(GammaLaw):
    """Pitt and Walker's gamma process, which has the law of Sim's chain.

    A step draws N ~ Poisson(ρβu/(1 − ρ)), then u' ~ Gamma(p + N, β/(1 − ρ)).

    Parameters
    ----------
    rho : float
        The lag-1 correlation, from 0 up to but not including 1.
    beta : float
        The rate of the stationary gamma law.
    p : float
        Its shape.
    """

    name = "pitt-walker"
    _process = Process.PITT_WALKER

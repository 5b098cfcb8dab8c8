from dataclasses import dataclass

from zmscd._core.codes import Process
from zmscd.intensities._base import GammaProcess


@dataclass(frozen=True)
class GAR(GammaProcess):
    """The gamma autoregression GAR(1): u' = ρu + η, where η is 0 with probability ρ^p.

    Parameters
    ----------
    rho : float
        The lag-1 correlation, from 0 up to but not including 1.
    beta : float
        The rate of the stationary gamma distribution.
    p : float
        Its shape.
    """

    name = "gar"
    _process = Process.GAR

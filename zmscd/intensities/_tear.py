from dataclasses import dataclass

from zmscd._core.codes import Process
from zmscd.intensities._base import ExponentialProcess


@dataclass(frozen=True)
class TEAR(ExponentialProcess):
    """The TEAR(1) process: u' = η + u with probability ρ, else η, where η is exponential.

    Parameters
    ----------
    rho : float
        The lag-1 correlation, from 0 up to but not including 1.
    beta : float
        The rate of the stationary exponential distribution.
    """

    name = "tear"
    _process = Process.NEAR
    _own_extra = 0.0

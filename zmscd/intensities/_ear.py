from dataclasses import dataclass

from zmscd._core.codes import Process
from zmscd.intensities._base import ExponentialProcess


@dataclass(frozen=True)
class EAR(ExponentialProcess):
    """The exponential autoregression EAR(1), which is GAR(1) with p = 1.

    Parameters
    ----------
    rho : float
        The lag-1 correlation, from 0 up to but not including 1.
    beta : float
        The rate of the stationary exponential distribution.
    """

    name = "ear"
    _process = Process.GAR

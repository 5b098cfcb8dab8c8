from dataclasses import dataclass

from zmscd._core.codes import Process
from zmscd.intensities._base import GammaProcess


@dataclass(frozen=True)
class GammaPAR(GammaProcess):
    """The gamma product autoregression: u' = u^ρ·V, with V such that the distribution stays gamma.

    Parameters
    ----------
    rho : float
        The lag-1 correlation, from 0 up to but not including 1.
    beta : float
        The rate of the stationary gamma distribution.
    p : float
        Its shape.
    """

    name = "gamma-par"
    _process = Process.GAMMA_PAR

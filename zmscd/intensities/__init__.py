"""Stationary Markov processes for the latent intensity."""

from zmscd.intensities._base import Intensity
from zmscd.intensities._beta_gamma import BetaGamma
from zmscd.intensities._ear import EAR
from zmscd.intensities._gamma_par import GammaPAR
from zmscd.intensities._gar import GAR
from zmscd.intensities._generalized_gamma_par import GeneralizedGammaPAR
from zmscd.intensities._inverse_gamma import InverseGamma
from zmscd.intensities._lognormal import LogNormalPAR
from zmscd.intensities._near import NEAR
from zmscd.intensities._pitt_walker import PittWalkerGamma
from zmscd.intensities._tear import TEAR

__all__ = [
    "EAR",
    "GAR",
    "NEAR",
    "TEAR",
    "BetaGamma",
    "GammaPAR",
    "GeneralizedGammaPAR",
    "Intensity",
    "InverseGamma",
    "LogNormalPAR",
    "PittWalkerGamma",
]

_TABLE: tuple[type[Intensity], ...] = (
    GAR,
    EAR,
    BetaGamma,
    PittWalkerGamma,
    InverseGamma,
    NEAR,
    TEAR,
    GammaPAR,
    GeneralizedGammaPAR,
    LogNormalPAR,
)
_NAMES = tuple(process.name for process in _TABLE)


def _by_name(name: str) -> type[Intensity]:
    if not isinstance(name, str) or name not in _NAMES:
        raise ValueError(f"intensity must be one of {', '.join(map(repr, _NAMES))}, not {name!r}.")
    return _TABLE[_NAMES.index(name)]

"""Predictive laws of counts: the public ``Forecast``, and how each method makes one."""

from zmscd._forecast.forecast import Forecast
from zmscd._forecast.gamma import from_gamma_cells, from_moments
from zmscd._forecast.grid import from_chains

__all__ = ["Forecast", "from_chains", "from_gamma_cells", "from_moments"]

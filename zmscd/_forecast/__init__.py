"""Predictive distributions of counts: the public ``Forecast``, and the sources that stand behind one."""

from zmscd._forecast.forecast import Forecast
from zmscd._forecast.gamma import from_gamma_cells, from_moments

__all__ = ["Forecast", "from_gamma_cells", "from_moments"]

"""Predictive distributions of counts: the public ``Forecast``, and the sources that stand behind one."""

from zmscd._forecast.forecast import Forecast

__all__ = ["Forecast"]

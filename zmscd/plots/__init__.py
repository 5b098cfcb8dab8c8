"""Pictures of a series, a fit and a forecast. They need matplotlib: ``pip install "zmscd[plot]"``.

Each function draws on ``ax``, or on a new figure, and returns it. ``overview`` and ``residuals`` take and
return four axes, and ``components`` three.
"""

from zmscd.plots._alarms import alarms
from zmscd.plots._checks import pit, probabilities, residuals, rootogram
from zmscd.plots._components import components
from zmscd.plots._model import filtered_intensity, fitted, forecast, intensity_histogram, model_acf
from zmscd.plots._series import acf, histogram, overview, pacf, series
from zmscd.plots._stock import stock_curve

__all__ = [
    "acf",
    "alarms",
    "components",
    "filtered_intensity",
    "fitted",
    "forecast",
    "histogram",
    "intensity_histogram",
    "model_acf",
    "overview",
    "pacf",
    "pit",
    "probabilities",
    "residuals",
    "rootogram",
    "series",
    "stock_curve",
]

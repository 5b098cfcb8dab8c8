"""Check a series, and how well a fitted estimator describes it."""

from zmscd.diagnostics._fit import pit, probabilities, residuals, scores
from zmscd.diagnostics._series import acf, describe, ljung_box, pacf
from zmscd.diagnostics._unit_root import adf

__all__ = ["acf", "adf", "describe", "ljung_box", "pacf", "pit", "probabilities", "residuals", "scores"]

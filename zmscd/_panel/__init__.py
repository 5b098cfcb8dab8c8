"""Many series at once: fitting, forecasting, backtests and the choice of a model."""

from zmscd._panel.backtest import Backtest
from zmscd._panel.panel import Panel
from zmscd._panel.ranking import rank_models

__all__ = ["Backtest", "Panel", "rank_models"]

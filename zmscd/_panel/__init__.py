"""Many series at once: fitting, forecasting, backtests and the choice of a model."""

from typing import TYPE_CHECKING

from zmscd._util.lazy import lazy_names

if TYPE_CHECKING:
    from zmscd._panel.backtest import Backtest as Backtest
    from zmscd._panel.panel import Panel as Panel
    from zmscd._panel.ranking import rank_models as rank_models
    from zmscd._panel.stock_backtest import PlanBacktest as PlanBacktest

# The command line uses the other modules without loading scikit-learn.
__getattr__ = lazy_names(
    __name__,
    {"Backtest": "backtest", "Panel": "panel", "PlanBacktest": "stock_backtest", "rank_models": "ranking"},
)

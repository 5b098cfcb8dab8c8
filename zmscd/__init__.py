"""Fit and forecast count time series with too many or too few zeros."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from zmscd._util.lazy import lazy_names
from zmscd._util.moved import register_old_modules

__version__ = "0.3.0"

# Names load on first use, so that the command line starts without pandas or scikit-learn.
_HOMES = {
    "Forecast": "_forecast",
    "read_counts": "_files",
    "Model": "_engines.paper.model",
    "ZeroModifiedPoisson": "_estimators.paper.public",
    "ZeroModifiedNegativeBinomial": "_estimators.paper.public",
    "ZeroModifiedGeneralizedPoisson": "_estimators.paper.public",
    "ZeroModifiedPoissonInverseGaussian": "_estimators.paper.public",
    "ZeroModifiedPoissonLindley": "_estimators.paper.public",
    "AutoZM": "_estimators.auto",
    "Panel": "_panel",
    "Backtest": "_panel",
    "PlanBacktest": "_panel",
    "rank_models": "_panel",
    "hub_table": "_panel.hub",
    "save": "_saving",
    "load": "_saving",
    "FitWarning": "_engines.warnings",
    "MisfitWarning": "_engines.warnings",
    "ConvergenceWarning": "_engines.warnings",
    "IdentificationWarning": "_engines.warnings",
}
_SUBMODULES = ["diagnostics", "families", "intensities", "plots"]
__all__ = [*_HOMES, *_SUBMODULES]

if TYPE_CHECKING:
    from zmscd._engines.paper.model import Model as Model
    from zmscd._engines.warnings import ConvergenceWarning as ConvergenceWarning
    from zmscd._engines.warnings import FitWarning as FitWarning
    from zmscd._engines.warnings import IdentificationWarning as IdentificationWarning
    from zmscd._engines.warnings import MisfitWarning as MisfitWarning
    from zmscd._estimators.auto import AutoZM as AutoZM
    from zmscd._estimators.paper.public import (
        ZeroModifiedGeneralizedPoisson as ZeroModifiedGeneralizedPoisson,
    )
    from zmscd._estimators.paper.public import ZeroModifiedNegativeBinomial as ZeroModifiedNegativeBinomial
    from zmscd._estimators.paper.public import ZeroModifiedPoisson as ZeroModifiedPoisson
    from zmscd._estimators.paper.public import (
        ZeroModifiedPoissonInverseGaussian as ZeroModifiedPoissonInverseGaussian,
    )
    from zmscd._estimators.paper.public import ZeroModifiedPoissonLindley as ZeroModifiedPoissonLindley
    from zmscd._files import read_counts as read_counts
    from zmscd._forecast import Forecast as Forecast
    from zmscd._panel import Backtest as Backtest
    from zmscd._panel import Panel as Panel
    from zmscd._panel import PlanBacktest as PlanBacktest
    from zmscd._panel import rank_models as rank_models
    from zmscd._panel.hub import hub_table as hub_table
    from zmscd._saving import load as load
    from zmscd._saving import save as save


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"zmscd.{name}")
    return lazy_names(__name__, _HOMES)(name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])


register_old_modules()

"""Fit and forecast count time series with too many or too few zeros."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without pandas or scikit-learn.
_HOMES = {
    "Model": "_model",
}
_SUBMODULES = [
    "families",
    "intensities",
]
__all__ = [*_HOMES, *_SUBMODULES]

if TYPE_CHECKING:
    from zmscd._model import Model as Model


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"zmscd.{name}")
    if name in _HOMES:
        return getattr(import_module(f"zmscd.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'zmscd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])

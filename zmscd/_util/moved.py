"""Modules of earlier releases that their pickles name, and where their public classes are now."""

import sys
from types import ModuleType

from zmscd._util.lazy import lazy_names

_MODEL = dict.fromkeys(["Model", "Smoothing"], "_engines.paper.model")
_FILTER = {"FilterDetails": "_engines.paper.ef.method"}
_MOVED = {
    "_model": _MODEL,
    "_fitting": {},
    "_fitting.ef": _FILTER,
    "_inference": {},
    "_inference.model": _MODEL,
    "_inference.hypotheses": {"HypothesisTest": "_data.hypothesis"},
    "_engines.ef": {},
    "_engines.ef.engine": _FILTER,
    "_estimators.summary": {"Summary": "_estimators.paper.summary"},
}


def register_old_modules() -> None:
    """Put a stand-in for each where ``import`` looks first. It loads nothing until a pickle asks."""
    for name, homes in _MOVED.items():
        module = ModuleType(f"zmscd.{name}")
        vars(module)["__getattr__"] = lazy_names("zmscd", homes)
        sys.modules[module.__name__] = module

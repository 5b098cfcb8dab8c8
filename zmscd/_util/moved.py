"""Modules of release 0.1.0 that its pickles name, and where their public classes are now."""

import sys
from types import ModuleType

from zmscd._util.lazy import lazy_names

_MOVED = {
    "_model": {"Model": "_inference.model", "Smoothing": "_inference.model"},
    "_fitting": {},
    "_fitting.ef": {"FilterDetails": "_engines.ef.engine"},
}


def register_old_modules() -> None:
    """Put a stand-in for each where ``import`` looks first. It loads nothing until a pickle asks."""
    for name, homes in _MOVED.items():
        module = ModuleType(f"zmscd.{name}")
        vars(module)["__getattr__"] = lazy_names("zmscd", homes)
        sys.modules[module.__name__] = module

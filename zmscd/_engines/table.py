"""The engines by name. Saved models hold the names, so they never change."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from typing import Any

from zmscd._engines.protocol import Engine

# Each is imported when it is first used.
_HOMES = {
    "ef": ("paper.parametric", "EstimatingFunctions"),
    "ml": ("paper.parametric", "MaximumLikelihood"),
    "pooled": ("paper.pooled.pooling", "Pooling"),
    "auto": ("auto.engine", "Auto"),
}


@cache
def engine_named(name: str) -> Engine[Any, Any]:
    module, kind = _HOMES[name]
    return getattr(import_module(f"zmscd._engines.{module}"), kind)()

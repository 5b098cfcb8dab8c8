"""The compiled kernels. Those in a hot loop are built once per instruction set and chosen here."""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

try:
    from zmscd._core.codes import supported_instruction_sets
except ModuleNotFoundError as error:
    raise ImportError(
        "zmscd was imported from its source folder, which has no compiled kernels. Install it with "
        "`pip install .` and start Python in another folder (or with `python -P`); run the tests with "
        "`pytest`, not `python -m pytest`."
    ) from error


def _choose_instruction_set() -> str:
    supported = supported_instruction_sets()
    if not supported:
        raise ImportError("This build of zmscd has no kernels that this processor runs: install it again.")
    chosen = os.environ.get("ZMSCD_SIMD") or supported[0]
    if chosen == "avx512":  # where it does not run, the widest build stands in for it
        return supported[0]
    if chosen not in supported:
        raise ImportError(
            f"ZMSCD_SIMD is {chosen!r}, but this processor and build run only {', '.join(supported)}."
        )
    return chosen


instruction_set = _choose_instruction_set()


def tuned(name: str) -> ModuleType:
    """Return a kernel module as built for ``instruction_set``."""
    return build_of(name, instruction_set)


@cache
def build_of(name: str, widest: str) -> ModuleType:
    """Only some kernels are built for AVX-512, and the others then come from the AVX2 build."""
    if widest == "avx512" and find_spec(f"zmscd._core.avx512.{name}") is None:
        widest = "avx2"
    return import_module(f"zmscd._core.{widest}.{name}")

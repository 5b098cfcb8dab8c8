"""The numbered formats of saved models and pickles. The newest is written, and all are read."""

from __future__ import annotations

from typing import Any

from zmscd._data.encoded import Arrays
from zmscd._fitted import format_1, format_6
from zmscd._fitted.format_6 import encode as encode
from zmscd._fitted.state import PanelState

FORMAT = 6
# Formats 2 to 6 differ only in keys that may be absent, and in what `Engine.migrated` mends.
_CODECS = {1: format_1} | dict.fromkeys(range(2, FORMAT + 1), format_6)


def check_format(version: Any, what: str) -> int:
    if type(version) is not int or version < 1:
        raise ValueError(f"{what} is damaged: it has no format number.")
    if version > FORMAT:
        raise ValueError(
            f"{what} has format {version}, from a newer zmscd; this one reads up to format {FORMAT}. "
            "Upgrade zmscd."
        )
    return version


def decode(version: int, meta: dict[str, Any], arrays: Arrays) -> PanelState:
    return _CODECS[version].decode(meta, arrays)

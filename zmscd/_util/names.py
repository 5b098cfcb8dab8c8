"""Names of columns, compared as people write them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from typing import Any


def plain_name(name: Any) -> str:
    """Return a name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def same_name(name: Any, other: Any) -> bool:
    return other is not None and plain_name(name) == plain_name(other)


def find_name(names: Collection[Any], name: Any) -> Any:
    return name if name in names else next((each for each in names if same_name(each, name)), None)

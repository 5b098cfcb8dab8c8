"""Values as JSON and plain arrays, the form in which models are saved and pickled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = Mapping[str, NDArray]
Encoded = tuple[dict[str, Any], dict[str, NDArray]]


def checked_array(arrays: Arrays, name: str, dtype: type, *shape: int | None) -> NDArray:
    """Return a native, writable copy of an array of this type and shape; None stands for any size."""
    array = arrays[name]
    if not np.can_cast(array.dtype, dtype, "equiv"):
        raise ValueError(f"{name} has the type {array.dtype}, not {np.dtype(dtype)}")
    if array.ndim != len(shape) or any(
        size not in (None, got) for size, got in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"{name} has the shape {array.shape}, which does not match the rest")
    return np.array(array, dtype=dtype, order="C")


def as_name(value: Any) -> Any:
    """JSON has turned a name that was a tuple into a list."""
    return tuple(map(as_name, value)) if isinstance(value, list) else value

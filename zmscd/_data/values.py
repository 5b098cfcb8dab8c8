"""Checks and small array helpers shared by families, intensities, models and forecasts."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Seed: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"


def settle(owner: object, name: str, valid: Callable[[float], bool], expected: str) -> None:
    """Check a field of a frozen dataclass and store it as a plain float."""
    object.__setattr__(owner, name, checked(name, getattr(owner, name), valid, expected))


def checked(name: str, value: Any, valid: Callable[[float], bool], expected: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not valid(float(value)):
        shown = value.item() if isinstance(value, np.generic) else value
        raise ValueError(f"{name} must be {expected}, not {shown!r}.")
    return float(value)


def is_positive(value: float) -> bool:
    return 0 < value < math.inf


def check_size(name: str, value: Any) -> int:
    return int(checked(name, value, lambda size: size >= 0 and size % 1 == 0, "a whole number, 0 or more"))


def check_alpha(alpha: Any) -> float:
    return checked("alpha", alpha, lambda value: 0 < value < 1, "a number between 0 and 1, such as 0.05")


def as_floats(name: str, values: ArrayLike) -> NDArray[np.float64]:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers: {error}") from None


def as_lags(lags: ArrayLike) -> NDArray[np.float64]:
    """Return lags without their sign."""
    values = as_floats("lags", lags)
    if not (np.isfinite(values) & (values == np.floor(values))).all():
        raise ValueError(f"lags must be whole numbers, not {lags!r}.")
    return np.abs(values)


def elementwise(kernel: Callable[..., None], *arrays: ArrayLike) -> NDArray[np.float64]:
    """Broadcast the arrays, and call ``kernel(*flat, out)``."""
    spread = np.broadcast_arrays(*(np.asarray(array, dtype=np.float64) for array in arrays))
    out = np.empty(spread[0].shape)
    kernel(*(array.flatten() for array in spread), out.reshape(-1))
    return out[()]


def as_generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype=np.uint32))
    is_seed = isinstance(random_state, Integral) and int(random_state) >= 0
    if is_seed or random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    raise ValueError(
        f"random_state must be None, an integer from 0, a Generator or a RandomState, not {random_state!r}."
    )


def check_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_positive(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number, 1 or more; got {value!r}.")
    return int(value)

"""Counts, exposures and covariates as users hold them, turned into checked arrays."""

from __future__ import annotations

import decimal
import numbers
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.columns import plain_counts
from zmscd._util.limits import MAX_COUNT

# Says where a row is, for a message: "row 3", or "series 'a', row 3 (2024-01-04)".
Locate = Callable[[int], str]


def as_counts(y: Any, name: str | None = None) -> NDArray[np.float64]:
    """Return one series as a new float64 array with NaN where a count is missing.

    ``name`` is what a message calls the series: by default its own name, or ``y``.
    """
    y = _one_column(y, name or "y")
    values = to_numbers(y)
    counts = np.array(values, dtype=np.float64)
    if not plain_counts(counts) and (invalid := invalid_counts(values)).any():
        row = int(invalid.argmax())
        raise count_error(_locator(y, name, "y")(row), value_at(y, row))
    return counts


def as_exposure(
    exposure: Any, counts: NDArray | None = None, locate: Locate | None = None
) -> NDArray[np.float64]:
    """Return exposures, finite and not negative. Where the count is missing, NaN becomes 1."""
    if counts is not None and isinstance(exposure, numbers.Real):
        exposure = np.full(len(counts), exposure)
    exposure = _one_column(exposure, "exposure")
    values = np.asarray(to_numbers(exposure), dtype=np.float64)
    if counts is not None and len(values) != len(counts):
        raise ValueError(f"exposure has {len(values)} rows but there are {len(counts)} counts")
    values, invalid = settle_exposure(values, counts)
    if invalid.any():
        row = int(invalid.argmax())
        raise exposure_error((locate or _locator(exposure, None, "exposure"))(row), value_at(exposure, row))
    return values


def as_censored(censored: Any, counts: NDArray) -> NDArray[np.bool_]:
    """Return the marks of one series' censored steps."""
    censored = _one_column(censored, "censored")
    if len(censored) != len(counts):
        raise ValueError(f"censored has {len(censored)} rows but there are {len(counts)} counts")
    marks, invalid = settle_censored(censored, counts)
    if invalid.any():
        row = int(invalid.argmax())
        raise censored_error(
            row_name(censored, row), getattr(censored, "name", None), value_at(censored, row)
        )
    return marks


def to_numbers(column: Any) -> NDArray:
    """Return a column as numbers, in its own memory and dtype where they serve.

    Missing values become NaN. Text and whatever else is no number becomes -inf, which every check refuses.
    """
    values = as_array(column)
    if values.dtype.kind == "b":
        return values.astype(np.uint8)
    if values.dtype.kind in "iu" or values.dtype.char in "fd":
        return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))
    if values.dtype.kind == "f":
        return values.astype(np.float64)
    if values.dtype.kind != "O":
        return np.full(values.shape, -np.inf)
    return np.fromiter(map(_to_number, values.flat), np.float64, values.size).reshape(values.shape)


def invalid_counts(values: NDArray) -> NDArray[np.bool_]:
    """Mark the numbers that are neither a count nor NaN."""
    if values.dtype.kind == "f":
        return (values < 0) | (values > MAX_COUNT) | (np.floor(values) < values)
    return (values < 0) | (values > MAX_COUNT)


def settle_exposure(values: NDArray, counts: NDArray | None) -> tuple[NDArray, NDArray[np.bool_]]:
    """Return exposures with 1 for those that a missing count makes irrelevant, and a mask of the invalid."""
    invalid = ~((values > 0) & (values < np.inf))
    if not invalid.any():
        return values, invalid
    if counts is None:
        return values, invalid & (values != 0)
    closed, unused = (values == 0) & ~(counts > 0), np.isnan(counts) & np.isnan(values)
    return np.where(unused, 1.0, values), invalid & ~(closed | unused)


def settle_censored(column: Any, counts: NDArray) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return new marks, false where the cell is empty or the count is missing, and a mask of the invalid."""
    cells = as_array(column)
    values = to_numbers(cells)
    invalid = (values != 0) & (values != 1) & ~np.isnan(values)
    if cells.dtype.kind in "OU":
        invalid[invalid] = [not isinstance(cell, str) or bool(cell.strip()) for cell in cells[invalid]]
    return (values == 1) & ~np.isnan(counts), invalid


def count_error(where: str, value: Any) -> ValueError:
    """Say why ``value`` is not a count."""
    number = _to_number(value)
    if isinstance(value, str | bytes):
        fault = "is text"
    elif not isinstance(value, numbers.Real | decimal.Decimal):
        fault = "is not a number"
    elif value in (np.inf, -np.inf):
        fault = "is infinite"
    elif value < 0:
        fault = "is negative"
    elif number > MAX_COUNT:
        fault = f"is past the limit of 2**53 = {MAX_COUNT:,}"
    else:
        fault = "is fractional"
    return ValueError(f"{where}: the value {shown(value)} {fault}; counts are whole numbers, 0 or more")


def exposure_error(where: str, value: Any) -> ValueError:
    if _to_number(value) == 0:
        return ValueError(
            f"{where}: the exposure is 0, which means closed, but the count is above 0; correct one of them"
        )
    return ValueError(f"{where}: the exposure {shown(value)} is not a finite number, 0 or more")


def censored_error(where: str, name: Any, value: Any) -> ValueError:
    what = "censored" if name is None else f"the censored column {shown(name)}"
    text = "the text " * isinstance(value, str)
    return ValueError(f"{where}: {what} has {text}{shown(value)}; it takes True or False, or 1 or 0")


def covariate_error(where: str, name: Any, value: Any) -> ValueError:
    fault = "is missing" if np.isnan(_to_number(value)) else f"is {shown(value)}"
    return ValueError(f"{where}: covariate {shown(name)} {fault}; covariates must be finite numbers")


def value_at(column: Any, row: int) -> Any:
    """Return the value at a position, as the user wrote it."""
    value = column.iloc[row] if hasattr(column, "iloc") else column[row]
    return value.as_py() if hasattr(value, "as_py") else value


def shown(value: Any) -> str:
    """Return a value as a message shows it: text in quotes, and nothing long."""
    text = repr(str(value)) if isinstance(value, str) else str(value)
    if isinstance(value, tuple):
        text = f"({', '.join(map(shown, value))})"
    return text if len(text) <= 60 else text[:57] + "..."


def _to_number(value: Any) -> float:
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        # Compared before rounding, which would bring 2**53 + 1 back under the limit.
        if isinstance(value, numbers.Integral) and abs(int(value)) > MAX_COUNT:
            beyond = max(float(min(abs(int(value)), 10**308)), MAX_COUNT + 2.0)
            return beyond if int(value) > 0 else -beyond
        return float(value)
    pandas = sys.modules.get("pandas")
    if value is None or value is np.ma.masked or (pandas and (value is pandas.NA or value is pandas.NaT)):
        return np.nan
    return -np.inf


def as_array(values: Any) -> NDArray:
    """Return any container as an array, without a copy where possible and without changing a value."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    if isinstance(values, list | tuple):
        # NumPy would turn [1, "a"] into all text, and round large integers that stand beside a float.
        try:
            array = np.asarray(values)
        except ValueError:
            raise ValueError("the rows have different lengths; pad the short ones with NaN") from None
        exact = array.dtype.kind in "biu" or (array.dtype.kind == "f" and not (array >= MAX_COUNT).any())
        return array if exact else np.asarray(values, dtype=object)
    if str(getattr(getattr(values, "dtype", None), "pyarrow_dtype", "")).startswith("dictionary"):
        values = values.array.__arrow_array__()
    if str(getattr(values, "type", "")).startswith("dictionary"):  # Arrow would give nulls some entry's value
        return np.asarray(values.cast(values.type.value_type))
    if hasattr(values, "iloc") and hasattr(getattr(values, "dtype", None), "numpy_dtype"):
        plain = values.dtype.numpy_dtype  # of a nullable or Arrow-backed pandas column
        if plain.kind in "biuf" and not values.hasnans:
            return values.to_numpy(dtype=plain)
        if plain.kind in "biuf":
            floats = values.to_numpy(dtype=np.float64, na_value=np.nan)
            return values.to_numpy(dtype=object) if (floats >= MAX_COUNT).any() else floats
    return np.asarray(narrowed(values))


def narrowed(column: Any) -> Any:
    """NumPy has no counterpart of polars' 128-bit integers. They become int64, or decimals if too large."""
    if str(getattr(column, "dtype", "")) not in ("Int128", "UInt128"):
        return column
    import polars as pl

    plain = column.cast(pl.Int64, strict=False)
    return plain if plain.null_count() == column.null_count() else column.cast(pl.Decimal(38, 0))


def _one_column(values: Any, name: str) -> Any:
    """Return a 1-D sequence from which ``value_at`` can read."""
    if hasattr(values, "columns"):
        names = list(getattr(values, "column_names", values.columns))
        if len(names) != 1:
            raise ValueError(f"{name} must be one series, but it has {len(names)} columns; Panel takes many")
        return values.iloc[:, 0] if hasattr(values, "iloc") else values[names[0]]
    if hasattr(values, "iloc"):
        return values
    array = as_array(values)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        got = f"shape {array.shape}" if array.ndim else shown(values)
        raise ValueError(f"{name} must be one series, a 1-D sequence of numbers; got {got}")
    return array


def row_name(column: Any, row: int) -> str:
    label = column.index[row] if hasattr(column, "iloc") else row
    if isinstance(label, numbers.Integral) and label == row:
        return f"row {row}"
    return f"row {row} ({str(label).removesuffix(' 00:00:00')})"


def _locator(column: Any, name: str | None, default: str) -> Locate:
    own_name = getattr(column, "name", None)
    title = name or (default if own_name is None else f"series {shown(own_name)}")
    return lambda row: f"{title}, {row_name(column, row)}"

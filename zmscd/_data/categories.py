"""Covariates as numbers. A column of text or categories becomes one dummy for each level but the first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import as_array, covariate_error, row_name, shown, to_numbers, value_at
from zmscd._util.limits import check_cells

# The levels of each column, as text; none for a column of numbers. It is empty if all columns are numbers.
Levels = tuple[tuple[str, ...], ...]
# Hears of a column's faulty rows, and of how to make the error for a row and the words that locate it.
Complain = Callable[[NDArray[np.bool_], Callable[[int, str], ValueError]], None]

MAX_LEVELS = 400
EMPTY_LEVEL = "none"
_SAVED_EMPTY_LEVELS = ("", "(blank)")  # what older saved models call it, from a frame and from a file
_CATEGORY_TYPES = ("categor", "enum", "dictionary")  # as pandas, polars and Arrow begin their names
_MOST_NUMERALS = 12  # text such as "1", "2", "3" names levels; more than these are numbers left unconverted


def find_levels(X: Any, counts: NDArray | None = None) -> Levels:
    """Return the levels of a frame's columns. An array has none."""
    return column_levels(_named_columns(X), counts) if hasattr(X, "columns") else ()


def column_levels(columns: Sequence[tuple[Any, Any]], counts: NDArray | None = None) -> Levels:
    """Return the levels of (name, column) pairs: those that occur beside a count, as no other is learnt."""
    levels = tuple(_levels(name, column, counts) for name, column in columns)
    return levels if any(levels) else ()


def may_have_levels(column: Any) -> bool:
    """Tell whether a column's type is one for categories or text."""
    return (
        (kind := _type_name(column)).startswith(_CATEGORY_TYPES)
        or "string" in kind
        or kind in ("str", "object")
    )


def dummy_names(names: Sequence[Any], levels: Sequence[Sequence[str]]) -> tuple[Any, ...]:
    """Return the names of the encoded columns, such as ``("price", "promotion[tv]")``."""
    encoded: list[Any] = []
    for name, own in zip(names, levels or [()] * len(names), strict=True):
        encoded += [f"{name}[{level}]" for level in own[1:]] if own else [name]
    return tuple(encoded)


def as_covariates(
    X: Any, levels: Sequence[Sequence[str]] = (), counts: NDArray | None = None
) -> NDArray[np.float64]:
    """Return the covariates of one series as a finite C-ordered float64 array, one row a step.

    A covariate may be missing where one of ``counts`` is.
    """
    columns = _named_columns(X)
    if levels and len(levels) != len(columns):
        raise ValueError(f"there are {len(columns)} covariates, but the fit had {len(levels)}")
    if not columns:
        return np.empty((len(X), 0))

    def complain(faulty: NDArray, error: Callable[[int, str], ValueError]) -> None:
        row = int(faulty.argmax())
        raise error(row, row_name(columns[0][1], row))

    values, has_holes = encode(
        columns, levels, complain, counts if counts is None or len(counts) == len(X) else None
    )
    return fill_holes(values, np.array([0, len(values)]), 0.0) if has_holes else values


def encode(
    columns: Sequence[tuple[Any, Any]],
    levels: Sequence[Sequence[str]],
    complain: Complain,
    counts: NDArray | None = None,
    rows: NDArray | None = None,
) -> tuple[NDArray[np.float64], bool]:
    """Return the columns, or their given ``rows``, as numbers, and whether any of those is NaN.

    NaN stands for a faulty value, and for one that is missing or unseen where the count is missing.
    """
    levels = levels or [()] * len(columns)
    widths = [len(own) - 1 if own else 1 for own in levels]
    n_rows, chosen = (len(columns[0][1]), slice(None)) if rows is None else (len(rows), rows)
    check_cells(n_rows, max(sum(widths), 1), what="the covariates")
    values, has_holes, start = np.empty((n_rows, sum(widths))), False, 0
    for (name, column), own, width in zip(columns, levels, widths, strict=True):
        block, start = values[:, start : start + width], start + width
        if own:
            codes, labels = _label(column)
            places = _places(labels, own)[codes[chosen]]
            block[:] = places[:, None] == np.arange(1, len(own))
            faulty = excusable = places < 0
        else:
            block[:, 0] = numbers = to_numbers(column)[chosen]
            faulty = ~np.isfinite(numbers)
        if not faulty.any():
            continue
        block[faulty], has_holes = np.nan, True
        if counts is not None:
            faulty = faulty & ~(np.isnan(counts) & (excusable if own else np.isnan(numbers)))

        def error(row: int, where: str, name: Any = name, column: Any = column, own: Any = own) -> ValueError:
            value = value_at(column, row if rows is None else int(rows[row]))
            return _level_error(where, name, value, own) if own else covariate_error(where, name, value)

        if faulty.any():
            complain(faulty, error)
    return values, has_holes


def fill_holes(values: NDArray, offsets: NDArray, default: float) -> NDArray[np.float64]:
    """Replace, in place, the NaNs of steps without a count by the series' next values, or else its last.

    Such a step adds nothing to a fit, but a value far from the others could overflow.
    """
    table = values.reshape(len(values), -1)
    missing = np.isnan(table)
    incomplete = missing.any(axis=1)
    holes = np.flatnonzero(incomplete)
    whole = np.concatenate([[-1], np.flatnonzero(~incomplete), [len(table)]])
    series, following = np.searchsorted(offsets, holes, "right") - 1, np.searchsorted(whole, holes)
    source = np.where(whole[following] < offsets[series + 1], whole[following], whole[following - 1])
    borrowed = np.where((source >= offsets[series])[:, None], table[source], default)
    table[holes] = np.where(missing[holes], borrowed, table[holes])
    return values


def _named_columns(X: Any) -> list[tuple[Any, Any]]:
    if hasattr(X, "columns"):
        names: Sequence[Any] = list(getattr(X, "column_names", X.columns))
        columns = [X.iloc[:, j] if hasattr(X, "iloc") else X[name] for j, name in enumerate(names)]
    else:
        X = as_array(X)
        if X.ndim != 2:
            raise ValueError(f"covariates must be 2-D, one row a time step; got shape {X.shape}")
        names, columns = range(X.shape[1]), list(X.T)
    return list(zip(names, columns, strict=True))


def _type_name(column: Any) -> str:
    return str(column.dtype if hasattr(column, "dtype") else column.type).lower()


def _levels(name: Any, column: Any, counts: NDArray | None) -> tuple[str, ...]:
    kind = _type_name(column)
    if not may_have_levels(column) or (
        kind == "object" and pd.api.types.infer_dtype(as_array(column)) != "string"
    ):
        return ()
    codes, labels = _label(column)
    if counts is not None and len(counts) == len(codes) and not np.isnan(counts).all():
        codes = codes[~np.isnan(counts)]
    labels = labels.insert(0, "")[np.bincount(codes + 1, minlength=len(labels) + 1) > 0]
    empty = _is_empty(labels)
    levels = _checked_levels(name, labels[~empty], kind.startswith(_CATEGORY_TYPES))
    return tuple(dict.fromkeys((EMPTY_LEVEL, *levels))) if empty.any() else levels


def _is_empty(labels: pd.Index) -> NDArray[np.bool_]:
    return np.array([not label.strip() for label in labels], dtype=bool)


def _places(labels: pd.Index, levels: Sequence[str]) -> NDArray[np.int64]:
    """Return each label's place among the levels, or -1, and last that of a cell without a label."""
    names = (EMPTY_LEVEL,) if levels[0] == EMPTY_LEVEL else (*_SAVED_EMPTY_LEVELS, EMPTY_LEVEL)
    empty = next((levels.index(name) for name in names if name in levels), -1)
    places = pd.Index(levels).get_indexer(labels)
    return np.append(np.where((places < 0) & _is_empty(labels), empty, places), empty)


def _checked_levels(name: Any, labels: pd.Index, declared: bool) -> tuple[str, ...]:
    """Refuse text that is more likely numbers or an id than a set of categories."""
    numbers = pd.to_numeric(labels.str.replace(",", "."), errors="coerce").dropna()
    plain_numbers = len(numbers) > _MOST_NUMERALS or (numbers % 1 != 0).any()
    if not declared and 2 * len(numbers) > len(labels) and plain_numbers:
        raise ValueError(
            f"covariate {shown(name)} holds numbers as text; convert it to numbers, or to the type "
            "'category' if each value is a level"
        )
    if len(labels) > MAX_LEVELS:
        raise ValueError(
            f"covariate {shown(name)} has {len(labels):,} levels, past the limit of {MAX_LEVELS}; merge the "
            "rare ones"
        )
    return tuple(labels.unique())


def _label(column: Any) -> tuple[NDArray, pd.Index]:
    """Return each row's place among the labels, or -1. They are in the column's own order, or else sorted."""
    if isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        column = column.array.__arrow_array__()
    if hasattr(column, "chunks"):
        column = column.cast("string") if str(column.type) == "null" else column  # nothing but empty cells
        ordered = getattr(column.type, "ordered", False)
        column = column.dictionary_encode().to_pandas()
        column = column if ordered else column.cat.reorder_categories(column.cat.categories.sort_values())
    elif hasattr(column, "to_physical"):
        order = getattr(column.dtype, "categories", None) if str(column.dtype).startswith("Enum") else None
        column = pd.Categorical(column.to_numpy(), None if order is None else order.to_list())
    categorical = pd.Categorical(column)
    labels = [
        str(int(value) if isinstance(value, float) and value.is_integer() else value)
        for value in categorical.categories.tolist()
    ]
    return categorical.codes.astype(np.int64), pd.Index(labels, dtype=object)


def _level_error(where: str, name: Any, value: Any, levels: Sequence[str]) -> ValueError:
    is_empty = not value.strip() if isinstance(value, str) else np.ndim(value) == 0 and pd.isna(value)
    level = f"is empty, and so has the level {EMPTY_LEVEL!r}" if is_empty else f"has the level {shown(value)}"
    listed = ", ".join(map(shown, levels[:12])) + ", ..." * (len(levels) > 12)
    return ValueError(
        f"{where}: covariate {shown(name)} {level}, which the fit did not see beside a count; its levels are "
        f"{listed}"
    )

"""Checks the counts, covariates, exposures and marks of censoring of a whole panel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core import columns as scan
from zmscd._data.categories import Levels, column_levels, encode
from zmscd._data.counts import (
    Locate,
    censored_error,
    count_error,
    exposure_error,
    invalid_counts,
    settle_censored,
    settle_exposure,
    to_numbers,
    value_at,
)
from zmscd._util.limits import MAX_COUNT
from zmscd._util.threads import Threads, in_parts

_ADVICE = '. With errors="status" such a series gets a status and the others are fitted'


@dataclass(frozen=True)
class Values:
    """Checked columns in the rows' own order.

    With ``has_holes``, covariates are NaN where they are invalid or have no count to act on.
    """

    counts: NDArray
    covariates: NDArray[np.float64] | None
    exposure: NDArray[np.float64] | None
    invalid: NDArray[np.bool_] | None
    levels: Levels
    has_holes: bool
    censored: NDArray[np.bool_] | None = None


def read_values(
    count_column: Any,
    covariate_columns: Sequence[tuple[Any, Any]],
    exposure_column: Any,
    levels: Levels | None,
    locate: Locate,
    errors: str,
    threads: Threads,
    censored_column: tuple[Any, Any],
) -> Values:
    """Check the columns. Covariates and ``censored_column`` are (name, column) pairs.

    The levels are found if they are None.
    """
    invalid = None

    def complain(faulty: NDArray, error: Callable[[int, str], ValueError]) -> None:
        nonlocal invalid
        if not faulty.any():
            return
        if errors == "raise":
            row = int(faulty.argmax())
            raise ValueError(f"{error(row, locate(row))}{_ADVICE}")
        invalid = faulty if invalid is None else invalid | faulty

    counts = np.ascontiguousarray(to_numbers(count_column))
    if not _surely_counts(counts, threads):
        complain(invalid_counts(counts), lambda row, where: count_error(where, value_at(count_column, row)))
    if levels is None:
        levels = column_levels(covariate_columns, counts)
    covariates, exposure, has_holes = None, None, False
    if covariate_columns:
        encoded, has_holes = encode(covariate_columns, levels, complain, counts)
        covariates = encoded if encoded.shape[1] else None
    if exposure_column is not None:
        exposure, faulty = settle_exposure(np.asarray(to_numbers(exposure_column), np.float64), counts)
        complain(faulty, lambda row, where: exposure_error(where, value_at(exposure_column, row)))
        exposure = exposure if invalid is None else np.where(invalid, 1.0, exposure)
    censored, (name, marks) = None, censored_column
    if marks is not None:
        censored, faulty = settle_censored(marks, counts)
        complain(faulty, lambda row, where: censored_error(where, name, value_at(marks, row)))
    return Values(counts, covariates, exposure, invalid, levels, has_holes, censored)


def _surely_counts(values: NDArray, threads: Threads) -> bool:
    def check(first: int, last: int) -> bool:
        if values.dtype.kind == "f":
            return scan.plain_counts(values[first:last])
        return 0 <= int(np.bitwise_or.reduce(values[first:last])) <= MAX_COUNT

    return all(in_parts(check, len(values), len(values), threads))

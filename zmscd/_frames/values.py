"""Checks the counts, covariates and exposures of a whole panel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core import columns as scan
from zmscd._data.counts import (
    Locate,
    count_error,
    covariate_error,
    exposure_error,
    invalid_counts,
    settle_exposure,
    to_numbers,
    value_at,
)
from zmscd._util.limits import MAX_COUNT
from zmscd._util.threads import Threads

_ADVICE = '. With errors="status" such a series gets a status and the others are fitted'


@dataclass(frozen=True)
class Values:
    """Checked columns in the rows' own order. Where ``invalid`` is set they hold harmless numbers."""

    counts: NDArray
    covariates: NDArray[np.float64] | None
    exposure: NDArray[np.float64] | None
    invalid: NDArray[np.bool_] | None


def read_values(
    count_column: Any,
    covariate_columns: Sequence[tuple[Any, Any]],
    exposure_column: Any,
    locate: Locate,
    errors: str,
    threads: Threads,
) -> Values:
    """Check the columns. ``covariate_columns`` holds (name, column) pairs."""
    invalid = None

    def note(faulty: NDArray, column: Any, error: Callable[..., ValueError], *name: Any) -> None:
        nonlocal invalid
        if not faulty.any():
            return
        if errors == "raise":
            row = int(faulty.argmax())
            raise error(locate(row), *name, value_at(column, row), _ADVICE)
        invalid = faulty if invalid is None else invalid | faulty

    counts = np.ascontiguousarray(to_numbers(count_column))
    if not _surely_counts(counts, threads):
        note(invalid_counts(counts), count_column, count_error)
    covariates = np.empty((len(counts), len(covariate_columns))) if covariate_columns else None
    for j, (name, column) in enumerate(covariate_columns):
        assert covariates is not None
        covariates[:, j] = numbers = to_numbers(column)
        note(~np.isfinite(numbers), column, covariate_error, name)
    exposure = None
    if exposure_column is not None:
        exposure, faulty = settle_exposure(np.asarray(to_numbers(exposure_column), np.float64), counts)
        note(faulty, exposure_column, exposure_error)
    if invalid is not None and covariates is not None:
        covariates[invalid] = 0
    if invalid is not None and exposure is not None:
        exposure = np.where(invalid, 1.0, exposure)
    return Values(counts, covariates, exposure, invalid)


def _surely_counts(values: NDArray, threads: Threads) -> bool:
    def check(first: int, last: int) -> bool:
        if values.dtype.kind == "f":
            return scan.plain_counts(values[first:last])
        return 0 <= int(np.bitwise_or.reduce(values[first:last])) <= MAX_COUNT

    n_parts = threads.count if len(values) > 1 << 20 else 1
    edges = np.arange(n_parts + 1) * len(values) // n_parts
    return all(Threads(threads.n_jobs).map(check, edges, brief=True))

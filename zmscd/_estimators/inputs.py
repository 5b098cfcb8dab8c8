"""The arguments of an estimator's methods, checked as scikit-learn expects."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_array, validate_data

from zmscd._data.batch import Batch
from zmscd._data.categories import Levels, as_covariates, find_levels
from zmscd._data.counts import as_censored, as_counts, as_exposure, shown
from zmscd._data.values import as_floats
from zmscd._engines.protocol import Engine
from zmscd._engines.warnings import warn
from zmscd._fitted.series import LONE_ID, SeriesState
from zmscd._frames import Calendar, Layout, Table, continue_index, index_calendar
from zmscd._util.limits import MAX_GAP, check_horizon


class Arguments(NamedTuple):
    """Copies of the user's values, which later changes to the input cannot reach."""

    counts: NDArray[np.float64]
    covariates: NDArray[np.float64] | None
    exposure: NDArray[np.float64] | None
    labels: pd.Index | None
    placeholder: bool  # whether X came without columns, as it does only for scikit-learn's splitters
    censored: NDArray[np.bool_] | None = None

    def batch(self, skip: int = 0) -> Batch:
        """Return the rows after ``skip`` missing steps, which borrow the first row's values but are open."""
        counts, covariates, exposure, censored = self.counts, self.covariates, self.exposure, self.censored
        if skip:
            counts = np.concatenate([np.full(skip, np.nan), counts])
            covariates, exposure = (
                None if column is None else np.concatenate([np.repeat(column[:1], skip, axis=0), column])
                for column in (covariates, exposure)
            )
            if exposure is not None and not exposure[0]:
                exposure[:skip] = 1
            censored = None if censored is None else np.pad(censored, (skip, 0))
        return Batch.single(counts, covariates, exposure, censored)

    def admitted(self, engine: Engine[Any, Any], censored: Any) -> Arguments:
        """Return the rows with these marks, as the engine takes them."""
        rows = self._replace(censored=None if censored is None else as_censored(censored, self.counts))
        batch = engine.admitted(rows.batch())
        return rows._replace(counts=batch.counts, exposure=batch.exposure)


def split_arguments(estimator: Any, X: Any, y: Any) -> tuple[Any, Any]:
    """Return X and y, where one argument alone is the series."""
    if y is None:
        shape: Any = getattr(X, "shape", ())
        if X is None or (len(shape) == 2 and shape[1] != 1):
            raise ValueError(
                f"{type(estimator).__name__} requires y to be passed, but the target y is None. Give one "
                "1-D series, or covariates and then the series; Panel takes many series."
            )
        return None, X
    if isinstance(y, np.ndarray) and y.shape[1:] == (1,):
        warn("A column-vector y was passed when a 1d array was expected.", DataConversionWarning)
    return X, y


def read_series(
    engine: Engine[Any, Any], X: Any, y: Any, exposure: Any, censored: Any = None
) -> tuple[Table, pd.Index | None]:
    """Return the rows of a fit as a panel of one, and their labels."""
    X, counts = _frame_or_array(X), as_counts(y)
    if not (n_steps := len(counts)):
        raise ValueError("The series has no observed count: it is empty.")
    levels = find_levels(X, counts)
    rows = _with_counts(counts, X, read_covariates(X, levels, counts), exposure, y).admitted(engine, censored)
    calendar = _plain_calendar(n_steps) if rows.labels is None else index_calendar(rows.labels, n_steps)
    width = 0 if rows.covariates is None else rows.covariates.shape[1]
    names = column_names(X) or tuple(f"x{j}" for j in range(width))
    layout = Layout(None, covariates=names, exposure=None if exposure is None else "exposure", levels=levels)
    return Table(LONE_ID, rows.batch(), calendar, np.zeros(1, dtype=bool), layout), rows.labels


def read_new_rows(
    estimator: Any, state: SeriesState, X: Any, y: Any, exposure: Any, censored: Any
) -> Arguments:
    """Read counts that follow the fit, with the covariates and exposure that it had."""
    X, y = split_arguments(estimator, X, y)
    _check_as_fitted(estimator, state, X, exposure)
    counts = as_counts(y)
    rows = _with_counts(counts, X, read_covariates(X, state.layout.levels or (), counts), exposure, y)
    _check_width(estimator, state, rows.covariates)
    return rows.admitted(state.engine, censored)


def read_future(estimator: Any, state: SeriesState, horizon: Any, X: Any, exposure: Any) -> Arguments:
    """Read the steps to forecast, as rows whose counts are missing."""
    _check_as_fitted(estimator, state, X, exposure)
    covariates = read_covariates(X, state.layout.levels or ())
    _check_width(estimator, state, covariates)
    if horizon is None and covariates is None and not np.ndim(exposure):
        raise ValueError("Give the horizon, or X with one row for each future step.")
    if horizon is None:
        horizon = len(exposure if covariates is None else covariates)
    horizon = check_horizon(horizon)
    if covariates is not None and len(covariates) != horizon:
        raise ValueError(f"X has {len(covariates)} rows, but the horizon is {horizon}: give one row a step.")
    if exposure is not None:
        exposure = as_exposure(exposure if np.ndim(exposure) else np.full(horizon, exposure))
        if len(exposure) != horizon:
            raise ValueError(f"exposure has {len(exposure)} rows, but the horizon is {horizon}.")
    return _arguments(np.full(horizon, np.nan), covariates, exposure, _index_of(X))


def read_covariates(X: Any, levels: Levels, counts: NDArray | None = None) -> NDArray[np.float64] | None:
    if X is None:
        return None
    try:
        return as_covariates(X if levels else _frame_or_array(X), levels=levels, counts=counts)
    except ValueError as error:
        hint = ", not NaN or inf" if str(error).endswith("finite numbers") else ""  # scikit-learn's words
        raise ValueError(f"X, {error}{hint}") from None


def column_names(X: Any) -> tuple[Any, ...] | None:
    return tuple(getattr(X, "column_names", X.columns)) if hasattr(X, "columns") else None


def _frame_or_array(X: Any) -> Any:
    plain = type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind in "biuf"
    if X is None or plain or hasattr(X, "columns"):
        return X
    return check_array(X, ensure_min_features=0, ensure_min_samples=0, ensure_all_finite=False)


def _check_as_fitted(estimator: Any, state: SeriesState, X: Any, exposure: Any) -> None:
    if X is None and state.covariates:
        raise ValueError(
            f"The fit had the covariates {', '.join(map(shown, state.covariates))}: give their values as X, "
            "one row a step."
        )
    if exposure is None and state.layout.exposure is not None:
        raise ValueError("The fit had an exposure: give its values as `exposure`, one for each step.")
    if exposure is not None and state.layout.exposure is None:
        raise ValueError("An exposure was given, but the fit had none.")
    if names := column_names(X):
        # Older releases of scikit-learn do not see the names of every library's frames.
        header = X if isinstance(X, pd.DataFrame) else pd.DataFrame(columns=list(names))
        validate_data(estimator, header, reset=False, skip_check_array=True)


def _check_width(estimator: Any, state: SeriesState, covariates: NDArray | None) -> None:
    width = 0 if covariates is None else covariates.shape[1]
    if width != len(state.layout.covariate_names):
        raise ValueError(
            f"X has {width} features, but {type(estimator).__name__} is expecting {len(state.covariates)} "
            f"features as input: {', '.join(map(shown, state.covariates)) or 'the fit had no covariates'}."
        )


def steps_skipped(state: SeriesState, rows: Arguments, strict: bool) -> int:
    """Return the number of steps between the last one seen and the rows' first label."""
    try:
        _, skip = continue_index(state.calendar, rows.labels, len(rows.counts))
    except ValueError as error:
        if strict:
            raise
        warn(f"The rows are taken as the steps that follow the fit, although {error}.")
        return 0
    # Integer labels are often row numbers of some larger table, so they count only in a split of one series.
    if rows.placeholder and state.labelled and state.calendar.clock.kind == "integer":
        skip = _labels_skipped(state.calendar, rows.labels)
    if skip > MAX_GAP:
        raise ValueError(f"The rows start {skip:,} steps after the last, past the limit of {MAX_GAP:,}.")
    return skip


def read_weights(sample_weight: Any, counts: NDArray) -> NDArray[np.float64]:
    weights = as_floats("sample_weight", sample_weight)
    if weights.shape != counts.shape or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(f"sample_weight must hold a number, 0 or more, for each of {len(counts)} counts.")
    if not weights[~np.isnan(counts)].any():
        raise ValueError("sample_weight is 0 for every observed count.")
    return weights


def _labels_skipped(calendar: Calendar, labels: pd.Index | None) -> int:
    if labels is None or labels.inferred_type != "integer" or not len(labels):
        return 0
    step = calendar.frequency.step
    skip, astray = divmod(int(labels[0]) - int(calendar.instants(calendar.last + 1)[0]), step)
    return 0 if skip < 0 or astray or (np.diff(labels) != step).any() else skip


def _with_counts(counts: NDArray, X: Any, covariates: NDArray | None, exposure: Any, y: Any) -> Arguments:
    if covariates is not None and len(covariates) != len(counts):
        raise ValueError(f"X has {len(covariates)} rows but there are {len(counts)} counts.")
    if exposure is not None:
        exposure = np.array(as_exposure(exposure, counts))
    return _arguments(counts, covariates, exposure, _index_of(y, X))


def _arguments(counts: NDArray, X: NDArray | None, exposure: NDArray | None, labels: Any) -> Arguments:
    empty = X is not None and not X.shape[1]
    return Arguments(counts, None if empty else X, exposure, labels, empty)


@lru_cache(maxsize=256)
def _plain_calendar(n_steps: int) -> Calendar:
    return index_calendar(None, n_steps)


def _index_of(*arguments: Any) -> pd.Index | None:
    for argument in arguments:
        if isinstance(argument, pd.Series | pd.DataFrame):
            return argument.index
    return None

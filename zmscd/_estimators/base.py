"""Fitting, forecasting, scoring and updating one series, for either family."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin

from zmscd._data.batch import Batch
from zmscd._engines import engine
from zmscd._engines.spec import Spec
from zmscd._engines.warnings import NEEDS_ATTENTION, warn, warn_of_series
from zmscd._estimators import inputs
from zmscd._estimators.encoding import pickle_state, unpickle_state
from zmscd._estimators.inference import Inference
from zmscd._estimators.parameters import move_on, require_fit, unused_covariates, within_limit
from zmscd._estimators.state import History, SeriesState
from zmscd._forecast import Forecast
from zmscd._frames import Calendar, continue_index, future_index, index_calendar
from zmscd._frames.calendar_terms import CalendarTerms
from zmscd._util.limits import MAX_GAP


class ZeroModifiedEstimator(Inference, RegressorMixin, BaseEstimator):
    """What the two public estimators share."""

    _family: ClassVar[str]
    intensity: str
    method: str
    fixed: Mapping[str, float] | None
    season_length: float | None
    seasonality: str | None
    n_harmonics: int
    trend: bool
    accuracy: float

    def fit(self, X: Any = None, y: Any = None, exposure: Any = None) -> Self:
        """Estimate the parameters from one series, as ``fit(y)`` or ``fit(X, y)``.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_covariates), optional
            Covariates, without an intercept. If it is the only argument, it is the series.
        y : array-like of shape (n_steps,)
            Counts at consecutive steps, NaN where missing. A pandas index is carried into the results.
        exposure : array-like of shape (n_steps,), optional
            A known positive factor of each step's intensity, such as the population at risk.

        Returns
        -------
        self
            The fitted estimator.
        """
        spec, terms = self._settings()
        X, y = inputs.split_arguments(self, X, y)
        counts, covariates, exposure, index = inputs.read_rows(X, y, exposure)
        if not len(counts):
            raise ValueError("The series has no observed count: it is empty.")
        calendar = _plain_calendar(len(counts)) if index is None else index_calendar(index, len(counts))
        if terms.needs_length:
            terms = terms.with_length(calendar.season_length)
        batch = terms.build(Batch.single(counts, covariates, exposure), calendar.first, calendar.first)
        fits = require_fit(engine.fit(spec, batch))
        names = inputs.column_names(X)
        state = SeriesState(
            fits,
            calendar,
            terms,
            covariates=()
            if covariates is None
            else names or tuple(f"x{j}" for j in range(covariates.shape[1])),
            named=names is not None,
            has_exposure=exposure is not None,
            labelled=index is not None,
            index_name=None if index is None else index.name,
            history=History((batch,), index),
        )
        if (flags := int(fits.flags[0])) & NEEDS_ATTENTION:
            warn_of_series(flags, unused_covariates(fits, state.coefficient_names))
        self._learnt = state
        return self

    def predict(self, X: Any = None, *, horizon: int | None = None, exposure: Any = None) -> Any:
        """Return the means of the counts that follow the last one seen.

        Parameters
        ----------
        X : array-like of shape (horizon, n_covariates), optional
            The covariates of the future steps. A number in its place is the horizon.
        horizon : int, optional
            The number of steps; by default the number of rows of X.
        exposure : float or array-like of shape (horizon,), optional
            The future exposure, if the fit had one.

        Returns
        -------
        numpy.ndarray or pandas.Series
            One mean a step, with the index continued if the fit had one.
        """
        if isinstance(X, Real) and horizon is None:
            X, horizon = None, X  # type: ignore[assignment]
        state = self._state
        forecast, calendar = self._forecast(state, horizon, X, exposure)
        means = np.array(forecast.mean())
        if not state.labelled:
            return means
        return pd.Series(means, index=future_index(calendar, len(means), state.index_name), name="zmscd")

    def forecast(self, horizon: int | None = None, X: Any = None, exposure: Any = None) -> Forecast:
        """Return the joint law of the counts that follow the last one seen.

        Parameters
        ----------
        horizon : int, optional
            The number of steps; by default the number of rows of X.
        X : array-like of shape (horizon, n_covariates), optional
            The covariates of the future steps.
        exposure : float or array-like of shape (horizon,), optional
            The future exposure, if the fit had one.

        Returns
        -------
        Forecast
            Of shape (horizon,). It takes the estimates as known.
        """
        return self._forecast(self._state, horizon, X, exposure)[0]

    def score(self, X: Any = None, y: Any = None, exposure: Any = None) -> float:
        """Return the mean one-step log probability of counts that follow the last one seen.

        Each count is predicted from all before it. The estimator does not change.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_covariates), optional
            The new steps' covariates. If it is the only argument, it is the counts.
        y : array-like of shape (n_steps,)
            The new counts, NaN where missing.
        exposure : array-like of shape (n_steps,), optional
            Their exposure, if the fit had one.

        Returns
        -------
        float
            In nats for each observed count; higher is better.
        """
        state = self._state
        rows = inputs.read_new_rows(self, state, X, y, exposure)
        if np.isnan(rows.counts).all():
            raise ValueError("There is no observed count to score.")
        batch = state.next_steps(*rows[:3], _steps_skipped(state.calendar, rows, strict=False))
        fits = require_fit(within_limit(state.fits, batch))
        return float(engine.log_scores(fits, batch)[~np.isnan(batch.counts)].mean())

    def update(self, X: Any = None, y: Any = None, exposure: Any = None) -> Self:
        """Move the filter on over new counts, without estimating the parameters again.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_covariates), optional
            The new steps' covariates. If it is the only argument, it is the counts.
        y : array-like of shape (n_steps,)
            The new counts, NaN where missing. If their dates start late, the steps between are missing.
        exposure : array-like of shape (n_steps,), optional
            Their exposure, if the fit had one.

        Returns
        -------
        self
            The estimator, whose forecasts now start after the new counts.
        """
        state = self._state
        rows = inputs.read_new_rows(self, state, X, y, exposure)
        if not len(rows.counts):
            return self
        batch = state.next_steps(*rows[:3], _steps_skipped(state.calendar, rows, strict=True))
        fits = require_fit(move_on(state.fits, batch))
        history = state.history and replace(state.history, parts=(*state.history.parts, batch))
        self._learnt = replace(
            state, fits=fits, calendar=state.calendar.advance(len(batch.counts)), history=history
        )
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True  # the score is a log probability, never above 0
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return pickle_state(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(unpickle_state(state))

    def _settings(self) -> tuple[Spec, CalendarTerms]:
        """Check the options, and return what they ask for."""
        if self.fixed is not None and not isinstance(self.fixed, Mapping):
            raise ValueError(f"fixed must map parameter names to numbers, not {self.fixed!r}.")
        model = (self._family, getattr(self, "c", 1), self.intensity, self.method, self.accuracy)
        options = (*model, self.season_length, self.seasonality, self.n_harmonics, self.trend)
        fixed = tuple(self.fixed.items()) if self.fixed else ()
        try:
            return _checked_settings(fixed, *options)
        except TypeError:  # an option that cannot be hashed, which the checks will name
            return _checked_settings.__wrapped__(fixed, *options)

    def _forecast(self, state: SeriesState, horizon: Any, X: Any, exposure: Any) -> tuple[Forecast, Calendar]:
        """Return the forecast, and the calendar of the steps before it."""
        rows = inputs.read_future(self, state, horizon, X, exposure)
        if skip := _steps_skipped(state.calendar, rows, strict=False):
            X, exposure = (None if column is None else column[:1] for column in rows[1:3])
            waiting = state.next_steps(rows.counts[:1], X, exposure, skip - 1)
            state = replace(state, fits=move_on(state.fits, waiting), calendar=state.calendar.advance(skip))
        future = state.next_steps(*rows[:3], 0)
        return engine.forecast(state.fits, len(rows.counts), future)._select(0), state.calendar


@lru_cache(maxsize=256, typed=True)
def _checked_settings(
    fixed: tuple, family: str, c: int, intensity: str, method: str, accuracy: float, *calendar: Any
) -> tuple[Spec, CalendarTerms]:
    return Spec(family, c, intensity, method, dict(fixed), accuracy), CalendarTerms(*calendar)


@lru_cache(maxsize=256)
def _plain_calendar(n_steps: int) -> Calendar:
    return index_calendar(None, n_steps)


def _steps_skipped(calendar: Calendar, rows: inputs.Rows, strict: bool) -> int:
    """Return the number of steps between the last one seen and the rows' first date."""
    try:
        _, skip = continue_index(calendar, rows.labels, len(rows.counts))
    except ValueError as error:
        if strict:
            raise
        warn(f"The rows are taken as the steps that follow the fit, although {error}.")
        return 0
    if skip > MAX_GAP:
        raise ValueError(f"The rows start {skip:,} steps after the last, past the limit of {MAX_GAP:,}.")
    return skip

"""Fitting, forecasting, scoring and updating one series, by any engine."""

from __future__ import annotations

import inspect
from functools import cache
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

import zmscd
from zmscd._data.batch import Batch
from zmscd._decisions.alarms import NO_BASELINE, are_judged, check_rate, too_young
from zmscd._engines.warnings import warn
from zmscd._estimators import inputs, pickles
from zmscd._fitted.columns import MODEL_NAME, check_one_level, flag_columns, forecast_columns
from zmscd._fitted.fitting import fit_table
from zmscd._fitted.history import History
from zmscd._fitted.series import SeriesState, require_fit
from zmscd._fitted.settings import ESTIMATORS, Settings, settings_for
from zmscd._fitted.wild import latest_wild, new_wild, warn_of_lone, wild_notes
from zmscd._forecast import Forecast
from zmscd._frames import Calendar, future_index
from zmscd._frames.results import with_times
from zmscd._util.limits import check_levels
from zmscd._util.threads import Threads

_ONE_THREAD = Threads(progress=None)


class SeriesEstimator(RegressorMixin, BaseEstimator):
    """What all estimators share. A subclass names its ``_model`` and takes that model's options."""

    _model: ClassVar[str]
    _reading: dict[str, Any] | None = None  # how the command line read the file of the fit

    def fit(self, X: Any = None, y: Any = None, exposure: Any = None, *, censored: Any = None) -> Self:
        """Estimate the parameters from one series, as ``fit(y)`` or ``fit(X, y)``.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_covariates), optional
            Covariates, without an intercept. A frame's columns of text or categories become a dummy for
            each level but the first. If X is the only argument, it is the series.
        y : array-like of shape (n_steps,)
            Counts at consecutive steps, NaN where missing. A pandas index is carried into the results.
        exposure : array-like of shape (n_steps,), optional
            A known factor of each step's intensity, such as the population at risk. 0 means closed.
        censored : array-like of bool, shape (n_steps,), optional
            True where demand was at least the count, as on a sold-out day. Only ``AutoZM`` takes it.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings = self._settings()
        X, y = inputs.split_arguments(self, X, y)
        table, index = inputs.read_series(settings.engine, X, y, exposure, censored)
        state = SeriesState.of(
            fit_table(settings.with_zero_terms(table.layout.covariates), table, _ONE_THREAD),
            named=inputs.column_names(X) is not None,
            labelled=index is not None,
            index_name=None if index is None else index.name,
            index=index,
            history=History((table.batch,)),
        )
        warn_of_lone(state)
        self._learnt = state
        self.__dict__.pop("_reading", None)
        return self

    def predict(
        self,
        X: Any = None,
        *,
        horizon: int | None = None,
        exposure: Any = None,
        parameter_uncertainty: bool = False,
    ) -> Any:
        """Return the means of the counts that follow the last one seen.

        Parameters
        ----------
        X : array-like of shape (horizon, n_covariates), optional
            The covariates of the future steps. A number in its place is the horizon.
        horizon : int, optional
            The number of steps; by default the number of rows of X.
        exposure : float or array-like of shape (horizon,), optional
            The future exposure, if the fit had one.
        parameter_uncertainty : bool, default=False
            As in ``forecast``.

        Returns
        -------
        numpy.ndarray or pandas.Series
            One mean a step, with the index continued if the fit had one.
        """
        if isinstance(X, Real) and horizon is None:
            X, horizon = None, X  # type: ignore[assignment]
        state = self._state
        forecast, calendar = self._forecast(state, horizon, X, exposure, parameter_uncertainty)
        means = np.array(forecast.mean())
        if not state.labelled:
            return means
        return pd.Series(means, index=future_index(calendar, len(means), state.index_name), name=MODEL_NAME)

    def forecast(
        self,
        horizon: int | None = None,
        X: Any = None,
        exposure: Any = None,
        *,
        parameter_uncertainty: bool = False,
    ) -> Forecast:
        """Return the joint distribution of the counts that follow the last one seen.

        Parameters
        ----------
        horizon : int, optional
            The number of steps; by default the number of rows of X.
        X : array-like of shape (horizon, n_covariates), optional
            The covariates of the future steps.
        exposure : float or array-like of shape (horizon,), optional
            The future exposure, if the fit had one.
        parameter_uncertainty : bool, default=False
            Whether to allow for the error of the estimates, which widens the intervals of short series. It
            takes much longer, and needs the counts of the fit. ``AutoZM`` and a series of a pooled panel
            mix over their parameters in any case, so their forecasts do not change.

        Returns
        -------
        Forecast
            Of shape (horizon,).
        """
        return self._forecast(self._state, horizon, X, exposure, parameter_uncertainty)[0]

    def score(
        self,
        X: Any = None,
        y: Any = None,
        exposure: Any = None,
        *,
        sample_weight: Any = None,
        censored: Any = None,
    ) -> float:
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
        sample_weight : array-like of shape (n_steps,), optional
            The weight of each count in the mean. Every count informs those after it, whatever its weight.
        censored : array-like of bool, shape (n_steps,), optional
            As in ``fit``. Such a count is scored by the probability of one at least as large.

        Returns
        -------
        float
            In nats for each observed count; higher is better.
        """
        state = self._state
        rows = inputs.read_new_rows(self, state, X, y, exposure, censored)
        if np.isnan(rows.counts).all():
            raise ValueError("There is no observed count to score.")
        observed = ~np.isnan(rows.counts)
        weights = None if sample_weight is None else inputs.read_weights(sample_weight, rows.counts)
        if weights is not None:
            observed &= weights > 0
        scores = state.log_scores(_following(state, rows), _ONE_THREAD)[-len(observed) :]
        return float(np.average(scores[observed], weights=None if weights is None else weights[observed]))

    def flag(
        self, X: Any = None, y: Any = None, exposure: Any = None, *, level: float = 99, censored: Any = None
    ) -> pd.DataFrame:
        """Find new counts that are improbably high or low, given all before them.

        The estimator does not change.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_covariates), optional
            The new steps' covariates. If it is the only argument, it is the counts.
        y : array-like of shape (n_steps,)
            The counts that follow the last one seen, NaN where missing.
        exposure : array-like of shape (n_steps,), optional
            Their exposure, if the fit had one.
        level : float, default=99
            In percent. A count is flagged if one of its tails holds at most half of the rest.
        censored : array-like of bool, shape (n_steps,), optional
            As in ``fit``. Such a count is never low.

        Returns
        -------
        pandas.DataFrame
            One row for each observed count, indexed by its step: the count ``y``, its one-step mean as
            ``zmscd``, the probabilities ``p_low`` of a count at most and ``p_high`` of one at least as
            large, and ``flag``, which is ``"high"``, ``"low"`` or ``"normal"``.
        """
        state, level = self._state, check_one_level(level)
        rows = inputs.read_new_rows(self, state, X, y, exposure, censored)
        if np.isnan(rows.counts).all():
            raise ValueError("There is no observed count to judge.")
        batch = _following(state, rows)
        columns = flag_columns(state.one_step(batch, _ONE_THREAD), batch, level)
        index = future_index(state.calendar, len(batch.counts), state.index_name)
        return pd.DataFrame({"y": batch.counts, **columns}, index=index)[~np.isnan(batch.counts)]

    def alarms(
        self, X: Any = None, y: Any = None, exposure: Any = None, *, rate: float = 0.01, censored: Any = None
    ) -> pd.DataFrame:
        """Find outbreaks in new counts, against a baseline that leaves outbreaks out.

        The estimator does not change.

        Parameters
        ----------
        X, y, exposure, censored : optional
            The steps that follow the last one seen, as in ``flag``.
        rate : float, default=0.01
            The share of steps without an outbreak that may have an alarm, from 1e-6 to 0.2.

        Returns
        -------
        pandas.DataFrame
            One row for each observed count, indexed by its step: the count ``y``, and ``expected``,
            ``threshold``, ``p``, ``alarm`` and ``since``, as in ``Panel.alarms``.
        """
        state, rate = self._state, check_rate(rate)
        rows = inputs.read_new_rows(self, state, X, y, exposure, censored)
        if np.isnan(rows.counts).all():
            raise ValueError("There is no observed count to judge.")
        if (watches := state.watched()) is None:
            raise ValueError(NO_BASELINE)
        batch = rows.batch(inputs.steps_skipped(state, rows, strict=False))
        wanted, calendar = are_judged(batch), state.calendar
        columns, steps_on = watches.judge(batch, state.following(), _ONE_THREAD, rate).columns(wanted, rate)
        if np.isnan(columns["p"]).any():
            warn(too_young("the series"))
        index = future_index(calendar, len(batch.counts), state.index_name)[wanted]
        since = calendar.instants(calendar.last + 1 + np.flatnonzero(wanted) - steps_on, 0)
        frame = pd.DataFrame({"y": batch.counts[wanted], **columns})
        return with_times(frame, "pandas", "since", calendar.clock, since, columns["alarm"]).set_axis(index)

    def update(self, X: Any = None, y: Any = None, exposure: Any = None, *, censored: Any = None) -> Self:
        """Move the filter on over new counts, without estimating the parameters again.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_covariates), optional
            The new steps' covariates. If it is the only argument, it is the counts.
        y : array-like of shape (n_steps,)
            The new counts, NaN where missing. If their dates start late, the steps between are missing.
        exposure : array-like of shape (n_steps,), optional
            Their exposure, if the fit had one.
        censored : array-like of bool, shape (n_steps,), optional
            As in ``fit``. By default no new count is censored.

        Returns
        -------
        self
            The estimator, whose forecasts now start after the new counts.
        """
        state = self._state
        rows = inputs.read_new_rows(self, state, X, y, exposure, censored)
        if len(rows.counts):
            skip = inputs.steps_skipped(state, rows, strict=True)
            moved = state.updated(rows.batch(skip), _ONE_THREAD)
            for note in wild_notes(new_wild(latest_wild(state), latest_wild(moved)), moved.calendar):
                warn(note)
            self._learnt = moved
        return self

    def fitted(self, level: Any = None) -> Any:
        """Return the mean of each count so far, given those before it and the fitted parameters.

        Parameters
        ----------
        level : float or list of float, optional
            The coverage of central intervals, in percent.

        Returns
        -------
        numpy.ndarray, pandas.Series or pandas.DataFrame
            One mean a step, updates included, with the index of the fit if it had one. With ``level``, a
            frame of the count ``y``, the mean as ``zmscd``, and bounds such as ``zmscd-lo-90``.
        """
        columns = forecast_columns(self._in_sample(), check_levels(level))
        if level is None:
            return self._by_step(columns[MODEL_NAME], MODEL_NAME)
        return pd.DataFrame({"y": self._seen.rows().counts, **columns}, index=self._index)

    @property
    def params_(self) -> pd.Series:
        """The parameters, then the coefficients under their covariates' names."""
        columns = self._state.parameter_columns()
        return pd.Series(
            [values[0] for values in columns.values()], self._state.terms.index(list(columns)), float
        )

    @property
    def status_(self) -> str:
        """``"converged"``, or what else there is to say of the fit, joined by semicolons."""
        return self._state.fits.status[0]

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        return len(self._state.covariates)

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The names of the columns of X, if it was a frame and they are all text."""
        state = self._state
        if not (state.named and state.covariates and all(isinstance(name, str) for name in state.covariates)):
            raise AttributeError("feature_names_in_ needs a fit on a frame whose columns have names.")
        return np.array(state.covariates, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return "_learnt" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True  # the score is a log probability, never above 0
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return pickles.pack(self, pickles.pack_series)

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickles.unpack(self, state, pickles.unpack_series)

    def _options(self) -> dict[str, Any]:
        """Return the options of the model, without any that a subclass of a public estimator adds."""
        return {name: getattr(self, name) for name in _option_names(self._model)}

    def _settings(self) -> Settings:
        return settings_for(self._model, self._options())

    @property
    def _state(self) -> SeriesState:
        try:
            return vars(self)["_learnt"]
        except KeyError:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call fit first.") from None

    @property
    def _history(self) -> Batch | None:
        """All steps so far, as the engine takes them; None after loading."""
        return None if self._state.history is None else self._past

    @property
    def _past(self) -> Batch:
        return self._state.past_steps(self._seen.rows()).chunk(0, 1)

    @property
    def _training(self) -> Batch:
        """The steps from which the parameters were estimated: the history without updates."""
        return self._state.past_steps(self._seen.training()).chunk(0, 1)

    @property
    def _index(self) -> pd.Index | None:
        """The labels of the history's steps, if the input had any."""
        state, n_steps = self._state, sum(len(part.counts) for part in self._seen.parts)
        added = n_steps - (0 if state.index is None else len(state.index))
        if not state.labelled or not added:
            return state.index
        later = future_index(state.calendar.advance(-added), added, state.index_name)
        return later if state.index is None else state.index.append(later)

    @property
    def _seen(self) -> History:
        return _history_of(self._state)

    def _by_step(self, values: NDArray, name: str) -> Any:
        index = self._index
        return values if index is None else pd.Series(values, index=index, name=name)

    def _in_sample(self) -> Forecast:
        return self._state.in_sample(self._seen.rows(), _ONE_THREAD)

    def _components(self, horizon: Any = None, X: Any = None, exposure: Any = None) -> pd.DataFrame:
        """Return the count and the engine's components of each step so far, and of any that are asked for."""
        state, future = self._state, None
        if horizon is not None or X is not None or exposure is not None:
            asked = inputs.read_future(self, state, horizon, X, exposure)
            future = asked.batch(inputs.steps_skipped(state, asked, strict=False))
        past = None if state.history is None and future is not None else self._seen.rows()
        rows, columns = state.components(past, future, _ONE_THREAD)
        index = None if past is None else self._index
        if state.labelled and future is not None:
            later = future_index(state.calendar, len(future.counts), state.index_name)
            index = later if index is None else index.append(later)
        return pd.DataFrame({"y": rows.counts, **columns}, index=index)

    def _keep_all(self) -> None:
        """Compute what a saved model should still show without its counts."""

    def _forecast(
        self, state: SeriesState, horizon: Any, X: Any, exposure: Any, uncertain: Any = False
    ) -> tuple[Forecast, Calendar]:
        """Return the forecast, and the calendar of the steps before it."""
        rows = inputs.read_future(self, state, horizon, X, exposure)
        if skip := inputs.steps_skipped(state, rows, strict=False):
            state = state.updated(rows.batch(skip).runs(np.array([0]), np.array([skip])), _ONE_THREAD)
        history = _history_of(state) if state.needs_history(uncertain) else None
        forecast = state.forecast(len(rows.counts), rows.covariates, rows.exposure, _ONE_THREAD, history)
        return forecast._select(0), state.calendar


def check_estimator(estimator: Any) -> None:
    if not isinstance(estimator, SeriesEstimator):
        raise TypeError(
            "estimator must be one of the package's, such as AutoZM() or ZeroModifiedPoisson(), not "
            f"{estimator!r}."
        )


def _history_of(state: SeriesState) -> History:
    if state.history is None:
        raise NotFittedError(
            "This needs the series' counts, which a saved model does not hold, nor a panel that was fitted "
            "on a Dask frame or whose input has changed since the fit. Fit the series again."
        )
    return state.history


@cache
def _option_names(model: str) -> list[str]:
    return list(inspect.signature(getattr(zmscd, ESTIMATORS[model])).parameters)


def _following(state: SeriesState, rows: inputs.Arguments) -> Batch:
    """Return the steps from the last one seen to the end of rows that are only judged."""
    batch = rows.batch(inputs.steps_skipped(state, rows, strict=False))
    require_fit(state.engine.screened(state.fits, batch))
    return batch

"""The package's estimators as models for Nixtla's statsforecast."""

from __future__ import annotations

import copy
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from zmscd._data.batch import Batch
from zmscd._data.counts import as_counts
from zmscd._engines.warnings import warn
from zmscd._estimators.series import SeriesEstimator, check_estimator
from zmscd._fitted.columns import forecast_columns
from zmscd._forecast import Forecast
from zmscd._util.limits import check_levels

__all__ = ["ZMSCD"]

Results = dict[str, NDArray[np.float64]]
Levels = Sequence[float] | None


class ZMSCD:
    """A statsforecast model that fits one of this package's estimators to each series.

    statsforecast hands over one series at a time and without its dates. So give the estimator its
    ``season_length``, and use ``Panel`` where the series should learn from each other.

    Parameters
    ----------
    estimator : AutoZM, ZeroModifiedPoisson or another of the package's estimators
        The model for every series. It is not changed. Exogenous columns become its covariates.
    alias : str, optional
        The name of the forecast's columns; by default the name of the estimator's class.
    parameter_uncertainty : bool, default=False
        Whether forecasts allow for the error of the estimates, as in the estimator's ``forecast``.
    fallback : one of statsforecast's models, optional
        It takes the series that the estimator refuses, such as those that are no counts. Use it in place of
        statsforecast's ``fallback_model``, which can swap the bounds of different levels.

    Attributes
    ----------
    model_ : estimator
        The fitted copy of the estimator, or of the fallback.

    Examples
    --------
    >>> from zmscd import AutoZM
    >>> model = ZMSCD(AutoZM(season_length=7)).fit([0, 1, 0, 0, 2, 9, 11] * 8)
    >>> list(model.predict(7, level=[90]))
    ['mean', 'lo-90', 'hi-90']
    """

    uses_exog = True
    prediction_intervals: Any = None  # statsforecast's conformal ones, which its wrappers look for
    fallback: Any = None  # as in a model that an earlier release saved

    def __init__(
        self,
        estimator: SeriesEstimator,
        alias: str | None = None,
        *,
        parameter_uncertainty: bool = False,
        fallback: Any = None,
    ) -> None:
        check_estimator(estimator)
        estimator._settings()  # a wrong option fails here, where no fallback_model can hide it
        if alias is not None and not (isinstance(alias, str) and alias):
            raise ValueError(f"alias must be a name for the forecast's columns, not {alias!r}.")
        if fallback is not None and not hasattr(fallback, "new"):
            raise ValueError(f"fallback must be one of statsforecast's models, not {fallback!r}.")
        if isinstance(estimator.get_params()["season_length"], str):
            warn(
                f"statsforecast does not show its models the dates, so {type(estimator).__name__} finds no "
                "seasons there. Give it a season_length, such as 7 for days, or None if there is no season.",
                UserWarning,
            )
        self.estimator = estimator
        self.alias = alias or type(estimator).__name__
        self.parameter_uncertainty = parameter_uncertainty
        self.fallback = fallback

    def __repr__(self) -> str:
        return self.alias  # statsforecast names the columns by it

    def new(self) -> Self:
        """Return a copy, which statsforecast fits to one series."""
        return copy.copy(self)

    def fit(self, y: Any, X: Any = None) -> Self:
        """Fit the estimator to the counts ``y`` and the covariates ``X``, and keep it as ``model_``."""
        try:
            self.model_ = self._fit(y, X)
        except ValueError as error:
            self.model_ = self._stand_in(error).fit(y=y, X=X)
        return self

    def predict(self, h: int, X: Any = None, level: Levels = None) -> Results:
        """Return the ``mean`` of the next ``h`` counts, and for each level bounds such as ``lo-90``."""
        if not isinstance(self._fitted, SeriesEstimator):
            return _borrow(self._fitted.predict, level, ["mean"], h=h, X=X)
        return self._results(self._fitted, h, X, level, fitted=False)

    def predict_in_sample(self, level: Levels = None) -> Results:
        """Return each past count's one-step mean as ``fitted``, and bounds such as ``fitted-lo-90``."""
        if not isinstance(self._fitted, SeriesEstimator):
            return _borrow(self._fitted.predict_in_sample, level, ["fitted"])
        return _in_sample(self._fitted, level)

    def forecast(
        self, y: Any, h: int, X: Any = None, X_future: Any = None, level: Levels = None, fitted: bool = False
    ) -> Results:
        """Fit and predict without keeping the fit. With ``fitted``, add ``predict_in_sample``'s results."""
        try:
            model = self._fit(y, X)
        except ValueError as error:
            return _forecast_by(self._stand_in(error), y, h, X, X_future, level, fitted)
        return self._results(model, h, X_future, level, fitted)

    def forward(
        self, y: Any, h: int, X: Any = None, X_future: Any = None, level: Levels = None, fitted: bool = False
    ) -> Results:
        """Forecast as ``forecast`` does, but with the parameters of the last ``fit``.

        Seasons, trends and the error of the estimates belong to the series of that fit. If the model has any
        of them and ``y`` does not start with that series, it is fitted again, with a warning.
        """
        if not isinstance(self._fitted, SeriesEstimator):
            return _forecast_by(self._fitted, y, h, X, X_future, level, fitted)
        try:
            model = self._continued(None if X is None else np.asarray(X), np.asarray(y))
        except ValueError as error:
            return _forecast_by(self._stand_in(error), y, h, X, X_future, level, fitted)
        return self._results(model, h, X_future, level, fitted)

    def simulate(
        self,
        h: int,
        n_paths: int,
        y: Any = None,
        X: Any = None,
        X_future: Any = None,
        seed: int | None = None,
        error_distribution: str = "normal",
        error_params: Any = None,
    ) -> NDArray:
        """Draw ``n_paths`` joint paths of the next ``h`` counts, after a fit to ``y`` if it is given.

        The counts follow the model's own distribution, so the two options for errors have no effect.
        """
        model = self._fitted if y is None else self.new().fit(y, X).model_
        if not isinstance(model, SeriesEstimator):
            errors = {"error_distribution": error_distribution, "error_params": error_params}
            return model.simulate(h=h, n_paths=n_paths, X_future=X_future, seed=seed, **errors)
        return self._forecast(model, h, X_future).rvs(n_paths, random_state=seed)

    @property
    def _fitted(self) -> Any:
        if not hasattr(self, "model_"):
            raise NotFittedError("This ZMSCD is not fitted yet: call fit first.")
        return self.model_

    def _continued(self, X: NDArray | None, y: NDArray) -> SeriesEstimator:
        fitted_model, model = self._fitted, clone(self.estimator)
        as_counts(y)  # so that an error names the row of the series, and not of its new part
        seen = fitted_model._seen.rows()
        if _starts_with(seen, X, y):
            model._learnt, first = fitted_model._state, len(seen.counts)
            if len(y) > first:
                model.update(None if X is None else X[first:], y[first:])
        elif not (self.parameter_uncertainty or _counts_steps(fitted_model)):
            model._learnt = fitted_model._state.restarted()
            model.update(X, y)
        else:
            warn(
                f"{self.alias} is fitted again, because its seasons, trend or parameter uncertainty need the "
                "series from the first step of the fit. To keep the parameters, leave out input_size."
            )
            model.fit(X, y)
        return model

    def _stand_in(self, error: ValueError) -> Any:
        """Return a copy of the fallback for a series that the estimator has refused, or raise."""
        if self.fallback is not None:
            warn(f"{self.alias} leaves a series to {self.fallback!r}: {error}")
            return self.fallback.new()
        # statsforecast may catch the error, so only a warning is sure to be seen.
        warn(
            f"{self.alias} has refused a series. A fallback_model of StatsForecast can then swap the bounds "
            "of different levels, in the other series too; give ZMSCD a fallback instead."
        )
        if re.search("is (fractional|negative)", str(error)):
            raise ValueError(
                f"{error}. Give ZMSCD a fallback for such series. It cannot be the trend_forecaster of MSTL, "
                "which hands on no counts; give AutoZM the season_length of all seasons instead."
            ) from error
        raise error

    def _fit(self, y: Any, X: Any) -> SeriesEstimator:
        return clone(self.estimator).fit(None if X is None else np.asarray(X), np.asarray(y))

    def _forecast(self, model: SeriesEstimator, h: int, X: Any) -> Forecast:
        return model.forecast(h, X, parameter_uncertainty=self.parameter_uncertainty)

    def _results(self, model: SeriesEstimator, h: int, X: Any, level: Levels, fitted: bool) -> Results:
        results = _summarize(self._forecast(model, h, X), level, "mean", "")
        return results | _in_sample(model, level) if fitted else results


def _in_sample(model: SeriesEstimator, level: Levels) -> Results:
    return _summarize(model._in_sample(), level, "fitted", "fitted-")


def _summarize(forecast: Forecast, level: Levels, name: str, prefix: str) -> Results:
    mean, *bounds = forecast_columns(forecast, _sorted_levels(level), "").items()
    return {name: mean[1]} | {prefix + key.removeprefix("-"): values for key, values in bounds}


def _sorted_levels(level: Levels) -> list[Any]:
    """statsforecast spells a level as its user did, so 90.0 gives ``lo-90.0``."""
    check_levels(level)
    return sorted(np.asarray([] if level is None else level, dtype=object).ravel())


def _forecast_by(model: Any, y: Any, h: int, X: Any, X_future: Any, level: Levels, fitted: bool) -> Results:
    names = ["mean", "fitted"][: 1 + fitted]
    return _borrow(model.forecast, level, names, y=y, h=h, X=X, X_future=X_future, fitted=fitted)


def _borrow(method: Callable[..., Any], level: Levels, names: list[str], **arguments: Any) -> Results:
    """Return another model's results in our order, since statsforecast fills its columns by position."""
    levels = _sorted_levels(level)
    if levels and "level" in inspect.signature(method).parameters:
        arguments["level"] = levels
    results = method(**arguments)
    bounds = [*(f"lo-{each}" for each in levels[::-1]), *(f"hi-{each}" for each in levels)]
    keys = [key for name in names for key in [name, *("fitted-" * (name == "fitted") + b for b in bounds)]]
    if absent := [key for key in keys if key not in results]:
        raise ValueError(f"The fallback gives no {absent[0]}; choose one that has intervals.")
    return {key: results[key] for key in keys}


def _starts_with(seen: Batch, X: NDArray | None, y: NDArray) -> bool:
    n_steps = len(seen.counts)
    if not np.array_equal(y[:n_steps], seen.counts, equal_nan=True):
        return False
    if X is None or seen.covariates is None:
        return X is None and seen.covariates is None
    return np.array_equal(X[:n_steps], seen.covariates)


def _counts_steps(model: SeriesEstimator) -> bool:
    """Tell whether the model depends on a step's number. Without dates, "auto" finds no season."""
    length = model.get_params()["season_length"]
    return bool(model._state.terms.names) or not (length is None or isinstance(length, str))

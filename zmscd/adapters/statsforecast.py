"""The package's estimators as models for Nixtla's statsforecast."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from zmscd._data.batch import Batch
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

    Attributes
    ----------
    model_ : estimator
        The fitted copy of the estimator.

    Examples
    --------
    >>> from zmscd import AutoZM
    >>> model = ZMSCD(AutoZM(season_length=7)).fit([0, 1, 0, 0, 2, 9, 11] * 8)
    >>> list(model.predict(7, level=[90]))
    ['mean', 'lo-90', 'hi-90']
    """

    uses_exog = True

    def __init__(
        self, estimator: SeriesEstimator, alias: str | None = None, *, parameter_uncertainty: bool = False
    ) -> None:
        check_estimator(estimator)
        estimator._settings()  # a wrong option fails here, where no fallback_model can hide it
        if alias is not None and not (isinstance(alias, str) and alias):
            raise ValueError(f"alias must be a name for the forecast's columns, not {alias!r}.")
        self.estimator = estimator
        self.alias = alias or type(estimator).__name__
        self.parameter_uncertainty = parameter_uncertainty

    def __repr__(self) -> str:
        return self.alias  # statsforecast names the columns by it

    def new(self) -> Self:
        """Return a copy, which statsforecast fits to one series."""
        return copy.copy(self)

    def fit(self, y: Any, X: Any = None) -> Self:
        """Fit the estimator to the counts ``y`` and the covariates ``X``, and keep it as ``model_``."""
        self.model_ = self._fit(y, X)
        return self

    def predict(self, h: int, X: Any = None, level: Levels = None) -> Results:
        """Return the ``mean`` of the next ``h`` counts, and for each level bounds such as ``lo-90``."""
        return self._results(self._fitted, h, X, level, fitted=False)

    def predict_in_sample(self, level: Levels = None) -> Results:
        """Return each past count's one-step mean as ``fitted``, and bounds such as ``fitted-lo-90``."""
        return _in_sample(self._fitted, level)

    def forecast(
        self, y: Any, h: int, X: Any = None, X_future: Any = None, level: Levels = None, fitted: bool = False
    ) -> Results:
        """Fit and predict without keeping the fit. With ``fitted``, add ``predict_in_sample``'s results."""
        return self._results(self._fit(y, X), h, X_future, level, fitted)

    def forward(
        self, y: Any, h: int, X: Any = None, X_future: Any = None, level: Levels = None, fitted: bool = False
    ) -> Results:
        """Forecast as ``forecast`` does, but with the parameters of the last ``fit``.

        Seasons, trends and the error of the estimates belong to the series of that fit. If the model has any
        of them and ``y`` does not start with that series, it is fitted again, with a warning.
        """
        fitted_model, model = self._fitted, clone(self.estimator)
        X, y = None if X is None else np.asarray(X), np.asarray(y)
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
        model = self._fitted if y is None else self._fit(y, X)
        return self._forecast(model, h, X_future).rvs(n_paths, random_state=seed)

    @property
    def _fitted(self) -> SeriesEstimator:
        if not hasattr(self, "model_"):
            raise NotFittedError("This ZMSCD is not fitted yet: call fit first.")
        return self.model_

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
    """statsforecast spells a level as its user did, so 90.0 gives ``lo-90.0``."""
    check_levels(level)
    levels = sorted(np.asarray([] if level is None else level, dtype=object).ravel())
    mean, *bounds = forecast_columns(forecast, levels, "").items()
    return {name: mean[1]} | {prefix + key.removeprefix("-"): values for key, values in bounds}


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

"""What a fitted estimator shows: parameters, likelihood and intensities. Each is computed when asked for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.exceptions import NotFittedError

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines import engine
from zmscd._engines.exact import engine as ml
from zmscd._engines.exact.filtering import screen
from zmscd._engines.fits import Fits
from zmscd._engines.status import describe
from zmscd._engines.warnings import ConvergenceWarning, warn
from zmscd._estimators.parameters import information_criteria, parameter_columns
from zmscd._estimators.state import History, SeriesState
from zmscd._frames import future_index
from zmscd._inference.model import Model
from zmscd._util.limits import MAX_EXACT_COUNT, check_levels

_LARGEST_SHIFT = 200  # in the log intensity; a Model takes means from 1e-100 to 1e100


class FittedAttributes:
    """The read-only side of an estimator."""

    def __sklearn_is_fitted__(self) -> bool:
        return "_learnt" in vars(self)

    def __getattr__(self, name: str) -> Any:
        # omega_, rho_ and the like: which there are depends on the family and the process.
        if name.endswith("_") and not name.startswith("_") and not hasattr(type(self), name):
            columns = self._fits.columns()
            if name[:-1] in columns:
                return float(columns[name[:-1]][0])
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        parameters = self._fits.columns() if self.__sklearn_is_fitted__() else ()
        return [*super().__dir__(), *(f"{name}_" for name in parameters)]

    @property
    def params_(self) -> pd.Series:
        """The parameters, then the coefficients under their covariates' names."""
        columns = parameter_columns(self._fits, self._state.coefficient_names)
        return pd.Series({name: values[0] for name, values in columns.items()}, dtype=float)

    @property
    def coef_(self) -> NDArray[np.float64]:
        """The coefficients of the columns of X, then those of the trend and the seasonal terms."""
        return self._fits.coefficients[0].copy()

    @property
    def model_(self) -> Model:
        """The fitted model where the covariates are 0 and the exposure is 1."""
        if abs(self._fits.shift[0]) > _LARGEST_SHIFT:
            raise ValueError(
                "The intensity where the covariates are 0 is out of range; centre them for model_."
            )
        return Model(self._fits.family(0), self._fits.intensity(0))

    @property
    def status_(self) -> str:
        """``"converged"``, or what else there is to say of the fit, joined by semicolons."""
        return describe(int(self._fits.flags[0]))

    @property
    def n_iter_(self) -> int:
        """The number of the solver's iterations."""
        return int(self._fits.n_iter[0])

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

    @property
    def loglik_(self) -> float:
        """The exact log-likelihood of the fit's counts at the estimates, whichever method found them."""
        loglik = float(self._loglik()[0])
        if np.isnan(loglik):
            warn(f"The log-likelihood is NaN: the exact filter takes counts up to {MAX_EXACT_COUNT:,}.")
        return loglik

    @property
    def aic_(self) -> float:
        """Akaike's information criterion."""
        return float(information_criteria(self._fits, np.array([self.loglik_]))["aic"][0])

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion."""
        return float(information_criteria(self._fits, np.array([self.loglik_]))["bic"][0])

    @property
    def filtered_intensity_(self) -> Any:
        """The mean of each step's intensity given the counts up to it, updates included."""
        return self._by_step(self._filtered()[0], "filtered_intensity")

    @property
    def filtered_variance_(self) -> Any:
        """The variance that goes with ``filtered_intensity_``."""
        return self._by_step(self._filtered()[1], "filtered_variance")

    def smooth(self, level: Any = 90) -> pd.DataFrame:
        """Estimate each step's intensity by the exact filter and smoother, and impute the missing counts.

        Parameters
        ----------
        level : float or list of float, default=90
            The coverage of the bands, in percent.

        Returns
        -------
        pandas.DataFrame
            One row a step. ``y`` is the count. ``filtered`` is the mean intensity given the counts up to
            the step and ``smoothed`` that given all counts; each has its variance and bands, as in
            ``smoothed-var``, ``smoothed-lo-90`` and ``smoothed-hi-90``. ``excess_zero`` is the
            probability that the count is an excess zero, and ``imputed`` the count, or its expected value
            where it is missing.
        """
        levels, history = check_levels(level), self._require_history().joined()
        bounds = {f"lo-{each}": 0.5 - each / 200 for each in reversed(levels)}
        bounds |= {f"hi-{each}": 0.5 + each / 200 for each in levels}
        if screen(history).any():
            raise ValueError(f"The smoother takes counts up to {MAX_EXACT_COUNT:,}; use filtered_intensity_.")
        found = _interruptibly(ml.smooth, self._fits.restarted(), history, list(bounds.values()))
        columns = {"y": history.counts}
        for kind in ("filtered", "smoothed"):
            columns[kind] = getattr(found, f"{kind}_mean")
            columns[f"{kind}-var"] = getattr(found, f"{kind}_variance")
            quantiles = getattr(found, f"{kind}_quantiles")
            columns |= {f"{kind}-{name}": quantiles[:, j] for j, name in enumerate(bounds)}
        columns["excess_zero"] = found.excess_zero
        columns["imputed"] = np.where(np.isnan(history.counts), found.expected_count, history.counts)
        return pd.DataFrame(columns, index=self._index)

    @property
    def _state(self) -> SeriesState:
        try:
            return vars(self)["_learnt"]
        except KeyError:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call fit first.") from None

    @property
    def _fits(self) -> Fits:
        return self._state.fits

    @property
    def _history(self) -> Batch | None:
        """All steps so far, with calendar terms; None after loading."""
        history = self._state.history
        return None if history is None else history.joined()

    @property
    def _training(self) -> Batch:
        """The steps from which the parameters were estimated: the history without updates."""
        return self._require_history().parts[0]

    @property
    def _index(self) -> pd.Index | None:
        """The labels of the history's steps, if the input had any."""
        state, history = self._state, self._require_history()
        added = sum(len(part.counts) for part in history.parts[1:])
        if history.index is None or not added:
            return history.index
        return history.index.append(future_index(state.calendar.advance(-added), added, state.index_name))

    def _require_history(self) -> History:
        history = self._state.history
        if history is None:
            raise NotFittedError(
                "This needs the series' counts, which a saved model does not hold, nor a panel whose input "
                "has changed since the fit. Fit the series again."
            )
        return history

    def _by_step(self, values: NDArray, name: str) -> Any:
        index = self._index
        return values if index is None else pd.Series(values, index=index, name=name)

    def _filtered(self) -> NDArray[np.float64]:
        return engine.filtered(self._fits.restarted(), self._require_history().joined())

    def _keep(self, name: str, compute: Callable[[], NDArray[np.float64]]) -> NDArray[np.float64]:
        """Compute a result of the fit once. It outlives updates, and saving if ``_keep_all`` asks for it."""
        kept = self._state.kept
        if name not in kept:
            kept[name] = compute()
        return kept[name]

    def _keep_all(self) -> None:
        """Compute what a saved model should still show without its counts."""
        self._loglik()

    def _loglik(self) -> NDArray[np.float64]:
        fits = self._fits
        if fits.spec.method == "ml" or (self._state.history is None and "loglik" not in self._state.kept):
            return fits.loglik
        return self._keep("loglik", self._exact_loglik)

    def _exact_loglik(self) -> NDArray[np.float64]:
        loglik, flags = _interruptibly(ml.loglik_checked, self._fits.restarted(), self._training)
        if flags[0] & Flag.INACCURATE:
            warn("The log-likelihood may be further off than `accuracy`.", ConvergenceWarning)
        return loglik


def _interruptibly(work: Callable[..., Any], *arguments: Any) -> Any:
    """Run a kernel off the main thread, which stays free to hear Ctrl-C."""
    return engine.ONE_THREAD.map(lambda first, last: work(*arguments), np.array([0, 1]))[0]

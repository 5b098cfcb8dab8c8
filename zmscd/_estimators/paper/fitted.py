"""What a fitted estimator shows: parameters, likelihood and intensities. Each is computed when asked for."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._engines.paper import operations
from zmscd._engines.paper.exact import method as ml
from zmscd._engines.paper.exact.filtering import screen
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.model import Model
from zmscd._engines.warnings import ConvergenceWarning, warn
from zmscd._estimators.series import SeriesEstimator
from zmscd._util.limits import MAX_EXACT_COUNT, check_levels
from zmscd._util.threads import interruptibly

_LARGEST_SHIFT = 200  # in the log intensity; a Model takes means from 1e-100 to 1e100
_DISPLAYED = ("coef_", "zero_coef_", "status_", "n_features_in_", "feature_names_in_")


class _UnavailableError(ValueError, AttributeError):
    """Tools that list an object's attributes pass over one that raises this."""


class FittedAttributes(SeriesEstimator):
    """The read-only side of an estimator of the paper's model."""

    def __getattr__(self, name: str) -> Any:
        # omega_, rho_ and the like: which there are depends on the family and the process.
        if name.endswith("_") and not name.startswith("_") and not hasattr(type(self), name):
            columns = self._fits.columns()
            if name[:-1] in columns:
                return float(columns[name[:-1]][0])
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        # scikit-learn's own would compute every property, to see whether it can.
        return [*object.__dir__(self), *self._parameter_attributes()]

    def _get_fitted_attr_html(self, *arguments: Any, **options: Any) -> Any:
        """Show the estimates in a notebook, and none of the results that take time, warn or may fail."""
        names = [*self._parameter_attributes(), *_DISPLAYED]
        shown = SimpleNamespace(**{name: getattr(self, name) for name in names if hasattr(self, name)})
        return SeriesEstimator._get_fitted_attr_html(shown, *arguments, **options)

    @property
    def coef_(self) -> NDArray[np.float64]:
        """The coefficients of the columns of X, then those of the trend and the seasonal terms."""
        return self._fits.coefficients[0].copy()

    @property
    def zero_intercept_(self) -> float:
        """The logit of ω where the ``zero_covariates`` are 0. Only a fit with those has it."""
        return float(self._zero_fits().columns()["zero_intercept"][0])

    @property
    def zero_coef_(self) -> NDArray[np.float64]:
        """The coefficients of the ``zero_covariates`` on the logit of ω, in their order."""
        return self._zero_fits().blocks.zero_coefficients[0].copy()

    @property
    def model_(self) -> Model:
        """The fitted model where the covariates are 0 and the exposure is 1."""
        if abs(self._fits.shift[0]) > _LARGEST_SHIFT or self._fits.zero_shift[0]:
            raise _UnavailableError(
                "The model where the covariates are 0 is out of range; centre them for model_."
            )
        return Model(self._fits.family(0), self._fits.intensity(0))

    @property
    def n_iter_(self) -> int:
        """The number of the solver's iterations."""
        return int(self._fits.n_iter[0])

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
        return float(self._fits.information_criteria(np.array([self.loglik_]))["aic"][0])

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion."""
        return float(self._fits.information_criteria(np.array([self.loglik_]))["bic"][0])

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
        levels, history = check_levels(level), self._past
        bounds = {f"lo-{each}": 0.5 - each / 200 for each in reversed(levels)}
        bounds |= {f"hi-{each}": 0.5 + each / 200 for each in levels}
        if screen(history).any():
            raise ValueError(f"The smoother takes counts up to {MAX_EXACT_COUNT:,}; use filtered_intensity_.")
        found = interruptibly(ml.smooth, self._fits.restarted(), history, list(bounds.values()))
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
    def _fits(self) -> Fits:
        return self._state.fits

    def _parameter_attributes(self) -> list[str]:
        return [f"{name}_" for name in self._fits.columns()] if self.__sklearn_is_fitted__() else []

    def _zero_fits(self) -> Fits:
        if not self._fits.spec.zero_columns:
            raise AttributeError("Only a fit with zero_covariates has a regression for omega; see omega_.")
        return self._fits

    def _filtered(self) -> NDArray[np.float64]:
        return operations.filtered(self._fits.restarted(), self._past)

    def _keep(self, name: str, compute: Callable[[], NDArray[np.float64]]) -> NDArray[np.float64]:
        """Compute a result of the fit once. It outlives updates, and saving if ``_keep_all`` asks for it."""
        kept = self._state.kept
        if name not in kept:
            kept[name] = compute()
        return kept[name]

    def _keep_all(self) -> None:
        self._loglik()

    def _loglik(self) -> NDArray[np.float64]:
        fits = self._fits
        if fits.spec.method == "ml" or (self._state.history is None and "loglik" not in self._state.kept):
            return fits.loglik
        return self._keep("loglik", self._exact_loglik)

    def _exact_loglik(self) -> NDArray[np.float64]:
        loglik, flags = interruptibly(ml.loglik_checked, self._fits.restarted(), self._training)
        if flags[0] & Flag.INACCURATE:
            warn("The log-likelihood may be further off than `accuracy`.", ConvergenceWarning)
        return loglik

"""The automatic forecaster as a scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from zmscd._estimators.series import SeriesEstimator
from zmscd._fitted.overview import Overview, overview


class AutoZM(SeriesEstimator):
    """Forecast counts with seasons, drift, epidemics and too many or too few zeros, without choosing a model.

    Inside a ``Panel`` it learns a few classes of behaviour and a shared intensity from all the series, and
    forecasts each series by the mixture of the classes that suits it. Alone it learns from one series.

    Parameters
    ----------
    season_length : "auto", float, list of float or None, default="auto"
        The steps in each seasonal cycle, such as ``7`` or ``[24, 168]``, or None for no seasons. By default
        the dates decide. Arrays and integer times have no seasons unless they are given here.
    holidays : str, optional
        A country of the package ``holidays``, such as ``"DE"``, or a part of one, such as ``"US-CA"``. The
        effects of its public holidays, and of the three days or the week on either side, are then learnt.
    signs : dict, optional
        The sign that a covariate's coefficient must have: ``{"log_price": -1}`` is never positive.
    random_state : int, default=0
        Picks the series on which the classes are searched, in a panel of more than 50,000 counts. Results
        hardly depend on it, and those of a smaller panel do not at all.

    Notes
    -----
    ``params_`` describes where a series stands after its last step. ``level`` is its mean count without
    seasons, covariates, exposure and excess zeros, and ``growth`` is the level's relative change in a step,
    which dies away in forecasts. ``p_active`` is the chance that the series has not stopped. ``class`` is the
    class that suits it best, as numbered in ``summary``, and ``p_class`` is that class's weight. Each
    covariate then has its coefficient on the log intensity, and ``bse_`` has their standard errors.

    Examples
    --------
    >>> from zmscd import AutoZM
    >>> weekends = [0, 1, 0, 0, 2, 9, 11] * 8
    >>> means = AutoZM(season_length=7).fit(weekends).predict(7)
    >>> int(means.argmax())
    6
    """

    __module__ = "zmscd"  # pickles name the class by it
    _model = "auto"

    def __init__(
        self,
        season_length: str | float | Sequence[float] | None = "auto",
        *,
        holidays: str | None = None,
        signs: Mapping[Any, int] | None = None,
        random_state: int = 0,
    ) -> None:
        self.season_length = season_length
        self.holidays = holidays
        self.signs = signs
        self.random_state = random_state

    @property
    def bse_(self) -> pd.Series:
        """The standard errors of the level and of the coefficients in ``params_``."""
        state = self._state
        return pd.Series(state.fits.standard_errors()[0], state.engine.with_errors(self.params_.index))

    def components(self, horizon: int | None = None, X: Any = None, exposure: Any = None) -> pd.DataFrame:
        """Split the forecast of each step so far, made from the counts before it, into its factors.

        Parameters
        ----------
        horizon : int, optional
            The number of future steps to explain after those so far; by default the number of rows of X. A
            loaded estimator, which has no counts, shows these alone.
        X, exposure : optional
            Their covariates and exposure, as in ``forecast``.

        Returns
        -------
        pandas.DataFrame
            One row a step. ``y`` is the count and ``mean`` its forecast, which is ``level`` times ``season``
            times ``covariates`` times the exposure, times ``1 - excess_zero``, times ``deflation``.
            ``covariates`` is 1 where they are at their means so far. ``season`` includes holidays and the
            series' own peaks. ``excess_zero`` is the chance of a closure or another zero beyond those that
            the intensity explains, and ``deflation`` is above 1 where the series has too few zeros instead.
            ``shared`` is the factor that the panel's common course has put into ``level``;
            it is 1 at the panel's usual level, and for a series alone. The first count is forecast from the
            panel's other series.
        """
        return self._components(horizon, X, exposure)

    def summary(self) -> Overview:
        """Describe the seasons and the classes in words.

        Returns
        -------
        Overview
            It prints as text.
        """
        return overview(self._state)

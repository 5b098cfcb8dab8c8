"""The package's estimators as forecasters for sktime."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from zmscd._engines.warnings import warn
from zmscd._estimators.auto import AutoZM
from zmscd._estimators.paper.public import ZeroModifiedPoisson
from zmscd._forecast import Forecast
from zmscd._frames import Calendar
from zmscd._panel.panel import Panel
from zmscd._util.extras import import_extra

__all__ = ["ZMSCDForecaster"]

BaseForecaster: Any = import_extra("sktime.forecasting.base", "sktime", "ZMSCDForecaster").BaseForecaster
_FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class ZMSCDForecaster(BaseForecaster):
    """An sktime forecaster that fits one of this package's estimators to a series, or to a panel as a whole.

    It has sktime's methods ``fit``, ``update``, ``predict``, ``predict_quantiles``, ``predict_interval`` and
    ``predict_var``. All series are forecast from the forecaster's ``cutoff``.

    Parameters
    ----------
    estimator : AutoZM, another of the package's estimators, or a Panel of one, optional
        The model; by default ``AutoZM()``. It is not changed. A ``Panel`` brings its options, such as
        ``pooled``, ``groups``, ``exposure`` or ``gaps``, which may name columns of X and levels of the index.
        The other columns of X are the covariates.
    fractions : {"raise", "round"}, default="raise"
        What happens to a count that is no whole number.

    Attributes
    ----------
    panel_ : Panel
        The fitted panel, for orders, alarms and whole distributions.

    Examples
    --------
    >>> import pandas as pd
    >>> from zmscd.adapters.sktime import ZMSCDForecaster
    >>> weekends = pd.Series([0, 1, 0, 0, 2, 9, 11] * 8, pd.period_range("2024-01-01", periods=56))
    >>> ZMSCDForecaster().fit(weekends).predict(range(1, 8)).idxmax().strftime("%A")
    'Sunday'
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "The zmscd developers",
        "maintainers": "The zmscd developers",
        "y_inner_mtype": _FRAMES,
        "X_inner_mtype": _FRAMES,
        "requires-fh-in-fit": False,
        "capability:exogenous": True,
        "capability:non_contiguous_X": False,
        "capability:missing_values": True,
        "capability:pred_int": True,
        "capability:update": True,
    }

    def __init__(self, estimator: Any = None, fractions: str = "raise") -> None:
        self.estimator = estimator
        self.fractions = fractions
        super().__init__()

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the options for sktime's checks, whose series have fractions."""
        return [{"fractions": "round"}, {"estimator": ZeroModifiedPoisson(), "fractions": "round"}]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        if self.fractions not in ("raise", "round"):
            raise ValueError(f'fractions must be "raise" or "round", not {self.fractions!r}.')
        self._index_names, self._X_names = list(y.index.names), [] if X is None else list(X.columns)
        *self._keys, self._count = _column_names(y, self._X_names)
        self._step = self._step_of(y.index)
        self._estimate(rows := self._long_frame(y, X))
        self._rows, self._end = rows, self.cutoff
        return self

    def _update(self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True) -> Self:
        """sktime may send rows again, and then moves the cutoff to the last of them, even backwards."""
        cutoff, time = self.cutoff, self._keys[-1]
        self._set_cutoff(self._end)  # until the update has worked
        sent = self._long_frame(y, X)
        rows = pd.concat([self._rows, sent], ignore_index=True)
        is_news = ~rows.duplicated()[len(self._rows) :].to_numpy()
        rows = rows.drop_duplicates(self._keys, keep="last", ignore_index=True)
        only_follows = cutoff[0] >= self._end[0] and (sent.loc[is_news, time] > self._end[0]).all()
        if update_params or not only_follows:
            if not update_params:
                warn("The update changes the past, so the parameters are estimated again.", UserWarning)
            self._estimate(rows[rows[time] <= cutoff[0]])
        else:
            self.panel_.update(rows[(rows[time] > self._end[0]) & (rows[time] <= cutoff[0])])
        self._rows, self._end = rows, cutoff
        self._set_cutoff(cutoff)
        return self

    def _predict(self, fh: Any, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._answers(fh, X, lambda forecast: forecast.mean()[None], self._get_columns("predict"))

    def _predict_var(self, fh: Any, X: pd.DataFrame | None = None, cov: bool = False) -> pd.DataFrame:
        if cov:
            raise NotImplementedError("For covariances between steps, draw paths by panel_.forecast(h).rvs.")
        return self._answers(fh, X, lambda forecast: forecast.var()[None], self._get_columns("predict_var"))

    def _predict_quantiles(self, fh: Any, X: pd.DataFrame | None, alpha: list[float]) -> pd.DataFrame:
        def quantiles(forecast: Forecast) -> NDArray:
            return forecast.ppf(np.reshape(alpha, (-1, *[1] * len(forecast.shape))))

        return self._answers(fh, X, quantiles, self._get_columns("predict_quantiles", alpha=alpha))

    def _predict_proba(self, fh: Any, X: pd.DataFrame | None, marginal: bool = True) -> Any:
        """sktime's default is a normal distribution, which is far from that of a small count."""
        raise NotImplementedError("For the probability of each count, use panel_.forecast(h).")

    def _get_fitted_params(self) -> dict[str, Any]:
        return {"params": self.panel_.params_}

    def _step_of(self, index: pd.Index) -> Any:
        """Return the step by which sktime counts a horizon, if it knows one."""
        times = index.get_level_values(-1)
        if isinstance(times, pd.DatetimeIndex):
            return self.cutoff.freq
        return None if isinstance(times, pd.PeriodIndex) else 1

    def _long_frame(self, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
        if absent := [name for name in self._X_names if X is None or name not in X]:
            raise ValueError(f"The fit had the column {absent[0]!r} in X, so the new rows need it too.")
        rows = y.set_axis([self._count], axis=1)
        if self.fractions == "round":
            rows = rows.round()
        if X is not None:
            rows = pd.concat([rows, X[self._X_names].reindex(y.index)], axis=1)
        return rows.rename_axis(self._keys).reset_index()

    def _estimate(self, rows: pd.DataFrame) -> None:
        given = AutoZM() if self.estimator is None else self.estimator
        panel = clone(given) if isinstance(given, Panel) else Panel(clone(given, safe=False))
        *ids, time = self._keys
        layout, says_gaps = panel._plan().layout, panel.gaps is not None
        named = {layout.exposure, layout.censored, layout.group, *layout.attributes, *layout.covariates}
        panel.set_params(id_col=ids or None, time_col=time, target_col=self._count, end="common")
        defaults = {
            "covariates": [name for name in self._X_names if name not in named],
            "freq": self._step,
            "gaps": "missing",
        }
        panel.set_params(**{name: value for name, value in defaults.items() if getattr(panel, name) is None})
        calendar = panel.fit(rows)._fitted.state.calendar
        if not says_gaps and (n_absent := int((calendar.last - calendar.first + 1).sum()) - len(rows)) > 0:
            warn(
                f"{n_absent:,} steps up to the cutoff have no row, and are taken as missing. To say what "
                'they mean, give the forecaster Panel(estimator, gaps="zero") or gaps="missing".'
            )
        self.panel_ = panel

    def _answers(
        self, fh: Any, X: pd.DataFrame | None, ask: Callable[[Forecast], NDArray], columns: Any
    ) -> pd.DataFrame:
        """``ask`` gives an array of a forecast's shape for each of the ``columns``."""
        state = self.panel_._fitted.state
        calendar, steps = state.calendar, self._steps(fh, state.calendar)
        values = np.full((len(columns), len(state), len(steps)), np.nan)
        if (ahead := steps > 0).any():
            future = None if X is None else X.rename_axis(self._keys).reset_index()
            layout = state.layout
            is_needed = layout.covariates or layout.exposure is not None
            forecast = self.panel_.forecast(int(steps.max()), X=future if is_needed else None)
            values[:, :, ahead] = ask(forecast)[:, :, steps[ahead] - 1]
        if not ahead.all():
            plan = self.panel_._plan().continuing(state)
            past = plan.read(self._rows[self._rows[self._keys[-1]] <= self._end[0]]).batch
            places = past.offsets[1:, None] - 1 + steps[~ahead]
            found = ask(state.in_sample(past, plan.threads))[:, np.maximum(places, 0)]
            values[:, :, ~ahead] = np.where(places >= past.offsets[:-1, None], found, np.nan)
        series = np.arange(len(state)).repeat(len(steps))
        index = calendar.clock.to_pandas(calendar.instants((calendar.last[:, None] + steps).ravel(), series))
        if len(self._keys) > 1:
            ids = state.ids[series]
            index = pd.MultiIndex.from_arrays([*map(ids.get_level_values, range(ids.nlevels)), index])
        return pd.DataFrame(values.reshape(len(columns), -1).T, index.set_names(self._index_names), columns)

    def _steps(self, fh: Any, calendar: Calendar) -> NDArray[np.int64]:
        """Count them by the panel's calendar, which also knows steps that pandas has no frequency for."""
        times = fh.to_pandas()
        if fh.is_relative and times.dtype.kind in "iu":
            return times.to_numpy(np.int64)
        times = self._end[0] + times if fh.is_relative else times
        raw, clock = calendar.read_times(times, "fh")
        instants = clock.instants(raw)
        ticks = calendar.frequency.positions(instants) // calendar.frequency.step
        if (stray := calendar.instants(ticks, np.zeros_like(ticks)) != instants).any():
            raise ValueError(
                f"fh has the time {times[stray.argmax()]}, which is not one of the series' "
                f"{calendar.frequency.describe()}."
            )
        if (calendar.phase != calendar.phase[0]).any():
            raise ValueError("The series have different times, such as weekdays, so fh must be relative.")
        return ticks - calendar.last[0]


def _column_names(y: pd.DataFrame, taken: list[Any]) -> list[Any]:
    """Return distinct names for the levels of the index and for the counts: their own, where those serve."""
    usual = [*(f"level_{j}" for j in range(y.index.nlevels - 1)), "ds", "y"]
    names: list[Any] = []
    for name, fallback in zip([*y.index.names, y.columns[0]], usual, strict=True):
        name = name if isinstance(name, str) else fallback
        while name in (*taken, *names):
            name += "_"
        names.append(name)
    return names

"""The public face of a panel: its options and methods."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from zmscd._data.counts import shown
from zmscd._engines.warnings import some, warn
from zmscd._estimators import pickles
from zmscd._estimators.series import SeriesEstimator, check_estimator
from zmscd._fitted.columns import MODEL_NAME, check_one_level
from zmscd._fitted.overview import Overview, overview
from zmscd._forecast import Forecast
from zmscd._frames.labelling import add_attributes
from zmscd._panel.alarms import alarms
from zmscd._panel.backtest import Backtest, backtest
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.forecasts import Request, check_quantiles
from zmscd._panel.inference import PanelInference
from zmscd._panel.nowcast import nowcast
from zmscd._panel.plan import Plan, make_plan
from zmscd._panel.stock import plan_orders
from zmscd._panel.stock_backtest import PlanBacktest, backtest_plan
from zmscd._panel.windows import DECILES, Windows
from zmscd._util.limits import check_horizon, check_levels
from zmscd._util.threads import Threads


class Panel(PanelInference):
    """Fit and forecast many count series at once.

    The data are a long pandas, polars, pyarrow, Dask or Spark frame with one row for each series and time,
    or a 2-D array with one row a series. Forecasts come back in the same library, laid out as
    statsforecast's. ``panel[id]`` is one series' fitted estimator.

    Parameters
    ----------
    estimator : AutoZM, ZeroModifiedPoisson or another of the package's estimators
        The model for every series. It is not changed.
    pooled : bool, default=False
        Whether the series share their parameters and differ by a random level, which suits short series.
        A pooled fit uses the exact likelihood, whatever the estimator's method. ``AutoZM`` always pools.
    pool_by : str, optional
        A column whose values group the series; each group is pooled by itself. It implies ``pooled``.
    groups : list, optional
        The groupings whose sums ``by`` can ask for. Each is a column that is constant in a series, or a list
        of such columns, and ``[]`` declares the whole panel alone. The groups also inform their series, above
        all those with little or no history. Only ``AutoZM`` takes them.
    n_jobs : int, default=-1
        The number of threads; -1 is one for each core. Results do not depend on it.
    id_col, time_col, target_col : str, default="unique_id", "ds", "y"
        The columns with the series' id, the time and the count. Other columns are ignored unless named.
        ``id_col`` may list several columns, and an id is then a tuple of their values.
    covariates : list of str, optional
        The columns that act on the log intensity. Text and categories become dummies.
    exposure : str, optional
        The column with a known factor of the intensity. 0 means closed.
    censored : str, optional
        The column that is true where demand was at least the count, as on a sold-out day. Only ``AutoZM``
        takes it.
    revisable : int, optional
        The number of each series' last steps that ``update`` may restate. The parameters are estimated from
        the steps before them. Older rows may be sent again, and one whose count has changed is named.
    incomplete : int, optional
        The number of each series' last counts that are only lower bounds so far. They are revisable too.
        ``AutoZM`` takes them as censored, and other models forecast from the steps before them.
    reported : str, optional
        The column with the time of each row's report. Rows are then cases by time and time of report, and
        several may share both. The delays are learnt, and forecasts allow for the cases still to come.
    freq : str, pandas offset or int, optional
        The step between times, such as ``"D"`` or ``"MS"``; by default it is found from the times.
    gaps : {"zero", "missing"}, optional
        What a time without a row means. By default it is an error.
    end : {"common", "own"}, optional
        With ``"common"``, a series that ends early is continued to the panel's last time by the rule of
        ``gaps``, in updates too. Otherwise it is forecast from its own last time; ``"own"`` says that you
        mean this, and silences the warning about it.
    errors : {"raise", "status"}, default="raise"
        Whether an invalid value raises, or gives its series a status and NaN results.
    standard_errors : bool, default=False
        Whether ``params_`` has standard errors, in columns such as ``omega_se``. ``AutoZM`` has them for
        the level and the coefficients.
    alias : str, default="zmscd"
        The name of the forecast's columns, so that several models' forecasts can share a frame.
    progress : bool, optional
        Whether long work shows a progress bar; by default on a terminal only.

    Examples
    --------
    >>> from zmscd import Model, Panel, ZeroModifiedPoisson, families, intensities
    >>> truth = Model(families.Poisson(omega=0.2), intensities.GAR(rho=0.8, beta=1.0, p=4.0))
    >>> panel = Panel(ZeroModifiedPoisson()).fit(truth.simulate(300, n_series=5, random_state=0))
    >>> list(panel.predict(12, level=[80]).columns)
    ['unique_id', 'ds', 'zmscd', 'zmscd-lo-80', 'zmscd-hi-80']
    """

    __module__ = "zmscd"  # pickles name the class by it
    _learnt: FittedPanel
    _reading: dict[str, Any] | None = None  # how the command line read the file of the fit

    def __init__(
        self,
        estimator: SeriesEstimator,
        pooled: bool = False,
        *,
        pool_by: str | None = None,
        groups: Sequence[str | Sequence[str]] | None = None,
        n_jobs: int | None = -1,
        id_col: str | Sequence[str] | None = "unique_id",
        time_col: str = "ds",
        target_col: str = "y",
        covariates: Sequence[str] | None = None,
        exposure: str | None = None,
        censored: str | None = None,
        revisable: int | None = None,
        incomplete: int | None = None,
        reported: str | None = None,
        freq: Any = None,
        gaps: str | None = None,
        end: str | None = None,
        errors: str = "raise",
        standard_errors: bool = False,
        alias: str = MODEL_NAME,
        progress: bool | None = None,
    ) -> None:
        self.estimator = estimator
        self.pooled = pooled
        self.pool_by = pool_by
        self.groups = groups
        self.n_jobs = n_jobs
        self.id_col = id_col
        self.time_col = time_col
        self.target_col = target_col
        self.covariates = covariates
        self.exposure = exposure
        self.censored = censored
        self.revisable = revisable
        self.incomplete = incomplete
        self.reported = reported
        self.freq = freq
        self.gaps = gaps
        self.end = end
        self.errors = errors
        self.standard_errors = standard_errors
        self.alias = alias
        self.progress = progress

    def fit(self, data: Any, *, X: Any = None, exposure: Any = None, censored: Any = None) -> Self:
        """Fit every series. One that cannot be fitted gets a status and never stops the rest.

        Parameters
        ----------
        data : DataFrame or array-like of shape (n_series, n_steps)
            The counts, NaN where missing. With a Dask frame the work waits until a result is computed.
        X : array-like of shape (n_series, n_steps, n_covariates), optional
            Covariates to go with an array. Without the first axis all series share them.
        exposure : array-like of shape (n_series, n_steps), optional
            Exposures to go with an array.
        censored : array-like of bool, shape (n_series, n_steps), optional
            Marks of censored counts, to go with an array.

        Returns
        -------
        self
            The fitted panel.
        """
        self._learnt = FittedPanel.fit(self._plan(), data, X, exposure, censored)
        self.__dict__.pop("_reading", None)
        return self

    @property
    def params_(self) -> Any:
        """A pandas frame indexed by sorted id, with the parameters and ``status``; lazy on Dask and Spark."""
        return self._fitted.parameters

    def predict(
        self,
        horizon: int,
        level: Any = None,
        *,
        quantiles: Any = None,
        X: Any = None,
        exposure: Any = None,
        ids: Any = None,
        by: Any = None,
        parameter_uncertainty: bool = False,
    ) -> Any:
        """Return the means and intervals of the steps after each series' last, as a long frame.

        Parameters
        ----------
        horizon : int
            The number of steps.
        level : float or list of float, optional
            The coverage of central intervals, in percent. Their bounds are whole numbers.
        quantiles : float or list of float, optional
            Probabilities, whose quantiles become columns such as ``zmscd-q-95``.
        X : DataFrame or array-like of shape (n_series, horizon, n_covariates), optional
            The future covariates. A frame has the id and time columns, and may hold the exposure too.
        exposure : array-like of shape (n_series, horizon), optional
            The future exposure, where X does not hold it.
        ids : list, dict or DataFrame, optional
            The series to forecast; by default all. A pooled panel also takes ids that it has not seen,
            with a warning. They start after its latest time; with ``pool_by``, give a dict from id to group.
            With ``groups``, describe them as in ``{id: {"store": "North", "item": "Tea"}}``, or by a
            frame with the id and those columns.
        by : str or list of str, optional
            One of the ``groups``, or ``[]`` for the whole panel. The result is then that of the groups' sums,
            sorted by their values, for the steps after the panel's last time. ``ids`` then names groups.
        parameter_uncertainty : bool, default=False
            Whether to allow for the error of the estimates, which widens the intervals of short series. It
            takes much longer, and needs the counts of the fit. Pooled fits and ``AutoZM`` mix over each
            series' parameters in any case, so their forecasts do not change.

        Returns
        -------
        DataFrame
            The id, the time, the mean as ``zmscd``, and bounds such as ``zmscd-lo-80`` and ``zmscd-hi-80``.
        """
        request = Request(check_horizon(horizon), X, exposure, ids, parameter_uncertainty, by)
        levels, quantiles = check_levels(level), check_quantiles(() if quantiles is None else quantiles)
        return self._fitted.predict(self._plan(), request, levels, quantiles)

    def predict_total(
        self,
        horizon: int,
        quantiles: Any = (0.5, 0.9, 0.95, 0.99),
        *,
        X: Any = None,
        exposure: Any = None,
        ids: Any = None,
        by: Any = None,
        parameter_uncertainty: bool = False,
    ) -> Any:
        """Return the mean and quantiles of each series' sum over the horizon: its lead-time demand.

        Parameters
        ----------
        horizon : int
            The number of steps to add up.
        quantiles : float or list of float, default=(0.5, 0.9, 0.95, 0.99)
            Probabilities, such as service levels.
        X, exposure, ids, by, parameter_uncertainty : optional
            As in ``predict``.

        Returns
        -------
        DataFrame
            One row a series: the id, the last time of the sum, the mean as ``zmscd``, and columns such as
            ``zmscd-q-95``.
        """
        request = Request(check_horizon(horizon), X, exposure, ids, parameter_uncertainty, by)
        quantiles = check_quantiles(quantiles)
        return self._fitted.predict(self._plan(), request, [], quantiles, total=True)

    def forecast(
        self,
        horizon: int,
        *,
        X: Any = None,
        exposure: Any = None,
        ids: Any = None,
        by: Any = None,
        parameter_uncertainty: bool = False,
    ) -> Forecast:
        """Return the distribution of the steps after each series' last.

        After a fit on Dask or Spark, this brings the parameters and last states to this process.

        Parameters
        ----------
        horizon : int
            The number of steps.
        X, exposure, ids, by, parameter_uncertainty : optional
            As in ``predict``.

        Returns
        -------
        Forecast
            Of shape (n_series, horizon), with rows in the order of the sorted ids, or of ``ids``.
        """
        request = Request(check_horizon(horizon), X, exposure, ids, parameter_uncertainty, by)
        return self._fitted.forecast(self._plan(), request)

    def update(self, data: Any, *, X: Any = None, exposure: Any = None, censored: Any = None) -> Self:
        """Move the filters on over new rows, without estimating the parameters again.

        Series without new rows stay where they are. A new id is fitted, or starts from the panel's pool
        when pooled. If the call fails, the panel is unchanged.

        Parameters
        ----------
        data : DataFrame or array-like of shape (n_series, n_steps)
            The rows that follow each series' last. With ``revisable`` or ``incomplete`` a frame may also
            restate some of the last steps, and the others keep their counts. With ``reported`` a row replaces
            what was sent before for the same series, time and time of report.
        X, exposure, censored : optional
            As in ``fit``.

        Returns
        -------
        self
            The panel, whose forecasts now start after the new rows.
        """
        self._learnt = self._fitted.update(self._plan(), data, X, exposure, censored)
        return self

    def score(self, data: Any, *, X: Any = None, exposure: Any = None, censored: Any = None) -> float:
        """Return the mean one-step log probability of new rows. The panel does not change.

        A censored count is scored by the probability of one at least as large.

        Parameters
        ----------
        data : DataFrame or array-like of shape (n_series, n_steps)
            New rows, as in ``update``. Those that restate a revisable step are scored too.
        X, exposure, censored : optional
            As in ``fit``.

        Returns
        -------
        float
            In nats for each observed count; higher is better.
        """
        total, n_scored, n_left_out = self._fitted.score(self._plan(), data, X, exposure, censored)
        if not n_scored:
            raise ValueError("There is nothing to score: no series with a model has an observed count.")
        if n_left_out:
            warn(f"The score leaves out {n_left_out:,} counts of series that have no model.")
        return total / n_scored

    def flag(
        self, data: Any, level: float = 99, *, X: Any = None, exposure: Any = None, censored: Any = None
    ) -> Any:
        """Find new counts that are improbably high or low, given all before them. The panel does not change.

        Parameters
        ----------
        data : DataFrame or array-like of shape (n_series, n_steps)
            New rows, as in ``update``. Those that restate a revisable step are judged too.
        level : float, default=99
            In percent. A count is flagged if one of its tails holds at most half of the rest.
        X, exposure, censored : optional
            As in ``fit``.

        Returns
        -------
        DataFrame
            One row for each observed count: the id, the time, the count, its one-step mean as ``zmscd``,
            the probabilities ``p_low`` of a count at most and ``p_high`` of one at least as large, and
            ``flag``, which is ``"high"``, ``"low"``, ``"normal"`` or ``"no model"``. A censored or
            ``incomplete`` count is never low. With ``reported`` the count and its mean are those so far.
        """
        return self._fitted.flag(self._plan(), data, check_one_level(level), X, exposure, censored)

    def alarms(
        self,
        data: Any = None,
        rate: float = 0.01,
        *,
        by: Any = None,
        X: Any = None,
        exposure: Any = None,
        censored: Any = None,
    ) -> Any:
        """Find outbreaks in new counts. The panel does not change.

        The counts are set against a seasonal baseline that leaves outbreaks out, whichever the estimator is,
        and the evidence adds up over steps. So an alarm lasts while its outbreak does.

        Parameters
        ----------
        data : DataFrame or array-like of shape (n_series, n_steps), optional
            The rows that follow each series' last, or that restate its revisable steps. Without them, a panel
            with ``revisable``, ``incomplete`` or ``reported`` judges the steps that are still open.
        rate : float, default=0.01
            The share of steps without an outbreak that may have an alarm, from 1e-6 to 0.2.
        by : str or list of str, optional
            One of the ``groups``, whose sums are then judged in place of the series. A step's sum and its
            baseline leave out the members without a count.
        X, exposure, censored : optional
            As in ``fit``.

        Returns
        -------
        DataFrame
            One row for each observed count: the id, the time, the count, what was ``expected`` without an
            outbreak, the least count that raises an alarm as ``threshold``, the chance ``p`` of evidence so
            strong without an outbreak, ``alarm``, and the time ``since`` which that has been on. For a step
            that is partly reported, they all refer to the count so far.
        """
        return alarms(self._fitted, self._plan(), rate, by, data, X, exposure, censored)

    def fitted(self, level: Any = None, *, ids: Any = None) -> Any:
        """Return the mean of each count so far, given those before it and the fitted parameters.

        Parameters
        ----------
        level : float or list of float, optional
            The coverage of central intervals, in percent.
        ids : list, optional
            The series to show; by default all.

        Returns
        -------
        DataFrame
            One row for each step, updates included: the id, the time, the count, its mean as ``zmscd``,
            and bounds such as ``zmscd-lo-90``.
        """
        return self._fitted.fitted(self._plan(), check_levels(level), ids)

    def nowcast(self, level: Any = 90, *, quantiles: Any = None, ids: Any = None, by: Any = None) -> Any:
        """Estimate the final counts of the incomplete steps. It needs ``reported`` or ``incomplete``.

        Parameters
        ----------
        level : float or list of float, default=90
            The coverage of central intervals, in percent.
        quantiles : float or list of float, optional
            Probabilities, whose quantiles become columns such as ``zmscd-q-95``.
        ids : list, optional
            The series to show; by default all.
        by : str or list of str, optional
            One of the ``groups``, or ``[]`` for the whole panel. ``ids`` then names groups.

        Returns
        -------
        DataFrame
            One row for each incomplete step: the id, the time, the count so far, the mean of the final count
            as ``zmscd``, and bounds such as ``zmscd-lo-90``. None of them is below the count so far.
        """
        levels, quantiles = check_levels(level), check_quantiles(() if quantiles is None else quantiles)
        return nowcast(self._fitted, self._plan(), levels, quantiles, ids, by)

    def components(
        self, horizon: int | None = None, *, X: Any = None, exposure: Any = None, ids: Any = None
    ) -> Any:
        """Explain each step by its level, its seasons and its covariates. Only ``AutoZM`` has them.

        Parameters
        ----------
        horizon : int, optional
            The number of future steps to explain after those so far. A loaded panel, which has no counts,
            shows these alone.
        X, exposure : optional
            Their covariates and exposure, as in ``predict``.
        ids : list, optional
            The series to show; by default all.

        Returns
        -------
        DataFrame
            One row for each step: the id, the time, the count, and the columns of ``AutoZM.components``.
        """
        if horizon is None and (X is not None or exposure is not None):
            raise ValueError("X and exposure describe future steps: give their number as horizon.")
        request = Request(0 if horizon is None else check_horizon(horizon), X, exposure, ids)
        return self._fitted.components(self._plan(), request)

    def with_groups(self, result: Any) -> Any:
        """Add the columns of ``groups`` to a result, so that it can be filtered by them.

        Parameters
        ----------
        result : DataFrame
            Any frame with the id, such as that of ``predict``, ``flag`` or ``params_``.

        Returns
        -------
        DataFrame
            The same rows, with the groups' columns after the id. They are empty for an unknown id. One whose
            name is taken by other values gets a name such as ``group_class``.
        """
        state = self._fitted.state
        return add_attributes(result, state.layout, state.ids, state.attributes)

    def summary(self) -> Overview:
        """Describe the fit: the series' statuses, the spread of their parameters and what they share.

        Returns
        -------
        Overview
            It prints as text. ``panel[id].summary()`` describes one series.
        """
        return overview(self._fitted.state)

    def backtest(
        self,
        data: Any,
        horizon: int,
        n_windows: int = 1,
        *,
        step_size: int | None = None,
        level: Any = (80, 95),
        quantiles: Any = DECILES,
        spread: int | str | None = None,
        lead_time: int | None = None,
        compare: Any = None,
        moving_average: int | None = None,
        per_group: Any = None,
        by: Any = None,
        X: Any = None,
        exposure: Any = None,
        censored: Any = None,
    ) -> Backtest:
        """Fit at rolling origins, and score the forecasts beside simple baselines and your own.

        The panel need not be fitted, and does not change.

        The last window ends at each series' own last step. A series sits out the windows before which it
        has no count. Censored counts inform the fits, and are left out of the scores. With ``incomplete``
        the last counts are not scored, and as many before each origin are hidden from its fit.

        Parameters
        ----------
        data : DataFrame or array-like of shape (n_series, n_steps)
            The whole series.
        horizon : int
            The number of steps in a window.
        n_windows : int, default=1
            The number of origins.
        step_size : int, optional
            The steps between origins; by default the horizon.
        level : float or list of float, default=(80, 95)
            The intervals whose coverage is measured, in percent.
        quantiles : float or list of float, default=(0.1, 0.2, ..., 0.9)
            The quantiles over which the pinball loss is averaged.
        spread : "year" or int, optional
            Space the origins evenly over a year, or over so many steps, in place of ``step_size``.
        lead_time : int, optional
            The first steps of a window that make a total; by default all. If it is given, the totals'
            intervals are scored too, which takes longer.
        compare : str, optional
            The column with your own past forecast of each step, which may have gaps. With an array of counts
            it is an array of the same shape.
        moving_average : int, optional
            The counts that this baseline averages; by default four cycles of days or hours, or else 12.
        per_group : str or list of str, optional
            Columns that are constant in a series. The result then has the scores of each group's series.
        by : str or list of str, optional
            One of the ``groups``, whose sums are then scored in place of the series. The windows end at the
            panel's last time. A step's sum and its forecast leave out the members without an exact count.
        X, exposure, censored : optional
            As in ``fit``.

        Returns
        -------
        Backtest
            The scores in several tables, the ``baselines``, a ``verdict`` and the ``forecasts``.
        """
        windows = Windows.checked(
            horizon,
            n_windows,
            step_size,
            level,
            quantiles,
            spread=spread,
            lead_time=lead_time,
            moving_average=moving_average,
            compare=compare,
            per_group=per_group,
        )
        result = backtest(self._plan(), data, windows, X, exposure, censored, by)
        if len(unscored := np.flatnonzero(result.per_series["n"] == 0)):
            warn(
                f"{len(unscored):,} of {len(result.per_series):,} {'series' if by is None else 'groups'} "
                f"({some(result.per_series.index, unscored)}) have no score: they are too short for any "
                "window, or could not be fitted."
            )
        return result

    def plan(
        self,
        items: Any,
        arrivals: Any = None,
        lost_sales: bool = False,
        X: Any = None,
        *,
        exposure: Any = None,
    ) -> Any:
        """Say how much of each item to order now, after the panel's last count.

        With a lead time of L steps the order is on the shelf at the start of step L + 1. With a review every
        R steps it must last through step L + R.

        Parameters
        ----------
        items : DataFrame or dict
            One row an item: the id, ``lead_time``, and one target, which is ``service_level``, ``fill_rate``,
            or ``holding_cost`` with ``shortage_cost``. It may have ``review`` (1), ``on_hand`` (0),
            ``on_order`` (0), ``pack`` (1) and ``min_order``, and ``new`` to mark ids that the panel has not
            seen. A dict of single values stands for all series.
        arrivals : DataFrame, optional
            Open orders whose dates are known: the id, the time and ``quantity``. They add to ``on_order``.
        lost_sales : bool, default=False
            Whether demand that finds the shelf empty is lost. By default it waits as a back order.
        X, exposure : optional
            As in ``predict``. A frame needs rows only through each item's step L + R.

        Returns
        -------
        DataFrame
            One row an item, in their order: the id, ``order``, ``order_up_to``, the ``expected_demand``
            through step L + R, ``safety_stock``, the ``service_level`` and ``fill_rate`` to expect after the
            order, a ``note``, and the items' columns. An item without a forecast has NaN.
        """
        return plan_orders(self._fitted, self._plan(), items, arrivals, lost_sales, X, exposure)

    def backtest_plan(
        self,
        data: Any,
        items: Any,
        n_steps: int = 26,
        lost_sales: bool = False,
        *,
        X: Any = None,
        exposure: Any = None,
        censored: Any = None,
    ) -> PlanBacktest:
        """Replay ``plan`` on the last steps, beside textbook rules. The panel need not be fitted.

        The model is fitted before those steps and then updated with each. Every rule starts with its own
        order-up-to level on the shelf, and an item is scored once its first lead time has passed.

        Parameters
        ----------
        data : DataFrame or array-like of shape (n_series, n_steps)
            The whole series, whose counts stand for the demand.
        items : DataFrame or dict
            As in ``plan``. Their present stock and open orders play no part.
        n_steps : int, default=26
            The number of steps to replay.
        lost_sales : bool, default=False
            As in ``plan``.
        X, exposure, censored : optional
            As in ``fit``.

        Returns
        -------
        PlanBacktest
            The service level, fill rate, stock and cost ``overall``, ``per_item`` and along a ``curve``.
        """
        return backtest_plan(self._plan(), data, items, n_steps, lost_sales, X, exposure, censored)

    def persist(self) -> Self:
        """Start a Dask fit and keep its result on the workers, so that later calls do not repeat it.

        Returns
        -------
        self
            The panel. Without Dask nothing happens, since any other fit is kept already.
        """
        self._learnt = self._fitted.persist()
        return self

    def __getitem__(self, key: Any) -> SeriesEstimator:
        state = self._fitted.member(key, Threads(self.n_jobs))
        if state is None:
            raise KeyError(f"The panel has no series {shown(key)}.")
        estimator = clone(self.estimator)
        estimator._learnt = state
        return estimator

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fitted.state.ids)

    def __contains__(self, key: Any) -> bool:
        return self._fitted.state.find(key) >= 0

    def __sklearn_is_fitted__(self) -> bool:
        return "_learnt" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        return pickles.pack(self, lambda learnt: {"fitted": learnt.encode(for_pickle=True)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickles.unpack(self, state, lambda pickled: FittedPanel.decode(pickled["format"], *pickled["fitted"]))

    @property
    def _fitted(self) -> FittedPanel:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This Panel is not fitted yet: call fit first.")
        return self._learnt

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _OPTIONS}

    def _plan(self) -> Plan:
        check_estimator(self.estimator)
        return make_plan(self.estimator._model, self.estimator._options(), **self._options())


_OPTIONS = [name for name in Panel._get_param_names() if name != "estimator"]

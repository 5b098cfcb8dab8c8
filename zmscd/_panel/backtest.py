"""Forecasts from rolling origins, scored against the counts that followed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._fitted.columns import forecast_columns, interval_bounds
from zmscd._fitted.state import Pools
from zmscd._forecast import Forecast
from zmscd._frames import Table, rows_frame
from zmscd._frames.ids import join_all
from zmscd._panel import reading
from zmscd._panel.forecasts import check_quantiles
from zmscd._panel.plan import Plan, take_series
from zmscd._panel.pools import estimate_pools
from zmscd._util.limits import check_cells, check_horizon, check_levels


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The scores and forecasts that ``Panel.backtest`` returns.

    Lower is better for all scores but coverage. ``log_score`` is minus the log probability of the count,
    ``rps`` the ranked probability score, and ``pinball`` the quantile loss averaged over the quantiles.
    ``rmsse`` is the root of a window's mean squared error over the mean squared one-step change before it,
    averaged over the windows where the series had changed at all. ``coverage-80`` is the share of counts
    inside the 80% interval, ends included, and ``n`` the number of counts that were scored. Censored counts
    are not scored.

    Attributes
    ----------
    overall : pandas.Series
        The means over all scored counts; for ``rmsse``, over the series that have one.
    per_series : pandas.DataFrame
        The same for each series, indexed by id. A series too short for any window has ``n`` = 0 and NaN.
    forecasts : DataFrame
        One row for each scored count, laid out as statsforecast's ``cross_validation`` does: id, time,
        ``cutoff``, the count, its forecast mean and the bounds. It is in the input's library.
    """

    overall: pd.Series
    per_series: pd.DataFrame
    forecasts: Any

    def __repr__(self) -> str:
        scores = self.overall.drop("n").to_string(float_format="{:.4f}".format)
        return f"Backtest of {len(self.per_series):,} series on {int(self.overall['n']):,} counts\n{scores}"


@dataclass(frozen=True)
class Windows:
    """Window ``w`` holds out each series' last ``held_out[w]`` steps and forecasts ``horizon`` of them."""

    horizon: int
    held_out: range
    levels: list[float]
    quantiles: list[float]

    @classmethod
    def checked(cls, horizon: Any, n_windows: Any, step_size: Any, level: Any, quantiles: Any) -> Windows:
        horizon = check_horizon(horizon)
        step_size = horizon if step_size is None else step_size
        for name, value in (("n_windows", n_windows), ("step_size", step_size)):
            if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a whole number, 1 or more; got {value!r}.")
        if not (quantiles := check_quantiles(quantiles)):
            raise ValueError("The pinball loss needs at least one quantile.")
        held_out = range(horizon, horizon + int(n_windows) * int(step_size), int(step_size))
        return cls(horizon, held_out, check_levels(level), quantiles)

    def within(self, length: int) -> range:
        """Return ``held_out`` for the windows that leave a series of this length a step to fit."""
        return range(self.held_out.start, min(self.held_out.stop, length), self.held_out.step)

    @property
    def score_names(self) -> list[str]:
        return ["log_score", "rps", "pinball", "rmsse", *(f"coverage-{level}" for level in self.levels)]


def backtest(plan: Plan, data: Any, windows: Windows, X: Any, exposure: Any, censored: Any) -> Backtest:
    """Compute the scores, of which one row a series comes here. The forecasts stay with the back end."""
    backend, plan, tables = reading.read(plan, data, X, exposure, censored)
    pools = None
    if plan.pooled and not backend.in_process:
        longest = max(backend.collect(backend.map(lambda table: int(table.batch.lengths.max()), tables)))
        cuts = (partial(lambda n, table: training_part(table, n)[0], n) for n in windows.within(longest))
        each = [estimate_pools(backend, plan, backend.map(cut, tables)) for cut in cuts]
        pools = backend.apply(lambda *by_window: by_window, *each)
    results = backend.persist(backend.map(partial(run_windows, plan, windows=windows), tables, pools=pools))
    scores = backend.collect(backend.map(itemgetter(0), results))
    ids, places = join_all([part.index for part in scores])
    per_series = pd.concat(scores, ignore_index=True).take(np.argsort(places)).set_axis(ids)
    n = per_series["n"].sum()
    if not n:
        raise ValueError(
            f"No count could be scored: a series needs an observed count among its last {windows.horizon} "
            "steps or an earlier window's, and one before them."
        )
    overall = per_series[windows.score_names].mul(per_series["n"], axis=0).sum() / n
    overall["rmsse"], overall["n"] = per_series["rmsse"].mean(), n

    def types() -> dict[Any, Any]:
        numbers = [plan.layout.count, plan.alias, *interval_bounds(windows.levels, plan.alias)]
        keys = plan.long_types(backend.dtypes)
        return keys | {"cutoff": keys[plan.layout.time]} | dict.fromkeys(numbers, float)

    return Backtest(overall, per_series, backend.frame(backend.map(itemgetter(1), results), types))


def training_part(table: Table, held_out: int) -> tuple[Table, NDArray[np.int64]]:
    """Cut the last ``held_out`` steps off. Return the series that still have a count, and their places."""
    batch = table.batch
    lengths = np.maximum(batch.lengths - min(held_out, len(batch.counts)), 0)
    training = batch.runs(batch.offsets[:-1], lengths)
    series = np.flatnonzero(training.count_observed())
    calendar = replace(table.calendar, last=table.calendar.first + lengths - 1)
    return take_series(replace(table, batch=training, calendar=calendar), series), series


def run_windows(
    plan: Plan, table: Table, windows: Windows, pools: Sequence[Pools | None] | None = None
) -> tuple[pd.DataFrame, Any]:
    """Return the scores by series and the frame of forecasts, which is None if no count could be scored."""
    n_series, horizon = len(table.ids), windows.horizon
    usable = windows.within(int(table.batch.lengths.max()))
    check_cells(n_series, len(usable), horizon, what="the backtest")
    plan = replace(plan, standard_errors=False)
    sums = {name: np.zeros(n_series) for name in windows.score_names}
    n_scored, n_scaled = np.zeros((2, n_series), dtype=np.int64)
    rows = []
    for window in reversed(range(len(usable))):
        training, series = training_part(table, usable[window])
        if not len(series):
            continue
        state = plan.fit(training, None if pools is None else pools[window])
        test = table.batch.runs(
            table.batch.offsets[series + 1] - usable[window], np.full(len(series), horizon)
        )
        forecast = state.forecast(horizon, test.covariates, test.exposure, plan.threads)
        counts = test.counts.reshape(-1, horizon)
        columns, losses = _score(forecast, counts, windows, plan.alias)
        scored = ~np.isnan(counts) & ~np.isnan(columns[plan.alias])
        scored &= ~test.censored_or_false().reshape(counts.shape)
        totals = {name: np.where(scored, loss, 0).sum(axis=1) for name, loss in losses.items()}
        scale = _mean_squared_change(training.batch) * scored.sum(axis=1)
        totals["rmsse"] = np.sqrt(_ratio(totals["rmsse"], scale, otherwise=0))
        for name, total in totals.items():
            sums[name][series] += total
        n_scored[series] += scored.sum(axis=1)
        n_scaled[series] += scale > 0
        row, step = np.nonzero(scored)
        values = [column[scored] for column in (counts, *columns.values())]
        rows.append([series[row], state.calendar.last[row] + 1 + step, state.calendar.last[row], *values])
    scores = {name: _ratio(total, n_scaled if name == "rmsse" else n_scored) for name, total in sums.items()}
    per_series = pd.DataFrame({**scores, "n": n_scored}, index=table.ids)
    if not n_scored.any():
        return per_series, None
    joined = [np.concatenate(column) for column in zip(*rows, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    series, ticks, cutoffs, *values = (column[order] for column in joined)
    layout = table.layout
    named = dict(zip([layout.count, *columns], values, strict=True))
    times = {layout.time: ticks, "cutoff": cutoffs}
    return per_series, rows_frame(layout, table.ids, table.calendar, series, times, named)


def _score(
    forecast: Forecast, counts: NDArray, windows: Windows, alias: str
) -> tuple[dict[str, NDArray], dict[str, NDArray]]:
    """Return the forecast's columns and each count's losses; under "rmsse" its squared error."""
    y = np.nan_to_num(counts)
    columns = forecast_columns(forecast, windows.levels, alias)
    quantiles = np.array(windows.quantiles)[:, None, None]
    excess = y - forecast.ppf(quantiles)
    losses = {
        "log_score": -forecast.logpmf(y),
        "rps": forecast._rps(y),
        "pinball": np.maximum(quantiles * excess, (quantiles - 1) * excess).mean(axis=0),
        "rmsse": (y - columns[alias]) ** 2,
    }
    for level in windows.levels:
        low, high = (columns[f"{alias}-{side}-{level}"] for side in ("lo", "hi"))
        losses[f"coverage-{level}"] = (low <= y) & (y <= high)
    return columns, losses


def _mean_squared_change(batch: Batch) -> NDArray[np.float64]:
    """Average over neighbouring steps that are both observed; 0 if there are none. No series is empty."""
    squares = np.diff(batch.counts, prepend=np.nan) ** 2
    squares[batch.offsets[:-1]] = np.nan
    total, pairs = (
        np.add.reduceat(v, batch.offsets[:-1]) for v in (np.nan_to_num(squares), 1 * (squares >= 0))
    )
    return _ratio(total, pairs, otherwise=0)


def _ratio(top: NDArray, bottom: NDArray, otherwise: float = np.nan) -> NDArray[np.float64]:
    return np.divide(top, bottom, out=np.full(len(top), float(otherwise)), where=bottom > 0)

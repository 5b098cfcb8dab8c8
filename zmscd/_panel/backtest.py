"""Forecasts from rolling origins, scored against the counts that followed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._data.values import check_positive
from zmscd._fitted.columns import forecast_columns, interval_bounds
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._frames import Table, rows_frame
from zmscd._frames.ids import join_all, locate_ids
from zmscd._panel import late, reading
from zmscd._panel.backends.protocol import Backend, Parts
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.forecasts import Rows, check_quantiles
from zmscd._panel.open_steps import cut
from zmscd._panel.plan import Plan, take_series, take_steps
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
        With ``by`` the rows are groups.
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
        n_windows = check_positive("n_windows", n_windows)
        step_size = horizon if step_size is None else check_positive("step_size", step_size)
        if not (quantiles := check_quantiles(quantiles)):
            raise ValueError("The pinball loss needs at least one quantile.")
        held_out = range(horizon, horizon + n_windows * step_size, step_size)
        return cls(horizon, held_out, check_levels(level), quantiles)

    def within(self, length: int) -> range:
        """Return ``held_out`` for the windows that leave a series of this length a step to fit."""
        return range(self.held_out.start, min(self.held_out.stop, length), self.held_out.step)

    def nothing_to_score(self) -> ValueError:
        return ValueError(
            f"No count could be scored: a series needs an observed count among its last {self.horizon} "
            "steps or an earlier window's, and one before them."
        )

    @property
    def score_names(self) -> list[str]:
        return ["log_score", "rps", "pinball", "rmsse", *(f"coverage-{level}" for level in self.levels)]


class Extent(NamedTuple):
    """Of a partition. Steps before a series' first count are left out."""

    n_series: int
    longest: int
    first_tick: int
    last_tick: int


class Scored(NamedTuple):
    """One window's results, for the rows at ``places``. ``columns`` begin with the counts."""

    places: NDArray[np.int64]
    cutoffs: NDArray[np.int64]
    is_scored: NDArray[np.bool_]
    columns: dict[Any, NDArray]
    losses: dict[str, NDArray]
    is_scaled: NDArray[np.bool_]


def backtest(
    plan: Plan, data: Any, windows: Windows, X: Any, exposure: Any, censored: Any, by: Any = None
) -> Backtest:
    """Compute the scores, of which one row a series comes here. The forecasts stay with the back end."""
    if by is not None:
        from zmscd._panel import group_backtest

        group_backtest.by_level(plan, by)  # a wrong one is named before the data are read
    backend, plan, tables = read_final(plan, data, X, exposure, censored)
    sizes, longest, firsts, lasts = zip(*backend.collect(backend.map(_extent, tables)), strict=True)
    if not (usable := windows.within(max(longest) if by is None else max(lasts) + 1 - min(firsts))):
        raise windows.nothing_to_score()
    check_cells(max(sizes), len(usable), windows.horizon, what="the backtest")
    if by is not None:
        origins = [max(lasts) - held_out for held_out in usable]
        plan, rows, scored = group_backtest.score_windows(backend, plan, tables, windows, origins, by)
    else:
        rows = tables
        scored = [_score_series(backend, plan, tables, windows, held_out) for held_out in reversed(usable)]
    results = backend.persist(backend.map(partial(_gather, windows), rows, *scored))
    scores = backend.collect(backend.map(itemgetter(0), results))
    ids, places = join_all([part.index for part in scores])
    per_series = pd.concat(scores, ignore_index=True).take(np.argsort(places)).set_axis(ids)
    n = per_series["n"].sum()
    if not n:
        raise windows.nothing_to_score()
    overall = per_series[windows.score_names].mul(per_series["n"], axis=0).sum() / n
    overall["rmsse"], overall["n"] = per_series["rmsse"].mean(), n

    def types() -> dict[Any, Any]:
        numbers = [plan.layout.count, plan.alias, *interval_bounds(windows.levels, plan.alias)]
        keys = plan.long_types(backend.dtypes)
        return keys | {"cutoff": keys[plan.layout.time]} | dict.fromkeys(numbers, float)

    return Backtest(overall, per_series, backend.frame(backend.map(itemgetter(1), results), types))


def read_final(plan: Plan, data: Any, X: Any, exposure: Any, censored: Any) -> tuple[Backend, Plan, Parts]:
    """Read the counts that a replay may score: all but the incomplete ones."""
    if plan.layout.reported is not None:
        raise ValueError(
            "A backtest does not take reported, as its fits would see reports from after their origins. "
            "Fit the rows reported by an origin, and compare predict and nowcast with the later sums."
        )

    def final(table: Table) -> Table | None:
        return cut(table, np.maximum(table.batch.lengths - plan.incomplete, 0))[0]

    backend, read, tables = reading.read(replace(plan, standard_errors=False), data, X, exposure, censored)
    if plan.incomplete and not backend.collect(backend.map(bool, tables := backend.map(final, tables))):
        raise ValueError(f"With incomplete={plan.incomplete}, no series has a final count to score.")
    return backend, read, tables


def training_part(table: Table, held_out: Any, incomplete: int) -> Table | None:
    """Cut the last ``held_out`` steps off, and keep the series that still have a count.

    What was known at the origin of its ``incomplete`` counts is lost, so they are hidden.
    """
    training = take_steps(table, 0, np.clip(table.batch.lengths - held_out, 0, table.batch.lengths))
    if incomplete:
        training = replace(late.without_bounds(late.bounded(training, incomplete)), steps=table.steps)
    series = np.flatnonzero(training.batch.count_observed())
    return take_series(training, series) if len(series) else None


def fit_quietly(backend: Backend, plan: Plan, tables: Parts) -> FittedPanel:
    states = backend.map(plan.fit, tables, pools=estimate_pools(backend, plan, tables))
    return FittedPanel(states, backend=backend, fit_plan=plan).grouped(plan, tables)


def score_window(
    plan: Plan,
    windows: Windows,
    places: NDArray,
    cutoffs: NDArray,
    forecast: Forecast,
    counts: NDArray,
    past: Batch,
) -> Scored:
    """``counts`` are NaN where they are not to be scored, and ``past`` has those before them."""
    columns, losses = _score(forecast, counts, windows, plan.alias)
    scored = ~np.isnan(counts) & ~np.isnan(columns[plan.alias])
    totals = {name: np.where(scored, loss, 0).sum(axis=1) for name, loss in losses.items()}
    scale = _mean_squared_change(past) * scored.sum(axis=1)
    totals["rmsse"] = np.sqrt(_ratio(totals["rmsse"], scale, otherwise=0))
    kept = {name: column[scored] for name, column in ({plan.layout.count: counts} | columns).items()}
    return Scored(places, cutoffs, scored, kept, totals, scale > 0)


def _extent(table: Table) -> Extent:
    batch, last = table.batch, table.calendar.last
    observed = np.append(np.flatnonzero(~np.isnan(batch.counts)), len(batch.counts))
    lengths = batch.offsets[1:] - observed[np.searchsorted(observed, batch.offsets[:-1])]
    first = (last + 1 - lengths)[lengths > 0].min(initial=np.iinfo(np.int64).max)
    return Extent(len(batch), int(lengths.max()), int(first), int(last.max()))


def _score_series(backend: Backend, plan: Plan, tables: Parts, windows: Windows, held_out: int) -> Parts:
    def each(state: PanelState | None, training: Table, table: Table) -> Scored | None:
        if state is None:
            return None
        series, horizon = locate_ids(table.ids, state.ids), windows.horizon
        test = table.batch.runs(table.batch.offsets[series + 1] - held_out, np.full(len(series), horizon))
        forecast = state.forecast(horizon, test.covariates, test.exposure, plan.threads)
        counts = np.where(test.censored_or_false(), np.nan, test.counts).reshape(-1, horizon)
        return score_window(plan, windows, series, state.calendar.last, forecast, counts, training.batch)

    training = backend.map(partial(training_part, held_out=held_out, incomplete=plan.incomplete), tables)
    panel = fit_quietly(backend, plan, training).chosen(plan, None, False, windows.horizon)
    return backend.map(each, panel.states, training, tables)


def _gather(windows: Windows, rows: Rows, *results: Scored | None) -> tuple[pd.DataFrame, Any]:
    """Return the scores by row and the frame of forecasts, which is None if no count could be scored."""
    sums = {name: np.zeros(len(rows.ids)) for name in windows.score_names}
    n_scored, n_scaled = np.zeros((2, len(rows.ids)), dtype=np.int64)
    cells = []
    for places, cutoffs, is_scored, columns, losses, is_scaled in filter(None, results):
        for name, total in losses.items():
            sums[name][places] += total
        n_scored[places] += is_scored.sum(axis=1)
        n_scaled[places] += is_scaled
        row, step = np.nonzero(is_scored)
        cells.append([places[row], cutoffs[row] + 1 + step, cutoffs[row], *columns.values()])
    scores = {name: _ratio(total, n_scaled if name == "rmsse" else n_scored) for name, total in sums.items()}
    per_series = pd.DataFrame({**scores, "n": n_scored}, index=rows.ids)
    if not n_scored.any():
        return per_series, None
    joined = [np.concatenate(column) for column in zip(*cells, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    series, ticks, cutoffs, *values = (column[order] for column in joined)
    times, named = {rows.layout.time: ticks, "cutoff": cutoffs}, dict(zip(columns, values, strict=True))
    return per_series, rows_frame(rows.layout, rows.ids, rows.calendar, series, times, named)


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

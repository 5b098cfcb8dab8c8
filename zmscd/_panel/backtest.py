"""Forecasts from rolling origins, scored against the counts that followed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions
from zmscd._data.counts import shown
from zmscd._engines.warnings import warn
from zmscd._fitted.columns import interval_bounds
from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._frames import Calendar, Table, rows_frame
from zmscd._frames.attributes import find_groups, stack_attributes
from zmscd._frames.ids import join_all, locate_ids
from zmscd._panel import late, reading, scores
from zmscd._panel.backends.protocol import Backend, Parts
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.forecasts import Rows
from zmscd._panel.open_steps import cut
from zmscd._panel.plan import Plan, take_series, take_steps
from zmscd._panel.pools import estimate_pools
from zmscd._panel.scores import Actual, Tally, Terms
from zmscd._panel.side_columns import SideColumns, read_side_columns
from zmscd._panel.simple_forecasts import OWN, SimpleForecasts
from zmscd._panel.verdict import verdict
from zmscd._panel.windows import NothingToScore, Windows
from zmscd._util.limits import check_cells

# It is shown each window's fit, the table of that fit, the forecast and what followed.
Observer = Callable[[PanelState, Table, Forecast, Actual], None]


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The scores and forecasts that ``Panel.backtest`` returns.

    ``log_score`` is minus the log probability of the count, ``rps`` the ranked probability score, and
    ``pinball`` the quantile loss averaged over the quantiles. ``rmsse`` is the root of a window's mean
    squared error over the mean squared one-step change before it, averaged over the windows where the series
    had changed at all. ``coverage-80`` is the share of counts inside the 80% interval, ends included, and
    ``n`` the number of counts that were scored. Censored counts are not scored.

    ``bias`` and ``wape`` are the sum of the means' errors and of their sizes, over the sum of the counts; a
    positive bias is too high a forecast. ``rmse`` is the root mean squared error. ``wis`` is the weighted
    interval score at the forecast hubs' 23 quantiles, and ``log_wis`` the same for log(1 + count).
    ``total_wape`` is the WAPE of the ``n_totals`` sums over the lead time. With ``lead_time``, ``total_wis``
    and ``total_coverage-80`` score the ``n_complete`` of them that lack no count. ``vs_last_count`` and its
    like are the model's ``rmse`` over a baseline's on the same steps. Lower is better, but for coverage and
    bias.

    Attributes
    ----------
    overall : pandas.Series
        The scores of all counts; for ``rmsse``, the mean over the series that have one.
    per_series : pandas.DataFrame
        The same for each series, indexed by id. A series too short for any window has ``n`` = 0 and NaN.
        With ``by`` the rows are groups.
    forecasts : DataFrame
        One row for each scored count, laid out as statsforecast's ``cross_validation`` does: id, time,
        ``cutoff``, the count, its forecast mean and the bounds. It is in the input's library.
    per_horizon : pandas.DataFrame
        The scores for each number of steps ahead, without ``rmsse``. Totals run up to that step.
    per_group : pandas.DataFrame or None
        The scores of the series that share their values in the columns of ``per_group``.
    baselines : pandas.DataFrame
        A row for each baseline, with its ``rmse``, ``wape``, ``bias`` and ``total_wape``, the model's on the
        same ``n`` counts, and on how many of ``n_series`` the model did ``better`` and ``worse``.
    verdict : str
        One sentence on how the model did against the best baseline, and against your own forecasts.
    """

    overall: pd.Series
    per_series: pd.DataFrame
    forecasts: Any
    # Pickles of earlier releases lack the rest.
    per_horizon: Any = None
    per_group: Any = None
    baselines: Any = None
    verdict: str = ""

    def __repr__(self) -> str:
        head = f"Backtest of {len(self.per_series):,} series on {int(self.overall['n']):,} counts"
        scored = self.overall.drop(["n", "n_totals", "n_complete"], errors="ignore")
        parts = [f"{head}\n{scored.to_string(float_format='{:.4f}'.format)}"]
        if self.baselines is not None:
            brief = self.baselines[["rmse", "model_rmse", "wape", "model_wape", "better", "worse"]]
            parts += [brief.rename_axis(None).to_string(float_format="{:.4f}".format), self.verdict]
        return "\n\n".join(parts)


class Extent(NamedTuple):
    """Of a partition. Steps before a series' first count are left out. ``calendar`` is of one series."""

    n_series: int
    longest: int
    first_tick: int
    last_tick: int
    calendar: Calendar


class Scored(NamedTuple):
    """One window's results, for the rows at ``places``. ``columns`` begin with the counts."""

    places: NDArray[np.int64]
    cutoffs: NDArray[np.int64]
    is_scored: NDArray[np.bool_]
    columns: dict[Any, NDArray]
    tally: Tally


class Summary(NamedTuple):
    """What comes here from a partition. ``by_group`` has a row for each of ``labels``.

    Without a window it has only the ids and labels.
    """

    ids: pd.Index
    labels: pd.MultiIndex | None
    per_series: pd.DataFrame | None = None
    by_group: Terms | None = None
    by_step: Terms | None = None


def backtest(
    plan: Plan, data: Any, windows: Windows, X: Any, exposure: Any, censored: Any, by: Any = None
) -> Backtest:
    """Compute the scores, of which one row a series comes here. The forecasts stay with the back end."""
    if by is not None:
        from zmscd._panel import group_backtest

        group_backtest.check_by(plan, by, windows)  # a wrong one is named before the data are read
    backend, plan, tables = read_final(plan, data, X, exposure, censored)
    return backtest_tables(backend, plan, data, tables, windows, by)


def backtest_tables(
    backend: Backend,
    plan: Plan,
    data: Any,
    tables: Parts,
    windows: Windows,
    by: Any = None,
    observer: Observer | None = None,
) -> Backtest:
    """``tables`` have the final counts of ``data``."""
    extents = backend.collect(backend.map(_extent, tables))
    sizes, longest, firsts, lasts, calendars = zip(*extents, strict=True)
    windows = windows.on_calendar(calendars[0])
    if not (usable := windows.within(max(longest) if by is None else max(lasts) + 1 - min(firsts))):
        raise windows.nothing_to_score()
    if windows.spread is not None and len(usable) < windows.n_windows:
        warn(f"The series are shorter than the spread: {len(usable)} of {windows.n_windows} origins fit.")
    check_cells(max(sizes), len(usable), windows.horizon, what="the backtest")
    simple = SimpleForecasts.of(plan, calendars[0], windows.moving_average)
    titles = simple.titles
    if windows.compare is not None:
        titles[OWN] = "your forecasts" + f" in {shown(windows.compare)}" * np.isscalar(windows.compare)
    sides = read_side_columns(backend, plan, data, tables, windows.compare, windows.per_group * (by is None))
    windows = replace(windows, compare=None)  # it may be an array, which need not travel
    if by is not None:
        from zmscd._panel.group_backtest import score_windows

        origins = [max(lasts) - held_out for held_out in usable]
        plan, rows, sides, scored = score_windows(backend, plan, tables, sides, windows, simple, origins, by)
    else:
        each = partial(_score_series, backend, plan, tables, sides, windows, simple, observer)
        rows, scored = tables, [each(held_out) for held_out in reversed(usable)]
    results = backend.persist(backend.map(partial(_gather, windows, list(titles)), rows, sides, *scored))
    found = _joined(backend.collect(backend.map(itemgetter(0), results)), windows, list(titles))

    def types() -> dict[Any, Any]:
        numbers = [plan.layout.count, plan.alias, *interval_bounds(windows.levels, plan.alias)]
        keys = plan.long_types(backend.dtypes)
        return keys | {"cutoff": keys[plan.layout.time]} | dict.fromkeys(numbers, float)

    forecasts = backend.frame(backend.map(itemgetter(1), results), types)
    sentence = verdict(found.baselines, titles, "series" if by is None else "groups")
    return replace(found, forecasts=forecasts, verdict=sentence)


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
        raise NothingToScore(f"With incomplete={plan.incomplete}, no series has a final count to score.")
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
    actual: Actual,
    past: Batch,
) -> Scored:
    """``past`` has the counts before the window."""
    columns, scored, tally = scores.tally(forecast, actual, past, windows, plan.alias)
    kept = {name: column[scored] for name, column in ({plan.layout.count: actual.counts} | columns).items()}
    return Scored(places, cutoffs, scored, kept, tally)


def closed_steps(test: Batch) -> NDArray[np.bool_]:
    """Return marks by series and step, for series of one length."""
    closed = np.zeros(len(test.counts), dtype=bool) if test.exposure is None else test.exposure == 0
    return closed.reshape(len(test), -1)


def _extent(table: Table) -> Extent:
    batch, last = table.batch, table.calendar.last
    observed = np.append(np.flatnonzero(~np.isnan(batch.counts)), len(batch.counts))
    lengths = batch.offsets[1:] - observed[np.searchsorted(observed, batch.offsets[:-1])]
    first = (last + 1 - lengths)[lengths > 0].min(initial=np.iinfo(np.int64).max)
    return Extent(len(batch), int(lengths.max()), int(first), int(last.max()), table.calendar.take([0]))


def _score_series(
    backend: Backend,
    plan: Plan,
    tables: Parts,
    sides: Parts,
    windows: Windows,
    simple: SimpleForecasts,
    observer: Observer | None,
    held_out: int,
) -> Parts:
    def each(state: PanelState | None, training: Table, table: Table, side: SideColumns) -> Scored | None:
        if state is None:
            return None
        series, horizon = locate_ids(table.ids, state.ids), windows.horizon
        steps = table.batch.offsets[series + 1] - held_out, np.full(len(series), horizon)
        test = table.batch.runs(*steps)
        forecast = state.forecast(horizon, test.covariates, test.exposure, plan.threads)
        counts = np.where(test.censored_or_false(), np.nan, test.counts).reshape(-1, horizon)
        baselines = simple.forecast(training.batch, closed := closed_steps(test))
        if side.own is not None:
            baselines[OWN] = side.own[ragged_positions(*steps)[0]].reshape(-1, horizon)
        actual = Actual(counts, closed, baselines)
        if observer is not None:
            observer(state, training, forecast, actual)
        return score_window(plan, windows, series, state.calendar.last, forecast, actual, training.batch)

    training = backend.map(partial(training_part, held_out=held_out, incomplete=plan.incomplete), tables)
    panel = fit_quietly(backend, plan, training).chosen(plan, None, False, windows.horizon)
    return backend.map(each, panel.states, training, tables, sides)


def _gather(
    windows: Windows, baselines: Sequence[str], rows: Rows, side: SideColumns, *results: Scored | None
) -> tuple[Summary, Any]:
    """Also return the frame of forecasts, which is None if no count could be scored."""
    n_rows, labels, found = len(rows.ids), side.labels, [each for each in results if each is not None]
    groups = np.zeros(n_rows, dtype=np.int64)
    if labels is not None:
        groups = find_groups(labels, windows.per_group, n_rows)[1]
        labels = labels[np.unique(groups, return_index=True)[1]]
    if not any(each.is_scored.any() for each in found):
        return Summary(rows.ids, labels), None
    terms, cells = {name: np.zeros(n_rows) for name in found[0].tally.by_row}, []
    for places, cutoffs, is_scored, columns, tally in found:
        for name, sums in tally.by_row.items():
            terms[name][places] += sums
        row, step = np.nonzero(is_scored)
        cells.append([places[row], cutoffs[row] + 1 + step, cutoffs[row], *columns.values()])
    summary = Summary(
        rows.ids,
        labels,
        scores.score_table(terms, windows, baselines, None),
        scores.added_by(groups, scores.once_a_series(terms)),
        scores.added(each.tally.by_step for each in found),
    )
    joined = [np.concatenate(column) for column in zip(*cells, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    series, ticks, cutoffs, *values = (column[order] for column in joined)
    times, named = {rows.layout.time: ticks, "cutoff": cutoffs}, dict(zip(columns, values, strict=True))
    return summary, rows_frame(rows.layout, rows.ids, rows.calendar, series, times, named)


def _joined(parts: Sequence[Summary], windows: Windows, baselines: Sequence[str]) -> Backtest:
    """Return the tables of all partitions, without the forecasts and the verdict."""
    if not (names := next((part.by_group for part in parts if part.by_group), None)):
        raise windows.nothing_to_score()

    def table(terms: Terms, index: Any = None) -> pd.DataFrame:
        return scores.score_table(terms, windows, baselines, index)

    def zeros(rows: Any) -> Terms:
        return dict.fromkeys(names, np.zeros(1 if rows is None else len(rows)))

    ids, places = join_all([part.ids for part in parts])
    frames = [part.per_series if part.by_group else table(zeros(part.ids)) for part in parts]
    per_series = pd.concat(frames, ignore_index=True).take(np.argsort(places)).set_axis(ids)
    sums = [part.by_group or zeros(part.labels) for part in parts]
    by_group = {name: np.concatenate([each[name] for each in sums]) for name in names}
    whole, per_group = {name: values.sum(keepdims=True) for name, values in by_group.items()}, None
    if (labels := stack_attributes([part.labels for part in parts])) is not None:
        index, groups = find_groups(labels, windows.per_group, len(labels))
        per_group = table(scores.added_by(groups, by_group), index)
    steps = pd.RangeIndex(1, windows.horizon + 1, name="horizon")
    per_horizon = table(scores.added(part.by_step for part in parts if part.by_step), steps)
    overall, compared = table(whole).iloc[0].rename(None), scores.baseline_table(whole, per_series, baselines)
    means = per_series.loc[:, :"n"].drop(columns="n")  # from these, no digit depends on the partitions
    overall[means.columns] = means.mul(per_series["n"], axis=0).sum() / overall["n"]
    overall["rmsse"] = per_series["rmsse"].mean()
    return Backtest(overall, per_series, None, per_horizon, per_group, compared)

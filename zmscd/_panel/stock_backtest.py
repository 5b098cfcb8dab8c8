"""A panel's plan, replayed on the past beside the textbook's rules."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch, running_total
from zmscd._data.values import check_positive, check_switch
from zmscd._decisions import orders, textbook
from zmscd._decisions.items import Items, read_items
from zmscd._decisions.replay import RULE, SUMS, TARGET, replay
from zmscd._engines.warnings import some, warn
from zmscd._fitted.fitting import hash_ids
from zmscd._fitted.state import PanelState, Pools
from zmscd._forecast import Forecast
from zmscd._frames import Table
from zmscd._frames.gaps import continue_to, last_position
from zmscd._frames.ids import locate_ids
from zmscd._panel.backtest import read_final
from zmscd._panel.plan import Plan, take_series, take_steps
from zmscd._panel.pools import advance_pools, estimate_pools
from zmscd._panel.stock import all_series
from zmscd._util.threads import ONE_THREAD

_IS_OWN = np.isnan(TARGET)
_MOST_CELLS = 2**22  # of the open orders that a thread holds


@dataclass(frozen=True, repr=False, eq=False)
class PlanBacktest:
    """What ``Panel.backtest_plan`` returns: how the plan and two textbook rules would have done.

    ``service_level`` is the share of cycles without a stock-out, and ``fill_rate`` the share of the units
    demanded that came from the shelf. ``stock`` is the mean number of units left at the end of a step, and
    ``cost`` the mean cost of a step, both added up over the items. Only items with costs have a cost.

    Attributes
    ----------
    overall : pandas.DataFrame
        One row a rule. ``stock_at_same_fill`` is the stock that the rule needs for the fill rate that the
        plan reached. It is read off ``curve``, and is NaN if the curve does not get there.
    per_item : pandas.DataFrame
        One row for each item and rule, with the number of steps that were scored as ``n``.
    curve : pandas.DataFrame
        One row for each rule and ``target``, which all items then take in place of their own. For an item
        with costs it is the shortage cost's share of both costs. ``plots.stock_curve`` draws it.
    """

    overall: pd.DataFrame
    per_item: pd.DataFrame
    curve: pd.DataFrame

    def __repr__(self) -> str:
        table = (
            self.overall.dropna(axis=1, how="all").rename_axis(None).to_string(float_format="{:.3f}".format)
        )
        return f"Replay of {(self.per_item['n'] > 0).sum() // len(self.overall):,} items\n{table}"


@dataclass(frozen=True)
class Period:
    """The ``n_steps`` up to the position ``end``, or without one up to each series' own last step."""

    n_steps: int
    end: int | None

    def origins(self, table: Table) -> NDArray[np.int64]:
        """Return the number of each series' steps before the period."""
        calendar = table.calendar if self.end is None else continue_to(table.calendar, self.end)
        return calendar.last - calendar.first + 1 - self.n_steps

    def training(self, table: Table) -> Table | None:
        """Return the steps before the period, of the series that have any."""
        return self._cut(table, 0, self.origins(table).clip(0, table.batch.lengths))

    def step(self, step: int, table: Table) -> Table | None:
        starts = self.origins(table) + step
        return self._cut(table, starts, 1 * ((starts > step) & (starts < table.batch.lengths)))

    @staticmethod
    def _cut(table: Table, starts: Any, lengths: NDArray) -> Table | None:
        series = np.flatnonzero(lengths)
        return take_series(take_steps(table, starts, lengths), series) if len(series) else None


def backtest_plan(
    plan: Plan,
    data: Any,
    items: Any,
    n_steps: Any,
    lost_sales: Any,
    X: Any = None,
    exposure: Any = None,
    censored: Any = None,
) -> PlanBacktest:
    n_steps, lost_sales = check_positive("n_steps", n_steps), check_switch("lost_sales", lost_sales)
    backend, plan, tables = read_final(plan, data, X, exposure, censored)
    tables = backend.persist(tables)
    known, calendar = all_series(backend, tables)
    if n_steps >= (longest := int((calendar.last - calendar.first).max()) + 1):
        raise ValueError(
            f"n_steps is {n_steps}, which leaves nothing to fit: the longest series has {longest}."
        )
    items = read_items(items, plan.layout, known, calendar)
    period = Period(n_steps, None if plan.end == "own" else last_position(calendar))

    training = backend.map(period.training, tables)
    states = backend.map(plan.fit, training, pools=estimate_pools(backend, plan, training))
    pools = [backend.reduce(lambda first, *_: first, backend.map(lambda state: state.pools, states))]
    for step in range(period.n_steps - 1):
        pools.append(advance_pools(backend, plan, backend.map(partial(period.step, step), tables), pools[-1]))
    work = partial(_replay, plan, period, items.ids, items.policies, lost_sales)
    parts = backend.collect(
        backend.map(work, states, tables, pools=backend.apply(lambda *each: each, *pools))
    )

    everything = np.zeros((len(SUMS), len(items.ids), len(RULE)))
    for places, sums in parts:
        everything[:, places] = sums
    return _summarise(plan, items, dict(zip(SUMS, everything, strict=True)), period)


def _replay(
    plan: Plan,
    period: Period,
    ids: pd.Index,
    policies: NDArray,
    lost_sales: bool,
    state: PanelState | None,
    table: Table,
    pools: Sequence[Pools | None],
) -> tuple[NDArray, NDArray] | None:
    """Return the items of this partition that have steps before and in the period, and their sums."""
    if state is None:
        return None
    places, rows, origins = locate_ids(state.ids, ids), locate_ids(table.ids, ids), period.origins(table)
    items = np.flatnonzero((places >= 0) & (origins < table.batch.lengths)[rows])
    if not len(items):
        return None
    order, edges = orders.runs_of_work(policies[items], lost_sales)
    items, n_steps = items[order], period.n_steps
    at_once = max(min(_MOST_CELLS // (len(RULE) * n_steps), 64 if lost_sales else 512), 1)
    sums = np.empty((len(SUMS), len(items), len(RULE)))

    def work(first: int, last: int) -> None:
        own = items[first:last]
        horizon = int(orders.horizons(policies[own], lost_sales).max())
        past = origins[rows[own]]
        steps = _padded(table.batch.take(rows[own]), past + n_steps + horizon)
        forecasts = _forecasts(state.take(places[own]), pools, steps, past, horizon)
        known = steps.counts_only().runs(steps.offsets[:-1], past + n_steps)
        found = replay(forecasts, known, policies[own], hash_ids(ids[own]), n_steps, lost_sales)
        sums[:, first:last] = list(found.values())

    plan.threads.map(work, np.union1d(edges, np.arange(0, len(items), at_once)))
    return items, sums


def _padded(batch: Batch, lengths: NDArray) -> Batch:
    """Lengthen the series with missing counts. Those take the covariates of the last step with a count."""
    offsets = running_total(lengths)
    series = np.repeat(np.arange(len(batch)), lengths)
    steps = np.arange(offsets[-1]) - offsets[series]
    inside = steps < batch.lengths[series]
    rows = batch.offsets[series] + np.minimum(steps, batch.lengths[series] - 1)
    counts = np.where(inside, batch.counts[rows], np.nan)
    marks = None if batch.censored is None else batch.censored[rows] & inside
    rows = rows[np.maximum.accumulate(np.arange(len(rows)) * (~np.isnan(counts) | (steps == 0)))]
    X, exposure = (None if column is None else column[rows] for column in (batch.covariates, batch.exposure))
    return Batch(counts, offsets, X, exposure, censored=marks)


def _forecasts(
    state: PanelState, pools: Sequence[Pools | None], steps: Batch, origins: NDArray, horizon: int
) -> Iterator[Forecast]:
    """Yield the forecast from each step of the period. The filters move on, as in an update."""
    starts, ones = steps.offsets[:-1] + origins, np.ones(len(origins), dtype=np.int64)
    for step, moved in enumerate(pools):
        if step:
            state = state.under(moved).updated(steps.runs(starts + step - 1, ones), ONE_THREAD)
        future = steps.runs(starts + step, horizon * ones)
        yield state.forecast(horizon, future.covariates, future.exposure, ONE_THREAD)


def _summarise(plan: Plan, items: Items, sums: dict[str, NDArray], period: Period) -> PlanBacktest:
    n = sums["steps"]
    if not n.any():
        raise ValueError(
            f"No step could be scored: an item needs counts before the last {period.n_steps} steps, and "
            "those must hold its lead time and a whole review period. Raise n_steps."
        )
    if len(unscored := np.flatnonzero(n[:, 0] == 0)):
        warn(
            f"{len(unscored):,} of {len(n):,} items ({some(items.ids, unscored)}) are left out of the "
            f"replay. An item needs a forecast from before its {period.n_steps} steps, and counts in them "
            "after the lead time."
        )
    holding, shortage = (items.terms[name][:, None] for name in ("holding_cost", "shortage_cost"))
    with np.errstate(invalid="ignore"):
        stock, cost = sums["held"] / n, (holding * sums["held"] + shortage * sums["short"]) / n
        each = _rates(sums) | {"stock": stock, "cost": cost, "n": n.astype(np.int64)}
        totals = _rates({name: values.sum(axis=0) for name, values in sums.items()})
    totals |= {name: pd.DataFrame(each[name]).sum(min_count=1).to_numpy() for name in ("stock", "cost")}
    rules = np.array([plan.alias, *textbook.RULES], dtype=object)
    variants = pd.DataFrame({"rule": rules[RULE], "target": TARGET} | totals)
    overall = variants[_IS_OWN].drop(columns="target").set_index("rule")
    curve = variants[~_IS_OWN].reset_index(drop=True)
    fill_rate, own_stock = overall[["fill_rate", "stock"]].iloc[0]
    needed = (stock_for(fill_rate, curve[curve["rule"] == rule]) for rule in textbook.RULES)
    overall["stock_at_same_fill"] = [own_stock, *needed]
    ids = {
        name: items.ids.get_level_values(j).repeat(len(rules))
        for j, name in enumerate(plan.layout.id_columns)
    }
    columns = {name: values[:, _IS_OWN].ravel() for name, values in each.items()}
    return PlanBacktest(overall, pd.DataFrame(ids | {"rule": np.tile(rules, len(n))} | columns), curve)


def _rates(sums: dict[str, NDArray]) -> dict[str, NDArray]:
    return {"service_level": sums["served"] / sums["cycles"], "fill_rate": 1 - sums["unmet"] / sums["demand"]}


def stock_for(fill_rate: float, curve: pd.DataFrame) -> float:
    """Interpolate against the log of what is unmet, along which the stock rises about evenly."""
    reached = np.maximum.accumulate(curve["fill_rate"].to_numpy())
    rising = np.diff(reached, prepend=-1) > 0
    if not reached[0] <= fill_rate <= reached[-1]:
        return np.nan
    wanted, known = (-np.log(1 - each + 1e-9) for each in (fill_rate, reached[rising]))
    return float(np.interp(wanted, known, curve["stock"][rising]))

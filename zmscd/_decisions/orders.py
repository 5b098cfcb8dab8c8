"""What to order: from the distributions of totals where those say all, and otherwise from paths."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from zmscd._core.stock import orders as kernels
from zmscd._data.batch import ragged_positions, running_total
from zmscd._forecast import Forecast
from zmscd._util.threads import split, stop_signal

# The structs and codes of _core/stock/policy.pxd.
POLICY = np.dtype([(name, float) for name in ("lead_time", "review", "kind", "target", "pack", "min_order")])
DECISION = np.dtype([(name, float) for name in ("order", "order_up_to", "service_level", "fill_rate")])
SERVICE_LEVEL, FILL_RATE, COSTS = range(3)

N_PATHS = 1024
_MORE_PATHS = 3 * N_PATHS  # for a close call between two small orders
_PATH_EFFORT = 16  # of a step of the paths, where a step of a total is 1
_EFFORT_AT_ONCE = 32_000  # under half a second
_LARGEST_MEAN = 1e12
_TABLE_SIZES = (256, 1024, 8192)  # tables that go count by count; a longer one has knots between quantiles
_CELLS_AT_ONCE = 2**19
_QUANTILES = ndtr(np.array([-5, -2.5, -1, 0, 1, 2, 3, 4, 5.5]))[:, None]
_SHARES = np.arange(12) / 12  # of the way from one quantile to the next


class Stock(NamedTuple):
    """All is by item and policy. The policies of an item have the same times and the same kind of target.

    ``due`` is also by step: the open orders that arrive at its start. It spans each item's ``horizons``.
    """

    policies: NDArray
    on_hand: NDArray[np.float64]
    due: NDArray[np.float64]


def cycle_ends(policies: NDArray) -> NDArray[np.int64]:
    """Return the last step through which an order may have to last."""
    return np.ceil(policies["lead_time"] + policies["review"]).astype(np.int64)


def cycle_weights(policies: NDArray, lost_sales: bool) -> NDArray[np.float64]:
    """Return the weights of the costs in this order's cycle and in the next two, by item.

    With lost sales a unit that turns out to be spare cannot be made up for by the orders that are placed
    before that is known. There are L / R of those, and their cycles count too; the last one by half.
    """
    later = np.clip(((policies["lead_time"] / policies["review"])[:, None] - [0, 1]) / 2, 0, 1)
    return np.insert(later * (lost_sales & (policies["kind"] == COSTS))[:, None], 0, 1, axis=1)


def horizons(policies: NDArray, lost_sales: bool) -> NDArray[np.int64]:
    """Return how many steps of the forecast each item's order depends on."""
    n_cycles = np.count_nonzero(cycle_weights(policies, lost_sales), axis=1)
    return np.ceil(policies["lead_time"] + n_cycles * policies["review"]).astype(np.int64)


def runs_of_work(policies: NDArray, lost_sales: bool, times: int = 1) -> tuple[NDArray, NDArray[np.int64]]:
    """Return an order of the items in which like ones are together, and the edges of runs for threads."""
    steps = horizons(policies, lost_sales)
    order = np.lexsort([policies["lead_time"], steps])
    n_totals = np.where(policies["kind"] == COSTS, np.ceil(policies["review"]) + 1, 2)
    effort = (steps * (_PATH_EFFORT if lost_sales else n_totals)).astype(np.int64)
    return order, split(running_total(effort[order]), _EFFORT_AT_ONCE * times)


def decide(forecast: Forecast, stock: Stock, seeds: NDArray, lost_sales: bool) -> tuple[NDArray, NDArray]:
    """Return the decisions, and each item's expected demand until its cycle ends. No forecast gives NaN.

    An item's paths come from its own seed, so its order does not depend on the other items.
    """
    policies, items = stock.policies[:, 0], np.arange(len(seeds))
    means = np.pad(forecast.mean().cumsum(axis=1), [(0, 0), (1, 0)])
    ends = cycle_ends(policies)
    short = ends - policies["lead_time"] - policies["review"]
    demand = (1 - short) * means[items, ends] + short * means[items, ends - 1]
    steps = np.arange(stock.due.shape[2])
    in_time = stock.due * (steps < ends[:, None, None])
    # An open order that arrives within the cycle serves only a part of it.
    by_paths = lost_sales | ((in_time > 0) & (steps > policies["lead_time"][:, None, None])).any(axis=(1, 2))
    known = demand < _LARGEST_MEAN
    out = np.full(stock.policies.shape, np.nan, dtype=DECISION)
    positions = stock.on_hand + in_time.sum(axis=2)
    _from_totals(forecast, stock.policies, positions, means, items[known & ~by_paths], out)
    _from_paths(forecast, stock, seeds, lost_sales, items[known & by_paths], out)
    return out, np.where(known, demand, np.nan)


def _from_paths(
    forecast: Forecast, stock: Stock, seeds: NDArray, lost_sales: bool, items: NDArray, out: NDArray
) -> None:
    weights, steps = (each(stock.policies[:, 0], lost_sales) for each in (cycle_weights, horizons))
    for horizon, places in _groups(steps[items]):
        part = forecast._take(items[places], horizon)
        for item, series in zip(items[places].tolist(), part._shown, strict=True):
            if stop_signal()[0]:
                return
            random, own = np.random.default_rng(seeds[item]), weights[item][weights[item] > 0]
            policies, on_hand, due = (np.ascontiguousarray(each[item]) for each in stock)
            paths = np.ascontiguousarray(part._source.draw(series, series + 1, N_PATHS, random)[0])
            if kernels.from_paths(policies, on_hand, due, paths, own, lost_sales, out[item]):
                paths = np.concatenate([paths, part._source.draw(series, series + 1, _MORE_PATHS, random)[0]])
                kernels.from_paths(policies[:1], on_hand, due, paths, own, lost_sales, out[item])


def _from_totals(
    forecast: Forecast, policies: NDArray, positions: NDArray, means: NDArray, items: NDArray, out: NDArray
) -> None:
    """Guess how far each item's tables must go, and try again with longer ones where that was too short."""
    own = policies[:, 0]
    mean = means[np.arange(len(own)), cycle_ends(own)]
    guess = 1.5 * mean + 8 * np.sqrt(mean) + 24
    lengths = np.ceil(np.clip(positions.max(axis=1), guess, 4 * guess) + own["pack"] + own["min_order"])
    while len(items) and not stop_signal()[0]:
        sizes = np.searchsorted(_TABLE_SIZES, lengths[items])
        for size, places in _groups(sizes):
            whole, alike = size == len(_TABLE_SIZES), items[places]
            n_cells = (own["review"][alike] + 3).sum() * _TABLE_SIZES[0 if whole else size]
            for run in np.array_split(alike, min(int(n_cells // _CELLS_AT_ONCE) + 1, len(alike))):
                rows, steps = _windows(own[run])
                series = run[rows]
                knots, cdf = _tabulate(forecast, series, steps, None if whole else lengths[series])
                used = np.full(len(run), knots.shape[1]) if whole else lengths[run].astype(np.int64)
                offsets, found = running_total(np.bincount(rows)), out[run]
                tables = offsets, steps, means[series, steps], knots, cdf, used, whole
                kernels.from_totals(policies[run], positions[run], *tables, found)
                out[run] = found
        items = items[np.isnan(out["order"][items]).any(axis=1) & (sizes < len(_TABLE_SIZES))]
        longest = _TABLE_SIZES[-1]
        lengths[items] = np.where(lengths[items] < longest, np.minimum(4 * lengths[items], longest), np.inf)


def _windows(policies: NDArray) -> tuple[NDArray, NDArray[np.int64]]:
    """Return the item and the number of steps of each total. Only costs need those inside the cycle."""
    start, end = policies["lead_time"], policies["lead_time"] + policies["review"]
    first = np.floor(start).astype(np.int64)
    steps, offsets = ragged_positions(first, cycle_ends(policies) + 1 - first)
    item = np.repeat(np.arange(len(policies)), np.diff(offsets))
    kept = (steps < start[item] + 1) | (steps > end[item] - 1) | (policies["kind"] == COSTS)[item]
    return item[kept], steps[kept]


def _tabulate(
    forecast: Forecast, series: NDArray, steps: NDArray, lengths: NDArray | None
) -> tuple[NDArray, NDArray]:
    """Return counts and P(total ≤ count): the first ``lengths`` counts, or knots over the whole range."""
    if lengths is None:
        knots = np.zeros((len(series), len(_QUANTILES) * len(_SHARES) + 1))
    else:
        counts = np.arange(lengths.max())
        knots = np.where(counts < lengths[:, None], counts, np.nan)  # nothing is worked out for NaN
    cdf = np.ones_like(knots)
    for n_steps, rows in _groups(steps):
        if not n_steps:
            continue
        total = forecast._take(series[rows], n_steps).total()
        if lengths is None:
            ends = np.pad(total.ppf(_QUANTILES).T, [(0, 0), (1, 0)])
            between = np.floor(ends[:, :-1, None] + np.diff(ends)[:, :, None] * _SHARES)
            knots[rows] = np.column_stack([between.reshape(len(rows), -1), ends[:, -1]])
        cdf[rows] = total.cdf(knots[rows].T).T
    return knots, cdf


def _groups(keys: NDArray) -> Iterator[tuple[int, NDArray]]:
    return ((key, np.flatnonzero(keys == key)) for key in np.unique(keys).tolist())

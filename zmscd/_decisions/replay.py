"""Replay rules for stock on past demand, at the items' own targets and along a range of others."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._decisions import orders, textbook
from zmscd._forecast import Forecast
from zmscd._util.threads import stop_signal

# The targets along the curves. The textbook's rules need far higher ones to reach the same fill rates.
CURVE = 1 - np.array([0.5, 0.35, 0.2, 0.1, 0.05, 0.02, 0.01, 0.003])
TEXTBOOK_CURVE = np.append(CURVE, 1 - np.array([1e-3, 1e-4, 1e-6, 1e-9, 1e-12, 1e-15]))
# A replay runs these variants side by side. A target of NaN stands for each item's own.
RULE = np.repeat([0, 1, 2], [1 + len(CURVE), 1 + len(TEXTBOOK_CURVE), 1 + len(TEXTBOOK_CURVE)])
TARGET = np.concatenate([[np.nan], CURVE, [np.nan], TEXTBOOK_CURVE, [np.nan], TEXTBOOK_CURVE])
SUMS = ("steps", "cycles", "served", "demand", "unmet", "held", "short")
_OWN, _RIVALS = slice(1 + len(CURVE)), slice(1 + len(CURVE), None)


def replay(
    forecasts: Iterator[Forecast],
    series: Batch,
    policies: NDArray,
    seeds: NDArray,
    n_steps: int,
    lost_sales: bool,
) -> dict[str, NDArray[np.float64]]:
    """Return the ``SUMS`` by item and variant. ``forecasts`` start at each of the last ``n_steps``.

    Each variant starts with its own order-up-to level on the shelf. Only whole cycles are scored, from the
    first that an order could reach. A step without a count sells nothing, and is not scored.
    """
    n_items, items = len(policies), np.arange(len(policies))
    counts = series.runs(series.offsets[1:] - n_steps, np.full(n_items, n_steps)).counts.reshape(n_items, -1)
    variants = np.repeat(policies[:, None], len(RULE), axis=1)
    variants["target"] = np.where(np.isnan(TARGET), variants["target"], TARGET)
    simple = textbook.forecasts(series, n_steps)[RULE[_RIVALS] - 1].transpose(2, 3, 1, 0)
    lead_time, review = policies["lead_time"], policies["review"]
    cycle, scored = _cycles(lead_time, review, counts)
    chances = np.array([np.random.default_rng([seed, n_steps]).random(n_steps) for seed in seeds])
    delays = (lead_time[:, None] + chances).astype(np.int64)  # rounded up as often as the fraction says
    horizons = orders.horizons(policies, lost_sales)
    stock, due = np.zeros(variants.shape), np.zeros((*variants.shape, n_steps + horizons.max() + 1))
    sums, ran_out = {name: np.zeros(variants.shape) for name in SUMS}, np.zeros(variants.shape, dtype=bool)
    for step, forecast in enumerate(forecasts):
        if stop_signal()[0]:
            break
        n_reviews = np.ceil(np.round(np.array([[step], [step + 1]]) / review, 9))
        own = items[(n_reviews[1] > n_reviews[0]) & (step + np.floor(lead_time) < n_steps)]
        if len(own):
            horizon = int(horizons[own].max())
            forecast, pipeline = forecast._take(own, horizon), due[own, :, step : step + horizon]
            state = orders.Stock(variants[own, _OWN], stock[own, _OWN], pipeline[:, _OWN])
            ours = orders.decide(forecast, state, seeds[own] + np.uint64(step), lost_sales and step > 0)[0]
            mean, deviation = simple[step][:, own]
            levels = textbook.levels(variants[own, _RIVALS], mean, deviation, lost_sales)
            if step == 0:
                stock[own] = np.column_stack([ours["order_up_to"], levels])
            else:
                need = levels - stock[own, _RIVALS] - pipeline[:, _RIVALS].sum(axis=2)
                placed = np.column_stack([ours["order"], textbook.in_packs(variants[own, _RIVALS], need)])
                due[own, :, step + delays[own, step]] += placed
        demand = np.nan_to_num(counts[:, step, None])
        stock += due[:, :, step]
        unmet = demand - np.clip(stock, 0, demand)
        stock -= demand - unmet * lost_sales
        short = unmet if lost_sales else np.maximum(-stock, 0)
        ran_out = (short > 0) | (ran_out & (cycle[:, step] == cycle[:, step - 1])[:, None])
        ends = (cycle[:, step] != cycle[:, step + 1])[:, None]
        terms = 1, ends, ends & ~ran_out, demand, unmet, stock.clip(0), short
        for name, values in zip(SUMS, terms, strict=True):
            sums[name] += values * scored[:, step, None]
    # An item without a forecast is left out for all rules, so that they are compared on the same items.
    return {
        name: np.where(np.isnan(stock).any(axis=1, keepdims=True), 0, each) for name, each in sums.items()
    }


def _cycles(lead_time: NDArray, review: NDArray, counts: NDArray) -> tuple[NDArray, NDArray[np.bool_]]:
    """Number the cycle of each step and of the one after the last, and mark the steps that are scored."""
    since = np.arange(counts.shape[1] + 1) - np.ceil(lead_time)[:, None]
    cycle = np.ceil(np.round((since + 1) / review[:, None], 9)) * (since >= 0)
    return cycle, (since[:, :-1] >= 0) & (cycle[:, :-1] < cycle[:, -1:]) & ~np.isnan(counts)

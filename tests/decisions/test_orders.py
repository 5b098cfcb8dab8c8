"""Orders against brute force, a plain simulation and a dynamic programme."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from known_demand import poisson_plan
from panels import sales
from scipy.stats import norm, poisson

from zmscd import AutoZM, Panel
from zmscd._decisions.orders import N_PATHS

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


def random_items(seed, n):
    random = np.random.default_rng(seed)
    kind = random.integers(3, size=n)
    items = {
        "lead_time": random.choice([0, 0.3, 1, 2, 2.5, 4.75, 6], n),
        "review": random.choice([1, 1, 2, 3, 2.4], n),
        "service_level": np.where(kind == 0, random.uniform(0.5, 0.999, n), np.nan),
        "fill_rate": np.where(kind == 1, random.uniform(0.5, 0.999, n), np.nan),
        "holding_cost": np.where(kind == 2, random.uniform(0.1, 1, n), np.nan),
        "shortage_cost": np.where(kind == 2, random.uniform(0.5, 20, n), np.nan),
        "on_hand": random.integers(-5, 15, n),
        "on_order": random.choice([0, 0, 7], n),
        "pack": random.choice([1, 1, 4, 25], n),
        "min_order": random.choice([0, 0, 10], n),
    }
    return np.exp(random.uniform(np.log(0.02), np.log(25), n)), pd.DataFrame(items)


def outcomes(mean, item, stocks):
    """Sum over demands, and over the ways to round the times: the service level, fill rate and cost."""
    demand = np.arange(int(15 * mean + 60))
    short, left = np.maximum(demand - stocks[:, None], 0), np.maximum(stocks[:, None] - demand, 0)
    times = np.floor(np.add.outer((np.arange(20) + 0.5) / 20, [item.lead_time, item.lead_time + item.review]))
    chances = poisson.pmf(demand, mean * np.arange(times.max() + 1)[:, None]).T
    enough, owed = (short == 0) @ chances, short @ chances
    costs = item.holding_cost * (left @ chances) + item.shortage_cost * owed
    starts, ends = times.astype(int).T
    cost = sum(costs[:, start + 1 : end + 1].sum(axis=1) for start, end in zip(starts, ends, strict=True))
    return (
        enough[:, ends].mean(axis=1),
        1 - (owed[:, ends] - owed[:, starts]).mean(1) / mean / item.review,
        cost,
    )


def best(item, service, fill, cost):
    if item.holding_cost > 0:
        return cost.argmin()
    return np.argmax((service >= item.service_level) | (fill >= item.fill_rate))


@pytest.mark.parametrize("seed", range(3))
def test_back_orders_equal_brute_force(seed):
    means, items = random_items(seed, 60)
    plan = poisson_plan(means, items)
    for mean, item, row in zip(means, items.itertuples(), plan.itertuples(), strict=True):
        units = np.arange(int(12 * mean + 70))
        allowed = units[(units % item.pack == 0) & ((units >= item.min_order) | (units == 0))]
        service, fill, cost = outcomes(mean, item, item.on_hand + item.on_order + allowed)
        chosen = best(item, service, fill, cost)
        assert row.order == allowed[chosen]
        assert row.order_up_to == best(item, *outcomes(mean, item, units))
        assert (row.service_level, row.fill_rate) == pytest.approx((service[chosen], fill[chosen]), abs=1e-5)
        assert row.expected_demand == pytest.approx(mean * (item.lead_time + item.review))
        assert row.safety_stock == row.order_up_to - row.expected_demand


def test_large_demand_and_a_large_stock():
    means = np.array([150, 900, 4_000, 1e6, 0.5])
    items = {"lead_time": 2, "service_level": 0.98, "on_hand": [0, 0, 0, 0, 10**9]}
    plan, exact = poisson_plan(means, items), poisson.ppf(0.98, 3 * means)
    assert plan["order_up_to"][[0, 1, 4]].tolist() == exact[[0, 1, 4]].tolist()
    assert (np.abs(plan["order_up_to"] - exact) <= 1 + 0.01 * np.sqrt(3 * means))[2:4].all()
    assert plan.loc[4, ["order", "service_level", "fill_rate"]].tolist() == pytest.approx([0, 1, 1])
    level = poisson_plan([1e6], {"lead_time": 2, "fill_rate": 0.9999})["order_up_to"][0]
    z = (level - 3e6) / np.sqrt(3e6)
    assert np.sqrt(3e6) * (norm.pdf(z) - z * norm.sf(z)) == pytest.approx(100, rel=0.02)


def test_lumpy_demand_against_the_forecasts_own_probabilities():
    """Such tails are longer than the first table that is tried."""
    random = np.random.default_rng(0)
    counts = (random.random((12, 60)) < 0.1) * random.geometric(1 / 40, (12, 60))
    panel, units = Panel(AutoZM(season_length=None), n_jobs=1).fit(counts), np.arange(8000)
    plan = panel.plan({"lead_time": 3, "fill_rate": 0.98})
    before, after = (panel.forecast(n).total().cdf(units[:, None]) for n in (3, 4))
    filled = np.cumsum(before - after, axis=0) / panel.forecast(4).mean()[:, -1]
    assert np.abs(plan["order"] - 1 - (filled >= 0.98).argmax(axis=0)).max() <= 1
    assert (plan["order"] > 4 * plan["expected_demand"] + 24).any()


def simulate(mean, item, order, due, lost_sales, n=20_000):
    """Return the service level and the fill rate of the order's cycle, step by step."""
    random = np.random.default_rng(1)
    start, end = np.floor(random.random((2, n)) + np.cumsum([[item.lead_time], [item.review]], axis=0))
    shelf, owed = np.full(n, float(item.on_hand)), np.zeros(n)
    ran_out, unmet, asked = np.zeros(n, dtype=bool), 0, 0
    for step in range(1, int(end.max()) + 1):
        shelf += due.get(step, 0) + order * (start + 1 == step)
        paid = np.minimum(shelf, owed)
        demand, inside = random.poisson(mean, n), (start < step) & (step <= end)
        short = np.maximum(demand - (shelf - paid), 0)
        shelf, owed = shelf - paid - demand + short, owed - paid + short * (not lost_sales)
        ran_out |= inside & (short + owed > 0)
        unmet, asked = unmet + short[inside].sum(), asked + demand[inside].sum()
    return 1 - ran_out.mean(), 1 - unmet / asked


@pytest.mark.parametrize("lost_sales", [False, True])
@pytest.mark.parametrize("target", ["service_level", "fill_rate"])
def test_orders_on_paths_just_reach_their_targets(lost_sales, target):
    """The second open order arrives within the cycle."""
    random, n = np.random.default_rng(0), 8
    items = pd.DataFrame({"lead_time": random.choice([1, 2, 2.5], n), "review": 3, target: 0.9})
    items["on_hand"], means = random.integers(0, 9, n), random.uniform(2, 6, n)
    arrivals = {"unique_id": np.repeat(range(n), 2), "ds": [1, 4] * n, "quantity": [3, 5] * n}
    plan, which = poisson_plan(means, items, arrivals, lost_sales), int(target == "fill_rate")
    for mean, item, row in zip(means, items.itertuples(), plan.itertuples(), strict=True):
        reached, fewer = (simulate(mean, item, row.order - less, {1: 3, 4: 5}, lost_sales) for less in (0, 1))
        error = np.sqrt(reached[0] * (1 - reached[0]) / N_PATHS)
        assert row.service_level == pytest.approx(reached[0], abs=3.3 * error)
        assert row.fill_rate == pytest.approx(reached[1], abs=0.04)
        assert reached[which] > 0.9 - 0.03 and (row.order == 0 or fewer[which] < 0.9 + 0.03)


@pytest.mark.parametrize("case", [(0.2, 2, 9), (0.35, 2, 5), (0.5, 1, 19), (1, 3, 5), (2, 2, 5), (5, 2, 4)])
def test_lost_sales_cost_at_most_3_percent_more_than_the_optimum(case):
    script = runpy.run_path(str(Path(__file__).parents[2] / "bench" / "stock_optimum.py"))
    for seed in range(2):
        assert -1e-4 < script["excess_cost"](*case, seed) < 0.03


@pytest.mark.parametrize("seed", range(2))
def test_orders_with_lost_sales_are_allowed_and_fall_as_the_stock_rises(seed):
    means, items = random_items(seed, 60)
    plans = [poisson_plan(means, items.assign(on_hand=stock), lost_sales=True) for stock in (0, 30)]
    for plan in plans:
        assert (plan["order"] % items["pack"] == 0).all()
        assert ((plan["order"] == 0) | (plan["order"] >= items["min_order"])).all()
        for target in ("service_level", "fill_rate"):
            assert not (plan[target] < items[target] - 1e-9).any()
    assert (plans[1]["order"] <= plans[0]["order"]).all() and (plans[1]["order"] < plans[0]["order"]).any()


def test_only_open_orders_that_arrive_in_time_count():
    items = {"lead_time": 2, "service_level": 0.95}
    arrivals = {"unique_id": [1, 2, 3, 3], "ds": [3, 4, -2, 10**9], "quantity": [4, 4, 4, 1]}
    with pytest.warns(UserWarning, match=r"1 of 4 items \(3\) have open orders dated at or before"):
        plan = poisson_plan([3] * 4, items, arrivals)
    assert (poisson.ppf(0.95, 9) - plan["order"]).tolist() == [0, 4, 0, 4]
    assert plan["note"].tolist()[1:] == [
        "",
        "4 due too late to count",
        "4 overdue, taken to arrive next; 1 due too late to count",
    ]


@pytest.mark.parametrize(
    ("lead_time", "review", "steps"), [(3, 1, [1, 2, 3]), (6.5, 2, [1, 3, 5]), (1, 4, [1])]
)
def test_undated_orders_arrive_as_those_of_earlier_reviews_would(lead_time, review, steps):
    items = {"lead_time": lead_time, "review": review, "fill_rate": 0.9}
    arrivals = {"unique_id": 0, "ds": steps, "quantity": 24 // len(steps)}
    dated, undated = (
        poisson_plan([5], items, arrivals, True),
        poisson_plan([5], items | {"on_order": 24}, None, True),
    )
    pd.testing.assert_frame_equal(dated, undated.drop(columns="on_order"))


@pytest.mark.parametrize("lost_sales", [False, True])
def test_no_demand_needs_no_order_beyond_what_is_owed(lost_sales):
    panel = Panel(AutoZM(), exposure="visitors", n_jobs=1).fit(sales(2, 30))
    items = {"unique_id": ["sku-000", "sku-001"], "lead_time": 1, "fill_rate": 0.99, "on_hand": [0, -3]}
    plan = panel.plan(items, lost_sales=lost_sales, exposure=0)
    assert plan["order"].tolist() == [0, 3] and plan["fill_rate"].tolist() == [1, 1]

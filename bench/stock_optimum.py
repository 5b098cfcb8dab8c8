"""The cost of the plan with lost sales, beside the least possible, for Poisson demand of a known mean.

A state is the stock on the shelf in the next step and the orders due in each step after it. The plan is asked
for its order in every state, and value iteration gives the long-run cost of those orders and of the best.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.stats import poisson

from zmscd import Panel, ZeroModifiedPoisson

MEANS, LEAD_TIMES, SHORTAGE_COSTS = (0.2, 0.5, 1, 2, 5), (1, 2, 3), (4, 9, 19)  # the holding cost is 1


def poisson_panel(n_series, mean=1.0, first_id=0):
    """Return a fitted panel whose series are Poisson with this mean, whatever their counts."""
    frame = pd.DataFrame({"unique_id": first_id + np.arange(n_series), "ds": 0, "y": 1})
    known = {"omega": 0, "rho": 0, "mu": mean, "sigma2": 1e-9 * mean**2}
    with warnings.catch_warnings(action="ignore"):
        return Panel(ZeroModifiedPoisson(fixed=known), n_jobs=1, freq=1).fit(frame)


def planned_orders(shape, mean, shortage_cost, first_id):
    states = np.indices(shape).reshape(len(shape), -1)
    ids = first_id + np.arange(states.shape[1])
    items = {"unique_id": ids, "on_hand": states[0], "lead_time": len(shape)}
    steps = np.repeat(np.arange(2, len(shape) + 1), len(ids))
    arrivals = {"unique_id": np.tile(ids, len(shape) - 1), "ds": steps, "quantity": states[1:].ravel()}
    costs = {"holding_cost": 1, "shortage_cost": shortage_cost}
    plan = poisson_panel(len(ids), mean, first_id).plan(items | costs, arrivals, lost_sales=True)
    return plan["order"].to_numpy().reshape(shape)


def excess_cost(mean, lead_time, shortage_cost, seed=0):
    """Return the plan's cost over the optimum, less 1. The seed changes the ids, and so the paths."""
    ratio = shortage_cost / (shortage_cost + 1)
    n_orders = int(poisson.ppf(ratio, mean)) + 3
    n_stocks = int(poisson.ppf(ratio, mean * (lead_time + 1))) + n_orders
    stock, demand = np.arange(n_stocks)[:, None], np.arange(n_stocks + 100)
    chances = poisson.pmf(demand, mean)
    costs = np.maximum(stock - demand, shortage_cost * (demand - stock)) @ chances
    leaves = np.array([np.bincount(np.maximum(x - demand, 0), chances, n_stocks) for x in range(n_stocks)])
    shelved = np.minimum(stock + np.arange(n_orders), n_stocks - 1)
    shape = (n_stocks,) + (n_orders,) * (lead_time - 1)

    def long_run_cost(choose):
        values = np.zeros(shape)
        while True:
            by_order = costs.reshape(-1, *[1] * lead_time) + np.tensordot(leaves, values[shelved], 1)
            gains = choose(by_order) - values
            if np.ptp(gains) < 1e-5:
                return gains.flat[0]
            values = values + 0.7 * (gains - gains.flat[0])

    orders = planned_orders(shape, mean, shortage_cost, 10**6 * seed)[..., None]
    planned = long_run_cost(lambda by_order: np.take_along_axis(by_order, orders, -1)[..., 0])
    return planned / long_run_cost(lambda by_order: by_order.min(axis=-1)) - 1


if __name__ == "__main__":
    cases = list(itertools.product(MEANS, LEAD_TIMES, SHORTAGE_COSTS, range(3)))
    excess = pd.Series([100 * excess_cost(*case) for case in cases], pd.MultiIndex.from_tuples(cases))
    print("Cost above the optimum in %, at the worst of three seeds, by mean, lead time and shortage cost:")
    print(excess.groupby(level=[0, 1, 2]).max().unstack([1, 2]).round(1).to_string())
    print(f"on average {excess.mean():.2f}%, at most {excess.max():.2f}%")

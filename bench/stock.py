"""Replay the plan on real panels: ``python bench/stock.py DATA [targets] [challenge]``."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from real_panels import read_table

from zmscd import AutoZM, Panel
from zmscd._panel.stock_backtest import stock_for

# The steps that are replayed, and the lead times that the items take in turn. RAF's parts have their own.
PANELS = {
    "carparts": (18, (1, 2, 3)),
    "raf": (36, None),
    "pasta": (91, (2, 7, 14)),
    "m5_stores": (91, (2, 7, 14)),
}
TARGETS = (0.9, 0.95, 0.98)


def replay(folder, name, kind, lost_sales, seed, n_items):
    table = read_table(folder, name).astype({"ds": "M8[ns]"})
    n_steps, lead_times = PANELS[name]
    items = table.drop_duplicates("unique_id").reset_index(drop=True)
    items["lead_time"] = (
        items["lead_time_months"] if lead_times is None else np.resize(lead_times, len(items))
    )
    items = items[["unique_id", "lead_time"]].sample(min(n_items, len(items)), random_state=seed)
    panel = Panel(AutoZM(random_state=seed), n_jobs=1)
    return panel.backtest_plan(table, items.assign(**{kind: 0.95}), n_steps, lost_sales)


def targets(folder, seeds, n_items, n_items_lost):
    """The curve of one replay holds every target."""
    print("panel | shortages | target | reached, the least of the seeds | by Syntetos-Boylan | ", end="")
    print(
        "the plan's fill rate | stock over that of Syntetos-Boylan at that fill rate, the most of the seeds"
    )
    for name in PANELS:
        for lost_sales in (False, True):
            for kind in ("service_level", "fill_rate"):
                figures = []
                for seed in seeds:
                    curve = replay(
                        folder, name, kind, lost_sales, seed, n_items_lost if lost_sales else n_items
                    ).curve
                    ours, rival = (curve[curve["rule"] == rule] for rule in curve["rule"].unique()[:2])
                    at, theirs = (each[each["target"].round(6).isin(TARGETS)] for each in (ours, rival))
                    ratios = at["stock"] / [stock_for(fill_rate, rival) for fill_rate in at["fill_rate"]]
                    figures.append([at[kind], theirs[kind], at["fill_rate"], ratios])
                reached, theirs, fill_rates = (100 * np.min(figures, axis=0)[:3]).round(1)
                ratios = np.max(figures, axis=0)[3].round(2)
                shortages = "lost" if lost_sales else "wait"
                print(name, shortages, kind, reached, theirs, fill_rates, ratios, sep=" | ", flush=True)


def challenge(folder, seed):
    """Return the cost in VN2: six weekly orders with a lead time of two weeks, over the weeks they reach."""
    sales = read_table(folder, "vn2_game").astype({"ds": "M8[ns]"})
    start = read_table(folder, "vn2_stock").set_index("unique_id")
    demand = sales.pivot(index="unique_id", columns="ds", values="y").loc[start.index].iloc[:, -8:]
    weeks, shelf, cost = demand.columns, start["on_hand"], 0.0
    sales.loc[~sales["in_stock"], "y"] = np.nan
    due = dict(zip(weeks, (start["due_1"], start["due_2"]), strict=False))
    for place, week in enumerate(weeks):
        if place + 2 < len(weeks):
            items = pd.DataFrame({"on_hand": shelf, "lead_time": 2, "holding_cost": 0.2, "shortage_cost": 1})
            arrivals = pd.concat(due, names=["ds"]).rename("quantity").reset_index()
            panel = Panel(AutoZM(random_state=seed), n_jobs=1).fit(sales[sales["ds"] < week])
            due[weeks[place + 2]] = panel.plan(items, arrivals, lost_sales=True).set_index("unique_id")[
                "order"
            ]
        balance = shelf + due.pop(week) - demand[week]
        shelf = balance.clip(lower=0)
        cost += (0.2 * shelf + (shelf - balance)).sum() * (place >= 2)
    return cost


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["targets", "challenge"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument(
        "--items", type=int, nargs=2, default=[1500, 300], help="at most; then with lost sales"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if "targets" in args.parts:
        targets(args.data, args.seeds, *args.items)
    if "challenge" in args.parts:
        print("VN2:", *(f"{challenge(args.data, seed):,.0f}" for seed in args.seeds))

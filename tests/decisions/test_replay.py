"""The replay against a plain loop over ``plan`` and ``update``, and its targets on known and real demand."""

import numpy as np
import pandas as pd
import pytest
from known_demand import POISSON
from panels import sales, split
from scipy.optimize import brentq
from scipy.stats import norm

from zmscd import AutoZM, Panel, plots

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
SCORES = ["service_level", "fill_rate", "stock"]


def play(levels, counts, lead_time, review, lost_sales=False):
    """Return the scores of one item under these order-up-to levels, from its first step with a delivery."""
    stock, due, rows = levels[0], {}, []
    for step, demand in enumerate(counts):
        if step % review == 0:
            due[step + lead_time] = max(levels[step] - stock - sum(due.values()), 0)
        stock += due.pop(step, 0)
        sold = min(demand, max(stock, 0))
        enough, stock = stock >= demand, stock - (sold if lost_sales else demand)
        rows.append((enough, sold, demand, max(stock, 0)))
    n_scored = (len(counts) - lead_time) // review * review
    enough, sold, demand, left = np.array(rows[lead_time : lead_time + n_scored]).T
    return enough.reshape(-1, review).all(axis=1).mean(), sold.sum() / demand.sum(), left.mean()


def test_the_plan_is_replayed_as_a_planner_would_run_it():
    frame, n_steps = sales(6, 50), 12
    items = pd.DataFrame({"unique_id": frame["unique_id"].unique(), "fill_rate": 0.85})
    items = items.assign(lead_time=[0, 1, 2, 3, 1, 2], review=[1, 1, 1, 2, 3, 1])
    panel, (past, late) = Panel(AutoZM(), covariates=["price"], n_jobs=1), split(frame, n_steps)
    result = panel.backtest_plan(frame, items.assign(on_hand=99), n_steps).per_item
    last = late.groupby("unique_id").tail(1)
    future = pd.concat([late, *(last.assign(ds=last["ds"] + pd.DateOffset(months=k)) for k in range(1, 6))])
    panel, levels = panel.fit(past), []
    for _, rows in late.groupby("ds"):
        levels.append(panel.plan(items, X=future)["order_up_to"])
        panel.update(rows)
    for item, own in zip(items.itertuples(), np.transpose(levels), strict=True):
        expected = play(own, late["y"][late["unique_id"] == item.unique_id], item.lead_time, item.review)
        assert result.set_index(["unique_id", "rule"]).loc[
            (item.unique_id, "zmscd"), SCORES
        ].tolist() == pytest.approx(expected)


def syntetos_boylan(counts, origin):
    past, waited = counts[:origin], 0
    size, interval, error = past[past > 0].mean(), origin / (past > 0).sum(), past.var()
    for step, count in enumerate(counts):
        mean, waited = 0.95 * size / interval, waited + 1
        if step >= origin:
            yield mean, np.sqrt(error)
        error = 0.9 * error + 0.1 * (count - mean) ** 2
        if count:
            size, interval, waited = 0.9 * size + 0.1 * count, 0.9 * interval + 0.1 * waited, 0


def moving_average(counts, origin):
    return ((counts[t - 12 : t].mean(), counts[t - 12 : t].std(ddof=1)) for t in range(origin, len(counts)))


@pytest.mark.parametrize("lost_sales", [False, True])
@pytest.mark.parametrize("target", ["service_level", "fill_rate"])
def test_the_textbook_rules(target, lost_sales):
    counts = np.random.default_rng(0).negative_binomial(0.7, 0.2, (2, 70))
    items = {"lead_time": 2, "review": 2, target: 0.9}
    result = Panel(POISSON, n_jobs=1).backtest_plan(counts, items, 31, lost_sales).per_item

    def level(mean, deviation):
        z = norm.ppf(0.9)
        if target == "fill_rate":
            z = brentq(lambda z: 2 * deviation * (norm.pdf(z) - z * norm.sf(z)) - 0.1 * 2 * mean, -9, 9)
        return np.ceil(4 * mean + z * 2 * deviation)

    for rule, forecasts in (("Syntetos-Boylan", syntetos_boylan), ("moving average", moving_average)):
        expected = [
            play([level(*each) for each in forecasts(y, 39)], y[39:], 2, 2, lost_sales) for y in counts
        ]
        np.testing.assert_allclose(result.loc[result["rule"] == rule, SCORES], expected)


@pytest.mark.parametrize("lost_sales", [False, True])
@pytest.mark.parametrize("target", ["service_level", "fill_rate"])
def test_known_demand_reaches_each_target_of_the_curve_and_little_more(target, lost_sales):
    """The lead times and some reviews are fractional."""
    counts, exposure = np.random.default_rng(0).poisson(40, (24, 55)), np.full((24, 55), 40.0)
    items = {"unique_id": range(24), "lead_time": [0.5, 1.3, 2] * 8, "review": [1, 2.5] * 12, target: 0.9}
    result = Panel(POISSON, n_jobs=1).backtest_plan(counts, items, 50, lost_sales, exposure=exposure)
    curve = result.curve[result.curve["rule"] == "zmscd"].set_index("target")[target]
    assert curve[0.9] == result.overall[target]["zmscd"]
    assert curve[0.8:].to_numpy() == pytest.approx(curve[0.8:].index, abs=0.04)


def test_costs_and_the_stock_for_the_same_fill_rate():
    counts = np.random.default_rng(0).poisson(1, (20, 60))
    items = {"lead_time": 0, "holding_cost": 0.5, "shortage_cost": 4}
    result = Panel(POISSON, n_jobs=1).backtest_plan(counts, items, 40)
    left = 2 - counts[:, -40:]  # the 8/9 quantile is 2
    overall, curve = result.overall, result.curve[result.curve["rule"] == "moving average"]
    assert overall["cost"]["zmscd"] == pytest.approx(np.maximum(0.5 * left, -4 * left).sum() / 40)
    below = curve["fill_rate"] < overall["fill_rate"]["zmscd"]
    assert curve["stock"][below].max() < overall["stock_at_same_fill"].iloc[2] < curve["stock"][~below].min()
    lines = plots.stock_curve(result, pytest.importorskip("matplotlib.figure").Figure().subplots()).lines
    assert [line.get_label() for line in lines[::2]] == overall.index.tolist()
    np.testing.assert_array_equal(lines[4].get_xydata(), curve[["stock", "fill_rate"]])


def test_items_that_cannot_be_replayed_are_left_out():
    frame = sales(4, 40)
    frame = frame[(frame["unique_id"] != "sku-000") | (frame["ds"] > "2024-06")]
    frame = frame[(frame["unique_id"] != "sku-001") | (frame["ds"] < "2024-10")]
    frame.loc[frame.index[-2], "y"] = np.nan
    items = {"unique_id": frame["unique_id"].unique(), "lead_time": [1, 1, 10, 1], "service_level": 0.9}
    panel = Panel(POISSON, n_jobs=1)
    with pytest.warns(UserWarning, match=r"2 of 4 items \('sku-000', 'sku-002'\) are left out"):
        result = panel.backtest_plan(frame, items, 10)
    assert result.per_item["n"].tolist()[::3] == [0, 6, 0, 8]
    assert result.overall[SCORES].notna().all(axis=None)
    for n_steps, message in ((1, "No step could be scored"), (40, "nothing to fit"), (2.5, "whole number")):
        with pytest.raises(ValueError, match=message):
            panel.backtest_plan(frame, items, n_steps)


@pytest.mark.parametrize("target", ["service_level", "fill_rate"])
@pytest.mark.parametrize(
    ("file", "n_series"), [("carparts.csv", 300), ("raf.csv.gz", 150), ("pasta.csv.gz", 30)]
)
def test_real_demand_comes_within_3_points_of_the_targets(data_dir, file, n_series, target):
    frame = pd.read_csv(data_dir / file, usecols=["unique_id", "ds", "y"])
    ids = frame["unique_id"].drop_duplicates().sample(n_series, random_state=0)
    frame = frame[frame["unique_id"].isin(ids)].groupby("unique_id").tail(300)
    items = {"unique_id": ids, "lead_time": np.resize([1, 2, 4], n_series), target: 0.95}
    curve = Panel(AutoZM(), n_jobs=1).backtest_plan(frame, items, 18).curve
    reached = curve[curve["rule"] == "zmscd"].set_index("target")[target][0.9:0.98]
    assert len(reached) == 3 and (reached >= reached.index - 0.03).all()

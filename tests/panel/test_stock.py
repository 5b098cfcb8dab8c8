"""A plan through every engine, library and back end, and for awkward series."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from auto_panels import CHAIN_GROUPS, chain
from pandas.testing import assert_frame_equal
from panels import sales, split

import zmscd
from zmscd import AutoZM, Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd._decisions import orders

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
either_way = pytest.mark.parametrize("lost_sales", [False, True])
FRAME = sales(6, 50)
PAST, FUTURE = split(FRAME, 8)
ITEMS = pd.DataFrame(
    {
        "unique_id": ["sku-004", "sku-000", "sku-003", "sku-001", "sku-005"],
        "lead_time": [2, 0, 3.5, 1, 2],
        "review": [1, 1, 2, 3, 1],
        "service_level": [0.9, 0.95, np.nan, np.nan, np.nan],
        "fill_rate": [np.nan, np.nan, 0.9, 0.97, np.nan],
        "holding_cost": [np.nan] * 4 + [1],
        "shortage_cost": [np.nan] * 4 + [9],
        "on_hand": [0, 1, 5, 0, 3],
        "name": ["a", "b", None, "d", "e"],
    }
)
ARRIVALS = pd.DataFrame(
    {"unique_id": ["sku-003", "sku-001"], "ds": pd.Timestamp("2024-07-01"), "quantity": 4}
)
ENGINES = {
    "auto": (AutoZM(), False),
    "ef": (ZeroModifiedNegativeBinomial(), False),
    "ml": (ZeroModifiedPoisson(method="ml"), False),
    "pooled": (ZeroModifiedPoisson(), True),
}


@pytest.fixture(scope="module", params=ENGINES)
def panel(request):
    return Panel(*ENGINES[request.param], covariates=["price"], n_jobs=1).fit(PAST)


def test_a_service_level_is_a_quantile_of_the_total(panel):
    plan = panel.plan({"lead_time": 2, "review": 2, "service_level": 0.9}, X=FUTURE)
    total = panel.predict_total(4, [0.9], X=FUTURE)
    np.testing.assert_array_equal(plan["order"], total["zmscd-q-90"])
    np.testing.assert_allclose(plan["expected_demand"], total["zmscd"])


@either_way
def test_an_order_depends_on_its_own_item_alone(panel, lost_sales, tmp_path, monkeypatch):
    plan = panel.plan(ITEMS, ARRIVALS, lost_sales, FUTURE)
    assert plan["unique_id"].tolist() == ITEMS["unique_id"].tolist() and plan["order"].dtype == np.int64
    some = panel.plan(ITEMS[:1:-1], ARRIVALS[::-1], lost_sales, FUTURE[::-1])
    assert_frame_equal(some, plan[:1:-1].reset_index(drop=True), check_exact=True)
    zmscd.save(panel, tmp_path / "model.zmscd")
    monkeypatch.setattr(orders, "_EFFORT_AT_ONCE", 20)
    loaded = zmscd.load(tmp_path / "model.zmscd").set_params(n_jobs=2)
    assert_frame_equal(loaded.plan(ITEMS, ARRIVALS, lost_sales, FUTURE), plan, check_exact=True)


@either_way
def test_future_values_are_needed_only_through_each_cycle(panel, lost_sales):
    ends = FUTURE["unique_id"].map(np.ceil(ITEMS.set_index("unique_id").eval("lead_time + review")))
    steps = FUTURE.groupby("unique_id").cumcount() + 1
    flat = FUTURE.assign(price=FUTURE["price"].where(steps <= ends).ffill())
    plan = panel.plan(ITEMS, None, lost_sales, FUTURE[steps <= ends])
    assert_frame_equal(plan, panel.plan(ITEMS, None, lost_sales, flat))
    cheap = panel.plan(ITEMS, None, lost_sales, flat.assign(price=flat["price"] - 1))
    assert cheap["expected_demand"].sum() > plan["expected_demand"].sum()
    with pytest.raises(ValueError, match="no row for series 'sku-000' at 2024-05-01"):
        panel.plan(ITEMS, None, lost_sales, FUTURE[steps < ends])


@either_way
def test_dask_gives_the_results_of_one_process(lost_sales):
    frame = FRAME.drop(FRAME.index[FRAME["unique_id"] == "sku-003"][-10:])
    past = frame[frame["ds"] <= PAST["ds"].max()]
    items = pd.concat([ITEMS, ITEMS[:1].assign(unique_id="launch", new=True)], ignore_index=True)
    future = pd.concat([FUTURE, FUTURE[:8].assign(unique_id="launch")])
    panel = Panel(AutoZM(), covariates=["price"], n_jobs=1)
    plan = panel.fit(past).plan(items, ARRIVALS, lost_sales, future)
    replay = panel.backtest_plan(frame, ITEMS, 7, lost_sales)
    with dask.config.set(scheduler="synchronous"):
        lazy = panel.fit(dd.from_pandas(past, 4)).plan(items, ARRIVALS, lost_sales, future).compute()
        assert_frame_equal(lazy.drop(columns="name"), plan.drop(columns="name"), check_dtype=False)
        spread = panel.backtest_plan(dd.from_pandas(frame, 4), ITEMS, 7, lost_sales)
    assert_frame_equal(spread.curve, replay.curve)
    assert_frame_equal(spread.per_item, replay.per_item, check_dtype=False)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_libraries(convert):
    panel = Panel(ZeroModifiedPoisson(), n_jobs=1)
    expected = panel.fit(PAST).plan(ITEMS, ARRIVALS)
    plan = panel.fit(convert(PAST)).plan(convert(ITEMS), convert(ARRIVALS))
    assert type(plan) is type(convert(ITEMS))
    assert_frame_equal(plan.to_pandas(), expected, check_dtype=False)


def test_ids_of_several_columns_and_of_none():
    items, model = ITEMS.merge(PAST[["unique_id", "shop"]].drop_duplicates()), ZeroModifiedPoisson()
    expected = Panel(model).fit(PAST).plan(items)
    plan = Panel(model, id_col=["shop", "unique_id"]).fit(PAST).plan(items)
    assert_frame_equal(plan[expected.columns], expected)
    lone = Panel(model, id_col=None).fit(PAST[PAST["unique_id"] == "sku-004"])
    assert lone.plan({"lead_time": 2, "service_level": 0.9})["order"].tolist() == [expected["order"][0]]


@either_way
@pytest.mark.parametrize("engine", ["auto", "pooled"])
def test_an_item_without_history_is_planned_from_the_panel(engine, lost_sales):
    frame = PAST.assign(y=PAST["y"].where(PAST["unique_id"] != "sku-000"))
    items = {"unique_id": ["sku-000", "launch", "sku-001"], "new": ["", "yes", "yes"], "shop": "a"}
    panel = Panel(*ENGINES[engine], pool_by="shop", n_jobs=1).fit(frame)
    arrivals = {"unique_id": "launch", "ds": "2024-05-01", "quantity": 1}
    plan = panel.plan(items | {"lead_time": 2, "fill_rate": 0.9}, arrivals, lost_sales)
    assert plan["note"].tolist() == ["no history: planned from the panel"] * 2 + [""]
    assert (plan["order"] > 0).all()


@either_way
def test_a_series_without_a_fit_has_no_order_and_stops_nothing(lost_sales):
    frame = PAST.assign(y=PAST["y"].where(PAST["unique_id"] != "sku-000", -1))
    panel = Panel(ZeroModifiedPoisson(), errors="status", n_jobs=1).fit(frame)
    with pytest.warns(zmscd.FitWarning, match=r"1 of 5 items \('sku-000'\) have no forecast"):
        plan = panel.plan(ITEMS, lost_sales=lost_sales)
    assert plan["order"].isna().tolist() == [False, True, False, False, False]
    assert plan["note"][1] == "no order: invalid counts"


@pytest.mark.parametrize("gaps", ["zero", "missing"])
def test_a_series_that_ended_early_is_planned_from_the_panels_last_time(gaps):
    frame = PAST[(PAST["unique_id"] != "sku-003") | (PAST["ds"] < "2023-11")]
    panel = Panel(ZeroModifiedPoisson(), gaps=gaps, n_jobs=1).fit(frame)
    plan, own = panel.plan(ITEMS, ARRIVALS), panel.set_params(end="own").plan(ITEMS, ARRIVALS)
    assert plan["note"][2] == "no counts since 2023-10-01" and own["note"][2] == "4 due too late to count"
    absent = PAST.drop(frame.index).assign(y=0 if gaps == "zero" else np.nan)
    assert_frame_equal(
        plan.drop(columns="note"), panel.update(absent).plan(ITEMS, ARRIVALS).drop(columns="note")
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_a_plan_follows_the_groups_and_starts_a_new_item_from_its_own(lazy):
    frame = chain()
    frame = frame[(frame["unique_id"] != "s3") | (frame["ds"] < frame["ds"].max())]
    panel = Panel(AutoZM(), groups=CHAIN_GROUPS, gaps="missing", n_jobs=1)
    columns = {"unique_id": ["s0", "s3", "new", "newer"], "Store": [None, None, "south", "north"]}
    items = pd.DataFrame(columns).assign(item=["", "", "4", None], new=[False, False, True, True])
    described = {"s0": None, "s3": None, "new": {"store": "south", "item": 4}, "newer": {"store": "north"}}
    means = panel.fit(frame).forecast(4, ids=described).mean()
    with dask.config.set(scheduler="sync"):
        panel.fit(dd.from_pandas(frame, npartitions=2) if lazy else frame)
        plan = panel.plan(items.assign(lead_time=2, service_level=0.9))
        demand = (plan.compute() if lazy else plan)["expected_demand"]
    expected = np.where([False, True, False, False], means[:, 1:].sum(axis=1), means[:, :3].sum(axis=1))
    np.testing.assert_allclose(demand, expected, rtol=1e-5)
    assert demand[2] > 4 * demand[3]

"""Spark gives the results, errors and warnings of one process, however the rows are spread."""

import numpy as np
import pandas as pd
import pytest
from auto_panels import CHAIN_GROUPS, chain
from disease_panels import cases, during, winters
from numpy.testing import assert_allclose, assert_array_equal
from panels import sales, split
from revised import ENGINES, by_report, reloaded, said, steps, weekly
from spark_frames import assert_same, assert_same_rows, spread, zoned

from zmscd import AutoZM, FitWarning, Panel, ZeroModifiedPoisson

pytest.importorskip("pyspark", reason="these tests need the spark extra")
pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "ignore:PySpark does not yet")
MODEL = ZeroModifiedPoisson()
SEASONAL = ZeroModifiedPoisson("lognormal", seasonality="fourier", n_harmonics=1, trend=True)
KINDS = {
    "alone": {"estimator": SEASONAL},
    "pools": {"estimator": SEASONAL, "pool_by": "shop"},
    "auto": {"estimator": AutoZM(), "standard_errors": True},
}


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


def days(times, n_series=4):
    rows = pd.MultiIndex.from_product([range(n_series), times], names=["unique_id", "ds"])
    return rows.to_frame(index=False).assign(y=np.random.default_rng(0).poisson(2, len(rows)))


@pytest.mark.parametrize("kind", KINDS)
def test_fits_updates_and_forecasts(spark, kind, tmp_path):
    past, future = split(zoned(sales(16, 36)), 2)
    train, new = split(past, 3)
    arrivals = past["unique_id"].isin(["sku-003", "sku-008"])
    train, new = train[~arrivals[train.index]], pd.concat([new[~arrivals[new.index]], past[arrivals]])
    new.loc[new["unique_id"] == "sku-003", "shop"] = "opened"
    options = {"covariates": ["price"], "exposure": "visitors", **KINDS[kind]}
    here, there = Panel(**options).fit(train), Panel(**options).fit(spread(spark, shuffled(train)))
    assert there._fitted.backend.width == 3
    assert_same(there.params_, here.params_.reset_index(), ["unique_id"])
    assert_allclose(there.score(spread(spark, new, 2)), here.score(new))
    assert_same(there.flag(new), here.flag(new))
    here.update(new)
    there.update(spread(spark, shuffled(new), 5))
    assert_same(there.predict(2, [80], X=spread(spark, future, 2)), here.predict(2, [80], X=future))
    assert_same(there.predict_total(2, X=future), here.predict_total(2, X=future))
    assert_same(there.fitted(level=80), here.fitted(level=80))
    assert there["sku-008"].params_.equals(here["sku-008"].params_)
    assert_same_rows(*(panel.predict(2, X=future, ids=["sku-008", "sku-001"]) for panel in (there, here)))
    if kind == "auto":
        assert_same(there.components(horizon=2, X=future), here.components(horizon=2, X=future))
    means = (panel.forecast(2, X=future).mean() for panel in (reloaded(there, tmp_path), here))
    assert_array_equal(*means)


def test_autozm_learns_from_the_whole_panel(spark):
    """There are more series than its sample holds, and more partitions than one task joins."""
    random = np.random.default_rng(0)
    frame = days(pd.date_range("2024", periods=21), 2200)
    frame["y"] = random.poisson(np.where(frame["ds"].dt.day_of_week == 5, 3, 1))
    train, new = split(frame, 2)
    here, there = Panel(AutoZM()).fit(train), Panel(AutoZM()).fit(spread(spark, train, 18))
    assert there._fitted.backend.width == 18
    assert_same(there.update(new).predict(7, 80), here.update(new).predict(7, 80))


def test_sums_of_groups(spark):
    rows = zoned(chain())
    rows = rows[(rows["unique_id"] != "s6") | (rows["ds"] > "2024-06-10")]  # it starts from its neighbours
    old, new = rows[rows["ds"] < "2024-07"], rows[rows["ds"] >= "2024-07"]
    new = pd.concat([new, new[new["unique_id"] == "s0"].assign(unique_id="new", store="centre")])
    here, there = (Panel(AutoZM(), groups=CHAIN_GROUPS).fit(data) for data in (old, spread(spark, old)))
    by = ["department", "store"]
    assert_same(there.predict(2, 80, by=by), here.predict(2, 80, by=by), (), 1e-6)
    here.update(new)
    there.update(spread(spark, new, 2))
    assert_same(*(panel.with_groups(panel.predict(2, 80)) for panel in (there, here)), rtol=1e-6)
    assert_same(there.predict_total(2, by="item"), here.predict_total(2, by="item"), (), 1e-6)
    assert_same(there.predict(2, 80, by=[]), here.predict(2, 80, by=[]), (), 1e-6)


@pytest.mark.parametrize("by", [None, "store"])
def test_backtests(spark, by):
    panel, rows = Panel(AutoZM(), groups=["store"], covariates=["price"]), zoned(chain())
    rows["ours"] = rows["y"].shift().mask(rows.index % 29 == 0)
    options = {"by": by, "spread": 10, "lead_time": 2, "compare": "ours", "per_group": by or "department"}
    found, expected = (
        panel.backtest(data, 3, 2, **options) for data in (spread(spark, shuffled(rows)), rows)
    )
    assert_same(found.forecasts, expected.forecasts, [by or "unique_id", "cutoff", "ds"], 1e-6)
    for name in ("overall", "per_series", "per_horizon", "per_group", "baselines"):
        assert getattr(found, name).index.tolist() == getattr(expected, name).index.tolist()
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6)
    assert found.verdict == expected.verdict and "'ours'" in found.verdict


def test_plans(spark):
    frame = zoned(sales(6, 50))
    past, future = split(frame, 8)
    items = pd.DataFrame(
        {
            "unique_id": ["sku-004", "sku-000", "sku-003"],
            "lead_time": [2, 0, 3.5],
            "service_level": [0.9, 0.95, np.nan],
            "fill_rate": [np.nan, np.nan, 0.9],
            "name": ["a", None, "c"],
            "shelf": [7, 8, 9],
        }
    )
    arrivals = zoned(pd.DataFrame({"unique_id": ["sku-003"], "ds": pd.Timestamp("2024-07"), "quantity": 4}))
    here, there = (Panel(AutoZM(), covariates=["price"]).fit(data) for data in (past, spread(spark, past)))
    found = there.plan(*(spread(spark, each, 1) for each in (items, arrivals)), X=spread(spark, future))
    assert_same(found, here.plan(items, arrivals, X=future), ())
    found, expected = (here.backtest_plan(data, items, 3) for data in (spread(spark, frame), frame))
    pd.testing.assert_frame_equal(found.curve, expected.curve)
    assert_same_rows(found.per_item.reset_index(), expected.per_item.reset_index(), ())


def test_alarms(spark):
    means = 6 * winters(176) * np.ones((6, 1))
    means[:3] *= during(176, 160, 168, 4)
    old, new = split(zoned(cases(means).assign(region=np.repeat(["north", "south"], 3 * 176))), 20)
    first, last = split(new, 14)
    here = Panel(AutoZM(), groups=["region"]).fit(old).update(first)
    there = Panel(AutoZM(), groups=["region"]).fit(spread(spark, old)).update(spread(spark, first))
    for by in (None, "region"):
        expected = here.alarms(last, by=by)
        assert 0 < expected["alarm"].mean() < 1
        assert_same(there.alarms(spread(spark, last), by=by), expected, [by or "unique_id", "ds"], 1e-6)


def test_late_reports(spark):
    reports = by_report(weekly(level=30), [0.1, 0.4, 0.3, 0.15, 0.05])
    old, new = steps(reports, 0, 45, "reported"), steps(reports, 45, 47, "reported")
    here = ENGINES["groups"](reported="reported").fit(old).update(new)
    there = ENGINES["groups"](reported="reported").fit(spread(spark, old)).update(spread(spark, new))
    assert_same(there.nowcast(), here.nowcast(), rtol=1e-5)
    assert_same(there.predict(2, by="region"), here.predict(2, by="region"), (), 1e-5)


def test_two_id_columns_a_common_end_and_levels(spark):
    frame = days(pd.date_range("2024", periods=42), 5)
    codes = frame.pop("unique_id")
    frame["a.b"] = pd.array([None, 2**53 + 1, 2**53 + 2, None, 2**53 + 1], dtype="Int64")[codes]
    frame["Y"] = np.array(list("aaabb"))[codes]
    frame["promo"] = np.where(frame.index % 3, "none", np.array(["a", "tv", "tv", "web", "tv"])[codes])
    train, future = frame[frame["ds"] < "2024-02-10"], frame[frame["ds"] >= "2024-02-10"]
    train = train[(codes[train.index] != 1) | (train["ds"] < "2024-02")]
    model, keys = ZeroModifiedPoisson(seasonality="dummies"), ["a.b", "Y", "ds"]
    options = {"id_col": keys[:2], "covariates": ["promo"], "gaps": "missing", "end": "common"}
    here, there = (Panel(model, **options).fit(data) for data in (train, spread(spark, train, 4)))
    assert {"promo[web]", "season_Tue"} < set(there.params_.columns)
    found = there.predict(2, 97.5, X=future)
    assert {row[0] for row in found.collect()} == {None, 2**53 + 1, 2**53 + 2}
    assert_same(found, here.predict(2, 97.5, X=future), [*keys, "zmscd"])


def stray():
    frame = days(pd.date_range("2024", periods=20, freq="W"))
    frame.loc[47, "ds"] += pd.Timedelta(days=3)
    return frame


@pytest.mark.parametrize(
    "frame",
    [
        stray(),
        days(["01/02/2024", "01/03/2024", "01/04/2024"]),
        days(["2024-01-01", "2024-01-02"]).assign(ds=lambda f: f["ds"].mask(f.index == 5, "soon")),
        days(pd.date_range("2024", periods=9)).assign(ds=lambda f: f["ds"].mask(f.index == 20)),
        days(range(9)).assign(y=lambda f: f["y"].mask(f.index == 31, -1)),
        days(range(9)).assign(unique_id=lambda f: f["unique_id"].astype("Int64").mask(f.index == 31)),
        days(range(9)).iloc[[*range(36), 14]],
        days(range(9)).drop(22),
        days(range(9)).rename(columns={"y": "sales"}),
        days(range(9))[:0],
    ],
)
def test_errors(spark, frame):
    with pytest.raises(ValueError) as here:
        Panel(MODEL).fit(frame)
    with pytest.raises(ValueError) as there:
        Panel(MODEL).fit(spread(spark, frame))
    assert str(there.value) == str(here.value)


def test_faults_in_later_rows_are_raised_at_once_and_change_nothing(spark):
    train, new = split(sales(5, 30), 2)
    here, there = (Panel(MODEL, covariates=["price"]).fit(data) for data in (train, spread(spark, train)))
    for call in (
        lambda panel, rows: panel.update(rows(new.assign(y=[1] * 9 + [-1]))),
        lambda panel, rows: panel.predict(2, X=rows(new[:-1])),
    ):
        with pytest.raises(ValueError) as expected:
            call(here, lambda rows: rows)
        with pytest.raises(ValueError) as found:
            call(there, lambda rows: spread(spark, rows))
        assert str(found.value) == str(expected.value)
    assert_same(there.predict(2, X=new), here.predict(2, X=new))


def test_warnings(spark):
    frame = days(pd.date_range("2024", periods=30), 9).assign(price=lambda f: f.index % 4)
    frame.loc[frame["unique_id"].isin([2, 7]), "y"] = 0
    frame.loc[frame["unique_id"] == 5, "price"] = 1
    train, new = split(frame, 3)
    train, new = train[(train["unique_id"] != 8) & (train.index != 56)], new[new["unique_id"] != 1]
    new.loc[[27, 118], "y"] = -1
    here, there = (Panel(MODEL, covariates=["price"], errors="status") for _ in range(2))
    for call, rows, words in (
        ("fit", train, "all zeros (2)"),
        ("update", new, "2 series (0, 3) hold invalid"),
    ):
        expected, rows = said(getattr(here, call), rows), spread(spark, rows, 4)
        with pytest.warns(FitWarning) as caught:
            getattr(there, call)(rows)
        assert [str(each.message) for each in caught if each.category is not FutureWarning] == [expected]
        assert words in expected


def test_a_warning_of_an_executor_reaches_the_driver(spark):
    train, future = split(sales(5, 30), 1)
    there = Panel(AutoZM(), covariates=["price"]).fit(spread(spark, train))
    with pytest.warns(FitWarning, match="'price' is 9999 in series 'sku-004'"):
        there.predict(1, X=future.assign(price=[0, 0, 0, 0, 9999]))

"""Spark's types and time zones, and what stays on its executors."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from auto_panels import chain
from panels import sales, split
from spark_frames import ZONE, assert_same, assert_same_rows, spread, zoned

from zmscd import AutoZM, Panel, ZeroModifiedPoisson

pytest.importorskip("pyspark", reason="these tests need the spark extra")
pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "ignore:PySpark does not yet")
MODEL = ZeroModifiedPoisson()


def daily(last="2024-03-29", n_series=3, n_days=200):
    """The clocks change in the past, and again two days after the last."""
    times = pd.date_range(end=last, periods=n_days)
    rows = pd.MultiIndex.from_product([range(n_series), times], names=["unique_id", "ds"])
    return rows.to_frame(index=False).assign(y=np.random.default_rng(0).poisson(2, len(rows)))


@pytest.fixture
def zone(spark):
    yield lambda name: spark.conf.set("spark.sql.session.timeZone", name)
    spark.conf.set("spark.sql.session.timeZone", ZONE)


@pytest.mark.parametrize("name", [ZONE, "GMT+5:30"])
def test_midnights_stay_midnights_in_the_zone_of_the_session(spark, zone, name):
    zone(name)
    rows = spread(spark, daily().astype({"ds": str})).selectExpr("unique_id", "timestamp(ds) ds", "y")
    forecasts = Panel(MODEL).fit(rows).predict(4)
    assert dict(forecasts.dtypes)["ds"] == "timestamp"
    shown = sorted(row[0] for row in forecasts.selectExpr("string(ds)").distinct().collect())
    assert shown == [f"2024-{day} 00:00:00" for day in ("03-30", "03-31", "04-01", "04-02")]


def test_a_zone_that_only_java_knows_is_named(spark, zone):
    rows = spread(spark, zoned(daily()))
    zone("PST")
    with pytest.raises(ValueError, match=r"time zone 'PST'. Set spark.sql.session.timeZone"):
        Panel(MODEL).fit(rows)


@pytest.mark.parametrize(
    ("columns", "types", "first_time"),
    [
        (["int(unique_id)", "date(ds)", "cast(y as decimal(12, 2))"], ["int", "date"], "2024-03-30"),
        (["string(unique_id)", "ds", "float(y)"], ["string", "timestamp_ntz"], "2024-03-30 00:00:00"),
        (["cast(unique_id as decimal(9))", "unix_date(date(ds))", "y"], ["decimal(9,0)", "int"], "19812"),
        (
            ["unique_id", "date_format(ds, 'dd/MM/yyyy')", "y"],
            ["bigint", "timestamp_ntz"],
            "2024-03-30 00:00:00",
        ),
    ],
)
def test_types(spark, columns, types, first_time):
    rows = spread(spark, daily()).selectExpr(*columns).toDF("unique_id", "ds", "y")
    forecasts = Panel(MODEL).fit(rows).predict(1)
    assert [kind for _, kind in forecasts.dtypes] == [*types, "double"]
    found = sorted(forecasts.selectExpr("unique_id", "string(ds)", "zmscd").collect())
    assert [(Decimal(key), time) for key, time, _ in found] == [(key, first_time) for key in range(3)]
    assert [row[2] for row in found] == Panel(MODEL).fit(daily()).predict(1)["zmscd"].tolist()


def test_null_is_a_missing_count_and_a_missing_result(spark):
    frame = daily().astype({"y": "Int64"})
    frame.loc[(frame["unique_id"] == 1) | (frame.index % 7 == 0), "y"] = None
    forecasts = Panel(MODEL).fit(spread(spark, frame)).predict(1)
    assert_same(forecasts, Panel(MODEL).fit(frame).predict(1))
    assert [row[0] for row in forecasts.where("zmscd is null").collect()] == [1]


def test_frames_of_either_kind_follow_a_fit_of_the_other(spark):
    train, new = split(daily("2024-04-02"), 4)
    expected = Panel(MODEL).fit(zoned(train)).update(zoned(new)).predict(2)
    there = Panel(MODEL).fit(spread(spark, zoned(train)))
    assert_same(there.update(new).predict(2), expected)  # as in Spark, times without a zone are in its own
    here = Panel(MODEL).fit(zoned(train)).update(spread(spark, zoned(new)))
    assert_same_rows(here.predict(2), expected)


def test_one_series_is_fitted_on_the_driver(spark):
    frame = zoned(daily(n_series=1).drop(columns="unique_id"))
    found, expected = (
        Panel(MODEL, id_col=None).fit(data).predict(4) for data in (spread(spark, frame), frame)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_many_rows_make_more_partitions_and_keep_their_numbers(spark):
    rows = spark.range(2_100_000, numPartitions=1).selectExpr("id div 1000 unique_id", "id % 1000 ds", "id")
    assert Panel(MODEL).fit(rows.selectExpr("*", "id % 3 y"))._fitted.backend.width == 2
    with pytest.raises(ValueError, match="row 2050000"):
        Panel(MODEL).fit(rows.selectExpr("*", "if(id = 2050000, -1, 1) y"))


def test_the_frame_is_read_once_and_forecasts_wait_for_an_action(spark, tmp_path, monkeypatch):
    frame = sales(5, 30)
    frame.astype({"ds": "M8[us]"}).to_parquet(tmp_path / "counts.parquet")
    panel = Panel(AutoZM()).fit(spark.read.parquet(str(tmp_path / "counts.parquet")))
    (tmp_path / "counts.parquet").unlink()
    with monkeypatch.context() as patch:
        for action in ("toArrow", "collect", "localCheckpoint"):
            patch.setattr(type(spark.range(1)), action, lambda *_, **__: pytest.fail("computed too early"))
        results = panel.predict(2, 80), panel.predict_total(2), panel.params_, panel.fitted()
    results[0].write.parquet(str(tmp_path / "forecasts"))
    assert_same_rows(pd.read_parquet(tmp_path / "forecasts"), Panel(AutoZM()).fit(frame).predict(2, 80))
    assert [each.count() for each in results] == [10, 5, 5, len(frame)]


def test_a_checkpoint_folder_is_used(spark, tmp_path):
    if not hasattr(spark, "_jsc"):
        pytest.skip("a client of Spark Connect cannot set the folder")
    spark.sparkContext.setCheckpointDir(str(tmp_path))
    try:
        forecasts = Panel(MODEL).fit(spread(spark, daily())).predict(1)
    finally:
        spark.sparkContext._jsc.sc().setCheckpointDir(None)
    assert_same(forecasts, Panel(MODEL).fit(daily()).predict(1))
    assert list(tmp_path.rglob("part-*"))


def test_the_counts_never_come_to_the_driver(spark, monkeypatch):
    """No value that the driver unpacks holds a run of any series' counts, in any type of number."""
    from zmscd._panel.backends import spark_tasks

    frame = chain(4, 6, 60).assign(y=lambda f: f["y"] + 1 + f.index % 5)
    train, new = split(frame, 12)
    items, received = pd.DataFrame({"unique_id": ["s1"], "lead_time": 2, "fill_rate": 0.9}), []
    decompress = spark_tasks.pa.decompress
    monkeypatch.setattr(
        "pyarrow.decompress", lambda *each: received.append(decompress(*each)) or received[-1]
    )

    def have_come():
        runs = frame["y"].to_numpy().reshape(-1, 6)
        patterns = [run.astype(kind).tobytes() for run in runs for kind in ("f8", "f4", "i8", "i4")]
        return any(pattern in data for data in map(bytes, received) for pattern in patterns)

    panel = Panel(AutoZM(), groups=["store"]).fit(spread(spark, train))
    panel.alarms(spread(spark, new))
    panel.update(spread(spark, new)).predict(2, by="store")
    panel.predict(2), panel.plan(items), panel.components()
    panel.backtest(spread(spark, frame), 6, compare="visitors", per_group="department")
    assert received and not have_come()
    panel.fitted(ids=["s1"])  # which asks for them
    assert have_come()

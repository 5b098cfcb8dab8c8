"""Frames as users hold them, through a panel and back."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import TRUTH, long_frame, sales, series, split
from utilsforecast import losses
from utilsforecast.evaluation import evaluate

from zmscd import Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


@pytest.fixture(params=["ef", "ml"])
def estimator(request):
    return ZeroModifiedPoisson(method=request.param)


@pytest.mark.parametrize("kind", ["string", "object", "int32", "category"])
def test_order_and_the_type_of_ids_do_not_matter(estimator, kind):
    frame = sales(4)
    expected = Panel(estimator).fit(frame).predict(2)
    ids = frame["unique_id"].str[4:].astype(kind)
    panel = Panel(estimator).fit(frame.assign(unique_id=ids).sample(frac=1, random_state=0))
    result = panel.predict(2)
    assert result["unique_id"].dtype == panel.params_.index.dtype == ids.dtype
    pd.testing.assert_frame_equal(result.iloc[:, 1:], expected.iloc[:, 1:], check_exact=True)


def test_dates_without_a_row_need_a_choice(estimator):
    y = np.r_[2, series(58), 3]
    log = long_frame({"a": y}, freq="D").query("y > 0")
    with pytest.raises(ValueError, match=r'gaps="zero".*gaps="missing"'):
        Panel(estimator).fit(log)
    for gaps, filled in (("zero", y), ("missing", np.where(y > 0, y, np.nan))):
        result = Panel(estimator, gaps=gaps).fit(log).predict(2)
        assert_array_equal(result["zmscd"], estimator.fit(filled).predict(2))


def test_a_repeated_date_is_named(estimator):
    frame = sales(2)
    with pytest.raises(ValueError, match=r"sku-001.*2024-12-01"):
        Panel(estimator).fit(pd.concat([frame, frame[-1:]]))


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-01-31", periods=40, freq="ME"),
        pd.date_range("2020-04-20", periods=40, freq="W-MON"),
        pd.date_range("2024-01-01", periods=40, freq="B"),
        pd.date_range("2024-02-23", periods=40, freq="D", tz="Europe/Berlin"),
        pd.date_range("2024-10-25 13:00", periods=40, freq="h", tz="Europe/Berlin"),
        pd.period_range("2015Q1", periods=40, freq="Q"),
        pd.Index(np.arange(1900, 2100, 5)),
    ],
    ids=["month ends", "weeks", "business days", "spring", "autumn", "periods", "integers"],
)
def test_future_stamps_continue_the_pattern(estimator, times):
    y = series(35)
    panel = Panel(estimator).fit(pd.DataFrame({"unique_id": "a", "ds": times[:35], "y": y}))
    assert panel.predict(5)["ds"].tolist() == times[35:].tolist()
    assert panel["a"].predict(5).index.tolist() == times[35:].tolist()
    assert estimator.fit(pd.Series(y, times[:35].tolist())).predict(5).index.tolist() == times[35:].tolist()


def test_columns_have_any_names_and_others_are_ignored():
    frame = sales(3)
    expected = Panel(ZeroModifiedPoisson()).fit(frame[["unique_id", "ds", "y"]]).predict(2)
    names = {"unique_id": "item", "ds": "month", "y": "sold"}
    panel = Panel(ZeroModifiedPoisson(), id_col="item", time_col="month", target_col="sold")
    pd.testing.assert_frame_equal(
        panel.fit(frame.rename(columns=names)).predict(2), expected.rename(columns=names)
    )


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas], ids=["polars", "pyarrow"])
def test_results_come_in_the_inputs_library(convert):
    train, test = split(sales(4), 3)
    new, future = split(test, 2)

    def results(convert):
        panel = Panel(ZeroModifiedPoisson(), covariates=["price"], exposure="visitors").fit(convert(train))
        flags = panel.flag(convert(new))
        panel.update(convert(new))
        backtest = panel.backtest(convert(train), 2, 2).forecasts
        return flags, panel.predict(2, 80, X=convert(future)), panel.predict_total(2, X=future), backtest

    for result, expected in zip(results(convert), results(lambda frame: frame), strict=True):
        assert type(result) is type(convert(train))
        pd.testing.assert_frame_equal(result.to_pandas(), expected, check_dtype=False)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_utilsforecast_reads_the_forecasts(library):
    frame = sales(4)[["unique_id", "ds", "y"]]
    convert = pl.from_pandas if library == "polars" else lambda frame: frame
    backtest = Panel(ZeroModifiedPoisson()).backtest(frame, 6, level=80)
    train, test = map(convert, split(frame, 6))
    forecasts = Panel(ZeroModifiedPoisson()).fit(train).predict(6, level=[80])
    joined = (forecasts.join if library == "polars" else forecasts.merge)(test, on=["unique_id", "ds"])
    scores = evaluate(joined, [losses.rmse, losses.coverage], level=[80])
    scores = (scores.to_pandas() if library == "polars" else scores).set_index(["metric", "unique_id"])[
        "zmscd"
    ]
    assert_allclose(scores["coverage_level80"].sort_index(), backtest.per_series["coverage-80"])
    again = evaluate(backtest.forecasts.drop(columns="cutoff"), [losses.rmse], level=[80])
    assert_allclose(scores["rmse"].sort_index(), again["zmscd"])


@pytest.mark.parametrize("season_length", [None, 12])
def test_a_fit_takes_little_memory_beyond_its_input(season_length):
    Y = np.tile(TRUTH.simulate(200, n_series=50, random_state=0), (160, 1))
    frame = pd.DataFrame({"unique_id": np.repeat(np.arange(8000), 200), "ds": np.tile(np.arange(200), 8000)})
    frame["y"] = Y.ravel()
    panel = Panel(ZeroModifiedPoisson(season_length=season_length), n_jobs=1)
    tracemalloc.start()
    try:
        output = panel.fit(frame).predict(12).memory_usage().sum()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - output < frame.memory_usage().sum() / 2


@pytest.mark.parametrize("name", ["syph", "carparts", "flu_bybw", "hospital"])
def test_real_panels_get_finite_forecasts(data_dir, name):
    frame = pd.read_csv(data_dir / f"{name}.csv")
    forecasts = Panel(ZeroModifiedPoisson()).fit(frame).predict(4, level=90)
    assert len(forecasts) == 4 * frame["unique_id"].nunique()
    assert np.isfinite(forecasts.iloc[:, 2:]).all(axis=None)

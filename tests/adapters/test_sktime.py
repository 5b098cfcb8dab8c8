"""The forecaster gives the results of a Panel, in sktime's shapes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from auto_panels import chain, shops
from numpy.testing import assert_allclose, assert_array_equal

from zmscd import AutoZM, FitWarning, Panel, ZeroModifiedPoisson

pytest.importorskip("sktime", reason="these tests need the sktime extra")
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter

from zmscd.adapters.sktime import ZMSCDForecaster

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
ROWS = shops(5, 70)
KEYS, COLUMNS = ["unique_id", "ds"], ["price", "promotion", "visitors"]
PAST, NEW, FUTURE = (
    ROWS[(ROWS.index % 70 >= a) & (ROWS.index % 70 < b)] for a, b in [(0, 60), (60, 66), (66, 70)]
)
SHOPS = Panel(AutoZM(), covariates=["price", "promotion"], exposure="visitors")


def y_of(rows):
    return rows.set_index(KEYS)[["y"]]


def X_of(rows):
    return rows.set_index(KEYS)[COLUMNS]


def fitted(rows=PAST):
    return ZMSCDForecaster(Panel(AutoZM(), exposure="visitors")).fit(y_of(rows), X_of(rows))


def assert_same(found, expected, columns):
    assert found.index.tolist() == expected.set_index(KEYS).index.tolist() and found.index.names == KEYS
    assert_allclose(found, expected[columns], rtol=1e-12)


def test_a_panel_is_fitted_whole_with_its_calendar_and_covariates():
    forecaster, fh, X = fitted(), [1, 2, 3, 4, 5, 6], X_of(NEW)
    expected = SHOPS.fit(PAST).predict(6, 80, quantiles=[0.95], X=NEW)
    assert_same(forecaster.predict(fh, X), expected, ["zmscd"])
    assert_same(forecaster.predict_interval(fh, X, 0.8), expected, ["zmscd-lo-80", "zmscd-hi-80"])
    assert_same(forecaster.predict_quantiles(fh, X, 0.95), expected, ["zmscd-q-95"])
    assert_array_equal(forecaster.predict_var(fh, X)["y"], SHOPS.forecast(6, X=NEW).var().ravel())
    some = expected[expected["ds"].isin(pd.to_datetime(["2024-03-02", "2024-03-05"]))]
    absolute = ForecastingHorizon(pd.DatetimeIndex(some["ds"].unique()), is_relative=False)
    for horizon in ([2, 5], absolute):
        assert_same(forecaster.predict(horizon, X), some, ["zmscd"])


def test_the_past_has_one_step_forecasts():
    rows = PAST[(PAST["unique_id"] != "s1") | (PAST["ds"] > "2024-02-27")]
    expected = SHOPS.fit(rows).fitted(level=80).query("ds >= '2024-02-27'")
    forecaster = pickle.loads(pickle.dumps(fitted(rows)))
    found = forecaster.predict_interval([-2, -1, 0, 1], X_of(NEW), 0.8)
    assert found.index[found.isna().any(axis=1)].tolist() == [("s1", pd.Timestamp("2024-02-27"))]
    assert_same(found.dropna().drop(NEW["ds"].min(), level="ds"), expected, ["zmscd-lo-80", "zmscd-hi-80"])


@pytest.mark.parametrize("resent", [False, True])
def test_an_update_moves_on_or_estimates_again(resent):
    both = pd.concat([PAST, NEW]).sort_index()
    sent = both if resent else NEW
    for again, panel in ((False, lambda: SHOPS.fit(PAST).update(NEW)), (True, lambda: SHOPS.fit(both))):
        forecaster = fitted().update(y_of(sent), X_of(ROWS), update_params=again)
        assert_same(forecaster.predict([1, 2], X_of(FUTURE)), panel().predict(2, X=FUTURE), ["zmscd"])


def test_an_update_of_the_past_estimates_again_and_sees_nothing_after_its_cutoff():
    early = PAST[PAST["ds"] <= "2024-02-10"]
    early = early.assign(y=early["y"] + (early["ds"] == "2024-02-10"))
    last = early[early["ds"] == "2024-02-10"]
    with pytest.warns(UserWarning, match="changes the past"):
        forecaster = fitted().update(y_of(last), X_of(last), update_params=False)
    assert_same(forecaster.predict([1], X_of(ROWS)), SHOPS.fit(early).predict(1, X=ROWS), ["zmscd"])


@pytest.mark.parametrize("again", [False, True])
def test_a_failed_update_changes_nothing(again):
    forecaster = fitted()
    with pytest.raises(ValueError, match="negative"):
        forecaster.update(y_of(NEW) - 50, X_of(NEW), update_params=again)
    with pytest.raises(ValueError, match="had the column 'price' in X"):
        forecaster.update(y_of(NEW), update_params=again)
    assert forecaster.cutoff[0] == PAST["ds"].max()
    assert_same(forecaster.predict([1], X_of(NEW)), SHOPS.fit(PAST).predict(1, X=NEW), ["zmscd"])


def test_levels_of_a_hierarchy_serve_as_groups():
    rows, keys = chain(), ["store", "item", "ds"]
    panel = Panel(AutoZM(), groups=["store"])
    forecaster = ZMSCDForecaster(panel).fit(rows.set_index(keys).sort_index()[["y"]])
    assert not hasattr(panel, "params_") and panel.id_col == "unique_id"
    expected = panel.set_params(id_col=keys[:2]).fit(rows)
    pd.testing.assert_series_equal(
        forecaster.predict([1, 2])["y"], expected.predict(2).set_index(keys)["zmscd"], check_names=False
    )
    pd.testing.assert_frame_equal(forecaster.panel_.predict(2, by="store"), expected.predict(2, by="store"))


def test_steps_without_a_row_are_missing_unless_the_panel_says_otherwise():
    log = PAST[(PAST["y"] > 1) & ((PAST["unique_id"] != "s0") | (PAST["ds"] < "2024-02-20"))]
    n_steps = (PAST["ds"] >= PAST["unique_id"].map(log.groupby("unique_id")["ds"].min())).sum()
    with pytest.warns(FitWarning, match=f"^{n_steps - len(log)} steps up to the cutoff have no row"):
        missing = ZMSCDForecaster().fit(y_of(log))
    zero = ZMSCDForecaster(Panel(AutoZM(), gaps="zero")).fit(y_of(log))
    for forecaster, gaps in ((missing, "missing"), (zero, "zero")):
        expected = Panel(AutoZM(), gaps=gaps, end="common").fit(log).predict(2)
        assert_same(forecaster.predict([1, 2]), expected, ["zmscd"])


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 45),
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.date_range("2020-01-01", periods=40, freq="MS"),
        pd.date_range("2020-01-01", periods=40, freq="B"),
        pd.DatetimeIndex(pd.date_range("2020-01-06", periods=40, freq="7D").tolist()),
        pd.date_range("2024-02-22", periods=40, tz="Europe/Berlin"),
    ],
    ids=lambda index: str(index[-1]),
)
def test_one_series_with_any_index(index):
    counts = np.random.default_rng(0).poisson(3, 40)
    y, X = pd.Series(counts, index, name="ds"), pd.DataFrame({"y": np.arange(40) % 2, 0: counts > 3}, index)
    found = ZMSCDForecaster(ZeroModifiedPoisson()).fit(y[:37], X.iloc[:37]).predict([1, 2, 3], X.iloc[37:])
    assert found.name == "ds" and found.index.tolist() == index[37:].tolist()
    plain = X.to_numpy(float)
    assert_allclose(found, ZeroModifiedPoisson().fit(plain[:37], counts[:37]).forecast(3, plain[37:]).mean())


def test_fractions_are_refused_or_rounded():
    y = pd.Series([0, 2.4, 1, 3.7, 0, 1] * 5)
    with pytest.raises(ValueError, match="fractional"):
        ZMSCDForecaster().fit(y)
    found = ZMSCDForecaster(fractions="round").fit(y).predict([1])
    assert found.equals(ZMSCDForecaster().fit(y.round()).predict([1]))


def test_clear_errors():
    y = pd.Series([0, 2, 1, 3] * 5, pd.date_range("2024-01-01", periods=20, freq="W-MON"))
    with pytest.raises(ValueError, match="fractions must be"):
        ZMSCDForecaster(fractions="floor").fit(y)
    with pytest.raises((TypeError, ValueError), match="estimator"):
        ZMSCDForecaster("auto").fit(y)
    forecaster = ZMSCDForecaster().fit(y)
    with pytest.raises(ValueError, match="2024-05-21 00:00:00, which is not one of"):
        forecaster.predict(ForecastingHorizon(pd.DatetimeIndex(["2024-05-21"]), is_relative=False))
    with pytest.raises(NotImplementedError, match="probability of each count"):
        forecaster.predict_proba([1])


def test_sktimes_evaluation_scores_the_forecasts_of_a_backtest():
    splitter = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=64, step_length=3)
    scores = evaluate(
        ZMSCDForecaster(), splitter, y_of(ROWS), scoring=MeanAbsoluteError(), error_score="raise"
    )
    rows = Panel(AutoZM()).backtest(ROWS, 3, 2).forecasts
    assert_allclose(
        scores["test_MeanAbsoluteError"], (rows["y"] - rows["zmscd"]).abs().groupby(rows["cutoff"]).mean()
    )

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from panels import TRUTH, long_frame, one, sales, series, split
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import zmscd
from zmscd import Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
COLUMNS = {"covariates": ["price"], "exposure": "visitors"}


@pytest.fixture(params=["ef", "ml"])
def method(request):
    return request.param


def test_the_layout_of_results():
    panel = Panel(ZeroModifiedNegativeBinomial()).fit(sales(3)[::-1])
    assert list(panel.params_) == ["omega", "rho", "mu", "sigma2", "beta", "p", "a", "status"]
    assert list(panel.params_.index) == list(panel) == ["sku-000", "sku-001", "sku-002"]
    assert "sku-001" in panel and "sku-9" not in panel
    table, forecast = panel.predict(4, level=[95, 80]), panel.forecast(4)
    bounds = ["zmscd-lo-95", "zmscd-lo-80", "zmscd-hi-80", "zmscd-hi-95"]
    assert list(table) == ["unique_id", "ds", "zmscd", *bounds]
    assert forecast.mean().shape == (3, 4)
    assert_array_equal(table["zmscd"], forecast.mean().ravel())
    assert_array_equal(table[["zmscd-lo-80", "zmscd-hi-80"]].T, np.reshape(forecast.interval(0.8), (2, -1)))


def test_every_call_equals_that_of_the_series_alone(method):
    estimator = ZeroModifiedPoisson(method=method, season_length=12, n_harmonics=1, trend=True)
    train, later = split(sales(3), 8)
    new, future = split(later, 3)
    panel = Panel(estimator, **COLUMNS).fit(train)
    score, scores = panel.score(new), []
    forecasts = panel.update(new).predict(3, X=future)
    for name in panel:
        a, b, c = (one(part, name) for part in (train, new, future))
        alone = clone(estimator).fit(a[["price"]], a["y"], exposure=a["visitors"])
        scores.append(alone.score(b[["price"]], b["y"], exposure=b["visitors"]))
        expected = alone.update(b[["price"]], b["y"], exposure=b["visitors"]).predict(
            c[["price"]], exposure=c["visitors"]
        )
        assert_allclose(panel.params_.loc[name].drop("status").astype(float), alone.params_, rtol=1e-9)
        assert_allclose(one(forecasts, name)["zmscd"], expected, rtol=1e-9)
        member = panel[name]
        pd.testing.assert_series_equal(member.predict(c[["price"]], exposure=c["visitors"]), expected)
        pd.testing.assert_series_equal(
            member.filtered_intensity_, alone.filtered_intensity_, check_freq=False
        )
        assert_allclose(member.aic_, alone.aic_)
    assert_allclose(score, np.mean(scores))


def test_an_array_has_one_row_a_series():
    Y = TRUTH.simulate(80, n_series=3, random_state=0).astype(float)
    Y[1, :20] = np.nan
    X, exposure = np.random.default_rng(0).normal(size=(3, 82, 1)), np.linspace(1, 2, 82)
    panel = Panel(ZeroModifiedPoisson()).fit(Y[:, :70], X=X[:, :70], exposure=exposure[:70])
    panel.update(Y[:, 70:], X=X[:, 70:80], exposure=exposure[70:80])
    table = panel.predict(2, X=X[:, 80:], exposure=exposure[80:])
    alone = (
        ZeroModifiedPoisson()
        .fit(X[1, :70], Y[1, :70], exposure[:70])
        .update(X[1, 70:80], Y[1, 70:], exposure[70:80])
    )
    assert table["ds"].tolist() == [80, 81] * 3
    assert_allclose(one(table, 1)["zmscd"], alone.predict(X[1, 80:], exposure=exposure[80:]))
    assert type(panel[1].filtered_intensity_) is np.ndarray
    with pytest.raises(ValueError, match="fit had none"):
        Panel(ZeroModifiedPoisson()).fit(Y).update(Y, exposure=2)


def test_an_update_moves_some_series_and_fits_new_ones(method):
    estimator = ZeroModifiedPoisson(method=method, trend=True)
    frame = long_frame({"b": series(50, 1), "d": series(40, 2), "e": np.r_[[np.nan] * 10, series(40, 3)]})
    first, rest = frame.query("ds < '2020-11' or (unique_id != 'e' and ds < '2023-05')"), None
    rest = pd.concat([frame.drop(first.index), long_frame({"a": series(30, 4), "c": series(30, 5)})])
    panel = Panel(estimator).fit(first)
    before = panel.predict(2)
    after = panel.update(rest).predict(2)
    assert list(panel) == list("abcde")
    assert_frame_equal(one(after, "d"), one(before, "d"))
    moved = clone(estimator).fit(one(first, "b")["y"]).update(one(rest, "b")["y"])
    assert_allclose(one(after, "b")["zmscd"], moved.predict(2))
    for name in "ace":
        alone = clone(estimator).fit(one(pd.concat([first, rest]), name)["y"])
        assert one(after, name).index.equals(alone.predict(2).index)
        assert_allclose(one(after, name)["zmscd"], alone.predict(2), rtol=1e-3)
        assert len(panel[name].filtered_intensity_) == len(alone.filtered_intensity_)


def test_a_failed_update_changes_nothing():
    train, new = split(sales(3), 4)
    panel = Panel(ZeroModifiedPoisson()).fit(train)
    before = panel.predict(2)
    for rows, message in [
        (new.assign(y=np.r_[new["y"][:-1], -1]), "negative"),
        (pd.concat([new, train[-1:]]), "overlap"),
        (new.iloc[1:], "gaps="),
        (new.drop(columns="y"), "no count column"),
    ]:
        with pytest.raises(ValueError, match=message):
            panel.update(rows)
    assert_frame_equal(panel.update(new[:0]).predict(2), before)


def test_invalid_new_rows_do_not_cost_a_series_its_model():
    train, new = split(sales(2), 2)
    panel = Panel(ZeroModifiedPoisson(), errors="status").fit(train)
    expected = one(panel.predict(3), "sku-001")[2:]
    with pytest.warns(zmscd.FitWarning, match="'sku-001'.*taken as missing"):
        panel.update(new.assign(y=[1, 2, 3, -4]))
    assert_frame_equal(one(panel.predict(1), "sku-001"), expected)


def test_a_score_says_what_it_leaves_out():
    train, new = split(sales(3), 4)
    panel = Panel(ZeroModifiedPoisson()).fit(train.query("unique_id != 'sku-000'"))
    with pytest.warns(zmscd.FitWarning, match="leaves out 4 counts"):
        assert panel.score(new) == panel.score(new.query("unique_id != 'sku-000'"))
    with pytest.raises(ValueError, match="nothing to score"):
        panel.score(new.query("unique_id == 'sku-000'"))


@pytest.mark.parametrize("change", [lambda y: y[:3].fill(9), lambda y: y.sort(), lambda y: y[:1].fill(-1)])
def test_a_member_never_shows_a_history_that_has_changed(method, change):
    Y = TRUTH.simulate(60, n_series=2, random_state=0)
    panel = Panel(ZeroModifiedPoisson(method=method)).fit(Y)
    expected = panel[0].predict(2)
    change(Y[0])
    assert_array_equal(panel[0].predict(2), expected)
    with pytest.raises(NotFittedError, match="input has changed"):
        _ = panel[0].filtered_intensity_
    assert len(panel[1].filtered_intensity_) == 60


def test_unknown_ids_and_unfitted_panels():
    panel = Panel(ZeroModifiedPoisson())
    with pytest.raises(NotFittedError):
        panel.predict(1)
    panel.fit(sales(3))
    with pytest.raises(KeyError, match="sku-9"):
        panel["sku-9"]
    with pytest.raises(ValueError, match="Only a pooled panel"):
        panel.predict(1, ids=["sku-9"])
    assert_array_equal(panel.forecast(2, ids=["sku-002", "sku-000"]).mean(), panel.forecast(2).mean()[[2, 0]])
    with pytest.raises(TypeError, match="estimator must be"):
        Panel(ZeroModifiedPoisson).fit(sales(1))


def test_lead_time_quantiles_match_simulated_paths(method):
    panel = Panel(ZeroModifiedPoisson(method=method)).fit(sales(2))
    table = panel.predict_total(4, [0.5, 0.975])
    assert list(table) == ["unique_id", "ds", "zmscd", "zmscd-q-50", "zmscd-q-97.5"]
    assert (table["ds"] == "2025-04-01").all()
    totals = panel.forecast(4).rvs(20_000, random_state=0).sum(axis=-1)
    assert_allclose(table["zmscd"], panel.forecast(4).mean().sum(axis=1), rtol=1e-3)
    assert_allclose(table.iloc[:, 3:].T, np.quantile(totals, [0.5, 0.975], axis=0), atol=1.5)
    with pytest.raises(ValueError, match="probability"):
        panel.predict_total(4, 95)


def test_outbreaks_and_stock_outs_are_flagged(method):
    y = np.random.default_rng(0).poisson(30, 100)
    panel = Panel(ZeroModifiedPoisson(method=method)).fit(long_frame({"a": y, "b": y}))
    new = long_frame({"a": [30, np.nan, 90], "b": [5], "c": [1]}, start="2028-05-01")
    table = panel.flag(new)
    assert table["flag"].tolist() == ["normal", "high", "low", "no model"]
    assert table[["unique_id", "ds", "y"]].equals(new.dropna().reset_index(drop=True))
    forecast = panel["a"].forecast(1)
    expected = [forecast.mean(), forecast.cdf(30), 1 - forecast.cdf(29)]
    assert_allclose(table.loc[0, ["zmscd", "p_low", "p_high"]].astype(float), np.ravel(expected), rtol=1e-4)


def test_flags_keep_their_level():
    Y = TRUTH.simulate(700, n_series=40, random_state=0)
    flags = Panel(ZeroModifiedPoisson()).fit(Y[:, :600]).flag(Y[:, 600:], level=90)["flag"]
    assert 0.02 < (flags == "high").mean() < 0.06 and (flags == "low").mean() < 0.05

"""Held coefficients, covariates of the zero part, and forecasts that allow for the estimates' error."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from panels import one, sales, split
from scipy import special
from sklearn.exceptions import NotFittedError

import zmscd
from zmscd import Model, Panel, ZeroModifiedPoisson
from zmscd.families import Poisson
from zmscd.intensities import LogNormalPAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_a_held_coefficient_acts_as_an_exposure(method, tmp_path):
    rows = one(sales(1, 200), "sku-000")
    X, y = rows[["visitors", "price"]], rows["y"]
    held = ZeroModifiedPoisson(method=method, fixed={"price": -0.4}).fit(X, y)
    offset = ZeroModifiedPoisson(method=method).fit(X[["visitors"]], y, np.exp(-0.4 * X["price"]))
    assert held.params_["price"] == pytest.approx(-0.4, rel=1e-12) and held.bse_["price"] == 0
    assert_allclose(held.bse_.drop("price"), offset.bse_, rtol=2e-2)
    assert_allclose(held.params_.drop("price"), offset.params_, rtol=5e-3)
    assert held.aic_ == pytest.approx(offset.aic_, abs=0.05)
    zmscd.save(held, tmp_path / "model.zmscd")
    assert zmscd.load(tmp_path / "model.zmscd").aic_ == held.aic_


def test_coefficients_are_held_by_the_names_that_params_shows(tmp_path):
    frame = sales(2).rename(columns={"price": "rho"})
    fixed = {"coef_rho": 0.1, "rho": 0.5, "trend": 0}
    panel = Panel(ZeroModifiedPoisson(fixed=fixed, trend=True), covariates=["rho"]).fit(frame)
    assert_allclose(panel.params_[list(fixed)], [list(fixed.values())] * 2)
    with pytest.raises(ValueError, match="pooled fit cannot hold"):
        panel.set_params(pooled=True).fit(frame)
    numbered = ZeroModifiedPoisson(fixed={0: 0.25}).fit(pd.DataFrame({0: frame["rho"]}), frame["y"])
    zmscd.save(numbered, tmp_path / "model.zmscd")
    assert zmscd.load(tmp_path / "model.zmscd").fixed == {0: 0.25}
    for fixed, message in [({"prize": 0}, "unknown parameter 'prize'.*x0"), ({"x0": np.inf}, "numbers")]:
        with pytest.raises(ValueError, match=message):
            ZeroModifiedPoisson(fixed=fixed).fit(frame[["rho"]].to_numpy(), frame["y"])


def test_parameter_uncertainty_is_the_same_for_a_panel_and_its_series(tmp_path):
    past, future = split(sales(2, 36), 3)
    train, new = split(past, 2)
    panel = Panel(ZeroModifiedPoisson(), covariates=["price"]).fit(train).update(new)
    wide = panel.forecast(3, X=future, parameter_uncertainty=True)
    assert (wide.total().var() > panel.forecast(3, X=future).total().var()).all()
    assert_allclose(panel.predict(3, X=future, parameter_uncertainty=True)["zmscd"], wide.mean().ravel())
    totals = panel.predict_total(3, 0.95, X=future, ids=["sku-001"], parameter_uncertainty=True)
    assert totals["zmscd-q-95"].item() == wide.total().ppf(0.95)[1]
    train, new, future = (one(rows, "sku-001") for rows in (train, new, future))
    alone = ZeroModifiedPoisson().fit(train[["price"]], train["y"]).update(new[["price"]], new["y"])
    assert_allclose(alone.predict(future[["price"]], parameter_uncertainty=True), wide.mean()[1], rtol=1e-6)
    assert_allclose(
        alone.predict(future[["price"]][1:], parameter_uncertainty=True), wide.mean()[1, 1:], rtol=0.02
    )
    zmscd.save(alone, tmp_path / "model.zmscd")
    with pytest.raises(NotFittedError, match="needs the series' counts"):
        zmscd.load(tmp_path / "model.zmscd").forecast(X=future[["price"]], parameter_uncertainty=True)
    with pytest.raises(ValueError, match="True or False"):
        alone.forecast(X=future[["price"]], parameter_uncertainty="yes")


@pytest.mark.parametrize("kind", ["str", "category", "polars"])
def test_text_and_categories_become_named_dummies(kind, tmp_path):
    rows = one(sales(1, 120), "sku-000")
    X = rows[["price"]].assign(offer=np.resize(["none", "tv", "coupon"], 120))
    dummies = pd.get_dummies(X, drop_first=True, dtype=float)
    X = pl.from_pandas(X) if kind == "polars" else X.astype({"offer": kind})
    named, plain = (ZeroModifiedPoisson().fit(each[:110], rows["y"][:110]) for each in (X, dummies))
    assert list(named.params_.index[-3:]) == ["price", "offer[none]", "offer[tv]"]
    assert named.n_features_in_ == 2 and list(named.feature_names_in_) == ["price", "offer"]
    assert_allclose(named.params_, plain.params_)
    zmscd.save(named, tmp_path / "model.zmscd")
    expected = plain.update(dummies[110:119], rows["y"][110:119]).predict(dummies[119:])
    for each in (zmscd.load(tmp_path / "model.zmscd"), pickle.loads(pickle.dumps(named))):
        assert_allclose(each.update(X[110:119], rows["y"][110:119]).predict(X[119:]), expected)
    held = ZeroModifiedPoisson(fixed={"offer": 0}).fit(X, rows["y"])
    assert held.coef_[0] != 0 and held.coef_[1:].tolist() == [0, 0]
    with pytest.raises(ValueError, match=r"'radio', which the fit did not see.*'tv'$"):
        named.predict(pd.DataFrame({"price": [1], "offer": ["radio"]}))


def closures(n=600):
    """A closure makes excess zeros far more likely, and leaves the intensity alone."""
    random = np.random.default_rng(3)
    X = pd.DataFrame({"price": random.normal(size=n), "closed": random.integers(0, 2, n).astype(float)})
    y = Model(Poisson(0), LogNormalPAR(0.7, 1.5, 0.4)).simulate(
        n, exposure=np.exp(-0.3 * X["price"]), random_state=3
    )
    return X, pd.Series(np.where(random.random(n) < special.expit(-2 + 3 * X["closed"]), 0, y))


def test_omega_follows_its_covariates_through_forecasts_updates_and_saving(tmp_path):
    X, y = closures()
    fit = ZeroModifiedPoisson("lognormal", "ml", {"closed": 0}, zero_covariates=["closed"]).fit(
        X[:-3], y[:-3]
    )
    assert abs(fit.zero_intercept_ + 2) < 3 * fit.bse_["zero_intercept"] < 1
    assert abs(fit.zero_coef_.item() - 3) < 3 * fit.bse_["zero_closed"] < 1
    assert fit.params_["zero_closed"] == fit.zero_coef_.item() and fit.coef_[1] == 0
    assert fit.aic_ == pytest.approx(2 * 6 - 2 * fit.loglik_)
    zmscd.save(fit, tmp_path / "model.zmscd")
    fit.update(X[-3:], y[-3:])
    loaded = zmscd.load(tmp_path / "model.zmscd").update(X[-3:], y[-3:])
    open_, closed = (loaded.forecast(X=pd.DataFrame({"price": [0], "closed": [value]})) for value in (0, 1))
    kept = 1 - special.expit(fit.zero_intercept_ + np.array([0, fit.zero_coef_.item()]))
    assert closed.mean() / open_.mean() == pytest.approx(kept[1] / kept[0], rel=1e-6)
    assert closed.pmf(3) / open_.pmf(3) == pytest.approx(kept[1] / kept[0], rel=1e-6)
    assert fit.forecast(X=pd.DataFrame({"price": [0], "closed": [1]})).mean() == closed.mean()
    assert not hasattr(ZeroModifiedPoisson().fit(y), "zero_coef_")


def test_a_panel_reads_what_only_the_zero_part_names():
    X, y = closures(150)
    frame = X.assign(unique_id="a", ds=np.arange(150), y=y, closed=X["closed"].map({0: "no", 1: "yes"}))
    estimator = ZeroModifiedPoisson("lognormal", "ml", zero_covariates=["closed", "trend"])
    found = Panel(estimator, covariates=["price"]).fit(frame).params_.iloc[0]
    expected = estimator.set_params(fixed={"closed": 0}).fit(X, y).params_
    assert found["closed[yes]"] == found["trend"] == 0
    assert_allclose(found.drop("status").astype(float), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "pooled", "message"),
    [
        ({"method": "ef"}, False, 'needs method="ml"'),
        ({}, True, "pooled fit does not take"),
        ({"fixed": {"omega": 0.1}}, False, "omega cannot be fixed"),
        ({"zero_covariates": ["x7"]}, False, "names 'x7', but the fit has only 'x0'"),
    ],
)
def test_zero_covariates_are_refused_where_they_cannot_work(options, pooled, message):
    X, y = closures(50)
    estimator = ZeroModifiedPoisson(**{"method": "ml", "zero_covariates": ["x0"], **options})
    with pytest.raises(ValueError, match=message):
        Panel(estimator, pooled).fit(y.to_numpy()[None], X=X.to_numpy())

"""An omega that varies, through the public interface."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import zmscd
from zmscd import Panel, ZeroModifiedGeneralizedPoisson, ZeroModifiedPoisson
from zmscd.intensities import LogNormalPAR

OPTIONS = {"intensity": "lognormal", "method": "ml", "zero_covariates": ["closed"]}
FUTURE = pd.DataFrame({"closed": [0.0, 1.0, 0.0], "price": [0.0, 0.0, 1.0]})


def simulate(n, seed=0):
    random = np.random.default_rng(seed)
    X = pd.DataFrame({"closed": random.integers(0, 2, n).astype(float), "price": random.normal(size=n)})
    intensity = LogNormalPAR(0.7, 1.5, 0.4).simulate(n, random_state=random) * np.exp(-0.3 * X["price"])
    return X, random.poisson(intensity) * (
        random.random(n) > special.expit(-1.5 + 2 * X["closed"].to_numpy())
    )


@pytest.mark.parametrize("kind", [ZeroModifiedPoisson, ZeroModifiedGeneralizedPoisson])
def test_the_coefficients_are_recovered_within_their_errors(kind):
    fit = kind(**OPTIONS).fit(*simulate(1500))
    truth = pd.Series({"zero_intercept": -1.5, "zero_closed": 2, "price": -0.3, "closed": 0})
    errors = fit.bse_[truth.index]
    assert errors.max() < 0.2
    assert np.all(np.abs(pd.Series(fit.params_)[truth.index] - truth) < 3 * errors)


def test_each_step_of_a_forecast_has_its_own_omega():
    fit = ZeroModifiedPoisson(**OPTIONS).fit(*simulate(200))
    far = pd.concat([FUTURE] * 20, ignore_index=True)
    forecast, omega = (
        fit.forecast(60, X=far),
        special.expit(fit.zero_intercept_ + fit.zero_coef_ * far["closed"].to_numpy()),
    )
    stationary = (1 - omega) * fit.params_["mu"] * np.exp(far.to_numpy() @ fit.coef_)
    assert_allclose(forecast.mean()[-3:], stationary[-3:], rtol=2e-3)
    assert np.all(forecast.pmf(0) > omega)
    near = fit.forecast(3, X=FUTURE)
    paths = near.rvs(20_000, random_state=0)
    assert_allclose(np.mean(paths == 0, axis=0), near.pmf(0), atol=0.012)
    assert np.mean(paths.sum(axis=1) <= 6) == pytest.approx(near.total().cdf(6), abs=0.012)


def test_updates_and_saved_models_keep_the_zero_part(tmp_path):
    X, y = simulate(120)
    fit = ZeroModifiedPoisson(**OPTIONS).fit(X[:100], y[:100])
    zmscd.save(fit, tmp_path / "model.zmscd")
    copies = zmscd.load(tmp_path / "model.zmscd"), pickle.loads(pickle.dumps(fit))
    last = fit.update(X[100:119], y[100:119]).forecast(1, X=X[119:]).mean()[0]
    expected = fit.update(X[119:], y[119:]).forecast(3, X=FUTURE).pmf(0)
    assert np.asarray(fit.fitted())[-1] == pytest.approx(last, rel=1e-3)
    for copy in copies:
        assert_allclose(copy.update(X[100:], y[100:]).forecast(3, X=FUTURE).pmf(0), expected, rtol=1e-3)


def test_a_panel_fits_each_series_as_an_estimator_does():
    series = [simulate(80, seed) for seed in range(2)]
    frame = pd.concat(X.assign(unique_id=i, ds=np.arange(80), y=y) for i, (X, y) in enumerate(series))
    panel = Panel(ZeroModifiedPoisson(**OPTIONS), covariates=["closed", "price"]).fit(frame)
    alone = [ZeroModifiedPoisson(**OPTIONS).fit(X, y).zero_coef_[0] for X, y in series]
    assert_allclose(panel.params_["zero_closed"], alone)


def test_estimating_functions_and_pooling_refuse():
    X, y = simulate(30)
    with pytest.raises(ValueError, match=r"zero_covariates.*ml"):
        ZeroModifiedPoisson(zero_covariates=["closed"]).fit(X, y)
    with pytest.raises(ValueError, match="zero_covariates"):
        Panel(ZeroModifiedPoisson(**OPTIONS), covariates=["closed"], pooled=True).fit(
            X.assign(unique_id=0, ds=np.arange(30), y=y)
        )

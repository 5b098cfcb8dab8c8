"""The further families as a user meets them. A new family needs only a row in FAMILIES."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zmscd
from zmscd import Model, Panel, diagnostics, intensities
from zmscd._cli import main
from zmscd._core.pointwise import parameter_bounds
from zmscd._engines.paper.blocks import Blocks
from zmscd.families import _FAMILIES, GeneralizedPoisson, PoissonInverseGaussian, PoissonLindley
from zmscd.intensities import GAR

FAMILIES = [
    GeneralizedPoisson(0.2, 0.5),
    GeneralizedPoisson(-0.1, -0.4),
    PoissonInverseGaussian(-0.1, 0.3),
    PoissonLindley(0.2),
]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=repr)
each_method = pytest.mark.parametrize("method", ["ef", "ml"])
pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


def estimator(family, **options):
    return getattr(zmscd, f"ZeroModified{type(family).__name__}")(**options)


def counts(family, n, **options):
    return Model(family, GAR(0.8, 1, 3)).simulate(n, random_state=0, **options)


def test_no_family_is_left_out():
    assert {family._name for family in FAMILIES} == set(_FAMILIES) - {"poisson", "negative-binomial"}


@pytest.mark.parametrize("family", _FAMILIES.values())
def test_the_class_and_the_kernel_agree_on_the_least_dispersion(family):
    assert Blocks(parameter_bounds(GAR._process, family._code_for(1))[0]).a == family._lowest_a


@each_family
@each_method
@pytest.mark.parametrize("intensity", intensities._NAMES)
def test_the_parts_of_a_forecast_agree(family, method, intensity):
    forecast = estimator(family, intensity=intensity, method=method).fit(counts(family, 60)).forecast(3)
    k = np.arange(300)
    pmf = forecast.pmf(k[:, None])
    assert_allclose(pmf.sum(axis=0), 1, atol=1e-3)
    assert_allclose(k @ pmf, forecast.mean(), rtol=0.01)
    totals = forecast.rvs(4000, random_state=0).sum(axis=1)
    high = forecast.total().ppf(0.8)
    assert np.mean(totals <= high) == pytest.approx(forecast.total().cdf(high), abs=0.025)


@each_family
@each_method
def test_a_saved_fit_goes_on_as_it_would_have(family, method, tmp_path):
    y = counts(family, 80)
    fit = estimator(family, method=method).fit(y[:70])
    zmscd.save(fit, tmp_path / "model.zmscd")
    copies = zmscd.load(tmp_path / "model.zmscd"), pickle.loads(pickle.dumps(fit))
    expected = fit.model_.forecast(y, 2, method=method).pmf(1)
    for copy in copies:
        assert copy.model_ == fit.model_
        assert_allclose(copy.update(y[70:]).forecast(2).pmf(1), expected, rtol=2e-3)


@each_family
@each_method
def test_the_checks_of_a_fit_accept_the_true_family(family, method):
    y = counts(family, 1500)
    fit = estimator(family, method=method).fit(y)
    assert "misfit" not in fit.status_
    assert family._title in str(fit.summary())
    residuals = np.asarray(diagnostics.residuals(fit), dtype=float)
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.08)
    assert_allclose(fit.model_.pmf(range(4)), np.bincount(y)[:4] / len(y), atol=0.03)


@each_family
def test_a_pooled_panel_is_saved_with_its_family(family, tmp_path):
    panel = Panel(estimator(family, intensity="lognormal"), pooled=True).fit(counts(family, 30, n_series=12))
    zmscd.save(panel, tmp_path / "panel.zmscd")
    pd.testing.assert_frame_equal(zmscd.load(tmp_path / "panel.zmscd").predict(2), panel.predict(2))


@each_family
@each_method
def test_the_command_line_gives_the_estimators_forecast(family, method, tmp_path):
    y, source, target = counts(family, 60), tmp_path / "counts.csv", tmp_path / "forecast.csv"
    pd.DataFrame({"ds": np.arange(60), "y": y}).to_csv(source, index=False)
    options = ["--family", family._name, "--method", method, "--horizon", "2", "-o", str(target)]
    assert main(["forecast", str(source), *options]) == 0
    expected = estimator(family, method=method).fit(y).forecast(2).mean()
    assert_allclose(pd.read_csv(target)["zmscd"], expected, rtol=1e-3)

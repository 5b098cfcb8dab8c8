import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from zmscd import Model, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.inference import standard_errors
from zmscd._engines.paper.inference.wald import wald_intervals
from zmscd._engines.paper.spec import Spec
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
MODEL = Model(Poisson(0.2), GAR(rho=0.8, beta=1.0, p=4.0))
DROP = chi2.ppf(0.95, 1) / 2


def test_wald_intervals_cover():
    batch = Batch(MODEL.simulate(1000, n_series=500, random_state=0).ravel(), 1000 * np.arange(501))
    fits = operations.fit(Spec(), batch)
    bounds = wald_intervals(fits, standard_errors(fits, batch), 95)
    truth = np.array([0.2, 0.8, 4, 4, 1, 4])
    covered = ((bounds[..., 0] <= truth) & (truth <= bounds[..., 1])).mean(axis=0)
    assert ((covered > 0.9) & (covered < 0.985)).all(), covered


def test_the_likelihood_drops_by_the_critical_value_at_each_profile_bound():
    y = Model(NegativeBinomial(0.2, a=0.2), GAR(0.85, 0.4, 3.0)).simulate(400, random_state=1)
    fit = ZeroModifiedNegativeBinomial(method="ml").fit(y)
    bounds = fit.conf_int(method="profile")
    assert bounds.index.tolist() == ["omega", "rho", "mu", "p", "a"]
    for (name, _), value in bounds.stack().items():
        held = ZeroModifiedNegativeBinomial(method="ml", fixed={name: value}).fit(y)
        assert fit.loglik_ - held.loglik_ == pytest.approx(DROP, abs=0.05), name


def test_profiles_with_covariates_and_exposure():
    generator = np.random.default_rng(2)
    X, exposure = generator.normal(1, 1, size=(200, 2)), generator.uniform(10, 20, 200)
    y = MODEL.simulate(200, exposure=exposure / 15 * np.exp(0.3 * X[:, 0]), random_state=2).astype(float)
    y[20:25] = np.nan
    fit = ZeroModifiedPoisson(method="ml").fit(X, y, exposure)
    bounds = fit.conf_int(method="profile", parameters=["x0", "mu"])
    for value in bounds.loc["x0"]:
        held = ZeroModifiedPoisson(method="ml").fit(X[:, 1:], y, exposure * np.exp(value * X[:, 0]))
        assert fit.loglik_ - held.loglik_ == pytest.approx(DROP, abs=0.05)
    for value in bounds.loc["mu"]:
        held = ZeroModifiedPoisson(method="ml", fixed={"mu": value}).fit(X, y, exposure)
        assert fit.loglik_ - held.loglik_ == pytest.approx(DROP, abs=0.05)


@pytest.mark.parametrize(
    ("intensity", "name", "other"),
    [("gar", "beta", "p"), ("gar", "sigma2", "p"), ("lognormal", "meanlog", "sdlog")],
)
def test_profiles_of_parameters_that_combine_two(intensity, name, other):
    y = MODEL.simulate(150, random_state=1)
    fit = ZeroModifiedPoisson(intensity, "ml").fit(y)
    lower, upper = fit.conf_int(method="profile", parameters=name).loc[name]
    assert lower < fit.params_[name] < upper
    for value in (lower, upper):
        scan = [{name: value, other: each} for each in fit.params_[other] * np.geomspace(1 / 3, 3, 45)]
        peak = max(ZeroModifiedPoisson(intensity, "ml", fixed).fit(y).loglik_ for fixed in scan)
        assert fit.loglik_ - peak == pytest.approx(DROP, abs=0.06)


def test_a_variance_that_may_be_zero_has_an_open_profile():
    fit = ZeroModifiedPoisson().fit(np.random.default_rng(0).poisson(3, 100))
    bounds = fit.conf_int(method="profile", parameters=["sigma2", "beta", "rho"])
    assert bounds.loc["sigma2", "lower"] == 0 and 0.1 < bounds.loc["sigma2", "upper"] < 3
    assert bounds.loc["beta", "upper"] == np.inf and bounds.loc["rho"].tolist() == [0, 1]


def test_a_profile_that_is_not_offered_is_refused():
    with pytest.raises(ValueError, match="no profile of 'b'"):
        ZeroModifiedPoisson("near").fit(MODEL.simulate(50, random_state=7)).conf_int(
            method="profile", parameters="b"
        )


def test_a_parameter_that_falls_as_its_column_rises_has_ordered_bounds():
    fit = ZeroModifiedPoisson("ear", "ml").fit(MODEL.simulate(150, random_state=3))
    bounds = fit.conf_int(method="profile")
    np.testing.assert_allclose(bounds.loc["beta"], 1 / bounds.loc["mu"].to_numpy()[::-1])
    assert bounds.loc["p"].tolist() == [1, 1]


def test_without_zeros_omega_has_no_lower_bound():
    y = 1 + MODEL.simulate(150, random_state=4)
    for method in ("wald", "profile"):
        assert ZeroModifiedPoisson().fit(y).conf_int(method=method).loc["omega", "lower"] == -np.inf


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_maryland_says_little_about_rho(data_dir, method):
    fit = ZeroModifiedPoisson(method=method).fit(pd.read_csv(data_dir / "syph_maryland.csv")["count"])
    for kind in ("wald", "profile"):
        lower, upper = fit.conf_int(method=kind, parameters="rho").loc["rho"]
        assert lower < 0.05 and upper > 0.8
    assert fit.summary().parameters.loc["rho", "note"] == "barely identified"
    assert fit.test_zero_modification().conclusion == "inflated"


def test_the_bootstrap_keeps_the_design_and_agrees_with_the_sandwich():
    generator = np.random.default_rng(5)
    X, exposure = generator.normal(3, 1, size=(1600, 1)), generator.uniform(1, 3, 1600)
    y = MODEL.simulate(1600, exposure=exposure * np.exp(-0.2 * X[:, 0]), random_state=5).astype(float)
    y[800:] = np.nan  # replicates that filled these in would have errors 30% too small
    fit = ZeroModifiedPoisson().fit(X, y, exposure)
    replicates = fit.bootstrap(200, random_state=0)
    assert replicates.columns.tolist() == [*fit.params_.index, "status"] and len(replicates) == 200
    for name in ("omega", "mu", "x0"):
        assert replicates[name].std() == pytest.approx(fit.bse_[name], rel=0.2)
        assert abs(replicates[name].mean() - fit.params_[name]) < 0.3 * fit.bse_[name]


def test_bootstrap_intervals_are_seeded_percentiles_on_any_number_of_threads():
    fit = ZeroModifiedPoisson(method="ml", fixed={"omega": 0.2}).fit(MODEL.simulate(100, random_state=6))
    ordered = np.sort(fit.bootstrap(25, random_state=1)["mu"])
    bounds = fit.conf_int(80, method="bootstrap", n_boot=25, random_state=1, n_jobs=2)
    assert bounds.loc["mu"].tolist() == [ordered[2], ordered[22]]
    assert bounds.loc["omega"].tolist() == [0.2, 0.2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0.95}, "in percent"),
        ({"level": 100}, "percentage"),
        ({"level": [80, 95]}, "one number"),
        ({"method": "exact"}, "method must be"),
        ({"parameters": "a"}, "no parameter 'a'"),
        ({"method": "bootstrap", "n_boot": 1}, "n_boot"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ZeroModifiedPoisson().fit(MODEL.simulate(50, random_state=7)).conf_int(**options)


def test_mu_has_no_profile_far_from_the_covariates():
    fit = ZeroModifiedPoisson().fit(2000 + np.arange(80)[:, None], MODEL.simulate(80, random_state=0))
    assert fit.conf_int(method="profile").index.tolist() == ["omega", "rho", "p", "x0"]
    with pytest.raises(ValueError, match="centre any covariates"):
        fit.conf_int(method="profile", parameters="mu")

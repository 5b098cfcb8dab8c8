import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.numdiff import approx_hess

import zmscd
from zmscd import IdentificationWarning, Model, Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import _NAMES, GAR, LogNormalPAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
MODEL = Model(Poisson(0.2), GAR(rho=0.8, beta=1.0, p=4.0))
both_methods = pytest.mark.parametrize("method", ["ef", "ml"])


def test_polio_errors_are_within_a_tenth_of_glmmtmb(data_dir):
    polio = pd.read_csv(data_dir / "polio.csv")
    X = polio.loc[:, "Trend":]
    fit = ZeroModifiedPoisson("lognormal", "ml", {"omega": 0}).fit(X, polio["count"])
    np.testing.assert_allclose(fit.bse_[X.columns], [2.76, 0.150, 0.160, 0.127, 0.128], rtol=0.1)
    assert fit.bse_["omega"] == 0


def test_delta_method_matches_a_hessian_in_the_public_parameters():
    # The covariate is far from 0, so meanlog's error is mostly that of the coefficient.
    x = 5 + np.sin(np.arange(400) / 7)
    y = Model(Poisson(0.2), LogNormalPAR(0.7, 0.0, 0.6)).simulate(
        400, exposure=np.exp(0.3 * x), random_state=1
    )
    fit = ZeroModifiedPoisson("lognormal", "ml").fit(x[:, None], y)
    names = ["omega", "rho", "meanlog", "sdlog", "x0"]

    def loglik(theta):
        return Model(Poisson(theta[0]), LogNormalPAR(*theta[1:4])).loglik(y, exposure=np.exp(theta[4] * x))

    hessian = approx_hess(fit.params_[names].to_numpy(), loglik, epsilon=2e-3)
    np.testing.assert_allclose(fit.bse_[names], np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.03)


@pytest.mark.parametrize(("method", "n_series"), [("ef", 400), ("ml", 120)])
def test_errors_match_the_spread_of_the_estimates(method, n_series):
    runs = MODEL.simulate(1000, n_series=n_series, random_state=2)
    table = Panel(ZeroModifiedPoisson(method=method), standard_errors=True).fit(runs).params_
    for name in ("omega", "rho", "mu", "sigma2", "beta", "p"):
        assert table[f"{name}_se"].median() == pytest.approx(table[name].std(), rel=0.25), name


@both_methods
def test_a_panel_gives_each_series_its_own_errors(method):
    runs = MODEL.simulate(150, n_series=4, random_state=3).astype(float)
    runs[1], runs[2] = 0, np.nan
    panel = Panel(ZeroModifiedPoisson(method=method), standard_errors=True, n_jobs=2).fit(runs)
    errors = panel.params_.filter(like="_se")
    for i in (0, 3):
        alone = ZeroModifiedPoisson(method=method).fit(runs[i]).bse_
        np.testing.assert_allclose(errors.iloc[i], alone, rtol=1e-6)
        np.testing.assert_allclose(panel[i].bse_, alone, rtol=1e-6)
    assert np.isinf(errors.iloc[1]).all()
    assert errors.iloc[2].isna().all()


def test_a_pooled_series_has_an_error_for_its_level_alone():
    levels = np.exp(np.random.default_rng(0).normal(size=(40, 1)) * 0.7)
    runs = MODEL.simulate(60, n_series=40, exposure=levels, random_state=4)
    panel = Panel(ZeroModifiedPoisson(), pooled=True, standard_errors=True).fit(runs)
    table = panel.params_
    assert table["omega_se"].isna().all()
    z = (table["mu"] - 4 * levels[:, 0]) / table["mu_se"]
    assert (z.abs() < 2).mean() > 0.8 and z.abs().median() > 0.3
    with pytest.warns(zmscd.FitWarning, match="fitted with its panel"):
        assert panel[0].bse_["mu"] == table["mu_se"].iloc[0]
    assert "shared by the panel" in str(panel[0].summary())
    with pytest.raises(ValueError, match="fitted alone"):
        panel[0].test_zero_modification()


@both_methods
def test_errors_follow_the_units_of_a_covariate(method):
    x = np.random.default_rng(5).normal(size=(300, 1))
    y = MODEL.simulate(300, exposure=np.exp(0.3 * x[:, 0]), random_state=5)
    plain, scaled = (ZeroModifiedPoisson(method=method).fit(X, y).bse_ for X in (x, 1e6 * x))
    np.testing.assert_allclose(scaled, plain * np.where(plain.index == "x0", 1e-6, 1), rtol=1e-3)


@both_methods
def test_a_warning_names_the_parameter_that_is_not_identified(method):
    x = np.random.default_rng(6).normal(size=500)
    X = pd.DataFrame({"rain": x, "twice": 2 * x})
    fit = ZeroModifiedPoisson(method=method).fit(X, MODEL.simulate(500, random_state=6))
    with pytest.warns(IdentificationWarning, match="Not identified: 'twice'"):
        errors = fit.bse_
    assert np.isinf(errors["twice"]) and np.isfinite(errors.drop("twice")).all()
    assert fit.conf_int().loc["twice"].tolist() == [-np.inf, np.inf]


@both_methods
def test_a_parameter_on_its_bound_is_said_to_be(method):
    fit = ZeroModifiedPoisson(method=method).fit(np.tile([0, 9, 1, 6, 2, 12], 20))
    with pytest.warns(IdentificationWarning, match="On its bound: 'rho'"):
        assert fit.conf_int().loc["rho", "lower"] == 0


@both_methods
def test_a_clear_fit_gives_no_warning_and_ignores_updates(method):
    y = MODEL.simulate(1100, random_state=7)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        errors = ZeroModifiedPoisson(method=method).fit(y[:1000]).bse_
    pd.testing.assert_series_equal(
        ZeroModifiedPoisson(method=method).fit(y[:1000]).update(y[1000:]).bse_, errors
    )


@both_methods
def test_errors_and_wald_intervals_outlive_saving(method, tmp_path):
    fit = ZeroModifiedPoisson(method=method).fit(MODEL.simulate(200, random_state=8))
    zmscd.save(fit, tmp_path / "model")
    loaded = zmscd.load(tmp_path / "model")
    for copy in (loaded, pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.conf_int(), fit.conf_int())
    assert "not at hand" in str(loaded.summary())
    with pytest.raises(ValueError, match="needs the series' counts"):
        loaded.conf_int(method="profile")


@both_methods
@pytest.mark.parametrize("intensity", _NAMES)
def test_every_process_has_intervals_inside_the_parameter_space(intensity, method):
    y = Model(NegativeBinomial(0.1, a=0.1), GAR(0.7, 0.5, 1.5)).simulate(120, random_state=9)
    fit = ZeroModifiedNegativeBinomial(intensity, method).fit(y)
    bounds, estimates = fit.conf_int(), fit.params_
    assert (fit.bse_ >= 0).all() and 0 < fit.bse_["mu"] < estimates["mu"]
    assert (bounds["lower"] <= estimates + 1e-12).all() and (estimates <= bounds["upper"] + 1e-12).all()
    assert (bounds["lower"].drop(["omega", "meanlog"], errors="ignore") >= 0).all()
    assert (bounds["upper"].filter(["omega", "rho", "b", "alpha"]) <= 1).all()


@both_methods
def test_a_constant_series_is_not_called_certain(method):
    assert ZeroModifiedPoisson(method=method).fit([5] * 40).bse_["mu"] > 0.9 * np.sqrt(5 / 40)


@both_methods
def test_a_covariate_that_singles_out_zeros_is_not_identified(method):
    closed = np.arange(80) < 20
    fit = ZeroModifiedPoisson(method=method).fit(
        closed[:, None], MODEL.simulate(80, random_state=0) * ~closed
    )
    assert fit.bse_["x0"] == np.inf
    lower, upper = fit.conf_int(method="profile", parameters="x0").loc["x0"]
    assert lower == -np.inf and upper < -2


@both_methods
def test_truncation_counts_as_held(method):
    fit = ZeroModifiedPoisson(method=method, fixed={"omega": -np.inf}).fit(
        1 + MODEL.simulate(80, random_state=0)
    )
    assert fit.summary().parameters.loc["omega"].tolist() == [-np.inf, 0, -np.inf, -np.inf, "held"]

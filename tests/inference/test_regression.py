import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit
from scipy.stats import chi2, norm

import zmscd
from zmscd import Model, ZeroModifiedPoisson, diagnostics, plots
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.inference import standard_errors
from zmscd._engines.paper.inference.persistence import covariate_slowness
from zmscd._engines.paper.inference.wald import wald_intervals
from zmscd._engines.paper.spec import Spec
from zmscd.families import GeneralizedPoisson, Poisson, PoissonInverseGaussian, PoissonLindley
from zmscd.intensities import GAR, LogNormalPAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
MODEL = Model(Poisson(0.2), GAR(rho=0.5, beta=1.0, p=4.0))
X = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 3)), columns=["rain", "wind", "moon"])
Y = MODEL.simulate(400, exposure=np.exp(0.2 * X["rain"] + 0.05 * X["wind"]), random_state=0)
STEP = (np.arange(200) >= 80).astype(float)


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_p_values_and_the_joint_test_follow_from_the_covariance(method):
    fit = ZeroModifiedPoisson(method=method).fit(X, Y)
    matrix, names = fit.cov_params_, ["wind", "moon"]
    assert matrix.index.equals(fit.params_.index) and matrix.columns.equals(matrix.index)
    np.testing.assert_allclose(np.sqrt(np.diag(matrix)), fit.bse_)
    np.testing.assert_allclose(fit.pvalues_, 2 * norm.sf(abs(fit.params_ / fit.bse_)), atol=1e-7)
    statistic = fit.params_[names] @ np.linalg.solve(matrix.loc[names, names], fit.params_[names])
    test = fit.wald_test(names)
    assert (test.statistic, test.pvalue) == pytest.approx((statistic, chi2.sf(statistic, 2)), rel=1e-5)
    assert test.null == "wind = moon = 0" and fit.wald_test("rain").conclusion == "nonzero"


def test_the_covariance_agrees_with_the_bootstrap():
    fit = ZeroModifiedPoisson().fit(X[["rain"]] + 3, Y)
    names = ["omega", "mu", "rain"]
    errors = fit.bse_[names].to_numpy()
    correlations = fit.cov_params_.loc[names, names] / errors / errors[:, None]
    np.testing.assert_allclose(correlations, fit.bootstrap(400, random_state=0)[names].corr(), atol=0.15)


def test_the_summary_has_rate_ratios_that_agree_with_the_p_values():
    y = Model(Poisson(0.1), GAR(0.92, 1.0, 4.0)).simulate(200, exposure=np.exp(-STEP), random_state=1)
    fit = ZeroModifiedPoisson().fit(pd.DataFrame({"ban": STEP}), y)
    pvalue = fit.pvalues_["ban"]
    assert pvalue > 2 * norm.sf(abs(fit.params_["ban"] / fit.bse_["ban"]))  # few independent stretches
    assert fit.wald_test("ban").pvalue == pytest.approx(pvalue) and "widened" in fit.wald_test("ban").method
    row = fit.summary(100 * (1 - pvalue), tests=False).parameters.loc["ban"]
    assert row["rate_ratio"] == pytest.approx(np.exp(fit.coef_[0])) and row["pvalue"] == pvalue
    assert row["rate_ratio_upper"] == pytest.approx(1)
    assert "rate ratio" in str(fit.summary()) and "p-value" in fit.summary(tests=False)._repr_html_()


def test_a_held_coefficient_has_no_error_and_no_test():
    fit = ZeroModifiedPoisson(method="ml", fixed={"wind": 0.05}).fit(X, Y)
    assert fit.bse_["wind"] == 0 and np.isnan(fit.pvalues_["wind"]) and fit.bse_["rain"] > 0
    assert fit.summary(tests=False).parameters.loc["wind", "note"] == "held"
    for method in ("wald", "profile"):
        assert fit.conf_int(method=method, parameters="wind").to_numpy().tolist() == [[0.05, 0.05]]
    with pytest.raises(ValueError, match="'wind' cannot be tested: it is held"):
        fit.wald_test(["rain", "wind"])


@pytest.mark.parametrize(
    ("names", "message"),
    [([], "at least one"), (["sun"], "no parameter 'sun'"), (["mu", "beta", "p"], "determine each other")],
)
def test_joint_tests_that_cannot_be_made_say_why(names, message):
    with pytest.raises(ValueError, match=message):
        ZeroModifiedPoisson().fit(X, Y).wald_test(names)


def test_a_name_may_stand_for_a_group_of_coefficients():
    days = pd.date_range("2024-01-01", periods=400)
    wards = pd.DataFrame({"ward": np.resize(list("abc"), 400), "rain": X["rain"].to_numpy()}, days)
    fit = ZeroModifiedPoisson(seasonality="dummies", trend=True).fit(wards, pd.Series(Y, days))
    assert fit.wald_test("ward") == fit.wald_test(["ward[b]", "ward[c]"])
    numbered = [f"season_{k}" for k in range(1, 7)]
    assert fit.wald_test("season") == fit.wald_test(numbered) and "season_Tue" in fit.wald_test("season").null
    assert fit.conf_int(parameters=["season_1", "ward"]).index.tolist() == [
        "season_Tue",
        "ward[b]",
        "ward[c]",
    ]


def test_a_rate_ratio_near_1_keeps_its_digits():
    fit = ZeroModifiedPoisson(trend=True).fit(X[["rain"]], Y)
    lines = {line.split()[0]: line.split() for line in str(fit.summary(tests=False)).splitlines() if line}
    assert float(lines["trend"][6]) - 1 == pytest.approx(fit.params_["trend"], abs=1e-5)
    assert lines["rain"][6] == f"{np.exp(fit.params_['rain']):.2f}"


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_no_interval_beside_a_shrunken_term_is_given_as_sound(method):
    y = pd.Series(np.zeros(24), pd.date_range("2023-01-01", periods=24, freq="MS"))
    y.iloc[[0, 1, 12, 14]] = 16, 3, 18, 2
    fit = ZeroModifiedPoisson(method=method, seasonality="fourier").fit(y)
    summary = fit.summary()
    assert "shrunk" in fit.status_ and (summary.parameters["note"] != "").all()
    assert any("held as known" in note for note in summary.notes)


def test_an_interval_of_a_low_mean_covers_or_is_marked():
    sound = []
    for y in Model(Poisson(0.25), GAR(0.3, 2.4, 1.2)).simulate(200, n_series=60, random_state=5):
        line = ZeroModifiedPoisson(method="ml").fit(y).summary(tests=False).parameters.loc["mu"]
        sound.append(line["lower"] <= 0.5 <= line["upper"] or line["note"] != "")
    assert np.mean(sound) >= 0.9


def test_the_regression_tools_outlive_saving(tmp_path):
    fit = ZeroModifiedPoisson(trend=True).fit(X, Y)
    zmscd.save(fit, tmp_path / "model")
    loaded = zmscd.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.cov_params_, fit.cov_params_)
    pd.testing.assert_frame_equal(loaded.conf_int(), fit.conf_int())
    assert loaded.wald_test(["rain", "trend"]) == fit.wald_test(["rain", "trend"])


def test_slowness_is_the_correlation_of_an_autoregression():
    generator = np.random.default_rng(2)
    columns = [LogNormalPAR(rho, 0.0, 1.0).simulate(4000, random_state=generator) for rho in (0, 0.6)]
    series = Batch.single(np.ones(4000), np.column_stack([*np.log(columns), np.arange(4000)]))
    fits = operations.fit(Spec(fixed={"rho": 0.8}), series)
    np.testing.assert_allclose(covariate_slowness(fits, series), [0, 0.6, 1], atol=0.06)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Model(Poisson(0.2), GAR(0.75, 3.0, 1.5)), "rho"),
        (Model(Poisson(0.2), GAR(0.88, 0.6, 3.0)), "step"),
        (Model(Poisson(0.15), LogNormalPAR(0.75, 1.2, 0.7)), "step"),
        (Model(Poisson(0.2), LogNormalPAR(0.8, 0.7, 1.0)), "sigma2"),
    ],
)
def test_the_hard_intervals_cover_at_200_steps(model, name):
    stepped, spec = name == "step", Spec(intensity=model.intensity.name)
    y = model.simulate(200, n_series=600, exposure=np.exp(0.5 * STEP * stepped), random_state=3)
    batch = Batch(y.ravel(), 200 * np.arange(601), np.tile(STEP, 600)[:, None] if stepped else None)
    fits = operations.fit(spec, batch)
    place = -1 if stepped else list(fits.columns()).index(name)
    lower, upper = wald_intervals(fits, standard_errors(fits, batch), 95)[:, place].T
    truth = {"rho": model.intensity.rho, "step": 0.5, "sigma2": model.intensity.var()}[name]
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.9


def test_the_summary_of_measles_does_not_contradict_itself(data_dir):
    fit = ZeroModifiedPoisson().fit(pd.read_csv(data_dir / "measles.csv")["count"])
    summary = fit.summary()
    assert fit.omega_ < 0 and "inflated" not in str(summary)
    assert summary.tests[0] == fit.test_zero_modification()
    assert any("disagree on omega" in note for note in summary.notes)


@pytest.mark.parametrize("method", ["ef", "ml"])
@pytest.mark.parametrize(
    ("kind", "family", "dispersion"),
    [
        ("GeneralizedPoisson", GeneralizedPoisson(0.2, a=-0.5), "underdispersed"),
        ("PoissonInverseGaussian", PoissonInverseGaussian(0.2, a=0.4), "overdispersed"),
        ("PoissonLindley", PoissonLindley(0.2), None),
    ],
)
def test_every_family_has_intervals_tests_and_checks(kind, family, dispersion, method):
    y = Model(family, GAR(0.95, 1.0, 6.0)).simulate(600, random_state=4)
    fit = getattr(zmscd, f"ZeroModified{kind}")(method=method).fit(y)
    summary, bounds = fit.summary(), fit.conf_int(99.5)
    assert fit.model_.family._name == family._name and kind[-7:] in summary.title
    for name, truth in {**vars(family), "mu": 6}.items():
        assert bounds.loc[name, "lower"] < truth < bounds.loc[name, "upper"]
    assert [test.conclusion for test in summary.tests if test.null == "a = 0"] == [dispersion] * bool(
        dispersion
    )
    residuals = diagnostics.residuals(fit)
    assert abs(residuals.mean()) < 0.15 and abs(residuals.std() - 1) < 0.1
    assert np.abs(np.subtract(*diagnostics.probabilities(fit).to_numpy().T)).max() < 0.04
    assert "misfit" not in fit.status_
    assert fit.bootstrap(8, random_state=0)["omega"].mean() == pytest.approx(fit.omega_, abs=0.05)
    mixed = fit.forecast(2, parameter_uncertainty=True).mean()
    np.testing.assert_allclose(mixed, fit.forecast(2).mean(), rtol=0.1)


def test_the_zero_part_of_the_injury_analysis(data_dir):
    data = pd.read_csv(data_dir / "injury.csv")
    fit = ZeroModifiedPoisson("lognormal", "ml", zero_covariates=["intervention"])
    fit.fit(data[["intervention"]], data["count"])
    # glmmTMB's standard errors, from a Laplace approximation.
    np.testing.assert_allclose(fit.bse_[["intervention", "zero_intervention"]], [0.364, 0.608], rtol=0.08)
    summary = fit.summary()
    assert "odds ratio" in str(summary) and summary.tests[0].conclusion == "inflated"
    bounds = fit.conf_int()
    np.testing.assert_allclose(expit(bounds.loc["zero_intercept"]), bounds.loc["omega"], rtol=1e-5)
    zeros = diagnostics.probabilities(fit).iloc[0]
    assert zeros["fitted"] == pytest.approx(zeros["observed"], abs=0.02)
    assert diagnostics.residuals(fit, "pearson").groupby(data["intervention"]).mean().abs().max() < 0.15
    assert fit.bootstrap(30, random_state=0)["zero_intervention"].median() == pytest.approx(1.24, abs=0.5)
    assert "intervention" in fit.conf_int(method="profile").index
    after = pd.DataFrame({"intervention": [1, 1]})
    mixed = fit.forecast(X=after, parameter_uncertainty=True)
    np.testing.assert_allclose(mixed.pmf(0), fit.forecast(X=after).pmf(0), atol=0.05)


def test_a_lognormal_fit_of_measles_shows_its_own_share_of_zeros(data_dir):
    fit = ZeroModifiedPoisson("lognormal").fit(pd.read_csv(data_dir / "measles.csv")["count"])
    empty = np.exp(-np.exp(fit.meanlog_ + fit.sdlog_ * norm.ppf((np.arange(20_000) + 0.5) / 20_000)))
    own = np.maximum(fit.omega_ + (1 - fit.omega_) * empty, 0).mean()
    assert own == pytest.approx(0.39, abs=0.02)
    assert diagnostics.probabilities(fit)["fitted"][0] == pytest.approx(own, abs=1e-3)
    hung_from = plots.rootogram(fit, ax=Figure().subplots()).lines[0].get_ydata()[0]
    assert hung_from**2 / 646 == pytest.approx(own, abs=1e-3)

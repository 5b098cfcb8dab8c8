import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa import stattools

from zmscd import Model, Panel, ZeroModifiedPoisson, diagnostics
from zmscd.families import Poisson
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
MODEL = Model(Poisson(0.2), GAR(rho=0.8, beta=1.0, p=4.0))
Y = MODEL.simulate(300, random_state=0)
both_methods = pytest.mark.parametrize("method", ["ef", "ml"])


def test_maryland_has_the_figures_of_the_paper(data_dir):
    y = pd.read_csv(data_dir / "syph_maryland.csv")["count"]
    found = diagnostics.describe(y)
    assert found[["observed", "minimum", "median", "maximum", "zeros"]].tolist() == [209, 0, 3, 15, 59]
    assert found["mean"] == pytest.approx(3.474, abs=5e-4)
    assert found["variance"] == pytest.approx(9.2793, abs=1e-4)
    printed = {"rho": 0.7492, "omega": 0.2723, "beta": 2.1275, "p": 9.9184}
    zero = diagnostics.probabilities(ZeroModifiedPoisson(fixed=printed).fit(y)).loc[0]
    assert zero.round(4).tolist() == [0.2823, 0.2882]


def test_correlations_match_statsmodels():
    np.testing.assert_allclose(diagnostics.acf(Y), stattools.acf(Y, nlags=20), atol=1e-12)
    np.testing.assert_allclose(diagnostics.pacf(Y, 30), stattools.pacf(Y, 30, method="ldb"), atol=1e-12)
    noise = np.random.default_rng(0).normal(size=100)
    result, expected = diagnostics.ljung_box(noise, 12, model_df=2), acorr_ljungbox(noise, [12], model_df=2)
    np.testing.assert_allclose([result.statistic, result.pvalue], expected.iloc[0])
    assert diagnostics.ljung_box(Y).conclusion == "autocorrelated"


def test_missing_values_keep_their_place():
    y = np.where(np.arange(300) % 7 == 3, np.nan, Y)
    expected = stattools.acf(y, nlags=20, missing="conservative")
    for form in (y, pd.Series(y).astype("Int64"), np.ma.masked_array(Y, np.isnan(y)), pd.Series(y).tolist()):
        np.testing.assert_allclose(diagnostics.acf(form), expected, atol=1e-12)


def test_ljung_box_holds_its_level_with_half_the_values_missing():
    generator = np.random.default_rng(1)
    runs = np.where(generator.random((600, 300)) < 0.5, np.nan, generator.normal(size=(600, 300)))
    assert 0.025 < np.mean([diagnostics.ljung_box(x, 10).pvalue < 0.05 for x in runs]) < 0.08


def test_pearson_residuals_follow_the_formula_of_the_paper():
    y = pd.Series(Y, index=pd.date_range("2020-01-01", periods=300))
    fit = ZeroModifiedPoisson().fit(y[:250]).update(y[250:])
    omega, intensity = fit.omega_, fit.filtered_intensity_
    expected = (y - (1 - omega) * intensity) / np.sqrt((1 - omega) * (1 + omega * intensity) * intensity)
    found = diagnostics.residuals(fit, "pearson")
    np.testing.assert_allclose(found, expected)
    assert found.index.equals(y.index)


@both_methods
def test_one_step_results_match_a_forecast_from_the_steps_before(method):
    fit, k = ZeroModifiedPoisson(method=method).fit(Y), np.arange(200)
    scores = diagnostics.scores(fit)
    quantile, predictive = (diagnostics.residuals(fit, kind) for kind in ("quantile", "predictive"))
    for t in (0, 17, 299):
        pmf, y = fit.model_.forecast(Y[:t], 1, method=method).pmf(k[:, None])[:, 0], Y[t]
        mean = pmf @ k
        assert predictive[t] == pytest.approx((y - mean) / np.sqrt(pmf @ (k - mean) ** 2), abs=5e-3)
        assert pmf[:y].sum() - 1e-3 < stats.norm.cdf(quantile[t]) < pmf[: y + 1].sum() + 1e-3
        assert scores["log_score"][t] == pytest.approx(-np.log(pmf[y]), abs=5e-3)
        assert scores["rps"][t] == pytest.approx(((np.cumsum(pmf) - (k >= y)) ** 2).sum(), abs=5e-3)


def test_the_right_model_passes_the_checks_and_a_wrong_one_fails():
    y = MODEL.simulate(3000, random_state=2)
    right = ZeroModifiedPoisson(method="ml").fit(y)
    residuals = diagnostics.residuals(right)
    assert stats.kstest(residuals, "norm").pvalue > 0.01 and diagnostics.ljung_box(residuals).pvalue > 0.01
    assert np.abs(diagnostics.pit(right) - 1).max() < 0.15
    wrong = ZeroModifiedPoisson(fixed={"omega": 0, "rho": 0, "p": 100}).fit(y)
    assert diagnostics.ljung_box(diagnostics.residuals(wrong)).pvalue < 1e-6
    assert diagnostics.pit(wrong).iloc[0] > 1.5


def test_the_pit_is_the_mean_of_the_randomised_ones():
    fit = ZeroModifiedPoisson(fixed={"omega": 0}).fit(Y)
    draws = stats.norm.cdf([diagnostics.residuals(fit, random_state=seed) for seed in range(60)])
    expected = np.histogram(draws, 5, (0, 1), density=True)[0]
    np.testing.assert_allclose(diagnostics.pit(fit, 5), expected, atol=0.02)


@both_methods
@pytest.mark.parametrize("level", [1, 100])
def test_fitted_probabilities_are_an_average_of_negative_binomial_distributions(method, level):
    exposure = level * np.random.default_rng(3).uniform(0.5, 2, 200)
    y = MODEL.simulate(200, exposure=exposure, random_state=3)
    fit = ZeroModifiedPoisson(method=method).fit(y, exposure=exposure)
    table = diagnostics.probabilities(fit)
    counts = stats.nbinom(fit.p_, fit.beta_ / (fit.beta_ + exposure))
    below = fit.omega_ + (1 - fit.omega_) * counts.cdf(table.index.to_numpy()[1:, None] - 1).mean(axis=1)
    np.testing.assert_allclose(table["fitted"], np.diff(below, prepend=0, append=1), atol=1e-3)
    np.testing.assert_allclose(table["observed"], np.histogram(y, [*table.index, np.inf])[0] / 200)
    assert len(table) <= 42


def test_a_pooled_series_has_diagnostics():
    fit = Panel(ZeroModifiedPoisson(), pooled=True).fit(MODEL.simulate(60, n_series=20, random_state=4))[3]
    assert 0.6 < diagnostics.residuals(fit).std() < 1.4
    np.testing.assert_allclose(diagnostics.probabilities(fit).sum(), 1, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: diagnostics.acf([2, 2, 2]), ValueError, "does not vary"),
        (lambda: diagnostics.acf([np.nan]), ValueError, "no observed value"),
        (lambda: diagnostics.acf([1, np.inf]), ValueError, "infinite at position 1"),
        (lambda: diagnostics.pacf(Y, 300), ValueError, "lags must be"),
        (lambda: diagnostics.pacf(np.eye(3)), ValueError, "one series"),
        (lambda: diagnostics.ljung_box(Y, 2, model_df=2), ValueError, "model_df"),
        (lambda: diagnostics.residuals(Y), TypeError, "takes a fitted"),
        (lambda: diagnostics.residuals(ZeroModifiedPoisson().fit(Y), "raw"), ValueError, "kind must be"),
        (lambda: diagnostics.pit(ZeroModifiedPoisson().fit(Y), 0), ValueError, "bins must be"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("trend", [True, False])
@pytest.mark.parametrize("lags", [0, 3])
def test_the_unit_root_test_is_that_of_statsmodels(lags, trend):
    generator = np.random.default_rng(0)
    for memory in (0.5, 0.9, 1, 1, 1.01):
        x = lfilter([1], [1, -memory], generator.normal(size=150))
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            statistic, pvalue, *_ = stattools.adfuller(x, lags, "ct" if trend else "c", autolag=None)
        test = diagnostics.adf(x, lags, trend=trend)
        assert (test.statistic, test.pvalue) == pytest.approx((statistic, pvalue), rel=1e-8)


def test_maryland_has_no_unit_root(data_dir):
    y = pd.read_csv(data_dir / "syph_maryland.csv")["count"].astype(float)
    test = diagnostics.adf(y)
    assert "lag 5" in test.method and test.pvalue <= 0.01 and test.conclusion == "stationary"
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        expected = stattools.adfuller(y, 5, "ct", autolag=None)[:2]
    assert (test.statistic, test.pvalue) == pytest.approx(expected, rel=1e-8)
    y[100] = np.nan
    assert diagnostics.adf(y).statistic == pytest.approx(test.statistic, rel=0.1)


@pytest.mark.parametrize(
    ("x", "message"),
    [([3] * 50, "constant"), (range(50), "exactly"), ([0, 1] * 25, "exactly"), ([1, 4, 2], "lower lags")],
)
def test_a_unit_root_test_that_cannot_be_made_says_why(x, message):
    with pytest.raises(ValueError, match=message):
        diagnostics.adf(list(x))

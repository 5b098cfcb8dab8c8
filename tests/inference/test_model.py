from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from zmscd import ConvergenceWarning, Model
from zmscd.families import (
    GeneralizedPoisson,
    NegativeBinomial,
    Poisson,
    PoissonInverseGaussian,
    PoissonLindley,
)
from zmscd.intensities import GAR, BetaGamma, GeneralizedGammaPAR, InverseGamma, LogNormalPAR, PittWalkerGamma

MODELS = [
    Model(Poisson(0.2), GAR(rho=0.8, beta=2, p=4)),
    Model(Poisson(-0.4), BetaGamma(rho=0.7, beta=0.5, p=0.6)),
    Model(Poisson(-np.inf), GAR(rho=0.8, beta=1, p=1.5)),
    Model(NegativeBinomial(-0.1, 0.5, 1), LogNormalPAR(rho=0.6, meanlog=0, sdlog=0.5)),
    Model(NegativeBinomial(-2, 0.7, 0), InverseGamma(rho=0.8, nu=12, scale=20)),
    Model(NegativeBinomial(0.3, 0.2, 0), GeneralizedGammaPAR(rho=0.7, beta=0.5, p=2, power=0.7)),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=repr)
INFLATED, TRUNCATED = MODELS[0], MODELS[2]


@every_model
def test_marginal_law_and_acf_match_simulation(model):
    y = model.simulate(500_000, random_state=0)
    assert y.dtype == np.int64
    assert (y.mean(), y.var()) == pytest.approx((model.mean(), model.var()), rel=0.02)
    np.testing.assert_allclose(np.bincount(y)[:8] / len(y), model.pmf(np.arange(8)), atol=0.004)
    found = [np.corrcoef(y[lag:], y[: len(y) - lag])[0, 1] for lag in (3, 0, 1)]
    np.testing.assert_allclose(found, model.acf([3, 0, -1]), atol=0.01)
    assert model.acf(10**9) == pytest.approx(0, abs=1e-6)


@every_model
@pytest.mark.parametrize("exposure", [1, 0.01])
def test_moments_are_those_of_the_pmf(model, exposure):
    k = np.arange(300)
    pmf = model.pmf(k, exposure)
    assert pmf.sum() == pytest.approx(1, abs=1e-8)
    assert model.mean(exposure) == pytest.approx(pmf @ k, rel=1e-7)
    assert model.var(exposure) == pytest.approx(pmf @ (k - pmf @ k) ** 2, rel=1e-6)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-9, 9), st.floats(-2, 7), st.floats(1e-9, 1 - 1e-9))
def test_pmf_is_scipys_negative_binomial_at_any_scale(log_mean, log_p, q):
    mean, p = 10**log_mean, 10**log_p
    k = np.floor(stats.gamma(p, scale=mean / p).ppf(q)) + np.arange(2)
    if mean / p > 1e-8:
        expected = stats.nbinom(p, 1 / (1 + mean / p)).pmf(k)
    else:
        expected = stats.poisson(mean).pmf(k) * np.where(k == 2, 1 + 1 / p, 1)
    found = Model(Poisson(), GAR(rho=0.5, beta=p / mean, p=p)).pmf(k)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_papers_maryland_model_has_its_share_of_zeros():
    model = Model(Poisson(0.2723), GAR(rho=0.7492, beta=2.1275, p=9.9184))
    assert model.pmf(0) == pytest.approx(0.2882, abs=1e-4)


def test_exposure_scales_the_intensity():
    exposure = np.array([0.2, 1, 5])
    y = TRUNCATED.simulate(3, n_series=50_000, exposure=exposure, random_state=0)
    np.testing.assert_allclose(y.mean(axis=0), TRUNCATED.mean(exposure), rtol=0.015)
    assert TRUNCATED.pmf([[1], [2]], exposure).shape == (2, 3)
    doubled, y = Model(Poisson(0.2), GAR(rho=0.8, beta=1, p=4)), [3, 0, np.nan, 7]
    assert INFLATED.loglik(y, exposure=2) == pytest.approx(doubled.loglik(y), abs=0.01)
    np.testing.assert_allclose(INFLATED.filter(y, exposure=2), doubled.filter(y))
    for method in ("ef", "ml"):
        scaled = INFLATED.forecast(y, 2, method=method, exposure=2, future_exposure=[2, 2])
        np.testing.assert_allclose(scaled.cdf(3), doubled.forecast(y, 2, method=method).cdf(3), atol=1e-3)


def test_filter_starts_from_the_stationary_distribution():
    found = INFLATED.filter([5, np.nan])
    gain = 0.8 * 1 / INFLATED.var()
    assert found.filtered_mean[0] == pytest.approx(2 + gain * (5 - 1.6))
    assert found.filtered_variance[0] == pytest.approx(1 - 0.8 * gain)
    assert found.filtered_mean[1] == pytest.approx(2 + 0.8 * (found.filtered_mean[0] - 2))


@every_model
def test_loglik_is_the_sum_of_one_step_forecasts(model):
    y = model.simulate(5, random_state=1)
    assert model.loglik(y[:1]) == pytest.approx(np.log(model.pmf(y[0])), abs=0.005)
    steps = [model.forecast(y[:t], 1).logpmf(y[t])[0] for t in range(5)]
    assert model.loglik(y) == pytest.approx(sum(steps), abs=0.02)


def test_smoothing_one_count_gives_the_conjugate_posterior():
    found = Model(Poisson(), PittWalkerGamma(rho=0.5, beta=2, p=4)).smooth([5, None], level=80)
    posterior = stats.gamma(9, scale=1 / 3)
    assert (found.smoothed_mean[0], found.filtered_variance[0]) == pytest.approx((3, 1), rel=1e-3)
    bands = found.smoothed_lower[0], found.smoothed_upper[0]
    assert bands == pytest.approx(posterior.interval(0.8), rel=0.02)
    np.testing.assert_allclose(found.imputed, [5, 2.5], rtol=1e-3)
    assert INFLATED.smooth([0]).excess_zero[0] == pytest.approx(0.2 / INFLATED.pmf(0), rel=1e-3)


def test_an_accuracy_out_of_reach_warns():
    with pytest.warns(ConvergenceWarning, match="accuracy"):
        INFLATED.loglik(INFLATED.simulate(20, random_state=0), accuracy=1e-16)


@pytest.mark.parametrize("y", [[], [np.nan, np.nan]])
def test_a_series_without_counts_gives_the_stationary_distribution(y):
    assert INFLATED.loglik(y) == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(INFLATED.smooth(y).smoothed_mean, np.full(len(y), 2), rtol=1e-3)
    np.testing.assert_allclose(INFLATED.filter(y).filtered_mean, np.full(len(y), 2))
    for method in ("ef", "ml"):
        np.testing.assert_allclose(INFLATED.forecast(y, 2, method=method).pmf(1), INFLATED.pmf(1), atol=1e-4)


def test_a_zero_under_truncation():
    assert TRUNCATED.loglik([1, 0]) == -np.inf
    with pytest.raises(ValueError, match="row 1: the count 0 is impossible"):
        TRUNCATED.smooth([1, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: INFLATED.filter([1, -2]), "row 1: the value -2 is negative"),
        (lambda: INFLATED.loglik([1, 10**9]), "row 1.*past the exact filter's limit"),
        (lambda: INFLATED.forecast([10**9], 1), 'method="ef"'),
        (lambda: INFLATED.loglik([1], accuracy=0), "accuracy must be"),
        (lambda: INFLATED.smooth([1], level=100), "level must be"),
        (lambda: INFLATED.forecast([1], 0), "horizon must be"),
        (lambda: INFLATED.forecast([1], 1, method="em"), "method must be"),
        (lambda: INFLATED.forecast([1], 1, exposure=2), "give future_exposure"),
        (lambda: INFLATED.forecast([1], 3, future_exposure=[1, 2]), "horizon is 3"),
        (lambda: INFLATED.simulate(3, exposure=[1, 2]), "exposure has shape"),
        (lambda: INFLATED.simulate(3, exposure=0), "not a finite number above 0"),
        (lambda: INFLATED.simulate(30, exposure=1e30), "past the limit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_parts_must_be_values():
    with pytest.raises(TypeError, match="family must be"):
        Model(Poisson, INFLATED.intensity)
    with pytest.raises(TypeError, match="intensity must be"):
        Model(Poisson(), "gar")


@pytest.mark.parametrize("omega", [0.3, -0.4])
@pytest.mark.parametrize(
    "family",
    [GeneralizedPoisson(a=-0.4), GeneralizedPoisson(a=0.6), PoissonInverseGaussian(a=0.3), PoissonLindley()],
)
def test_the_moments_of_every_family_are_those_of_its_pmf(family, omega):
    model, k = Model(replace(family, omega=omega), GAR(0.6, 2.0, 3.0)), np.arange(200)
    pmf = model.pmf(k, 0.8)
    # An underdispersed pmf has a kink at each intensity where its support grows, which limits quadrature.
    tolerance = 1e-4 if getattr(family, "a", 0) < 0 else 1e-6
    assert model.mean(0.8) == pytest.approx(k @ pmf, rel=tolerance)
    assert model.var(0.8) == pytest.approx((k - k @ pmf) ** 2 @ pmf, rel=tolerance)

"""Cells over a gamma intensity, against scipy.stats and a plain quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from zmscd._core.codes import Process
from zmscd._engines.paper.ef.source import MatchedSource
from zmscd._forecast import Forecast
from zmscd._util.threads import Threads
from zmscd.families import NegativeBinomial


def cell(omega, a, c, mean, cv2):
    parameters, states = np.array([[omega, mean, 0, cv2, a, 1.0]]), np.array([[0.0, 1.0]])
    source = MatchedSource(Process.GAR, c, parameters, np.arange(1), states, 1, 1, None)
    return Forecast(source, (1, 1), Threads())._flatten()._select(0)


def quadrature(omega, a, c, mean, cv2, panels=100):
    """Intensities and weights: Gauss-Legendre panels in log λ, with an edge at the saturation point."""
    law = stats.gamma(1 / cv2, scale=mean * cv2)
    low = max(law.ppf(1e-15), 1e-12)
    edges = np.linspace(np.log(low), np.log(law.isf(1e-15)), panels)
    if -np.inf < omega < 0:
        rate = np.log1p(-1 / omega)
        kink = rate if a == 0 else np.expm1(a * rate) / a if c else rate * a / np.log1p(a)
        edges = np.sort(np.append(edges, np.clip(np.log(kink), edges[0], edges[-1])))
    x, w = special.roots_sh_legendre(10)
    lam = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * x).ravel()
    weights = (np.diff(edges)[:, None] * w).ravel() * lam * law.pdf(lam)
    return np.append(lam, low), np.append(weights, law.cdf(low))


@pytest.mark.parametrize("omega", [0, 0.3, -0.1, -5, -np.inf])
@pytest.mark.parametrize(("a", "c"), [(0, 1), (0.02, 1), (1.5, 1), (0.8, 0)])
@pytest.mark.parametrize(("mean", "cv2"), [(0.05, 20), (0.7, 1.5), (4, 0.2), (2, 1e-5), (30, 0.5)])
def test_cells_match_quadrature(omega, a, c, mean, cv2):
    family, (lam, weights) = NegativeBinomial(omega, a, c), quadrature(omega, a, c, mean, cv2)
    forecast, k = cell(omega, a, c, mean, cv2), np.arange(40)
    pmf = family.pmf(k[:, None], lam) @ weights
    np.testing.assert_allclose(forecast.pmf(k), pmf, atol=1e-6)
    np.testing.assert_allclose(forecast.cdf(k), pmf.cumsum(), atol=1e-6)
    np.testing.assert_allclose(forecast.sf(k), 1 - pmf.cumsum(), atol=1e-6)
    expected = family.mean(lam) @ weights
    assert forecast.mean() == pytest.approx(expected, rel=1e-6)
    variance = (family.var(lam) + (family.mean(lam) - expected) ** 2) @ weights
    assert forecast.var() == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize("mean", [0.01, 3, 700, 2500, 4e4, 1e9])
@pytest.mark.parametrize("cv2", [1e-8, 1e-4, 0.05, 1, 30])
def test_poisson_over_gamma_is_scipys_negative_binomial(mean, cv2):
    forecast, law = cell(0, 0, 1, mean, cv2), stats.nbinom(1 / cv2, 1 / (1 + mean * cv2))
    q = np.array([1e-6, 0.025, 0.3, 0.5, 0.9, 0.999, 1 - 1e-7])
    k = forecast.ppf(q)
    assert (law.cdf(k) >= q - 1e-8).all()
    assert (law.cdf(k - 1) <= q + 1e-8).all()
    np.testing.assert_allclose(forecast.cdf(k), law.cdf(k), atol=2e-8)
    np.testing.assert_allclose(forecast.pmf(k), law.pmf(k), rtol=1e-5)
    far = np.ceil(mean + 20 * law.std())
    assert forecast.sf(far) == pytest.approx(law.sf(far), rel=1e-4)
    np.testing.assert_array_equal(forecast.ppf(forecast.cdf(k)), k)


@pytest.mark.parametrize(("omega", "a", "c"), [(0.2, 0.3, 1), (-0.2, 0, 1), (-0.2, 2, 0)])
@pytest.mark.parametrize("y", [60, 10_000])
def test_log_probabilities_far_in_the_tail(omega, a, c, y):
    x, step = np.linspace(-5, 11, 200_001, retstep=True)
    terms = (
        NegativeBinomial(omega, a, c).logpmf(y, np.exp(x)) + stats.gamma(4, scale=0.5).logpdf(np.exp(x)) + x
    )
    assert cell(omega, a, c, 2, 0.25).logpmf(y) == pytest.approx(special.logsumexp(terms) + np.log(step))


@pytest.mark.parametrize(("a", "c"), [(1e-6, 1), (0.3, 1), (5, 0), (3000, 0)])
@pytest.mark.parametrize("mean", [3e3, 1e9])
@pytest.mark.parametrize("omega", [0.2, -0.3])
def test_large_counts_match_simulation(a, c, mean, omega):
    forecast = cell(omega, a, c, mean, 0.1)
    y, q = forecast.rvs(20_000, random_state=0), np.array([0.3, 0.5, 0.9, 0.99])
    k = forecast.ppf(q)
    assert ((forecast.cdf(k - 1) < q) & (q <= forecast.cdf(k))).all()
    np.testing.assert_allclose((y[:, None] <= k).mean(axis=0), forecast.cdf(k), atol=0.012)
    assert forecast.pmf(k[1]) == pytest.approx(forecast.cdf(k[1]) - forecast.cdf(k[1] - 1), rel=1e-2)


@pytest.mark.parametrize(("mean", "cv2"), [(0.2, 5), (6, 0.3), (2000, 1), (1e5, 1e-3), (1e5, 0.5)])
def test_ranked_probability_score_is_its_definition(mean, cv2):
    law = stats.nbinom(1 / cv2, 1 / (1 + mean * cv2))
    y = np.array([0, round(mean), round(3 * mean + 50)])
    k = np.arange(max(law.isf(1e-6), y.max()) + 1)
    cdf = 0.1 + 0.9 * law.pmf(k).cumsum()
    expected = ((cdf - (k >= y[:, None])) ** 2).sum(axis=1)
    np.testing.assert_allclose(cell(0.1, 0, 1, mean, cv2)._rps(y), expected, rtol=1e-4)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda x: 10**x)


omegas = st.sampled_from([0, -np.inf, -100]) | st.floats(-2, 0.999)
dispersions = st.just(0) | powers_of_ten(-12, 2)


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(omegas, dispersions, st.sampled_from([0, 1]), powers_of_ten(-10, 12), powers_of_ten(-14, 4))
def test_any_cell_is_a_distribution(omega, a, c, mean, cv2):
    forecast, q = cell(omega, a, c, mean, cv2), np.array([0.001, 0.1, 0.5, 0.9, 0.999])
    k = forecast.ppf(q)
    assert (np.isfinite(k) & (k == np.floor(k)) & (np.diff(k, prepend=0) >= 0)).all()
    assert ((forecast.cdf(k - 1) < q) & (q <= forecast.cdf(k))).all()
    assert np.isfinite(
        [forecast.mean(), forecast.var(), *forecast.logpmf([1, 10**9]), forecast._rps(3)]
    ).all()
    pmf = forecast.pmf(np.arange(30))
    assert (pmf >= 0).all()
    assert pmf.sum() + forecast.sf(29) == pytest.approx(1, abs=2e-5)


def test_a_saturation_point_that_overflows_keeps_the_deflation():
    """With a = 200 deflation never saturates, so every positive count is (1 − ω) times as likely."""
    deflated, plain = (cell(omega, 200, 1, 3, 0.2) for omega in (-0.01, 0))
    np.testing.assert_allclose(deflated.pmf([1, 5]), 1.01 * plain.pmf([1, 5]), rtol=1e-4)

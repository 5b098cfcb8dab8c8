"""Every family against its textbook formula, and the kernels' own functions against sums of its pmf."""

import numpy as np
import pytest
from scipy import special, stats

from zmscd._core import pointwise
from zmscd._core.sampling import draw_counts
from zmscd._data.values import elementwise
from zmscd.families import (
    _FAMILIES,
    GeneralizedPoisson,
    NegativeBinomial,
    PoissonInverseGaussian,
    PoissonLindley,
)

UNMODIFIED = [
    *(family._from_values(0, 0.4) for family in _FAMILIES.values()),
    NegativeBinomial(0, 1.5, 0),
    *(GeneralizedPoisson(0, a) for a in (-0.75, -0.3, -0.01, 0, 6)),
    *(PoissonInverseGaussian(0, a) for a in (0, 1e-4, 3)),
]
K = np.arange(4000.0)


def modified(family, omega):
    return family._from_values(omega, family._dispersion[0], getattr(family, "c", 1))


def generalized_poisson(a, lam):
    alpha = 1 / max(np.sqrt(1 + a), 1 - lam / 4)
    m = np.maximum(alpha * lam + (1 - alpha) * K, 0)
    f = np.where(m > 1e-12, alpha * lam / np.maximum(m, 1e-12) * stats.poisson.pmf(K, m), 0)
    return f / f.sum()


@pytest.mark.parametrize("lam", [0.01, 0.8, 2.1, 9.0, 60.0])
def test_pmfs_follow_their_formulas(lam):
    for a in (-0.75, -0.3, -0.01, 0, 0.4, 6):
        expected = generalized_poisson(a, lam)
        np.testing.assert_allclose(GeneralizedPoisson(0, a).pmf(K, lam), expected, rtol=1e-9, atol=1e-30)
    theta = (1 - lam + np.sqrt((lam - 1) ** 2 + 8 * lam)) / (2 * lam)
    expected = np.log(theta**2 * (K + theta + 2)) - (K + 3) * np.log1p(theta)
    np.testing.assert_allclose(PoissonLindley().logpmf(K, lam), expected, rtol=1e-10)
    k = K[:70]
    for a in (0.002, 0.4, 30):
        s = np.sqrt(1 + 2 * a * lam)
        expected = (
            0.5 * np.log(2 * s / (np.pi * a)) + (1 - s) / a + k * np.log(lam / s) - special.gammaln(k + 1)
        )
        expected += np.log(special.kve(k - 0.5, s / a))
        np.testing.assert_allclose(PoissonInverseGaussian(0, a).logpmf(k, lam), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("family", UNMODIFIED, ids=repr)
@pytest.mark.parametrize("omega", [0, 0.3, -0.2, -np.inf])
def test_pmf_sums_to_one_and_gives_the_moments(family, omega):
    family = modified(family, omega)
    for lam in (0.01, 0.8, 2.1, 9.0):
        pmf = family.pmf(K, lam)
        assert pmf.sum() == pytest.approx(1, abs=1e-9)
        assert family.mean(lam) == pytest.approx(pmf @ K)
        for order in (2, 3, 4):
            assert family.central_moment(order, lam) == pytest.approx(
                pmf @ (K - pmf @ K) ** order, rel=1e-8, abs=1e-9
            )


@pytest.mark.parametrize("family", UNMODIFIED, ids=repr)
def test_the_mean_is_the_intensity(family):
    lam = np.geomspace(1e-6, 100, 200)
    np.testing.assert_allclose(family.mean(lam), lam, rtol=0.005 if family._dispersion[0] < 0 else 1e-12)


@pytest.mark.parametrize("family", UNMODIFIED, ids=repr)
@pytest.mark.parametrize("omega", [0.3, -0.2, -np.inf])
def test_draws_follow_the_pmf(family, omega):
    family, generator = modified(family, omega), np.random.default_rng(0)
    a, code = family._dispersion
    for lam in (1e-30, 0.015, 0.8, 2.1, 9.0):
        y = np.full((1, 20_000), lam)
        draw_counts(generator, code, np.array([[omega, 1, 0, 1, a, 1]]), np.zeros(1, dtype=np.int64), y)
        seen = np.bincount(y[0].astype(int), minlength=len(K))[: len(K)].cumsum() / y.size
        assert np.abs(seen - family.pmf(K, lam).cumsum()).max() < 0.014


@pytest.mark.parametrize("family", UNMODIFIED, ids=repr)
def test_the_tail_is_the_sum_of_the_pmf(family):
    counts = np.arange(100_000.0)
    k = np.array([0, 1, 5, 12, 40, 200, 380, 400, 450, 900, 5000])
    for lam in (0.01, 0.8, 9.0, 400.0):
        expected = np.cumsum(family.pmf(counts, lam)[::-1])[::-1][k + 1]
        tail = elementwise(lambda *arrays: pointwise.unmodified_tail(*family._dispersion, *arrays), k, lam)
        np.testing.assert_allclose(tail, expected, rtol=2e-6, atol=1e-200)


@pytest.mark.parametrize("family", UNMODIFIED, ids=repr)
def test_derivatives_match_differences(family):
    a, code = family._dispersion
    a = a + 0.013
    for lam in (0.01, 0.9, 2.3, 9.0, 3e4):
        for y in (0, 1, 2, 3, 11, 12, 15, 16, 40, 30_000):
            value, by_log_lam, by_a = pointwise.unmodified_scores(a, code, y, lam)
            exact = elementwise(lambda *arrays: pointwise.conditional_log_pmf(0, a, code, *arrays), y, lam)
            assert value == pytest.approx(max(exact, -1e300), abs=1e-8, rel=1e-10)
            h = 1e-6
            up, down = (pointwise.unmodified_scores(a, code, y, lam * np.exp(x))[0] for x in (h, -h))
            assert by_log_lam == pytest.approx((up - down) / (2 * h), rel=1e-4, abs=1e-5)
            up, down = (pointwise.unmodified_scores(a + x, code, y, lam)[0] for x in (h, -h))
            assert by_a == pytest.approx((up - down) / (2 * h), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("family", UNMODIFIED, ids=repr)
@pytest.mark.parametrize("omega", [-1e-6, -0.2, -50])
def test_deflation_leaves_no_zeros_from_the_saturation_point_on(family, omega):
    assert family.pmf(0, modified(family, omega)._saturation_point) == pytest.approx(-omega / (1 - omega))


def test_an_unknown_code_is_an_error():
    with pytest.raises(ValueError, match="not the code of a family"):
        pointwise.saturation_point(-0.1, 0.0, 99)


@pytest.mark.parametrize(
    "call", [lambda: GeneralizedPoisson(0, -0.8), lambda: PoissonInverseGaussian(0, -0.1)]
)
def test_a_dispersion_out_of_range_is_named(call):
    with pytest.raises(ValueError, match="a must be"):
        call()

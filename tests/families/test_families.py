import numpy as np
import pytest
from scipy import stats

from zmscd import Model
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import GAR

FAMILIES = [
    family
    for omega in (0, 0.3, -0.2, -np.inf)
    for family in (Poisson(omega), NegativeBinomial(omega, 0.5, 1), NegativeBinomial(omega, 1.5, 0))
]
K = np.arange(600)


def reference_pmf(family, lam):
    a, c = family._dispersion
    d = a * lam**c
    f = stats.nbinom(lam / d, 1 / (1 + d)).pmf(K) if a else stats.poisson(lam).pmf(K)
    omega = max(family.omega, -f[0] / f[1:].sum())
    return omega * (K == 0) + (1 - omega) * f


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("lam", [0.01, 0.8, 9.0])
def test_pmf_and_moments_match_brute_force(family, lam):
    pmf = reference_pmf(family, lam)
    np.testing.assert_allclose(family.pmf(K, lam), pmf, rtol=1e-9, atol=1e-13)
    assert family.mean(lam) == pytest.approx(pmf @ K)
    assert family.var(lam) == pytest.approx(pmf @ (K - pmf @ K) ** 2)
    for order in (3, 4):
        assert family.central_moment(order, lam) == pytest.approx(pmf @ (K - pmf @ K) ** order)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("lam", [1e-40, 0.8, 9.0])
def test_draws_follow_the_pmf(family, lam):
    steady = GAR(rho=0, beta=1e14 / lam, p=1e14)
    y = Model(family, steady).simulate(40_000, random_state=0)
    assert np.abs(np.bincount(y, minlength=600).cumsum() / len(y) - family.pmf(K, lam).cumsum()).max() < 0.009


def test_huge_means_are_drawn_with_the_right_spread():
    y = Model(Poisson(), GAR(rho=0, beta=1e8, p=1e22)).simulate(20_000, random_state=0)
    assert stats.kstest((y - 1e14) / 1e7, "norm").pvalue > 1e-3


def test_values_that_are_not_counts():
    np.testing.assert_equal(Poisson().pmf([-1, 0.5, np.inf, np.nan], 2), [0, 0, 0, np.nan])
    assert Poisson(0.2).pmf([[0], [1]], [1, 2, 3]).shape == (2, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Poisson(1), "omega must be"),
        (lambda: Poisson(np.nan), "omega must be"),
        (lambda: NegativeBinomial(0, -1), "a must be"),
        (lambda: NegativeBinomial(0, 1, 2), "c must be"),
        (lambda: Poisson().mean(-1), "intensity must be"),
        (lambda: Poisson().pmf("one", 1), "k must be"),
        (lambda: Poisson().central_moment(5, 1), "order must be"),
    ],
)
def test_bad_values_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

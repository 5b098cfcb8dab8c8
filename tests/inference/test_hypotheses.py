import numpy as np
import pytest
from scipy.stats import chi2

from zmscd import Model, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd._engines.paper.inference.hypotheses import EstimatingTests, LikelihoodTests
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
PROCESS = GAR(rho=0.8, beta=1.0, p=2.0)
both_kinds = pytest.mark.parametrize("kind", [LikelihoodTests, EstimatingTests])


def run(kind, y, test):
    fit = ZeroModifiedPoisson().fit(y)
    return getattr(kind(fit._fits, fit._training), test)(0.05)


@both_kinds
@pytest.mark.parametrize(
    ("family", "test", "conclusion"),
    [
        (Poisson(0.3), "zero_modification", "inflated"),
        (Poisson(-0.4), "zero_modification", "deflated"),
        (NegativeBinomial(0.1, a=0.8), "dispersion", "overdispersed"),
        (Poisson(0.1), "serial_dependence", "dependent"),
    ],
)
def test_a_clear_effect_is_found(kind, family, test, conclusion):
    assert run(kind, Model(family, PROCESS).simulate(2000, random_state=0), test).conclusion == conclusion


@both_kinds
@pytest.mark.parametrize(
    ("model", "test"),
    [
        (Model(Poisson(0.0), PROCESS), "zero_modification"),
        (Model(Poisson(0.1), PROCESS), "dispersion"),
        (Model(Poisson(0.1), GAR(0.0, 1.0, 2.0)), "serial_dependence"),
    ],
)
def test_a_true_null_is_seldom_rejected(kind, model, test):
    pvalues = np.array([run(kind, y, test).pvalue for y in model.simulate(200, n_series=100, random_state=1)])
    assert (pvalues < 0.05).sum() <= 11  # exceeded with probability 0.004 at the level 5%
    assert (pvalues < 0.4).sum() >= 20


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_the_ratios_are_those_of_nested_fits(method):
    y = Model(NegativeBinomial(0.1, a=0.4), GAR(0.6, 1.0, 3.0)).simulate(250, random_state=2)
    fit, best = (ZeroModifiedNegativeBinomial(method=each).fit(y) for each in (method, "ml"))
    for name, result, share in [
        ("omega", fit.test_zero_modification(), 1),
        ("a", fit.test_dispersion(), 0.5),
        ("rho", fit.test_serial_dependence(), 0.5),
    ]:
        null = ZeroModifiedNegativeBinomial(method="ml", fixed={name: 0}).fit(y)
        assert result.statistic == pytest.approx(2 * (best.loglik_ - null.loglik_))
        assert result.pvalue == pytest.approx(share * chi2.sf(result.statistic, 1))


@pytest.mark.parametrize("value", [0, 0.5])
def test_a_held_parameter_is_set_free(value):
    y = Model(Poisson(0.3), PROCESS).simulate(300, random_state=3)
    held = ZeroModifiedPoisson(fixed={"omega": value}).fit(y).test_zero_modification()
    assert held == ZeroModifiedPoisson().fit(y).test_zero_modification()


def test_an_estimate_on_the_boundary_has_the_pvalue_one():
    result = ZeroModifiedPoisson().fit(np.tile([0, 9, 1, 6, 2, 12], 20)).test_serial_dependence()
    assert (result.statistic, result.pvalue, result.conclusion) == (0, 1, "no evidence")


@pytest.mark.parametrize("level", [50, 1e7])
def test_one_zero_among_large_counts_is_inflation_and_none_is_no_evidence(level):
    y = Model(Poisson(0.0), GAR(0.5, 100 / level, 100.0)).simulate(100, random_state=4)
    assert ZeroModifiedPoisson().fit(y).test_zero_modification().conclusion == "no evidence"
    y[40] = 0
    assert ZeroModifiedPoisson().fit(y).test_zero_modification().conclusion == "inflated"


def test_a_long_series_is_tested_without_the_likelihood():
    fit = ZeroModifiedPoisson().fit(Model(Poisson(0.2), PROCESS).simulate(10_001, random_state=5))
    result = fit.test_zero_modification()
    assert result.method == "Wald"
    assert result.statistic == pytest.approx(fit.omega_ / fit.bse_["omega"])


def test_what_cannot_be_tested_is_refused():
    with pytest.raises(ValueError, match="all zeros"):
        ZeroModifiedPoisson().fit([0] * 30).test_dispersion()
    with pytest.raises(ValueError, match="alpha must be"):
        ZeroModifiedPoisson().fit([0, 1, 4, 2] * 9).test_dispersion(alpha=5)

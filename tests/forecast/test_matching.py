"""Forecasts under "ef": against the exact filter, the stationary distribution, and their own paths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from zmscd import Model, Panel, ZeroModifiedPoisson, diagnostics, families, intensities
from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import Spec
from zmscd.families import Poisson
from zmscd.intensities import GAR, LogNormalPAR

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FAMILIES = [
    Poisson(0.2),
    families.NegativeBinomial(-0.2, 0.3),
    families.GeneralizedPoisson(-0.1, 0.8),
    families.GeneralizedPoisson(0.1, -0.4),
    families.PoissonInverseGaussian(0.2, 0.4),
    families.PoissonLindley(-0.3),
]
SKEWED = {"gar": GAR(0.85, 0.1, 0.4), "lognormal": LogNormalPAR(0.85, 0.5, 1.3)}


def process(name, mu=3, rho=0.8, shape=0.8):
    kind = intensities._by_name(name)
    held = kind._hold({})
    return kind._from_canonical(mu, rho, held.get(Column.SHAPE, shape), held.get(Column.EXTRA, 0.6))


def batch(counts):
    return Batch(counts.ravel().astype(float), counts.shape[1] * np.arange(len(counts) + 1))


@pytest.mark.parametrize("name", SKEWED)
def test_skewed_panels_score_as_under_ml_and_keep_the_rate_of_flags(name):
    counts = Model(Poisson(0.15), SKEWED[name]).simulate(1000, n_series=30, random_state=11)
    past, new = counts[:, :600], counts[:, 600:]
    ef, ml = (Panel(ZeroModifiedPoisson(name, method), n_jobs=1).fit(past) for method in ("ef", "ml"))
    assert ef.score(new) / ml.score(new) < 1.04
    table = ef.flag(new, level=95)
    for level in (table["zmscd"] < 0.5 * counts.mean(), table["zmscd"] > 2 * counts.mean()):
        assert level.sum() > 500
        assert (table["flag"][level] != "normal").mean() <= 0.05


@pytest.mark.parametrize("name", SKEWED)
def test_measles_scores_as_under_ml(name, data_dir):
    y = pd.read_csv(data_dir / "measles.csv")["count"].to_numpy()
    ef, ml = (ZeroModifiedPoisson(name, method).fit(y[:500]).score(y[500:]) for method in ("ef", "ml"))
    assert ef / ml < 1.04
    assert ZeroModifiedPoisson(name).fit(y).forecast(1).pmf(0)[0] < 0.5  # after 3, 2, 1, 2, 1


def test_the_fitted_zeros_of_measles_are_the_models(data_dir):
    fit = ZeroModifiedPoisson("lognormal").fit(pd.read_csv(data_dir / "measles.csv")["count"].to_numpy())
    assert fit.forecast(2000).pmf(0)[-1] == pytest.approx(fit.model_.pmf(0), abs=1e-4)
    assert diagnostics.probabilities(fit)["fitted"].iloc[0] == pytest.approx(fit.model_.pmf(0), abs=1e-4)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("name", intensities._NAMES)
def test_far_forecasts_are_the_stationary_distribution(family, name):
    model, k = Model(family, process(name, rho=0.3)), np.arange(30)
    far = model.forecast([0, 9, 14], 30, method="ef")
    # An under-dispersed pmf has kinks in the intensity, which the quadrature does not know.
    error = 5e-5 if getattr(family, "a", 0) < 0 else 3e-6
    assert_allclose(far.pmf(k[:, None])[:, -1], model.pmf(k), atol=error)
    assert far.mean()[-1] == pytest.approx(model.mean(), rel=1e-4)
    assert far.var()[-1] == pytest.approx(model.var(), rel=2e-3)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("name", ["gar", "lognormal", "inverse-gamma", "generalized-gamma-par"])
def test_the_filter_is_close_to_the_exact_one(family, name):
    model = Model(family, process(name, rho=0.85))
    steps = batch(model.simulate(300, n_series=4, random_state=3))
    ef, ml = (operations.log_scores(model._fits(method)[np.zeros(4, int)], steps) for method in ("ef", "ml"))
    assert -0.003 < ef.mean() / ml.mean() - 1 < 0.025


@pytest.mark.parametrize("method", ["ef", "ml"])
@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("intensity", [*SKEWED.values(), process("inverse-gamma")], ids=repr)
def test_paths_cells_and_totals_agree(family, intensity, method):
    found = Model(family, intensity).forecast([1, 0, 6, 4], 4, method=method, future_exposure=[1, 2, 0.5, 1])
    paths, k = found.rvs(40_000, random_state=0), np.arange(40)
    assert_allclose(found.cdf(k[:, None]), (paths <= k[:, None, None]).mean(axis=1), atol=0.01)
    assert_allclose(found.total().cdf(k), (paths.sum(axis=1) <= k[:, None]).mean(axis=1), atol=0.012)


def test_one_poisson_count_updates_a_gamma_prior_exactly():
    model = Model(Poisson(0), process("pitt-walker", mu=4, rho=0.7, shape=0.5))
    mean, variance = stats.gamma(2 + 9, scale=1 / (0.5 + 1)).stats()
    variance = 0.49 * variance + 0.42 * mean / 0.5 + 0.09 * 8
    found = model.forecast([9], 1, method="ef")
    assert found.mean()[0] == pytest.approx(0.7 * mean + 0.3 * 4)
    assert found.var()[0] - found.mean()[0] == pytest.approx(variance)


def test_totals_of_a_skewed_process_cover():
    counts = Model(Poisson(0.15), SKEWED["gar"]).simulate(62, n_series=3000, random_state=5)
    fits = Model(Poisson(0.15), SKEWED["gar"])._fits("ef")[np.zeros(3000, int)]
    total = operations.forecast(operations.advance(fits, batch(counts[:, :50])), 12).total()
    assert (counts[:, 50:].sum(axis=1) <= total.ppf(0.95)).mean() == pytest.approx(0.95, abs=0.015)


def test_quantiles_of_totals_are_those_of_their_cdf():
    """They come from a shorter and rougher table than the cdf does."""
    counts = Model(Poisson(0.1), GAR(0.8, 0.4, 1.5)).simulate(60, n_series=400, random_state=1)
    total = Panel(ZeroModifiedPoisson()).fit(counts).forecast(12).total()
    q = np.array([[0.05], [0.5], [0.95]])
    below, up_to = total._tails(total.ppf(q))
    assert ((below < q) & (q <= up_to)).all()
    assert_array_equal(total.ppf(up_to[2]), total.ppf(0.95))


def test_an_omega_that_varies_reaches_every_forecast():
    random = np.random.default_rng(0)
    x = random.integers(0, 2, 300)
    y = Model(Poisson(0), LogNormalPAR(0.6, 2, 0.3)).simulate(300, random_state=0)
    y = y * (random.random(300) > np.where(x, 0.7, 0.1))
    fit = ZeroModifiedPoisson("lognormal", "ml", zero_covariates=["x"]).fit(pd.DataFrame({"x": x}), y)
    future = pd.DataFrame({"x": [1, 0, 1]}, index=range(300, 303))
    found, omega = (
        fit.forecast(3, future),
        1 / (1 + np.exp(-fit.zero_intercept_ - fit.zero_coef_[0] * future["x"])),
    )
    assert_allclose(found.pmf(0), omega, atol=0.01)
    paths, k = found.rvs(40_000, random_state=0), np.arange(40)
    assert_allclose((paths == 0).mean(axis=0), found.pmf(0), atol=0.01)
    assert_allclose(found.total().cdf(k), (paths.sum(axis=1) <= k[:, None]).mean(axis=1), atol=0.01)
    assert fit.score(future[:1], [0]) == pytest.approx(found.logpmf(0)[0], abs=1e-3)
    assert fit.flag(future[:1], [0])["p_low"].iloc[0] == pytest.approx(found.pmf(0)[0], abs=1e-3)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda x: 10**x)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    family=st.sampled_from(list(families._FAMILIES)),
    name=st.sampled_from(intensities._NAMES),
    omega=st.sampled_from([0, -100]) | st.floats(-2, 0.999),
    a=st.floats(-0.75, 0) | powers_of_ten(-8, 2),
    mu=powers_of_ten(-6, 9),
    rho=st.floats(0, 0.999),
    shape=powers_of_ten(-9, 1.2),
    extra=st.floats(0.25, 1),
    y=st.lists(st.sampled_from([0, 0, 1, 3, np.nan, 500, 1e12]), max_size=6),
)
def test_any_model_and_history_give_a_distribution(family, name, omega, a, mu, rho, shape, extra, y):
    spec = Spec(family, 1, name)
    row = [omega, mu, rho, shape, a if family == "generalized-poisson" else abs(a), extra]
    fits = Fits.known(spec, np.where(np.isnan(spec.held), row, spec.held)[None])
    found = operations.forecast(operations.advance(fits, Batch.single(np.array(y, dtype=float))), 2)
    for one in (found, found.total()):
        k = one.ppf(0.9)
        assert np.isfinite([one.mean(), one.var(), one.logpmf(0), k, one.rvs(random_state=0)]).all()
        assert (one.cdf(k) >= 0.9 - 1e-9).all()

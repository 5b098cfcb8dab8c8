from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from exact_twin import known, loglik_and_score
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from zmscd import Model, intensities
from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.exact import method as ml
from zmscd._engines.paper.spec import Spec
from zmscd._util.threads import Threads
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import GAR


def panel(counts):
    return Batch(counts.ravel().astype(float), counts.shape[1] * np.arange(len(counts) + 1))


@pytest.mark.parametrize("method", ["ef", "ml"])
@pytest.mark.parametrize("intensity", intensities._NAMES)
def test_every_process_is_recovered(intensity, method):
    spec = Spec("poisson", 1, intensity, method)
    truth = np.where(
        np.isnan(spec.held), [0.2, 5, 0.7, 0.4, 0, 0.5 if intensity == "near" else 0.8], spec.held
    )
    model = Model(Poisson(0.2), known(intensity, truth).intensity(0))
    fits = operations.fit(
        spec, Batch.single(model.simulate(8000 if method == "ml" else 100_000, random_state=3))
    )
    found = fits.intensity(0)
    assert fits.status[0] == "converged"
    assert fits.parameters[0, Column.OMEGA] == pytest.approx(0.2, abs=0.02)
    assert found.mean() == pytest.approx(5, rel=0.08)
    assert found.rho == pytest.approx(0.7, abs=0.04)
    assert found.var() == pytest.approx(model.intensity.var(), rel=0.25)


@pytest.mark.parametrize(
    ("family", "intensity"),
    [
        (Poisson(-0.2), "gar"),
        (NegativeBinomial(0.2, 0.3, 1), "lognormal"),
        (NegativeBinomial(0.1, 1.0, 0), "gar"),
    ],
)
def test_a_general_optimiser_finds_nothing_higher(family, intensity):
    a, c = family._dispersion
    batch = Batch.single(Model(family, GAR(0.85, 1.0, 3.0)).simulate(300, random_state=1).astype(float))
    fits = operations.fit(Spec("negative-binomial" if a else "poisson", c, intensity, "ml"), batch)
    free = np.flatnonzero(np.isnan(fits.spec.held))

    def loss(values):
        row = fits.parameters[0].copy()
        row[free] = values
        return -ml.loglik(known(intensity, row, c), batch)[0]

    bounds = np.array([(-1, 0.9), (0.1, 20), (0, 0.99), (0.01, 5), (0, 5)])[free]
    rival = optimize.minimize(loss, fits.parameters[0, free] * 0.9, method="Nelder-Mead", bounds=bounds)
    assert fits.loglik[0] == pytest.approx(-loss(fits.parameters[0, free]), abs=0.02)
    assert fits.loglik[0] > -rival.fun - 0.02


def test_the_higher_peak_in_rho_is_found():
    """Weak dependence often leaves two peaks; a fit should be as high as any with rho held."""
    batch = panel(Model(Poisson(0.2), GAR(0.6, 8.0, 12.0)).simulate(200, n_series=40, random_state=5))
    spec = Spec("poisson", 1, "lognormal", "ml")
    held = [
        operations.fit(replace(spec, fixed={"rho": rho}), batch).loglik for rho in (0, 0.5, 0.8, 0.93, 0.98)
    ]
    assert np.max(np.max(held, axis=0) - operations.fit(spec, batch).loglik) < 0.1


def test_maryland(data_dir):
    y = pd.read_csv(data_dir / "syph_maryland.csv")["count"].to_numpy(float)
    fits = operations.fit(Spec(method="ml"), Batch.single(y))
    assert fits.loglik[0] == pytest.approx(-463.08, abs=0.02)
    assert_allclose(fits.parameters[0, :2], [0.269, 4.74], atol=0.01)


def test_polio(data_dir):
    data = pd.read_csv(data_dir / "polio.csv")
    covariates = data[["Trend", "CosAnnual", "SinAnnual", "CosSemiAnnual", "SinSemiAnnual"]].to_numpy(float)
    batch = Batch.single(data["count"].to_numpy(float), np.ascontiguousarray(covariates))
    fits = operations.fit(Spec("poisson", 1, "lognormal", "ml", {"omega": 0}), batch)
    found = fits.intensity(0)
    assert fits.loglik[0] == pytest.approx(-248.254, abs=0.01)
    assert_allclose([found.meanlog, found.rho, found.sdlog], [-0.035, 0.661, 0.696], atol=0.005)
    assert_allclose(fits.coefficients[0], [-3.75, -0.100, -0.497, 0.198, -0.364], atol=0.01)
    errors = fits.spec.blocks(np.sqrt(np.diag(ml.covariance(fits, batch)[0]))).coefficients
    assert_allclose(errors, [2.76, 0.150, 0.160, 0.127, 0.128], rtol=0.1)


def test_the_covariance_inverts_the_likelihoods_curvature():
    covariates = np.random.default_rng(0).normal(3, 2, (300, 1))
    y = Model(Poisson(0.2), GAR(0.8, 1.0, 3.0)).simulate(
        300, exposure=np.exp(0.1 * covariates[:, 0]), random_state=0
    )
    batch = Batch.single(y.astype(float), covariates)
    fits, free = operations.fit(Spec("poisson", 1, "lognormal", "ml"), batch), [0, 1, 2, 3, 6]
    steps = 2e-3 * np.eye(7)[free]

    def loglik(change):
        return loglik_and_score(replace(fits, parameters=fits.parameters + change), batch, 3)[0][0]

    hessian = [[loglik(a + b) - loglik(a - b) - loglik(b - a) + loglik(-a - b) for a in steps] for b in steps]
    expected = np.linalg.inv(-np.array(hessian) / 16e-6)
    assert_allclose(ml.covariance(fits, batch)[0][np.ix_(free, free)], expected, rtol=0.03, atol=2e-5)


def test_a_fit_does_not_depend_on_its_neighbours():
    counts = Model(Poisson(0.2), GAR(0.8, 1.0, 3.0)).simulate(80, n_series=6, random_state=0)
    counts[2] *= 40
    together = operations.fit(Spec(method="ml"), panel(counts))
    for i in range(6):
        alone = operations.fit(Spec(method="ml"), panel(counts[i : i + 1]))
        assert_array_equal(alone.parameters[0], together.parameters[i])
        assert_array_equal(alone.states.values, together[i : i + 1].states.values)


@pytest.mark.parametrize(("intensity", "omega"), [("gar", 0.25), ("lognormal", -0.15), ("near", 0.1)])
def test_one_step_forecasts_are_calibrated(intensity, omega):
    row = [omega, 3, 0.8, 1 if intensity == "near" else 0.4, 0, 0.4 if intensity == "near" else 1]
    fits = known(intensity, row)
    y = Model(Poisson(omega), fits.intensity(0)).simulate(4000, random_state=2).astype(float)
    forecast = operations.engine_of(fits.spec).one_step(fits, Batch.single(y), Threads())
    below, up_to = forecast._tails(y)
    assert stats.kstest(np.random.default_rng(0).uniform(below, up_to), "uniform").pvalue > 0.01
    assert_allclose(forecast.logpmf(y), operations.log_scores(fits, Batch.single(y)), atol=0.02)


@pytest.mark.parametrize("intensity", intensities._NAMES)
def test_moving_on_equals_filtering_again(intensity):
    y = Model(Poisson(0.2), GAR(0.8, 1.0, 3.0)).simulate(120, random_state=4).astype(float)
    fits = operations.fit(Spec("poisson", 1, intensity, "ml"), Batch.single(y[:100]))
    moved, again = (
        operations.advance(fits, Batch.single(y[100:])),
        operations.advance(fits.restarted(), Batch.single(y)),
    )
    assert_allclose(operations.forecast(moved, 3).mean(), operations.forecast(again, 3).mean(), rtol=5e-4)
    later = operations.loglik(fits, Batch.single(y))[0] - fits.loglik[0]
    assert operations.log_scores(fits, Batch.single(y[100:])).sum() == pytest.approx(later, abs=0.02)


@pytest.mark.parametrize("name", ["influenza", "measles", "campy"])
@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_hard_real_series_fit(data_dir, name, family):
    batch = Batch.single(pd.read_csv(data_dir / f"{name}.csv")["count"].to_numpy(float))
    fits = operations.fit(Spec(family, 1, "lognormal", "ml"), batch)
    start = operations.fit(Spec(family, 1, "lognormal", "ef"), batch)
    assert "settle" not in fits.status[0]
    assert "accuracy" not in fits.status[0]
    assert fits.loglik[0] > operations.loglik(start, batch)[0]

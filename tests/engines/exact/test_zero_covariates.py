from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.exact import method as ml
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.spec import Spec

SPEC = Spec("poisson", 1, "lognormal", "ml", zero_columns=(0,))


@pytest.fixture
def injury(data_dir):
    data = pd.read_csv(data_dir / "injury.csv")
    return Batch.single(data["count"].to_numpy(float), data[["intervention"]].to_numpy(float))


def estimates(fits):
    columns = fits.named_columns(["x"])
    return [columns[name][0] for name in ("meanlog", "x", "zero_intercept", "zero_x", "sdlog", "rho")]


def test_injury(injury):
    fits = operations.fit(SPEC, injury)
    assert fits.status[0] == "converged"
    assert fits.loglik[0] == pytest.approx(-147.717, abs=0.01)
    assert_allclose(estimates(fits), [0.886, -0.561, -1.051, 1.241, 0.441, 0.623], atol=0.01)
    assert_allclose(np.sqrt(np.diag(ml.covariance(fits, injury)[0]))[6:], [0.364, 0.608], rtol=0.05)


def test_maryland(data_dir):
    y = pd.read_csv(data_dir / "syph_maryland.csv")["count"].to_numpy(float)
    fits = operations.fit(SPEC, Batch.single(y, np.arange(len(y))[:, None] / 100))
    assert fits.loglik[0] == pytest.approx(-455.794, abs=0.01)
    assert_allclose(estimates(fits), [1.658, -0.141, -1.965, 0.874, 0.259, 0], atol=0.02)


@pytest.mark.parametrize("offset", [2000, -2000])
def test_a_covariate_far_from_zero_gives_the_same_model(injury, offset):
    spec, moved = (
        replace(SPEC, held_coefficients={0: 0.0}),
        replace(injury, covariates=injury.covariates + offset),
    )
    near, far = operations.fit(spec, injury), operations.fit(spec, moved)
    assert near.coefficients[0, 0] == 0
    assert_allclose(far.omega(moved), near.omega(injury), rtol=1e-4)
    assert operations.loglik(far, moved)[0] == pytest.approx(near.loglik[0], abs=0.01)
    assert ml.covariance(far, moved)[0, 7, 7] == pytest.approx(ml.covariance(near, injury)[0, 7, 7], rel=0.01)


def test_a_held_omega_is_the_intercept(injury):
    fits = operations.fit(replace(SPEC, fixed={"omega": 0.2}), injury)
    assert_allclose(fits.omega(injury)[injury.covariates[:, 0] == 0], 0.2)
    assert ml.covariance(fits, injury)[0, 0, 0] == 0


@pytest.mark.parametrize("family", ["negative-binomial", "generalized-poisson"])
def test_the_gradient_is_the_derivative(injury, family):
    z = np.column_stack(
        [np.ones(len(injury.counts)), np.random.default_rng(0).normal(size=len(injury.counts))]
    )
    row = np.array([0.5, 2, 0.6, 0.3, 0.2, 1, -0.4, -1, 0.7])

    def score(row):
        rows, spec = Mixtures.unstarted([1], row[None]), replace(SPEC, family=family)
        return rows.grid(spec, injury, None, injury.covariates, zero_covariates=z).score(
            np.ones(9, np.uint8), 4
        )

    for column in (1, 2, 3, 4, 6, 7, 8):
        step = 1e-3 * np.eye(9)[column]
        slope = (score(row + step)[0][0] - score(row - step)[0][0]) / 2e-3
        assert score(row)[1][0, column] == pytest.approx(slope, rel=1e-3, abs=1e-3)


def test_the_covariance_inverts_the_likelihoods_curvature(injury):
    fits, free = operations.fit(SPEC, injury), [0, 1, 2, 3, 6, 7]
    steps = 3e-3 * np.eye(8)[free]

    def loglik(change):
        moved = replace(fits, parameters=fits.parameters + change)
        return (
            Mixtures.unstarted([1], moved.parameters).filter_of(moved, injury).run(None, np.array([5]))[0][0]
        )

    hessian = [[loglik(a + b) - loglik(a - b) - loglik(b - a) + loglik(-a - b) for a in steps] for b in steps]
    expected = np.linalg.inv(-np.array(hessian) / 36e-6)
    assert_allclose(ml.covariance(fits, injury)[0][np.ix_(free, free)], expected, rtol=0.03, atol=2e-4)


def test_filtering_and_smoothing_against_a_plain_filter(injury):
    fits = operations.fit(SPEC, injury).restarted()
    meanlog, gamma, intercept, delta, sd, rho = estimates(fits)
    y, x, v = injury.counts.copy(), injury.covariates, np.linspace(-3, 3, 300)
    y[[5, 70]] = np.nan
    omega, lam = special.expit(intercept + delta * x), np.exp(meanlog + gamma * x + v)
    chances = np.nan_to_num(
        omega * (y == 0)[:, None] + (1 - omega) * stats.poisson.pmf(y[:, None], lam), nan=1
    )
    step, weights = stats.norm.pdf(v, rho * v[:, None], sd * np.sqrt(1 - rho**2)), stats.norm.pdf(v, 0, sd)
    filtered, later = np.empty_like(lam), np.ones_like(lam)
    for t in range(len(y)):
        filtered[t] = weights * chances[t] / (weights @ chances[t])
        weights = filtered[t] @ step
    for t in range(len(y) - 2, -1, -1):
        later[t] = step @ (later[t + 1] * chances[t + 1])
    smoothed = filtered * later / np.sum(filtered * later, axis=1, keepdims=True)
    found = ml.smooth(fits, Batch.single(y, x))
    assert_allclose(found.filtered_mean, np.sum(filtered * lam, axis=1), rtol=1e-3)
    assert_allclose(found.smoothed_mean, np.sum(smoothed * lam, axis=1), rtol=1e-3)
    assert_allclose(found.excess_zero, np.sum(smoothed * omega / chances, axis=1) * ~(y > 0), atol=1e-3)
    assert found.expected_count[70] == pytest.approx((1 - omega[70, 0]) * smoothed[70] @ lam[70], rel=1e-3)


def test_awkward_series_do_not_stop_a_panel(injury):
    n = len(injury.counts)
    counts = np.concatenate([np.zeros(n), np.full(n, np.nan), injury.counts + 1, injury.counts, [3]])
    covariates = np.vstack([*[injury.covariates] * 3, np.ones((n + 1, 1))])
    batch = Batch(counts, np.append(n * np.arange(5), 4 * n + 1), covariates)
    fits = operations.fit(SPEC, batch)
    assert np.isfinite(fits.parameters[[0, 2, 3, 4]]).all()
    assert np.isnan(fits.parameters[1]).all()
    assert fits.omega(batch)[2 * n : 3 * n].max() < 0.01
    assert fits.blocks.zero_coefficients[3, 0] == 0
    assert ml.covariance(fits, batch).shape == (5, 8, 8)

import numpy as np
import pandas as pd
import pytest
from exact_twin import loglik_and_score
from scipy import stats

from zmscd import intensities
from zmscd._core import sampling
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.exact import method as ml
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import Spec
from zmscd.families import _by_name

CASES = [
    ("generalized-poisson", 0.6),
    ("generalized-poisson", -0.4),
    ("poisson-inverse-gaussian", 0.3),
    ("poisson-lindley", 0),
]


def known(family, intensity, row):
    return Fits.known(Spec(family, 1, intensity, "ml"), np.array([row], float))


def simulate(fits, n, seed=0):
    random, path, row = np.random.default_rng(seed), np.empty((1, n)), np.zeros(1, dtype=np.int64)
    base = np.ascontiguousarray(fits.blocks.base)
    sampling.draw_intensities(
        random, fits.spec.process, base, np.zeros((1, 2)), row, np.full(1, np.nan), path
    )
    sampling.draw_counts(random, fits.spec.family_code, base, row, path)
    return path[0]


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        ("generalized-poisson", -263.575),
        ("poisson-inverse-gaussian", -262.070),
        ("poisson-lindley", -268.149),
    ],
)
def test_reference_values(data_dir, family, expected):
    y = pd.read_csv(data_dir / "polio.csv")["count"].to_numpy(float)
    fits = known(family, "lognormal", [0.1, np.exp(0.18), 0.6, 0.36, 0.4, 1])
    assert ml.loglik(fits, Batch.single(y))[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("family", "a"), CASES)
@pytest.mark.parametrize("omega", [0.2, 0, -0.15])
def test_the_likelihood_against_a_plain_filter(family, a, omega):
    fits = known(family, "lognormal", [omega, 3, 0.8, 0.25, a, 1])
    y, x = simulate(fits, 100), np.linspace(-4, 4, 700)
    step, weights = stats.norm.pdf(x, 0.8 * x[:, None], 0.3), stats.norm.pdf(x, 0, 0.5)
    expected = 0
    for chances in _by_name(family)._from_values(omega, a).pmf(y[:, None], 3 * np.exp(x - 0.125)):
        weights *= chances * (x[1] - x[0])
        expected += np.log(weights.sum())
        weights = weights / weights.sum() @ step
    assert ml.loglik(fits, Batch.single(y))[0] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("family", "a"), CASES)
@pytest.mark.parametrize("omega", [0.2, -0.15])
@pytest.mark.parametrize("n_covariates", [0, 1])
def test_the_gradient_is_the_derivative(family, a, omega, n_covariates):
    row = np.array([omega, 3, 0.7, 0.4, a, 1, 0.1][: 6 + n_covariates])
    y = simulate(known(family, "gar", row), 40)
    y[[3, 39]] = np.nan
    batch = Batch.single(y, np.random.default_rng(0).normal(size=(40, 1)) if n_covariates else None)
    score = loglik_and_score(known(family, "gar", row), batch, 5)[1][0]
    for column in (0, 1, 2, 3, 4, 6)[: 5 + n_covariates]:
        step = 0.002 * np.eye(len(row))[column]
        up, down = (loglik_and_score(known(family, "gar", row + s), batch, 5)[0][0] for s in (step, -step))
        assert score[column] == pytest.approx((up - down) / 0.004, rel=0.005, abs=0.01)


@pytest.mark.parametrize(("family", "a"), CASES)
@pytest.mark.parametrize("omega", [0.2, -0.1])
def test_simulated_parameters_are_recovered(family, a, omega):
    truth = known(family, "lognormal", [omega, 3, 0.85, 0.4, a, 1])
    batch = Batch.single(simulate(truth, 4000))
    fits = operations.fit(truth.spec, batch)
    errors = np.sqrt(np.diag(ml.covariance(fits, batch)[0]))
    assert fits.status[0] == "converged"
    assert np.all(errors < 0.25)
    assert np.all(np.abs(fits.parameters - truth.parameters) <= 3.5 * errors)


@pytest.mark.parametrize(("family", "a"), CASES)
@pytest.mark.parametrize("intensity", intensities._NAMES)
def test_every_process_fits_at_least_as_well_as_the_truth(family, a, intensity):
    spec = Spec(family, 1, intensity, "ml")
    truth = known(family, intensity, np.where(np.isnan(spec.held), [0.2, 3, 0.7, 0.4, a, 0.6], spec.held))
    batch = Batch.single(simulate(truth, 150))
    assert operations.fit(spec, batch).loglik[0] > ml.loglik(truth, batch)[0]

"""The kernels' scores and filter against the NumPy twin."""

import ef_twin
import numpy as np
import pytest
from numpy.testing import assert_allclose

from zmscd._core import tuned
from zmscd._core.codes import Process
from zmscd._data.batch import Batch
from zmscd._engines.paper.ef import method as ef
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import Spec

equations = tuned("ef_solver").equations

# intensity, c, then omega, mu, rho, shape, a, extra
MODELS = [
    ("gar", 1, [0.2, 3, 0.8, 0.4, 0, 1]),
    ("gar", 1, [0.2, 200, 0.8, 0.1, 0, 1]),
    ("gar", 1, [-0.1, 3, 0.8, 0.4, 0, 1]),
    ("gar", 1, [-5, 0.5, 0.3, 3, 0, 1]),
    ("gar", 1, [-np.inf, 2, 0.5, 2, 0, 1]),
    ("gar", 1, [0.2, 3, 0.95, 0.4, 0.3, 1]),
    ("gar", 0, [0.2, 3, 0.8, 0.4, 0.3, 1]),
    ("gar", 1, [-0.2, 3, 0.8, 0.4, 0.3, 1]),
    ("gar", 0, [-0.2, 80, 0.8, 0.4, 9, 1]),
    ("gar", 1, [0.2, 5000, 0.8, 0.04, 0.2, 1]),
    ("gar", 0, [-0.3, 0.5, 0.5, 0.005, 1, 1]),
    ("lognormal", 1, [0.2, 60, 0.8, 0.4, 0, 1]),
    ("lognormal", 0, [-0.2, 3, 0.8, 1, 0.2, 1]),
    ("inverse-gamma", 1, [-0.2, 3, 0.8, 0.1, 0, 1]),
    ("generalized-gamma-par", 1, [0.2, 3, 0.8, 0.4, 0.1, 1.5]),
    ("generalized-gamma-par", 0, [-0.2, 3, 0.8, 0.4, 0.3, 0.6]),
]


def counts_near(theta, n=70):
    rng = np.random.default_rng(0)
    y = rng.poisson(theta[1] * rng.gamma(1 / theta[3], theta[3], n)).astype(float)
    y[::9], y[5] = 0, np.nan
    return y + (theta[0] == -np.inf)


def assert_same(found, expected, columns, information=True):
    """In standard errors."""
    size = np.sqrt(np.diag(expected[1]))
    assert_allclose(found[0][columns] / size, expected[0] / size, atol=3e-5)
    if information:
        scale = np.outer(size, size)
        assert_allclose(found[1][np.ix_(columns, columns)] / scale, expected[1] / scale, atol=3e-5)


@pytest.mark.parametrize(("intensity", "c", "theta"), MODELS)
def test_all_passes_give_the_twins_scores(intensity, c, theta):
    theta, process = np.array(theta, dtype=float), Spec(intensity=intensity).process
    y = counts_near(theta)
    width = 6 if process == Process.GAMMA_PAR else 5 if theta[4] else 4
    columns = [j for j in range(width) if np.isfinite(theta[j])]
    expected = ef_twin.equations(process, c, theta, y, columns)
    # The lanes leave out terms of the information whose mean is 0.
    assert_same(equations(process, c, width, y, None, None, theta), expected, columns, information=False)
    assert_same(equations(process, c, width, y, np.zeros(len(y)), None, theta), expected, columns)


@pytest.mark.parametrize(("n", "last_gap"), [(1024, 5), (1025, 5), (1500, 1100)])
def test_the_lanes_agree_with_the_walk_past_their_tile(n, last_gap):
    theta = np.array(MODELS[0][2], dtype=float)
    y = counts_near(theta, n)
    y[last_gap] = np.nan
    expected = equations(0, 1, 4, y, np.zeros(n), None, theta)
    assert_same(equations(0, 1, 4, y, None, None, theta), expected, range(4), information=False)


@pytest.mark.parametrize(("omega", "a"), [(0.2, 0), (-0.2, 0.3)])
def test_scores_with_covariates_and_exposure(omega, a):
    theta = np.array([omega, 3, 0.7, 0.4, a, 1, 0.3, -0.5])
    y = counts_near(theta, 40)
    covariates = np.c_[np.arange(40) % 2, np.arange(40) % 4 == 0].astype(float)
    log_exposure = np.log(1.0 + np.arange(40) // 20)
    columns = [0, 1, 2, 3, *[4] * (a > 0), 6, 7]
    expected = ef_twin.equations(0, 1, theta, y, columns, log_exposure, covariates)
    assert_same(equations(0, 1, 5 if a else 4, y, log_exposure, covariates, theta), expected, columns)


@pytest.mark.parametrize(("intensity", "c", "theta"), [model for model in MODELS if model[2][1] < 1000])
def test_strata_give_the_twins_scores_and_information(intensity, c, theta):
    theta, process = np.array([*theta, 0.3, -0.5]), Spec(intensity=intensity).process
    y = counts_near(theta, 51)
    covariates, log_exposure = np.eye(3)[np.arange(51) % 3, 1:], np.log(1.0 + np.arange(51) // 30)
    width = 6 if process == Process.GAMMA_PAR else 5 if theta[4] else 4
    columns = [*(j for j in range(width) if np.isfinite(theta[j])), 6, 7]
    expected = ef_twin.equations(process, c, theta, y, columns, log_exposure, covariates)
    found = equations(process, c, width, y, log_exposure, covariates.copy(), theta, stratified=True)
    assert_same(found, expected, columns)


@pytest.mark.parametrize("seed", range(12))
def test_strata_agree_with_the_walk_at_any_length(seed):
    rng = np.random.default_rng(seed)
    n_strata = rng.integers(2, 25)
    n = rng.integers(8 * n_strata, 2049)
    theta = np.array(
        [*rng.uniform([0, 0.1, 0, 0.01], [0.5, 50, 0.999, 3]), 0, 1, *rng.normal(0, 0.3, seed + 1)]
    )
    covariates = rng.normal(size=(n_strata, seed + 1))[rng.integers(0, n_strata, n)]
    y = counts_near(theta, n)
    y[1:-1][rng.random(n - 2) < 0.3 * (seed % 2)] = np.nan
    columns = [0, 1, 2, 3, *range(6, len(theta))]
    score, information = equations(0, 1, 4, y, None, covariates, theta)
    expected = score[columns], information[np.ix_(columns, columns)]
    assert_same(equations(0, 1, 4, y, None, covariates, theta, stratified=True), expected, columns)


@pytest.mark.parametrize(("intensity", "c", "theta"), MODELS)
@pytest.mark.parametrize("spread", [0.5, 3])
def test_interpolated_terms_are_within_the_tolerance_of_the_search(intensity, c, theta, spread):
    """Without memory the sums add up over steps, and a step alone is never interpolated."""
    theta, process = np.array(theta, dtype=float), Spec(intensity=intensity).process
    theta[2], rng = 0, np.random.default_rng(2)
    log_exposure = rng.uniform(-spread, spread, 150)
    y = rng.poisson(theta[1] * np.exp(log_exposure) * rng.gamma(1 / theta[3], theta[3], 150)).astype(float)
    y += theta[0] == -np.inf
    width = 6 if process == Process.GAMMA_PAR else 5 if theta[4] else 4
    steps = [equations(process, c, width, y[[t]], log_exposure[[t]], None, theta) for t in range(len(y))]
    score, information = (sum(parts) for parts in zip(*steps, strict=True))
    columns = [j for j in range(width) if j != 2 and np.isfinite(theta[j])]
    found = equations(process, c, width, y, log_exposure, None, theta)[0]
    assert (np.abs(found - score)[columns] < 0.003 * np.sqrt(np.diag(information))[columns]).all()


def test_quadrature_agrees_with_the_closed_form_over_the_whole_box():
    rng = np.random.default_rng(1)
    for _ in range(300):
        mu = 10 ** rng.uniform(-2, 9)
        shape = np.exp(rng.uniform(np.log(1e-3 / max(mu, 1)), np.log(50)))
        theta = np.array([rng.uniform(0.01, 0.5), mu, 0.5, shape, 0, 1])
        y = counts_near(theta, 30)
        y[1] = np.ceil(mu)
        # Asking for the score of a, at a = 0, takes the quadrature.
        closed, integrated = (equations(0, 1, width, y, None, None, theta) for width in (4, 5))
        size = np.sqrt(np.diag(closed[1]))
        assert_allclose(integrated[0][:4] / size, closed[0] / size, atol=2e-3, err_msg=str(theta))


@pytest.mark.parametrize(("intensity", "c", "theta"), MODELS)
@pytest.mark.parametrize("exposed", [False, True])
def test_the_filter_is_the_twins(intensity, c, theta, exposed):
    theta, spec = np.array(theta, dtype=float), Spec("negative-binomial", c, intensity)
    y = counts_near(theta, 20)
    scale = 1.0 + np.arange(20) % 2 * exposed
    h, J, _, _, *moments = ef_twin.Twin(spec.process, c, theta).run(y, scale)
    details = ef.filter_details(
        Fits.known(spec, theta[None]), Batch.single(y, None, scale if exposed else None)
    )
    assert_allclose(details.innovation, h, rtol=1e-4, atol=1e-4)
    assert_allclose(details.innovation_variance, J, rtol=1e-4)
    assert_allclose([details[1], details[3]], moments[1::2], rtol=1e-4)
    assert (details.filtered_mean > 0).all()
    if moments[2].min() > 0.2 * np.sqrt(moments[3].max()):  # else the mean is kept from going below 0
        assert_allclose([details[0], details[2]], moments[::2], rtol=1e-4)

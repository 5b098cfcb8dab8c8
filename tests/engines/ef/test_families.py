"""The families that have no closed forms in the estimating functions."""

import ef_twin
import numpy as np
import pytest
from ef_cases import batch_of, fit
from numpy.testing import assert_allclose

from zmscd import Model
from zmscd._core import tuned
from zmscd._core.codes import Flag
from zmscd._engines.paper.ef import method as ef
from zmscd._engines.paper.spec import Spec
from zmscd.families import _by_name
from zmscd.intensities import GAR

GP, PIG, LINDLEY = "generalized-poisson", "poisson-inverse-gaussian", "poisson-lindley"
FAMILIES = [(GP, 0.8), (GP, -0.4), (PIG, 0.3), (LINDLEY, 0)]


def model_of(family, omega, a, mu=3):
    return Model(_by_name(family)._from_values(omega, a, 1), GAR(rho=0.8, beta=3 / mu, p=3))


@pytest.mark.parametrize(("family", "a"), FAMILIES)
@pytest.mark.parametrize(("omega", "intensity"), [(0.2, "gar"), (-0.2, "gar"), (-0.1, "lognormal")])
def test_scores_are_those_of_summed_pmfs(family, a, omega, intensity):
    spec, theta = Spec(family=family, intensity=intensity), np.array([omega, 2, 0.7, 0.2, a, 1])
    y = np.minimum(model_of(family, omega, a, 2).simulate(40, random_state=0), 7).astype(float)
    width = 5 if a else 4
    score, information = ef_twin.equations(spec.process, spec.family_code, theta, y, range(width))
    size = np.sqrt(np.diag(information))
    # The kernels take an under-dispersed count's mean for λ in the derivatives, which is right to 0.5%.
    tolerance = 1e-2 if a < 0 else 1e-3
    for log_exposure in (None, np.zeros(len(y))):
        found = tuned("ef_solver").equations(
            spec.process, spec.family_code, width, y, log_exposure, None, theta
        )
        assert_allclose(found[0] / size, score / size, atol=tolerance)
    assert_allclose(found[1] / np.outer(size, size), information / np.outer(size, size), atol=tolerance)


@pytest.mark.parametrize(("family", "a"), FAMILIES)
@pytest.mark.parametrize("omega", [0.25, -0.2])
def test_parameters_are_recovered_from_200000_points(family, a, omega):
    series = [model_of(family, omega, a).simulate(200_000, random_state=1)]
    fits, truth = fit(series, family=family), np.array([omega, 3, 0.8, 1 / 3, a, 1])
    errors = np.sqrt(np.diag(ef.covariance(fits, batch_of(series))[0]))
    assert fits.status[0] == "converged"
    assert (errors <= 0.05 * np.abs(truth)).all()
    assert (np.abs(fits.parameters[0] - truth) <= 3.5 * errors).all()


@pytest.mark.parametrize(("family", "a"), FAMILIES)
@pytest.mark.parametrize("omega", [0.25, -0.2])
def test_the_sandwich_matches_the_spread_with_a_covariate(family, a, omega):
    x = np.arange(1500) % 3 - 1.0
    series = model_of(family, omega, a).simulate(1500, n_series=120, exposure=np.exp(0.3 * x), random_state=2)
    covariates = np.tile(x, 120)[:, None]
    fits = fit(series, covariates, family=family)
    assert not (fits.flags & Flag.NOT_CONVERGED).any()
    assert fits.coefficients.mean() == pytest.approx(0.3, abs=0.015)
    errors = np.sqrt(np.einsum("nii->ni", ef.covariance(fits, batch_of(series, covariates))))
    assert_allclose(np.median(errors, axis=0), fits.parameters.std(axis=0), rtol=0.25)


def test_an_unknown_family_code_is_an_error():
    with pytest.raises(ValueError, match="not the code of a family"):
        tuned("ef_solver").equations(0, 9, 4, np.ones(9), None, None, np.array([0, 1, 0.5, 1, 0, 1.0]))

import numpy as np
import pytest
from ef_cases import batch_of, fit, gar_model
from numpy.testing import assert_allclose

from zmscd._engines.paper.ef import method as ef


def standard_errors(fits, batch):
    return np.sqrt(np.einsum("nii->ni", ef.covariance(fits, batch)))


@pytest.mark.parametrize(
    "setting",
    [(0.95, 0.3, 0.5, 2), (0.9, 0.2, 1.5, 3), (0.8, 0.2, 2, 4), (0.6, 0.2, 1.5, 1.5), (0.5, 0.4, 0.75, 3.5)],
)
def test_intervals_cover(setting):
    rho, omega, beta, p = setting
    series = gar_model(*setting).simulate(1000, n_series=2000, random_state=0)
    fits = fit(series)
    errors = (fits.parameters[:, :3] - [omega, p / beta, rho]) / standard_errors(fits, batch_of(series))[
        :, :3
    ]
    coverage = (np.abs(errors) < 1.96).mean(axis=0)
    assert ((coverage >= 0.9) & (coverage < 0.99)).all(), coverage


def test_standard_errors_match_the_spread_with_covariates_gaps_and_deflation():
    rng = np.random.default_rng(1)
    x = rng.normal(0.5, 0.2, (600, 1))
    series = gar_model(0.7, -0.15, 2, 3).simulate(600, n_series=200, exposure=np.exp(x[:, 0]), random_state=1)
    series = np.where(rng.random(series.shape) < 0.1, np.nan, series)
    covariates = np.tile(x, (200, 1))
    fits = fit(series, covariates)
    errors = standard_errors(fits, batch_of(series, covariates))
    # mu is on the scale of the shift, which differs between the fits.
    spread = fits.parameters.std(axis=0)
    spread[1] = fits.columns()["mu"].std() * np.exp(fits.shift.mean())
    assert_allclose(np.median(errors, axis=0), spread, rtol=0.25)


def test_a_constant_series_does_not_know_its_mean_exactly():
    series = [[5] * 40]
    assert standard_errors(fit(series), batch_of(series))[0, 1] == pytest.approx((5 / 40) ** 0.5, rel=0.3)


def test_held_columns_are_zero_and_unknown_ones_infinite():
    series = [gar_model(0.7, 0, 1, 3).simulate(200, random_state=2), [0] * 20, [np.nan]]
    errors = standard_errors(fit(series, fixed={"omega": 0}), batch_of(series))
    assert (errors[:2, [0, 4, 5]] == 0).all()
    assert ((errors[0, 1:4] > 0) & (errors[0, 1:4] < 1)).all()
    assert np.isinf(errors[1, 1:4]).all()
    assert np.isnan(errors[2]).all()

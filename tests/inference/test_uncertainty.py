import numpy as np
import pandas as pd
import pytest

from zmscd import Model, Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference.draws import plausible_fits
from zmscd._engines.paper.spec import Spec
from zmscd._forecast.mixture import mix
from zmscd.families import Poisson
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
MODEL = Model(Poisson(0.25), GAR(rho=0.8, beta=0.75, p=3.0))


@pytest.mark.parametrize("summed", [False, True])
def test_a_mixture_is_the_average_of_its_members(summed):
    rows = [Model(Poisson(0.3), GAR(0.7, 3 / mu, 3.0))._row for mu in (1, 4, 20, 2, 2, 9)]
    fits = Fits.known(Spec(method="ml"), np.array(rows))
    mixture = mix([operations.forecast(fits[np.array([i, i + 3])], 2) for i in range(3)], 1)
    members = operations.forecast(fits, 2)
    if summed:
        mixture, members = mixture.total(), members.total()
    k = np.arange(400.0).reshape(-1, *[1] * len(mixture.shape))
    pmf = members.pmf(k).reshape(400, 2, 3, *mixture.shape[1:]).mean(axis=2)
    mean, cdf = (k * pmf).sum(axis=0), pmf.cumsum(axis=0)
    np.testing.assert_allclose(np.exp(mixture.logpmf(k[:40])), pmf[:40], atol=1e-6)
    np.testing.assert_allclose(mixture.sf(k), 1 - cdf, atol=1e-4)
    np.testing.assert_allclose(mixture.mean(), mean, rtol=1e-3)
    np.testing.assert_allclose(mixture.var(), ((k - mean) ** 2 * pmf).sum(axis=0), rtol=1e-2)
    for q in (0.05, 0.5, 0.9, 0.99):
        np.testing.assert_array_equal(mixture.ppf(q), (mixture.cdf(k) < q).sum(axis=0))
    paths = mixture.rvs(6000, random_state=0)
    np.testing.assert_allclose((paths <= 5).mean(axis=0), cdf[5], atol=0.025)


def test_the_draws_of_a_long_series_have_its_standard_errors():
    x = 2000 + np.random.default_rng(0).normal(size=(3000, 1))
    fit = ZeroModifiedPoisson().fit(x, MODEL.simulate(3000, random_state=0))
    draws = plausible_fits(fit._fits, fit._training)
    for name, values in (
        ("omega", draws.blocks.omega),
        ("rho", draws.blocks.rho),
        ("x0", draws.coefficients),
    ):
        assert values.std() == pytest.approx(fit.bse_[name], rel=0.1)
    level = draws.scale(Batch.single(np.zeros(1), np.full((1, 1), 2000.0)).take(np.zeros(len(draws), int)))
    np.testing.assert_allclose(level * draws.blocks.mu, 4, rtol=0.25)


def test_totals_after_30_counts_cover():
    covered = []
    for y in MODEL.simulate(30, n_series=60, random_state=1):
        total = ZeroModifiedPoisson().fit(y).forecast(6, parameter_uncertainty=True).total()
        (low, high), truth = total.interval(0.9), MODEL.forecast(y, 6).total()
        covered.append(truth.cdf(high) - truth.cdf(low - 1))
    assert 0.87 <= np.mean(covered) <= 0.95


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_a_long_series_is_forecast_as_before_also_after_an_update(method):
    fit = ZeroModifiedPoisson(method=method).fit(MODEL.simulate(1500, random_state=2)).update([14, 12, 15])
    plain, mixed = fit.forecast(3), fit.forecast(3, parameter_uncertainty=True)
    np.testing.assert_allclose(mixed.mean(), plain.mean(), rtol=0.02)
    np.testing.assert_allclose(mixed.var(), plain.var(), rtol=0.05)


def test_a_series_gets_the_same_forecast_alone_and_in_any_panel():
    y = MODEL.simulate(40, n_series=6, random_state=3).astype(float)
    y[1], y[2] = 0, np.nan
    frame = pd.DataFrame({"unique_id": np.repeat(range(6), 40), "ds": np.tile(range(40), 6), "y": y.ravel()})
    ahead = Panel(ZeroModifiedPoisson(), n_jobs=2).fit(frame).forecast(4, parameter_uncertainty=True)
    alone = ZeroModifiedPoisson().fit(y[5]).forecast(4, parameter_uncertainty=True)
    np.testing.assert_allclose(ahead.mean()[5], alone.mean())
    high = ahead.total().ppf(0.95)
    assert high[1] == 0 and np.isnan(high[2]) and high[5] == alone.total().ppf(0.95)
    assert np.isnan(ahead.rvs(3, random_state=0)[:, 2]).all()


@pytest.mark.parametrize("kind", [ZeroModifiedPoisson, ZeroModifiedNegativeBinomial])
@pytest.mark.parametrize(
    "y", [[3], [1, 0, 2], [4] * 30, [0] * 40 + [3, 14], [np.nan, 2, 0, 5] * 6, 10**7 * np.arange(5, 35)]
)
def test_awkward_series_stay_near_their_counts(kind, y):
    ahead = kind(trend=len(y) > 35).fit(y).forecast(6, parameter_uncertainty=True)
    assert (ahead.mean() > 0).all() and (ahead.mean() < 5 * np.nanmax(y)).all()
    assert np.isfinite(ahead.interval(0.9)).all()

"""No runaway and no stale forecasts, under either method."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from ef_cases import batch_of, gar_model, mixed_series
from numpy.testing import assert_array_equal
from sparse_items import ITEMS

from zmscd import Panel, ZeroModifiedPoisson
from zmscd._core.codes import Flag
from zmscd._engines.paper.design import standardize
from zmscd._engines.paper.ef import method as ef
from zmscd._engines.paper.parametric import EstimatingFunctions
from zmscd._engines.paper.spec import Spec
from zmscd._util.threads import Threads

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
both_methods = pytest.mark.parametrize("method", ["ef", "ml"])
TREND, FOURIER = {"trend": True}, {"seasonality": "fourier", "season_length": 12}
DUMMIES = {"seasonality": "dummies", "season_length": 12}


def long_frame(counts, start=0):
    series, steps = np.indices(np.shape(counts))
    return pd.DataFrame({"unique_id": series.ravel(), "ds": start + steps.ravel(), "y": np.ravel(counts)})


def guarded(series, covariates=None, method=ef):
    engine = EstimatingFunctions()
    engine.method = method
    return engine.fit(Spec(), batch_of(series, covariates), Threads())


@both_methods
@pytest.mark.parametrize(("name", "terms"), [("one_sale", TREND), ("sparse_season", FOURIER)])
def test_an_undetermined_term_is_shrunk_and_said_so(name, terms, method):
    y = ITEMS[name].to_numpy()
    with pytest.warns(match="shrunk"):
        fit = ZeroModifiedPoisson(method=method, **terms).fit(y)
    assert "undetermined terms shrunk" in fit.status_
    assert 0.1 * y.mean() < fit.forecast(12).mean().min() < fit.forecast(12).mean().max() < y.max()
    assert np.isinf(fit.bse_.iloc[-1])


@pytest.mark.parametrize(("method", "n_series"), [("ef", 400), ("ml", 12)])
@pytest.mark.parametrize("terms", [{}, TREND, FOURIER, DUMMIES, TREND | FOURIER], ids=str)
@pytest.mark.parametrize("n", [14, 40])
def test_sparse_series_stay_below_five_times_their_largest_count(method, n_series, terms, n):
    rng = np.random.default_rng(n)
    growth = np.exp(rng.normal(0, 1.5, (n_series, 1)) * np.linspace(-1, 1, n))
    sizes = np.ceil(
        growth * rng.lognormal(*rng.uniform([0, 0.2], [3, 1.2], (n_series, 2)).T[..., None], growth.shape)
    )
    counts = sizes * (
        rng.random(growth.shape) < np.minimum(rng.uniform(0.02, 0.5, (n_series, 1)) * growth, 0.7)
    )
    counts = counts[(counts.max(axis=1) > 0) & ((counts == 0).mean(axis=1) >= 0.25)]
    panel = Panel(ZeroModifiedPoisson(method=method, **terms)).fit(long_frame(counts))
    assert (panel.forecast(12).mean().max(axis=1) < 5 * counts.max(axis=1)).all()
    assert not panel.params_["status"].str.contains("did not settle").any()


def test_well_determined_fits_are_left_alone(data_dir):
    polio = pd.read_csv(data_dir / "polio.csv")["count"].to_numpy()
    t = np.arange(len(polio))
    waves = [wave(2 * np.pi * k * t / 12) for k in (1, 2) for wave in (np.cos, np.sin)]
    covariates = np.ascontiguousarray(np.array([t, *waves]).T)
    chunk, held = batch_of([polio], covariates), Spec().held[None]
    plain = ef.solve(Spec(), chunk, design := standardize(chunk, held, shrink=False))
    fits = guarded([polio], covariates)
    assert fits.status[0] == "converged"
    assert_array_equal(fits.parameters, design.restore(plain.parameters)[0])


def test_a_day_on_which_nothing_ever_sells_is_determined():
    y = np.random.default_rng(0).poisson(20, 56) * (np.arange(56) % 7 != 6)
    fit = ZeroModifiedPoisson(seasonality="dummies", season_length=7).fit(y)
    assert "shrunk" not in fit.status_
    assert fit.forecast(7).mean()[6] < 0.001 * y.max()


def test_only_the_undetermined_coefficient_is_shrunk():
    rng = np.random.default_rng(1)
    x = np.c_[rng.normal(size=150), np.arange(150) == 40]
    y = gar_model(0.5, 0.4, 1, 4).simulate(150, exposure=np.exp(0.5 * x[:, 0]), random_state=1)
    y[40] = 0
    chunk = batch_of([y], x)
    assert_array_equal(standardize(chunk, Spec().held[None]).shrunk, [[False, True]])
    fits = guarded([y], x)
    assert fits.coefficients[0] == pytest.approx([0.5, -0.5], abs=0.2)
    assert_array_equal(np.isinf(np.diag(ef.covariance(fits, chunk)[0])[6:]), [False, True])


@both_methods
@pytest.mark.parametrize("name", ["discontinued", "discontinued_short", "sudden"])
@pytest.mark.parametrize("terms", [{}, FOURIER], ids=str)
def test_a_discontinued_series_is_forecast_near_zero(name, terms, method):
    y = np.array([6, 4, 5, 8] * 10 + [0] * 200) if name == "sudden" else ITEMS[name].to_numpy()
    with pytest.warns(match="discontinued"):
        fit = ZeroModifiedPoisson(method=method, **terms).fit(y)
    forecast = fit.forecast(12)
    assert forecast.mean().max() < 0.1 * y[y > 0].mean()
    assert (forecast.pmf(0) > 0.97).all()


@both_methods
@pytest.mark.parametrize("piece", [1, 30])
def test_updates_end_a_series_and_revive_it(method, piece):
    y = gar_model(0.6, 0.1, 1, 8).simulate(150, random_state=2)
    panel = Panel(ZeroModifiedPoisson(method=method)).fit(long_frame([y]))
    for start in range(150, 180, piece):
        panel.update(long_frame([[0] * piece], start))
    assert "discontinued" in panel.params_["status"].iloc[0]
    assert panel.forecast(12).mean().max() < 0.05 * y.mean()
    panel.update(long_frame([[7]], 180))
    assert "discontinued" not in panel.params_["status"].iloc[0]
    assert panel.forecast(12).mean().min() > 0.7 * y.mean()


def test_zeros_that_a_covariate_explains_do_not_end_a_series():
    closed = (np.arange(130) >= 100)[:, None].astype(float)
    y = np.random.default_rng(3).poisson(9, 130) * (1 - closed[:, 0])
    assert guarded([y]).flags[0] & Flag.DISCONTINUED
    assert not guarded([y], closed).flags[0] & Flag.DISCONTINUED


def test_series_from_the_model_are_seldom_called_discontinued():
    skewed = gar_model(0.95, 0.1, 0.1, 0.4).simulate(100, n_series=1000, random_state=4)
    for series in (mixed_series(300), list(skewed)):
        assert np.count_nonzero(guarded(series).flags & Flag.DISCONTINUED) <= 0.01 * len(series)


def test_a_search_that_does_not_settle_gives_way_to_a_simpler_fit():
    def unsettled(spec, chunk, held):
        fits = ef.fit(spec, chunk, held)
        fits.flags[np.isnan(held[:, 2]) & (chunk.lengths == 90)] |= Flag.NOT_CONVERGED
        return fits

    series = [gar_model(0.8, 0.2, 1, 3).simulate(n, random_state=5) for n in (80, 90, 100)]
    fits = guarded(series, method=SimpleNamespace(fit=unsettled, forecast=ef.forecast))
    assert_array_equal(fits.flags & (Flag.FALLBACK | Flag.NOT_CONVERGED), [0, Flag.FALLBACK, 0])
    assert_array_equal(fits.parameters[[0, 2]], guarded(series).parameters[[0, 2]])
    assert (1 - fits.blocks.omega[1]) * fits.blocks.mu[1] == pytest.approx(series[1].mean(), rel=0.15)

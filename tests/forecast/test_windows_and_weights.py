"""Totals over each series' own window, and weighted mixtures, for every engine."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from zmscd import AutoZM, Model, Panel, ZeroModifiedPoisson
from zmscd._data.batch import Batch
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import Spec
from zmscd._engines.table import engine_named
from zmscd._forecast.mixture import mix, total_over
from zmscd._util.threads import Threads
from zmscd.families import Poisson
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
N_SERIES, N_PAST, HORIZON, UNFITTED = 7, 60, 5, 3
ESTIMATORS = {
    "ef": ZeroModifiedPoisson(seasonality="fourier", season_length=7),
    "ml": ZeroModifiedPoisson(method="ml"),
    "pooled": ZeroModifiedPoisson(),
    "auto": AutoZM(),
    "uncertain": ZeroModifiedPoisson(trend=True),
}
each_engine = pytest.mark.parametrize("engine", ESTIMATORS)
K, WINDOWS = np.arange(900.0), [1, 2.5, 4, 1, 2, 0, 4]


@cache
def rows():
    """A covariate and a weekly pattern make the steps differ, and each series has dates of its own."""
    series, step = np.indices((N_SERIES, N_PAST + HORIZON))
    x = np.random.default_rng(0).normal(size=step.shape)
    scale = np.exp(0.4 * x + 0.5 * ((series + step) % 7 == 0)) * (1 + series) / 4
    model = Model(Poisson(0.2), GAR(rho=0.7, beta=1.5, p=4.0))
    y = np.array([model.simulate(len(s), exposure=s, random_state=i) for i, s in enumerate(scale)], float)
    y[UNFITTED] = np.nan
    dates = np.datetime64("2024-01-01") + (series + step).astype("m8[D]")
    columns = {"unique_id": series, "ds": dates, "y": y, "x": x, "step": step - N_PAST}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@cache
def fitted(engine):
    panel = Panel(ESTIMATORS[engine], pooled=engine == "pooled", covariates=["x"])
    return panel.fit(rows().query("step < 0").drop(columns="step"))


@cache
def forecast(engine, horizon=HORIZON):
    future = rows().query("0 <= step < @horizon")[["unique_id", "ds", "x"]]
    return fitted(engine).forecast(horizon, X=future, parameter_uncertainty=engine == "uncertain")


def pmf_of(found):
    return found.pmf(K.reshape(-1, *[1] * len(found.shape)))


def assert_has_pmf(found, pmf):
    """Compare every query with sums over the pmf, which is NaN for a series without a fit."""
    k = K.reshape(-1, *[1] * len(found.shape))
    cdf, mean = pmf.cumsum(axis=0), (k * pmf).sum(axis=0)
    known = np.where(np.isnan(mean), np.nan, 1)
    assert found.shape == mean.shape
    assert_allclose(found.mean(), mean, rtol=3e-3)
    assert_allclose(found.var(), ((k - mean) ** 2 * pmf).sum(axis=0), rtol=2e-2)
    assert_allclose(found.pmf(k[:40]), pmf[:40], atol=1e-5)
    assert_allclose(np.exp(found.logpmf(k[:40])), pmf[:40], atol=1e-5)
    *at_counts, at_missing = found.cdf(np.concatenate([k, k[:1] * np.nan]))
    assert_allclose(at_counts, cdf, atol=2e-4)
    assert_allclose(found.sf(k), 1 - cdf, atol=2e-4)
    assert_allclose(found._tails(3), cdf[2:4], atol=2e-4)
    assert_array_equal(found.ppf(0.6), (cdf < 0.6).sum(axis=0) * known)
    assert_array_equal(found.interval(0.9), [(cdf < q).sum(axis=0) * known for q in (0.05, 0.95)])
    *scores, missing = found._rps(np.reshape([0, 4, 70, np.nan], (-1, *k.shape[1:])))
    for y, score in zip((0, 4, 70), scores, strict=True):
        assert_allclose(score, ((cdf - (k >= y)) ** 2).sum(axis=0), rtol=1e-3, atol=1e-4)
    assert np.isnan([missing, at_missing]).all()
    paths = found.rvs(4000, random_state=0)
    assert_array_equal(np.isnan(paths), np.broadcast_to(np.isnan(mean), paths.shape))
    for count in (0, 2, 8):
        assert_allclose((paths <= count).mean(axis=0) * known, cdf[count], atol=0.04)


@cache
def totals_by_length(engine):
    """Return the pmf by length, count and series, from forecasts with those horizons."""
    totals = [pmf_of(forecast(engine, n).total()) for n in range(1, HORIZON + 1)]
    return np.array([(K == 0)[:, None] + 0 * totals[0], *totals])


@each_engine
@pytest.mark.parametrize(
    "lengths",
    [[2, 5, 1, 2, 0, 2, 4], [0.5, 4.9, 3, 0.25, 2.25, 2.5, 0], [3, 3, 5, 0, 5, 5, 5], 0, 2],
    ids=str,
)
def test_windows_are_the_totals_of_shorter_forecasts(engine, lengths):
    weights = np.maximum(1 - np.abs(np.arange(HORIZON + 1)[:, None] - np.broadcast_to(lengths, N_SERIES)), 0)
    pmf = (weights[:, None] * totals_by_length(engine)).sum(axis=0)
    assert np.flatnonzero(np.isnan(pmf[0])).tolist() == ([] if engine in ("pooled", "auto") else [UNFITTED])
    found = total_over(forecast(engine), lengths)
    assert_has_pmf(found, pmf)
    assert_allclose(found._select(-2).pmf(K), pmf[:, -2], atol=1e-5)
    alone = total_over(forecast(engine)._select(1), np.broadcast_to(lengths, N_SERIES)[1])
    assert_allclose(alone.pmf(K), pmf[:, 1], atol=1e-5)


@cache
def pmf_of_steps(engine):
    return pmf_of(forecast(engine))


@cache
def pmf_of_windows(engine):
    return pmf_of(total_over(forecast(engine), WINDOWS))


@each_engine
def test_a_mixture_with_weights_for_each_series(engine):
    engines = [engine, "auto", "ef"]
    members = list(map(forecast, engines))
    weights = np.random.default_rng(1).dirichlet([1, 1, 1], N_SERIES)
    weights[:2] = [[1, 0, 0], [0, 0.3, 0.7]]
    found = mix(members, 3 * weights)
    assert_has_pmf(found, np.einsum("mksh,sm->ksh", list(map(pmf_of_steps, engines)), weights))
    totals = np.einsum("mks,sm->ks", [totals_by_length(each)[HORIZON] for each in engines], weights)
    assert_has_pmf(found.total(), totals)
    assert_has_pmf(mix([each.total() for each in members], weights), totals)
    assert_has_pmf(mix([each._select(5) for each in members], weights[5]).total(), totals[:, 5])
    windows = [total_over(each, WINDOWS) for each in members]
    pmf = np.einsum("mks,sm->ks", list(map(pmf_of_windows, engines)), weights)
    assert_has_pmf(total_over(found, WINDOWS), pmf)
    assert_has_pmf(mix(windows, weights), pmf)


def test_runs_of_series_do_not_change_the_answers(monkeypatch):
    def answers():
        found = total_over(mix([forecast("ef"), forecast("auto")], [1, 2]), [4, 1.5, 4, 2, 0, 1, 4.5])
        return found.ppf(0.9), found.var(), found._rps(3)

    expected = answers()
    monkeypatch.setattr("zmscd._forecast.mixture._CELLS_AT_ONCE", 3)
    assert_allclose(answers(), expected, rtol=1e-5)


def test_one_step_forecasts_mix():
    row, batch = Model(Poisson(0.3), GAR(0.7, 1.0, 3.0))._row, Batch.single(np.array([1.0, 7, np.nan, 0]))
    members = [
        engine_named(name).one_step(Fits.known(Spec(method=name), np.array([row])), batch, Threads())
        for name in ("ef", "ml")
    ]
    assert_has_pmf(mix(members, [0.2, 0.8]), 0.2 * pmf_of(members[0]) + 0.8 * pmf_of(members[1]))


def test_a_member_without_a_fit_counts_only_if_it_has_weight():
    known, unknown = forecast("ef")._select(0), forecast("ef")._select(UNFITTED)
    assert_has_pmf(mix([unknown, known], [0, 1]), pmf_of(known))
    assert_has_pmf(mix([unknown, known], [0.01, 0.99]), pmf_of(unknown))


def poisson(mean, horizon=1):
    return Model(Poisson(0.0), GAR(rho=0.0, beta=1e12 / mean, p=1e12)).forecast([], horizon=horizon)


@pytest.mark.parametrize("means", [(2, 9), (0.5, 3000), (20_000, 20_300), (50_000, 200_000)])
def test_poisson_members_against_scipy(means):
    found, k = mix([poisson(mean) for mean in means], [0.3, 0.7]), np.arange(2.0 * means[1] + 50)
    cdf = stats.poisson.cdf(k[:, None], means) @ [0.3, 0.7]
    q = np.array([0.01, 0.29, 0.31, 0.8])
    assert_array_equal(found.ppf(q), np.searchsorted(cdf, q))
    y = np.array([0, np.ceil(means[0]), means[1], 2 * means[1]])
    assert_allclose(found._rps(y), ((cdf[:, None] - (k[:, None] >= y)) ** 2).sum(axis=0), rtol=3e-3)


def test_a_path_follows_one_member():
    paths = mix([poisson(1, 3), poisson(100, 3)], [0.25, 0.75]).rvs(2000, random_state=0)
    assert_array_equal((paths > 30).all(axis=1), (paths > 30).any(axis=1))
    assert (paths > 30).mean() == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize("lengths", [-1, 5.5, np.nan])
def test_a_window_must_lie_within_the_horizon(lengths):
    with pytest.raises(ValueError, match="from 0 to 5 steps"):
        total_over(forecast("ef"), lengths)


@pytest.mark.parametrize("weights", [[0, 0], [-1, 2], [np.nan, 1], [np.inf, 1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="weights must"):
        mix([forecast("ef")] * 2, weights)


def test_members_must_match():
    with pytest.raises(ValueError, match="same series and steps"):
        mix([forecast("ef"), forecast("ef", 2)], 1)

"""Single steps, totals and paths are three views of one distribution."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from zmscd import AutoZM, Panel

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
RANDOM, N_PATHS = np.random.default_rng(0), 20_000
SERIES = {
    "steady": RANDOM.poisson(4, 100),
    "drifting": RANDOM.poisson(20 * np.exp(np.cumsum(RANDOM.normal(0, 0.15, 100)))),
    "inflated": RANDOM.poisson(30, 100) * (RANDOM.random(100) < 0.4),
    "lumpy": RANDOM.negative_binomial(0.1, 0.05, 100),
    "spiky": RANDOM.poisson(np.where(RANDOM.random(100) < 0.06, 60, 8)),
    "never zero": 1 + RANDOM.poisson(0.5, 100),
    "ones": np.ones(100),
    "stopping": np.append(RANDOM.poisson(3, 100), [0, 0, 0]),
    "one count": [3],
}
PANELS = (
    *("carparts", "raf", "hospital", "pbs", "syph", "flu_bybw", "noro_be", "vn2"),
    *("orange_juice", "pasta", "ambulance", "pedestrian"),
)


@pytest.fixture(scope="module", params=SERIES)
def forecast(request):
    return AutoZM().fit(SERIES[request.param]).forecast(8)


@pytest.mark.parametrize("summed", [False, True])
def test_the_queries_agree_with_sums_over_the_pmf(forecast, summed):
    law = forecast.total() if summed else forecast
    counts = np.arange(law.ppf(1 - 1e-11).max() + 1).reshape(-1, *[1] * len(law.shape))
    pmf, mean = law.pmf(counts), law.mean()
    assert_allclose(pmf.sum(axis=0), 1, atol=1e-8)
    assert_allclose((counts * pmf).sum(axis=0), mean, rtol=1e-4)
    assert_allclose(((counts - mean) ** 2 * pmf).sum(axis=0), law.var(), rtol=1e-4)
    assert_allclose(law.cdf(counts[:300]), pmf.cumsum(axis=0)[:300], atol=1e-9)
    assert_allclose(law.sf(counts[:300]), 1 - law.cdf(counts[:300]), atol=1e-9)
    for q in (0.01, 0.5, 0.9, 0.999):
        assert_array_equal(law.ppf(q), (pmf.cumsum(axis=0) < q).sum(axis=0))


def test_paths_have_the_distributions_of_the_steps_and_of_the_total(forecast):
    paths, levels = forecast.rvs(N_PATHS, random_state=1), np.linspace(0.02, 0.98, 13)
    bounds = forecast.ppf(levels[:, None])
    assert_allclose((paths[:, None] <= bounds).mean(axis=0), forecast.cdf(bounds), atol=0.015)
    sums, total = paths.sum(axis=1), forecast.total()
    bounds = np.append(total.ppf(levels), total.ppf(levels) - 1)
    assert_allclose((sums[:, None] <= bounds).mean(axis=0), total.cdf(bounds), atol=0.03)
    assert abs(sums.mean() - total.mean()) < 4 * total.std() / N_PATHS**0.5
    squares = (sums - total.mean()) ** 2
    assert abs(squares.mean() - total.var()) < 4 * squares.std() / N_PATHS**0.5 + 0.02 * total.var()


def test_a_drifting_level_makes_the_steps_dependent():
    forecast = AutoZM().fit(SERIES["drifting"]).forecast(12)
    assert forecast.total().var() > 3 * forecast.var().sum()


def test_the_total_of_a_series_that_is_never_zero_has_a_count_for_each_step():
    assert AutoZM().fit(SERIES["ones"]).forecast(6).total().cdf(5) < 0.02


@pytest.mark.parametrize("level", [1e6, 1e9])
def test_totals_and_paths_of_huge_counts(level):
    forecast = AutoZM().fit(np.random.default_rng(0).poisson(level, 60)).forecast(10)
    assert_allclose(forecast.total().interval(0.8), 10 * level, rtol=0.03)
    assert_allclose(np.median(forecast.rvs(200, random_state=0), axis=0), level, rtol=0.01)


def test_totals_of_independent_steps_are_not_widened():
    counts = np.random.default_rng(0).negative_binomial(2, 0.2, (300, 92))
    quantiles = Panel(AutoZM()).fit(counts[:, :80]).forecast(12).total().ppf(0.9)
    truth = np.quantile(np.random.default_rng(1).negative_binomial(24, 0.2, 100_000), 0.9)
    assert 0.97 < quantiles.mean() / truth < 1.1


def test_a_saved_panel_keeps_the_dependence_that_it_measured():
    random = np.random.default_rng(0)
    bursts = np.repeat(np.where(random.random((60, 24)) < 0.1, 6, 1), 5, axis=1)
    panel = Panel(AutoZM()).fit(random.negative_binomial(3, 3 / (3 + 10 * bursts)))
    copy = pickle.loads(pickle.dumps(panel))
    assert copy._fitted.state.fits.pools[0].cohesion() > 0
    assert copy.predict_total(12).equals(panel.predict_total(12))
    assert_array_equal(copy.forecast(3).rvs(5, random_state=0), panel.forecast(3).rvs(5, random_state=0))


@pytest.mark.parametrize(("name", "seed"), [*((name, 0) for name in PANELS), ("orange_juice", 1), ("raf", 1)])
def test_totals_are_calibrated_on_real_panels(data_dir, name, seed, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(Path(__file__).parents[3] / "bench"), *sys.path])
    import totals

    for lead_time, errors in totals.panel_errors(data_dir, name, n_origins=12, seed=seed).items():
        assert 100 * np.mean(errors > 0) <= totals.MOST_EXCEEDED, lead_time
        assert 100 * np.mean(errors >= 0) >= totals.LEAST_REACHED, lead_time


def test_means_do_not_sink_once_a_large_swing_has_faded():
    random = np.random.default_rng(0)
    swings = signal.lfilter([0.8 * 0.6], [1, -0.8], random.normal(size=(300, 350)))[:, 50:]
    means = Panel(AutoZM()).fit(random.poisson(10 * np.exp(swings - 0.8**2 / 2))).forecast(24).mean()
    assert 9 < means[:, 12:].mean() < 11


@pytest.mark.parametrize("seed", range(4))
def test_the_total_of_a_busy_series_with_rare_spikes_keeps_the_spread_of_its_usual_steps(seed):
    random = np.random.default_rng(seed)
    counts = random.poisson(np.where(random.random(200) < 0.03, 500, 100))
    forecast, levels = AutoZM().fit(counts).forecast(2), [0.1, 0.25, 0.75]
    sums = forecast.rvs(N_PATHS, random_state=1).sum(axis=1)
    assert_allclose(forecast.total().ppf(levels), np.quantile(sums, levels), atol=4)


def test_promotions_that_are_not_named_still_count_towards_the_mean():
    random = np.random.default_rng(0)
    promoted = random.random((100, 150)) < 0.15
    lifts = np.where(promoted, random.lognormal(1.3, 0.5, promoted.shape), 1)
    counts = random.poisson(50 * lifts * random.gamma(25, 1 / 25, promoted.shape))
    panel = Panel(AutoZM()).fit(counts[:, :138])
    forecast = panel.forecast(12)
    assert forecast.mean().mean() == pytest.approx(counts.mean(), rel=0.07)
    assert 0.03 <= np.mean(counts[:, 138:].sum(axis=1) > forecast.total().ppf(0.9)) <= 0.17
    assert "is a spike" in " ".join(panel.summary().notes)


def test_holidays_that_are_not_named_lower_the_mean():
    random = np.random.default_rng(0)
    counts = random.poisson(np.where(random.random((100, 150)) < 0.06, 40, 200))
    panel = Panel(AutoZM()).fit(counts)
    assert panel.forecast(12).mean().mean() == pytest.approx(counts.mean(), rel=0.015)
    assert "is a dip" in " ".join(panel.summary().notes)


def test_a_forecast_can_be_sent_to_another_process():
    counts = np.random.default_rng(0).poisson(3, (4, 60))
    forecast = Panel(AutoZM()).fit(counts).forecast(5)
    copy = pickle.loads(pickle.dumps(forecast))
    assert (copy.pmf(2) == forecast.pmf(2)).all() and (copy.total().var() == forecast.total().var()).all()

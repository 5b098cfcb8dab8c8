"""Narrow counts, closed steps and foreseen peaks: cells, totals and paths are still one distribution."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from auto_twin import MOST_NARROWED, truncated_poisson
from numpy.testing import assert_allclose
from scipy import stats

from zmscd import AutoZM, Forecast
from zmscd._core.auto.rows import Record
from zmscd._engines.auto.classes import N_CLASSES
from zmscd._engines.auto.forecast import AutoSource, Outlook
from zmscd._util.threads import ONE_THREAD

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
RANDOM, N_PATHS, HORIZON = np.random.default_rng(0), 20_000, 7
DAYS = pd.date_range(end="2024-06-11", periods=300)  # a Tuesday
SERIES = {
    "binomial": RANDOM.binomial(20, 0.85, 300),
    "constant": np.full(300, 7),
    "packs": 10 * (RANDOM.random(300) < 0.6),
    "near 1000": RANDOM.binomial(1100, 0.9, 300),
    "closed at weekends": RANDOM.poisson(50, 300) * (DAYS.day_of_week < 5),
    "narrow and closed": RANDOM.binomial(12, 0.8, 300) * (DAYS.day_of_week < 6),
    "peak": RANDOM.poisson(np.where(DAYS.day == 15, 200, 20)),
    "no exposure": RANDOM.binomial(20, 0.85, 300),
}
FLOOR = 1e-290  # no probability is below 1e-300, so that log scores are finite
EXPOSURE = np.array([1, 0, 1, 1, 0, 0, 1])
# What shows that a forecast is of its kind.
REACHED = {
    "packs": lambda law: (
        law.pmf(10)[0] > 2 * stats.poisson.pmf(10, 10) * law.sf(0)[0] and law.pmf(0)[0] > 0.2
    ),
    "near 1000": lambda law: law.pmf(990)[0] > 1.5 * stats.poisson.pmf(990, 990),
    "closed at weekends": lambda law: (law.pmf(0)[3:5] > 0.95).all(),
    "narrow and closed": lambda law: law.pmf(0)[4] > 0.95 and law.var()[0] < 0.7 * law.mean()[0],
    "peak": lambda law: law.mean()[3] > 120,
}


@cache
def forecast_of(name):
    counts = pd.Series(SERIES[name], DAYS)
    if name == "no exposure":
        return AutoZM().fit(counts, exposure=np.ones(300)).forecast(HORIZON, exposure=EXPOSURE)
    return AutoZM().fit(counts).forecast(HORIZON)


def stated(m, c, narrowing, is_open):
    """Return the forecast of steps that all classes give this usual mean and dispersion, and nothing else."""
    record = np.zeros((HORIZON, Record.N_RECORDS, N_CLASSES), dtype=np.float32)
    record[:, [Record.INTENSITY, Record.USUAL_INTENSITY, Record.ODD_INTENSITY]] = m
    record[:, [Record.ON, Record.DEFLATION]], record[:, Record.MEAN] = 1, is_open * m
    record[:, Record.TOTAL_DISPERSION], record[:, Record.UNCERTAINTY] = c, 1e-7
    record[:, Record.NARROWING], record[:, Record.OPEN] = narrowing, is_open
    outlook = Outlook(record, HORIZON, np.full((1, N_CLASSES), 1 / N_CLASSES), np.zeros(1))
    return Forecast(AutoSource(lambda *_: outlook, 1, HORIZON), (1, HORIZON), ONE_THREAD)._select(0)


@pytest.mark.parametrize("is_open", [1, 0.3])
@pytest.mark.parametrize(
    "m, narrowing", [(3, 0.5), (10, 0.9), (17, 0.7), (40, 0.5), (1000, 0.9), (1000, 0.995)]
)
def test_the_variance_lacks_the_stated_share_of_the_poisson_variance(m, narrowing, is_open):
    c = 1e-3 / m
    lacking = MOST_NARROWED * -np.expm1(-m) * narrowing * truncated_poisson(m)[1]
    variance = is_open * (m + c * m**2 - lacking) + is_open * (1 - is_open) * m**2
    law = stated(m, c, narrowing, is_open)
    # Moving a Poisson count by a whole number adds up to 1 to its variance. Near 1 the errors are cut.
    assert_allclose(law.var(), variance, rtol=0.06)
    assert law.total().var() == pytest.approx(HORIZON * variance, rel=0.02, abs=1)
    assert law.rvs(N_PATHS, random_state=0).var() == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize("name", SERIES)
def test_the_pmf_sums_to_1_and_has_the_mean_and_the_variance(name):
    forecast = forecast_of(name)
    if name in REACHED:
        assert REACHED[name](forecast)
    else:
        assert forecast.var()[0] < 0.7 * forecast.mean()[0]
    for law in (forecast, forecast.total()):
        counts = np.arange(law.ppf(1 - 1e-11).max() + 1).reshape(-1, *[1] * len(law.shape))
        pmf, mean = law.pmf(counts), law.mean()
        assert_allclose(pmf.sum(axis=0), 1, atol=1e-8)
        assert_allclose((counts * pmf).sum(axis=0), mean, rtol=1e-4, atol=FLOOR)
        assert_allclose(((counts - mean) ** 2 * pmf).sum(axis=0), law.var(), rtol=1e-4, atol=FLOOR)
    assert forecast.total().mean() == pytest.approx(forecast.mean().sum(), rel=1e-4)


def largest_gap(law, drawn):
    """Between the distribution functions, at and just below the quantiles of the draws."""
    bounds = np.quantile(drawn, np.linspace(0.02, 0.98, 25), axis=0, method="inverted_cdf")
    bounds = np.concatenate([bounds, bounds - 1])
    return np.abs((drawn[:, None] <= bounds).mean(axis=0) - law.cdf(bounds)).max()


@pytest.mark.parametrize("name", SERIES)
def test_paths_have_the_distributions_of_the_steps(name):
    forecast = forecast_of(name)
    paths = forecast.rvs(N_PATHS, random_state=1)
    assert (np.abs(paths.mean(axis=0) - forecast.mean()) <= 4 * forecast.std() / N_PATHS**0.5).all()
    assert largest_gap(forecast, paths) < 0.015


@pytest.mark.parametrize("name", SERIES)
def test_paths_have_the_distribution_of_the_total(name):
    forecast = forecast_of(name)
    sums = forecast.rvs(N_PATHS, random_state=1).sum(axis=1)
    if name == "constant":  # most sums are the very same number, which a total's smooth shape cannot show
        assert_allclose(forecast.total().ppf([0.1, 0.5, 0.9]), np.quantile(sums, [0.1, 0.5, 0.9]), atol=2)
    else:
        assert largest_gap(forecast.total(), sums) < 0.03


def test_a_step_without_exposure_is_exactly_0():
    forecast, closed = forecast_of("no exposure"), EXPOSURE == 0
    for values in (
        forecast.mean(),
        forecast.var(),
        forecast.sf(0),
        forecast.pmf(1),
        forecast.ppf(1 - 1e-12),
        1 - forecast.pmf(0),
    ):
        assert_allclose(values[closed], 0, atol=FLOOR)
    assert not forecast.rvs(1000, random_state=0)[:, closed].any()
    total = stated(17, 1e-4, 0.7, 0).total()
    assert (total.mean(), total.var(), total.pmf(0), total.ppf(0.999)) == (0, 0, 1, 0)

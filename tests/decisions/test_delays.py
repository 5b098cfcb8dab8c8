"""The statistics of delays and nowcasts, against simulations and sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from zmscd._decisions import delays, nowcasts

CHANCES = np.array([0.05, 0.3, 0.3, 0.2, 0.1, 0.05, 0, 0])


def triangle(totals, chances, rng):
    cases = rng.multinomial(totals, chances).astype(float)
    return cases * (np.arange(cases.shape[1]) <= np.arange(len(cases))[::-1, None])


@pytest.mark.parametrize("seed", range(3))
def test_the_truncation_of_a_growing_epidemic_does_not_shorten_the_delays(seed):
    totals = np.round(50 * 1.3 ** np.arange(25)).astype(int)
    shares, _ = delays.learn_shares(triangle(totals, CHANCES, np.random.default_rng(seed)))
    assert_allclose(shares, CHANCES.cumsum(), rtol=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_delays_depend_on_the_weekday_and_drift(seed):
    rng, days = np.random.default_rng(seed), np.arange(140 + seed)[:, None]
    chances = CHANCES * ((days + np.arange(8)) % 7 < 5)
    chances /= chances.sum(axis=1, keepdims=True)
    shares, _ = delays.learn_shares(triangle(np.full(len(days), 500), chances, rng), 7)
    assert_allclose(shares, chances.cumsum(axis=1)[::-1].diagonal(), atol=0.03)
    chances = np.where(days < 120, CHANCES, np.roll(CHANCES, 1))
    shares, _ = delays.learn_shares(triangle(np.full(len(days), 500), chances, rng), 7)
    assert_allclose(shares, chances[-1].cumsum(), atol=0.04)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("variance", [0, 0.3])
def test_the_variances_of_a_share_over_time_and_between_series_are_found(variance, seed):
    rng = np.random.default_rng(seed)
    first = special.expit(rng.normal(-0.5, np.sqrt(variance), 1000))
    cases = rng.multinomial(np.full(1000, 200), np.column_stack([first, 1 - first, 0 * first]))
    _, variances = delays.learn_shares(cases[:160].astype(float))
    assert variances[0] == pytest.approx(variance, rel=0.3, abs=0.02)
    series, lags = np.nonzero(cases)
    moments = delays.moments(series, np.full(len(lags), 2), lags, cases[series, lags], 3)
    assert delays.spread_between(moments, np.array([0.4, 1, 1]))[0] == pytest.approx(
        variance, rel=0.2, abs=0.01
    )


def test_the_window_holds_the_usual_delays_and_ignores_a_stray_one():
    lags, counts = np.array([0, 1, 2, 3, 200]), np.array([100, 500, 300, 100, 1])
    assert 4 <= delays.window_for(lags[:4], counts[:4]) <= delays.window_for(lags, counts) <= 10


def test_thinning_keeps_the_rate_and_caps_the_information():
    counts = np.array([0, 1, 7, 50_000.0])
    fewer, exposure = delays.thinned(counts, counts, np.full(4, 0.2), np.full(4, 0.1))
    assert_allclose(fewer / exposure, counts / 0.2)
    assert (fewer % 1 == 0).all() and fewer.max() <= 1 / 0.1
    assert_allclose(delays.thinned(counts, counts, np.full(4, 0.2), np.zeros(4)), [counts, np.full(4, 0.2)])


def final_counts(prior):
    """Return the counts and their chances under both forecasts together."""
    n, (weights, shapes, means) = np.arange(3000), prior.parts()
    return n, (np.exp(weights) * stats.nbinom.pmf(n, shapes, shapes / (shapes + means))).sum(axis=0)


def assert_moments(rest, values, weights, rtol):
    mean = np.average(values, weights=weights)
    assert_allclose(np.ravel(rest), [mean, np.average((values - mean) ** 2, weights=weights)], rtol=rtol)


@pytest.mark.parametrize("count", [0, 1, 30, 45, 200])
def test_the_rest_is_that_of_a_sum_over_all_final_counts(count):
    prior, y = nowcasts.Prior(*np.array([[40.0], [64], [50]])), np.array([count], dtype=float)
    n, chances = final_counts(prior)
    uniform = chances * (n >= count) / (n + 1)
    assert nowcasts.after_bound(y, prior).mean + count == pytest.approx(
        np.average(n, weights=uniform), rel=0.05
    )
    errors = np.linspace(-22, 22, 301)
    shares = special.expit(special.logit(0.3) + errors * np.sqrt(0.1 * 4 / 6))
    likelihood = stats.binom.pmf(count, n[:1500, None], shares) @ stats.t.pdf(errors, 6)
    rest = nowcasts.after_share(y, prior, np.array([0.3]), np.array([0.1]))
    assert_moments(rest, n[:1500] - count, chances[:1500] * likelihood, 0.02)


def test_counts_far_beyond_any_forecast_have_a_finite_nowcast():
    prior, y = (
        nowcasts.Prior(np.array([0, 2.0, 1e9]), np.zeros(3), np.array([0, 1e7, 0])),
        np.array([0, 1e7, 0]),
    )
    for rest in (
        nowcasts.after_bound(y, prior),
        nowcasts.after_share(y, prior, np.full(3, 0.5), np.zeros(3)),
    ):
        assert np.isfinite(rest.quantiles([0.05, 0.95])).all() and (rest.mean >= 0).all()

"""The public methods, and the agreement of cells, paths and totals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from zmscd import Forecast, Model, intensities
from zmscd._core.codes import Column, Process
from zmscd._engines.paper.ef.source import MatchedSource
from zmscd._util.threads import Threads
from zmscd.families import NegativeBinomial


def panel(
    omega=0.2, a=0.0, c=1, mu=(2.0, 5.0, 9.0), cv2=0.5, rho=0.8, horizon=4, n_jobs=1, process=Process.GAR
):
    """The filter stands at 1.5 times the stationary mean, with 0.4 of the variance."""
    mu = np.atleast_1d(np.asarray(mu, dtype=float))
    parameters = np.column_stack(np.broadcast_arrays(omega, mu, rho, cv2, a, 1.0))
    states, n = np.tile([0.5 / np.sqrt(cv2), 0.4], (len(mu), 1)), len(mu)
    source = MatchedSource(process, c, parameters, np.arange(n), states, n, horizon, None)
    return Forecast(source, (n, horizon), Threads(n_jobs))


def distance(cdf, sample):
    sample = np.sort(sample)
    k = np.unique(sample[:: len(sample) // 50])
    return np.abs(np.searchsorted(sample, k, side="right") / len(sample) - cdf(k)).max()


def test_moments_return_to_the_stationary_ones():
    fade = 0.8 ** np.arange(1, 5)
    mean, variance = 2 + fade, 2 * (1 - 0.6 * fade**2)
    variance += 0.25 * 2 * fade * (1 - fade)  # a quarter of the noise is in proportion to the level
    found = panel()._select(0)
    np.testing.assert_allclose(found.mean(), 0.8 * mean)
    np.testing.assert_allclose(found.std() ** 2, 0.8 * (mean + variance + 0.2 * mean**2))


@pytest.mark.parametrize("omega", [-1e-6, -0.05, -3, -np.inf])
@pytest.mark.parametrize("cv2", [1e-9, 1e-5, 0.05, 1, 20])
def test_deflated_means_are_integrals_over_the_intensity(omega, cv2):
    mu = np.geomspace(0.01, 40, 11)
    found = panel(omega, mu=mu, cv2=cv2, rho=0, horizon=1, process=Process.PITT_WALKER).mean()[:, 0]
    lam = np.outer(mu, stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, 1 / cv2, scale=cv2)) + 1e-300
    added = lam * np.minimum(np.exp(-lam) / -np.expm1(-lam), -omega)
    np.testing.assert_allclose(found, mu + added.mean(axis=1), rtol=2e-4)


def test_deflated_means_agree_with_the_pmf_and_ignore_their_neighbours():
    mu = np.geomspace(0.1, 8, 7)
    found, k = panel(-0.3, mu=mu), np.arange(300)[:, None, None]
    np.testing.assert_allclose(found.mean(), (k * found.pmf(k)).sum(axis=0), rtol=1e-5)
    np.testing.assert_array_equal(found.mean(), [panel(-0.3, mu=each).mean()[0] for each in mu])


def test_arguments_broadcast():
    found = panel()
    assert isinstance(found, Forecast)
    assert (found.shape, found.total().shape, found._select(-1).total().shape) == ((3, 4), (3,), ())
    table = np.array([found.pmf(k) for k in range(12)])
    np.testing.assert_allclose(found.pmf(np.arange(12)[:, None, None]), table)
    k = np.arange(12).reshape(3, 4)
    np.testing.assert_allclose(found.pmf(k), np.take_along_axis(table, k[None], 0)[0])
    np.testing.assert_allclose(found.pmf(k[0]), np.take_along_axis(table, k[None, :1], 0)[0])
    np.testing.assert_allclose(panel(horizon=1).pmf(np.arange(12)), table[:, :, 0].T)
    np.testing.assert_allclose(found._select(1).pmf(3), table[3, 1])
    assert found.pmf(np.empty((0, 1, 1))).shape == (0, 3, 4)
    assert isinstance(found._select(0).total().mean(), float)
    assert [found.rvs(size).shape for size in (None, 0, 5, (2, 5))] == [
        (3, 4),
        (0, 3, 4),
        (5, 3, 4),
        (2, 5, 3, 4),
    ]
    assert found.total().rvs(5).shape == (5, 3)
    assert found.rvs(5).dtype == np.int64


def test_quantiles_intervals_and_tails_agree():
    found = panel()
    means, quantiles = found._means_and_quantiles([0.95, 0.05, 0.5])
    np.testing.assert_array_equal(means, found.mean())
    np.testing.assert_array_equal(quantiles, [found.ppf(q) for q in (0.95, 0.05, 0.5)])
    np.testing.assert_array_equal(found.interval(0.9), quantiles[[1, 0]])
    y = np.array([0, 3, np.nan, 7])
    np.testing.assert_array_equal(found._tails(y), [found.cdf(y - 1), found.cdf(y)])
    np.testing.assert_array_equal(np.isnan(found._rps(y)[0]), np.isnan(y))


@pytest.mark.parametrize("mu", [2, 1e8])
def test_values_outside_the_support(mu):
    found, k = panel(mu=mu, horizon=1)._flatten(), [-np.inf, -1, 2.5, np.inf]
    np.testing.assert_array_equal(found.pmf(k), 0)
    np.testing.assert_array_equal(found.cdf(k), [0, 0, found.cdf(2)[0], 1])
    np.testing.assert_array_equal(found.sf(k), [1, 1, found.sf(2)[0], 0])
    np.testing.assert_array_equal(found.ppf([0, 1]), [0, np.inf])
    assert (found.cdf(1e300), found.pmf(1e300)) == (1, 0)
    assert found.ppf(1 - 1e-16) < 100 * mu
    assert panel(omega=-np.inf, mu=mu).logpmf(0).max() == -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.ppf(95), "from 0 to 1, not 95"),
        (lambda f: f.interval(90), "such as 0.9, not 90"),
        (lambda f: f.interval(0), "confidence must be"),
        (lambda f: f.pmf([1, 2]), r"give them the shape \(n, 1, 1\)"),
        (lambda f: f.cdf("two"), "k must be"),
        (lambda f: f.rvs(-1), "size must be"),
        (lambda f: f.rvs(10**9), "past the limit"),
        (lambda f: f.total().total(), "no horizon"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(panel())


@pytest.mark.filterwarnings("error")
def test_a_series_without_a_fit_gives_nan_quietly():
    found = panel(mu=(2, np.nan), omega=(-0.1, np.nan), rho=(0.5, np.nan))
    for law in (found, found.total()):
        for values in (law.mean(), law.std(), law.logpmf(1), law.ppf(0.5), law.rvs()):
            assert np.isfinite(values[0]).all()
            assert np.isnan(values[1]).all()


def test_results_do_not_depend_on_threads_or_neighbours():
    mu = np.linspace(0.1, 30, 6000)
    quantiles = panel(omega=-0.1, mu=mu, n_jobs=2).ppf(0.9)
    np.testing.assert_array_equal(quantiles, panel(omega=-0.1, mu=mu[::-1]).ppf(0.9)[::-1])


def test_the_total_of_one_step_is_that_step():
    found, k = panel(omega=-0.2, a=0.4, horizon=1), np.arange(20)[:, None]
    np.testing.assert_array_equal(found.total().pmf(k), found.pmf(k[:, None])[..., 0])
    np.testing.assert_array_equal(panel().total().mean(), panel().mean().sum(axis=1))


@pytest.mark.parametrize(
    "settings",
    [
        {"mu": 2},
        {"mu": 0.3, "omega": 0, "cv2": 5, "rho": 0.9, "horizon": 8},
        {"mu": 0.3, "omega": -np.inf, "rho": 0.99},
        {"mu": 10, "a": 1, "c": 0, "rho": 0.999},
        {"mu": 40, "omega": -0.2, "a": 1, "cv2": 2},
        {"mu": 300, "omega": 0, "a": 2, "horizon": 2},
        {"mu": 1e5, "cv2": 1e-4, "rho": 0.5},
        {"mu": 1e9, "cv2": 0.1, "horizon": 8},
    ],
    ids=str,
)
def test_paths_agree_with_cells_and_total(settings):
    found = panel(**settings)._select(0)
    paths = found.rvs(30_000, random_state=0)
    assert distance(lambda k: found.cdf(k[:, None])[:, -1], paths[:, -1]) < 0.01
    assert distance(found.total().cdf, paths.sum(axis=1)) < 0.012


@pytest.mark.parametrize("cv2", [0.01, 0.5, 4])
@pytest.mark.parametrize(("horizon", "error"), [(2, 0.002), (12, 0.05)])
def test_totals_have_the_autoregressive_covariances(cv2, horizon, error):
    """The copula matches lag 1. Later lags come out a little high where the intensity is skewed."""
    found, t = panel(omega=0, mu=3, cv2=cv2, horizon=horizon)._select(0), np.arange(horizon)
    variance = found.var() - found.mean()
    covariance = variance[np.minimum.outer(t, t)] * 0.8 ** np.abs(t - t[:, None])
    assert found.total().var() - found.total().mean() == pytest.approx(covariance.sum(), rel=error)


@pytest.mark.parametrize("name", intensities._NAMES)
@pytest.mark.parametrize(("omega", "a", "mu"), [(-0.3, 0.2, 1.5), (0.1, 0, 150)])
def test_exact_forecasts_agree_with_the_true_process(name, omega, a, mu):
    process = intensities._by_name(name)
    held = process._hold({})
    intensity = process._from_canonical(mu, 0.8, held.get(Column.SHAPE, 0.2), held.get(Column.EXTRA, 0.6))
    model = Model(NegativeBinomial(omega, a), intensity)
    found = model.forecast(model.simulate(10, random_state=0), 5, future_exposure=[1, 2, 1, 1, 0.5])
    paths = found.rvs(20_000, random_state=0)
    assert distance(lambda k: found.cdf(k[:, None])[:, -1], paths[:, -1]) < 0.015
    assert distance(found.total().cdf, paths.sum(axis=1)) < 0.015


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(
    omega=st.sampled_from([0, -np.inf]) | st.floats(-2, 0.999),
    a=st.sampled_from([0, 1e-6, 0.5, 100]),
    c=st.sampled_from([0, 1]),
    log_mu=st.floats(-9, 10),
    log_cv2=st.floats(-12, 3),
    rho=st.floats(0, 0.999),
    horizon=st.integers(2, 9),
)
def test_any_total_is_a_distribution(omega, a, c, log_mu, log_cv2, rho, horizon):
    total = panel(omega, a, c, 10**log_mu, 10**log_cv2, rho, horizon)._select(0).total()
    q = np.array([0.01, 0.5, 0.9, 0.999])
    k = total.ppf(q)
    below, up_to = total._tails(k)
    assert (np.isfinite(k) & (np.diff(k, prepend=0) >= 0) & (below < q) & (q <= up_to)).all()
    assert np.isfinite(total.logpmf([horizon, 10**12])).all()
    assert total.pmf(np.arange(600)).sum() + total.sf(599) == pytest.approx(1, abs=1e-6)
    assert abs(k[1] - total.mean()) <= total.std() + 1


def test_the_far_tail_of_a_total_keeps_a_sensible_slope():
    """Without spread in the intensity, the total is Poisson."""
    total, k = panel(omega=0, mu=0.1, cv2=1e-12, rho=0)._select(0).total(), np.arange(25)
    np.testing.assert_allclose(total.logpmf(k), stats.poisson(0.4).logpmf(k), rtol=0.15)

"""Cells, paths and totals over chains that are small enough to enumerate."""

from functools import reduce
from itertools import product

import numpy as np
import pytest
from scipy import special

from zmscd._core.codes import Process
from zmscd._engines.paper.exact.chains import Chains
from zmscd._engines.paper.exact.source import GridSource
from zmscd._forecast import Forecast
from zmscd._util.threads import Threads
from zmscd.families import NegativeBinomial

MATRIX = np.array([[0.6, 0.2, 0.2], [0.1, 0.7, 0.2], [0.1, 0.3, 0.6]])
WEIGHTS = np.array([[0.1, 0.3, 0.2], [0.1, 0.05, 0.25]])
NODES = np.array([[0, 0.3, 2], [7, 1, 4]])  # the first row can be off
SCALE = np.array([1, 0.5, 2])


def forecast(family, level=1, weights=WEIGHTS, switches=(0.1, 0.4), rho=0.5):
    """One series with two rows, then one without a fit."""

    def make_chains(first, last, transitions):
        return Chains(
            np.array([0, 2, 2]),
            np.tile([family.omega, 2, rho, 0.5, family.a, 1], (2, 1)),
            np.array([switches, (0, 0)], dtype=float),
            np.array([0, 3, 6]),
            level * NODES.ravel(),
            weights.ravel(),
            np.tile(MATRIX.ravel(), 2 * transitions),
        )

    source = GridSource(Process.GAR, family.c, make_chains, np.array([0, 2]), 2, 3, np.tile(SCALE, (2, 1)))
    return Forecast(source, (2, 3), Threads())


every_family = pytest.mark.parametrize(
    "family",
    [NegativeBinomial(*values) for values in [(0, 0), (0.3, 0.2), (-0.2, 0.1), (-np.inf, 0.5, 0)]],
    ids=repr,
)


@every_family
@pytest.mark.parametrize("level", [1, 400, 20_000])
def test_cells_are_the_mixture(family, level):
    k, found = np.arange(0, 80 * level, level), forecast(family, level)
    for t in range(3):
        weights, lam = (WEIGHTS @ np.linalg.matrix_power(MATRIX, t)).ravel(), level * SCALE[t] * NODES.ravel()
        log_pmf = special.logsumexp(family.logpmf(k[:, None], lam), b=weights, axis=1)
        np.testing.assert_allclose(found.logpmf(k[:, None, None])[:, 0, t], log_pmf, rtol=1e-8)
        mean = weights @ family.mean(lam)
        assert found.mean()[0, t] == pytest.approx(mean)
        assert found.var()[0, t] == pytest.approx(
            weights @ (family.var(lam) + (family.mean(lam) - mean) ** 2)
        )
    cdf = (family.pmf(np.arange(15 * level)[:, None], lam) @ weights).cumsum()
    np.testing.assert_allclose(found.cdf(k[:15, None, None])[:, 0, 2], cdf[::level], atol=1e-8)
    assert found.ppf(0.8)[0, 2] == np.searchsorted(cdf, 0.8)


def enumerated_total(family, level, size):
    k, total = np.arange(size), 0
    for row, path in product(range(2), product(range(3), repeat=3)):
        chance = WEIGHTS[row, path[0]] * MATRIX[path[0], path[1]] * MATRIX[path[1], path[2]]
        steps = family.pmf(k, level * (SCALE * NODES[row, list(path)])[:, None])
        total = total + chance * reduce(np.convolve, steps)[:size]
    return total


@every_family
def test_small_totals_are_exact(family):
    pmf, k, total = enumerated_total(family, 1, 400), np.arange(400), forecast(family).total()
    np.testing.assert_allclose(total.pmf(k[:60, None])[:, 0], pmf[:60], atol=1e-12)
    np.testing.assert_allclose(total.sf(k[:, None])[:, 0], 1 - pmf.cumsum(), atol=2e-6)
    assert total.mean()[0] == pytest.approx(pmf @ k)
    assert total.var()[0] == pytest.approx(pmf @ (k - pmf @ k) ** 2)
    assert total._rps(9)[0] == pytest.approx(np.sum((pmf.cumsum() - (k >= 9)) ** 2))
    assert np.isfinite(total.logpmf(10**6)[0])


@every_family
def test_large_totals_are_close(family):
    cdf, k = enumerated_total(family, 40, 1500).cumsum(), np.arange(0, 1500, 7)
    np.testing.assert_allclose(forecast(family, 40).total().cdf(k[:, None])[:, 0], cdf[k], atol=0.01)


def test_negative_weights_leave_a_finite_log_pmf():
    weights = np.array([[0.1, 0.3, 0.2], [-0.001, 0.1, 0.301]])
    found = forecast(NegativeBinomial(0, 0), weights=weights)
    k = np.arange(200)[:, None, None]
    log_pmf = found.logpmf(k)[:, 0, 0]
    assert np.isfinite(log_pmf).all()
    assert (np.diff(log_pmf[30:]) < 0).all()
    assert (np.diff(found.cdf(k)[:, 0, 0]) >= 0).all()


def test_paths_switch_off_and_on():
    """Under truncation a zero means off."""
    weights = np.array([[0.5, 0, 0.5], [0, 0, 0]])
    paths = forecast(NegativeBinomial(-np.inf, 0), weights=weights).rvs(40_000, random_state=0)
    off = paths[:, 0] == 0
    assert off[:, 0].mean() == pytest.approx(0.5, abs=0.01)
    assert off[~off[:, 1], 2].mean() == pytest.approx(0.1, abs=0.01)
    assert off[off[:, 1], 2].mean() == pytest.approx(0.6, abs=0.015)
    assert np.isnan(paths[:, 1]).all()


def test_a_series_without_rows_gives_nan():
    found = forecast(NegativeBinomial(0.1, 0.5))
    for law in (found, found.total()):
        for values in (law.mean(), law.var(), law.pmf(1), law.ppf(0.5), law._rps(2)):
            assert np.isfinite(values[0]).all()
            assert np.isnan(values[1]).all()

import numpy as np
import pandas as pd
import pytest
from exact_twin import count_probability, fine_filter, fine_loglik, known, loglik_and_score, particle_loglik
from numpy.testing import assert_allclose
from scipy import integrate, stats

from zmscd import Model, intensities
from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper.exact import method as ml
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd.families import NegativeBinomial, Poisson

STARRED = 0.1  # these references come from particles alone


def read(data_dir, name):
    return pd.read_csv(data_dir / f"{name}.csv")["count"].to_numpy(float)


def loglik(intensity, row, y, c=1):
    values, flags = ml.loglik_checked(known(intensity, row, c), Batch.single(np.asarray(y, float)))
    assert flags[0] == 0
    return values[0]


def simulate(intensity, row, n, c=1, seed=0):
    fits = known(intensity, row, c)
    family = NegativeBinomial(row[0], row[4], c) if row[4] else Poisson(row[0])
    return Model(family, fits.intensity(0)).simulate(n, random_state=seed).astype(float)


def example_row(intensity, omega=0.2, rho=0.7, a=0.0):
    held = known(intensity, np.ones(6)).spec.held
    return np.where(np.isnan(held), [omega, 3, rho, 0.4, a, 0.6], held)


@pytest.mark.parametrize(
    ("name", "rho", "beta", "p", "omega", "a", "c", "expected", "tolerances"),
    [
        (
            "syph_maryland",
            0.7492,
            2.1275,
            9.9184,
            0.2723,
            0,
            1,
            (-464.646, -464.518, -464.59),
            (0.01, 0.01, STARRED),
        ),
        ("injury", 0.9, 0.6, 1.2, 0.25, 0, 1, (-154.085, -152.74, -153.66), (0.01, 0.01, STARRED)),
        ("polio", 0.6, 1.5, 2, -0.1, 0, 1, (-267.25, -264.09, -263.96), (0.02, 0.02, STARRED)),
        ("polio", 0.8, 1.5, 2, 0.05, 0.3, 1, (-260.342, -260.163, -260.00), (0.01, 0.01, STARRED)),
        ("skin_lesions", 0.7, 1, 1.5, 0.1, 0.4, 0, (-136.31, -135.018, -135.30), (STARRED, 0.01, STARRED)),
    ],
)
def test_reference_values(data_dir, name, rho, beta, p, omega, a, c, expected, tolerances):
    for intensity, value, tolerance in zip(
        ("gar", "pitt-walker", "beta-gamma"), expected, tolerances, strict=True
    ):
        found = loglik(intensity, [omega, p / beta, rho, 1 / p, a, 1], read(data_dir, name), c)
        assert found == pytest.approx(value, abs=tolerance)


def test_lognormal_reference_value(data_dir):
    row = [0.269, np.exp(1.519 + 0.28**2 / 2), 0.048, 0.28**2, 0, 1]
    assert loglik("lognormal", row, read(data_dir, "syph_maryland")) == pytest.approx(-463.03, abs=0.01)


@pytest.mark.parametrize("intensity", ["gar", "pitt-walker", "lognormal"])
@pytest.mark.parametrize(
    ("row", "top", "c"),
    [
        ([0.3, 4, 0.95, 0.5, 0, 1], 60, 1),
        ([0.2, 3, 0.99, 0.3, 0, 1], 22, 1),
        ([0.1, 2, 0.7, 1 / 0.3, 0, 1], 200, 1),
        ([0.2, 40, 0.8, 0.1, 0, 1], 200, 1),
        ([-0.2, 2, 0.9, 0.3, 0, 1], 30, 1),
        ([-0.1, 6, 0.6, 0.3, 2, 0], 80, 0),
    ],
)
def test_hard_cases_against_a_fine_grid(intensity, row, top, c):
    if intensity == "lognormal":
        row, top = [*row[:3], np.log1p(row[3]), *row[4:]], 10 * top
    y = simulate(intensity, row, 200, c)
    assert loglik(intensity, row, y, c) == pytest.approx(fine_loglik(intensity, row, y, top, c), abs=0.02)


@pytest.mark.parametrize("intensity", ["gar", "lognormal"])
def test_an_outlier_against_a_fine_grid(data_dir, intensity):
    y = read(data_dir, "syph_maryland")
    y[100] = 60
    row = [0.2723, 4.662, 0.7492, 0.1008, 0, 1]
    reference = fine_loglik(intensity, row, y, 80) if intensity == "lognormal" else outlier_under_gar(row, y)
    assert loglik(intensity, row, y) == pytest.approx(reference, abs=0.02)


def outlier_under_gar(row, y):
    """Differences of a shortfall lose the far tail, so here the innovation's density is summed directly."""
    omega, mu, rho, shape, _, _ = row
    results = []
    for size in (1000, 2000):
        width = 60 / size
        nodes, x = width * np.arange(size), width * np.arange(size)
        jumps = np.arange(1, 250)[:, None]
        density = np.sum(
            stats.nbinom.pmf(jumps, 1 / shape, rho) * stats.gamma.pdf(x, jumps, scale=rho * mu * shape), 0
        )
        innovation = width * density
        innovation[0] = 1 - innovation[1:].sum()
        cell, share = np.divmod(rho * np.arange(size), 1)
        law, total = width * stats.gamma.pdf(nodes, 1 / shape, scale=mu * shape), 0
        for count in y:
            law = law * count_probability(count, nodes, omega)
            total += np.log(law.sum())
            shrunk = np.bincount(cell.astype(int), law * (1 - share), size)
            shrunk += np.bincount(cell.astype(int) + 1, law * share, size)
            law = np.convolve(shrunk / law.sum(), innovation)[:size]
        results.append(total)
    return results[1] + (results[1] - results[0]) / 3


@pytest.mark.parametrize("intensity", intensities._NAMES)
def test_every_process_against_a_particle_filter(intensity):
    row, y = example_row(intensity, rho=0.8), np.array([0, 3, 3, 2, 6, 2, 0, 4, 8, 9, 0, 5, 1, 0, 1, 2.0])
    reference = particle_loglik(known(intensity, row).spec.process, row, y, size=40_000)
    assert loglik(intensity, row, y) == pytest.approx(reference, abs=0.06)


@pytest.mark.parametrize("intensity", intensities._NAMES)
@pytest.mark.parametrize("rho", [0, 0.5, 0.97])
def test_every_chain_keeps_its_law_and_correlation(intensity, rho):
    fits = known(intensity, example_row(intensity, rho=rho))
    grid = Mixtures.unstarted([1], fits.parameters).grid(fits.spec, Batch.single(np.empty(0)))
    _, nodes, law, step = grid.look_ahead(np.ones(1), True, 2, 2)
    step, process = step.reshape(len(nodes), -1), fits.intensity(0)
    assert law @ nodes == pytest.approx(process.mean(), rel=1e-4)
    assert law @ step @ np.exp(-nodes) == pytest.approx(law @ np.exp(-nodes), abs=2e-5)
    covariance = (law * nodes) @ step @ nodes - process.mean() ** 2
    assert covariance / process.var() == pytest.approx(process.acf(1), abs=2e-3)


@pytest.mark.parametrize(("omega", "a", "c"), [(0.3, 0, 1), (-0.3, 0.5, 1), (-np.inf, 2, 0), (0, 0.1, 0)])
def test_independent_counts_against_quadrature(omega, a, c):
    y = np.array([1, 3, 20, 7, 2] if omega == -np.inf else [0, 3, 20, 0, 1])
    u = np.linspace(1e-6, 90, 20_000)
    density = stats.gamma.pdf(u, 2, scale=2)
    chances = [integrate.simpson(density * count_probability(k, u, omega, a, c), x=u) for k in y]
    assert loglik("gar", [omega, 4, 0, 0.5, a, 1], y, c) == pytest.approx(np.log(chances).sum(), abs=5e-3)


@pytest.mark.parametrize("intensity", intensities._NAMES)
@pytest.mark.parametrize(("omega", "a", "c"), [(0.2, 0.3, 1), (-0.15, 0.8, 0)])
def test_the_gradient_is_the_derivative(intensity, omega, a, c):
    random, row = np.random.default_rng(0), example_row(intensity, omega=omega, a=a)
    y = simulate(intensity, row, 40, c)
    y[[3, 4, 39]] = np.nan
    batch = Batch.single(y, random.normal(size=(40, 1)), random.uniform(0.7, 1.4, 40))
    row = np.append(row, 0.1)
    for own, columns in ((batch, 7), (Batch.single(y), 6)):
        fits = known(intensity, row[:columns], c)
        score = loglik_and_score(fits, own, 5)[1][0]
        for column in np.flatnonzero(np.isnan(np.append(fits.spec.held, np.nan)[:columns])):
            step = 0.003 * np.eye(columns)[column]
            up, down = (
                loglik_and_score(known(intensity, row[:columns] + s, c), own, 5)[0][0] for s in (step, -step)
            )
            assert score[column] == pytest.approx((up - down) / 0.006, rel=0.005, abs=0.01)


def test_a_long_series_goes_in_segments():
    row = np.array([0.2, 3, 0.8, 0.3, 0, 1])
    y = simulate("lognormal", row, 10_000)
    assert loglik("lognormal", row, y) == pytest.approx(
        fine_filter("lognormal", row, y, 300, size=150)[0], abs=0.02
    )
    score = loglik_and_score(known("lognormal", row), Batch.single(y))[1][0]
    up, down = (loglik("lognormal", row + step * np.eye(6)[2], y) for step in (1e-3, -1e-3))
    assert score[2] == pytest.approx((up - down) / 2e-3, abs=0.5)


@pytest.mark.parametrize("intensity", ["gar", "lognormal"])
def test_smoothing_against_a_fine_grid(intensity):
    row = [0.25, 4, 0.85, 0.3, 0, 1]
    y = simulate(intensity, row, 60)
    y[[0, 20, 21]] = np.nan
    _, nodes, filtered, smoothed = fine_filter(intensity, row, y, 60, size=1200)
    found = ml.smooth(known(intensity, row), Batch.single(y), [0.05, 0.95])
    assert_allclose(found.filtered_mean, filtered @ nodes, rtol=2e-3)
    assert_allclose(ml.filtered(known(intensity, row), Batch.single(y))[0], filtered @ nodes, rtol=2e-3)
    assert_allclose(found.smoothed_mean, smoothed @ nodes, rtol=2e-3)
    assert_allclose(found.smoothed_variance, smoothed @ nodes**2 - (smoothed @ nodes) ** 2, rtol=1e-2)
    bands = [np.interp([0.05, 0.95], np.cumsum(law) - law / 2, nodes) for law in smoothed]
    assert_allclose(found.smoothed_quantiles, bands, rtol=0.03)
    excess = smoothed @ (0.25 / (0.25 + 0.75 * np.exp(-nodes)))
    assert_allclose(found.excess_zero, np.where(y == 0, excess, 0.25 * np.isnan(y)), atol=1e-3)
    assert_allclose(found.expected_count, np.where(np.isnan(y), 0.75 * smoothed @ nodes, y), rtol=2e-3)


def test_it_says_when_it_cannot_reach_the_accuracy():
    y = np.array([3, 4, 50_000, 2, 3.0])
    _, flags = ml.loglik_checked(known("gar", [0.1, 3, 0.9, 0.05, 0, 1]), Batch.single(y))
    assert flags[0] == Flag.INACCURATE


def test_an_impossible_count_has_no_likelihood():
    fits = known("gar", [-np.inf, 3, 0.5, 0.3, 0, 1])
    assert ml.loglik(fits, Batch.single(np.array([2, 0, 1.0])))[0] == -np.inf

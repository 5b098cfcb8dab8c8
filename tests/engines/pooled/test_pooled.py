from dataclasses import replace

import numpy as np
import pytest
from exact_twin import count_probability, fine_filter, known
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from zmscd import Model, intensities
from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines import engine
from zmscd._engines.exact import engine as ml
from zmscd._engines.exact.rows import Rows
from zmscd._engines.pooled import engine as pooled
from zmscd._engines.pooled import pool
from zmscd._engines.pooled.likelihood import Likelihood
from zmscd._engines.spec import Spec
from zmscd._util.threads import Threads
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import GAR, LogNormalPAR

SPEC = Spec("negative-binomial", 1, "lognormal", "ml")
ONE = Threads()


def panel(counts, covariates=None, exposure=None):
    return Batch(
        counts.ravel().astype(float), counts.shape[1] * np.arange(len(counts) + 1), covariates, exposure
    )


def draw(model, n_series, n, spread=0.8, scale=1.0, seed=0):
    random = np.random.default_rng(seed)
    scale = np.exp(spread * random.normal(size=(n_series, 1))) * scale * np.ones(n)
    return np.array([model.simulate(n, exposure=row, random_state=random) for row in scale])


def rich_law(n_covariates=0):
    law = np.zeros(pool.COEFFICIENTS + n_covariates)
    law[pool.BASE] = -0.2, 0.5, 1.5, -1.2, -1.5, 1, -3, -1
    law[pool.SLOPE[[pool.SHAPE, pool.A]]], law[pool.CONTRAST[1, [pool.SHAPE, pool.A]]] = (
        (-0.2, -0.4),
        (0.8, 0.5),
    )
    law[[pool.CLASS_LOGIT[1], pool.LOG_SPREAD, pool.N_CLASSES, pool.SWITCHES, pool.GRADE]] = (
        -0.5,
        -0.3,
        2,
        1,
        2,
    )
    return law


def test_the_switch_against_a_plain_chain():
    row, leave, resume = [0.1, 3, 0.8, 0.3, 0, 1], 0.05, 0.2
    y = np.array([0, 2, 4, 0, 0, 0, 0, 0, 5, np.nan, 3, 0])
    x = np.linspace(-5, 5, 200)
    start = stats.norm.pdf(x, 0, np.sqrt(0.3)) * (x[1] - x[0])
    step = stats.norm.pdf(x, 0.8 * x[:, None], np.sqrt(0.3 * 0.36)) * (x[1] - x[0])
    on, off = start * resume / (leave + resume), leave / (leave + resume)
    for count in y:
        if not np.isnan(count):
            on, off = on * count_probability(count, 3 * np.exp(x - 0.15), 0.1), off * (count == 0)
        on, off = (1 - leave) * on @ step + off * resume * start, off * (1 - resume) + leave * on.sum()
    rows = Rows.unstarted([1], np.array([row]), np.array([[leave, resume]]))
    assert rows.grid(SPEC, Batch.single(y)).run()[0][0] == pytest.approx(np.log(on.sum() + off), abs=1e-3)


def test_the_level_is_integrated_out():
    law = rich_law()
    law[pool.SWITCHES] = 0
    counts = np.array(
        [[0] * 14, [0, 1, 0, 3, 2, 0, 0, 4, 1, 0, 2, 5, 0, 1], [9, 14, 0, 22, 17, 8, 0, 11] + [12] * 6]
    )
    fits, levels = pooled.condition(SPEC, law, panel(counts), ONE), np.linspace(-3, 4.5, 16)
    for y, loglik, mu in zip(counts.astype(float), fits.loglik, fits.parameters[:, Column.MU], strict=True):
        joint = []
        for each, share in enumerate(special.softmax([0, -0.5])):
            shape, a = np.exp(-1.2 - 0.2 * levels + 0.8 * each), np.exp(-1.5 - 0.4 * levels + 0.5 * each)
            rows = np.broadcast_arrays(1 - np.exp(-0.2), np.exp(levels), 1 - np.exp(-1.5), shape, a, 1)
            logliks = [
                fine_filter("lognormal", row, y, 400 * row[1], size=70)[0] for row in np.transpose(rows)
            ]
            joint.append(share * 0.5 * stats.norm.pdf(levels, 0.5, np.exp(-0.3)) * np.exp(logliks))
        assert loglik == pytest.approx(np.log(np.sum(joint)), abs=0.01)
        assert mu == pytest.approx(np.sum(joint * np.exp(levels)) / np.sum(joint), rel=0.01)


def test_the_gradient_is_the_derivative():
    counts = draw(Model(Poisson(0.2), GAR(0.7, 1.0, 2.0)), 6, 25)
    sample, law = panel(counts, np.random.default_rng(0).normal(size=(150, 1))), rich_law(1)
    likelihood, wanted = Likelihood(SPEC, sample, law, ONE), np.ones(len(law), dtype=np.uint8)

    def at(law):
        for _ in range(3):
            value, scores = likelihood(law, wanted, 6)
        return value, scores.sum(axis=0)

    gradient = at(law)[1]
    varying = [pool.SHAPE, pool.A]
    places = [0, 1, 2, 3, 4, 6, 7, *pool.SLOPE[varying], *pool.CONTRAST[1, varying], pool.CLASS_LOGIT[1]]
    for place in [*places, pool.LOG_SPREAD, pool.COEFFICIENTS]:
        step = 0.01 * np.eye(len(law))[place]
        assert gradient[place] == pytest.approx(
            (at(law + step)[0] - at(law - step)[0]) / 0.02, abs=0.05, rel=0.01
        )


def test_the_shared_parameters_are_recovered_with_covariates_and_exposure():
    random = np.random.default_rng(1)
    x, exposure = 2000 + 100 * random.normal(size=(300, 40)), random.uniform(500, 1500, (300, 40))
    model = Model(NegativeBinomial(0.2, 0.15, 1), LogNormalPAR(0.8, 1.0, 0.6))
    counts = draw(model, 300, 40, scale=np.exp(0.003 * (x - 2000)) * exposure / 1000)
    fits = pooled.fit(SPEC, panel(counts, x.reshape(-1, 1), exposure.ravel()), ONE)
    shared = fits.parameters[:, [Column.OMEGA, Column.RHO, Column.SHAPE, Column.A]]
    assert set(fits.status) <= {"converged", "all zeros"}
    assert np.ptp(shared, axis=0).max() == 0
    assert_allclose(shared[0], [0.2, 0.8, 0.36, 0.15], atol=0.05)
    assert fits.coefficients[0, 0] == pytest.approx(0.003, abs=3e-4)
    assert np.exp(fits.pool[0, pool.LOG_SPREAD]) == pytest.approx(0.8, abs=0.12)


def test_spells_off_are_found():
    counts = draw(Model(Poisson(0), LogNormalPAR(0.5, 1.5, 0.3)), 60, 50, spread=0.4)
    for row, start in zip(counts[:40], np.random.default_rng(0).integers(0, 50, 40), strict=True):
        row[start : start + 12] = 0
    fits = pooled.fit(SPEC, panel(counts), ONE)
    means = engine.forecast(fits, 1).mean()[:, 0]
    assert means[counts[:, -4:].sum(axis=1) == 0].max() < 1 < means[counts[:, -1] > 0].min()
    assert special.expit(fits.pool[0, pool.BASE[pool.RESUME]]) == pytest.approx(0.08, abs=0.04)


@pytest.mark.parametrize("intensity", intensities._NAMES)
def test_every_process_pools(intensity):
    spec = Spec("poisson", 1, intensity)
    truth = np.where(np.isnan(spec.held), [0.25, 2, 0.7, 0.4, 0, 0.6], spec.held)
    counts = draw(Model(Poisson(0.25), known(intensity, truth).intensity(0)), 16, 31, spread=0.5)
    fits = pooled.fit(spec, panel(counts[:, :30]), ONE)
    assert fits.parameters[0, Column.OMEGA] == pytest.approx(0.25, abs=0.13)
    scores = engine.log_scores(fits, panel(counts[:, 30:]))
    assert_allclose(scores, engine.forecast(fits, 1).logpmf(counts[:, 30:])[:, 0], atol=0.02)


def test_the_law_does_not_depend_on_order_or_threads():
    counts = draw(Model(Poisson(0.2), GAR(0.7, 2.0, 2.0)), 70, 30)
    fits = pooled.fit(SPEC, panel(counts), ONE)
    assert_array_equal(pooled.fit(SPEC, panel(counts[::-1]), Threads(2)).parameters[::-1], fits.parameters)


def test_equal_series_are_sampled_in_proportion():
    counts = np.zeros((3000, 2))
    counts[1000:, 0] = np.arange(2000) + 1
    keys = np.random.default_rng(0).integers(0, 2**63, 3000).astype(np.uint64)
    assert np.mean(pooled.sample(panel(counts), keys) < 1000) == pytest.approx(1 / 3, abs=0.07)


def test_a_series_without_counts_has_the_panels_law():
    law = rich_law()
    fits = pooled.condition(SPEC, law, panel(np.full((1, 3), np.nan)), ONE)
    on = special.expit(-1) / (special.expit(-1) + special.expit(-3))
    assert_allclose(engine.forecast(fits, 2).mean(), on * np.exp(-0.2 + 0.5 + np.exp(-0.6) / 2), rtol=2e-3)
    y = panel(np.array([[3, 0, 5, 4]]))
    assert engine.log_scores(fits, y).sum() == pytest.approx(ml.loglik(fits, y)[0], abs=0.01)


def test_held_parameters_stay_held():
    counts = draw(Model(Poisson(0.2), GAR(0.7, 1.0, 2.0)), 20, 20)
    fits = pooled.fit(replace(SPEC, fixed={"omega": 0, "a": 1, "mu": 2}), panel(counts), ONE)
    assert_array_equal(fits.parameters[:, [Column.OMEGA, Column.A, Column.MU]], np.tile([0, 1, 2], (20, 1)))
    assert np.isfinite(engine.forecast(fits, 3).mean()).all()

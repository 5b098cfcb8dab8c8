from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from exact_twin import count_probability, fine_filter, known
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from zmscd import Model, Panel, ZeroModifiedNegativeBinomial, intensities
from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.exact import method as ml
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.pooled import pool
from zmscd._engines.paper.pooled.likelihood import Likelihood
from zmscd._engines.paper.pooled.pool import Estimates, Pool
from zmscd._engines.paper.pooled.pooling import Pooling
from zmscd._engines.paper.spec import Spec
from zmscd._util.threads import Threads
from zmscd.families import (
    GeneralizedPoisson,
    NegativeBinomial,
    Poisson,
    PoissonInverseGaussian,
    PoissonLindley,
)
from zmscd.intensities import GAR, LogNormalPAR

SPEC = Spec("negative-binomial", 1, "lognormal", "ml")
ONE, POOLING = Threads(), Pooling()


def condition(spec, shared, batch, threads=ONE):
    return POOLING.condition(spec, [shared], np.zeros(len(batch), dtype=np.int64), batch, threads)


def fit(spec, batch, threads=ONE):
    return condition(spec, POOLING.estimate(spec, batch, np.arange(len(batch)), threads), batch, threads)


def panel(counts, covariates=None, exposure=None):
    return Batch(
        counts.ravel().astype(float), counts.shape[1] * np.arange(len(counts) + 1), covariates, exposure
    )


def draw(model, n_series, n, spread=0.8, scale=1.0, seed=0):
    random = np.random.default_rng(seed)
    scale = np.exp(spread * random.normal(size=(n_series, 1))) * scale * np.ones(n)
    return np.array([model.simulate(n, exposure=row, random_state=random) for row in scale])


def rich_pool(n_covariates=0):
    own, varying = Estimates.filled(0.0, n_covariates), [pool.SHAPE, pool.A]
    own.base[:] = -0.2, 0.5, 1.5, -1.2, -1.5, 1, -3, -1
    own.slope[varying], own.contrast[1, varying] = (-0.2, -0.4), (0.8, 0.5)
    own.class_logits[1], own.log_spread[...] = -0.5, -0.3
    return Pool(own.values, n_classes=2, switches=True, grade=2)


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
    rows = Mixtures.unstarted([1], np.array([row]), np.array([[leave, resume]]))
    assert rows.grid(SPEC, Batch.single(y)).run()[0][0] == pytest.approx(np.log(on.sum() + off), abs=1e-3)


def test_the_level_is_integrated_out():
    shared = replace(rich_pool(), switches=False)
    counts = np.array(
        [[0] * 14, [0, 1, 0, 3, 2, 0, 0, 4, 1, 0, 2, 5, 0, 1], [9, 14, 0, 22, 17, 8, 0, 11] + [12] * 6]
    )
    fits, levels = condition(SPEC, shared, panel(counts), ONE), np.linspace(-3, 4.5, 16)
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
    sample, shared = panel(counts, np.random.default_rng(0).normal(size=(150, 1))), rich_pool(1)
    likelihood = Likelihood(SPEC, sample, None, shared, ONE)

    def at(step):
        for _ in range(3):
            value, scores = likelihood(
                replace(shared, values=shared.values + step), Estimates.filled(True, 1), 6
            )
        return value, scores.sum(axis=0)

    gradient, varying, own = at(0)[1], [pool.SHAPE, pool.A], Estimates(np.arange(len(shared.values)))
    places = [0, 1, 2, 3, 4, 6, 7, *own.slope[varying], *own.contrast[1, varying], own.class_logits[1]]
    for place in [*places, own.log_spread, *own.coefficients]:
        step = 0.01 * np.eye(len(gradient))[place]
        assert gradient[place] == pytest.approx((at(step)[0] - at(-step)[0]) / 0.02, abs=0.05, rel=0.01)


def test_the_shared_parameters_are_recovered_with_covariates_and_exposure():
    random = np.random.default_rng(1)
    x, exposure = 2000 + 100 * random.normal(size=(300, 40)), random.uniform(500, 1500, (300, 40))
    model = Model(NegativeBinomial(0.2, 0.15, 1), LogNormalPAR(0.8, 1.0, 0.6))
    counts = draw(model, 300, 40, scale=np.exp(0.003 * (x - 2000)) * exposure / 1000)
    fits = fit(SPEC, panel(counts, x.reshape(-1, 1), exposure.ravel()), ONE)
    shared = fits.parameters[:, [Column.OMEGA, Column.RHO, Column.SHAPE, Column.A]]
    assert set(fits.status) <= {"converged", "all zeros"}
    assert np.ptp(shared, axis=0).max() == 0
    assert_allclose(shared[0], [0.2, 0.8, 0.36, 0.15], atol=0.05)
    assert fits.coefficients[0, 0] == pytest.approx(0.003, abs=3e-4)
    assert np.exp(fits.pools.estimates.log_spread[0]) == pytest.approx(0.8, abs=0.12)


def test_spells_off_are_found():
    counts = draw(Model(Poisson(0), LogNormalPAR(0.5, 1.5, 0.3)), 60, 50, spread=0.4)
    for row, start in zip(counts[:40], np.random.default_rng(0).integers(0, 50, 40), strict=True):
        row[start : start + 12] = 0
    fits = fit(SPEC, panel(counts), ONE)
    means = operations.forecast(fits, 1).mean()[:, 0]
    assert means[counts[:, -4:].sum(axis=1) == 0].max() < 1 < means[counts[:, -1] > 0].min()
    assert special.expit(fits.pools.estimates.base[0, pool.RESUME]) == pytest.approx(0.08, abs=0.04)


@pytest.mark.parametrize("intensity", intensities._NAMES)
def test_every_process_pools(intensity):
    spec = Spec("poisson", 1, intensity)
    truth = np.where(np.isnan(spec.held), [0.25, 2, 0.7, 0.4, 0, 0.6], spec.held)
    counts = draw(Model(Poisson(0.25), known(intensity, truth).intensity(0)), 16, 31, spread=0.5)
    fits = fit(spec, panel(counts[:, :30]), ONE)
    assert fits.parameters[0, Column.OMEGA] == pytest.approx(0.25, abs=0.13)
    scores = operations.log_scores(fits, panel(counts[:, 30:]))
    assert_allclose(scores, operations.forecast(fits, 1).logpmf(counts[:, 30:])[:, 0], atol=0.02)


def test_the_pool_does_not_depend_on_order_or_threads():
    counts = draw(Model(Poisson(0.2), GAR(0.7, 2.0, 2.0)), 70, 30)
    fits = fit(SPEC, panel(counts), ONE)
    assert_array_equal(fit(SPEC, panel(counts[::-1]), Threads(2)).parameters[::-1], fits.parameters)


def test_equal_series_are_sampled_in_proportion():
    counts = np.zeros((3000, 2))
    counts[1000:, 0] = np.arange(2000) + 1
    keys = np.random.default_rng(0).integers(0, 2**63, 3000).astype(np.uint64)
    assert np.mean(POOLING.sample(SPEC, panel(counts), keys) < 1000) == pytest.approx(1 / 3, abs=0.07)


def test_a_series_without_counts_has_the_panels_distribution():
    shared = rich_pool()
    fits = condition(SPEC, shared, panel(np.full((1, 3), np.nan)), ONE)
    on = special.expit(-1) / (special.expit(-1) + special.expit(-3))
    assert_allclose(
        operations.forecast(fits, 2).mean(), on * np.exp(-0.2 + 0.5 + np.exp(-0.6) / 2), rtol=2e-3
    )
    y = panel(np.array([[3, 0, 5, 4]]))
    assert operations.log_scores(fits, y).sum() == pytest.approx(ml.loglik(fits, y)[0], abs=0.01)


def test_held_parameters_stay_held():
    counts = draw(Model(Poisson(0.2), GAR(0.7, 1.0, 2.0)), 20, 20)
    fits = fit(replace(SPEC, fixed={"omega": 0, "a": 1, "mu": 2}), panel(counts), ONE)
    assert_array_equal(fits.parameters[:, [Column.OMEGA, Column.A, Column.MU]], np.tile([0, 1, 2], (20, 1)))
    assert np.isfinite(operations.forecast(fits, 3).mean()).all()


@pytest.mark.parametrize(
    "family",
    [GeneralizedPoisson(0.2, -0.4), PoissonInverseGaussian(0.2, 0.4), PoissonLindley(0.2)],
    ids=repr,
)
def test_every_family_pools(family):
    counts = draw(Model(family, LogNormalPAR(0.8, 1.5, 0.4)), 50, 41, spread=0.4)
    fits = fit(Spec(family._name, 1, "lognormal"), panel(counts[:, :40]))
    assert fits.blocks.omega[0] == pytest.approx(0.2, abs=0.06)
    assert fits.blocks.a.mean() == pytest.approx(getattr(family, "a", 0), abs=0.15)
    scores = operations.log_scores(fits, panel(counts[:, 40:]))
    assert_allclose(scores, operations.forecast(fits, 1).logpmf(counts[:, 40:])[:, 0], atol=0.02)


def test_a_held_coefficient_stays_held():
    x = np.random.default_rng(0).normal(size=(20, 20, 2))
    counts = draw(Model(Poisson(0.2), GAR(0.7, 1.0, 2.0)), 20, 20, scale=np.exp(x @ [0.3, 0.5]))
    fits = fit(replace(SPEC, held_coefficients={0: 0.25}), panel(counts, x.reshape(-1, 2)))
    assert_allclose(fits.coefficients[:, 0], 0.25)
    assert fits.coefficients[0, 1] == pytest.approx(0.5, abs=0.15)


def test_large_counts_are_refused_before_any_search(monkeypatch):
    monkeypatch.delattr("zmscd._engines.paper.pooled.estimation.estimate")
    with pytest.raises(ValueError, match=r"largest is 30,000 on average.*AutoZM"):
        fit(SPEC, panel(np.full((20, 10), 30_000)))


def test_150_series_of_prescriptions_are_refused(data_dir, monkeypatch):
    monkeypatch.delattr("zmscd._engines.paper.pooled.estimation.estimate")
    data = pd.read_csv(data_dir / "pbs.csv.gz", usecols=["unique_id", "ds", "y"])
    data = data[data["unique_id"].isin(data["unique_id"].unique()[:150])]
    with pytest.raises(ValueError, match=r"too large to pool.*AutoZM"):
        Panel(ZeroModifiedNegativeBinomial("lognormal"), pooled=True, errors="status").fit(data)


def test_a_search_that_runs_out_of_work_says_so(monkeypatch):
    for limit in ("_PILOT_WORK", "_FINAL_WORK", "_PASS_WORK"):
        monkeypatch.setattr(f"zmscd._engines.paper.pooled.estimation.{limit}", 1)
    counts = draw(Model(Poisson(0.2), GAR(0.7, 1.0, 2.0)), 8, 30)
    counts[:, 10] = 300
    fits = fit(Spec(), panel(counts))
    assert fits.status[0].startswith("iteration did not settle; grid accuracy not reached")
    assert np.isfinite(operations.forecast(fits, 2).mean()).all()


def test_a_long_search_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("zmscd._util.threads._QUIET_SECONDS", 0)
    batch = panel(draw(Model(Poisson(0.2), GAR(0.7, 1.0, 2.0)), 4, 20))
    POOLING.estimate(SPEC, batch, np.arange(4), Threads(progress=True))
    assert "Estimating what the series share" in capsys.readouterr().err

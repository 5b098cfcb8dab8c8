import ef_twin
import numpy as np
import pandas as pd
import pytest
from ef_cases import NB, batch_of, fit, gar_model, mixed_series
from numpy.testing import assert_allclose, assert_array_equal

from zmscd import Model
from zmscd._core import build_of
from zmscd._core.codes import Column, Flag, supported_instruction_sets
from zmscd._engines.paper import operations
from zmscd._engines.paper.ef import method as ef
from zmscd._engines.paper.spec import Spec
from zmscd._util import threads as _threads
from zmscd._util.threads import Threads
from zmscd.families import Poisson
from zmscd.intensities import EAR, NEAR, GeneralizedGammaPAR, InverseGamma, LogNormalPAR


@pytest.mark.parametrize(("a", "c"), [(0, 1), (0.2, 1), (0.8, 0)])
@pytest.mark.parametrize("omega", [0.25, -0.2, -np.inf])
def test_parameters_are_recovered_from_200000_points(omega, a, c):
    y = gar_model(0.8, omega, 1, 3, a, c).simulate(200_000, random_state=1)
    fixed = {"omega": omega} if omega == -np.inf else {}
    fits = fit([y], family=NB if a else "poisson", c=c, fixed=fixed)
    assert fits.status[0] == "converged"
    assert_allclose(fits.parameters[0, :5], [omega, 3, 0.8, 1 / 3, a], rtol=0.06)


@pytest.mark.parametrize(
    "intensity",
    [
        EAR(rho=0.7, beta=0.3),
        NEAR(rho=0.64, beta=0.3, b=0.8),
        InverseGamma(rho=0.7, nu=7, scale=24),
        LogNormalPAR(rho=0.7, meanlog=1, sdlog=0.7),
        GeneralizedGammaPAR(rho=0.7, beta=0.5, p=2, power=1.5),
    ],
    ids=lambda intensity: intensity.name,
)
def test_other_laws_are_recovered(intensity):
    y = Model(Poisson(omega=0.2), intensity).simulate(200_000, random_state=2)
    fits = fit([y], intensity=intensity.name)
    assert fits.status[0] == "converged"
    assert_allclose(fits.parameters[0], intensity._row(0.2, 0), rtol=0.1)


@pytest.mark.parametrize(("omega", "a"), [(0.2, 0), (-0.2, 0.2)])
def test_coefficients_are_recovered_in_their_own_units(omega, a):
    rng = np.random.default_rng(3)
    x, exposure = rng.normal([0, 2000], [1e-3, 50], (5000, 2)), rng.uniform(100, 300, 5000)
    scale = exposure * np.exp(x @ [400, -0.006] + 12) / 200
    series = gar_model(0.7, omega, 1, 3, a).simulate(5000, n_series=8, exposure=scale, random_state=3)
    fits = fit(series, np.tile(x, (8, 1)), np.tile(exposure, 8), family=NB if a else "poisson")
    assert not fits.flags.any()
    assert_allclose(fits.coefficients.mean(axis=0), [400, -0.006], rtol=0.06)
    assert_allclose(fits.parameters[:, [0, 2, 3, 4]].mean(axis=0), [omega, 0.7, 1 / 3, a], atol=0.04)
    assert_allclose(np.log(fits.columns()["mu"]).mean(), np.log(3 / 200) + 12, atol=0.6)


@pytest.mark.parametrize(("omega", "a"), [(0.2, 0), (-0.2, 0), (0.2, 0.3)])
def test_the_fit_is_a_root_of_the_twins_equations(omega, a):
    y = gar_model(0.8, omega, 1, 3, a).simulate(300, random_state=4).astype(float)
    fits = fit([y], family=NB if a else "poisson")
    score, information = ef_twin.equations(0, 1, fits.parameters[0], y, range(5 if a else 4))
    assert score @ np.linalg.solve(information, score) < 1e-5


# The references come from 400 runs of another implementation. In the last three rows 10,000 runs give up to
# 1.41 times the reference (bench/paper/reference.py), and 1,000 runs add two standard errors of 7% to that.
@pytest.mark.parametrize(
    ("setting", "reference", "bound"),
    [
        ((0.95, 0.3, 0.5, 2), (0.0004, 0.0006, 0.023, 0.36), 1.3),
        ((0.6, 0.2, 1.5, 1.5), (0.013, 0.0092, 0.16, 0.27), 1.3),
        ((0.5, 0.4, 0.75, 3.5), (0.022, 0.0003, 0.013, 0.31), 1.3),
        ((0.6, -0.2, 0.75, 1.5), (0.0025, 0.0071, 0.014, 0.063), 1.3),
        ((0.9, 0.2, 1.5, 3), (0.0014, 0.0008, 0.11, 0.54), 1.6),
        ((0.8, 0.2, 2, 4), (0.0046, 0.0007, 0.21, 0.89), 1.6),
        ((0.9, -0.2, 1.5, 3), (0.0006, 0.0036, 0.10, 0.46), 1.6),
    ],
)
def test_mean_squared_errors(setting, reference, bound):
    columns = fit(gar_model(*setting).simulate(1000, n_series=1000, random_state=5)).columns()
    errors = np.array([columns[name] for name in ("rho", "omega", "beta", "p")]).T - setting
    assert ((errors**2).mean(axis=0) < bound * np.array(reference)).all()


def test_the_negative_binomial_finds_the_lasting_signal_and_not_the_other_root():
    fits = fit(gar_model(0.9, 0.2, 2, 3, 0.5).simulate(1000, n_series=1000, random_state=6), family=NB)
    assert np.mean((fits.parameters[:, Column.RHO] - 0.9) ** 2) < 1.3 * 0.0063


def test_the_negative_binomial_with_small_counts_is_called_weak():
    small, large = (
        fit(gar_model(0.8, 0.3, beta, p, 0.5).simulate(1000, n_series=100, random_state=7), family=NB).flags
        for beta, p in [(2, 1), (0.5, 3)]
    )
    assert np.count_nonzero(small & Flag.WEAK) >= 10
    assert not (large & Flag.WEAK).any()


def test_maryland(data_dir):
    fits = fit([pd.read_csv(data_dir / "syph_maryland.csv")["count"]])
    assert_allclose(fits.parameters[0, :3], [0.266, 4.74, 0.83], atol=0.005)
    assert Model(fits.family(0), fits.intensity(0)).pmf(0) == pytest.approx(0.2823, abs=0.01)


@pytest.mark.parametrize("family", ["poisson", NB])
def test_a_mixed_panel_settles(family):
    fits = fit(mixed_series(400), family=family)
    assert not (fits.flags & Flag.NOT_CONVERGED).any()
    assert np.isfinite(fits.parameters).all()


@pytest.mark.parametrize("fixed", [{"omega": 0}, {"rho": 0.5}, {"mu": 2.5}, {"a": 1, "omega": -0.1}])
def test_held_parameters_stay(fixed):
    fits = fit([gar_model(0.8, 0.1, 1, 3, 0.2).simulate(500, random_state=8)], family=NB, fixed=fixed)
    assert {name: fits.columns()[name][0] for name in fixed} == fixed
    assert not fits.flags[0] & Flag.NOT_CONVERGED


@pytest.mark.parametrize("options", [{}, {"family": NB}, {"intensity": "lognormal"}])
def test_a_series_does_not_depend_on_its_neighbours(options):
    series = mixed_series(60, ragged=True)
    together = fit(series, **options)
    order = np.random.default_rng(0).permutation(60)
    shuffled = fit([series[i] for i in order], **options)
    assert_array_equal(shuffled.parameters, together.parameters[order])
    for i, y in enumerate(series):
        alone = fit([y], **options)
        assert_array_equal(alone.parameters[0], together.parameters[i])
        assert_array_equal(alone.states.values, together[i : i + 1].states.values)
        assert alone.flags[0] == together.flags[i]


def test_neighbours_may_be_long_or_large_or_have_other_parameters_held():
    series = mixed_series(24, ragged=True)
    series[1], series[6], series[9] = np.tile(series[1], 40), np.tile(series[6], 40), 50 * series[9]
    spec = Spec(family=NB)
    held = np.tile(spec.held, (24, 1))
    held[::2, Column.A] = 0
    together = ef.fit(spec, batch_of(series), held)
    assert max(map(len, series)) > 1024
    for i, y in enumerate(series):
        assert_array_equal(ef.fit(spec, batch_of([y]), held[[i]]).parameters[0], together.parameters[i])


@pytest.mark.parametrize("options", [{}, {"family": NB}])
def test_a_series_with_covariates_does_not_depend_on_its_neighbours(options):
    series, rng = mixed_series(30, ragged=True), np.random.default_rng(0)
    covariates = [
        np.c_[rng.normal(size=len(y)) * (i % 3), np.arange(len(y)) % 2] for i, y in enumerate(series)
    ]
    together = fit(series, np.concatenate(covariates), **options)
    errors = ef.covariance(together, batch_of(series, np.concatenate(covariates)))
    for i, (y, x) in enumerate(zip(series, covariates, strict=True)):
        alone = fit([y], x, **options)
        assert_array_equal(alone.parameters[0], together.parameters[i])
        assert_allclose(ef.covariance(alone, batch_of([y], x))[0], errors[i], rtol=1e-9, atol=1e-14)


def test_a_held_coefficient_acts_as_an_exposure():
    rng = np.random.default_rng(9)
    x = rng.normal([5, -40], [1, 10], (400, 2))
    y = gar_model(0.7, 0.2, 1, 3).simulate(400, exposure=np.exp(x @ [0.3, 0.02]), random_state=9)
    held, offset = fit([y], x, held_coefficients={1: 0.02}), fit([y], x[:, :1].copy(), np.exp(0.02 * x[:, 1]))
    assert held.coefficients[0, 1] == pytest.approx(0.02, rel=1e-12)
    assert_allclose(held.parameters[0, :7], offset.parameters[0], rtol=1e-6)
    assert held.shift[0] == pytest.approx(offset.shift[0])
    covariance = ef.covariance(held, batch_of([y], x))[0]
    expected = ef.covariance(offset, batch_of([y], x[:, :1].copy(), np.exp(0.02 * x[:, 1])))[0]
    assert_allclose(covariance, np.pad(expected, (0, 1)), rtol=1e-4)


@pytest.mark.skipif(
    "portable" not in supported_instruction_sets(), reason="the portable kernels are not built"
)
@pytest.mark.parametrize("instruction_set", supported_instruction_sets())
@pytest.mark.parametrize("exposed", [False, True])
@pytest.mark.parametrize("family", ["poisson", NB])
def test_every_instruction_set_agrees_with_the_portable_build(instruction_set, exposed, family, monkeypatch):
    series = [y for y in mixed_series(40, ragged=True) if len(y) > 80]
    exposure = np.linspace(1, 2, sum(map(len, series))) if exposed else None
    results = []
    for build in ("portable", instruction_set):
        for name in ("solver", "filter"):
            monkeypatch.setattr(ef, f"_{name}", build_of(f"ef_{name}", build))
        assert build in ef._solver.__file__
        results.append(fit(series, None, exposure, family=family))
    assert_array_equal(results[0].flags, results[1].flags)
    # Rounding can send a long search down another path, to another point within its tolerance of the root.
    short = results[0].n_iter <= 15
    assert short.mean() > 0.7
    assert_allclose(results[0].parameters[short], results[1].parameters[short], rtol=1e-7, atol=1e-9)
    states = [fits[np.flatnonzero(short)].states.values for fits in results]
    assert_allclose(*states, rtol=1e-7, atol=1e-9)
    errors = np.sqrt(np.einsum("nii->ni", ef.covariance(results[0], batch_of(series, None, exposure))))
    assert (np.abs(results[0].parameters - results[1].parameters) <= 0.006 * errors).all()


@pytest.mark.parametrize("cut", [0, 1, 37, 290])
def test_advancing_is_filtering_everything_again(cut):
    series = mixed_series(30, ragged=True)
    fits = fit(series)
    first = operations.advance(fits.restarted(), batch_of([y[:cut] for y in series]))
    both = operations.advance(first, batch_of([y[cut:] for y in series]))
    assert_allclose(both.states.values, fits.states.values, rtol=1e-10, atol=1e-12)
    # A last missing count makes the filter predict.
    ahead = batch_of([np.append(y, np.nan) for y in series])
    expected = (
        operations.engine_of(fits.spec)
        .one_step(fits.restarted(), ahead, Threads())
        .mean()[ahead.offsets[1:] - 1]
    )
    assert_allclose(operations.forecast(fits, 1).mean()[:, 0], expected, rtol=1e-9)


@pytest.mark.parametrize("exposed", [False, True])
def test_a_stop_signal_ends_the_work(exposed, monkeypatch):
    monkeypatch.setattr(_threads._this_thread, "stop", np.ones(1, dtype=np.intc), raising=False)
    batch = batch_of(mixed_series(3), None, np.ones(600) if exposed else None)
    assert not ef.fit(Spec(), batch, np.tile(Spec().held, (3, 1))).n_iter.any()

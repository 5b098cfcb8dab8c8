import dataclasses
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

from zmscd import intensities
from zmscd._core.codes import Column
from zmscd.intensities import GAR, NEAR, GammaPAR, GeneralizedGammaPAR, InverseGamma, LogNormalPAR, _by_name

every_process = pytest.mark.parametrize("name", intensities._NAMES)
MU, RHO, SHAPE, EXTRA = Column.MU, Column.RHO, Column.SHAPE, Column.EXTRA


def example(name, mu=2.5, rho=0.7, shape=0.3):
    process = _by_name(name)
    held = process._hold({})
    return process._from_canonical(mu, rho, held.get(SHAPE, shape), held.get(EXTRA, 0.6))


def scipy_law(process):
    if isinstance(process, LogNormalPAR):
        return stats.lognorm(process.sdlog, scale=np.exp(process.meanlog))
    if isinstance(process, InverseGamma):
        return stats.invgamma(process.nu, scale=process.scale)
    return stats.gengamma(getattr(process, "p", 1), 1 / getattr(process, "power", 1), scale=1 / process.beta)


@every_process
def test_moments_and_density_are_scipys(name):
    process = example(name)
    law, x = scipy_law(process), np.array([-1, 0.01, 1, 3, 20])
    assert (process.mean(), process.var()) == pytest.approx((2.5, law.var()))
    assert law.mean() == pytest.approx(2.5)
    np.testing.assert_allclose(process.pdf(x), law.pdf(x), rtol=1e-10)
    assert integrate.quad(process.pdf, 0, np.inf)[0] == pytest.approx(1)


@every_process
@pytest.mark.parametrize(("rho", "shape"), [(0, 0.3), (0.3, 3), (0.9, 0.02)])
def test_paths_keep_the_marginal_law(name, rho, shape):
    process = example(name, rho=rho, shape=shape)
    paths = process.simulate(8, n_series=10_000, random_state=0)
    for step in (0, 1, 7):
        assert stats.kstest(paths[:, step], scipy_law(process).cdf).pvalue > 1e-4


@every_process
def test_paths_have_the_stated_acf(name):
    process = example(name, shape=0.15)
    path = process.simulate(1_000_000, random_state=1)
    lags = [1, 2, 5]
    found = [np.corrcoef(path[:-lag], path[lag:])[0, 1] for lag in lags]
    np.testing.assert_allclose(found, process.acf(lags), atol=0.008)
    assert process.acf(0) == pytest.approx(1)
    assert process.acf(-2) == process.acf(2)


@pytest.mark.parametrize(("rho", "p"), [(0.1, 0.4), (0.5, 2), (0.95, 0.7), (0.6, 300)])
def test_gamma_par_innovation_has_its_mellin_transform(rho, p):
    path = GammaPAR(rho=rho, beta=1, p=p).simulate(100_000, random_state=2)
    innovation = path[1:] / path[:-1] ** rho
    for s in (0.5, 1, 2):
        exact = np.exp(special.gammaln(p + s) - special.gammaln(p + rho * s))
        assert abs(np.mean(innovation**s) - exact) < 4 * stats.sem(innovation**s)


def test_atoms_of_the_steps():
    path = GAR(rho=0.8, beta=2, p=3).simulate(50_000, random_state=0)
    assert np.mean(path[1:] == 0.8 * path[:-1]) == pytest.approx(0.8**3, abs=0.01)
    path = NEAR(rho=0.4, beta=1, b=0.8).simulate(200_000, random_state=0)
    after_large = path[:-1] > 4
    kept = path[1:][after_large] >= 0.8 * path[:-1][after_large]
    assert kept.mean() == pytest.approx(0.5, abs=0.03)


@every_process
@pytest.mark.parametrize("rho", [1e-300, 1e-12, 0.5, 1 - 1e-9])
@pytest.mark.parametrize(("mu", "shape"), [(1e-9, 50), (1e12, 1e-12), (1, 200)])
def test_extreme_parameters_give_finite_paths(name, rho, mu, shape):
    path = example(name, mu, rho, shape).simulate(500, random_state=0)
    assert ((path > 0) & np.isfinite(path)).all()


def test_a_product_autoregression_recovers_from_underflow():
    path = GammaPAR(rho=0.5, beta=1, p=0.002).simulate(200_000, random_state=0)
    assert np.mean(path > 1e-20) == pytest.approx(stats.gamma(0.002).sf(1e-20), abs=0.005)


@every_process
def test_values_are_frozen_and_round_trip(name):
    process = example(name)
    assert pickle.loads(pickle.dumps(process)) == process
    again = type(process)._from_canonical(*process._canonical())
    assert dataclasses.astuple(again) == pytest.approx(dataclasses.astuple(process))
    with pytest.raises(dataclasses.FrozenInstanceError):
        process.rho = 0.1
    for field in dataclasses.fields(process):
        for bad in (np.nan, np.inf, "1", None):
            with pytest.raises(ValueError, match=f"{field.name} must be"):
                dataclasses.replace(process, **{field.name: bad})
    for bad in (-0.1, 1):
        with pytest.raises(ValueError, match="rho must be"):
            dataclasses.replace(process, rho=bad)


@every_process
def test_holding_every_parameter_gives_the_canonical_ones(name):
    process = example(name)
    expected = dict(zip((MU, RHO, SHAPE, EXTRA), process._canonical(), strict=True))
    assert process._hold(dataclasses.asdict(process)) == pytest.approx(expected)
    columns = process._columns(*np.array(process._canonical()))
    assert list(columns)[:5] == ["rho", "mu", "sigma2", "beta", "p"]
    assert process._hold(columns) == pytest.approx(expected)
    own = {key: columns[key] for key in ("power", "b") if key in columns}
    for pair in (("mu", "beta"), ("mu", "sigma2"), ("p", "beta"), ("p", "sigma2")):
        assert process._hold({key: columns[key] for key in ("rho", *pair)} | own) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "fixed", "held"),
    [
        ("gar", {"p": 4}, {SHAPE: 0.25, EXTRA: 1}),
        ("gar", {"rho": 0}, {RHO: 0, EXTRA: 1}),
        ("ear", {"beta": 4}, {MU: 0.25, SHAPE: 1, EXTRA: 1}),
        ("tear", {}, {SHAPE: 1, EXTRA: 0}),
        ("near", {}, {SHAPE: 1}),
        ("near", {"b": 1}, {SHAPE: 1, EXTRA: 0}),
        ("near", {"rho": 0.25, "alpha": 0.5}, {RHO: 0.25, SHAPE: 1, EXTRA: 0.5}),
        ("lognormal", {"sdlog": 2}, {SHAPE: 4, EXTRA: 1}),
        ("lognormal", {"meanlog": -1, "mu": 1}, {MU: 1, SHAPE: 2, EXTRA: 1}),
        ("inverse-gamma", {"scale": 6, "mu": 2}, {MU: 2, SHAPE: 0.5, EXTRA: 1}),
        ("generalized-gamma-par", {"power": 2}, {EXTRA: 2}),
    ],
)
def test_partial_holds(name, fixed, held):
    assert _by_name(name)._hold(fixed) == pytest.approx(held)


@pytest.mark.parametrize(
    ("name", "fixed", "message"),
    [
        ("gar", {"sdlog": 1}, "unknown parameter 'sdlog'.*rho, mu, sigma2, beta, p"),
        ("gar", {"beta": 1}, "together with mu or with p"),
        ("gar", {"beta": 1, "p": 2, "mu": 3}, "no 'gar' intensity has"),
        ("gar", {"rho": 1}, "rho must be"),
        ("ear", {"p": 2}, "p would be 1"),
        ("near", {"b": 0.5}, "together with rho"),
        ("near", {"b": 0.5, "rho": 0.6}, "no 'near' intensity has"),
        ("lognormal", {"meanlog": 0}, "with sdlog"),
        ("lognormal", {"meanlog": 1, "mu": 1}, "no 'lognormal' intensity has"),
        ("generalized-gamma-par", {"beta": 1, "p": 2}, "with power"),
    ],
)
def test_impossible_holds_are_named(name, fixed, message):
    with pytest.raises(ValueError, match=message):
        _by_name(name)._hold(fixed)


def test_other_bad_arguments():
    with pytest.raises(ValueError, match=r"one of 'gar'.*not 'ar'"):
        _by_name("ar")
    with pytest.raises(ValueError, match="b must be from rho"):
        NEAR(rho=0.5, beta=1, b=0.4)
    with pytest.raises(ValueError, match="too large or too small"):
        LogNormalPAR(rho=0.5, meanlog=1000, sdlog=1)
    with pytest.raises(ValueError, match="too large or too small"):
        GeneralizedGammaPAR(rho=0.5, beta=1, p=1, power=500)
    with pytest.raises(ValueError, match="lags must be whole"):
        example("gar").acf(0.5)
    with pytest.raises(ValueError, match="n must be a whole number"):
        example("gar").simulate(-1)
    with pytest.raises(ValueError, match="past the limit"):
        example("gar").simulate(10**6, n_series=10**6)
    with pytest.raises(ValueError, match="random_state must be"):
        example("gar").simulate(3, random_state="seed")


@pytest.mark.parametrize("source", [int, np.random.default_rng, np.random.RandomState])
def test_seeds_repeat(source):
    one, same, other = (example("gar").simulate(5, random_state=source(seed)) for seed in (3, 3, 4))
    assert (one == same).all()
    assert (one != other).all()

"""The search for the maximum stays where the grid is accurate, and does not stop on a lower peak."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from exact_twin import fine_loglik
from sparse_items import ITEMS

from zmscd import Model, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd._core.codes import Flag
from zmscd._data.batch import Batch, running_total
from zmscd._engines.paper.exact import method as ml
from zmscd._engines.paper.spec import Spec
from zmscd.families import Poisson
from zmscd.intensities import GAR


def fit(spec, batch):
    """The likelihood's own search, without the simpler fits that stand in for one that fails."""
    return ml.fit(spec, batch, np.tile(spec.held, (len(batch), 1)))


@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
@pytest.mark.parametrize(
    "y", [[6, 4, 5, 8] * 10 + [0] * 200, [3, 5, 1, 0, 6, 2] * 8 + [0] * 24, [2, 1] * 30 + [0] * 90]
)
def test_a_long_run_of_zeros_does_not_lure_the_search(family, y):
    spec, batch = Spec(family, method="ml"), Batch.single(np.array(y, float))
    fits = fit(spec, batch)
    assert not fits.flags[0] & (Flag.NOT_CONVERGED | Flag.INACCURATE)
    assert fits.blocks.mu[0] < max(y)
    finer = replace(fits.restarted(), spec=replace(spec, accuracy=1e-3))
    assert fits.loglik[0] == pytest.approx(ml.loglik(finer, batch)[0], abs=0.02)
    assert fits.loglik[0] > max(fit(replace(spec, fixed={"rho": rho}), batch).loglik[0] for rho in (0, 0.7))


def test_every_instruction_set_ends_on_the_same_true_likelihood():
    y = np.array([6, 4, 5, 8] * 10 + [0] * 200, float)
    fits = fit(Spec(method="ml"), Batch.single(y))
    assert fits.loglik[0] == pytest.approx(-132.457, abs=0.02)
    assert fits.loglik[0] == pytest.approx(fine_loglik("gar", fits.parameters[0], y, 40), abs=0.1)


@pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
@pytest.mark.parametrize("kind", [ZeroModifiedPoisson, ZeroModifiedNegativeBinomial])
@pytest.mark.parametrize("intensity", ["gar", "lognormal"])
@pytest.mark.parametrize("name", ["discontinued", "discontinued_short"])
def test_a_discontinued_series_is_forecast_near_zero(kind, intensity, name):
    y = ITEMS[name].to_numpy()
    estimator = kind(intensity, "ml").fit(y)
    assert "discontinued" in estimator.status_
    assert estimator.mu_ < y.max()
    assert estimator.forecast(12).mean().max() < 0.25


@pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
def test_a_search_that_does_not_settle_falls_back():
    y = ITEMS["discontinued"].to_numpy(float)
    assert fit(Spec(intensity="ear", method="ml"), Batch.single(y)).flags[0] & Flag.NOT_CONVERGED
    estimator = ZeroModifiedPoisson("ear", "ml").fit(y)
    assert "simpler fit used" in estimator.status_
    assert "did not settle" not in estimator.status_
    assert estimator.mu_ < y.max()


def test_polio_is_not_below_its_unmodified_model(data_dir):
    data = pd.read_csv(data_dir / "polio.csv")
    covariates = data[["Trend", "CosAnnual", "SinAnnual", "CosSemiAnnual", "SinSemiAnnual"]].to_numpy(float)
    batch = Batch.single(data["count"].to_numpy(float), np.ascontiguousarray(covariates))
    assert (
        fit(Spec(method="ml"), batch).loglik[0] >= fit(Spec(method="ml", fixed={"omega": 0}), batch).loglik[0]
    )


def test_short_sparse_series_are_not_below_their_unmodified_models(data_dir):
    series = [y.to_numpy(float) for _, y in pd.read_csv(data_dir / "carparts.csv").groupby("unique_id")["y"]]
    series = series[:750:5]
    batch = Batch(np.concatenate(series), running_total(np.array([len(y) for y in series])))
    free, nested = (fit(Spec(method="ml", fixed=fixed), batch) for fixed in ({}, {"omega": 0}))
    assert np.max(nested.loglik - free.loglik) < 0.03


@pytest.mark.parametrize("fixed", ["omega", "a", "rho"])
def test_an_outbreak_is_not_below_its_nested_models(data_dir, fixed):
    series = [y.to_numpy(float) for _, y in pd.read_csv(data_dir / "flu_bybw.csv").groupby("unique_id")["y"]]
    batch, spec = Batch.single(series[10][-110:]), Spec("negative-binomial", method="ml")
    assert fit(spec, batch).loglik[0] > fit(replace(spec, fixed={fixed: 0}), batch).loglik[0] - 0.03


def test_a_nearly_constant_intensity_is_not_below_independent_counts(data_dir):
    series = [y.to_numpy(float) for _, y in pd.read_csv(data_dir / "syph.csv").groupby("unique_id")["y"]]
    batch = Batch(np.concatenate(series), running_total(np.array([len(y) for y in series])))
    free, nested = (fit(Spec(method="ml", fixed=fixed), batch) for fixed in ({}, {"rho": 0}))
    assert np.max(nested.loglik - free.loglik) < 0.03


@pytest.mark.parametrize(
    ("family", "fixed", "intensity", "length", "seed"),
    [
        ("poisson", "omega", GAR(0.9, 0.3, 1), 60, 2),
        ("poisson", "omega", GAR(0.5, 2, 0.7), 168, 4),
        ("negative-binomial", "a", GAR(0.2, 0.3, 1.2), 200, 0),
    ],
)
def test_simulated_series_are_not_below_their_nested_models(family, fixed, intensity, length, seed):
    counts = Model(Poisson(omega=0), intensity).simulate(length, n_series=200, random_state=seed)
    batch = Batch(counts.ravel().astype(float), running_total(np.full(200, length)))
    free, nested = (fit(Spec(family, method="ml", fixed=held), batch) for held in ({}, {fixed: 0}))
    assert np.max(nested.loglik - free.loglik) < 0.03


def test_a_run_of_zeros_among_large_counts_is_not_left_to_omega():
    counts = Model(Poisson(omega=0), GAR(0.9, 0.06, 0.6)).simulate(50, n_series=300, random_state=2)
    batch = Batch(counts.ravel().astype(float), running_total(np.full(300, 50)))
    free, nested = (
        fit(Spec(intensity="lognormal", method="ml", fixed=held), batch) for held in ({}, {"omega": 0})
    )
    assert np.max(nested.loglik - free.loglik) < 0.03


LAUNCHED = [0] * 5 + [1, 0, 0, 0, 1] + [0] * 5 + [10, 9, 19, 9, 5, 13, 8, 3, 1, 16, 17, 19, 9, 9, 10, 10, 14]
LAUNCHED += [9, 6, 7, 29, 24, 27, 14, 14, 13, 19, 18, 17, 13, 16, 14, 14, 9, 15]
DISCONTINUED = [*np.random.default_rng(0).poisson(20, 300), *[0] * 60]


@pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
@pytest.mark.parametrize("y", [LAUNCHED, DISCONTINUED], ids=["launched", "discontinued"])
def test_an_item_that_starts_or_stops_is_not_below_its_fit_without_excess_zeros(y):
    free, nested = (ZeroModifiedPoisson("lognormal", "ml", fixed=held).fit(y) for held in ({}, {"omega": 0}))
    assert free.loglik_ > nested.loglik_ - 0.03

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from zmscd import Model, Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper import misfit, operations
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import Spec
from zmscd._engines.warnings import MISFIT, MisfitWarning
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import GAR, InverseGamma, LogNormalPAR

STEADY = Model(Poisson(0.05), GAR(rho=0.3, beta=2.0, p=20.0))
STEPS = np.arange(240)


def as_batch(y, **columns):
    n_series, n = y.shape
    return Batch(y.ravel().astype(float), n * np.arange(n_series + 1), **columns)


def flags_of(batch, spec, season_length):
    return misfit.checked_against_counts(operations.fit(spec, batch), batch, season_length).flags & MISFIT


@pytest.mark.parametrize(
    ("model", "n"),
    [
        (Model(Poisson(0.1), GAR(0.985, 0.25, 2.5)), 150),
        (Model(Poisson(0.4), GAR(0.6, 4.0, 1.0)), 300),
        (Model(Poisson(0.0), GAR(0.93, 0.05, 0.35)), 120),
        (Model(Poisson(-0.3), GAR(0.7, 1.0, 1.5)), 60),
        (Model(Poisson(0.1), LogNormalPAR(0.85, 1.0, 1.2)), 250),
        (Model(NegativeBinomial(0.2, a=0.5), GAR(0.9, 0.2, 2.0)), 200),
    ],
)
@pytest.mark.parametrize("season_length", [7, 52.1775])
def test_series_from_the_model_are_seldom_reported(model, n, season_length):
    family = "poisson" if isinstance(model.family, Poisson) else "negative-binomial"
    batch = as_batch(model.simulate(n, n_series=500, random_state=0))
    assert np.mean(flags_of(batch, Spec(family, 1, model.intensity.name), season_length) != 0) <= 0.02


@pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
@pytest.mark.parametrize("pooled", [False, True])
def test_a_likelihood_need_not_match_the_zeros_of_a_short_persistent_series(pooled):
    y = Model(Poisson(0.0), GAR(0.95, 0.2, 0.5)).simulate(80, n_series=100, random_state=0)
    statuses = Panel(ZeroModifiedPoisson(method="ml"), pooled=pooled).fit(y).params_["status"]
    assert statuses.str.contains("misfit").mean() <= 0.02


def test_a_season_and_a_trend_that_are_fitted_are_not_reported():
    X = np.column_stack([STEPS / 240, np.cos(STEPS * np.pi / 6), np.sin(STEPS * np.pi / 6)])
    model = Model(Poisson(0.2), GAR(0.7, 2.0, 2.0))
    y = model.simulate(240, n_series=300, exposure=np.exp(X @ [1.5, 1.2, 0]), random_state=1).astype(float)
    y[:, 50:60] = np.nan
    assert np.mean(flags_of(as_batch(y, covariates=np.tile(X, (300, 1))), Spec(), 12) != 0) <= 0.02


@pytest.mark.parametrize("process", [GAR(0.9, 0.175, 0.7), LogNormalPAR(0.9, 1.0, 1.0)])
def test_the_peaks_of_a_skewed_series_with_a_covariate_are_not_a_shift(process):
    x = np.random.default_rng(4).normal(size=(1000, 100))
    y = Model(Poisson(0.15), process).simulate(100, n_series=1000, exposure=np.exp(0.6 * x), random_state=4)
    flags = flags_of(as_batch(y, covariates=x.reshape(-1, 1)), Spec(intensity=process.name), 7)
    assert np.mean(flags != 0) <= 0.02


def test_a_shift_is_found_beside_a_covariate():
    x = np.random.default_rng(5).normal(size=(50, 240))
    y = STEADY.simulate(
        240, n_series=50, exposure=np.exp(0.5 * x) * np.where(STEPS >= 220, 4, 1), random_state=5
    )
    flags = flags_of(as_batch(y, covariates=x.reshape(-1, 1)), Spec(), 12)
    assert np.mean(flags & int(Flag.MISFIT_RECENT) != 0) >= 0.8


@pytest.mark.parametrize(
    ("factor", "fixed", "flag"),
    [
        (np.where(STEPS % 12 == 3, 3, 1), {}, Flag.MISFIT_SEASON),
        (np.exp(0.6 * np.sin(STEPS * np.pi / 6)), {}, Flag.MISFIT_SEASON),
        (0.3 + STEPS / 80, {}, Flag.MISFIT_TREND),
        (np.where(STEPS >= 220, 4, 1), {}, Flag.MISFIT_RECENT),
        (np.ones(240), {"omega": 0.4}, Flag.MISFIT_ZEROS),
        (np.ones(240), {"mu": 30}, Flag.MISFIT_MEAN),
    ],
)
def test_each_kind_of_misfit_is_found(factor, fixed, flag):
    y = STEADY.simulate(240, n_series=50, exposure=factor, random_state=2).astype(float)
    y[:, :3] = y[:, 100:105] = np.nan
    assert np.mean(flags_of(as_batch(y), Spec(fixed=fixed), 12) & int(flag) != 0) >= 0.8


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("family", [Poisson(0.3), Poisson(-2.0), NegativeBinomial(-0.2, a=0.7)])
@pytest.mark.parametrize(
    "process",
    [GAR(0, 0.05, 0.2), GAR(0, 40.0, 50.0), LogNormalPAR(0, 0.0, 1.5), InverseGamma(0, 3.0, 2.0)],
)
def test_the_check_knows_the_models_zeros_and_mean(process, family, scaled):
    """With so many steps the evidence is the gap in the share of zeros, over 0.08."""
    model, exposure = Model(family, process), np.tile([0.05, 0.7, 4.0] if scaled else [1.0] * 3, 4000)
    y = np.tile([0.0, 1, 1], 4000)
    fits = Fits.known(model._fits("ef").spec, model._row[None])
    zeros, mean = misfit.evidence(fits, Batch.single(y, exposure=exposure if scaled else None), None)[0, :2]
    assert 0.08 * zeros == pytest.approx(abs(1 / 3 - model.pmf(0, exposure[:3]).mean()), abs=0.01)
    if mean > 0.5:
        assert mean * np.log(1.5) == pytest.approx(
            abs(np.log(1.5 * model.mean(exposure[:3]).mean())), abs=0.02
        )


@pytest.mark.parametrize("missing", [[], [1, 2, 3, 40, 97]])
@pytest.mark.parametrize("length", [2, 7, 7.5, 9])
def test_the_evidence_of_a_short_season_is_an_analysis_of_variance(length, missing):
    steps = np.arange(99)
    phase = ((steps + 0.5) % length * int(length) / length).astype(int)
    y = STEADY.simulate(99, exposure=np.where(phase == 1, 1.5, 1), random_state=6).astype(float)
    y[missing] = np.nan
    x, seen = np.sqrt(y) - np.nanmean(np.sqrt(y)), ~np.isnan(y)
    r = max(1 - np.sum(np.diff(x[seen]) ** 2) / (2 * np.nansum(x**2)), 0)
    before = np.append(np.nan, x[:-1])
    whitened = np.where(np.isnan(before), np.sqrt(1 - r**2) * x, x - r * before)
    ratio = stats.f_oneway(*(whitened[seen & (phase == j)] for j in range(int(length)))).statistic
    above, below = int(length) - 1, seen.sum() - int(length)
    root, one, two = np.cbrt(ratio), 2 / (9 * above), 2 / (9 * below)
    clear = ((1 - two) * root - (1 - one)) / np.sqrt(one + two * root**2) / 3.25
    large = above * (ratio - 1) / (above * ratio + below) / 0.04
    fits = Fits.known(STEADY._fits("ef").spec, STEADY._row[None])
    assert misfit.evidence(fits, Batch.single(y), length)[0, 3] == pytest.approx(min(clear, large))


def test_influenza_is_reported(data_dir):
    y = pd.read_csv(data_dir / "influenza.csv", index_col="date", parse_dates=True)["count"]
    with pytest.warns(MisfitWarning, match="AutoZM"):
        fit = ZeroModifiedPoisson(method="ml").fit(y)
    assert "misfit: share of zeros" in fit.status_ and "misfit: season" in fit.status_
    assert "--auto" in str(fit.summary(tests=False))


@pytest.mark.parametrize("name", ["polio", "syph_maryland", "injury", "skin_lesions"])
@pytest.mark.parametrize("kind", [ZeroModifiedPoisson, ZeroModifiedNegativeBinomial])
@pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
def test_series_that_the_model_suits_are_not_reported(data_dir, kind, name):
    assert "misfit" not in kind(method="ml").fit(pd.read_csv(data_dir / f"{name}.csv")["count"]).status_


@pytest.mark.parametrize("pooled", [False, True])
def test_a_panel_warns_once_and_takes_the_season_from_its_dates(pooled):
    weekly = np.where(np.arange(6)[:, None] < 2, np.where(np.arange(140) % 7 == 0, 4, 1), 1)
    y = STEADY.simulate(140, n_series=6, exposure=weekly, random_state=3)
    days = np.tile(pd.date_range("2024-01-01", periods=140), 6)
    frame = pd.DataFrame({"unique_id": np.repeat(range(6), 140), "ds": days, "y": y.ravel()})
    with pytest.warns(UserWarning, match="season left over.*--auto") as caught:
        panel = Panel(ZeroModifiedPoisson(), pooled=pooled).fit(frame)
    assert len(caught) == 1
    assert panel.params_["status"].str.contains("season").tolist() == [True] * 2 + [False] * 4

"""The adapter inside the real statsforecast, against estimators and panels that are used directly."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from panels import long_frame, one, sales, series, split
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import zmscd
from zmscd import AutoZM, FitWarning, Panel, ZeroModifiedPoisson
from zmscd._fitted.settings import ESTIMATORS
from zmscd.adapters.statsforecast import ZMSCD

pytest.importorskip(
    "statsforecast", reason='needs pip install ".[statsforecast]"; .ci/run has an environment with it'
)
from statsforecast import StatsForecast, models
from statsforecast.utils import ConformalIntervals

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
SALES = sales(3, 48)
PLAIN, PRICED = SALES[["unique_id", "ds", "y"]], SALES[["unique_id", "ds", "y", "price"]]
BOUNDS = ["lo-95", "lo-80", "hi-80", "hi-95"]
FLOAT32 = 1e-5  # statsforecast holds whole numbers and their forecasts in single precision


def forecaster(estimator, **options):
    return StatsForecast([ZMSCD(estimator, alias="zmscd")], freq="MS", **options)


def assert_same(found, expected):
    assert_frame_equal(found, expected.reset_index(drop=True), check_dtype=False, rtol=FLOAT32)


@pytest.mark.parametrize("name", ESTIMATORS.values())
def test_every_estimator_forecasts_as_it_does_alone(name):
    estimator = getattr(zmscd, name)(season_length=12)
    found = StatsForecast([ZMSCD(estimator)], freq="MS").forecast(4, PLAIN, level=[95, 80])
    assert list(found) == ["unique_id", "ds", name, *(f"{name}-{bound}" for bound in BOUNDS)]
    expected = clone(estimator).fit(one(PLAIN, "sku-001")["y"].to_numpy()).forecast(4)
    assert_allclose(one(found, "sku-001")[name], expected.mean(), rtol=FLOAT32)
    assert_array_equal(one(found, "sku-001").iloc[:, 2:], expected.ppf([[0.025], [0.1], [0.9], [0.975]]).T)
    assert not estimator.__sklearn_is_fitted__()


def test_forecasts_and_fitted_values_with_exogenous_columns_are_a_panels():
    past, future = split(PRICED, 3)
    future = future.drop(columns="y")
    panel = Panel(ZeroModifiedPoisson(), covariates=["price"]).fit(past)
    expected, model = panel.predict(3, [80, 95], X=future), forecaster(ZeroModifiedPoisson())
    assert_same(model.forecast(3, past, future, level=[80, 95], fitted=True), expected)
    assert_same(model.forecast_fitted_values(), panel.fitted([80, 95]))
    assert_same(model.fit_predict(3, past, future, level=[80, 95]), expected)
    assert_same(model.fit(past).predict(3, future, level=[80, 95]), expected)
    in_sample, fitted = (
        model.fitted_[2, 0].predict_in_sample([80, 95]),
        one(panel.fitted([80, 95]), "sku-002"),
    )
    assert list(in_sample) == ["fitted", *(f"fitted-{bound}" for bound in BOUNDS)]
    assert_allclose(np.transpose(list(in_sample.values())), fitted.iloc[:, 2:])
    with pytest.raises(ValueError, match="price"):
        model.predict(3)


def test_cross_validation_is_a_panels_backtest():
    model = forecaster(ZeroModifiedPoisson())
    expected = Panel(ZeroModifiedPoisson(), covariates=["price"]).backtest(PRICED, 3, 2).forecasts
    assert_same(model.cross_validation(3, PRICED, n_windows=2, step_size=3, level=[80, 95]), expected)
    model.cross_validation(3, PRICED, n_windows=2, fitted=True)
    assert model.cross_validation_fitted_values()["zmscd"].gt(0).all()


@pytest.mark.parametrize("estimator", [ZeroModifiedPoisson(season_length=12), AutoZM(season_length=12)])
def test_without_refitting_a_window_is_an_update(estimator):
    found = forecaster(estimator).cross_validation(2, PRICED, n_windows=2, step_size=5, refit=False)
    rows = one(PRICED, "sku-001")
    X, y = rows[["price"]].to_numpy(), rows["y"].to_numpy()
    alone = clone(estimator).fit(X[:-7], y[:-7])
    expected = [alone.predict(X[-7:-5]), alone.update(X[-7:-2], y[-7:-2]).predict(X[-2:])]
    assert_allclose(one(found, "sku-001")["zmscd"], np.concatenate(expected), rtol=FLOAT32)


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_forward_filters_another_series_with_the_same_parameters(method):
    model, other = ZMSCD(ZeroModifiedPoisson(method=method)).fit(series(200)), series(30, seed=1)
    before = model.predict(3)["mean"]
    found = model.forward(other, 3, fitted=True)
    assert_allclose(found["mean"], model.model_.model_.forecast(other, 3, method=method).mean(), rtol=2e-3)
    assert len(found["fitted"]) == 30
    assert_array_equal(model.predict(3)["mean"], before)


def test_forward_starts_autozm_afresh():
    model = ZMSCD(AutoZM()).fit(series(200))
    low, high = (model.forward(np.full(40, count), 1, fitted=True) for count in (1, 9))
    assert low["fitted"][0] == high["fitted"][0]
    assert low["mean"] < 2 < 5 < high["mean"]


@pytest.mark.parametrize("estimator", [ZeroModifiedPoisson(season_length=7), AutoZM(season_length=7)])
def test_a_sliding_window_does_not_shift_the_season(estimator):
    weeks = np.random.default_rng(0).poisson(np.tile([1, 1, 1, 1, 2, 20, 2], 14))
    model = StatsForecast([ZMSCD(estimator, alias="zmscd")], freq="D")
    with pytest.warns(FitWarning, match="zmscd is fitted again"):
        found = model.cross_validation(
            7, long_frame({"a": weeks}, freq="D"), n_windows=3, step_size=3, input_size=70, refit=False
        )
    for _, window in found.groupby("cutoff"):
        assert window["zmscd"].idxmax() == window["y"].idxmax()


def test_two_processes_give_the_results_of_one():
    results = []
    for n_jobs in (1, 2):
        model = forecaster(AutoZM(season_length=12), n_jobs=n_jobs)
        results.append([model.forecast(2, PLAIN, level=[90]), model.fit(PLAIN).predict(2, level=[90])])
        results[-1].append(model.cross_validation(2, PLAIN, n_windows=2, refit=False))
    for alone, parallel in zip(*results, strict=True):
        assert_frame_equal(parallel, alone)


def test_beside_other_models_with_conformal_intervals(tmp_path):
    model = StatsForecast([ZMSCD(ZeroModifiedPoisson()), models.IMAPA()], freq="MS")
    model.fit(PLAIN, prediction_intervals=ConformalIntervals(h=2)).save(tmp_path / "model.pkl")
    found = StatsForecast.load(tmp_path / "model.pkl").predict(2, level=[90.0])
    expected = Panel(ZeroModifiedPoisson()).fit(PLAIN).predict(2, level=90)
    assert_array_equal(found["ZeroModifiedPoisson-hi-90.0"], expected["zmscd-hi-90"])
    assert found["IMAPA-hi-90.0"].notna().all()


def test_a_series_that_is_not_counts_is_an_error_or_goes_to_the_fallback():
    frame = long_frame({"good": series(40), "returns": [*series(39), -2]})
    with pytest.raises(ValueError, match="-2"):
        forecaster(ZeroModifiedPoisson()).forecast(1, frame)
    found = forecaster(ZeroModifiedPoisson(), fallback_model=models.Naive()).forecast(1, frame)
    assert_allclose(found["zmscd"], [ZeroModifiedPoisson().fit(series(40)).predict(1)[0], -2], rtol=FLOAT32)


@pytest.mark.skipif(not hasattr(StatsForecast, "simulate"), reason="statsforecast 2.0 does not simulate")
def test_simulated_paths_are_counts_with_the_forecasts_mean():
    model = forecaster(ZeroModifiedPoisson())
    paths = model.simulate(2, PLAIN, n_paths=4000, seed=0)
    assert (paths["zmscd"] % 1 == 0).all()
    means = paths.groupby(["unique_id", "ds"])["zmscd"].mean()
    assert_allclose(means, model.forecast(2, PLAIN)["zmscd"], rtol=0.08)
    assert_frame_equal(model.simulate(2, PLAIN, n_paths=4000, seed=0), paths)


def test_parameter_uncertainty_is_the_estimators():
    y = series(30)
    expected = ZeroModifiedPoisson().fit(y).predict(2, parameter_uncertainty=True)
    found = ZMSCD(ZeroModifiedPoisson(), parameter_uncertainty=True).forecast(y, 2)["mean"]
    assert_allclose(found, expected)
    assert not np.allclose(found, ZeroModifiedPoisson().fit(y).predict(2))


def test_wrong_arguments_fail_at_once():
    with pytest.raises(TypeError, match="one of the package's"):
        ZMSCD(Panel(AutoZM()))
    with pytest.raises(ValueError, match="method"):
        ZMSCD(ZeroModifiedPoisson(method="best"))
    with pytest.raises(ValueError, match="alias"):
        ZMSCD(AutoZM(), alias="")
    with pytest.raises(NotFittedError):
        ZMSCD(AutoZM()).predict(1)
    with pytest.raises(ValueError, match="percentage"):
        ZMSCD(AutoZM()).forecast(pd.Series(series(20)), 1, level=[100])


def spoilt(row=20):
    """The last series has a return."""
    frame = PLAIN.copy()
    frame.loc[frame.index[frame["unique_id"] == "sku-002"][row], "y"] = -1
    return frame


RUNS = {
    "forecast": lambda model, frame: model.forecast(4, frame, level=[80, 95], fitted=True),
    "fit_predict": lambda model, frame: model.fit_predict(4, frame, level=[80, 95]),
    "refit": lambda model, frame: model.cross_validation(4, frame, 3, 4, level=[80, 95], refit=False),
}


@pytest.mark.parametrize(("run", "row"), [*((run, 20) for run in RUNS), ("refit", 32)])
def test_a_fallback_takes_a_bad_last_series_and_leaves_the_others_as_they_are(run, row):
    # The two order their bounds differently.
    for fallback in (models.SeasonalNaive(12), models.AutoETS(model="ANN")):
        adapter = ZMSCD(ZeroModifiedPoisson(), alias="zmscd", fallback=fallback)
        with pytest.warns(FitWarning, match=f"leaves a series to .*row {row}: .*negative"):
            found = RUNS[run](StatsForecast([adapter], freq="MS"), spoilt(row))
        expected = RUNS[run](forecaster(ZeroModifiedPoisson()), PLAIN)
        assert_same(found[found["unique_id"] != "sku-002"], expected[expected["unique_id"] != "sku-002"])
        own = StatsForecast([fallback], freq="MS").forecast(
            4,
            spoilt(row).query("unique_id == 'sku-002'")[: -4 if run == "refit" else None],
            level=[80, 95],
        )
        for bound in BOUNDS:
            assert_allclose(found[f"zmscd-{bound}"][-4:], own[f"{fallback}-{bound}"], rtol=FLOAT32)


def test_statsforecasts_own_fallback_is_warned_of():
    model = forecaster(ZeroModifiedPoisson(), fallback_model=models.SeasonalNaive(12))
    with pytest.warns(FitWarning, match="fallback_model .* swap the bounds"):
        model.forecast(4, spoilt(), level=[80, 95])


def test_a_bad_count_after_the_first_window_is_named_by_its_row_in_the_series():
    with pytest.raises(ValueError, match="row 32: the value -1"):
        RUNS["refit"](forecaster(ZeroModifiedPoisson()), spoilt(32))


def test_automatic_seasons_are_warned_of():
    with pytest.warns(UserWarning, match="finds no seasons there. Give it a season_length"):
        ZMSCD(AutoZM())


def test_mstl_is_refused_with_the_cause():
    model = models.MSTL(12, trend_forecaster=ZMSCD(AutoZM(season_length=None)))
    with pytest.raises(ValueError, match="trend_forecaster of MSTL"):
        StatsForecast([model], freq="MS").forecast(4, PLAIN)

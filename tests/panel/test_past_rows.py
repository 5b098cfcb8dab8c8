"""In-sample results, aliases and the summary, for panels and estimators alike."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from panels import TRUTH, one, sales, series, split
from sklearn.exceptions import NotFittedError

import zmscd
from zmscd import Panel, ZeroModifiedPoisson
from zmscd._engines.paper.ef import method as ef

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_fitted_means_are_the_forecasts_of_one_step(method):
    rows = one(sales(1), "sku-000")
    fit = ZeroModifiedPoisson(method=method, trend=True).fit(rows[["price"]][:57], rows["y"][:57])
    expected = []
    for step in range(57, 60):
        forecast = fit.forecast(X=rows[["price"]][step : step + 1])
        expected.append([forecast.mean()[0], forecast.ppf(0.95)[0]])
        fit.update(rows[["price"]][step : step + 1], rows["y"][step : step + 1])
    table = fit.fitted(90)
    assert list(table) == ["y", "zmscd", "zmscd-lo-90", "zmscd-hi-90"] and table.index.equals(rows.index)
    assert_allclose(table[["zmscd", "zmscd-hi-90"]][57:], expected, rtol=2e-3)
    assert fit.fitted().equals(table["zmscd"])
    assert type(ZeroModifiedPoisson().fit(series()).fitted()) is np.ndarray


@pytest.mark.parametrize("pooled", [False, True])
def test_a_panel_shows_every_step_of_every_series_with_its_updates(pooled):
    frame = sales(4, 30)
    train, new = split(frame, 2)
    late = train["unique_id"] == "sku-002"
    panel = Panel(ZeroModifiedPoisson(season_length=12, n_harmonics=1), pooled, exposure="visitors")
    panel.fit(train[~late]).update(new.query("unique_id < 'sku-002'"))
    panel.update(pd.concat([train[late], new.query("unique_id >= 'sku-002'")]))
    table = panel.fitted(80)
    assert_frame_equal(table[["unique_id", "ds", "y"]], frame[["unique_id", "ds", "y"]], check_dtype=False)
    for name in panel:
        assert_allclose(one(table, name).iloc[:, 1:], panel[name].fitted(80), rtol=1e-9)
    assert_allclose(panel.fitted(ids=["sku-003"])["zmscd"], one(table, "sku-003")["zmscd"])


def test_past_rows_need_the_counts_as_they_were(tmp_path):
    Y = TRUTH.simulate(40, n_series=3, random_state=0)
    panel = Panel(ZeroModifiedPoisson()).fit(Y)
    zmscd.save(panel, tmp_path / "panel.zmscd")
    Y[1] = Y[1, ::-1].copy()
    for each in (panel, zmscd.load(tmp_path / "panel.zmscd")):
        with pytest.raises(NotFittedError, match="needs the panel's counts"):
            each.fitted()
    assert len(panel.fitted(ids=[0, 2])) == 80
    with pytest.raises(ValueError, match="Only AutoZM"):
        panel.components(ids=[0])


def test_a_member_is_not_fitted_again(monkeypatch):
    panel = Panel(ZeroModifiedPoisson()).fit(sales(2))
    monkeypatch.delattr(ef, "fit")
    assert len(panel["sku-001"].filtered_intensity_) == 57


def test_an_estimator_flags_as_its_panel_does():
    train, new = split(sales(1), 4)
    new["y"] = [2, np.nan, 90, 1]
    expected = one(Panel(ZeroModifiedPoisson()).fit(train).flag(new, 95), "sku-000").drop(columns="unique_id")
    fit = ZeroModifiedPoisson().fit(one(train, "sku-000")["y"])
    assert_frame_equal(fit.flag(one(new, "sku-000")["y"], level=95), expected, check_freq=False)
    assert expected["flag"].tolist()[1] == "high"
    assert ZeroModifiedPoisson().fit(series(50)).flag([1, np.nan, 2]).index.tolist() == [50, 52]


def test_an_alias_names_the_columns_of_every_result(tmp_path):
    train, new = split(sales(2), 2)
    plain, named = (Panel(ZeroModifiedPoisson(), **options).fit(train) for options in ({}, {"alias": "zip"}))
    for ask in (
        lambda panel: panel.predict(2, 80),
        lambda panel: panel.predict_total(2),
        lambda panel: panel.flag(new),
        lambda panel: panel.fitted(80),
        lambda panel: panel.backtest(train, 2).forecasts,
    ):
        assert_frame_equal(ask(named), ask(plain).rename(columns=lambda name: name.replace("zmscd", "zip")))
    zmscd.save(named, tmp_path / "panel.zmscd")
    assert "zip" in zmscd.load(tmp_path / "panel.zmscd").predict(1)
    for alias in ("", None):
        with pytest.raises(ValueError, match="alias"):
            Panel(ZeroModifiedPoisson(), alias=alias).fit(train)
    with pytest.raises(ValueError, match="two columns"):
        named.set_params(alias="y").backtest(train, 2)


def test_the_summary_counts_the_statuses_and_spreads_the_parameters():
    frame = sales(6)
    frame.loc[0, "y"] = -1
    panel = Panel(ZeroModifiedPoisson(), covariates=["price"], errors="status").fit(pl.from_pandas(frame))
    summary = panel.summary()
    assert summary.facts["Series"] == "6, of which 5 have a fit" and "invalid counts (1)" in str(summary)
    assert "2020-01-01 to 2024-12-01" in summary.facts["Times"]
    assert_array_equal(summary.parameters["median"], panel.params_.drop(columns="status").median())

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import long_frame, one, sales, series, split
from sklearn.base import clone

import zmscd
from zmscd import Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_scores_match_a_loop_over_series_and_windows(method):
    frame = sales(3).astype({"y": float})
    frame.loc[[10, 57], "y"] = np.nan
    estimator, quantiles = (
        ZeroModifiedPoisson(method=method, season_length=12, n_harmonics=1),
        np.array([0.5, 0.9]),
    )
    panel = Panel(estimator, covariates="price")
    result = panel.backtest(frame, 4, 2, step_size=3, level=80, quantiles=quantiles)
    assert not hasattr(panel, "params_")
    cells, k = [], np.arange(400)
    for name in frame["unique_id"].unique():
        rows, rmsse = one(frame, name), []
        for held_out in (7, 4):
            train, test = rows[:-held_out], rows[-held_out:][:4]
            forecast = clone(estimator).fit(train[["price"]], train["y"]).forecast(X=test[["price"]])
            rmsse.append(
                np.sqrt(((test["y"] - forecast.mean()) ** 2).mean() / (train["y"].diff() ** 2).mean())
            )
            for step, (time, y) in enumerate(test["y"].items()):
                if not np.isnan(y):
                    pmf = forecast.pmf(k[:, None])[:, step]
                    low, high, *points = np.searchsorted(pmf.cumsum(), [0.1, 0.9, *quantiles])
                    pinball = np.mean((quantiles - (y < np.array(points))) * (y - np.array(points)))
                    scores = (
                        -np.log(pmf[int(y)]),
                        ((pmf.cumsum() - (k >= y)) ** 2).sum(),
                        pinball,
                        low <= y <= high,
                    )
                    cells.append((name, time, train.index[-1], y, forecast.mean()[step], *map(float, scores)))
        assert_allclose(result.per_series.loc[name, "rmsse"], np.mean(rmsse))
    keys, scores = ["unique_id", "ds", "cutoff", "y", "zmscd"], ["log_score", "rps", "pinball", "coverage-80"]
    cells = pd.DataFrame(cells, columns=keys + scores)
    pd.testing.assert_frame_equal(result.forecasts[keys], cells[keys], check_dtype=False)
    assert_allclose(result.per_series[scores], cells.groupby("unique_id")[scores].mean(), rtol=1e-5)
    assert_allclose(result.overall[scores], cells[scores].mean(), rtol=1e-5)
    assert result.overall["n"] == len(cells) == 23 and "log_score" in repr(result)


def test_a_pooled_backtest_sees_nothing_after_the_origin():
    frame, panel = sales(12, 30), Panel(ZeroModifiedPoisson("lognormal"), pool_by="shop")
    forecasts = panel.backtest(frame, 3).forecasts
    assert_allclose(forecasts["zmscd"], panel.fit(split(frame, 3)[0]).predict(3)["zmscd"])


def test_short_series_sit_windows_out():
    frame = long_frame(
        {"long": series(40), "none": [np.nan] * 20, "short": [1, 0, 2, 1], "tiny": [1, 2], "zero": [0] * 9}
    )
    with pytest.warns(zmscd.FitWarning, match=r"2 of 5 series \('none', 'tiny'\)"):
        result = Panel(ZeroModifiedPoisson()).backtest(frame, 3, n_windows=10**9)
    assert result.per_series["n"].tolist() == [39, 0, 3, 0, 6]
    assert result.per_series["rmsse"].notna().tolist() == [True, False, False, False, False]
    assert np.isfinite(result.overall).all()
    with pytest.raises(ValueError, match="No count could be scored"):
        Panel(ZeroModifiedPoisson()).backtest(frame, 40)


@pytest.mark.parametrize("options", [{"n_windows": 0}, {"step_size": 1.5}, {"level": 100}, {"quantiles": []}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options)).rstrip("s")):
        Panel(ZeroModifiedPoisson()).backtest(sales(1), 2, **options)

"""Typing errors, sold-out steps, narrow counts and growth."""

import numpy as np
import pandas as pd
import pytest
from auto_panels import frame_of
from numpy.testing import assert_allclose
from panels import split

from zmscd import AutoZM, FitWarning, Panel

pytestmark = pytest.mark.filterwarnings("error")
SEEDS = pytest.mark.parametrize("seed", range(3))
DAYS = pd.date_range("2023-01-02", periods=200)
BARCODE = 4_006_381_333_931


def with_count(value, step, seed, n_series=8):
    counts = np.random.default_rng(seed).poisson(5, (n_series, 200)).astype(float)
    counts[0, step] = value
    return frame_of(counts, DAYS)


@SEEDS
@pytest.mark.parametrize("step", [0, 99, 195, 199])
@pytest.mark.parametrize(("value", "words"), [(9999, "9,999"), (BARCODE, r"about 4.006e\+12")])
def test_a_wild_count_is_named_and_is_as_good_as_missing(value, words, step, seed):
    with pytest.warns(FitWarning, match=f"{words} in series 's0' at {DAYS[step].date()}") as caught:
        panel = Panel(AutoZM()).fit(with_count(value, step, seed))
    assert len(caught) == 1
    assert panel.params_["status"].tolist() == ["wild count left out"] + ["converged"] * 7
    missing = Panel(AutoZM()).fit(with_count(np.nan, step, seed))
    assert_allclose(panel.predict(14, 90).iloc[:, 2:], missing.predict(14, 90).iloc[:, 2:], rtol=1e-6)


@SEEDS
def test_so_is_each_one_that_comes_in_an_update(seed):
    rows = with_count(9999, 185, seed)
    rows.loc[195, "y"] = 7777
    past, new = split(rows, 20)
    first, second = split(new, 10)
    panel = Panel(AutoZM()).fit(past)
    with pytest.warns(FitWarning, match="9,999 in series 's0' at 2023-07-06"):
        panel.update(first)
    with pytest.warns(FitWarning, match="7,777 in series 's0' at 2023-07-16"):
        panel.update(second)
    missing = Panel(AutoZM()).fit(past).update(new.assign(y=new["y"].where(new["y"] < 100)))
    assert_allclose(panel.predict(14)["zmscd"], missing.predict(14)["zmscd"], rtol=1e-5)
    panel.update(frame_of(np.full((8, 1), 5), DAYS[-1:] + DAYS.freq))  # which is no news


def test_a_lone_series_names_its_wild_count():
    counts = with_count(9999, 150, 0, 1).set_index("ds")["y"]
    with pytest.warns(FitWarning, match="'wild count left out'.*9,999 at 2023-06-01"):
        assert_allclose(AutoZM().fit(counts).predict(7), 5, rtol=0.2)
    with pytest.warns(FitWarning, match="9,999 at 2023-06-01"):
        assert_allclose(AutoZM().fit(counts[:100]).update(counts[100:]).predict(7), 5, rtol=0.2)


@SEEDS
@pytest.mark.parametrize("updated", [False, True])
@pytest.mark.parametrize(("level", "n_steps"), [(50, 3), (500, 2), (50_000, 2)])
def test_a_real_jump_is_followed(level, n_steps, updated, seed):
    truth = np.full((8, 200), 5)
    truth[0, -n_steps:] = level
    rows = frame_of(np.random.default_rng(seed).poisson(truth), DAYS)
    past, new = split(rows, n_steps)
    panel = Panel(AutoZM()).fit(past).update(new) if updated else Panel(AutoZM()).fit(rows)
    assert 0.6 * level < panel["s0"].forecast(1).ppf(0.5)[0] < 1.6 * level
    assert (panel.params_["status"] == "converged").all()
    assert panel.forecast(1).mean()[1:].max() < 8


def test_lumpy_demand_is_not_taken_for_typing_errors():
    random = np.random.default_rng(0)
    counts = np.ceil(random.lognormal(1, 1.3, (300, 84))) * (random.random((300, 84)) < 0.3)
    with pytest.warns(FitWarning, match="discontinued"):
        statuses = Panel(AutoZM()).fit(np.vstack([counts, [9] * 40 + [0] * 44])).params_["status"]
    assert statuses.str.contains("wild").mean() < 0.01


@SEEDS
def test_demand_is_learnt_from_steps_that_were_sold_out(seed):
    truth = np.geomspace(2, 50, 20)[:, None]
    demand = np.random.default_rng(seed).negative_binomial(10, 10 / (10 + truth), (20, 200))
    shelf = np.quantile(demand, 0.6, axis=1, method="higher", keepdims=True)
    rows = frame_of(np.minimum(demand, shelf), DAYS, sold_out=demand >= shelf)
    panel = Panel(AutoZM(), censored="sold_out").fit(rows)
    means = panel.predict(14).groupby("unique_id")["zmscd"].mean()[[f"s{i}" for i in range(20)]]
    assert np.mean(means / truth[:, 0]) == pytest.approx(1, abs=0.05)


def test_pasta_that_is_capped_keeps_its_demand(data_dir):
    sales = pd.read_csv(data_dir / "pasta.csv.gz", parse_dates=["ds"], usecols=["unique_id", "ds", "y"])
    sales = split(sales, 500)[1]
    shelf = sales.groupby("unique_id")["y"].transform(lambda y: np.ceil(y.quantile(0.85)) or 1)
    capped = sales.assign(y=np.minimum(sales["y"], shelf), sold_out=sales["y"] >= shelf)
    with pytest.warns(FitWarning, match="need attention"):
        whole = Panel(AutoZM()).fit(sales).predict(28)["zmscd"].sum()
        found = Panel(AutoZM(), censored="sold_out").fit(capped).predict(28)["zmscd"].sum()
    assert found / whole == pytest.approx(1, abs=0.1)


@SEEDS
def test_occupied_beds_get_narrow_intervals(seed):
    beds = np.array([[8], [20], [40]])
    counts = np.random.default_rng(seed).binomial(beds, 0.9, (3, 200))
    low, high = Panel(AutoZM()).fit(counts).forecast(7).interval(0.9)
    assert_allclose(low, np.array([[6], [16], [33]]) + 0 * low, atol=1)
    assert_allclose(high, np.array([[8], [20], [39]]) + 0 * high, atol=1)


@SEEDS
def test_steady_growth_goes_on(seed):
    truth = np.geomspace(20, 100, 10)[:, None] * np.exp(0.03 * np.arange(72))
    counts = np.random.default_rng(seed).poisson(truth)
    means = Panel(AutoZM()).fit(counts[:, :66]).forecast(6).mean()
    growth = np.log(means[:, -1] / means[:, 0]).mean() / 5
    assert 0.015 < growth < 0.035 and (means[:, -1] > truth[:, 65]).all()

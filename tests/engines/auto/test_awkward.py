"""Series that break other packages, alone and inside a panel."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sparse_items import ITEMS

from zmscd import AutoZM, FitWarning, Panel

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
POISSON = np.random.default_rng(0).poisson
# The counts, the bounds of every mean up to 1,000 steps on, and a part of the status.
CASES = {
    "all zeros": ([0] * 50, 0, 0.05, "all zeros"),
    "one positive count": ([0] * 20 + [1] + [0] * 20, 0, 0.3, ""),
    "one large sale": ([0] * 22 + [12, 0], 0, 6, ""),
    "two at the end": ([0] * 40 + [3, 14], 0.1, 28, ""),
    "constant": ([5] * 60, 4, 6, ""),
    "narrow": (np.random.default_rng(0).binomial(6, 0.8, 80), 3.8, 6, ""),
    "one count": ([3], 1, 6, "too short"),
    "one zero": ([0], 0, 3, "too short"),
    "five counts": ([1, 4, 2, 0, 3], 1, 4, "too short"),
    "missing at both ends": ([np.nan, 1, np.nan, 3, 2, 4, 2, 3, np.nan], 1.5, 4, ""),
    "long missing": ([*POISSON(5, 50), *[np.nan] * 500], 3, 7, ""),
    "a spike": ([*POISSON(2, 40), 10_000, *POISSON(2, 40)], 1, 130, ""),
    "a spike first": ([10_000, *POISSON(2, 60)], 1, 170, ""),
    "a spike last": ([*POISSON(2, 80), 10_000], 1, 10_000, ""),
    "millions": (POISSON(1e6, 80), 0.9e6, 1.1e6, ""),
    "billions": (POISSON(1e9, 80), 0.9e9, 1.1e9, ""),
    "alternating": ([0, 9] * 40, 2, 9, ""),
    "rising": (np.arange(100), 80, 300, ""),
    "growing": (POISSON(np.exp(np.linspace(0, 6, 80))), 250, 2000, ""),
    "falling": (np.arange(100)[::-1], 0, 10, ""),
    "launched late": ([0] * 80 + [*POISSON(10, 20)], 7, 13, ""),
    "discontinued": ([*POISSON(10, 100)] + [0] * 40, 0, 0.5, "discontinued"),
    "never zero": (1 + POISSON(0.5, 100), 1.2, 2, ""),
}
SERIES = {name: case[0] for name, case in CASES.items()} | {"no count": [np.nan] * 9}
SERIES |= {f"ordinary {i}": POISSON(3, 60) for i in range(20)}
FRAME = pd.concat(
    pd.DataFrame({"unique_id": name, "ds": np.arange(1000 - len(y), 1000), "y": np.array(y, float)})
    for name, y in SERIES.items()
)
ORDINARY = POISSON(3, 40)


@pytest.fixture(scope="module")
def panel():
    with pytest.warns(FitWarning) as caught:
        panel = Panel(AutoZM()).fit(FRAME)
    assert len(caught) == 1
    return panel


@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_forecast_stays_near_the_counts(panel, name, alone):
    counts, least, most, status = CASES[name]
    fit = AutoZM().fit(counts) if alone else panel[name]
    means, near = fit.predict(1000), fit.forecast(6)
    assert least <= means.min() and means.max() <= most and status in fit.status_
    bounds = np.hstack([near.interval(0.95), near.total().ppf([[0.025], [0.975]])])
    assert (bounds >= 0).all() and (bounds % 1 == 0).all() and (near.rvs(20, random_state=0) >= 0).all()
    assert np.isfinite([fit.score([0, 1, 10**7]), *fit.params_]).all()
    assert np.isfinite(fit.components().drop(columns="y")).all(axis=None) and len(fit.fitted()) == len(counts)


@pytest.mark.parametrize("name", ["never zero", "millions"])
def test_a_series_that_is_never_zero_is_not_forecast_to_be(panel, name):
    for fit in (panel[name], AutoZM().fit(SERIES[name])):
        assert fit.forecast(12).pmf(0).max() < 0.01


def test_no_count_at_all(panel):
    with pytest.raises(ValueError, match="no observed count"):
        AutoZM().fit(SERIES["no count"])
    assert panel.params_["status"]["no count"] == "no observations"
    for table in (panel.predict(2, 80), panel.predict_total(2), panel.fitted()):
        assert table["zmscd"].notna().all()
    assert_allclose(panel["no count"].predict(2), panel.predict(2, ids=["new"])["zmscd"])


def test_a_panel_without_any_count_learns_from_later_ones():
    panel = Panel(AutoZM(7)).fit(np.full((2, 5), np.nan))
    assert panel.predict(1)["zmscd"].isna().all() and "Class" not in repr(panel.summary())
    assert_allclose(panel.update(np.full((2, 20), 40)).predict(1)["zmscd"], 40, rtol=0.2)


def test_missing_counts_are_stock_outs_and_not_zeros():
    counts = pd.Series(np.random.default_rng(0).poisson(10, 90), pd.date_range("2024", periods=90), "Int64")
    counts.iloc[[0, 20, 21, *range(70, 90)]] = pd.NA
    fit = AutoZM().fit(counts)
    assert fit.fitted().index.equals(counts.index) and fit.predict(1).index[0] == pd.Timestamp("2024-03-31")
    assert fit.predict(7).mean() == pytest.approx(10, rel=0.15)
    spelt = [None if value is pd.NA else value for value in counts]
    assert_array_equal(
        AutoZM().fit(spelt).predict(3), AutoZM().fit(counts.to_numpy(float, na_value=np.nan)).predict(3)
    )


def test_the_type_of_the_counts_does_not_matter():
    expected, frozen = AutoZM().fit(ORDINARY).predict(3), ORDINARY.astype(float)
    frozen.flags.writeable = False
    typed = [ORDINARY.astype(kind) for kind in ("int8", "int32", "uint64", "float32")]
    for counts in (
        *typed,
        frozen,
        ORDINARY.tolist(),
        np.repeat(ORDINARY, 2)[::2],
        pd.array(ORDINARY, "Int64"),
    ):
        assert_array_equal(AutoZM().fit(counts).predict(3), expected)
        assert_array_equal(np.asarray(counts), ORDINARY)
    assert_array_equal(AutoZM().fit(ORDINARY > 2).predict(3), AutoZM().fit(1 * (ORDINARY > 2)).predict(3))
    for counts in typed:
        assert_allclose(Panel(AutoZM()).fit(counts[None]).predict(3)["zmscd"], expected)


@pytest.mark.parametrize("value", [-1, 2.5, np.inf, "many"])
def test_an_invalid_count_is_named_or_gets_a_status(value):
    counts = [*ORDINARY[:5], value, *ORDINARY[6:]]
    frame = pd.DataFrame(
        {"unique_id": np.repeat(["a", "b"], 40), "ds": [*range(40)] * 2, "y": [*ORDINARY, *counts]}
    )
    with pytest.raises(ValueError, match=str(value)):
        AutoZM().fit(counts)
    with pytest.raises(ValueError, match=f"'b'.*5.*{value}"):
        Panel(AutoZM()).fit(frame)
    panel = Panel(AutoZM(), errors="status").fit(frame)
    assert panel.params_["status"].tolist() == ["converged", "invalid counts"]
    assert_allclose(panel.predict(1)["zmscd"], [*AutoZM().fit(ORDINARY).predict(1), np.nan])


@pytest.mark.parametrize(("horizon", "level"), [(0, 80), (3, 0), (3, 100), (3, -5)])
def test_an_impossible_horizon_or_level_is_refused(panel, horizon, level):
    with pytest.raises(ValueError, match=r"horizon|level"):
        panel.predict(horizon, level)


def read(path):
    table = pd.read_csv(path)
    index = table.iloc[:, 0]
    return table.iloc[:, 1].set_axis(index if index.name == "time" else pd.to_datetime(index))


@pytest.mark.parametrize(
    "name", ["asthma", "campy", "influenza", "injury", "measles", "polio", "skin_lesions", "syph_maryland"]
)
def test_a_real_series_is_forecast_better_than_by_its_past_frequencies(data_dir, name):
    counts = read(data_dir / f"{name}.csv")
    past, new = counts.iloc[: -len(counts) // 4], counts.iloc[-len(counts) // 4 :]
    with warnings.catch_warnings(action="error"):
        fit = AutoZM().fit(past)
    geometric = new * np.log(past.mean()) - (new + 1) * np.log1p(past.mean())
    assert fit.score(new) > geometric.mean() - 0.05
    means = fit.update(new).predict(1000)
    assert counts.iloc[-52:].mean() / 20 < means.mean() and means.max() < counts.max()


@pytest.mark.parametrize("weeks", [1, 4, 10, 20])
def test_influenza_does_not_run_away_after_its_pandemic(data_dir, weeks):
    counts = read(data_dir / "influenza.csv")
    assert AutoZM().fit(counts.iloc[: counts.argmax() + weeks]).predict(1000).max() <= 4 * counts.max() + 4


@pytest.mark.parametrize(
    ("name", "most"),
    [("discontinued", 1), ("discontinued_short", 0.2), ("one_sale", 6), ("sparse_season", 9)],
)
def test_sparse_and_stopped_items(name, most):
    assert AutoZM().fit(ITEMS[name]).predict(1000).max() < most

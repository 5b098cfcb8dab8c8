"""Growth goes on and then turns, and high counts have a sane lower tail."""

import numpy as np
import pandas as pd
import pytest
from auto_panels import epidemic
from numpy.testing import assert_allclose, assert_array_equal
from panels import split

from zmscd import AutoZM, Panel

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
RISE = [8, 11, 17, 25, 38, 57, 85, 128, 192, 288]


def after_the_rise(way, seed):
    calm = np.random.default_rng(seed).poisson(6, (12, 110))
    calm[0, -10:] = RISE
    if way == "alone":
        return AutoZM().fit(calm[0, -10 - 30 * seed :])
    return (
        Panel(AutoZM()).fit(calm)
        if way == "panel"
        else Panel(AutoZM()).fit(calm[:, :-10]).update(calm[:, -10:])
    )[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("way", ["alone", "panel", "update"])
def test_growth_goes_on_and_then_turns(way, seed):
    fit = after_the_rise(way, seed)
    forecast = fit.forecast(1000)
    medians = fit.forecast(60).ppf(0.5)
    assert medians[0] > 1.1 * RISE[-1] and fit.params_["growth"] > 0
    assert medians[-1] < medians.max() / 2
    assert forecast.mean().max() < 4 * RISE[-1]


def test_a_first_count_that_is_far_too_large_is_no_level():
    counts = [40_000, *np.random.default_rng(0).poisson(5, 30)]
    assert_allclose(AutoZM().fit(counts).predict(200), 5, rtol=0.5)


def test_zeros_of_the_quiet_season_make_no_zero_likely_at_the_peak():
    random = np.random.default_rng(0)
    quiet = random.poisson(6, (20, 100)) * (random.random((20, 100)) > 0.1)
    counts = np.hstack([quiet, random.poisson(np.geomspace(8, 5000, 14), (20, 14))])
    assert Panel(AutoZM()).fit(counts).forecast(1).pmf(0).max() < 0.02


@pytest.mark.parametrize("alone", [True, False])
def test_a_feed_that_suddenly_reports_zero_is_flagged_low(data_dir, alone):
    cases = pd.read_csv(data_dir / "rki_flu.csv.gz", parse_dates=["ds"])
    cases = cases[(cases["ds"] <= "2024-01-29") & ((cases["unique_id"] == "Bayern") | (not alone))]
    panel, silence = (
        Panel(AutoZM()).fit(cases),
        pd.DataFrame({"unique_id": ["Bayern"], "ds": "2024-02-05", "y": 0}),
    )
    assert cases.query("unique_id == 'Bayern'")["y"].iloc[-1] == 7579
    assert panel.predict(1, 95, ids=["Bayern"])["zmscd-lo-95"].item() > 2000
    assert panel.flag(silence.astype({"ds": cases["ds"].dtype}))["flag"].item() == "low"


def test_a_new_series_with_a_covariate_far_from_the_panels_gets_no_wild_forecast():
    past, future = split(epidemic().assign(x=lambda rows: np.log(rows["truth"])), 1)
    panel = Panel(AutoZM(), covariates=["x"]).fit(past)
    means = panel.predict(1, ids=["new"], X=future[:1].assign(unique_id="new", x=1000))["zmscd"]
    assert means.item() < 100 * past["y"].max()


def test_neither_the_seed_nor_the_ids_change_a_small_panel():
    cases = epidemic()
    expected = Panel(AutoZM()).fit(cases).forecast(4).ppf(0.9)
    assert_array_equal(Panel(AutoZM(random_state=7)).fit(cases).forecast(4).ppf(0.9), expected)
    assert_array_equal(
        Panel(AutoZM()).fit(cases.assign(unique_id="x" + cases["unique_id"])).forecast(4).ppf(0.9), expected
    )


def test_the_seed_hardly_changes_a_large_panel():
    past, future = split(epidemic(450, 124), 4)
    counts = future.pivot(index="unique_id", columns="ds", values="y").to_numpy()
    losses = [Panel(AutoZM(random_state=seed)).fit(past).forecast(4)._rps(counts).mean() for seed in range(3)]
    assert 0 < np.ptp(losses) < 0.04 * min(losses)


@pytest.mark.parametrize("seed", [-1, 1.5, "0"])
def test_an_impossible_seed_is_refused(seed):
    with pytest.raises(ValueError, match="random_state must be"):
        AutoZM(random_state=seed).fit(RISE)

"""The alarms' statistics: against a twin, against the truth of simulations, and on real series."""

import numpy as np
import pandas as pd
import pytest
import watch_twin
from disease_panels import cases, during, winters
from numpy.testing import assert_allclose, assert_array_equal
from panels import split
from scipy import stats

from zmscd import AutoZM, Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
PAST = 208


def judged(means, n_new, seed=0, n_series=100, rate=0.01, **options):
    """Return each column of the alarms by series and new step."""
    past, new = split(cases(np.tile(means, (n_series, 1)), seed, **options), n_new)
    frame = Panel(ZeroModifiedPoisson(), n_jobs=1).fit(past).alarms(new, rate)
    return {name: frame[name].to_numpy().reshape(n_series, n_new) for name in frame}


@pytest.mark.parametrize(("level", "seed"), [(0.4, 0), (6, 1), (90, 2)])
def test_a_young_series_follows_the_equations(level, seed):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.5, 2, 110)
    frame = cases([level * exposure * winters(110) * during(110, 80, 86, 6 + 20 / level)], seed).assign(
        people=exposure
    )
    frame["y"] = frame["y"].mask(frame.index.isin([20, 21, 50]))
    estimator = ZeroModifiedPoisson().fit(frame.set_index("ds")["y"][:3], exposure=exposure[:3])
    found = estimator.alarms(frame["y"].to_numpy()[3:], exposure=exposure[3:], rate=0.02)
    twin = watch_twin.judge(frame["y"].to_numpy(), exposure, 0.02)[3:][frame["y"].notna()[3:]]
    assert found["alarm"].any()
    assert_allclose(found["expected"], twin[:, 0], rtol=1e-4)
    assert_allclose(stats.norm.isf(found["p"]), stats.norm.isf(twin[:, 2]), atol=0.02, rtol=0.01)
    known = ~np.isnan(twin[:, 1])
    assert known.mean() > 0.9
    assert_allclose(found["threshold"][known], twin[known, 1], atol=1, rtol=0.02)


@pytest.mark.parametrize(("level", "size"), [(0.2, 30), (3, 2), (20, 1000), (400, 30), (1e9, 30)])
def test_p_is_about_uniform_in_quiet_times(level, size):
    means = level * winters(PAST + 104) * np.exp(0.001 * np.arange(PAST + 104))
    found = judged(means, 104, n_series=200, size=size)
    for rate in (0.01, 0.05):
        assert (0.3 if level > 1 else 0.1) * rate < (found["p"] <= rate).mean() < 1.5 * rate
    assert abs(np.median(found["expected"] / means[PAST:]) - 1) < (0.05 if level > 1 else 0.15)


def test_serial_correlation_is_no_outbreak():
    rng, swings = np.random.default_rng(0), np.zeros((200, PAST + 104))
    for t in range(1, swings.shape[1]):
        swings[:, t] = 0.6 * swings[:, t - 1] + rng.normal(0, 0.15, len(swings))
    past, new = split(cases(200 * np.exp(swings), size=1000), 104)
    assert Panel(ZeroModifiedPoisson()).fit(past).alarms(new)["alarm"].mean() < 0.03


@pytest.mark.parametrize("rate", [1e-6, 0.003, 0.01, 0.2])
def test_threshold_alarm_and_since_agree(rate):
    found = judged(8 * during(PAST + 40, PAST + 10, PAST + 25, 4), 40, n_series=30, rate=rate)
    assert found["alarm"].any()
    assert_array_equal(found["alarm"], found["y"] >= found["threshold"])
    assert_array_equal(found["alarm"], found["p"] <= rate)
    for times, alarm, since in zip(found["ds"], found["alarm"], found["since"], strict=True):
        assert np.isnat(since[~alarm]).all()
        begins = np.flatnonzero(alarm & ~np.append(True, alarm[:-1]))  # the first may go on from the past
        for first in begins:
            assert (since[first : first + np.append(alarm[first:], False).argmin()] == times[first]).all()


@pytest.mark.parametrize("seed", range(3))
def test_evidence_adds_up(seed):
    """Each week of this outbreak is a standard deviation and a half high, which alone is seldom enough."""
    found = judged(20 * during(PAST + 12, PAST, PAST + 12, 1.43), 12, seed)
    one_week = stats.nbinom(30, 30 / 50).isf(0.01) + 1
    assert found["alarm"][:, 2:].mean() > 1.6 * (found["y"][:, 2:] >= one_week).mean()


@pytest.mark.parametrize(("weeks", "factor"), [(6, 1000), (30, 5)])
def test_an_alarm_lasts_while_the_outbreak_does(weeks, factor):
    n = PAST + weeks + 30
    found = judged(20 * winters(n) * during(n, PAST + 4, PAST + 4 + weeks, factor), weeks + 30)
    assert found["alarm"][:, 4 : 4 + weeks].mean() > 0.99
    assert found["alarm"][:, 6 + weeks :].mean() < 0.02
    assert abs(np.median(found["expected"] / (20 * winters(n)[PAST:]), axis=0) - 1).max() < 0.06


@pytest.mark.parametrize(("before", "after"), [(20, 26), (20, 60), (20, 2000), (0, 5), (20, 5)])
def test_a_lasting_level_is_accepted(before, after):
    found = judged(np.where(np.arange(PAST + 130) < PAST, before, after), 130)
    assert found["alarm"][:, 90:].mean() < 0.025
    assert abs(np.median(found["expected"][:, -1]) / after - 1) < 0.08
    if after > 2 * before:
        assert found["alarm"][:, 2:36].mean() > 0.95 and found["alarm"][:, 44:].mean() < 0.025


@pytest.mark.parametrize(
    "past",
    [
        during(PAST, PAST - 52, PAST - 40, 3),
        1 + 100 * np.exp(-(((np.arange(PAST) - 100) / 8) ** 2)),
        during(PAST, 60, 61, 1e6),
        during(PAST, 60, 130, 0),
        during(PAST, 0, 90, 0),
        during(PAST, 0, 140, 1 / 3),
        during(PAST, PAST - 10, PAST, 3),
    ],
    ids=["same weeks last year", "epidemic", "typing error", "closure", "launch", "new level", "still on"],
)
def test_the_past_does_not_hide_an_outbreak(past):
    found = judged(60 * np.append(past, during(30, 4, 12, 2)), 30)
    assert abs(np.median(found["expected"]) / 60 - 1) < 0.08
    assert found["alarm"][:, 5:12].mean() > 0.8
    assert found["alarm"][:, 15:].mean() < 0.03


def test_an_alarm_that_is_on_at_the_fit_keeps_its_start():
    found = judged(20 * during(PAST + 3, PAST - 10, PAST + 3, 6), 3, n_series=20)
    assert (found["since"] == found["ds"][:, :1] - np.timedelta64(70, "D")).mean() > 0.9


@pytest.mark.parametrize(
    ("freq", "pattern", "n_past"),
    [
        ("D", np.array([1, 1, 1, 1, 1.5, 3, 0.02]), 490),
        ("B", np.array([3, 1, 1, 1, 0.3]), 400),
        ("h", np.exp(2 * np.sin(np.arange(24) * np.pi / 12)), 1200),
        ("MS", np.exp(np.sin(np.arange(12) * np.pi / 6)), 72),
    ],
)
def test_the_calendar_gives_the_seasons(freq, pattern, n_past):
    means = 30 * np.resize(pattern, n_past + 48)
    found = judged(means, 48, n_series=40, freq=freq)
    assert found["alarm"].mean() < 0.025
    assert_allclose(np.median(found["expected"], axis=0), means[n_past:], rtol=0.12, atol=0.3)


def test_numbered_steps_take_the_estimators_season():
    counts = np.random.default_rng(0).poisson(np.resize([5, 5, 40, 5, 10], 210))
    for estimator in (AutoZM(season_length=5), ZeroModifiedPoisson(season_length=5)):
        expected = estimator.fit(counts[:200]).alarms(counts[200:205])["expected"]
        assert_allclose(expected, [5, 5, 40, 5, 10], rtol=0.25)


def test_the_day_after_a_holiday_is_no_outbreak():
    import holidays

    days, free = (
        pd.date_range("2015-01-05", periods=1100),
        holidays.country_holidays("DE", years=range(2015, 2019)),
    )
    is_free = days.isin(pd.to_datetime(list(free)))
    factors = np.where(is_free, 0.3, np.where(np.roll(is_free, 1), 2.5, 1))
    past, new = split(cases(np.tile(50 * factors, (2, 1)), freq="D", size=200), 365)
    after = np.tile(factors[-365:] > 1, 2)
    found = Panel(AutoZM(holidays="DE")).fit(past).alarms(new)
    assert found["alarm"][after].mean() < 0.15
    assert abs(found["expected"][after].median() / 125 - 1) < 0.1


def test_covariates_and_exposure_explain_counts():
    rng, n = np.random.default_rng(0), PAST + 30
    people, heat, campaign = (
        rng.uniform(1, 9, (40, n)),
        rng.normal(1000, 5, (40, n)),
        during(n, PAST - 30, n, 0),
    )
    means = 10 * people * np.exp(0.06 * (heat - 1000) + (1 - campaign))
    columns = {
        "people": people.ravel(),
        "heat": heat.ravel(),
        "campaign": np.tile(1 - campaign, 40),
        "flat": 3.0,
    }
    past, new = split(cases(means).assign(**columns), 30)
    panel = Panel(ZeroModifiedPoisson(), exposure="people", covariates=["heat", "campaign", "flat"])
    found = panel.fit(past).alarms(new)
    assert found["alarm"].mean() < 0.04
    assert np.quantile(abs(found["expected"] / means[:, PAST:].ravel() - 1), 0.9) < 0.15


@pytest.mark.parametrize("seed", range(4))
def test_awkward_counts_give_finite_verdicts(seed):
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** rng.choice([-9, -1, 0, 2, 6, 15], (60, 6))
    counts = np.floor(rng.random((60, 240)) ** rng.choice([0, 1, 20], (60, 1)) * sizes.repeat(40, axis=1))
    frame = cases(np.ones(counts.shape), freq=["W-MON", "D"][seed % 2])
    frame["y"] = np.where(rng.random(counts.shape) < rng.choice([0, 0.7], (60, 1)), np.nan, counts).ravel()
    frame["people"] = 10.0 ** rng.choice([-6, 0, 0, 0, 0, 0, 9], len(frame)) if seed > 1 else 1.0
    past, new = split(frame, 100)
    found = Panel(ZeroModifiedPoisson(), exposure="people").fit(past).alarms(new)
    assert np.isfinite(found["expected"]).all() and found["p"].between(0, 1).all()
    assert_array_equal(found["alarm"], found["y"] >= found["threshold"])


@pytest.mark.parametrize("n_past", [208, 264])
def test_the_measles_of_2006(data_dir, n_past):
    counts = pd.read_csv(data_dir / "measles.csv", parse_dates=["date"], index_col="date")["count"]
    alarm = AutoZM().fit(counts[:n_past]).alarms(counts[n_past:330])["alarm"]
    assert alarm[counts.index[264:290]].sum() >= 22
    assert alarm[counts.index[303:315]].mean() < 0.2


def test_false_alarms_and_outbreaks_beside_farrington(data_dir):
    frame = pd.read_csv(data_dir / "outbreak_baselines.csv.gz", parse_dates=["ds"])
    past, new = split(frame, 49)
    panel, rng = Panel(ZeroModifiedPoisson()).fit(past), np.random.default_rng(0)
    spread = np.maximum(new["farrington_dispersion"], 1.000001)

    def chances(counts):
        theirs = stats.nbinom.sf(counts - 1, new["farrington_mean"] / (spread - 1), 1 / spread)
        return np.array([panel.alarms(new.assign(y=counts))["p"], np.nan_to_num(theirs, nan=1)])

    quiet = chances(new["y"])
    assert (quiet[0] <= 0.01).mean() <= 0.015
    for shape in ([2.5, 2, 0.5], np.arange(1, 9) / 4, np.ones(12)):
        shares = []
        for first in range(0, 24, 2):
            sizes = np.tile(np.pad(shape, (first, 49 - first - len(shape))), 84)
            alarms = np.quantile(quiet, 0.01, axis=1) > chances(new["y"] + rng.poisson(sizes * new["sd"])).T
            shares.append((alarms & (sizes > 0)[:, None]).reshape(84, 49, 2).any(axis=1).mean(axis=0))
        ours, theirs = np.mean(shares, axis=0)
        assert ours > theirs + (0.02 if len(shape) > 3 else -0.04)


def test_a_fiscal_month_of_five_weeks_is_no_outbreak():
    weeks = np.resize([4, 4, 5], 24)
    starts = pd.Timestamp("2018-12-30") + pd.to_timedelta(7 * (np.cumsum(weeks) - weeks), "D")
    past, new = split(cases(np.tile(1000.0 * weeks, (2, 1)), size=1e6).assign(ds=np.tile(starts, 2)), 6)
    panel = Panel(AutoZM(), groups=[], freq="4-4-5 Sat last Dec").fit(past)
    assert_allclose(panel.alarms(new)["expected"], np.tile(1000 * weeks[-6:], 2), rtol=0.03)
    assert_allclose(panel.alarms(new, by=[])["expected"], 2000 * weeks[-6:], rtol=0.03)

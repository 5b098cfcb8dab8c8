"""Closures, peaks and holidays, whose right forecasts are known."""

import numpy as np
import pandas as pd
import pytest
from auto_panels import frame_of
from dateutil.easter import easter
from numpy.testing import assert_allclose
from panels import split

from zmscd import AutoZM, Panel

pytestmark = pytest.mark.filterwarnings("error")
SEEDS = pytest.mark.parametrize("seed", range(3))
DAYS = pd.date_range("2023-01-02", periods=300)


def among(first, n_others):
    return np.vstack([first, np.full((n_others, len(first)), np.mean(first))])


def means_of(truth, times, horizon, seed, updates=0, columns=None, model=None, **options):
    """Return the forecast and the truth of the first series. ``updates`` steps come after the fit."""
    truth = np.atleast_2d(truth)
    counts = np.random.default_rng(seed).poisson(truth)
    past, future = split(frame_of(counts, times, **columns or {}), horizon)
    past, new = split(past, updates) if updates else (past, past[:0])
    panel = Panel(AutoZM(**model or {}), **options).fit(past).update(new)
    return panel.forecast(horizon, X=future if columns else None).mean()[0], truth[0, -horizon:]


def check(means, truth, rtol=0.15):
    assert_allclose(means[truth > 0], truth[truth > 0], rtol=rtol)
    assert (means[truth == 0] < 0.08 * truth.max()).all()


@SEEDS
@pytest.mark.parametrize("updates", [0, 200])
def test_a_shop_that_is_closed_on_sundays_among_open_ones(seed, updates):
    means, truth = means_of(among(50.0 * (DAYS.day_of_week != 6), 5), DAYS, 14, seed, updates)
    check(means, truth)
    assert means[truth == 0].max() < 1


@SEEDS
@pytest.mark.parametrize("meaning", ["closed", "open", "hours"])
def test_a_covariate_that_closes_a_busy_shop(seed, meaning):
    closed = np.random.default_rng(seed).random(300) < 0.08
    closed[-5] = True
    x = {"closed": closed, "open": ~closed, "hours": ~closed * (8 + np.arange(300) % 3)}[meaning]
    means, truth = means_of(500.0 * ~closed, DAYS, 14, seed, columns={"x": 1.0 * x}, covariates=["x"])
    check(means, truth)
    assert means[-5] < 10


@SEEDS
def test_an_item_that_sells_in_the_same_weeks_of_every_year(seed):
    weeks = pd.date_range("2018-01-01", periods=312, freq="W-MON")
    truth = 3000.0 * weeks.isocalendar().week.between(10, 24).to_numpy(bool)
    check(*means_of(among(truth, 10), weeks, 52, seed))


@SEEDS
def test_a_district_that_now_reports_once_a_week(seed):
    truth = np.where(np.arange(300) < 300 - 14 - 49, 30.0, 210 * (DAYS.day_of_week == 2))
    check(*means_of(truth, DAYS, 14, seed), rtol=0.2)


@SEEDS
def test_a_closure_is_learnt_and_given_up_in_updates(seed):
    sundays, steps = DAYS.day_of_week == 6, np.arange(300)
    check(*means_of(50.0 * ~(sundays & (steps > 240)), DAYS, 14, seed, updates=100))
    check(*means_of(50.0 * ~(sundays & (steps < 260)), DAYS, 14, seed, updates=100))


@SEEDS
def test_a_stock_out_is_no_closure(seed):
    steps = np.arange(300)
    means, _ = means_of(50.0 * ((steps < 255) | (steps > 275)), DAYS, 14, seed)
    assert means.min() > 0.8 * means.max() > 30


def test_an_exposure_of_0_is_closed():
    hours = np.where(np.random.default_rng(0).random(300) < 0.2, 0, 8.0)
    means, truth = means_of(5 * hours, DAYS, 14, 0, columns={"hours": hours}, exposure="hours")
    assert (truth == 0).any()
    assert_allclose(means, truth, rtol=0.1)


PEAKS = {
    "a date": (pd.date_range(end="2023-11-20", periods=1480), 14, lambda t: (t.month == 11) & (t.day == 11)),
    "the last working day": (pd.bdate_range("2022-01-03", periods=500), 44, lambda t: t.is_month_end),
    "month ends, and February's": (pd.date_range("2022", "2023-03-10"), 14, lambda t: t.is_month_end),
    "the end of February alone": (
        pd.date_range("2019-02-01", "2024-03-05"),
        14,
        lambda t: t.is_month_end & (t.month == 2),
    ),
    "the week of a date": (
        pd.date_range(end="2023-12-04", periods=215, freq="W-MON"),
        6,
        lambda t: (t.month == 11) & (t.day > 9) & (t.day <= 16),
    ),
}


@SEEDS
@pytest.mark.parametrize("n_others", [0, 10])
@pytest.mark.parametrize("name", PEAKS)
def test_a_series_own_peak(name, n_others, seed):
    times, horizon, is_peak = PEAKS[name]
    means, truth = means_of(among(np.where(is_peak(times), 500.0, 100), n_others), times, horizon, seed)
    if name == "the end of February alone":  # after four common years, it may be the 28th or the 29th
        means, truth = np.add.reduceat([means, truth], [*range(8), *range(9, 14)], axis=1)
    assert truth.max() >= 500
    assert_allclose(means, truth, rtol=0.2)


@SEEDS
def test_one_spike_is_no_yearly_peak(seed):
    times = PEAKS["a date"][0]
    check(*means_of(np.where(times == "2022-11-11", 500.0, 100), times, 14, seed))


def test_the_top_seller_of_vn2_has_its_peak_in_november(data_dir):
    sales = pd.read_csv(data_dir / "vn2.csv.gz", parse_dates=["ds"], usecols=["unique_id", "ds", "y"])
    panel = Panel(AutoZM()).fit(sales[sales["ds"] < "2023-10-30"])
    forecast = panel["61_124"].forecast(4)
    assert 340 < forecast.mean()[2] < 600 and forecast.mean()[:2].max() < 160
    assert forecast.ppf(0.1)[2] < 492 < forecast.ppf(0.9)[2]


def around_easter(times):
    return np.array([(time.date() - easter(time.year)).days for time in times])


@SEEDS
@pytest.mark.parametrize("freq", ["D", "6h"])
def test_holidays_that_move_with_the_days_around_them(freq, seed):
    times = pd.date_range("2021-03-01", "2024-04-04", freq=freq, inclusive="left")
    days = around_easter(times)
    truth = 100 * np.select([np.isin(days, [-2, 1]), np.isin(days, [-3, -1])], [0, 1.8], 1) * np.ones((10, 1))
    check(*means_of(truth, times, (times >= "2024-03-22").sum(), seed, model={"holidays": "DE"}), rtol=0.25)


@SEEDS
@pytest.mark.parametrize("freq", ["W-MON", "W-SUN"])
def test_the_week_of_a_holiday_in_a_panel_of_slow_items(freq, seed):
    times = pd.date_range("2019", "2024-04-25", freq=freq)
    first_day = around_easter(times) - 6 * (freq == "W-SUN")
    truth = np.where(first_day == -6, 3.0, 1) * np.ones((200, 1))
    past, _ = split(frame_of(np.random.default_rng(seed).poisson(truth), times), 8)
    means = Panel(AutoZM(holidays="de")).fit(past).forecast(8).mean().mean(axis=0)
    assert_allclose(means, truth[0, -8:], rtol=0.25)


@pytest.mark.parametrize(
    ("region", "message"),
    [("Narnia", "'Narnia' is no country"), ("US-XX", "no part of US.*CA"), (["DE"], "must be a country")],
)
def test_an_unknown_country_is_refused(region, message):
    with pytest.raises(ValueError, match=message):
        AutoZM(holidays=region).fit(pd.Series(5, DAYS))


@pytest.mark.parametrize("index", [None, pd.date_range("2020", periods=40, freq="MS")])
def test_holidays_need_short_steps_with_dates(index):
    with pytest.raises(ValueError, match="holidays needs counts with dates"):
        AutoZM(holidays="US-CA").fit(pd.Series(np.arange(40), index))

"""The screen and the peaks: against their twins, however a history is cut up, and on extreme inputs."""

import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from auto_by_hand import PLAIN, classes_of
from auto_panels import frame_of
from numpy.testing import assert_allclose, assert_array_equal
from screen_twin import chances_of_being_open, foreseen_peaks

import zmscd
from zmscd import AutoZM, Panel
from zmscd._core.auto.rows import Memory, Record
from zmscd._engines.auto.engine import Auto

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
COLUMNS = {"covariates": ["price"], "exposure": "hours", "censored": "sold_out"}
N_FITTED, N_NEW, HORIZON = 240, 100, 35
ODDS_OF_PEAKS = slice(9, None, 7)
DAYS = pd.date_range("2023-03-06", periods=N_FITTED + N_NEW + HORIZON)


def predictors_and_batch(counts, period):
    panel = Panel(AutoZM(period)).fit(frame_of([counts], np.arange(len(counts))))
    state = panel._fitted.state
    return state.fits.pools[0].classes.predictors, state.past_steps(panel._fitted.tables[0].batch).chunk(0, 1)


@pytest.mark.parametrize("level", [2, 50])
def test_the_chance_of_being_open_is_the_twins(level):
    """One day is closed for 30 weeks, apart from one, and another from the 20th week on."""
    week, day = np.divmod(np.arange(280), 7)
    closed = ((day == 6) & (week < 30) & (week != 12)) | ((day == 2) & (week >= 20))
    counts = np.random.default_rng(0).poisson(level, 280) * ~closed
    counts[0] = level
    predictors, batch = predictors_and_batch(counts, 7)
    expected = chances_of_being_open(counts.tolist(), 7)
    assert min(expected) < 0.1 and expected[-1] == 1
    assert_allclose(predictors.steps(batch).open, expected, atol=1e-5)


def test_the_chance_and_the_size_of_a_peak_are_the_twins():
    """It comes five times, and then stays away."""
    turn, place = np.divmod(np.arange(9 * 53), 53)
    counts = np.random.default_rng(0).binomial(np.where((place == 30) & (turn < 5), 250, 50), 0.5)
    predictors, batch = predictors_and_batch(counts, 53)
    flat = tuple(replace(each, values=0 * each.values) for each in predictors.patterns)
    predictors = replace(predictors, patterns=flat)
    classes = replace(classes_of(PLAIN), predictors=predictors, slopes=np.zeros(predictors.n_loadings))
    record = classes.record(classes.unstarted(1), predictors.steps(batch, predictors.blank_memory(1)), 1)[
        ..., 0
    ]
    means, dispersions = record[:, [Record.USUAL_INTENSITY, Record.TOTAL_DISPERSION]].T.tolist()
    chances, sizes = np.transpose(foreseen_peaks(counts.tolist(), means, dispersions, 53))
    assert chances.max() > 0.9 and chances[-53:].max() == 0
    assert_allclose(record[1:, Record.ODD_CHANCE], chances, atol=1e-4)
    assert_allclose(np.log(record[1:, Record.ODD_INTENSITY] / means[1:]), sizes, atol=1e-4)


def eventful(seed):
    """Shops with closed days, peaks, holidays, sell-outs, gaps, wild counts, a jump and a late launch."""
    random, shape = np.random.default_rng(seed), (12, len(DAYS))
    price, hours = random.normal(size=shape), random.choice([0, 0.5, 1], shape, p=[0.02, 0.2, 0.78])
    means = np.geomspace(1, 80, 12)[:, None] * hours * np.exp(-0.2 * price)
    means *= np.exp(random.normal(0, 0.05, len(DAYS)).cumsum())
    means[::3, DAYS.day_of_week == 6] = means[::2, DAYS.strftime("%m%d").isin(["0704", "1225", "0101"])] = 0
    for series, day in (1, 5), (4, 12), (7, 19), (10, 26):
        means[series, DAYS.day == day] *= 6
    means[2, N_FITTED + 20 :] *= 500
    means[5, : N_FITTED + 30] = 0
    counts = random.poisson(means).astype(float)
    sold_out = (random.random(shape) < 0.1) & (hours > 0)
    counts[sold_out] //= 1.3
    counts[(random.random(shape) < 0.02) & ~sold_out] = np.nan
    for series, step in (4, 100), (7, N_FITTED + 9), (8, N_FITTED + N_NEW - 1), (5, N_FITTED + 29):
        counts[series, step], hours[series, step] = 999_999, 1
    price[10, N_FITTED + 40] = -9999
    half = np.where(np.arange(12) % 2, "north", "south")[:, None]
    return frame_of(counts, DAYS, price=price, hours=hours, sold_out=sold_out, half=half)


def between(rows, first, last):
    return rows[rows["ds"].isin(DAYS[first:last])]


def answers(panel, rows):
    forecast = panel.forecast(HORIZON, X=between(rows, -HORIZON, None))
    return np.hstack([forecast.mean(), forecast.pmf(0), forecast.var(), forecast.total().var()[:, None]])


@pytest.mark.parametrize("seed, pool_by, country", [(0, None, None), (1, "half", None), (2, None, "US")])
def test_one_update_or_many_with_saving_between_give_the_same_forecasts(seed, pool_by, country, tmp_path):
    rows, path = eventful(seed), tmp_path / "model.zmscd"
    once = Panel(AutoZM(holidays=country), pool_by=pool_by, **COLUMNS).fit(between(rows, 0, N_FITTED))
    often, saved = copy.deepcopy(once), copy.deepcopy(once)
    once.update(between(rows, N_FITTED, -HORIZON))
    # The cuts part a wild count from the next, and the first count of a jump from the second.
    cuts = N_FITTED + np.unique([0, 10, 21, 22, 30, 41, N_NEW, *np.random.default_rng(seed).choice(N_NEW, 4)])
    for first, last in pairwise(cuts):
        often.update(between(rows, first, last))
        zmscd.save(saved, path)
        saved = zmscd.load(path).update(between(rows, first, last))
    fits, expected = once._fitted.state.fits, answers(once, rows)
    assert fits.memory[:, Memory.N_WILD].sum() >= 3 and fits.memory[:, Memory.N_STRAYS].sum() == 1
    assert np.isfinite(expected).all()
    zeros = expected[-1, HORIZON : 2 * HORIZON]  # of s9, whose id is the last
    assert (zeros[DAYS[-HORIZON:].day_of_week == 6] > 0.9).all()
    peaks = fits.memory[:, fits.pools[0].classes.predictors.memory_blocks["peaks"]]
    assert (peaks[:, ODDS_OF_PEAKS] > 10).any()
    for panel in (often, saved):
        assert_allclose(answers(panel, rows), expected, rtol=1e-5)
        assert_allclose(panel._fitted.state.fits.memory, fits.memory, rtol=1e-5)


def test_threads_and_chunks_change_nothing(monkeypatch):
    rows, found = eventful(3), []
    for n_jobs in (1, 2):
        panel = Panel(AutoZM(holidays="US"), pool_by="half", n_jobs=n_jobs, **COLUMNS)
        panel.fit(between(rows, 0, N_FITTED)).update(between(rows, N_FITTED, -HORIZON))
        found.append(answers(panel, rows))
        monkeypatch.setattr(Auto, "chunk_steps", 300)
        monkeypatch.setattr(Auto, "brief_steps", 0)
    assert_array_equal(*found)


def sometimes(value, usual, share=0.2):
    return np.where(np.random.default_rng(1).random(80) < share, value, usual)


USUAL, LATE = np.random.default_rng(0).poisson(5, 80), np.arange(80) >= 65
EXTREMES = {
    "huge counts": {"y": 2**53 - USUAL},
    "huge counts at times": {"y": sometimes(2**53, USUAL)},
    "a jump to huge counts": {"y": np.where(LATE, 2**53, USUAL)},
    "a fall from huge counts": {"y": np.where(LATE, USUAL, 2**53)},
    "huge bounds": {"y": 2**53 - USUAL, "sold_out": True},
    "huge bounds at times": {"y": sometimes(2**53, USUAL), "sold_out": sometimes(True, False)},
    "tiny exposures": {"hours": 1e-300},
    "huge exposures": {"hours": 1e300},
    "tiny exposures at times": {"hours": sometimes(1e-300, 1)},
    "huge exposures at times": {"hours": sometimes(1e300, 1)},
    "exposures of 1e-30 and 1e30": {"hours": sometimes(1e-30, 1e30, 0.5)},
    "huge covariates": {"price": sometimes(1e300, -1e300, 0.5)},
    "huge covariates at times": {"price": sometimes(1e300, USUAL[::-1], 0.05)},
    "huge covariates later": {"price": np.where(LATE, 1e300, USUAL[::-1])},
    "always closed": {"y": 0, "hours": 0},
    "always sold out": {"sold_out": True},
    "always sold out at 0": {"y": 0, "sold_out": True},
    "one count": {"y": np.where(np.arange(80) == 30, 3, np.nan)},
}


@pytest.mark.parametrize("name", EXTREMES)
def test_extreme_inputs_give_finite_forecasts_that_can_be_saved(name, tmp_path):
    """The first series is extreme, and the second ordinary."""
    usual = {"y": USUAL, "price": np.cos(np.arange(80)), "hours": 1.0, "sold_out": False}
    columns = {
        key: [np.broadcast_to(EXTREMES[name].get(key, x), 80), np.broadcast_to(x, 80)]
        for key, x in usual.items()
    }
    rows = frame_of(columns.pop("y"), DAYS, **columns)
    panel = Panel(AutoZM([7, 53]), **COLUMNS).fit(between(rows, 0, 60)).update(between(rows, 60, 76))
    zmscd.save(panel, tmp_path / "model.zmscd")
    forecast = zmscd.load(tmp_path / "model.zmscd").forecast(4, X=between(rows, 76, 80))
    for law in (forecast, forecast.total()):
        assert np.isfinite([law.mean(), law.var(), law.ppf(0.9)]).all()
        assert ((law.pmf(0) >= 0) & (law.pmf(0) <= 1)).all()
    assert np.isfinite(forecast.rvs(20, random_state=0)).all()


def test_an_exposure_far_below_all_earlier_ones_has_a_mean_near_zero():
    rows = frame_of([USUAL], DAYS, hours=[np.where(LATE, 1e-30, 1e30)])
    panel = Panel(AutoZM(), exposure="hours").fit(between(rows, 0, 65))
    means = panel.forecast(4, X=between(rows, 65, 69)).mean()
    assert ((means >= 0) & (means < 0.5)).all()

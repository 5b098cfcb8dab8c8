import numpy as np
import pandas as pd
import pytest
from auto_panels import SHOP_COLUMNS, frame_of, shops
from numpy.testing import assert_allclose
from panels import one, split

from zmscd import AutoZM, FitWarning, IdentificationWarning, Panel

pytestmark = pytest.mark.filterwarnings("error")
TRAIN, FUTURE = split(shops(), 14)


def rush_hour(times):
    return 10 * np.where(times.hour == 8, 5, 1) * np.where(times.day_of_week > 4, 0.3, 1)


def fridays(times):
    return np.where(times.day_of_week == 4, 30, 10)


def summers(times):
    return 20 * np.exp(-np.cos(2 * np.pi * times.day_of_year.to_numpy() / 365.25))


def summer_fridays(times):
    return summers(times) * fridays(times) / 10


# The clocks go forward on 31 March 2024, and back on 27 October.
SPRING = pd.date_range("2024-03-01", "2024-04-03", freq="h", tz="Europe/Berlin")
AUTUMN = pd.date_range("2024-10-01", "2024-11-06", freq="h", tz="Europe/Berlin")
CALENDARS = {
    "hours, with a clock change ahead": (SPRING, 120, rush_hour, "auto"),
    "hours, with a clock change behind": (AUTUMN, 120, rush_hour, "auto"),
    "hours, with given seasons": (SPRING, 120, rush_hour, [24, 168]),
    "half hours": (pd.date_range("2024-03-01", "2024-03-25", freq="30min"), 96, rush_hour, "auto"),
    "days": (pd.date_range("2024", periods=100), 14, fridays, "auto"),
    "days, with a given season": (pd.date_range("2024", periods=100), 14, fridays, 7),
    "days of several years": (pd.date_range("2021", periods=1200), 120, summer_fridays, "auto"),
    "business days": (pd.bdate_range("2024", periods=100), 10, fridays, "auto"),
    "weeks": (pd.date_range("2019", periods=260, freq="W"), 52, summers, "auto"),
    "month ends": (pd.date_range("2019", periods=60, freq="ME"), 12, summers, "auto"),
    "quarters": (pd.date_range("2017", periods=28, freq="QS"), 4, summers, "auto"),
}


@pytest.mark.parametrize(("times", "horizon", "means", "length"), CALENDARS.values(), ids=CALENDARS)
def test_seasons_follow_the_calendar(times, horizon, means, length):
    truth = np.linspace(1, 2, 4)[:, None] * means(times)
    past, future = split(frame_of(np.random.default_rng(0).poisson(truth), times), horizon)
    in_panel = Panel(AutoZM(length)).fit(past).predict(horizon)
    alone = AutoZM(length).fit(one(past, "s3")["y"]).predict(horizon)
    assert in_panel["ds"].tolist() == future["ds"].tolist() and alone.index.equals(times[-horizon:])
    for errors in (
        np.log(in_panel["zmscd"] / truth[:, -horizon:].ravel()),
        np.log(alone / truth[3, -horizon:]),
    ):
        assert errors.abs().mean() < 0.15 and errors.abs().max() < 0.7


def test_arrays_have_only_the_seasons_that_are_given():
    truth = np.tile(np.outer([1, 1, 3, 1], [5, 5, 20]).ravel(), 21)
    counts = np.random.default_rng(0).poisson(truth[:-12])
    assert_allclose(AutoZM([3, 12]).fit(counts).predict(12), truth[-12:], rtol=0.35)
    flat = AutoZM().fit(counts).predict(12)
    assert np.ptp(flat[2:]) < 0.2 * flat.mean()


def test_none_turns_the_seasons_off():
    panel = Panel(AutoZM(None), **SHOP_COLUMNS).fit(TRAIN)
    assert (panel.components()["season"] == 1).all() and "Seasons: none." in panel.summary().notes


def test_series_that_start_and_end_on_other_days_share_their_weekdays():
    step, series = TRAIN.groupby("unique_id").cumcount(), TRAIN["unique_id"].str[1].astype(int)
    ragged = TRAIN[(step >= 3 * series) & (step < 106 - series)]
    means = Panel(AutoZM(), end="own").fit(ragged).predict(7)
    assert (means.loc[means.groupby("unique_id")["zmscd"].idxmax(), "ds"].dt.day_of_week == 5).all()


@pytest.mark.parametrize("length", [0, 1, -7, True, "weekly", np.nan, np.inf, [7, None], [2, 3, 4, 5, 6]])
def test_an_impossible_season_is_refused(length):
    with pytest.raises(ValueError, match="season_length must be"):
        AutoZM(length).fit([1, 2, 3])


@pytest.fixture(scope="module")
def panel():
    return Panel(AutoZM(), **SHOP_COLUMNS).fit(TRAIN)


def test_covariates_and_exposure_are_learnt(panel):
    coefficients = panel.params_[["price", "promotion[tv]", "promotion[web]"]].median()
    assert_allclose(coefficients, [-0.4, 0.7, 0], atol=0.1)
    means = panel.predict(14, X=FUTURE)["zmscd"].to_numpy()
    assert np.abs(np.log(means / FUTURE["truth"])).mean() < 0.1
    busier = panel.predict(14, X=FUTURE.assign(visitors=1000 * FUTURE["visitors"]))["zmscd"]
    assert_allclose(busier, 1000 * means, rtol=0.03)


@pytest.mark.parametrize(("origin", "unit"), [(1e12, 1e9), (0, 1e-12), (2024, -1)])
def test_the_scale_of_a_covariate_does_not_matter(panel, origin, unit):
    past, future = (frame.assign(price=origin + unit * frame["price"]) for frame in (TRAIN, FUTURE))
    scaled = Panel(AutoZM(), **SHOP_COLUMNS).fit(past)
    assert_allclose(scaled.predict(14, X=future)["zmscd"], panel.predict(14, X=FUTURE)["zmscd"], rtol=0.01)
    assert_allclose(scaled.params_["price"] * unit, panel.params_["price"], rtol=0.01)


IDLE = {
    "constant": lambda frame: 3.0,
    "constant in each series": lambda frame: frame["unique_id"].str[1].astype(int),
    "collinear": lambda frame: 1e6 * frame["price"] - 5e5 * (frame["promotion"] == "tv") + 7,
}


@pytest.mark.parametrize("idle", IDLE.values(), ids=IDLE)
def test_a_covariate_that_adds_nothing_is_named(idle):
    past, names = TRAIN.assign(idle=idle), ["price", "promotion", "idle"]
    with pytest.warns(IdentificationWarning, match=r"coefficient 0: 'idle'\.") as caught:
        panel = Panel(AutoZM(), covariates=names).fit(past)
    assert len(caught) == 1 and (panel.params_["idle"] == 0).all()
    assert panel.params_["price"].median() == pytest.approx(-0.4, abs=0.1)
    with pytest.warns(IdentificationWarning, match=r"coefficient 0: 'idle'\."):
        assert "collinear" in AutoZM().fit(one(past, "s3")[names], one(past, "s3")["y"]).status_


def test_a_series_whose_price_never_changed_borrows_the_panels_coefficient():
    past = TRAIN.assign(price=TRAIN["price"].where(TRAIN["unique_id"] != "s0", 0))
    assert Panel(AutoZM(), **SHOP_COLUMNS).fit(past).params_["price"]["s0"] < -0.15


def test_future_covariates_are_never_filled_in(panel):
    for future, cause in [
        (None, "future values of 'price'"),
        (FUTURE[1:], "no row for series 's0'"),
        (FUTURE.assign(price=np.nan), "'price' is missing"),
        (FUTURE.assign(promotion="radio"), "radio"),
        (FUTURE.drop(columns="visitors"), "visitors"),
    ]:
        with pytest.raises(ValueError, match=cause):
            panel.predict(14, X=future)


def test_a_wild_future_covariate_gives_no_wild_forecast(panel):
    for price in (-1e12, 1e12):
        with pytest.warns(FitWarning, match="'price' is .* far outside"):
            means = panel.predict(14, X=FUTURE.assign(price=price))["zmscd"]
        assert means.between(0, 20 * TRAIN["y"].max()).all()


def test_promotions_of_varying_success_widen_only_their_own_intervals():
    random = np.random.default_rng(0)
    promotion = 1.0 * (random.random((60, 160)) < 0.15)
    counts = random.poisson(40 * np.exp(promotion * random.normal(1.5, 0.5, promotion.shape)))
    past, future = split(frame_of(counts, pd.date_range("2024", periods=160), promotion=promotion), 40)
    forecasts = Panel(AutoZM(), covariates=["promotion"]).fit(past).predict(40, level=80, X=future)
    rows = future.merge(forecasts)
    covered = rows["y"].between(rows["zmscd-lo-80"], rows["zmscd-hi-80"])
    assert covered.groupby(rows["promotion"]).mean().between(0.7, 0.9).all()


def test_a_first_promotion_above_the_ceiling_does_not_inflate_its_effect():
    random = np.random.default_rng(0)
    promotion = 1.0 * (random.random((60, 120)) < 0.03)
    counts = random.poisson(40 * np.exp(2 * promotion))
    frame = frame_of(counts, pd.date_range("2024", periods=120), promotion=promotion)
    effects = Panel(AutoZM(), covariates=["promotion"]).fit(frame).params_["promotion"]
    assert effects.mean() == pytest.approx(2, abs=0.1)


def test_items_that_sell_only_in_their_own_season():
    random = np.random.default_rng(0)
    truth = 10.0 * ((np.arange(60) + random.integers(0, 12, (100, 1))) % 12 < 4)
    months = pd.date_range("2020", periods=60, freq="MS")
    past, future = split(frame_of(random.poisson(truth), months, truth=truth), 12)
    rows = future.merge(Panel(AutoZM()).fit(past).predict(12))
    assert_allclose(rows.groupby("truth")["zmscd"].mean(), [0, 10], atol=1)


def test_a_series_without_a_past_gets_the_panels_mean_of_its_season():
    truth = np.tile(np.where(np.arange(48) % 12 < 3, 50, 1), (40, 1))
    frame = frame_of(np.random.default_rng(0).poisson(truth), pd.date_range("2020", periods=48, freq="MS"))
    first_steps = Panel(AutoZM()).fit(frame).fitted().groupby("unique_id").head(1)
    assert first_steps["zmscd"].between(40, 60).all()

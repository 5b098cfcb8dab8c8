"""The priors, signs and standard errors of coefficients, and covariates that are far out."""

import numpy as np
import pandas as pd
import pytest
from auto_panels import SHOP_COLUMNS, frame_of, shops
from numpy.testing import assert_allclose
from panels import one, split

from zmscd import AutoZM, FitWarning, Panel, load, save

pytestmark = pytest.mark.filterwarnings("error")
SEEDS = pytest.mark.parametrize("seed", range(3))
TRAIN, FUTURE = split(shops(), 14)


@SEEDS
def test_one_wild_cell_leaves_a_covariate_its_effect(seed):
    past, future = split(shops(seed=seed), 14)
    spoilt = past.assign(price=past["price"].mask(past.index == past.index[30], -9999))
    with pytest.warns(FitWarning, match=r"\('s0'\).*wild covariate left out \(1\)"):
        means = Panel(AutoZM(), **SHOP_COLUMNS).fit(spoilt).predict(14, X=future)["zmscd"]
    assert np.abs(np.log(means.to_numpy() / future["truth"])).mean() < 0.1


@SEEDS
def test_idle_events_leave_price_effects_their_spread(seed):
    random, days = np.random.default_rng(seed), pd.date_range("2022", periods=730)
    price = np.log(0.75) * np.repeat(random.random((30, 146)) < 0.15, 5, axis=1)
    truth = random.uniform(-4, 0, 30)
    event = np.where(days.day_of_year % 12 == 0, "e" + days.day_of_year.astype(str), "")
    rows = frame_of(random.poisson(10 * np.exp(truth[:, None] * price)), days, price=price, event=event)
    found = Panel(AutoZM(), covariates=["price", "event"]).fit(rows).params_["price"]
    assert np.polyfit(truth, found[[f"s{i}" for i in range(30)]], 1)[0] == pytest.approx(1, abs=0.1)


@SEEDS
@pytest.mark.parametrize("n_steps_alike", [1, 10, 40])
def test_standard_errors_cover_the_true_coefficients(n_steps_alike, seed):
    random, shape = np.random.default_rng(seed), (200, 200)
    x = np.repeat(random.normal(size=(200, 200 // n_steps_alike)), n_steps_alike, axis=1)
    truth = random.normal(0.2, 0.05, 200)
    counts = random.poisson(8 * np.exp(truth[:, None] * x + random.normal(0, 0.02, shape).cumsum(axis=1)))
    table = Panel(AutoZM(), standard_errors=True).fit(counts, X=x[..., None]).params_
    assert 0.85 < np.mean(np.abs(table["x0"] - truth) < 1.96 * table["x0_se"]) < 1


def test_standard_errors_shrink_with_new_rows_and_are_saved(tmp_path):
    early, late = split(TRAIN, 70)
    panel = Panel(AutoZM(), standard_errors=True, **SHOP_COLUMNS).fit(early)
    before, names = panel.params_, ["level", "price", "promotion[tv]", "promotion[web]"]
    assert list(before.filter(like="_se")) == [f"{name}_se" for name in names]
    save(panel, tmp_path / "shops.zmscd")
    panel = load(tmp_path / "shops.zmscd").update(late)
    assert (panel.params_["price_se"] < before["price_se"]).all()
    assert_allclose(panel["s3"].bse_[names], panel.params_.loc["s3"].filter(like="_se").astype(float))


def test_prices_that_hardly_change_get_modest_and_steady_elasticities(data_dir):
    sales = pd.read_csv(data_dir / "m5_stores.csv.gz", parse_dates=["ds"])
    sales["log_price"] = np.log(sales["price"])
    with pytest.warns(FitWarning, match="need attention"):
        now, before = (
            Panel(AutoZM(), covariates=["log_price"]).fit(rows).params_["log_price"]
            for rows in (sales, split(sales, 7)[0])
        )
    assert max(now.abs().max(), before.abs().max()) < 5
    assert abs((now > 0).sum() - (before > 0).sum()) < 20


@pytest.mark.parametrize(
    ("signs", "held"),
    [
        ({"price": 1}, ["price"]),
        ({"promotion": -1}, ["promotion[tv]"]),
        ({"promotion[tv]": -1}, ["promotion[tv]"]),
    ],
)
def test_a_coefficient_keeps_its_sign_against_the_data(signs, held, tmp_path):
    (sign,), (early, late) = signs.values(), split(TRAIN, 30)
    save(Panel(AutoZM(signs=signs), **SHOP_COLUMNS).fit(early), tmp_path / "shops.zmscd")
    table = load(tmp_path / "shops.zmscd").update(late).params_[held]
    assert (sign * table >= 0).all(axis=None) and table.abs().max(axis=None) < 0.1


def test_a_right_sign_changes_little():
    one_shop = one(TRAIN, "s7")
    fit = AutoZM(signs={"price": -1}).fit(one_shop[["price"]], one_shop["y"], one_shop["visitors"])
    assert fit.params_["price"] == pytest.approx(-0.4, abs=0.1)


@pytest.mark.parametrize(
    ("signs", "message"),
    [({"cost": -1}, "signs names 'cost'.*'price'"), ({"price": 2}, "-1 or 1"), (["price"], "-1 or 1")],
)
def test_impossible_signs_are_refused(signs, message):
    with pytest.raises(ValueError, match=message):
        Panel(AutoZM(signs=signs), **SHOP_COLUMNS).fit(TRAIN)


def test_a_future_price_far_from_all_past_ones_gets_a_warning():
    days = pd.date_range("2024", periods=120)
    prices = pd.DataFrame({"price": np.where(np.arange(120) % 40 == 15, 24.8, 24.9)}, days)
    fit = AutoZM().fit(prices, pd.Series(np.random.default_rng(0).poisson(17, 120), days))
    future = pd.DataFrame({"price": [24.9, 24.8, 24.95]}, pd.date_range("2024-04-30", periods=3))
    fit.predict(future)
    with pytest.warns(FitWarning, match="'price' is 29.9 at 2024-05-01, far outside"):
        fit.predict(future.replace(24.8, 29.9))

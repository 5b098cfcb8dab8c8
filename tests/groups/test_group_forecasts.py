"""Forecasts of sums, paths and new listings, on simulated chains and on real panels."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from auto_panels import frame_of
from numpy.testing import assert_allclose, assert_array_equal

from zmscd import AutoZM, Panel
from zmscd._util.threads import Threads

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
N_STORES, N_ITEMS, N_STEPS, HORIZON = 5, 12, 80, 4
STORES, ITEMS = (index.ravel() for index in np.indices((N_STORES, N_ITEMS)))
WEEKS = pd.date_range("2022-01-03", periods=N_STEPS + HORIZON, freq="7D")


class Chain:
    """Each week brings a shock to the whole, to each store and to each item. ``futures`` are true paths."""

    def __init__(self, seed, shock=0.2, **columns):
        self.random = np.random.default_rng(seed)
        sizes = (
            self.random.lognormal(0, 0.5, N_STORES)[STORES] * self.random.lognormal(1.5, 1, N_ITEMS)[ITEMS]
        )
        self.sizes, self.shock, self.columns = sizes[:, None], shock, columns
        self.counts, self.futures = self.draw(1, N_STEPS)[0].astype(float), self.draw(500, HORIZON)

    def draw(self, n_paths, n_steps):
        groups = (0 * STORES, STORES, ITEMS)
        shocks = (self.random.normal(0, self.shock, (n_paths, g.max() + 1, n_steps))[:, g] for g in groups)
        return self.random.poisson(self.sizes * np.exp(sum(shocks)))

    def frame(self):
        columns = {"store": STORES[:, None], "item": ITEMS[:, None]} | self.columns
        return frame_of(self.counts, WEEKS[:N_STEPS], **columns).assign(
            unique_id=np.arange(60).repeat(N_STEPS)
        )

    def fit(self, groups=("store", "item"), **options):
        return Panel(AutoZM(season_length=None), groups=groups, n_jobs=1, **options).fit(self.frame())


def summed(paths, by):
    codes = {"store": STORES, "item": ITEMS}[by] if by else 0 * STORES
    return np.stack([paths[:, codes == code].sum(axis=1) for code in np.unique(codes)], axis=1)


def share_inside(forecast, counts):
    low, high = forecast.interval(0.9)
    return np.mean((low <= counts) & (counts <= high))


def width(forecast):
    return np.diff(forecast.interval(0.9), axis=0).mean()


def loss(forecast, futures, series=slice(None)):
    levels = np.array([0.1, 0.3, 0.5, 0.7, 0.9])[:, None, None]
    excess = (futures[:, None] - forecast.ppf(levels))[:, :, series]
    return np.maximum(levels * excess, (levels - 1) * excess).mean()


@pytest.fixture(scope="module", params=range(3))
def fitted(request):
    chain = Chain(request.param)
    return chain, chain.fit(), chain.fit(None)


def test_sums_are_calibrated_where_independent_paths_are_not(fitted):
    chain, panel, plain = fitted
    for by in ([], "store", "item"):
        forecast, came = panel.forecast(HORIZON, by=by), summed(chain.futures, by)
        assert 0.8 < share_inside(forecast, came) < 0.97
        assert 0.8 < share_inside(forecast.total(), came.sum(axis=2)) < 0.99
    low, high = np.quantile(summed(plain.forecast(HORIZON).rvs(500, 0), []), [0.05, 0.95], axis=0)
    whole = summed(chain.futures, [])
    assert np.mean((low <= whole) & (whole <= high)) < 0.7


def test_groups_do_the_single_series_no_harm(fitted):
    chain, panel, plain = fitted
    assert loss(panel.forecast(HORIZON), chain.futures) < 1.01 * loss(plain.forecast(HORIZON), chain.futures)


def test_a_sums_distribution_has_the_mean_that_it_states(fitted):
    forecast, counts = fitted[1].forecast(2, by="item", ids=[0, 5]), np.arange(4000)[:, None, None]
    assert_allclose((counts * forecast.pmf(counts)).sum(axis=0), forecast.mean(), rtol=1e-3)
    assert_allclose(forecast.total().sf(counts[..., 0]).sum(axis=0), forecast.mean().sum(axis=1), rtol=2e-3)


def test_paths_add_up_as_the_groups_say_and_each_series_keeps_its_own(fitted):
    panel = fitted[1]
    forecast = panel.forecast(HORIZON)
    paths, apart = forecast.rvs(600, 0), forecast._draw(600, False, np.random.default_rng(0))
    assert_array_equal(*(np.sort(each @ 1000.0 ** np.arange(HORIZON), axis=0) for each in (paths, apart)))
    assert_array_equal(forecast.total().rvs(600, 0), paths.sum(axis=2))
    for by in ([], "store", "item"):
        group, sums = panel.forecast(HORIZON, by=by), summed(paths, by)
        for law, drawn in ((group, sums), (group.total(), sums.sum(axis=2))):
            assert np.diff(np.quantile(drawn, [0.05, 0.95], axis=0), axis=0).mean() == pytest.approx(
                width(law), rel=0.15
            )


def test_single_paths_and_those_of_groups_add_up_too(fitted):
    panel, random = fitted[1], np.random.default_rng(0)
    whole, forecast = panel.forecast(1, by=[]).std().item(), panel.forecast(1)
    assert panel.forecast(1, by="store").rvs(600, random).sum(axis=1).std() == pytest.approx(whole, rel=0.2)
    assert np.std([forecast.rvs(random_state=random).sum() for _ in range(40)]) == pytest.approx(
        whole, rel=0.35
    )


def test_some_series_move_together_only_in_the_groups_that_they_fill(fitted):
    panel, ids = fitted[1], np.flatnonzero(STORES == 2)
    paths = panel.forecast(1, ids=ids).rvs(1000, 0)
    assert paths.sum(axis=1).std() == pytest.approx(
        panel.forecast(1, by="store", ids=[2]).std().item(), rel=0.15
    )
    strangers = panel.forecast(1, ids=[0, 13, 26])
    assert_array_equal(strangers.rvs(100, 0), strangers._draw(100, False, np.random.default_rng(0)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n_counts", "most"), [(0, 1.05), (1, 1.15)])
def test_a_new_listing_starts_from_its_item_and_its_store(seed, n_counts, most):
    chain, new = Chain(seed), np.flatnonzero(STORES == ITEMS % N_STORES)
    with_history = loss(chain.fit(None).forecast(HORIZON), chain.futures, new)
    chain.counts[new, : N_STEPS - n_counts] = np.nan
    informed, plain = (
        loss(chain.fit(groups).forecast(HORIZON), chain.futures, new) for groups in (["store", "item"], None)
    )
    assert informed < 0.93 * plain and informed < most * with_history


def test_a_new_listing_has_its_items_week_and_response_to_a_promotion():
    random, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=147)
    is_odd, on_offer = ITEMS[:, None] % 2, 1.0 * (random.random((60, 147)) < 0.2)
    on_offer[:, -7:] = np.arange(7) == 2
    means = 20 * np.exp(0.8 * is_odd * on_offer + (is_odd - 0.5) * (days.day_of_week >= 5))
    counts = random.poisson(means).astype(float)
    counts[:2] = np.nan
    frame = frame_of(counts, days, item=ITEMS[:, None], on_offer=on_offer).assign(
        unique_id=np.arange(60).repeat(147)
    )
    panel = Panel(AutoZM(), groups=["item"], covariates=["on_offer"]).fit(frame[frame["ds"] < days[-7]])
    assert_allclose(panel.forecast(7, X=frame).mean()[:2], means[:2, -7:], rtol=0.2)


def test_missing_members_and_a_typing_error_do_not_look_like_moves_of_the_sum():
    chain = Chain(0, shock=0.03)
    whole = chain.fit().forecast(HORIZON, by=[])
    chain.counts[chain.sizes[:, 0].argmin(), -1] = 3 * chain.counts[:, -1].sum()
    chain.counts[np.ix_(STORES < 2, np.arange(N_STEPS) % 3 == 1)] = np.nan
    chain.counts[ITEMS < 4, :50] = np.nan
    spoilt = chain.fit().forecast(HORIZON, by=[])
    assert_allclose(spoilt.mean(), whole.mean(), rtol=0.03)
    assert width(spoilt) < 1.3 * width(whole)


def test_promotions_that_are_known_do_not_widen_a_sum():
    on_offer = 1.0 * (np.random.default_rng(0).random((N_ITEMS, N_STEPS)) < 0.3)[ITEMS]
    chain = Chain(0, shock=0.03, on_offer=on_offer)
    chain.counts = chain.random.poisson(chain.sizes * 3**on_offer).astype(float)
    known = chain.fit(covariates=["on_offer"]).forecast(HORIZON, by="item", X=np.zeros((HORIZON, 1)))
    assert width(known) < 0.55 * width(chain.fit().forecast(HORIZON, by="item"))
    assert share_inside(known, summed(chain.futures, "item")) > 0.8


def test_a_new_store_is_as_uncertain_as_stores_differ_until_it_brings_its_past():
    chain = Chain(1, shock=0.03)
    frame, came = chain.frame(), summed(chain.futures, "store")[:, :1]
    known = chain.fit().forecast(HORIZON, by="store", ids=[0])
    panel = Panel(AutoZM(season_length=None), groups=["store", "item"]).fit(frame[frame["store"] > 0])
    brought = panel.update(frame[frame["store"] == 0]).forecast(HORIZON, by="store", ids=[0])
    assert width(brought) == pytest.approx(width(known), rel=0.2) and share_inside(brought, came) > 0.8
    chain.counts[STORES == 0] = np.nan
    unknown = chain.fit().forecast(HORIZON, by="store", ids=[0])
    assert (unknown.std() / unknown.mean()).min() > 2 * (known.std() / known.mean()).max()


def test_sparse_series_follow_a_turn_that_only_their_sum_shows():
    """In one draw the sum's filter takes the six high weeks for spikes, and little is gained."""
    store = (np.arange(400) < 80)[:, None]
    means, errors = np.where(store & (np.arange(N_STEPS) >= N_STEPS - 6), 0.9, 0.3), []
    for seed in range(5):
        counts = np.random.default_rng(seed).poisson(means).astype(float)
        frame = frame_of(counts, WEEKS[:N_STEPS], store=store).assign(
            unique_id=np.arange(400).repeat(N_STEPS)
        )
        panel = Panel(AutoZM(season_length=None), groups=["store"]).fit(frame)
        alone = panel._fitted.state.forecast(1, None, None, Threads())
        errors.append([abs(each.mean()[:80].mean() - 0.9) for each in (alone, panel.forecast(1))])
    alone, grouped = np.transpose(errors)
    assert (grouped < alone).all() and grouped.mean() < 0.5 * alone.mean()


def test_series_on_other_weekdays_are_named():
    frame = Chain(0).frame()
    frame.loc[frame["store"] == 4, "ds"] += pd.Timedelta(days=2)
    panel = Panel(AutoZM(season_length=None), groups=["store"]).fit(frame)
    with pytest.warns(UserWarning, match="48 series .* have other times than their groups"):
        panel.predict(1, by="store")


@pytest.mark.parametrize("name", ["covid_calls", "rki_flu"])
def test_sums_of_real_epidemics_are_about_as_good_as_a_fit_to_the_sums(data_dir, monkeypatch, name):
    monkeypatch.setattr(sys, "path", [str(Path(__file__).parents[2] / "bench"), *sys.path])
    from group_sums import score_panel

    scores = score_panel(data_dir, name, n_origins={"covid_calls": 6, "rki_flu": 16}[name])
    assert scores.loc["series", "loss"] < 1.02
    scores = scores.drop("series").mean()
    assert scores["loss"] < 1.1 and scores["steps"] > 0.75 and scores["totals"] > 0.65

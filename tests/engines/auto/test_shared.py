"""The series of a panel learn from its present course."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from auto_panels import SHOP_COLUMNS, epidemic, shops
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from panels import one, split

import zmscd
from zmscd import AutoZM, Panel
from zmscd._engines.auto.classes import Classes

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
PAST, FUTURE = split(epidemic(), 3)
TRAIN, NEW = split(PAST, 8)


def without(frame, name, n_steps):
    """The series' last reports are missing."""
    return frame.assign(
        y=frame["y"].mask((frame["unique_id"] == name) & (frame["ds"] >= np.unique(frame["ds"])[-n_steps]))
    )


def in_order(frame):
    frame = frame.compute() if isinstance(frame, dd.DataFrame) else frame
    return frame.sort_values(["unique_id", "ds"]).select_dtypes(float).to_numpy()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("updated", [False, True])
def test_a_district_that_has_stopped_reporting_rises_with_the_others(seed, updated):
    past, future = split(epidemic(seed=seed), 3)
    train, new = split(past := without(past, "s8", 7), 7)
    panel = Panel(AutoZM()).fit(train).update(new) if updated else Panel(AutoZM()).fit(past)
    last, truth = one(train, "s8")["truth"].iloc[-1], one(future, "s8")["truth"].iloc[0]
    low, median, high = panel["s8"].forecast(1).ppf([[0.025], [0.5], [0.975]])[:, 0]
    assert np.sqrt(last * truth) < median and 2 * last < low < truth < high


def test_series_that_have_nothing_in_common_lose_nothing_by_it(monkeypatch):
    random = np.random.default_rng(0)
    counts = random.poisson(50 * np.exp(random.normal(0, 0.1, (100, 154)).cumsum(axis=1)))

    def loss():
        return np.mean(
            Panel(AutoZM()).fit(counts[:, :150]).forecast(4)._rps(counts[:, 150:])
            / counts[:, 149:150].clip(5)
        )

    together = loss()
    monkeypatch.setattr("zmscd._engines.auto.learning.find_total", lambda *_: None)
    assert together == pytest.approx(loss(), rel=0.02)


def test_one_wild_count_does_not_reach_the_other_series():
    wild = NEW.assign(y=NEW["y"].mask((NEW["unique_id"] == "s3") & (NEW["ds"] == NEW["ds"].max()), 1e9))
    usual, found = (
        Panel(AutoZM()).fit(TRAIN).update(new).predict(1).query("unique_id != 's3'") for new in (NEW, wild)
    )
    assert_allclose(found["zmscd"], usual["zmscd"], rtol=0.6)


def test_a_series_that_starts_late_or_ends_early_leaves_the_course_alone():
    steps = PAST.groupby("unique_id").cumcount()
    ragged = PAST[
        ~((PAST["unique_id"] == "s11") & (steps > 90)) & ~((PAST["unique_id"] == "s10") & (steps < 60))
    ]
    whole, found = (
        one(Panel(AutoZM(), end="own").fit(rows).components(), "s6")["shared"] for rows in (PAST, ragged)
    )
    assert np.corrcoef(np.log(whole), np.log(found))[0, 1] > 0.97


def test_updates_week_by_week_and_through_files_equal_one_update(tmp_path):
    panel, path = Panel(AutoZM()).fit(TRAIN), tmp_path / "panel.zmscd"
    flags, score = panel.flag(NEW), panel.score(NEW)
    copy, weekly = pickle.loads(pickle.dumps(panel)), []
    for _, rows in NEW.groupby("ds"):
        zmscd.save(copy, path)
        copy = zmscd.load(path)
        weekly.append(copy.flag(rows))
        copy.update(rows)
    assert panel.score(NEW) == score
    assert_allclose(in_order(pd.concat(weekly)), in_order(flags), rtol=1e-4)
    assert_frame_equal(copy.predict(3, 90), panel.update(NEW).predict(3, 90), rtol=1e-5)
    assert_allclose(
        in_order(panel.fitted().merge(NEW[["unique_id", "ds"]]))[:, 1], in_order(flags)[:, 1], rtol=1e-4
    )


def test_a_weeks_counts_do_not_inform_their_own_forecasts():
    panel, week = Panel(AutoZM()).fit(TRAIN), NEW[NEW["ds"] == NEW["ds"].min()]
    assert_allclose(panel.flag(week.assign(y=50 * week["y"]))["zmscd"], panel.predict(1)["zmscd"], rtol=1e-5)


def test_an_update_filters_the_total_over_the_new_steps_and_its_forecast_alone(monkeypatch):
    panel, lengths, run = Panel(AutoZM()).fit(TRAIN), [], Classes.trace

    def counted(self, states, steps, keep):
        lengths.append(len(steps.counts))
        return run(self, states, steps, keep)

    monkeypatch.setattr(Classes, "trace", counted)
    panel.update(NEW)
    assert lengths == [8, 48]


def test_a_few_series_that_report_early_do_not_move_the_course():
    panel, early = Panel(AutoZM()).fit(TRAIN), NEW["unique_id"].isin(["s10", "s11"])
    before = panel.predict(2, ids=["s4"])
    assert_frame_equal(panel.update(NEW[early]).predict(2, ids=["s4"]), before)
    assert panel["s11"].predict(1).item() == pytest.approx(one(FUTURE, "s11")["truth"].iloc[0], rel=0.4)
    assert panel.update(NEW[~early])["s4"].predict(1).item() > 2 * before["zmscd"][0]


def test_each_group_of_pool_by_has_a_course_of_its_own():
    train, new = (rows[rows["half"] == "north"] for rows in (TRAIN, NEW))
    grouped = (
        Panel(AutoZM(), pool_by="half")
        .fit(TRAIN)
        .update(NEW.assign(y=NEW["y"].where(NEW["half"] == "north", 0)))
    )
    north = Panel(AutoZM()).fit(train).update(new)
    assert_frame_equal(grouped.predict(3, ids=list(north)), north.predict(3))
    assert np.ptp(np.log(grouped.components(ids=["s5"])["shared"])) > 1


@pytest.mark.parametrize("pool_by", [None, "half"])
def test_dask_gives_the_results_of_one_process(pool_by):
    def results(convert):
        panel = Panel(AutoZM(), pool_by=pool_by).fit(convert(TRAIN))
        flags = panel.flag(convert(NEW))
        panel.update(convert(without(NEW, "s8", 3)))
        return flags, panel.predict(3, 90), panel.components(3)

    lazy = results(lambda frame: dd.from_pandas(frame, npartitions=4))
    for found, expected in zip(lazy, results(lambda frame: frame), strict=True):
        assert isinstance(found, dd.DataFrame)
        assert_allclose(in_order(found), in_order(expected), rtol=1e-6)


def test_the_components_show_the_course_and_its_forecast():
    panel = Panel(AutoZM(None)).fit(PAST)
    parts = panel.components(3)
    past, future = split(parts, 3)
    assert_frame_equal(past.reset_index(drop=True), panel.components())
    assert future["y"].isna().all() and future["ds"].tolist() == panel.predict(3)["ds"].tolist()
    assert_allclose(future["mean"], panel.predict(3)["zmscd"], rtol=1e-6)
    shared, truth = one(parts, "s4")["shared"], one(epidemic(), "s4")["truth"]
    assert np.corrcoef(np.log(shared), np.log(truth))[0, 1] > 0.9 and shared.iloc[-3] > shared.iloc[-4]
    assert "each move that the series share" in " ".join(panel.summary().notes)
    assert (AutoZM().fit(one(PAST, "s4")["y"]).components(2)["shared"] == 1).all()


def test_future_components_take_covariates_and_need_no_counts(tmp_path):
    past, future = split(shops(), 7)
    panel, rows = Panel(AutoZM(), **SHOP_COLUMNS).fit(past), one(future, "s2")
    expected = split(panel.components(7, X=future), 7)[1].reset_index(drop=True)
    assert_allclose(expected["mean"], panel.predict(7, X=future)["zmscd"], rtol=1e-6)
    zmscd.save(panel, tmp_path / "panel.zmscd")
    loaded = zmscd.load(tmp_path / "panel.zmscd")
    assert_frame_equal(loaded.components(7, X=future), expected)
    for each, n_rows in ((panel, 120), (loaded, 7)):
        found = each["s2"].components(X=rows[["price", "promotion"]], exposure=rows["visitors"])
        assert len(found) == n_rows and found.index[-7:].equals(rows.index)
        assert_allclose(found[-7:], one(expected, "s2").drop(columns="unique_id"))
    for arguments, cause in [
        ({"horizon": 7}, "future values"),
        ({"X": future}, "horizon"),
        ({"horizon": 0}, "horizon"),
    ]:
        with pytest.raises(ValueError, match=cause):
            panel.components(**arguments)

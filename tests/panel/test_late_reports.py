"""Counts that are incomplete, and cases by time of report."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from revised import (
    ENGINES,
    WEEKS,
    assert_same,
    assert_same_frames,
    by_report,
    pickled,
    reloaded,
    said,
    steps,
    weekly,
)
from saved_files import rewrite
from scipy.stats import poisson

import zmscd
from zmscd import Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
CHANCES = np.array([0.1, 0.4, 0.3, 0.15, 0.05])
FINAL = weekly(level=30)
REPORTS = by_report(FINAL, CHANCES)
KEYS = ["unique_id", "ds"]
ef = ENGINES["ef"]


def until(week, since=0, reports=REPORTS):
    return steps(reports, since, week, "reported")


def so_far(week):
    sums = until(week).groupby(KEYS)["y"].sum()
    return steps(FINAL, 0, week).drop(columns="y").join(sums, on=KEYS).fillna(0)


@cache
def _fitted(engine):
    return ENGINES[engine](reported="reported").fit(until(45))


def fitted(engine):
    panel = ENGINES[engine](reported="reported")
    panel._learnt = _fitted(engine)._learnt
    return panel


def check_nowcast(nowcast, keys=KEYS):
    both = nowcast.join(FINAL.groupby(keys)["y"].sum().rename("final"), on=keys)
    assert (both["y"] <= both["zmscd-lo-90"]).all() and (both["y"] <= both["zmscd"]).all()
    assert both["zmscd"].sum() == pytest.approx(both["final"].sum(), rel=0.12)
    assert both["final"].between(both["zmscd-lo-90"], both["zmscd-hi-90"]).mean() >= 0.75


@pytest.mark.parametrize("engine", ENGINES)
def test_incomplete_counts_do_not_pull_a_forecast_down_and_are_restated(engine):
    rng = np.random.default_rng(1)
    right = FINAL.assign(y=rng.poisson(20, len(FINAL)))
    past = steps(right, 0, 40)
    partial = past.assign(y=rng.binomial(past["y"], np.tile(np.r_[np.ones(37), 0.6, 0.3, 0.05], 6)))
    panel = ENGINES[engine](incomplete=3).fit(partial)
    assert_allclose(panel.forecast(2).mean(), 20, rtol=0.12)
    assert_array_equal(panel.fitted()["y"], partial["y"])
    assert_array_equal(panel.nowcast()["y"], steps(partial, 37)["y"])
    assert_allclose(panel.nowcast()["zmscd"], 20, rtol=0.15)
    low, high = steps(panel.nowcast(), 39)[["zmscd-lo-90", "zmscd-hi-90"]].mean()
    assert poisson.cdf(high, 20) - poisson.cdf(low - 1, 20) > 0.9 and high - low < 20  # the truth needs 15
    assert set(panel.flag(steps(partial, 39))["flag"]) == {"normal"}
    assert set(panel.flag(steps(right, 39, 40).assign(y=90))["flag"]) == {"high"}
    if engine == "groups":
        assert_allclose(panel.forecast(2, by="region").mean(), 60, rtol=0.1)
        assert_allclose(panel.nowcast(by="region")["zmscd"], 60, rtol=0.1)
    assert "restate no earlier step" in said(pickled(panel).update, steps(right, 40, 41))
    later = steps(right, 37, 44)
    assert_same(pickled(panel).update(later), panel.update(steps(right, 37, 41)).update(later), 1e-6)


def test_autozm_learns_from_a_lower_bound_that_is_high():
    past = steps(FINAL, 0, 40)
    panel = ENGINES["auto"](incomplete=2).fit(past)
    before = panel.forecast(1).mean()
    assert (panel.update(steps(past, 38).assign(y=120)).forecast(1).mean() > 1.3 * before).all()


def test_a_backtest_neither_scores_incomplete_counts_nor_sees_them_at_its_origins():
    result = ef(incomplete=3).backtest(FINAL, 2).forecasts
    assert set(result["ds"]) == set(WEEKS[55:57])
    assert_allclose(
        result["zmscd"], ef().fit(steps(FINAL, 0, 52)).forecast(5).mean()[:, 3:].ravel(), rtol=0.01
    )
    with pytest.raises(ValueError, match="backtest does not take reported"):
        ef(reported="reported").backtest(REPORTS, 2)


@pytest.mark.parametrize("engine", ["ef", "pooled", "groups"])
def test_forecasts_and_nowcasts_allow_for_the_cases_to_come(engine):
    panel, complete = fitted(engine), ENGINES[engine]().fit(steps(FINAL, 0, 39)).update(steps(FINAL, 39, 45))
    assert panel.forecast(1).mean().sum() == pytest.approx(complete.forecast(1).mean().sum(), rel=0.15)
    nowcast = panel.nowcast(quantiles=0.5)
    assert list(nowcast) == [*KEYS, "y", "zmscd", "zmscd-lo-90", "zmscd-hi-90", "zmscd-q-50"]
    assert_array_equal(nowcast["y"], steps(so_far(45), 41)["y"])
    check_nowcast(nowcast)
    assert list(panel.nowcast(ids=["s03", "s01"])["unique_id"].unique()) == ["s03", "s01"]
    past = panel.fitted()
    assert_array_equal(past["y"], so_far(45)["y"])
    assert steps(past, 44)["zmscd"].sum() == pytest.approx(steps(past, 44)["y"].sum(), rel=0.5)
    judged = panel.flag(until(46, 45))
    assert (judged["flag"] == "normal").all()
    assert judged["zmscd"].sum() == pytest.approx(judged["y"].sum(), rel=0.15)
    if engine == "groups":
        check_nowcast(sums := panel.nowcast(by=[]), keys=["ds"])
        assert_allclose(sums["zmscd"], nowcast.groupby("ds")["zmscd"].sum())
        assert_array_equal(steps(panel.components(1), 0, 45)["y"], past["y"])


@pytest.mark.parametrize("engine", ["ef", "groups"])
def test_reports_in_random_pieces_with_repeats_and_mistakes_end_as_if_sent_once(engine, tmp_path):
    rng, panel, week = np.random.default_rng(0), fitted(engine), 45
    while week < 58:
        first, week = week - rng.choice([0, 1, 45]), min(week + rng.integers(1, 4), 58)
        rows = until(week, first)
        panel.update(until(week, week - 1).query("ds == reported").assign(y=77))
        cases = rows.loc[rows.index.repeat(rows["y"])].assign(y=1)
        assert "Counts" not in said(panel.update, cases.sample(frac=1, random_state=0))
        panel = reloaded(panel, tmp_path) if rng.random() < 0.5 else panel
    once = fitted(engine).update(until(58, 45))
    assert_same(panel, once)
    assert_same_frames(panel.nowcast(), once.nowcast())


def test_a_count_that_is_one_percent_complete_moves_a_forecast_little():
    rng, final = np.random.default_rng(0), weekly(1, 100, level=20_000)
    first = 0.01 * np.exp(rng.normal(0, 0.6, (100, 1)))
    reports = until(100, reports=by_report(final, np.hstack([first, 0.9 - first, 0.1 + 0 * first])))
    panel, newest = ef(reported="reported").fit(reports), steps(reports, 99)
    means = [panel.update(newest.assign(y=y)).forecast(1).mean().item() for y in (100, 400)]
    assert 1 < means[1] / means[0] < 1.15
    low, high = panel.nowcast().iloc[-1][["zmscd-lo-90", "zmscd-hi-90"]]
    assert high / low > 1.3


def test_steps_of_which_nothing_can_have_been_reported_are_nowcast_at_the_usual_level():
    slow = FINAL.assign(
        y=np.random.default_rng(0).poisson(2, len(FINAL)), reported=FINAL["ds"] + pd.Timedelta("42D")
    )
    nowcast = ENGINES["auto"](reported="reported").fit(until(60, reports=slow)).nowcast()
    assert_allclose(steps(nowcast, 54)["zmscd"], 2, rtol=0.3)


def test_delays_go_on_being_learnt():
    faster = by_report(steps(FINAL, 45), [0.7, 0.3])
    reports = pd.concat([steps(REPORTS, 0, 45), faster])
    nowcast = steps(fitted("ef").update(until(60, 45, reports)).nowcast(), 59)
    assert nowcast["y"].sum() / nowcast["zmscd"].sum() == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_reports_by_the_hour_of_weekly_steps_add_up_over_the_days_of_a_week(zone):
    final = weekly(2, level=400)
    reports = by_report(final, np.full(42, 1 / 42), "12h")
    for name in ("ds", "reported"):
        reports[name] = reports[name].dt.tz_localize(zone)
    ends = [(WEEKS[50] + pd.Timedelta(days=days)).tz_localize(zone) for days in (2, 3, 6)]
    panel = ef(reported="reported").fit(reports[reports["reported"] < ends[0]])
    for first, last, n_days in zip(ends, ends[1:], (3, 6), strict=False):
        nowcast = panel.update(reports[reports["reported"].between(first, last, "left")]).nowcast()
        sums = nowcast.groupby("ds")[["y", "zmscd"]].sum()
        assert (
            sums["y"].iloc[-1]
            == reports[(reports["ds"] == sums.index[-1]) & (reports["reported"] < last)]["y"].sum()
        )
        assert_allclose(sums["y"] / sums["zmscd"], np.array([14, 7, 0]) / 21 + n_days / 21, rtol=0.15)


def test_steps_and_series_without_a_report_have_no_cases_so_far():
    rows = until(45).query("ds < reported and not (unique_id == 's01' and ds >= @WEEKS[42])")
    nowcast = ef(reported="reported", exposure="people").fit(rows).nowcast()
    assert_array_equal(steps(nowcast, 44)["y"], np.zeros(6))
    assert (steps(nowcast, 44)["zmscd"] > 5).all()
    marker = rows[:1].assign(ds=WEEKS[45], y=0, reported=pd.NaT)
    assert (fitted("ef").update(marker).predict(1)["ds"] == WEEKS[46]).all()


def one_report(week, reported, y):
    return pd.DataFrame({"unique_id": ["s01"], "ds": WEEKS[week], "reported": WEEKS[reported], "y": y})


def test_corrections_and_reports_beyond_the_window():
    panel = fitted("ef").update(until(46, 45))
    before = panel.fitted()["y"].sum()
    assert panel.update(one_report(40, 45, -2)).fitted()["y"].sum() == before - 2
    with pytest.raises(ValueError, match=r"'s01' for 2021-10-11 add up to -\d+"):
        panel.update(one_report(40, 45, -500))
    assert "'s01' at 2021-01-25, 5 reported at 2021-11-22" in said(panel.update, one_report(3, 46, 5))
    assert panel.fitted()["y"].sum() == before - 2
    assert not said(panel.update, pd.concat([until(46), one_report(40, 45, -2)]))
    assert "cannot tell whether they have changed" in said(panel.update, one_report(3, 4, 1))
    backdated = pd.concat([until(46), one_report(3, 4, 5)])
    assert "'s01' at 2021-01-25, from" in said(pickled(panel).update, backdated)
    stray = pd.concat([until(45), one_report(3, 44, 1)])
    assert ef(reported="reported").fit(stray).fitted()["y"].sum() == stray["y"].sum()
    wide = ef(reported="reported", revisable=44).fit(until(45))
    assert wide.update(one_report(3, 45, 5)).fitted()["y"].sum() == until(45)["y"].sum() + 5


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pl.from_pandas, pa.Table.from_pandas])
def test_other_libraries_and_rows_that_cannot_be_right(convert):
    rows = until(45).reset_index(drop=True)
    assert_allclose(
        ef(reported="reported").fit(convert(rows)).nowcast()["zmscd"], fitted("ef").nowcast()["zmscd"]
    )
    for time, words in (
        (WEEKS[0], "was reported before its time, at 2021-01-04"),
        (pd.NaT, "no time of report"),
    ):
        with pytest.raises(ValueError, match=rf"series 's00', row 17 .*{words}"):
            ef(reported="reported").fit(
                convert(rows.assign(reported=rows["reported"].mask(rows.index == 17, time)))
            )


def test_doubtful_reports_and_wrong_uses_are_named():
    assert "cover only 1 step," in said(ef(reported="reported").fit, FINAL.assign(reported=WEEKS[59]))
    assert "Check that its date is right" in said(fitted("ef").update, one_report(44, 150, 1))
    rows = until(45).astype({"y": float})
    rows.iloc[0, rows.columns.get_loc("y")] = 0.5
    status = ef(reported="reported", errors="status").fit(rows).params_["status"]
    assert list(status.str.contains("invalid")) == [True] + [False] * 5
    with pytest.raises(ValueError, match="fit the panel with reported"):
        ef(revisable=2).fit(FINAL).nowcast()
    with pytest.raises(ValueError, match="not both"):
        ef(reported="reported", incomplete=2).fit(REPORTS)
    with pytest.raises(ValueError, match="array has no column 'reported'"):
        ef(reported="reported").fit(np.ones((2, 9)))


def test_one_series_with_integer_times():
    rows = until(45).query("unique_id == 's00'")
    numbered = pd.DataFrame(
        {name: WEEKS.get_indexer(rows[name]) for name in ("ds", "reported")} | {"y": rows["y"]}
    )
    nowcast = pickled(Panel(ZeroModifiedPoisson(), id_col=None, reported="reported").fit(numbered)).nowcast()
    assert list(nowcast["ds"]) == [41, 42, 43, 44]
    check_nowcast(nowcast.assign(unique_id="s00", ds=WEEKS[41:45]))


@pytest.mark.parametrize("name", ["delay_shares", "open_report_tick", "open_report_series"])
def test_damaged_delays_are_refused(name, tmp_path):
    zmscd.save(fitted("ef"), tmp_path / "model")
    rewrite(tmp_path / "model", lambda document, arrays: arrays[name].fill(99))
    with pytest.raises(ValueError, match="damaged"):
        zmscd.load(tmp_path / "model")


def test_dask_gives_what_one_process_does(tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    lazy = dd.from_pandas(until(45).reset_index(drop=True), npartitions=3)
    there, new = (
        ENGINES["groups"](reported="reported").fit(lazy).persist(),
        until(47, 45).query("unique_id < 's02'"),
    )
    there, here = there.update(new).persist(), fitted("groups").update(new)
    assert_same_frames(there.nowcast(), here.nowcast(), rtol=1e-5)
    assert_same_frames(there.nowcast(by="region"), here.nowcast(by="region"), rtol=1e-5)
    assert_same(reloaded(there, tmp_path).update(until(50)), here.update(until(50)), rtol=1e-5)

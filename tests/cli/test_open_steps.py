"""A step of a log that several files make up."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zmscd

DAYS = pd.date_range("2024-01-01", periods=84)  # twelve weeks from a Monday
FIRST = 63


def make_log(seed=0, days=DAYS, skus=("A", "B")):
    rng = np.random.default_rng(seed)
    log = pd.MultiIndex.from_product([days, skus], names=["date", "sku"]).to_frame(index=False)
    log = log.loc[log.index.repeat(rng.integers(2, 5, len(log)))]
    return log.assign(qty=rng.integers(1, 20, len(log))).reset_index(drop=True)


LOG = make_log()


def days(start, stop, log=LOG):
    return log[log["date"].between(DAYS[start], DAYS[stop - 1] + pd.Timedelta("23:59:59"))]


def weekly(log):
    weeks = log["date"].dt.to_period("W").dt.start_time.dt.strftime("%Y-%m-%d")
    return log.groupby(["sku", weeks])["qty"].sum().to_dict()


def counts_of(*results):
    """The last count that the updates gave for each series and step."""
    return {(row.unique_id, row.ds): row.y for result in results for row in result.table.itertuples()}


def forecast():
    return zmscd.load("model").predict(2)


@pytest.mark.parametrize(
    "pieces",
    [
        [(63, 64), (64, 70)],
        [(63, 64), (64, 66), (66, 67), (67, 70)],
        [(63, 64), (63, 64), (63, 70)],
        [(63, 66), (64, 68), (50, 70)],
        [(63, 64), (68, 70), (64, 68)],
    ],
    ids=["the rest", "several files", "sent again", "overlapping", "out of order"],
)
def test_a_week_is_held_back_until_it_is_complete(fit, send, pieces):
    fit(days(0, FIRST))
    before, expected = forecast(), zmscd.load("model")
    for piece in pieces[:-1]:
        result = send(days(*piece))
        assert result.table.empty and list(result.table)[:3] == ["unique_id", "ds", "y"]
        assert "2024-03-04" in result.err or "last update" in result.err
        pd.testing.assert_frame_equal(forecast(), before)
    result = send(days(*pieces[-1]))
    assert counts_of(result) == weekly(days(63, 70)) and "aside" not in result.err
    week = result.table[["unique_id", "ds", "y"]].astype({"ds": "M8[us]"})
    pd.testing.assert_frame_equal(forecast(), expected.update(week).predict(2))


def test_a_saved_fit_holds_back_its_last_week_too(fit, send, zmscd_cli):
    assert "2024-03-04 has rows up to 2024-03-05" in fit(days(0, 65)).err
    assert str(forecast()["ds"][0].date()) == "2024-03-04"
    assert counts_of(send(days(65, 78))) == weekly(days(63, 77))
    assert counts_of(send(days(65, 78), "--complete")) == weekly(days(77, 78))


def test_the_rows_of_a_day_in_two_files_are_not_guessed_at(fit, send):
    fit(days(0, FIRST))
    monday = days(63, 64).assign(qty=lambda rows: 100 + np.arange(len(rows)))
    send(monday[::2])
    before = Path("model").read_bytes()
    assert "--overlap add" in send(monday[1::2]).error and Path("model").read_bytes() == before
    for _ in range(2):
        assert send(monday[1::2], "--overlap add").status == 0
    assert counts_of(send(days(64, 70))) == weekly(pd.concat([monday, days(64, 70)]))


def test_a_corrected_export_replaces_the_rows_that_are_held(fit, send):
    fit(days(0, FIRST))
    send(days(63, 67))
    corrected = days(63, 70)[1:].copy()
    corrected.iloc[3, 2] += 50
    result = send(corrected)
    assert counts_of(result) == weekly(corrected) and "changes or lacks 2 rows" in result.err


def test_overlap_replace(fit, send):
    fit(days(0, FIRST))
    send(days(63, 67))
    other = days(63, 70, make_log(1))
    assert "--overlap replace" in send(other).error
    assert counts_of(send(other, "--overlap replace")) == weekly(other)


@pytest.mark.parametrize(
    ("freq", "dates", "n_fitted", "n_complete"),
    [
        ("W", pd.bdate_range("2024-01-01", periods=45), 40, 5),
        ("W", pd.date_range("2024-01-01", periods=21, freq="7D"), 20, 1),
        ("MS", pd.bdate_range("2024-01-01", "2024-08-30"), 153, 22),  # the 31st is a Saturday
        ("MS", pd.date_range("2024-01-01", "2024-09-30", freq="7D"), 35, 5),
        ("QS", pd.date_range("2020-01-31", periods=27, freq="ME"), 24, 3),
        ("D", pd.date_range("2024-01-01", periods=11 * 24, freq="h"), 240, 24),
        ("h", pd.date_range("2024-01-01", periods=44, freq="15min"), 40, 4),
        ("7", np.arange(1, 78), 70, 7),
    ],
    ids=[
        "weekdays",
        "weeks",
        "weekdays to months",
        "weeks to months",
        "months",
        "hours",
        "minutes",
        "numbers",
    ],
)
def test_a_step_is_complete_when_no_more_rows_are_due(fit, send, freq, dates, n_fitted, n_complete):
    log = make_log(days=dates, skus=["A"]).rename(columns={"date": "t"})
    assert "aside" not in fit(log[log["t"] < dates[n_fitted]], f"--sum --freq {freq} --time t").err
    new, last = log[log["t"] >= dates[n_fitted]], dates[n_fitted + n_complete - 1]
    if n_complete > 1:
        assert send(new[new["t"] < last]).table.empty
    assert send(new[new["t"] == last]).table["y"].tolist() == [new["qty"].sum()]


def test_a_day_that_is_cut_off_before_closing_time(fit, send):
    rng = np.random.default_rng(0)
    moments = DAYS[:31].repeat(40) + pd.to_timedelta(rng.integers(8 * 3600, 18 * 3600, 31 * 40), "s")
    log, noon = pd.DataFrame({"date": moments, "qty": 2}), DAYS[30] + pd.Timedelta(hours=12)
    assert "aside" in fit(log[log["date"] < noon], "--sum --freq D").err
    assert send(log[log["date"] >= noon]).table["y"].tolist() == [80]


def test_running_totals_that_are_added_up_to_weeks(fit, send):
    totals = LOG.groupby(["sku", "date"])["qty"].sum().groupby("sku").cumsum().reset_index()
    fit(days(0, FIRST, totals), "--sum --freq W --cumulative")
    results = [send(days(*piece, totals)) for piece in [(63, 64), (63, 66), (66, 72), (40, 73), (73, 77)]]
    assert [len(result.table) for result in results] == [0, 0, 2, 0, 2]
    assert counts_of(*results) == weekly(days(63, 77))


def test_held_rows_keep_their_covariates_groups_and_new_ids(fit, send, zmscd_cli):
    log = make_log(skus=[7, 12, "X1"])
    log = log.assign(price=np.random.default_rng(0).random(len(log)), shelf=log["sku"].map({7: 1, 12: 1}))
    log["shelf"] = log["shelf"].fillna(2).astype(int)
    flags = "--sum --freq W --id sku --count qty --auto --covariates price --groups shelf"
    fit(days(0, FIRST, log[log["sku"] != "X1"]), flags)
    once = zmscd_cli(
        "update model - --dry-run --with-groups", stdin=days(63, 70, log).to_csv(index=False).encode()
    )
    assert "shelf" in send(days(63, 65, log), "--with-groups").table
    pieces = send(days(65, 70, log).drop(columns="shelf"), "--with-groups").table
    assert pieces[["unique_id", "shelf", "y"]].equals(once.table[["unique_id", "shelf", "y"]])
    assert_allclose(pieces["zmscd"], once.table["zmscd"])


def test_a_model_that_has_no_rows_kept_holds_back_a_monday(fit, send):
    fit(days(0, FIRST))
    panel = zmscd.load("model")
    panel._reading = {"options": panel._reading["options"]}  # as earlier releases saved it
    zmscd.save(panel, "model")
    assert send(days(63, 64)).table.empty
    assert counts_of(send(days(64, 70))) == weekly(days(63, 70))


def test_a_week_that_came_from_python_is_not_counted_again(fit, send):
    fit(days(0, 65))
    week = pd.DataFrame({"unique_id": ["A", "B"], "ds": DAYS[63], "y": 200})
    zmscd.save(zmscd.load("model").update(week), "model")
    assert counts_of(send(days(70, 77))) == weekly(days(70, 77))


def test_a_log_with_offsets_goes_on_through_a_clock_change(fit, send):
    log = pd.DataFrame(
        {"date": pd.date_range("2024-03-20", "2024-04-02 23:00", freq="h", tz="Europe/Berlin")}
    )
    log["qty"] = 1
    fit(log[:250], "--sum --freq D")
    assert [send(piece).table["y"].tolist() for piece in (log[250:300], log[300:])] == [[24, 23], [24, 24]]


def test_changed_rows_of_a_closed_step_do_not_stop_the_job(fit, send):
    fit(days(2, FIRST))
    assert send(days(2, 70)).err == ""
    result = send(pd.concat([days(63, 70, make_log(1)), days(70, 77)]))
    assert counts_of(result) == weekly(days(70, 77)) and "too old to restate" in result.err


def test_rows_that_are_set_aside_are_not_read_in_another_way(fit, send):
    fit(days(0, 65))
    assert "read with --sum --freq W; give the same" in send(days(65, 66), "--cumulative").error

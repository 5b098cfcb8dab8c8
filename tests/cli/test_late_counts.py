"""Counts that are revised, incomplete or reported late."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zmscd
from zmscd import AutoZM, Panel, ZeroModifiedPoisson

DAYS = pd.date_range("2024-01-01", periods=280)


def make_counts(n_days, seed=0, mean=20):
    rows = pd.MultiIndex.from_product([["a", "b"], DAYS[:n_days]], names=["unique_id", "ds"])
    rng = np.random.default_rng(seed)
    return rows.to_frame(index=False).assign(y=rng.poisson(mean * rng.gamma(20, 0.05, len(rows))))


def make_cases(n_days):
    rng, counts = np.random.default_rng(0), make_counts(n_days, mean=12)
    cases = counts.loc[counts.index.repeat(counts["y"])].set_axis(["district", "onset", "y"], axis=1)
    cases["told"] = cases["onset"] + pd.to_timedelta(rng.binomial(4, 0.4, len(cases)), "D")
    return cases.drop(columns="y").reset_index(drop=True)


def between(rows, start, stop, column="ds"):
    return rows[rows[column].between(DAYS[start], DAYS[stop - 1])]


def as_totals(counts):
    return counts.assign(y=counts.groupby("unique_id")["y"].cumsum())


def means(panel=None):
    return (panel or zmscd.load("model")).predict(2)["zmscd"]


KINDS = {
    "counts": ("", 1, lambda counts: counts),
    "totals": ("--cumulative", 1, as_totals),
    "log": ("--sum --freq W", 7, lambda c: pd.concat([c.assign(y=c["y"] // 2), c.assign(y=-(-c["y"] // 2))])),
    "totals to weeks": ("--cumulative --sum --freq W", 7, as_totals),
}


@pytest.mark.parametrize("seed", range(1))
@pytest.mark.parametrize("kind", KINDS)
def test_a_history_in_random_pieces_ends_as_when_it_is_sent_once(fit, send, kind, seed):
    (flags, n_days, export), rng = KINDS[kind], np.random.default_rng([seed, len(kind)])
    known, end = 30 * n_days, 36 * n_days
    counts = make_counts(end, seed)
    fit(export(between(counts, 0, known)), f"{flags} --revisable 4")
    fitted = Path("model").read_bytes()
    while known < end:
        start = known - rng.integers(0, 3 * n_days + 1)
        if start < known:
            counts.loc[rng.choice(between(counts, start, known).index), "y"] += 9
        known = min(known + rng.integers(1, 2 * n_days + 1), end)
        start = 0 if rng.random() < 0.2 else start
        piece = between(export(counts), start, known).sample(frac=1, random_state=seed)
        for _ in range(rng.integers(1, 3)):
            piece = piece[::-1]  # so that it is not known by its bytes
            result = send(piece)
            assert result.status == 0 and "too old" not in result.err, result.err
    in_pieces = means()
    Path("model").write_bytes(fitted)
    assert send(export(counts)).status == 0
    assert_allclose(in_pieces, means(), rtol=1e-12)
    steps = counts.groupby(["unique_id", pd.Grouper(key="ds", freq=f"{n_days}D")])["y"].sum().reset_index()
    Path("model").write_bytes(fitted)
    panel = zmscd.load("model").update(between(steps, 26 * n_days, end))
    assert_allclose(in_pieces, means(panel), rtol=1e-12)


def test_the_same_file_twice_changes_nothing(fit, send, zmscd_cli):
    counts = make_counts(42)
    fit(between(counts, 0, 40), "--revisable 3")
    counts.loc[38, "y"] = 400
    first, saved = send(between(counts, 38, 42)), Path("model").read_bytes()
    assert first.table.query("flag == 'high'")["y"].tolist() == [400]
    assert send(between(counts, 38, 42), "--revisable 3")[:2] == (0, first.out)
    assert Path("model").read_bytes() == saved
    assert "settled --revisable" in zmscd_cli("forecast model --revisable 9").error


@pytest.mark.parametrize("flags", ["", "--revisable 2"])
@pytest.mark.parametrize("kind", ["counts", "totals"])
def test_an_older_restatement_is_named(fit, send, kind, flags):
    reading, _, export = KINDS[kind]
    counts = make_counts(42)
    counts.loc[35, "y"] = 2
    fit(export(between(counts, 0, 40)), f"{reading} {flags}")
    assert send(between(export(counts), 30, 41)).err == ""
    counts.loc[35, "y"] = 40
    for stop in (41, 42):  # without a new step, and with one
        assert "'a' at 2024-02-05, now 40" in send(between(export(counts), 30, stop)).err


@pytest.mark.parametrize("flags", ["", "--revisable 2"])
def test_a_late_row_of_a_log_adds_to_its_week(fit, send, flags):
    log = make_counts(217).assign(y=10)
    fit(between(log, 0, 210).drop(208), f"--sum --freq W {flags}")
    result = send(pd.concat([log.loc[[208]], between(log, 210, 217)]))
    assert result.table["y"].tolist() == [70] * (2 + bool(flags))
    assert ("'a' at 2024-07-22, now 70" in result.err) == (not flags)


def test_a_late_file_mends_the_zeros_of_an_absent_store(fit, send):
    counts = pd.concat([make_counts(43, item).assign(item=item) for item in range(3)])
    counts = counts.rename(columns={"unique_id": "store"})
    fit(between(counts, 0, 40), "--id store,item --auto --end common --gaps zero --revisable 5")
    expected = means(zmscd.load("model").update(between(counts, 40, 43)))
    assert "('b', 2)) have no rows from 2024-02-10" in send(between(counts, 40, 43).query("store == 'a'")).err
    assert means()[6] < 0.9 * expected[6]
    assert send(between(counts, 40, 43).query("store == 'b'")).status == 0
    assert_allclose(means(), expected)


def test_incomplete_counts(fit, zmscd_cli):
    counts = make_counts(60, mean=80)
    counts["y"] = counts["y"] // np.tile([1] * 57 + [2, 4, 9], 2)
    fit(counts, "--auto --incomplete 3 --groups all")
    panel = Panel(AutoZM(), incomplete=3, groups=[]).fit(counts)
    assert_allclose(zmscd_cli("forecast model -H 1").table["zmscd"], 80, rtol=0.15)
    for flags, options in {
        "": {},
        "--series b --quantiles 0.9": {"ids": ["b"], "level": None, "quantiles": 0.9},
        "--by all --level 50": {"by": [], "level": 50},
    }.items():
        table, expected = zmscd_cli("nowcast model", flags).table, panel.nowcast(**options)
        assert list(table) == list(expected)
        assert_allclose(table.loc[:, "y":], expected.loc[:, "y":])
    assert "--incomplete" in zmscd_cli("nowcast -", stdin=b"y\n1\n").error
    assert "--incomplete or --reported" in zmscd_cli("fit - --incomplete 1 --reported x", stdin=b"y\n").error


@pytest.mark.parametrize("whole", [False, True], ids=["tonight's cases", "the whole list"])
def test_a_list_of_cases_through_nightly_updates(fit, send, zmscd_cli, whole):
    cases = make_cases(52)
    fit(
        between(cases, 0, 50, "told"),
        "--time onset --reported told --id district --sum --count rows --freq D",
    )
    columns = {"id_col": "district", "time_col": "onset", "reported": "told"}
    panel = Panel(ZeroModifiedPoisson(), **columns).fit(between(cases, 0, 50, "told").assign(y=1))
    for day in (50, 51):
        assert send(between(cases, 0 if whole else day, day + 1, "told")).err == ""
        panel.update(between(cases, day, day + 1, "told").assign(y=1))
    nowcast = zmscd_cli("nowcast model").table
    assert_allclose(nowcast.loc[:, "y":], panel.nowcast().loc[:, "y":])
    assert_allclose(zmscd_cli("forecast model -H 2").table["zmscd"], means(panel))

    if whole:  # a case is withdrawn, and it was the only one of its days of onset and report
        listed = between(cases, 0, 52, "told")
        lone = between(listed.drop_duplicates(keep=False), 50, 52, "onset").index[0]
        assert "changes or lacks 1 rows" in send(listed.drop(lone)).err
        assert zmscd_cli("nowcast model").table["y"].sum() == nowcast["y"].sum() - 1


def test_a_week_whose_reports_have_only_begun_is_left_out_of_a_nowcast(zmscd_cli):
    flags = "nowcast - --time onset --reported told --id district --sum --count rows --freq W"
    lists = [between(make_cases(86), 0, stop, "told").to_csv(index=False).encode() for stop in (84, 86)]
    sunday, tuesday = (zmscd_cli(flags, stdin=each) for each in lists)
    assert sunday.table.equals(tuesday.table) and "set aside" in tuesday.err


def test_a_model_from_python_takes_a_list_of_cases(send, zmscd_cli):
    cases = make_cases(42)
    panel = Panel(ZeroModifiedPoisson(), id_col="district", time_col="onset", reported="told")
    zmscd.save(panel.fit(between(cases, 0, 40, "told").assign(y=1)), "model")
    assert "settled --freq" in send(between(cases, 40, 41, "told"), "--sum --count rows --freq W").error
    assert send(between(cases, 40, 41, "told"), "--sum --count rows --freq D").status == 0
    assert send(between(cases, 41, 42, "told")).status == 0
    assert_allclose(means(), means(panel.update(between(cases, 40, 42, "told").assign(y=1))))

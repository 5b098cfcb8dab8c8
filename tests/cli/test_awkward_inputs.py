"""Series, frames and files that break other packages, through the command line."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import long_frame, series

ORDINARY = series(40)
RNG = np.random.default_rng(0)
CLEAN = long_frame(
    {"00731": 400 * series(20, 1), "NA": series(20, 2), "Köln": series(20, 3)}, "2024-01-01", "D"
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")


@pytest.fixture(params=["ef", "ml"])
def run(request, zmscd_cli):
    return lambda *parts, **options: zmscd_cli(*parts, "--method", request.param, **options)


def write_both(y):
    """Write a series alone, and in a panel before an ordinary one."""
    frame = long_frame({"awkward": np.array(y, dtype=object), "ordinary": ORDINARY}, freq="D")
    frame.to_csv("panel.csv", index=False, na_rep="NA")
    frame[: len(y)][["ds", "y"]].to_csv("alone.csv", index=False, na_rep="NA")


@pytest.mark.parametrize(
    ("y", "status", "low", "high"),
    [
        ([0] * 40, "all zeros", 0, 0.05),
        ([0] * 20 + [4] + [0] * 20, "", 0.001, 4),
        ([0] * 40 + [3, 14], "", 0.001, 30),
        ([5] * 40, "sigma2 at lower bound", 4.8, 5.2),
        (1 + RNG.poisson(1.0, 80), "omega at lower bound", 1.5, 2.5),
        (RNG.binomial(8, 0.5, 80), "sigma2 at lower bound", 3.5, 4.5),
        ([3], "too short", 1, 5),
        ([3, 0, 1, 4, 2], "too short", 1, 4),
        ([np.nan, *ORDINARY[:20], np.nan, *ORDINARY[20:], np.nan], "", 0.5, 8),
        ([*ORDINARY, 10_000, *ORDINARY], "", 0.5, 10_000),
        ([1, 9] * 30, "rho at lower bound", 4, 6),
        (RNG.poisson(np.linspace(1, 100, 100)), "", 10, 150),
    ],
)
def test_series(run, y, status, low, high):
    write_both(y)
    assert status in run("fit alone.csv").table["status"].item()
    alone, panel = (run("forecast", name, "-H 2 --level 90 --freq D") for name in ("alone.csv", "panel.csv"))
    assert_allclose(panel.table.iloc[:2, 2:], alone.table.iloc[:, 1:], rtol=1e-9)
    assert alone.table["zmscd"].between(low, high).all() and alone.err.count("\n") <= 1
    assert alone.table["ds"][0] == str((pd.Timestamp("2020-01-01") + pd.Timedelta(days=len(y))).date())
    bounds = panel.table[["zmscd-lo-90", "zmscd-hi-90"]]
    assert (bounds.dtypes == np.int64).all() and (bounds >= 0).all(axis=None)


def test_a_trend_stays_near_its_scale(run):
    write_both(np.arange(100))
    assert 10 < run("forecast alone.csv -H 1000").table["zmscd"].iloc[-1] < 200


def test_all_zeros_have_finite_scores(run):
    write_both([0] * 40)
    assert np.isfinite(run("backtest alone.csv").table[["log_score", "rps", "pinball"]]).all(axis=None)


def test_no_observed_count(run):
    write_both([np.nan] * 10)
    assert "no observed count" in run("forecast alone.csv").error
    assert run("fit panel.csv").table["status"][0] == "no observations"
    result = run("forecast panel.csv -H 1 --level 90")
    assert result.out.splitlines()[1] == "awkward,2020-01-11,,," and result.table["zmscd"][1] > 0
    assert result.err.startswith("zmscd: warning: ") and result.err.count("\n") == 1


@pytest.mark.parametrize("level", [10**6, 10**9])
def test_huge_counts(zmscd_cli, level):
    write_both(level + RNG.integers(0, level // 10, 40))
    row = zmscd_cli("forecast alone.csv -H 1 --level 90").table.iloc[0]
    assert 0.9 * level < row["zmscd-lo-90"] < row["zmscd"] < row["zmscd-hi-90"] < 1.2 * level
    assert "use --method ef" in zmscd_cli("forecast alone.csv --method ml").error


@pytest.mark.parametrize("dtype", ["int8", "uint64", "float32", "Int32", "bool"])
def test_types_in_parquet(run, dtype):
    y = ORDINARY > 2 if dtype == "bool" else ORDINARY
    pd.DataFrame({"y": y}).astype("int64").to_csv("plain.csv", index=False)
    pd.DataFrame({"y": y}).astype(dtype).to_parquet("typed.parquet")
    assert run("fit typed.parquet").table.equals(run("fit plain.csv").table)


@pytest.mark.parametrize("value", ["-1", "2.5", "inf", "many"])
def test_invalid_counts(run, value):
    write_both([1, 0, value, *ORDINARY])
    assert all(part in run("fit alone.csv").error for part in ("alone.csv", "line 4", value))
    assert all(part in run("fit panel.csv").error for part in ("'awkward'", "line 4", value))
    table = run("fit panel.csv --errors status").table
    assert table["status"][0] == "invalid counts" and table["mu"][1] > 0


def test_covariates(run):
    x = np.random.default_rng(1).normal(size=150)
    frame = pd.DataFrame({"y": series(150, exposure=np.exp(0.5 * x)), "x": x})
    frame.assign(huge=1e8 * x, twice=2 * x, flat=1).to_csv("x.csv", index=False)
    slope = run("fit x.csv --covariates x").table["x"].item()
    assert 1e8 * run("fit x.csv --covariates huge").table["huge"].item() == pytest.approx(slope, rel=1e-4)
    result = run("fit x.csv --covariates x twice flat")
    assert result.table["x"].item() == pytest.approx(slope, rel=1e-4)
    assert "'twice', 'flat'" in result.err and result.err.count("\n") == 1
    assert "future values of 'x'" in run("forecast x.csv --covariates x").error
    assert "line 3" in run("forecast x.csv --covariates x -H 2 --future -", stdin=b"x\n1\nsoon\n").error


def test_a_singular_information_matrix(run):
    write_both([5] * 40)
    result = run("fit alone.csv --standard-errors")
    assert result.table["rho_se"].item() == np.inf and result.table["mu_se"].notna().all()
    assert "rho" in run("fit alone.csv --format text").out


@pytest.mark.parametrize("option", ["--level 0", "--level 100", "--level -5", "--horizon 0", "--horizon 1.5"])
@pytest.mark.parametrize("command", ["forecast", "backtest", "report"])
def test_levels_and_horizons(zmscd_cli, command, option):
    write_both(ORDINARY)
    assert option.split()[0][2:] in zmscd_cli(command, "alone.csv", option).error


def test_gaps_and_duplicates(run):
    frame = long_frame({"a": [2, *ORDINARY, 1]}, freq="D")
    frame[frame["y"] > 0].to_csv("log.csv", index=False)
    frame.to_csv("zero.csv", index=False)
    frame.assign(y=frame["y"].where(frame["y"] > 0)).to_csv("missing.csv", index=False)
    assert all(choice in run("fit log.csv").error for choice in ("--gaps zero", "--gaps missing"))
    for choice in ("zero", "missing"):
        assert run("fit log.csv --gaps", choice).table.equals(run(f"fit {choice}.csv").table)
    pd.concat([frame, frame[3:4]]).to_csv("twice.csv", index=False)
    assert "series 'a' has the time 2020-01-04 twice" in run("fit twice.csv").error


def test_a_mistyped_year_is_not_filled(run):
    text = "ds,y\n2024-01-01 00:00,1\n2024-01-01 00:01,2\n2024-01-01 00:02,2\n9024-01-01 00:03,0\n"
    assert "mistyped" in run("fit - --gaps zero", stdin=text.encode()).error


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (pd.date_range("2023-01-31", periods=13, freq="ME"), "2024-02-29"),
        (pd.date_range(end="2024-03-01", periods=15, freq="B"), "2024-03-04"),
        ([f"2020-W{week}" for week in range(41, 54)], "2021-01-04"),
        (pd.period_range("2021Q1", periods=12, freq="Q"), "2024-01-01"),
        (range(10, 130, 10), "130"),
    ],
    ids=["month ends", "business days", "ISO weeks", "quarters", "integers"],
)
def test_future_times(zmscd_cli, times, following):
    text = pd.DataFrame({"ds": times, "y": ORDINARY[: len(times)]}).to_csv(index=False)
    assert str(zmscd_cli("forecast - -H 1", stdin=text.encode()).table["ds"].item()) == following


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_clock_change(zmscd_cli, suffix):
    times = pd.date_range("2024-03-20", periods=21, tz="Europe/Berlin")
    frame = pd.DataFrame({"ds": times[:20], "y": ORDINARY[:20]})
    getattr(frame, f"to_{suffix}")("zoned", index=False)
    following = pd.Timestamp(zmscd_cli("forecast zoned -H 1").table["ds"].item())
    assert following.tz_localize(None) == times[20].tz_localize(None)


def with_dates(spelling):
    return CLEAN.assign(ds=CLEAN["ds"].dt.strftime(spelling)).to_csv(index=False).encode()


FILES = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "code page": TEXT.encode("cp1252"),
    "semicolons": TEXT.replace(",", ";").encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "decimal commas": CLEAN.astype({"y": float}).to_csv(index=False, sep=";", decimal=",").encode(),
    "thousands": CLEAN.assign(y=CLEAN["y"].map("{:,}".format)).to_csv(index=False).encode(),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "blank rows": TEXT.replace("\n", "\n\n").encode(),
    "title": f"Sales, by part\n\n{TEXT}".encode(),
    "spaces": TEXT.replace(",", " , ").encode(),
    "letter case": TEXT.replace("unique_id,ds,y", "SKU,Date,QTY").encode(),
    "day first": with_dates("%d.%m.%Y"),
    "month names": with_dates("%b %d, %Y"),
    "unsorted": CLEAN.sample(frac=1, random_state=0).to_csv(index=False).encode(),
    "wide": CLEAN.pivot(index="ds", columns="unique_id", values="y").to_csv().encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "Parquet": CLEAN.astype({"unique_id": "category"}).to_parquet(),
}


@pytest.mark.parametrize("kind", [*FILES, "xlsx"])
def test_files(zmscd_cli, kind):
    clean = zmscd_cli("forecast - -H 1", stdin=TEXT.encode())
    assert clean.table["unique_id"].tolist() == ["00731", "Köln", "NA"]
    if kind == "xlsx":
        CLEAN.to_excel("file.xlsx", index=False)
        Path("file.xlsx").rename("file")
    else:
        Path("file").write_bytes(FILES[kind])
    assert zmscd_cli("forecast file -H 1").out == clean.out
    assert zmscd_cli("forecast - -H 1", stdin=Path("file").read_bytes()).out == clean.out


def test_one_column_without_a_header(run):
    text = "\n".join(map(str, ORDINARY))
    assert run("fit -", stdin=text.encode()).table.equals(run("fit -", stdin=f"y\n{text}".encode()).table)


def test_day_or_month_first(zmscd_cli):
    text = b"date,y\n01/02/2024,3\n01/03/2024,0\n01/04/2024,1\n"
    assert "--dayfirst" in zmscd_cli("forecast -", stdin=text).error
    assert zmscd_cli("forecast - -H 1 --dayfirst", stdin=text).table["ds"].item() == "2024-05-01"
    assert zmscd_cli("forecast - -H 1 --monthfirst", stdin=text).table["ds"].item() == "2024-01-05"


def test_ids_that_only_look_like_integers_in_the_new_rows(zmscd_cli):
    long_frame({"007": ORDINARY, "12": ORDINARY}, freq="D").to_csv("old.csv", index=False)
    zmscd_cli("fit old.csv --save model")
    for new in (b"id,ds,y\n12,2020-02-10,3\n", b"id,y\n12,3\n"):
        judged = zmscd_cli("update model - --dry-run", stdin=new).table
        assert judged[["unique_id", "ds", "flag"]].to_numpy().tolist() == [["12", "2020-02-10", "normal"]]


def test_a_text_id_joins_integer_ids(zmscd_cli):
    long_frame({7: ORDINARY, 12: ORDINARY}, freq="D").to_csv("old.csv", index=False)
    zmscd_cli("fit old.csv --save model")
    judged = zmscd_cli(
        "update model - --in-place", stdin=b"id,ds,y\n12,2020-02-10,3\nA1,2020-02-10,1\n"
    ).table
    assert judged["flag"].tolist() == ["normal", "no model"]
    assert sorted(zmscd_cli("forecast model -H 1").table["unique_id"]) == ["12", "7", "A1"]

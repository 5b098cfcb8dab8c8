"""Published files through the command line: the line on how they were read, and the next export."""

import gzip
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files.awkward_exports import PIVOT, awkward_export
from files.published import COUNTS, hopkins, ilinet, m5, till
from numpy.testing import assert_allclose, assert_array_equal

import zmscd

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


@pytest.fixture
def run(zmscd_cli):
    def run(command, text="", **options):
        return zmscd_cli(command, stdin=text.encode(), **options)

    return run


@pytest.fixture
def case(zmscd_cli):
    def forecast(name, flags=""):
        awkward_export(name).to_csv(f"{name}.csv", index=False)
        return zmscd_cli(f"forecast {name}.csv -H 1", flags)

    return forecast


def test_one_line_says_how_the_file_was_read(run):
    assert run("fit - --sum --freq D --gaps zero --end common", till()).read == (
        "zmscd: read: standard input: 2 series in steps of 1 day from 2010-12-01 to 2011-01-29; counts in "
        "'Quantity', added up; times in 'InvoiceDate' (month first); ids in 'StockCode'\n"
    )
    rows = "t,y,price,people\n" + "".join(f"{t},{t % 3},{t % 2},100\n" for t in range(12))
    assert run("fit - --covariates price --exposure people", rows).read.endswith(
        "; covariate 'price'; exposure 'people'\n"
    )
    for command in ("forecast", "backtest", "rank --intensity gar --family zip"):
        assert (
            "4 series in steps of 1 from 1 to 60; one row a series, counts in 'd_1' to 'd_60'"
            in run(f"{command} -", m5()).read
        )


@pytest.mark.parametrize("first", [0, 30, 50], ids=["whole history", "window", "new rows"])
@pytest.mark.parametrize(
    ("export", "flags", "series"),
    [
        (m5, "", [0, 1, 2, 3]),
        (m5, "--id store_id,item_id", [0, 2, 1, 3]),
        (hopkins, "--cumulative --negative zero", [0, 3, 1, 2]),
        (ilinet, "--count ILITOTAL --missing X", [0, 1, 2]),
        (till, "--sum --freq D --gaps zero --end common", [0, 1]),
    ],
)
def test_update_takes_the_next_export_without_the_flags(run, export, flags, series, first):
    assert run(f"fit - --save model {flags}", export(0, 50)).status == 0
    judged = [run("update model - --in-place", export(*days)) for days in ((first, 59), (first and 59, 60))]
    expected = COUNTS[series].astype(float)
    if export is ilinet:
        expected[1, ::9] = np.nan
    for result, steps in zip(judged, (expected[:, 50:59], expected[:, 59:]), strict=True):
        assert_array_equal(result.table["y"], steps[~np.isnan(steps)])
    assert ("skipped as seen" in judged[0].read) == (first < 50)


def test_the_order_of_day_and_month_is_remembered(run):
    run("fit - --save model", "date;y\n" + "".join(f"{day}.01.2024;{day % 3}\n" for day in range(20, 32)))
    assert run("update model - --in-place", "date;y\n01.02.2024;1\n").table["ds"].item() == "2024-02-01"
    assert run("update model - --in-place", "ds,y\n2024-02-02,1\n").table["ds"].item() == "2024-02-02"


def test_a_remembered_code_page_does_not_garble_utf_8(zmscd_cli):
    zmscd_cli(
        "fit - --save model --encoding cp1250", stdin="id,t,y\nŁódź 1,1,2\nŁódź 1,2,1\n".encode("cp1250")
    )
    for text in ("Łódź 1".encode("cp1250"), "Łódź\u00a01".encode()):
        judged = zmscd_cli("update model - --dry-run", stdin=b"id,t,y\n" + text + b",3,1\n").table
        assert judged[["unique_id", "flag"]].to_numpy().tolist() == [["Łódź 1", "normal"]]


def test_results_carry_each_id_column(run):
    text, flags = hopkins(), "--cumulative --id Country/Region,Province/State"
    assert list(run(f"fit - {flags} --save model", text).table)[:2] == ["Country/Region", "Province/State"]
    table = run("forecast model -H 1 --series Canada/Quebec Austria").table
    assert table.iloc[:, :3].fillna("").to_numpy().tolist() == [
        ["Canada", "Quebec", "2020-03-22"],
        ["Austria", "", "2020-03-22"],
    ]
    assert zmscd.load("model").params_.index[1] == ("Canada", "Ontario")
    assert "as in 'Austria'" in run("forecast model --series Chile").error
    for command in ("backtest --per-series", "rank --best --family poisson --intensities gar --jobs 1"):
        table = run(f"{command} - {flags}", text).table
        assert list(table)[:2] == ["Country/Region", "Province/State"] and len(table) == 4


def test_a_text_id_joins_pairs_of_integers(run):
    run("fit - --id store,item --save model", "store,item,t,y\n1,2,1,3\n1,2,2,1\n1,10,1,0\n1,10,2,4\n")
    judged = run("update model - --in-place", "store,item,t,y\n1,10,3,1\n1,A,3,2\n").table
    assert judged["flag"].tolist() == ["normal", "no model"]
    assert run("forecast model -H 1").table["ds"].tolist() == [4, 3, 4]


def test_offsets_across_a_clock_change(run):
    times = pd.date_range("2024-03-20", periods=22, tz="Europe/Berlin")
    text = pd.DataFrame({"ds": times, "y": COUNTS[0, :22]}).to_csv(index=False).splitlines(keepends=True)
    run("fit - --save model", "".join(text[:21]))
    assert len(run("update model - --dry-run", "".join(text[:1] + text[20:])).table) == 2


def test_closed_steps(run):
    days = pd.bdate_range("2024-01-01", periods=60, freq="C", weekmask="Mon Tue Wed Thu Fri Sat")
    text = pd.DataFrame({"date": days, "qty": COUNTS[0]}).to_csv(index=False)
    assert run("forecast - -H 1 --freq Mon-Sat", text).table["ds"].item() == "2024-03-11"


def test_text_covariates(run):
    frame = pd.DataFrame(
        {"y": COUNTS[0] * np.tile([1, 3, 1], 20), "deal": np.tile(["none", "tv", "web"], 20)}
    )
    frame["size"] = np.tile([9, 10], 30)
    fit = zmscd.ZeroModifiedPoisson().fit(frame[["deal", "size"]].astype("category"), frame["y"])
    table = run(
        "fit - --covariates deal size --categorical size --save model", frame.to_csv(index=False)
    ).table
    assert_allclose(table[["deal[tv]", "size[10]"]].iloc[0], fit.params_[["deal[tv]", "size[10]"]], rtol=1e-6)
    expected = fit.predict(frame[["deal", "size"]][1:2].astype("category"))
    assert_allclose(
        run("forecast model -H 1 --future -", "deal,size\ntv,10\n").table["zmscd"], expected, rtol=1e-6
    )
    assert "'radio'" in run("forecast model -H 1 --future -", "deal,size\nradio,10\n").error


@pytest.mark.parametrize(
    ("name", "flags", "n", "time"),
    [
        ("row_per_series", "", None, 31),
        ("months_across", "", None, "2024-07-01"),
        ("mmwr_2015", "", 1, "2017-06-04"),
        ("mmwr_2025", "", 1, "2026-03-08"),
        ("twelve_weeks", "", 1, "2024-03-25"),
        ("year_week_without_w", "", 1, "2021-06-07"),
        ("transactions", "--sum --freq D --gaps zero --end common", 2, "2024-04-30"),
        ("log_item_ends_early", "--gaps zero --end common", 2, "2024-04-30"),
        ("suppressed", "--missing <5", 1, "2024-02-26"),
    ],
)
def test_cases(case, name, flags, n, time):
    n = n or len(awkward_export(name))
    assert case(name, flags).table["ds"].tolist() == [time] * n


@pytest.mark.parametrize(
    ("name", "flags", "words"),
    [
        ("store_plus_item", "", "--id store,item"),
        ("transactions", "", "--sum"),
        ("transactions", "--gaps zero", "--sum"),
        ("transactions", "--freq D --gaps zero", "--sum"),
        ("log_item_ends_early", "--gaps zero", "--end common"),
        ("pivot_with_blanks", "", "--blank zero"),
        ("suppressed", "", "line 2, column 'cases'"),
        ("suppressed", "--errors status", "--missing '<5'"),
    ],
)
def test_cases_without_their_flags(case, name, flags, words):
    assert words in case(name, flags).err


def test_forecasts_of_cases(case):
    assert 15 < case("epiweek_newest_first").table["zmscd"].item() < 35
    assert_allclose(case("pivot_with_blanks", "--blank zero").table["zmscd"], PIVOT.mean(axis=0), atol=0.1)
    assert list(case("store_plus_item", "--id store,item").table) == ["store", "item", "ds", "zmscd"]
    assert case("log_item_ends_early", "--gaps zero --end common --auto").table["zmscd"][1] < 0.1


def test_the_table_of_shapes_in_the_manual(zmscd_cli):
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    shapes = re.findall(r"(?m)^\|[^|]*\| (`.*`<br>`.*`<br>`.*`) \| `zmscd (.*)` \|$", page)
    assert len(shapes) >= 10
    for sample, command in shapes:
        words = shlex.split(command)
        Path(words[1]).write_text(sample.replace("<br>", "\n").replace("`", ""), encoding="utf-8")
        result = zmscd_cli(*words, "-H 1")
        assert len(result.table) > 0 and " read: " in result.read, command


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/stdout")
def test_standard_output_by_name_is_appended_to(run):
    (log := Path("log.csv")).write_text("earlier\n")
    command = "simulate -n 3 --seed 1"
    with log.open("a") as stream:
        subprocess.run(
            [sys.executable, "-P", "-m", "zmscd", *command.split(), "-o", "/dev/stdout"], stdout=stream
        )
    assert log.read_text() == "earlier\n" + run(command).out


def test_a_gzip_file_carries_its_own_name(run):
    run("simulate -n 3 --seed 1 -o out.csv.gz")
    content = Path("out.csv.gz").read_bytes()
    assert content[10:].partition(b"\0")[0] == b"out.csv" and gzip.decompress(content).startswith(b"ds,y\n")


def test_a_forecast_loads_neither_scikit_learn_nor_scipy(run):
    Path("in.csv").write_text(m5())
    commands = ["forecast in.csv --level 90 --save model", "forecast model", "forecast in.csv --auto"]
    script = f"import sys; from zmscd._cli import main; assert not any(main(c.split()) for c in {commands})\n"
    script += "assert not {'sklearn', 'scipy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-P", "-c", script], stdout=subprocess.DEVNULL).returncode == 0

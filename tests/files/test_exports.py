"""What spreadsheets, accounts and data lakes make of a table."""

import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from files.published import COUNTS, matrix, read
from numpy.testing import assert_array_equal

from zmscd import read_counts
from zmscd._decisions.items import ITEM_HEADERS
from zmscd._files import formats, write_table
from zmscd._files.items import read_rows
from zmscd._files.options import Options, ReadingWarning

pytestmark = pytest.mark.filterwarnings("error::zmscd._files.options.ReadingWarning")
Y = COUNTS[0]


@pytest.mark.parametrize("first", [4, 7, 10])
def test_the_months_of_a_fiscal_year_follow_each_other(first):
    times = pd.date_range(f"2021-{first}", periods=36, freq="MS", unit="us")
    years = pd.Index([2021, 2022, 2023], name="Fiscal year")
    table = pd.DataFrame(Y[:36].reshape(3, 12), years, pd.Index(times[:12].strftime("%b"), name="month"))
    long = table.stack().rename("units").reset_index()
    texts = [table.to_csv(), table.T.to_csv(), long.to_csv(index=False), long[::-1].to_csv(index=False)]
    for text, start in [*((text, 0) for text in texts), (long[2:].to_csv(index=False), 2)]:
        with pytest.warns(ReadingWarning, match=f"begin in {times[0]:%b} of the year that it names.*2020/21"):
            frame = read(text)
        assert frame["ds"].tolist() == times[start:].tolist()
        assert_array_equal(frame["y"], Y[start:36])
    assert read(table.rename(lambda year: f"{year}/{year - 1999}").to_csv())["ds"].tolist() == times.tolist()


def test_series_that_start_in_different_months_have_calendar_years():
    rows = [f"{sku},2021,{month},1" for sku, first in (("a", 4), ("b", 1)) for month in range(first, 13)]
    assert set(read("\n".join(["sku,year,month,qty", *rows]))["ds"].dt.year) == {2021}


def test_the_weeks_of_a_season_follow_each_other():
    mondays = pd.date_range("2021-10-04", periods=60, freq="W-MON", unit="us")
    rows = [f"{2021 + t // 52},{day.week},{y}" for t, (day, y) in enumerate(zip(mondays, Y, strict=True))]
    with pytest.warns(ReadingWarning, match="begin in week 40"):
        assert read("\n".join(["year,week,cases", *rows]))["ds"].tolist() == mondays.tolist()


def test_a_log_is_added_up_to_fiscal_months():
    log = pd.DataFrame({"date": pd.date_range("2023-10-29", "2024-03-02"), "qty": 1}).to_csv(index=False)
    frame = read(log, sum=True, freq="4-5-4 Sat nearest Jan")
    assert frame["y"].tolist() == [28, 35, 35, 28] and frame["ds"].iloc[-1] == pd.Timestamp("2024-02-04")
    with pytest.raises(ValueError, match="does not say when the fiscal year ends"):
        read(log, sum=True, freq="4-5-4")


def test_months_that_are_moved_to_weeks_are_named():
    text = pd.DataFrame({"date": pd.date_range("2024-01", periods=8, freq="MS"), "n": Y[:8]}).to_csv(
        index=False
    )
    with pytest.warns(ReadingWarning, match="4 or more steps apart"):
        read(text, sum=True, freq="W")


@pytest.mark.parametrize("lost", [np.arange(300) % 5 == 4, 5 * np.arange(300)])
@pytest.mark.parametrize("options", [{}, {"sum": True, "freq": "h"}])
def test_hours_that_were_filled_down(lost, options):
    hours = pd.date_range("2024-01-01", periods=300, freq="h", unit="us")
    frame = pd.DataFrame(
        {"time": hours - pd.to_timedelta(lost.astype(int), unit="ms"), "n": np.resize(Y, 300)}
    )
    assert read(frame.to_csv(index=False), **options)["ds"].tolist() == hours.tolist()


def test_steps_below_a_second_stay():
    times = pd.date_range("2024-01-01", periods=30, freq="10ms", unit="us")
    assert (
        read(pd.DataFrame({"time": times, "n": Y[:30]}).to_csv(index=False))["ds"].tolist() == times.tolist()
    )


@pytest.mark.parametrize("number", [27, 31, 36, 50, 58])
def test_east_asian_formats_of_dates(number):
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in [["日付", "cases"], [45292, 3], [45293, 0]]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "0.00"
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(b'numFmtId="2"', b'numFmtId="%d"' % number, old.read(name)))
    assert read(changed.getvalue())["ds"].tolist() == pd.date_range("2024-01-01", periods=2).tolist()


@pytest.mark.parametrize("row", ['{t}, "a",1', '{t},   "a",1', ' "{t}",a,1', '{t},"a ",1'])
def test_a_space_before_a_quote_is_read_alike_at_any_size(row, monkeypatch):
    text = "\n".join(["t,sku,y", *(row.format(t=t) for t in range(5))])
    monkeypatch.setattr(formats, "_LARGE", 0)
    assert read(text).to_numpy().tolist() == [["a", t, 1] for t in range(5)]


def test_a_folder_of_parquet_files(tmp_path):
    with pytest.raises(ValueError, match="folder without Parquet files"):
        read_counts(tmp_path)
    frame = pd.DataFrame(
        {"sku": np.repeat(["007", "1", "a b", "c"], 60), "t": [*range(60)] * 4, "y": COUNTS.ravel()}
    )
    for half in (frame[::2], frame[1::2]):
        half.to_parquet(tmp_path, partition_cols=["sku"], index=False)
    (tmp_path / "_SUCCESS").touch()
    assert_array_equal(matrix(read_counts(tmp_path)), COUNTS)
    assert read_counts(tmp_path)["unique_id"].unique().tolist() == ["007", "1", "a b", "c"]
    (tmp_path / "part-9.parquet").write_bytes(b"PAR1")
    with pytest.raises(ValueError, match=r"part-9\.parquet is damaged"):
        read_counts(tmp_path)


@pytest.mark.parametrize(("raw", "text"), [("Köln".encode(), "Köln"), (b"\xff\x01", "ff01")])
def test_binary_ids_and_wide_integers_in_parquet(raw, text):
    file = io.BytesIO()
    pl.DataFrame({"sku": [raw] * 2, "t": [1, 2], "y": pl.Series([3, 0], dtype=pl.Int128)}).write_parquet(file)
    assert read(file.getvalue()).to_numpy().tolist() == [[text, 1, 3], [text, 2, 0]]


def test_compressed_tabs_and_a_byte_order_mark(tmp_path):
    frame, stream = pd.DataFrame({"id": ["Köln"], "y": [1]}), io.StringIO()
    write_table(frame, tmp_path / "a.tsv.gz")
    write_table(frame, tmp_path / "a.csv", bom=True)
    write_table(frame, stream, bom=True)
    assert gzip.decompress((tmp_path / "a.tsv.gz").read_bytes()).decode() == "id\ty\nKöln\t1\n"
    assert (
        (tmp_path / "a.csv").read_bytes()
        == stream.getvalue().encode()
        == "id,y\nKöln,1\n".encode("utf-8-sig")
    )


def test_a_row_of_units_above_the_items_is_skipped():
    text = io.StringIO("sku,lead_time,on_hand\n,(weeks),pcs\nA,2,5\nB,1,0\n")
    rows = read_rows(text, "items", ITEM_HEADERS, Options(), ["sku"], pd.Index(["A", "B"]))
    assert rows.numbers("lead_time").tolist() == [2, 1]


def test_no_advice_makes_categories_of_prices():
    with pytest.raises(ValueError, match=r"must be finite numbers$"):
        read("t,y,price\n1,1,1.25\n2,0,#DIV/0!\n3,2,2.5", covariates=["price"])

import gzip
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from zmscd import read_counts
from zmscd._frames import read_table

DAYS = pd.date_range("2024-01-10", periods=5, unit="us")
COUNTS = [3, 0, 1200, 0, 1, 0, 2, 7, 0, 45, 1, 1, 0, 0, 5]
CLEAN = pd.DataFrame(
    {"unique_id": np.repeat(["00731", "Müller", "NA"], 5).tolist(), "ds": np.tile(DAYS, 3), "y": COUNTS}
)
SINGLE = CLEAN[:5].drop(columns="unique_id")
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
LINES = TEXT.splitlines(keepends=True)


def read(content, **options):
    return read_counts(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def spelled(number, sep=","):
    return CLEAN.assign(y=CLEAN["y"].map(number)).to_csv(index=False, sep=sep)


def saved(write, **options):
    write(stream := io.BytesIO(), **options)
    return stream.getvalue()


SAME = {
    "clean": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "semicolons": TEXT.replace(",", ";"),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "spaces": TEXT.replace(",", "  "),
    "declared delimiter": "sep=;\n" + TEXT.replace(",", ";"),
    "decimal commas": spelled("{},0".format, ";"),
    "quoted decimal commas": spelled("{},00".format),
    "decimal points": spelled("{:.3f}".format),
    "exponents": spelled("{:E}".format),
    "thousands commas": spelled("{:,}".format),
    "thousands points": spelled(lambda n: f"{n:,}".replace(",", "."), ";"),
    "thousands spaces": spelled(lambda n: f"{n:,}".replace(",", "\u202f")),
    "thousands apostrophes": spelled(lambda n: f"{n:,}".replace(",", "'")),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "blank rows": "\n\n" + "".join(LINES[:4]) + "\n  \n,,\n" + "".join(LINES[4:]) + "\n\n",
    "title": "Sales, by part\nExported,2024-05-01\n\n" + TEXT,
    "units": LINES[0] + ",day,pieces\n" + "".join(LINES[1:]),
    "total and note": TEXT + "Total,,1265\nSource: the shop\n",
    "repeated header": "".join(LINES[:6] + LINES[:1] + LINES[6:]),
    "stray spaces": TEXT.replace(",", " , ").replace("\n", " \n"),
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "letter case": "Unique ID,DS,Y\n" + "".join(LINES[1:]),
    "other names": "Shop,Day of sale,Sold\n" + "".join(LINES[1:]),
    "no header": "".join(LINES[1:]),
    "row numbers": CLEAN.to_csv(),
    "newest first": CLEAN[::-1].to_csv(index=False),
    "one column a series": CLEAN.pivot(index="ds", columns="unique_id", values="y").to_csv(),
    "one column a series, with thousands": CLEAN.pivot(index="ds", columns="unique_id", values="y")
    .to_csv()
    .replace("1200", '"1,200"'),
    "xlsx": saved(CLEAN.to_excel, index=False),
    "xlsx with margins": saved(CLEAN.to_excel, index=False, startrow=3, startcol=2),
    "parquet": saved(CLEAN.to_parquet),
    "parquet with an index": saved(CLEAN.set_index(["unique_id", "ds"]).to_parquet),
    **{
        spelling: CLEAN.to_csv(index=False, date_format=spelling)
        for spelling in [
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y"),
            *("%d-%b-%y", "%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p", "%a, %d %b %Y", "%Y年%m月%d日"),
        ]
    },
}


@pytest.mark.parametrize("kind", SAME)
def test_a_file_gives_the_result_of_the_clean_one(kind):
    assert_frame_equal(read(SAME[kind]), CLEAN)


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1252", "Müller"), ("cp1251", "Омск"), ("cp932", "東京のお店です")]
)
def test_code_pages_are_guessed_aloud(encoding, name):
    content = TEXT.replace("Müller", name).encode(encoding)
    with pytest.warns(UserWarning, match="encoding="):
        assert name in read(content)["unique_id"].tolist()
    assert name in read(content, encoding=encoding)["unique_id"].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "3\n0\n1200\n0\n1",
        "3,0\n0,0\n1200,0\n0,0\n1,0\n",
        "3\n0\n1,200\n0\n1\n",
        "Sold\n3\n0\n\n1 200\n0\n1\n",
        "Sold in 2024\n\ncount\n3\n0\n1200\n0\n1\n",
        "1,3\n2,0\n3,1200\n4,0\n5,1\n",
    ],
)
def test_a_series_without_dates(text):
    assert_frame_equal(read(text), SINGLE.assign(ds=np.arange(1, 6)))


@pytest.mark.parametrize("text", ['y\n1\n""\n2\n', "1\nNA\n2", "t,y\n1,1\n2,\n3,2", "t,y\n1,1\n2,#N/A\n3,2"])
def test_missing_counts_keep_their_step(text):
    np.testing.assert_array_equal(read(text)["y"], [1, np.nan, 2])


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("month", ["2023-12", "2024-01"], ["2023-12-01", "2024-01-01"]),
        ("month", ["Dec-23", "Jan-24"], ["2023-12-01", "2024-01-01"]),
        ("month", ["12/2023", "1/2024"], ["2023-12-01", "2024-01-01"]),
        ("month", ["202312", "202401"], ["2023-12-01", "2024-01-01"]),
        ("year,month", ["2023,12", "2024,1"], ["2023-12-01", "2024-01-01"]),
        ("year,month", ["2023,Dec", "2024,Jan"], ["2023-12-01", "2024-01-01"]),
        ("week", ["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        ("year,week", ["2020,53", "2021,1"], ["2020-12-28", "2021-01-04"]),
        ("when", ["2023Q4", "Q1 2024"], ["2023-10-01", "2024-01-01"]),
        ("date", ["45291", "45292"], ["2023-12-31", "2024-01-01"]),
        ("date,time", ["2024-01-01,23:00", "2024-01-02,0:00"], ["2024-01-01 23:00", "2024-01-02 00:00"]),
        (
            "ds",
            ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"],
            ["2024-03-31 00:00Z", "2024-03-31 01:00Z"],
        ),
    ],
)
def test_other_spellings_of_time(header, times, expected):
    frame = read(f"{header},cases\n" + "".join(f"{time},1\n" for time in times))
    assert frame["ds"].tolist() == [pd.Timestamp(time) for time in expected]


def test_day_or_month_first():
    months = pd.DataFrame({"ds": pd.date_range("2023", periods=14, freq="MS", unit="us"), "y": 1})
    text = months[:12].to_csv(index=False, date_format="%d/%m/%Y")
    with pytest.raises(ValueError, match=r"line 3.*'01/02/2023' is ambiguous.*dayfirst="):
        read(text)
    assert_frame_equal(read(text, dayfirst=True), months[:12])
    assert read(text, dayfirst=False)["ds"].iloc[-1] == pd.Timestamp("2023-01-12")
    assert_frame_equal(read(text, date_format="%d/%m/%Y"), months[:12])
    # Past a new year only one reading is evenly spaced.
    assert_frame_equal(read(months.to_csv(index=False, date_format="%d/%m/%Y")), months)


def test_decimals_or_thousands():
    with pytest.raises(ValueError, match=r"line 3.*'1\.234' is ambiguous.*decimal="):
        read("t,y\n1,5\n2,1.234\n")
    assert read("t,y\n1,5\n2,1.234\n", decimal=",")["y"].tolist() == [5, 1234]
    assert read("t;y;x\n1;3,0;1,234\n2;1,0;2,500\n", covariates="X")["X"].tolist() == [1.234, 2.5]
    with pytest.raises(ValueError, match="ambiguous"):
        read("t;y;x\n1;3;1,234\n2;1;2,500\n", covariates="x")


def test_columns_by_name():
    text = "Shop,Region,Wk,Sold,Price,Open days\n7,01,1,3,1.5,6\n7,01,2,0,2.5,7\n"
    frame = read(text, id="shop", time="wk", count="sold", covariates=["price"], exposure="open_days")
    expected = {"unique_id": 7, "ds": [1, 2], "y": [3, 0], "price": [1.5, 2.5], "open_days": [6, 7]}
    assert_frame_equal(frame, pd.DataFrame({**expected, "Region": "01"}))


@pytest.mark.parametrize("corner", ["date", ""])
def test_series_in_columns_may_differ_in_length_and_have_numbers_for_names(corner):
    frame = read(f"{corner},20,3\n2024-01-01,,1\n2024-01-02,4,\n2024-01-03,5,2\n2024-01-04,6,\n")
    assert frame["unique_id"].tolist() == [3, 3, 3, 20, 20, 20]
    assert frame["ds"].dt.day.tolist() == [1, 2, 3, 2, 3, 4]
    np.testing.assert_array_equal(frame["y"], [1, np.nan, 2, 4, 5, 6])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (",,\n", "empty"),
        (LINES[0], "no rows"),
        (TEXT.replace(",45", ",-4"), "series 'Müller', line 11, column 'y': the value -4 is negative"),
        (TEXT.replace(",45", ",4.5"), "line 11.*4.5 is fractional"),
        (TEXT.replace(",45", ",inf"), "line 11.*inf is infinite"),
        (TEXT.replace(",45", ",4_5"), "line 11.*'4_5' is text"),
        (TEXT.replace(",45", f",{2**53 + 1}"), f"line 11.*{2**53 + 1} is past the limit"),
        (TEXT.replace(",3\n", ",few\n"), "line 2.*'few' is text"),
        ("2024-01-01,few\n2024-01-02,1\n2024-01-03,1\n", "line 1.*'few' is text"),
        ("count\nfew\n1\n2\n3\n", "line 2.*'few' is text"),
        (TEXT.replace("1200", "1,200"), "line 4 has more cells than the header"),
        ("y\n" + "1\n" * 300 + "a,b\n", "line 302.*'a,b' is text"),
        ("t,y\n" + "1,1\n" * 300 + "1,2,3\n", "line 302"),
        (TEXT.replace("Müller", '"Müller', 1), "quote is never closed"),
        (TEXT.replace("2024-01-12", "2024-02-30"), "line 4, column 'ds': '2024-02-30' is not a date"),
        (TEXT.replace("2024-01-12", ""), "line 4, column 'ds': the time is missing"),
        (TEXT.replace("00731", "", 1), "line 2, column 'unique_id': the id is missing"),
        (TEXT + LINES[2], r"series '00731' has the time 2024-01-11 twice \(lines 3 and 17\)"),
        ("date,a,b\n2024-01-01,1,0.5\n2024-01-02,2,0.7\n", "which column holds the counts.*count="),
        ("date,cases,sales\n2024-01-01,1,2\n", "'cases', 'sales'; set count="),
        ("5,3\n2,1\n7,7\n", "no header"),
        (TEXT.encode() + "Gü,2024-01-01,1\n".encode("cp1252"), "line 17 is not UTF-8"),
        (bytes(range(256)), "not CSV, xlsx or Parquet"),
        (SAME["xlsx"][:900], "not a readable xlsx"),
        (SAME["parquet"][:900], "Parquet"),
        (SAME["gzip"][:50], "damaged"),
    ],
    ids=lambda value: ascii(value)[:25],
)
def test_faults_are_named(content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_bad_counts_can_be_left_for_a_status():
    frame = read(TEXT.replace(",45", ",few").replace(",5\n", ",-5\n"), errors="status")
    assert read_table(frame, errors="status").invalid.tolist() == [False, True, True]


def test_sheets():
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("North")
    for row in (["id", "t", "y", "x"], [731, 1, 4, 1.234], [731, 2, 5, 2.125]):
        sheet.append(row)
    sheet["A2"].number_format = sheet["A3"].number_format = "00000"
    assert read(saved(book.save)).iloc[0].tolist() == ["00731", 1, 4, 1.234]
    book.copy_worksheet(sheet)["C2"] = 9
    with pytest.raises(ValueError, match=r"several sheets.*sheet="):
        read(saved(book.save))
    assert [read(saved(book.save), sheet=sheet)["y"][0] for sheet in ("north", 2)] == [4, 9]


def test_paths_streams_and_standard_input(tmp_path, monkeypatch):
    (path := tmp_path / "misnamed.xlsx").write_bytes(TEXT.encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAME["utf-16"])))
    for source in (path, str(path), io.StringIO(TEXT), "-"):
        assert_frame_equal(read_counts(source), CLEAN)


@pytest.mark.parametrize("kind", ["clean", "gzip", "xlsx"])
def test_the_size_limit_applies_after_unpacking(kind, monkeypatch):
    monkeypatch.setattr("zmscd._files.source.MAX_FILE_BYTES", len(SAME[kind]) - (kind == "clean"))
    with pytest.raises(ValueError, match="limit"):
        read(SAME[kind])


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r'pip install "zmscd\[files\]"'):
        read(SAME["xlsx"])


@pytest.mark.parametrize(
    "name",
    [
        "asthma",
        "campy",
        "carparts",
        "flu_bybw",
        "hospital",
        "influenza",
        "injury",
        "measles",
        "polio",
        "skin_lesions",
        "syph",
        "syph_maryland",
        "wcb_claims",
    ],
)
def test_real_files_match_pandas(data_dir, name):
    path = data_dir / f"{name}.csv"
    expected = pd.read_csv(path)
    expected = expected.rename(columns={"date": "ds", "time": "ds", "count": "y"})
    if expected["ds"].dtype.kind != "i":
        expected["ds"] = pd.to_datetime(expected["ds"]).dt.as_unit("us")
    keys = [key for key in ("unique_id", "ds") if key in expected]
    expected = expected.sort_values(keys, ignore_index=True)
    assert_frame_equal(read_counts(path), expected, check_dtype=False, rtol=1e-12)


def test_a_column_of_large_counts_is_still_a_series():
    frame = read('date,a,b\n2024-01-01,"1,200",1\n2024-01-02,"2,400",0\n')
    assert frame["y"].tolist() == [1200, 2400, 1, 0]


def test_a_long_file_with_a_title_and_blank_rows():
    frame = pd.DataFrame({"ds": np.arange(1, 20_001), "y": np.arange(20_000) % 7, "x": np.arange(20_000) / 7})
    assert_frame_equal(read("\nA title\n\n" + frame.to_csv(index=False) + "\n\n"), frame, check_exact=True)


@pytest.mark.parametrize("extra", ["\n" * 600_000, "1,2\n" * 262_143], ids=["blank rows", "rows"])
def test_rows_are_checked_across_the_parsers_blocks(extra):
    with pytest.raises(ValueError, match="line"):
        read("x,y\n" + extra + "1,2,3\n1,2\n", count="y", delimiter=",")

"""Each kind of published file gives its counts, or a message that names the option it needs."""

import bz2
import contextlib
import gzip
import io
import lzma
import warnings
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from files.published import COUNTS, hopkins, ilinet, m5, matrix, read, table, till
from numpy.testing import assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904

pytestmark = pytest.mark.filterwarnings("error::zmscd._files.options.ReadingWarning")
Y = COUNTS[0]
SKUS = {"sku": ["a", "b", "c", "d"]}
MONTHS = pd.date_range("2022-01-01", periods=14, freq="MS", unit="us")
MONDAYS = pd.date_range("2020-11-02", periods=14, freq="W-MON", unit="us")
WEEKS = MONDAYS.isocalendar()[["year", "week"]].to_numpy().tolist()


def lines(header, rows):
    return "\n".join([header, *rows])


def days(frame):
    return frame["ds"].dt.strftime("%Y-%m-%d").tolist()


def test_the_m5_table():
    frame = read(m5())
    assert_array_equal(matrix(frame), COUNTS)
    assert frame["ds"][:60].tolist() == list(range(1, 61))
    assert frame.iloc[-1][["unique_id", "dept_id"]].tolist() == ["HOBBIES_1_002_TX_2_validation", "HOBBIES_1"]
    assert_array_equal(matrix(read(m5(), id="state_id", sum=True)), COUNTS[:2] + COUNTS[2:])
    assert_array_equal(
        read(m5(0, 56), id="none", sum=True, freq=7)["y"], COUNTS[:, :56].reshape(4, 8, 7).sum((0, 2))
    )


@pytest.mark.parametrize(
    "ids", [SKUS, {"store": [1, 2, 3, 4]}, {"": [11, 12, 15, 19]}, {"Name": list("abcd")}]
)
@pytest.mark.parametrize(
    ("labels", "times"),
    [
        *((MONTHS.strftime(form), MONTHS) for form in ("%Y-%m", "%b-%y", "%B %Y", "%Y%m", "%m/%Y", "%YM%m")),
        *((MONTHS.strftime(form), MONTHS) for form in ("sales_%Y-%m", "%Y-%m qty", "X%Y.%m.%d", "%d.%m.%Y")),
        *(([form.format(*week) for week in WEEKS], MONDAYS) for form in ("{}-W{:02}", "{}_{}", "KW {1}/{0}")),
        ([f"{year}{week:02}" for year, week in WEEKS], MONDAYS),
        ([f"Week {t}" for t in range(1, 15)], range(1, 15)),
        ([f"W{t}" for t in range(14)], range(14)),
        ([f"W{week}" for _, week in WEEKS], range(45, 59)),
        ([f"t-{t}" for t in range(14, 0, -1)], range(-14, 0)),
        (list(range(2001, 2015)), range(2001, 2015)),
    ],
    ids=lambda value: str(value[0]),
)
def test_steps_across_the_header(ids, labels, times):
    frame = read(table(ids, labels, COUNTS[:, :14], Total=COUNTS.sum(1), Note="x"))
    assert_array_equal(matrix(frame), COUNTS[:, :14])
    assert frame["ds"][:14].tolist() == list(times)
    assert frame["unique_id"].unique().tolist() == next(iter(ids.values()))


def test_a_date_beside_the_steps_is_not_the_time():
    columns = {"Name": list("abcd"), "Launched": MONDAYS[:4]}
    assert_array_equal(matrix(read(table(columns, MONTHS, COUNTS[:, :14]))), COUNTS[:, :14])


def test_steps_newest_first_and_with_subtotals():
    labels = [*MONTHS[:3].strftime("%b %Y"), "Q1 2022", *MONTHS[3:6].strftime("%b %Y")]
    assert_array_equal(matrix(read(table(SKUS, labels, COUNTS[:, :7]))), COUNTS[:, [0, 1, 2, 4, 5, 6]])
    assert_array_equal(matrix(read(table(SKUS, MONTHS[::-1], COUNTS[:, 13::-1]))), COUNTS[:, :14])


def test_a_second_block_is_not_taken_for_counts():
    y, ids = COUNTS[:, :52], {"Product_Code": ["P1", "P2", "P3", "P4"]}
    after = {"MIN": y.min(1), "MAX": y.max(1)} | {
        f"Normalized {t}": (y[:, t] / 9).round(2) for t in range(52)
    }
    assert_array_equal(matrix(read(table(ids, [f"W{t}" for t in range(52)], y, **after))), y)
    text = table(SKUS, [f"{name}_{t}" for t in range(5) for name in ("sold", "stock")], y[:, :10])
    with pytest.warns(UserWarning, match="second block.*--count stock"):
        assert_array_equal(matrix(read(text)), y[:, :10:2])
    assert_array_equal(matrix(read(text, count="stock")), y[:, 1:10:2])
    shares = np.hstack([y[:, :14], y[:, :14] / 16]).astype(object)
    assert_array_equal(matrix(read(table(SKUS, [*MONTHS, *MONTHS], shares))), y[:, :14])


def test_years_down_and_months_across():
    text = table(
        {"Year": [2020, 2021, 2022, 2023]}, MONTHS[:12].strftime("%b"), COUNTS[:, :12], Total=[9] * 4
    )
    frame = read(text)
    assert_array_equal(frame["y"], COUNTS[:, :12].ravel())
    assert days(frame)[::47] == ["2020-01-01", "2023-12-01"] and "unique_id" not in frame


def test_days_down_and_hours_across():
    dates = {"Date": pd.date_range("2024-03-01", periods=4)}
    frame = read(table(dates, [f"{hour:02}:00" for hour in range(24)], COUNTS[:, :24]))
    assert_array_equal(frame["y"], COUNTS[:, :24].ravel())
    assert frame["ds"].tolist() == pd.date_range("2024-03-01", periods=96, freq="h").tolist()


@pytest.mark.parametrize("names", [["W1", "W2", "W3"], ["Junction 1", "Junction 2", "Junction 3"], [1, 2, 3]])
@pytest.mark.parametrize("time", [{"date": MONTHS}, {"week": range(14)}, {"": range(14)}])
def test_numbered_series_in_columns_are_not_steps(names, time):
    if "" in time and names == [1, 2, 3]:
        time = {"t": range(14)}  # a row of numbers alone is no header
    assert_array_equal(matrix(read(table(time, names, COUNTS[:3, :14].T))), COUNTS[:3, :14])


def test_numbered_covariates_are_not_steps():
    text = table(
        {"date": MONTHS, "cases": Y[:14]}, ["month_2", "month_3", "month_4"], np.eye(14, 3, dtype=int)
    )
    assert_array_equal(read(text)["y"], Y[:14])


def test_an_unclear_layout_names_the_option():
    labels = ["first", "second", "third"]
    with pytest.raises(ValueError, match="--layout rows"):
        read(table(SKUS, labels, COUNTS[:, :3]))
    with pytest.warns(UserWarning, match="--layout rows"):
        read(table({"who": list("abcd")}, labels, COUNTS[:, :3]))
    assert_array_equal(matrix(read(table(SKUS, labels, COUNTS[:, :3]), layout="rows")), COUNTS[:, :3])
    bare = pd.DataFrame(COUNTS).to_csv(header=False, index=False)
    assert_array_equal(matrix(read(bare, layout="rows")), COUNTS)


@pytest.mark.parametrize("united_states", [False, True])
def test_running_totals_across_the_header(united_states):
    text = hopkins(united_states=united_states)
    with pytest.warns(UserWarning, match="--cumulative"):
        read(text)
    frame = read(text, cumulative=True)
    order = [0, 1, 2, 3] if united_states else [0, 3, 1, 2]
    assert_array_equal(matrix(frame)[:, 1:], COUNTS[order, 1:])
    assert np.isnan(matrix(frame)[:, 0]).all() and days(frame)[0] == "2020-01-22"
    assert frame["unique_id"].iloc[-1] == (84090001 if united_states else "Quebec/Canada")


def test_corrections_of_running_totals():
    corrected = COUNTS.copy()
    corrected[1, 20] = -9
    text, options = hopkins(counts=corrected), {"id": "Country/Region,Province/State", "cumulative": True}
    with pytest.raises(ValueError, match=r"'Canada/Ontario' at 2020-02-11.*falls by 9.*--negative zero"):
        read(text, **options)
    assert_array_equal(matrix(read(text, negative="zero", **options))[:, 1:], corrected.clip(0)[:, 1:])
    assert np.isnan(matrix(read(text, negative="missing", **options))[1, 20])
    with pytest.warns(UserWarning, match="too low"):
        weekly = read(text, id="Country/Region", cumulative=True, sum=True, freq="W", negative="zero")
    assert_array_equal(matrix(weekly)[1, 1:8], corrected[1:3, 5:54].reshape(2, 7, 7).sum((0, 2)))


def test_the_rise_across_a_gap_is_not_one_count():
    text = "t,total\n1,0\n2,3\n3,4\n6,20\n7,22\n"
    assert_array_equal(read(text, cumulative=True, gaps="zero")["y"], [0, 3, 1, 0, 0, 16, 2])
    assert_array_equal(read(text, cumulative=True, gaps="missing")["y"], [0, 3, 1, *[np.nan] * 3, 2])


def test_ilinet():
    with pytest.raises(ValueError, match=r"'ILITOTAL'.*--count"):
        read(ilinet())
    with pytest.raises(ValueError, match=r"'Florida', line 4.*--missing X"):
        read(ilinet(), count="ilitotal")
    frame = read(ilinet(), count="ilitotal", missing="X", exposure="total patients")
    expected = COUNTS[:3].astype(float)
    expected[1, ::9] = np.nan
    assert_array_equal(matrix(frame), expected)
    assert frame["ds"][:60].tolist() == pd.date_range("2014-09-28", periods=60, freq="W-SUN").tolist()
    with pytest.raises(ValueError, match=r"2014 has no ISO week 53.*--weeks"):
        read(ilinet(), count="ilitotal", missing="X", weeks="iso")


@pytest.mark.parametrize(
    ("header", "form"),
    [
        *(("Meldewoche", "{}-W{:02}"), ("Meldejahr und -woche", "{}-KW{:02}"), ("when", "{}-{:02}")),
        ("yearweek", "{}{:02}"),
        *(("epiweek", "{}{:02}"), ("year_week", "{}-{:02}"), ("Kalenderwoche", "{1}/{0}"), ("wk", "{}_{}")),
        *(("Meldejahr,Meldewoche", "{},{}"), ("KW,Jahr", "{1},{0}"), ("ISO_YEAR,ISO_WEEK", "{}.0,{}.0")),
    ],
)
def test_weeks_newest_first(header, form):
    rows = [f"{form.format(*w)},{y}" for w, y in zip(WEEKS, Y, strict=False)]
    with pytest.warns(UserWarning, match="weeks") if header == "epiweek" else contextlib.nullcontext():
        frame = read(lines(f"{header},Fallzahl", rows[::-1]))
    assert frame["ds"].tolist() == MONDAYS.tolist() and frame["y"].tolist() == Y[:14].tolist()


@pytest.mark.parametrize(
    ("header", "weeks", "options", "first"),
    [
        ("year,week", ["2015,51", "2015,52", "2016,1"], {}, "2015-12-20"),
        ("year,week", ["2025,53", "2026,1"], {}, "2025-12-28"),
        ("year,week", ["2015,52", "2015,53", "2016,1"], {}, "2015-12-21"),
        ("year,week", ["2015,50", "2015,52", "2016,1"], {}, "2015-12-07"),
        ("year,week", ["2024,1", "2024,2"], {"weeks": "mmwr"}, "2023-12-31"),
        ("MMWR Year,MMWR Week", ["2024,1", "2024,2"], {}, "2023-12-31"),
        ("year_week", ["2024-02", "2024-03"], {}, "2024-01-08"),
        ("a,b", ["2024,2", "2024,3"], {"time": "a,b", "weeks": "iso"}, "2024-01-08"),
        ("period", ["2024-02", "2024-03"], {"weeks": "iso"}, "2024-01-08"),
        ("period", ["2024-02", "2024-03"], {}, "2024-02-01"),
    ],
)
def test_the_numbering_of_weeks(header, weeks, options, first):
    assert days(read(lines(f"{header},cases", [f"{week},1" for week in weeks]), **options))[0] == first


@pytest.mark.parametrize(("name", "times"), [("days_since_start", [9, 7, 4, 1]), ("k", range(8, 0, -1))])
def test_the_order_of_rows_is_not_used_silently_beside_a_time(name, times):
    text = lines(f"{name},cases", [f"{t},{y}" for t, y in zip(times, Y, strict=False)])
    with pytest.warns(UserWarning, match=f"'{name}' looks like a time.*--time"):
        read(text)
    assert read(text, time=name)["y"].iloc[-1] == Y[0]


def test_a_table_of_regions_and_age_groups():
    groups = [
        (region, code, age)
        for region, code in (("Bayern", "09"), ("Unbekannt", "NA"))
        for age in ("00-14", "60+")
    ]
    rows = [
        "\t".join([f"{year}-W{week:02}", *group, str(COUNTS[i, t]), f"{COUNTS[i, t] / 7:.2f}"])
        for t, (year, week) in enumerate(WEEKS)
        for i, group in enumerate(groups)
    ]
    text = lines("Meldewoche\tRegion\tRegion_Id\tAltersgruppe\tFallzahl\tInzidenz", rows)
    with pytest.raises(ValueError, match="--id Region,Altersgruppe"):
        read(text)
    frame = read(text, id=["region", "altersgruppe"])
    assert_array_equal(matrix(frame), COUNTS[:, :14])
    assert frame.iloc[0][["unique_id", "region", "altersgruppe"]].tolist() == [
        "Bayern/00-14",
        "Bayern",
        "00-14",
    ]


def test_a_header_of_two_rows():
    rows = [
        f'"{year}-KW{week:02}"\t"{Y[t] or ""}"\t"{Y[t + 1] or ""}"\t"1"'
        for t, (year, week) in enumerate(WEEKS)
    ]
    text = lines('"Meldewoche"\t"Bundesland"\n""\t"Bayern"\t"Berlin"\t"Bremen"', rows).encode("utf-16")
    assert_array_equal(matrix(read(text, blank="zero")), [Y[:14], Y[1:15], [1] * 14])


def test_a_list_of_case_reports():
    rows = [
        f"1001,A{age},2020-03-{10 + t},2020-03-0{1 + t % 3},{COUNTS[age, t]},{t % 2},2020-04-01"
        for t in range(9)
        for age in range(4)
    ]
    text = lines("IdLandkreis,Altersgruppe,Meldedatum,Refdatum,AnzahlFall,AnzahlTodesfall,Datenstand", rows)
    with pytest.raises(ValueError, match="'Meldedatum', 'Refdatum'; set time="):
        read(text, sum=True)
    assert_array_equal(matrix(read(text, time="Meldedatum", sum=True)), COUNTS[:, :9])
    two = text.replace("1001,A3", "1002,A3")
    with pytest.warns(UserWarning, match="'IdLandkreis', 'Altersgruppe' are added up.*--id"):
        assert_array_equal(read(two, time="Meldedatum", sum=True)["y"], COUNTS[:, :9].sum(0))
    assert_array_equal(read(text, time="Meldedatum", sum=True, id="none")["y"], COUNTS[:, :9].sum(0))
    assert_array_equal(read(text, time="Meldedatum", sum=True, id="none", count="rows")["y"], [4] * 9)


def test_a_list_of_cases_without_a_count():
    text = "onset,age\n2024-01-01,30\n2024-01-01,4\n2024-01-03,71\n"
    with pytest.warns(UserWarning, match="'age' was added up.*--count rows"):
        read(text, sum=True)
    assert read(text, sum=True, count="rows", freq="D", gaps="zero")["y"].tolist() == [2, 0, 1]
    assert read("onset\n2024-01-01\n2024-01-01\n2024-01-02\n", sum=True)["y"].tolist() == [2, 1]


def test_a_log_of_invoices():
    with pytest.raises(ValueError, match=r"line 3.*negative.*--sum"):
        read(till())
    frame = read(till(), sum=True, freq="D", gaps="zero", end="common")
    assert_array_equal(matrix(frame), COUNTS[:2])
    assert frame["unique_id"].unique().tolist() == ["22423", "85123A"] and days(frame)[0] == "2010-12-01"
    with pytest.raises(ValueError, match=r"the sum is -2.*--negative"):
        read(till(), sum=True, freq="h")
    hourly = read(till(), sum=True, freq="h", negative="zero", gaps="zero", end="common")
    assert_array_equal(matrix(hourly)[0, 24::24], (COUNTS[0, 1:] + 2) * (COUNTS[0, 1:] > 0))


@pytest.mark.parametrize(
    ("options", "labels", "sums"),
    [
        ({"freq": "W"}, ["2024-03-25", "2024-04-01"], [3, 4]),
        ({"freq": "W", "weeks": "mmwr"}, ["2024-03-24", "2024-03-31"], [1, 6]),
        ({"freq": "W-SAT"}, ["2024-03-30"], [7]),
        ({"freq": "MS"}, ["2024-03-01", "2024-04-01"], [3, 4]),
        ({"freq": "QE"}, ["2024-03-31", "2024-06-30"], [3, 4]),
        ({"freq": "D"}, ["2024-03-30", "2024-03-31", "2024-04-01"], [1, 2, 4]),
    ],
)
def test_sums_follow_the_local_calendar(options, labels, sums):
    times = pd.DatetimeIndex(["2024-03-30 00:10", "2024-03-31 23:50", "2024-04-01 00:05"], tz="Europe/Berlin")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the file ends")
        frame = read(pd.DataFrame({"ds": times, "y": [1, 2, 4]}).to_parquet(), sum=True, **options)
    assert days(frame) == labels and frame["y"].tolist() == sums


def test_covariates_of_a_sum():
    text = "date,qty,price,open,deal\n2024-01-01,1,2,3,tv\n2024-01-01,4,3,5,tv\n2024-01-02,1,7,1,\n"
    frame = read(text, sum=True, id="none", covariates=["price", "deal"], exposure="open")
    assert frame.iloc[:, 1:].to_numpy().tolist() == [[5, 2.5, "tv", 8], [1, 7, "", 1]]
    with pytest.raises(ValueError, match="two values of 'price'"):
        read(text, sum=True, id="none", covariates="price", categorical="price")


def test_a_log_without_the_option_is_pointed_out():
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.cumsum(Y * 4001 + 7), unit="s")
    with pytest.warns(UserWarning, match="log of events.*--sum"):
        read(pd.DataFrame({"timestamp": stamps, "qty": Y}).to_csv(index=False))


def test_hours_beside_dates():
    times = pd.date_range("2011-01-01", periods=60, freq="h")
    bikes = {
        "instant": range(1, 61),
        "dteday": times.date,
        "yr": 0,
        "mnth": 1,
        "hr": times.hour,
        "temp": 0.24,
    }
    parts = {"year": 2011, "month": 1, "day": times.day, "hour": times.hour}
    for columns in (
        bikes | {"casual": 1, "registered": Y},
        parts,
        {"Day": times.date, "Sale time": times.time},
    ):
        frame = read(pd.DataFrame(columns | {"cnt": Y}).to_csv(index=False))
        assert frame["ds"].tolist() == times.tolist() and frame["y"].tolist() == Y.tolist()


def test_a_column_that_numbers_the_rows_is_no_id():
    keys = pd.MultiIndex.from_product(
        [MONTHS, [1, 2], ["bread", "milk"]], names=["date", "store_nbr", "family"]
    )
    text = keys.to_frame(index=False).assign(sales=COUNTS[:, :14].T.ravel()).to_csv(index_label="id")
    with pytest.raises(ValueError, match=r"--id (family,store_nbr|store_nbr,family)"):
        read(text)
    assert_array_equal(matrix(read(text, id="store_nbr,family")), COUNTS[:, :14])


@pytest.mark.parametrize("transposed", [False, True])
def test_blanks_of_a_pivot_table(transposed):
    pivot = pd.DataFrame(COUNTS[:, :14].clip(2) - 2, index=list("abcd"), columns=MONTHS)
    text = (pivot.T if transposed else pivot).replace(0, "").to_csv()
    with pytest.warns(UserWarning, match="none is 0.*--blank zero"):
        read(text)
    assert_array_equal(matrix(read(text, blank="zero")), pivot)
    assert_array_equal(matrix(read(text, blank="missing")), pivot.replace(0, np.nan))


def test_more_spellings_of_a_missing_count():
    text = "t,cases\n1,<5\n2,8\n3,< 5\n4,-99.0\n5,x\n"
    with pytest.raises(ValueError, match=r"line 2.*--missing '<5'"):
        read(text)
    assert_array_equal(read(text, missing=["<5", -99, "X"])["y"], [np.nan, 8, np.nan, np.nan, np.nan])
    with pytest.warns(UserWarning, match="1 sums are missing"):
        assert_array_equal(read(text + "2,<5\n", missing=["<5", -99, "X"], sum=True)["y"], [np.nan] * 5)


def test_ids_that_look_alike_are_one():
    frame = read("id,t,y\nNew York,1,1\nNew\u00a0York,2,2\nKo\u0308ln,1,1\nKöln\u200b,2,1\nA\u00a0B,1,1\n")
    assert frame["unique_id"].tolist() == ["A\u00a0B", "Köln", "Köln", "New York", "New York"]


def workbook(rows, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_a_formula_without_a_stored_value():
    with pytest.raises(ValueError, match="cell B3 holds a formula"):
        read(workbook([["t", "y"], [1, 4], [2, "=B2+1"], [3, 1]]))
    with pytest.raises(ValueError, match="cell A4 holds a formula"):
        read(workbook([["y"], [4], [2], ["=A2+1"]]))
    unused = [["t", "y", "twice"], [1, 4, "=2*B2"], [2, None, "=2*B3"], [3, 1], ["Total", "=SUM(B2:B4)"]]
    assert_array_equal(read(workbook(unused))["y"], [4, np.nan, 1])


def test_day_numbers_count_from_the_epoch_of_the_workbook():
    rows = [["date", "y"], [43830, 1], [43831, 2]]
    assert [days(read(workbook(rows, epoch)))[0] for epoch in (None, CALENDAR_MAC_1904)] == [
        "2019-12-31",
        "2024-01-01",
    ]


def test_typed_columns_are_not_guessed_again():
    columns = {
        "t": [1, 2, 3],
        "y": pa.array([Decimal("1.000"), None, Decimal("12.000")]),
        "price": pa.array([1.234, 2.125, 1.234]).dictionary_encode(),
        "coded": pa.array([5, None, 7]).dictionary_encode(),
        "note": ["0,5", "1,5", "2"],
    }
    pq.write_table(pa.table(columns), stream := io.BytesIO())
    frame = read(stream.getvalue(), covariates="price")
    assert_array_equal(frame[["y", "price"]].T, [[1, np.nan, 12], [1.234, 2.125, 1.234]])
    assert_array_equal(read(stream.getvalue(), count="coded")["y"], [5, np.nan, 7])


def test_covariates_of_text_are_categories_but_a_stray_word_is_a_fault():
    text = "t,y,deal,size,price\n1,3,tv,10,1.5\n2,1,None,9,2\n3,,,9,\n4,2,tv,10,soon\n"
    frame = read(text, covariates=["deal", "size"], categorical="size")
    assert frame["deal"].tolist() == ["tv", "None", "", "tv"]
    assert frame["size"].cat.categories.tolist() == ["9", "10"]
    with pytest.raises(ValueError, match=r"line 5.*'soon'"):
        read(text, covariates="price")
    assert np.isnan(read(text, covariates="price", missing="soon")["price"][2])


@pytest.mark.parametrize("ids", [{"code": [1017, 2044, 3090, 3091]}, {"name": list("abcd")}])
def test_plain_numbers_across_the_header(ids):
    assert_array_equal(matrix(read(table(ids, range(1, 9), COUNTS[:, :8]))), COUNTS[:, :8])
    with pytest.warns(UserWarning, match="--layout rows"):
        read(table(ids, ["V1", "V2", "V3"], COUNTS[:, :3]))


def test_years_above_months_and_a_last_series_without_a_count():
    text = ",2022" + "," * 12 + "2023,\n" + table(SKUS, MONTHS.strftime("%b"), COUNTS[:, :14])
    frame = read(text + "e" + "," * 14 + "\nSource: the shop\n", blank="zero")
    assert_array_equal(matrix(frame), [*COUNTS[:, :14], [0] * 14])
    assert frame["ds"][:14].tolist() == MONTHS.tolist()


def test_german_months():
    names = ["Januar", "Feb", "März", "Apr", "Mai"]
    down = lines("Jahr;Monat;Anzahl", [f"2022;{name};1" for name in names])
    for text in (down, table(SKUS, [f"{name} 22" for name in names], COUNTS[:, :5])):
        assert read(text)["ds"][:5].tolist() == MONTHS[:5].tolist()


@pytest.mark.parametrize("direction", [1, -1])
def test_weeks_without_a_year_count_on_past_the_new_year(direction):
    rows = [f"{week},{y}" for (_, week), y in zip(WEEKS, Y, strict=False)]
    frame = read(lines("week,cases", rows[::direction]))
    assert frame["y"].tolist() == Y[:14].tolist() and frame["ds"].tolist() == list(range(45, 59))
    late = [f"{name},{week},1" for name, first in (("a", 40), ("b", 1)) for week in range(first, 53)]
    assert read(lines("id,week,cases", late))["ds"].max() == 52


def test_a_log_with_unix_times_and_returns_as_accounts_write_them():
    text = "timestamp,qty\n1700000000,5\n1700000600,(2)\n1700090000,4\n1700090001,1-\n"
    with pytest.raises(ValueError, match="--date-format"):
        read(text, sum=True, freq="D")
    frame = read(text, sum=True, freq="D", date_format="unix")
    assert days(frame) == ["2023-11-14", "2023-11-15"] and frame["y"].tolist() == [3, 3]


def test_the_number_of_a_receipt_is_not_added_up():
    text = "Date,Time,Transaction,Item\n2024-01-01,09:58:11,70,Tea\n2024-01-01,10:05:34,71,Tea\n"
    assert read(text, sum=True, freq="D")["y"].tolist() == [2]


@pytest.mark.parametrize("years_across", [False, True])
def test_a_pivot_table_of_years_by_weeks(years_across):
    """Every year has a cell for week 53, which only 2020 has."""
    weeks = pd.date_range("2018-12-31", "2021-12-27", freq="7D", unit="us")
    y = np.resize(COUNTS, len(weeks))
    cells = weeks.isocalendar().assign(y=y).pivot(index="year", columns="week", values="y").astype("Int64")
    captions = ["Meldejahr", "Meldewoche"][:: -1 if years_across else 1]
    text = (cells.T if years_across else cells).rename_axis(index=None).to_csv(sep="\t")
    frame = read(("\t".join(captions) + "\n" + text).encode("utf-16"), blank="zero")
    assert frame["ds"].tolist() == weeks.tolist() and "unique_id" not in frame
    assert_array_equal(frame["y"], y)


def test_years_across_and_months_down():
    years = [2020, 2021, 2022, 2023]
    named = read(table({"Month": MONTHS[:12].strftime("%B")}, years, COUNTS[:, :12].T))
    assert_array_equal(named["y"], COUNTS[:, :12].ravel())
    numbered = table({"Month": range(1, 13)}, years, COUNTS[:, :12].T)  # these columns may be items
    with pytest.warns(UserWarning, match="each year was read as a series.*--layout rows"):
        assert_array_equal(matrix(read(numbered)), COUNTS[:, :12])
    pd.testing.assert_frame_equal(read(numbered, layout="rows"), named)


def test_months_to_come_are_not_silently_zeros():
    labels = MONTHS[:12]
    text = table(SKUS, labels, np.hstack([COUNTS[:, :9].astype(object), np.full((4, 3), "")]))
    with pytest.warns(UserWarning, match="last 3 steps are empty in every series"):
        read(text, blank="zero")


def test_the_m4_table():
    text = table({"V1": ["H1", "H2", "H3", "H4"]}, [f"V{t}" for t in range(2, 62)], COUNTS)
    assert_array_equal(matrix(read(text)), COUNTS)


def test_numbered_parts_above_numbered_rows():
    text = table({"": range(1, 61)}, [21029627, 21029646, 21030168, 21031954], COUNTS.T)
    assert_array_equal(matrix(read(text)), COUNTS)


def test_months_without_a_separator():
    frame = read(table(SKUS, MONTHS.strftime("%b%y").str.upper(), COUNTS[:, :14]))
    assert frame["ds"][:14].tolist() == MONTHS.tolist()


def test_weeks_are_known_by_their_values_beside_a_year():
    weeks = pd.date_range("2019-01-07", periods=60, freq="7D", unit="us")
    text = weeks.isocalendar().assign(day=Y).to_csv(index=False, header=["Meldejahr", "MW", "Fälle"])
    assert read(text)["ds"].tolist() == read(text, time="Meldejahr,MW")["ds"].tolist() == weeks.tolist()


@pytest.mark.parametrize(
    "spare", [{"Week number": [week for _, week in WEEKS]}, {"Saison": ["2020/21"] * 9 + ["2021/22"] * 5}]
)
def test_another_part_of_the_calendar_is_neither_a_series_nor_the_time(spare):
    frame = read(table(spare | {"Week starting": MONDAYS}, ["Deaths"], Y[:14]))
    assert frame["ds"].tolist() == MONDAYS.tolist() and frame["y"].tolist() == Y[:14].tolist()


def test_of_a_code_and_a_name_the_complete_one_is_the_id():
    places = {"Code": np.repeat(["AT", ""], 14), "Name": np.repeat(["Austria", "Other"], 14), "Flag": ""}
    frame = read(table({"Date": np.tile(MONDAYS, 2)} | places, ["Admitted"], COUNTS[:2, :14].ravel()))
    assert frame["unique_id"].unique().tolist() == ["Austria", "Other"]
    assert_array_equal(matrix(frame), COUNTS[:2, :14])


def test_a_long_footer_of_notes():
    rows = [f'\t"{month:%Y/%m}"\t{y}' for month, y in zip(MONTHS, Y, strict=False)]
    notes = ['"Total"\t\t99', '"---"', *(f'"Caveat: there are {n} more."' for n in range(40))]
    assert_array_equal(read(lines('"Notes"\t"Month Code"\tDeaths', rows + notes))["y"], Y[:14])


def test_rows_in_their_order_although_there_are_dates():
    """Some agencies start week 1 on each 1 January."""
    starts = [day for year in (2020, 2021) for day in pd.date_range(f"{year}", periods=30, freq="7D")]
    frame = read(table({"week_start": starts}, ["total_cases"], Y), time="none")
    assert frame["ds"].tolist() == list(range(1, 61)) and frame["y"].tolist() == Y.tolist()


@pytest.mark.parametrize(("row", "name"), [("a,NA,5", "date"), (",2024-01-01,5", "sku")])
def test_rows_of_a_log_that_no_sum_can_hold(row, name):
    text = lines("sku,date,qty", ["a,2024-01-01,1", row, "a,2024-01-01,2", "a,2024-01-02,4"])
    with pytest.warns(UserWarning, match=f"1 of 4 rows were left out .* no '{name}', first in line 3"):
        assert read(text, sum=True)["y"].tolist() == [3, 4]


def test_goods_issued_with_a_minus_behind_three_decimals():
    text = lines("Material;Datum;Menge", [f"007;{day:%d.%m.%Y};2,000-" for day in MONDAYS])
    with pytest.raises(ValueError, match="--decimal"):
        read(text, sum=True, negative="zero")
    with pytest.raises(ValueError, match="the sum is -2,"):
        read(text, sum=True, decimal=",")
    with pytest.warns(UserWarning, match="most counts are below 0"):
        read(text, sum=True, decimal=",", negative="zero")


def zipped(*names):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, m5())
    return content.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, None])
def test_compressed_downloads(pack):
    content = pack(m5().encode()) if pack else zipped("sales.csv", "__MACOSX/._sales.csv", "README.md")
    assert_array_equal(matrix(read(content)), COUNTS)
    with pytest.raises(ValueError, match=r"is damaged|not a readable"):
        read(content[:100] + bytes(50) + content[150:])


def test_an_archive_of_several_tables_names_them():
    with pytest.raises(ValueError, match=r"several tables \(train.csv, test.csv\)"):
        read(zipped("train.csv", "test.csv"))


def test_a_log_that_is_cut_off_in_its_last_day():
    stamps = [day + pd.Timedelta(hours=h) for day in pd.date_range("2024-01-01", periods=30) for h in (9, 17)]
    text = table({"timestamp": stamps}, ["qty"], Y)
    assert_array_equal(read(text, sum=True, freq="D")["y"], Y.reshape(-1, 2).sum(axis=1))
    with pytest.warns(UserWarning, match="ends at 2024-01-30 09:00:00.*too low"):
        read(text.rsplit("\n", 2)[0], sum=True, freq="D")


@pytest.mark.parametrize(
    ("freq", "moved"), [("B", "2024-01-06 10:30:00"), ("h 10-17", "2024-01-05 09:30:00")]
)
def test_rows_at_closed_times_are_not_moved_silently(freq, moved):
    text = lines("time,qty", ["2024-01-04 10:30,1", "2024-01-05 09:30,2", "2024-01-06 10:30,4"])
    with pytest.warns(UserWarning, match=f"1 of the file's times are closed.*such as {moved} to"):
        assert read(text, sum=True, freq=freq)["y"].sum() == 7


def test_a_bad_cell_in_the_first_series_does_not_make_it_the_header():
    counts = COUNTS[:, :14].astype(object)
    counts[0, 3] = "#DIV/0!"
    text = table({"Altersgruppe": list("abcd")}, MONTHS.strftime("%Y-%m"), counts)
    with pytest.raises(ValueError, match="series 'a', line 2, column '2022-04'"):
        read(text)
    with pytest.raises(ValueError, match="a header but no rows"):
        read(text.splitlines()[0])


@pytest.mark.parametrize("form", ["{:.1f}", "{:.3E}"])
def test_parts_of_a_time_written_as_floats(form):
    rows = [f"{form.format(year)},{form.format(week)},1" for year, week in WEEKS]
    assert read(lines("year,week,cases", rows))["ds"].tolist() == MONDAYS.tolist()


def test_ids_in_full_width_digits():
    assert read("sku,t,y\n12,1,3\n\uff11\uff12,2,4\n12,3,0")["unique_id"].tolist() == [12] * 3


def test_timestamps_as_day_numbers():
    frame = read("timestamp,qty\n45292.25,1\n45292.75,2\n45293.5,4", sum=True, freq="D")
    assert days(frame) == ["2024-01-01", "2024-01-02"] and frame["y"].tolist() == [3, 4]


def test_provinces_stay_in_the_id_where_no_country_repeats():
    frame = read(hopkins().replace("Quebec,Canada", "Hubei,China"), cumulative=True)
    assert sorted(frame["unique_id"].unique()) == ["Austria", "Hubei/China", "Korea, South", "Ontario/Canada"]


@pytest.mark.parametrize("n_areas", [1, 2])
def test_counts_under_the_name_of_a_week_are_not_passed_over(n_areas):
    rows = [
        f"{area},{year},{week},{count or ''},9"
        for area, counts in zip(["Ohio", "Utah"][:n_areas], COUNTS, strict=False)
        for (year, week), count in zip(WEEKS, counts, strict=False)
    ]
    text = lines("id,MMWR Year,MMWR Week,Current week,Previous 52 week Max", rows)
    with pytest.raises(ValueError, match="counts among 'Reporting week', 'Previous 52 week Max'; set count"):
        read(text.replace("Current week", "Reporting week"), time="MMWR Year,MMWR Week", weeks="iso")
    frame = read(text, blank="zero", weeks="iso")
    assert_array_equal(matrix(frame), COUNTS[:n_areas, :14])


def test_the_number_of_a_week_beside_a_date_is_not_a_series():
    rows = [f"{day.date()},{week},{y}" for day, (_, week), y in zip(MONDAYS, WEEKS, Y, strict=False)]
    assert read(lines("date,Meldewoche,Masern", rows))["y"].tolist() == Y[:14].tolist()


def test_numbers_with_a_frequent_mark_are_not_taken_for_ids():
    rows = [
        f"{day.date()},{state},{'X,X' if state == 'Florida' else f'{Y[t]},{900 + t}'}"
        for t, day in enumerate(MONDAYS)
        for state in ("Florida", "Ohio")
    ]
    with pytest.raises(ValueError, match=r"'Florida', line 2.*missing=.X."):
        read(lines("date,REGION,cases,TOTAL PATIENTS", rows))

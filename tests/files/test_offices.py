"""Made-up counts as statistical offices, health agencies and the police publish them."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from files.published import COUNTS, matrix, read
from numpy.testing import assert_array_equal

from zmscd._files.options import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error::zmscd._files.options.ReadingWarning")
MONDAYS = pd.date_range("2021-11-29", periods=12, freq="W-MON", unit="us")
DAYS = pd.date_range("2020-03-01", periods=60, unit="us")
KEYS = [("F", "XA"), ("F", "XB"), ("M", "XA"), ("M", "XB")]


def advised(error):
    """Return the options that a message spells out as flags, the first of each."""
    flags = [shlex.split(flag) for flag in re.findall(r"\(--([^)]*)\)", str(error.value))]
    return {name: values[0] for name, *values in flags[::-1] if values}


def eurostat(steps, corner="freq,sex,geo\\TIME_PERIOD"):
    flags = np.resize([" ", " p", " ep", " b", " d"], len(steps))
    cells = [[f"{y}{flag}" for y, flag in zip(row, flags, strict=False)] for row in COUNTS]
    cells[1][2], cells[2][4] = ": ", ": c"
    rows = [[f"W,{sex},{geo}", *row] for (sex, geo), row in zip(KEYS, cells, strict=True)]
    return "\r\n".join("\t".join(row) for row in [[corner, *(f"{step} " for step in steps)], *rows])


@pytest.mark.parametrize(
    ("form", "times"),
    [
        *(("%G-W%V", MONDAYS), ("%GW%V", MONDAYS), ("%YM%mD%d", DAYS[:12])),
        *((form, pd.date_range("2020-06", periods=12, freq="MS", unit="us")) for form in ("%YM%m", "%Y-%m")),
    ],
)
def test_eurostats_table(form, times):
    frame, expected = read(eurostat(times.strftime(form))), COUNTS[:, :12].astype(float)
    expected[1, 2] = expected[2, 4] = np.nan
    assert_array_equal(matrix(frame), expected)
    assert frame["ds"][:12].tolist() == times.tolist()
    assert frame.iloc[-1][["unique_id", "sex", "geo"]].tolist() == ["W,M,XB", "M", "XB"]


def test_parts_of_eurostats_ids_can_be_added_up_and_totals_are_named():
    text = eurostat(MONDAYS.strftime("%G-W%V"))
    assert_array_equal(
        matrix(read(text, id="geo", sum=True, blank="missing"))[:, 0], COUNTS[:2, 0] + COUNTS[2:, 0]
    )
    with pytest.warns(ReadingWarning, match="whose 'sex' is 'T' were added to the others"):
        read(text.replace("M,XB", "T,XB"), id="geo", sum=True, blank="missing")


def test_an_unknown_week_is_left_out_in_each_layout():
    steps = [*MONDAYS[:5].strftime("%G-W%V"), "2021-W99", *MONDAYS[5:].strftime("%G-W%V")]
    table = pd.DataFrame(COUNTS[:, :13], pd.Index(list("abcd"), name="geo"), pd.Index(steps, name="week"))
    long = table.stack().rename("cases").reset_index()
    parted = long.assign(year=long["week"].str[:4], week=long["week"].str[-2:])
    for text in (table.to_csv(), table.T.to_csv(), long.to_csv(index=False), parted.to_csv(index=False)):
        with pytest.warns(ReadingWarning, match="left out because 99 stands for an unknown week"):
            assert_array_equal(matrix(read(text)), np.delete(COUNTS[:, :13], 5, axis=1))


@pytest.mark.parametrize("steps", [MONDAYS.strftime("%G-W%V"), range(2010, 2022)])
def test_sdmx(steps):
    rows = [
        f"XX:DEATHS(1.0),10/02/26 11:00:00,W,{sex},NR,{geo},{step},{y},{'p' * (t > 9)},"
        for (sex, geo), counts in zip(KEYS, COUNTS, strict=True)
        for t, (step, y) in enumerate(zip(steps, counts, strict=False))
    ]
    header = "DATAFLOW,LAST UPDATE,freq,sex,unit,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG,CONF_STATUS"
    frame = read("\n".join([header, *rows]))
    assert_array_equal(matrix(frame), COUNTS[:, :12])
    assert frame["unique_id"].unique().tolist() == list(map("/".join, KEYS))


def test_no_advice_discards_a_count_that_has_a_mark():
    assert_array_equal(read("t,cases\n1,46 p\n2,:\n3,7 (e)\n4,5\n")["y"], [46, np.nan, 7, 5])
    with pytest.raises(ValueError, match=r"write the count alone in its cell$"):
        read("t,cases\n1,4\n2,46 k\n3,7\n")
    with pytest.raises(ValueError, match="line 3") as error:
        read("t,cases\n1,4\n2,-\n3,\n4,7\n")
    assert_array_equal(read("t,cases\n1,4\n2,-\n3,\n4,7\n", **advised(error))["y"], [4, 0, np.nan, 7])


def provinces():
    """Running totals that come out at 18:00, and later at 17:00. Each region has unassigned cases."""
    places = [("01", "Alta", "001", "Norte", "NA"), ("01", "Alta", "991", "In corso", "")]
    places += [("02", "Bassa", "003", "Lago", "LG"), ("02", "Bassa", "992", "In corso", "")]
    names = [
        "codice_regione",
        "denominazione_regione",
        "codice_provincia",
        "denominazione_provincia",
        "sigla",
    ]
    frame = pd.DataFrame(places * 60, columns=names).assign(totale_casi=5000 + COUNTS.cumsum(1).T.ravel())
    frame.insert(
        0, "data", [f"{day:%Y-%m-%d}T{18 - (day.day > 9 or day.month > 3)}:00:00" for day in DAYS.repeat(4)]
    )
    return frame.assign(note=np.where(frame.index % 50 == 7, "pd-" + frame.index.astype(str), ""))


def test_bulletins_whose_hour_changes_are_days():
    text, options = provinces().to_csv(index=False), {"count": "totale_casi", "cumulative": True}
    with pytest.raises(ValueError, match="twice") as error:
        read(text, **options)
    frame = read(text, **options, id=advised(error)["id"])
    assert frame["ds"][:60].tolist() == DAYS.tolist()
    assert sorted(matrix(frame)[:, 1:].tolist()) == sorted(COUNTS[:, 1:].tolist())
    assert read("date,n\n2024-01-01 17:00,3", date_format="days")["ds"][0] == pd.Timestamp("2024-01-01")


@pytest.mark.parametrize("seed", range(3))
def test_running_totals_are_differenced_before_they_are_added_up(seed):
    frame = provinces()
    absent = np.random.default_rng(seed).choice(np.arange(8, 230), 5, replace=False)
    options = {"count": "totale_casi", "cumulative": True, "sum": True, "id": "denominazione_regione"}
    with pytest.warns(ReadingWarning, match="5 rows of running totals are absent"):
        found = read(frame.drop(absent).sample(frac=1, random_state=seed).to_csv(index=False), **options)
    rest = frame.drop(absent)
    rises = rest.groupby("codice_provincia")["totale_casi"].diff()
    assert_array_equal(found["y"], rises.groupby([rest["codice_regione"], rest["data"]]).sum(min_count=1))
    with pytest.raises(ValueError, match="sum would jump, and no column says whose total each is"):
        read(rest[["data", "denominazione_regione", "totale_casi"]].to_csv(index=False), **options)


def test_a_part_that_joins_late_counts_only_if_its_total_is_small():
    rows = [f"X,a,{t},{100 + 20 * t}" for t in range(1, 7)] + [f"X,b,{t},2" for t in (3, 4, 5, 6)]
    text = "\n".join(["state,county,t,cases", *rows, "X,c,5,900", "X,c,6,901"])
    with pytest.warns(ReadingWarning, match="'c' in series 'X' starts at 5 with a total of 900"):
        frame = read(text, id="state", sum=True, cumulative=True)
    assert_array_equal(frame["y"], [np.nan, 20, 22, 20, np.nan, 21])


def test_notes_are_no_ids():
    frame = pd.DataFrame({"date": DAYS, "cases": COUNTS[0], "why": ["strike", "late", "late"] + [""] * 57})
    with pytest.warns(ReadingWarning, match="added up to one series.*--id none"):
        assert_array_equal(read(frame.to_csv(index=False), sum=True, freq="D")["y"], COUNTS[0])
    assert_array_equal(read(frame.to_csv(index=False).replace("why", "note"), sum=True)["y"], COUNTS[0])
    with pytest.warns(ReadingWarning, match="57 of 60 rows were left out.*--id none"):
        read(frame.to_csv(index=False), sum=True, id="why")


def notifiable():
    keys = [(area, label) for area in ("EAST", "WEST") for label in ("Fever, acute", "Pox")]
    rows = [
        [area, day.isocalendar().year, day.isocalendar().week, label, y or "", "-", 9, "-", area]
        for (area, label), counts in zip(keys, COUNTS, strict=True)
        for day, y in zip(MONDAYS, counts, strict=False)
    ]
    rows[3][4:6], rows[14][4:6] = ["", "U"], ["", "NN"]
    names = "Reporting Area;Current MMWR Year;MMWR WEEK;Label;Current week;Current week, flag;Previous max"
    frame = pd.DataFrame(rows, columns=[*names.split(";"), "Previous max, flag", "LOCATION1"])
    return frame.assign(sort_order=20210100000 + frame.index)


def test_the_cdcs_notifiable_diseases():
    text = notifiable().to_csv(index=False) + ",,,Plague,,,,,,\n"
    with pytest.warns(ReadingWarning, match="1 of 49 rows were left out because they have no 'Current MMWR"):
        with pytest.raises(ValueError, match="twice") as error:
            read(text)
        frame = read(text, id=advised(error)["id"], blank="zero")
    expected = COUNTS[:, :12].astype(float)
    expected[0, 3] = expected[1, 2] = np.nan
    assert_array_equal(matrix(frame), expected)
    assert frame["ds"][0] == pd.Timestamp("2021-11-28")


def test_ids_that_change_their_letter_case_are_named():
    with pytest.warns(ReadingWarning, match="'EAST' and 'East' differ only in letter case"):
        read("id,t,y\nEAST,1,2\nEAST,2,0\nEast,3,1\nEast,4,1")


@pytest.mark.parametrize(("header", "form"), [("epiyear,epiweek", "{},{}"), ("Epi week", "{}{:02}")])
def test_epidemiological_weeks_ask_for_their_numbering_unless_the_data_settle_it(header, form):
    def table(*weeks):
        return "\n".join([f"{header},cases", *(f"{form.format(*week)},1" for week in weeks)])

    with pytest.warns(ReadingWarning, match="--weeks mmwr"):
        assert read(table((2024, 1), (2024, 2)))["ds"][0] == pd.Timestamp("2024-01-01")
    assert read(table((2024, 1), (2024, 2)), weeks="mmwr")["ds"][0] == pd.Timestamp("2023-12-31")
    assert read(table((2025, 53), (2026, 1)))["ds"][0] == pd.Timestamp("2025-12-28")


def test_the_advice_on_a_police_log_counts_its_incidents():
    rng = np.random.default_rng(0)
    times = DAYS.repeat(COUNTS[0] + 1) + pd.to_timedelta(rng.integers(0, 9, (COUNTS[0] + 1).sum()), unit="h")
    log = pd.DataFrame({"OCCURRED_ON": times, "OFFENSE_CODE": rng.integers(600, 620, len(times))})
    for frame in (log, log.assign(REPORTING_AREA=rng.integers(1, 900, len(times)))):
        with pytest.raises(ValueError, match=r"one event, set sum=True \(--sum\)") as error:
            read(frame.to_csv(index=False))
        assert_array_equal(read(frame.to_csv(index=False), sum=True, **advised(error))["y"], COUNTS[0] + 1)


def test_a_list_of_cases_repeats_its_population():
    cases = pd.DataFrame({"district": "A", "date": DAYS.repeat(COUNTS[1]), "population": 1000})
    options = {"sum": True, "count": "rows", "freq": "D", "exposure": "population"}
    frame = read(cases.to_csv(index=False), **options, gaps="zero")
    assert_array_equal(frame["y"], np.trim_zeros(COUNTS[1]))
    assert set(frame["population"]) == {1000}
    with pytest.raises(ValueError, match=r"differ in their exposure 'population'.*--id"):
        read(cases.assign(population=np.resize([1000, 50], len(cases))).to_csv(index=False), **options)
    with pytest.warns(ReadingWarning, match="added up over rows that all count 1.*--count rows"):
        read(cases.assign(cases=1).to_csv(index=False), **options | {"count": None, "freq": None})


def test_money_is_not_added_up_unasked():
    with pytest.raises(ValueError, match="any of the columns 'pieces', 'value'; set count"):
        read("date,pieces,value\n2024-01-01,3,331\n2024-01-01,2,300", sum=True)
    with pytest.warns(ReadingWarning, match="if it holds money, name the counts among 'crates'"):
        read("date,crates,value\n2024-01-01,3,331\n2024-01-01,2,300", sum=True)

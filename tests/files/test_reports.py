"""Cases by onset and report, and logs whose last step has only begun."""

import io

import numpy as np
import pandas as pd
import pytest
from files.published import read
from pandas.testing import assert_frame_equal

from zmscd._files.options import Options, ReadingWarning
from zmscd._files.reading import read_file

pytestmark = [
    pytest.mark.filterwarnings("error::zmscd._files.options.ReadingWarning"),
    pytest.mark.filterwarnings("ignore:the file ends at"),
]
WEEKLY = {"sum": True, "count": "rows", "freq": "W", "time": "onset", "reported": "report_date"}


def cases(seed=0, n=200):
    rng = np.random.default_rng(seed)
    onset = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 70, n), unit="D")
    report = onset + pd.to_timedelta(rng.poisson(6, n), unit="D")
    return pd.DataFrame({"district": rng.choice(["a", "b"], n), "onset": onset, "report_date": report})


def by_weeks(frame):
    ds, reported = (frame[name].dt.to_period("W").dt.start_time for name in ("onset", "report_date"))
    sizes = frame.groupby([frame["district"], ds, reported]).size()
    return sizes.rename_axis(["unique_id", "ds", "reported"]).reset_index(name="y")


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%G-W%V", "%Y%m%d"])
def test_a_list_of_cases_gives_one_row_for_each_onset_and_report(form):
    frame = read(cases().to_csv(index=False, date_format=form), **WEEKLY)
    assert_frame_equal(frame, by_weeks(cases()), check_like=True, check_dtype=False)


def test_a_table_of_reports_is_sorted_and_its_id_is_found():
    table = by_weeks(cases())
    text = table.sample(frac=1, random_state=0).rename(columns={"unique_id": "where"}).to_csv(index=False)
    assert_frame_equal(read(text, reported="Reported"), table, check_like=True, check_dtype=False)
    with pytest.raises(ValueError, match="twice"):
        read(text + text.splitlines()[-1], reported="reported", id="where")


def test_one_column_settles_the_order_of_day_and_month_for_both():
    frame = read("ds,told,y\n01/02/2024,13/02/2024,1\n02/02/2024,03/02/2024,2", reported="told")
    assert frame["ds"].dt.month.tolist() == frame["reported"].dt.month.tolist() == [2, 2]


def test_a_report_before_its_onset_names_its_line_even_within_a_step():
    text = "onset,report_date\n2024-01-01 09:00,2024-01-01\n2024-01-04 10:00,2024-01-03\n"
    with pytest.raises(ValueError, match="line 3, column 'report_date': the report of 2024-01-03 is before"):
        read(text, **WEEKLY)


@pytest.mark.parametrize("column", ["onset", "report_date"])
def test_cases_without_a_date_are_named(column):
    frame = cases()
    frame.loc[[3, 8], column] = pd.NaT
    with pytest.warns(ReadingWarning, match=f"2 of 200 rows .* no '{column}', first in line 5"):
        assert read(frame.to_csv(index=False), **WEEKLY)["y"].sum() == 198


def test_absent_steps_get_a_row_beside_the_reports():
    text = "ds,reported,y\n1,1,2\n1,3,1\n3,3,4\n3,4,5"
    frame = read(text, reported="reported", gaps="zero")
    assert frame[["ds", "reported", "y"]].to_numpy().tolist() == [
        [1, 1, 2], [1, 3, 1], [2, 2, 0], [3, 3, 4], [3, 4, 5]
    ]  # fmt: skip


def test_two_such_dates_without_the_option_name_it():
    text = cases().to_csv(index=False)
    with pytest.raises(ValueError, match=r"--time onset.*--reported report_date"):
        read(text, sum=True, freq="W")
    with pytest.warns(ReadingWarning, match=r"taken from 'onset' alone.*--reported report_date"):
        read(text, sum=True, freq="W", time="onset")


def log(days, **details):
    text = pd.DataFrame({"date": days, "qty": 1}).to_csv(index=False)
    return read_file(io.StringIO(text), Options(sum=True, freq="W"), **details)


@pytest.mark.filterwarnings("error:the file ends at")
def test_a_last_step_has_only_begun_if_the_logs_habits_promise_another_row():
    daily = pd.date_range("2024-01-01", periods=70)
    log(daily)
    log(pd.bdate_range("2024-01-01", periods=50))
    with pytest.warns(ReadingWarning, match="ends at 2024-03-09, before the end .* the step 2024-03-04"):
        log(daily[:-1].delete(30))  # a holiday is no habit


def test_rows_can_be_amended_before_they_are_added_up():
    days = pd.date_range("2024-01-01", periods=12)
    assert log(days, amend=lambda rows, _: rows.take(rows.steps > 8)).entries.counts.tolist() == [3]
    assert len(log(days, amend=lambda rows, _: rows.take(rows.steps < 0)).entries.counts) == 0


def test_a_spreadsheets_day_numbers_are_dates_whatever_their_columns_are_called():
    frame = cases()
    serials = {name: (frame[name] - pd.Timestamp("1899-12-30")).dt.days for name in ("onset", "report_date")}
    assert_frame_equal(read(frame.assign(**serials).to_csv(index=False), **WEEKLY), by_weeks(frame), False)

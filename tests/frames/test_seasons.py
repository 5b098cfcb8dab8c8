import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zmscd._data.batch import Batch
from zmscd._frames import read_table
from zmscd._frames.calendar_terms import CalendarTerms

HOLIDAYS = pd.offsets.CDay(holidays=["2024-03-13", "2024-04-01"])
HOURS = pd.date_range("2024-03-25", periods=400, freq="h", tz="Europe/Berlin")


def columns(times, terms, n_series=1, freq=None):
    frame = pd.concat([pd.DataFrame({"unique_id": i, "ds": times[i:], "y": 1}) for i in range(n_series)])
    table = read_table(frame, freq=freq)
    terms = CalendarTerms.from_state(json.loads(json.dumps(terms.on_calendar(table.calendar).to_state())))
    batch = Batch(table.batch.counts, table.batch.offsets, calendar=table.calendar)
    values = terms.attach(batch, table.calendar.first, table.calendar.first).chunk(0, n_series).covariates
    return pd.DataFrame(values, columns=terms.names).assign(ds=frame["ds"].array)


@pytest.mark.parametrize("n_series", [1, 4])
@pytest.mark.parametrize(
    ("times", "freq", "length", "spelling", "base"),
    [
        (HOURS, None, None, "%H:00", "00:00"),
        (HOURS, None, 168, "%a_%H:00", "Thu_00:00"),
        (pd.date_range("2024-03-25", periods=60, freq="h", tz="Asia/Kolkata"), None, None, "%H:00", "00:00"),
        (pd.date_range("2024-03-06", periods=40), None, None, "%a", "Mon"),
        (pd.period_range("2024-03-06", periods=40), None, None, "%a", "Thu"),
        (pd.date_range("2024-03-06", periods=40, freq=HOLIDAYS), HOLIDAYS, None, "%a", "Thu"),
        (pd.date_range("2024-03-06", periods=90, freq="bh"), "bh", None, "%H:00", "09:00"),
        (pd.date_range("2024-03-06", periods=90, freq="bh"), "bh", 40, "%a_%H:00", "Mon_09:00"),
        (pd.date_range("1969-03-06", periods=40, freq="ME"), None, None, "%b", "Jan"),
        (pd.period_range("2024-03", periods=40, freq="Q-NOV"), None, None, "Q%q", "Q1"),
    ],
)
def test_dummies_follow_the_local_calendar_and_are_named_by_it(times, freq, length, spelling, base, n_series):
    terms = columns(times, CalendarTerms(length, "dummies"), n_series, freq)
    expected = pd.get_dummies("season_" + terms.pop("ds").dt.strftime(spelling)).drop(
        columns=f"season_{base}"
    )
    assert sorted(terms) == sorted(expected)
    assert_array_equal(terms[expected.columns], expected)


def test_waves_follow_the_local_hour():
    terms = columns(HOURS, CalendarTerms(seasonality="fourier", trend=True), 3)
    assert_allclose(terms["sin_1"], np.sin(2 * np.pi * terms["ds"].dt.hour / 24), atol=1e-12)
    assert terms["trend"].tolist() == [*range(400), *range(399), *range(398)]


def test_saved_terms_without_a_cycle_count_ticks():
    old = CalendarTerms.from_state(
        {"season_length": 24, "seasonality": "dummies", "n_harmonics": 2, "trend": False}
    )
    assert_array_equal(columns(HOURS, old)["season_17"], HOURS.tz_convert("UTC").hour == 17)


@pytest.mark.parametrize("seasonality", ["dummies", "fourier"])
@pytest.mark.parametrize(
    ("freq", "length"), [("D", 7), ("B", 5), ("h", 24), ("h", 168), ("12h", 14), ("MS", 12), ("QS", 4)]
)
@pytest.mark.parametrize("as_periods", [False, True])
def test_numbered_terms_mean_what_they_do_in_format_1(freq, length, seasonality, as_periods):
    times = pd.date_range("2024-03-01", periods=200, freq=freq)
    times = times.to_period(freq.rstrip("S")) if as_periods and freq != "B" else times
    ticks = CalendarTerms.from_state({"season_length": length, "seasonality": seasonality})
    assert_array_equal(columns(times, CalendarTerms(length, seasonality)), columns(times, ticks))


def test_a_dummy_is_also_found_by_its_number():
    calendar = read_table(
        pd.DataFrame({"unique_id": 1, "ds": pd.date_range("2024", periods=9), "y": 1})
    ).calendar
    terms = CalendarTerms(seasonality="dummies").on_calendar(calendar)
    index = terms.index(["mu", *terms.names, "season_Tue_se"])
    values, frame = pd.Series(range(8), index), pd.DataFrame([range(8)], columns=index)
    assert values["season_Wed"] == values["season_2"] == values.loc["season_2"] == values[2:]["season_2"] == 2
    assert values[["season_6", "mu"]].tolist() == frame[["season_6", "mu"]].loc[0].tolist() == [6, 0]
    assert frame.copy()["season_1_se"][0] == frame.loc[0, "season_1_se"] == 7
    assert "season_6" in values and "season_7" not in values
    assert pickle.loads(pickle.dumps(values)).to_dict() == values.to_dict()
    assert "season_Sun" in (values / values).to_frame().T.assign(status="").to_csv()

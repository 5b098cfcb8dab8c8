import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from zmscd._frames import Calendar, continue_index, future_index, index_calendar, long_frame, read_table

INFERRED = [
    "15min",
    "h",
    "6h",
    "D",
    "3D",
    "B",
    "W-MON",
    "W-SAT",
    "2W",
    "MS",
    "ME",
    "2MS",
    "BME",
    "BMS",
    "SMS",
]
INFERRED += ["SME", "QS", "QE-NOV", "YS", "YE-JUN", pd.DateOffset(months=1)]
GIVEN = [
    "WOM-2TUE",
    pd.offsets.LastWeekOfMonth(weekday=4),
    "BQE",
    pd.offsets.CDay(weekmask="Mon Tue Sat", holidays=["2021-03-30"]),
]


def panel(*times):
    parts = [pd.DataFrame({"unique_id": i, "ds": ds, "y": 1}) for i, ds in enumerate(times)]
    return pd.concat(parts, ignore_index=True)


def next_times(table, horizon):
    meta, arrays = table.calendar.to_state()
    calendar = Calendar.from_state(json.loads(json.dumps(meta)), arrays)
    return long_frame(table.layout, table.ids, calendar, {"m": np.ones((len(table.ids), horizon))})["ds"]


@pytest.mark.parametrize("freq", INFERRED + GIVEN, ids=str)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_future_stamps_continue_as_pandas_does(freq, zone):
    times = pd.date_range("2021-03-27", periods=60, freq=freq, tz=zone)
    frame = panel(times[:30], times[5:20])
    given = freq if freq in GIVEN else None
    for rows in (frame, frame[::-1], frame.drop([7, 8, 33])):
        table = read_table(rows, gaps="missing", freq=given)
        assert table.batch.lengths.tolist() == [30, 15]
        future = next_times(table, 30)
        assert future.tolist() == [*times[30:], *times[20:50]]
        assert future.dtype == times.dtype
    alone = index_calendar(times[5:20], 15)
    assert alone.first[0] == table.calendar.first[1] == table.calendar.first[0] + 5
    assert future_index(alone, 5).equals(times[20:25])


@pytest.mark.parametrize(
    "times",
    [
        pd.period_range("2020-01", periods=20, freq="M"),
        pd.period_range("2020-12-01", periods=20, freq="W"),
        pd.period_range("2020", periods=20, freq="2Q"),
        pd.RangeIndex(5, 25),
        pd.Index(np.arange(-13, 87, 5)),
        pd.Index(np.arange(115, 135)),
        pd.date_range("2021-10-30 18:00", periods=20, freq="h", tz="Europe/Berlin"),
        pd.date_range("2021-03-26", periods=20, freq="6h").tz_localize("Europe/Berlin"),
        pd.date_range("2021-03-20", periods=20, tz="UTC").tz_convert("Europe/Berlin"),
        pd.date_range("2018-10-30", periods=20).tz_localize("America/Sao_Paulo", nonexistent="shift_forward"),
        pd.date_range("2021-01-01 09:30", periods=20, tz="+05:30"),
        pd.date_range("1500-01-01", periods=20, freq="MS", unit="s"),
        pd.DatetimeIndex([pd.Timestamp("2020-01-30") + pd.DateOffset(months=n) for n in range(20)]),
        pd.Index(pd.date_range("2020-01-01", periods=20, freq="W").date),
    ],
)
def test_other_kinds_of_time(times):
    assert next_times(read_table(panel(times[:12])), 8).tolist() == times[12:].tolist()
    assert next_times(read_table(panel(times[:12])[::-1]), 8).tolist() == times[12:].tolist()
    assert future_index(index_calendar(times[:12], 12), 8).tolist() == times[12:].tolist()


def test_times_that_outgrow_their_dtype_get_a_wider_one():
    assert next_times(read_table(panel(np.array([126, 127], dtype="i1"))), 1).tolist() == [128]
    years = pd.date_range("2000", periods=5, freq="YS", unit="ns")
    assert next_times(read_table(panel(years)), 1000).iloc[-1].year == 3004


def test_iso_weeks_as_text_cross_week_53():
    table = read_table(panel(["2020-W51", "2020-W52", "2020-W53", "2021-W01"]))
    assert next_times(table, 1).tolist() == [pd.Timestamp.fromisocalendar(2021, 2, 1)]


def test_weekly_series_may_fall_on_different_days():
    mondays, fridays = (pd.date_range("2024-01-01", periods=5, freq=day) for day in ("W-MON", "W-FRI"))
    table = read_table(panel(mondays[:4], fridays[:4]))
    assert next_times(table, 1).tolist() == [mondays[4], fridays[4]]
    assert table.calendar.first[0] == table.calendar.first[1]


@pytest.mark.parametrize("freq", ["W", "MS"])
def test_one_stray_date_does_not_make_the_data_daily(freq):
    times = pd.Series(pd.date_range("2020", periods=30, freq=freq))
    times[10] += pd.Timedelta(days=3)
    with pytest.raises(ValueError, match=f"{times[10].date()}.*breaks the pattern"):
        read_table(panel(times), gaps="zero")
    with pytest.raises(ValueError, match=f"{times[10].date()} does not fall on"):
        read_table(panel(times), freq=freq)
    assert len(read_table(panel(times), gaps="zero", freq="D").batch.counts) > 200


@pytest.mark.parametrize("freq", ["M", "MS", "ME", "1mo"])
def test_a_given_frequency_takes_its_day_from_the_data(freq):
    assert next_times(read_table(panel(["2024-01-31"]), freq=freq), 1)[0] == pd.Timestamp("2024-02-29")


def test_one_date_alone_warns():
    with pytest.warns(UserWarning, match="set freq"):
        read_table(panel(["2024-01-31"]))


@pytest.mark.parametrize(
    ("times", "freq"), [([1, 2], "D"), ([1, 2], 0), (["2024-01-01"], "x"), (["2024-01-01"], 2)]
)
def test_a_bad_frequency(times, freq):
    with pytest.raises(ValueError, match="freq"):
        read_table(panel(times), freq=freq)


@pytest.mark.parametrize(
    ("freq", "length"), [("h", 24), ("D", 7), ("W", 52.1775), ("M", 12), ("Q", 4), ("Y", None)]
)
def test_season_lengths(freq, length):
    periods = pd.period_range("2020", periods=9, freq=freq)
    for index in (periods, periods.to_timestamp()):
        assert index_calendar(index, 9).season_length == pytest.approx(length)


def test_an_irregular_index_gets_positions():
    for index in (None, pd.Index(list("abc")), pd.Index([4, 5, 9]), pd.RangeIndex(3, 0, -1)):
        assert_array_equal(future_index(index_calendar(index, 3), 2), [3, 4])
    with pytest.warns(UserWarning, match="asfreq"):
        calendar = index_calendar(pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-07"]), 3)
    assert_array_equal(future_index(calendar, 2), [3, 4])


def test_new_rows_of_one_series():
    days = pd.date_range("2024", periods=12)
    calendar = index_calendar(days[:5], 5)
    moved, skipped = continue_index(calendar, days[7:9], 2)
    assert (future_index(moved, 1)[0], skipped) == (days[9], 2)
    assert future_index(continue_index(calendar, None, 3)[0], 1)[0] == days[8]
    with pytest.raises(ValueError, match="already has 2024-01-05"):
        continue_index(calendar, days[4:6], 2)
    with pytest.raises(ValueError, match="do not continue"):
        continue_index(calendar, days[[5, 7]], 2)

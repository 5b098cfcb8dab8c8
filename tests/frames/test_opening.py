import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from zmscd._frames import Calendar, index_calendar, long_frame, read_table

HOURS = pd.date_range("2024-03-04", periods=24 * 70, freq="h")
DAYS = pd.date_range("2024-03-04", periods=90)
NIGHTS = HOURS - pd.Timedelta(hours=22)
OPEN = {
    "Mon-Sat": DAYS[DAYS.day_of_week < 6],
    "D sunday-Thu except 2024-03-12, 2024-05-20": DAYS[
        ~DAYS.day_of_week.isin([4, 5]) & ~DAYS.isin(pd.to_datetime(["2024-03-12", "2024-05-20"]))
    ],
    "Mon,Wed": DAYS[DAYS.day_of_week.isin([0, 2])],
    "9-17": HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)],
    "h Mon-Fri": HOURS[HOURS.day_of_week < 5],
    "h Mon-Fri 09:00-12:00,14:00-18:00; Sat 09:00-13:00": HOURS[
        (HOURS.day_of_week < 5) & HOURS.hour.isin([9, 10, 11, 14, 15, 16, 17])
        | (HOURS.day_of_week == 5) & HOURS.hour.isin([9, 10, 11, 12])
    ],
    "h Fri-Sun 22:00-02:00 except 2024-03-10": HOURS[
        (NIGHTS.day_of_week >= 4) & (NIGHTS.hour < 4) & (NIGHTS.normalize() != "2024-03-10")
    ],
    "30min Tue 08:30-10:00": pd.DatetimeIndex(
        [f"{day.date()} {time}" for day in DAYS[1::7] for time in ("08:30", "09:00", "09:30")]
    ),
}


def frame(times):
    return pd.DataFrame({"unique_id": "a", "ds": times, "y": 1})


def continued(table, horizon):
    meta, arrays = table.calendar.to_state()
    calendar = Calendar.from_state(json.loads(json.dumps(meta)), arrays)
    return long_frame(table.layout, table.ids, calendar, {"m": np.ones((1, horizon))})["ds"].tolist()


@pytest.mark.parametrize("freq", OPEN)
@pytest.mark.parametrize("zone", [None, "America/Chicago"])
def test_closed_steps_are_skipped(freq, zone):
    times = OPEN[freq].tz_localize(zone, nonexistent="NaT").dropna()
    if zone and freq == "h Mon-Fri":
        assert len(times) == len(OPEN[freq])  # the clock changes on a Sunday
    half = len(times) // 2
    for rows in (frame(times[:half]), frame(times[:half])[::-1]):
        table = read_table(rows, freq=freq)
        assert len(table.batch.counts) == half
        assert continued(table, len(times) - half) == times[half:].tolist()
    ticks = table.calendar.first[0] + np.arange(len(times))
    assert_array_equal(table.calendar.local_times(ticks), times.tz_localize(None))


@pytest.mark.parametrize(
    "offset",
    [
        pd.offsets.BusinessHour(),
        pd.offsets.CustomBusinessHour(
            start="08:00", end="12:00", weekmask="Mon Sat", holidays=["2024-03-09"]
        ),
    ],
)
def test_business_hours_of_pandas(offset):
    times = pd.date_range("2024-03-04", periods=100, freq=offset)
    assert continued(read_table(frame(times[:30]), freq=offset), 70) == times[30:].tolist()


@pytest.mark.parametrize(
    "freq", ["Mon-Sax", "h 9-25", "h 9-17,16-18", "W Mon", "D 9-17", "B except soon", "h 9-17 x"]
)
def test_faulty_opening_times(freq):
    with pytest.raises(ValueError, match="opening times such as"):
        read_table(frame(DAYS), freq=freq)


def test_a_time_outside_the_opening_hours_is_named():
    with pytest.raises(ValueError, match=r"2024-03-04 17:00:00 does not fall on .*Mon-Sun 09:00-17:00"):
        read_table(frame(HOURS[9:18]), freq="h 9-17")


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (pd.date_range("2021-10-29", periods=99, freq="h", tz="Europe/Berlin"), 3600),
        (pd.date_range("2021-03-20", periods=99, freq="h", tz="Asia/Kolkata"), 3600),
        (pd.date_range("2021-03-20 08:00", periods=30, tz="Europe/Berlin"), 86400),
        (pd.bdate_range("2021-03-20", periods=30, freq="C", holidays=["2021-04-02"]), 86400),
        (pd.date_range("2021-03-20", periods=30, freq="W-SAT"), 7 * 86400),
        (pd.date_range("2021-03-20", periods=30, freq="ME"), 2629746),
        (pd.period_range("2021-03-20", periods=30, freq="W"), 7 * 86400),
        (pd.period_range("1950", periods=30, freq="Q-NOV"), 3 * 2629746),
    ],
)
def test_local_times_and_the_length_of_a_step(times, seconds):
    calendar = index_calendar(times[:12], 12)
    wall = times.start_time if isinstance(times, pd.PeriodIndex) else times.tz_localize(None)
    local = calendar.local_times(calendar.first[0] + np.arange(len(times)))
    assert local.dtype == "M8[s]"
    assert_array_equal(local, wall)
    assert calendar.step_seconds == pytest.approx(seconds)


def test_integer_times_have_no_clock():
    calendar = index_calendar(None, 5)
    assert calendar.local_times(np.arange(3)) is None
    assert calendar.step_seconds is None


@pytest.mark.parametrize(
    ("freq", "named"),
    [
        ("Mon-Sat", "Mon-Sat"),
        ("9-17", "h Mon-Sun 09:00-17:00"),
        ("h Mon-Fri 09:00-12:00,14:00-18:00; Sat 09:00-13:00",) * 2,
        ("30min Tue 08:30-10:00",) * 2,
    ],
)
def test_the_error_about_gaps_names_the_opening_times(freq, named):
    for times in (OPEN[freq], OPEN[freq].delete([4, 9])):
        with pytest.raises(ValueError, match=f'freq="{named}" skips the closed steps'):
            read_table(frame(times))


def test_a_few_gaps_are_not_taken_for_opening_times():
    for times in (DAYS[:12].delete(6), DAYS.delete([6, 13]), HOURS[:60].delete([3, 30])):
        with pytest.raises(ValueError, match=r"set freq if the step is wrong$"):
            read_table(frame(times))

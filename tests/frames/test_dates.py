import os

import numpy as np
import pandas as pd
import pytest

from zmscd._frames import Layout, dates, long_frame, read_future, read_table
from zmscd._frames.dates import AmbiguousDateError, DateError, parse_dates

DAYS = pd.date_range("2023-01-01", periods=365, unit="us")
STAMPS = pd.date_range("2019-04-28", periods=400, freq="97min", unit="us")
OF_DAYS = ["%a {}/{}/%Y", "{}.{}.%Y.", "{} {} %Y", "00:00 {}/{}/%Y", "%A, {}-{}-%y", "{}. {}. %Y", "{}/{} %Y"]
OF_STAMPS = [
    "{}/{}/%Y %I:%M:%S %p",
    "%H:%M {}.{}.%Y",
    "{}/{}/%y, %H:%M:%S.%f",
    "{}/{}/%Y:%H:%M",
    " {}/{}/%Y  %H:%M",
]


def written(times, spelling):
    """Windows has its own flag for a number without its leading zero."""
    return times.strftime(spelling.replace("%-", "%#") if os.name == "nt" else spelling).tolist()


@pytest.fixture
def read_alone(monkeypatch):
    """The texts that were not parsed in bulk."""
    texts, read = [], dates._read_date
    monkeypatch.setattr(dates, "_read_date", lambda text, order: texts.append(text) or read(text, order))
    return texts


@pytest.mark.parametrize("spelling", OF_DAYS + OF_STAMPS)
@pytest.mark.parametrize("parts", [("%d", "%m"), ("%m", "%d"), ("%-d", "%-m")])
def test_one_order_for_the_whole_column(spelling, parts, read_alone):
    times = DAYS if spelling in OF_DAYS else STAMPS
    texts = written(times, spelling.format(*parts))
    assert parse_dates(texts, dayfirst="d" in parts[0]).equals(times)
    assert len(read_alone) < 40
    assert parse_dates(texts).equals(times)
    assert parse_dates(texts[40:42], dayfirst="d" in parts[0]).equals(times[40:42])


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%dT%H:%M:%S", "%H:%M %Y/%m/%d", "%d %b %Y %H:%M", "%a, %B %-d, %Y %-I:%M %p", "%d-%b-%y %H:%M"],
)
def test_spellings_without_a_doubt_are_parsed_in_bulk(spelling, read_alone):
    texts = written(STAMPS, spelling)
    assert parse_dates(texts, dayfirst=True).equals(STAMPS)
    assert len(read_alone) < 120
    assert parse_dates(texts, date_format=spelling.replace("%-", "%")).equals(STAMPS)


def test_a_weekday_settles_the_order():
    assert parse_dates(["Mon 02/01/2023"])[0] == pd.Timestamp("2023-01-02")
    with pytest.raises(AmbiguousDateError, match="02 January 2023 or 01 February 2023"):
        parse_dates(["00:00 02/01/2023"])


@pytest.mark.parametrize("text", ["30/02/2023", "02/13/2023", "2023/13/01", "now", "02x01x2023", "1\0"])
def test_the_faulty_text_is_found(text):
    texts = DAYS.strftime("%d/%m/%Y").tolist()
    with pytest.raises(DateError, match="is not a date") as caught:
        parse_dates([*texts[:200], text, *texts[200:]])
    assert caught.value.place == 200


@pytest.mark.parametrize(
    ("spelling", "zone"),
    [
        ("%a %b %d %Y %H:%M:%S GMT+0100 (Central European Time)", "+01:00"),
        ("%Y-%m-%d %H:%M UTC+01:00", "+01:00"),
        ("%d/%m/%Y %I:%M %p GMT-5", "-05:00"),
        ("%Y/%m/%d %H:%M:%S+00", "UTC"),
        ("%Y-%m-%dT%H:%M:%SZ", "UTC"),
        ("%Y-%m-%d %H:%M+11", "+11:00"),
        ("%a %b %d %H:%M:%S +0530 %Y", "+05:30"),
        ("%Y%m%dT%H%M-0330", "-03:30"),
    ],
)
def test_offsets(spelling, zone):
    for n in (1, 400):
        assert parse_dates(STAMPS[:n].strftime(spelling).tolist()).equals(STAMPS[:n].tz_localize(zone))


@pytest.mark.parametrize("zone", ["Europe/Paris", "America/Toronto", "Australia/Lord_Howe"])
def test_hours_across_a_clock_change(zone):
    times = pd.date_range("2024-03-01", periods=1200, freq="h", tz=zone)
    read = parse_dates([time.isoformat() for time in times])
    assert (read == times).all()
    assert np.array_equal(read.hour, times.tz_convert("UTC").hour if "Howe" in zone else times.hour)


@pytest.mark.parametrize("freq", ["D", "h"])
@pytest.mark.parametrize("zone", ["Europe/London", "America/Denver"])
def test_new_rows_with_other_offsets_continue_the_fit(freq, zone):
    change = pd.Timestamp("2024-03-31" if "London" in zone else "2024-03-10")
    times = pd.date_range(change - 12 * pd.Timedelta(1, freq), periods=30, freq=freq, tz=zone)
    frame = pd.DataFrame(
        {"unique_id": "a", "ds": [time.isoformat() for time in times], "y": 1, "x": range(30)}
    )
    for cut in (8, 13, 20):
        fitted = read_table(frame[:cut], Layout(covariates=("x",)))
        for end in (cut + 1, 30):
            table = read_table(frame[cut:end], after=(fitted.ids, fitted.calendar))
            assert table.batch.lengths.tolist() == [end - cut]
        assert read_future(frame[cut:], fitted.layout, fitted.ids, fitted.calendar, 9)[0][0, -1, 0] == cut + 8
    following = long_frame(table.layout, table.ids, table.calendar, {"m": np.ones((1, 1))})["ds"][0]
    assert following.tz_localize(None) == times[-1].tz_localize(None) + pd.Timedelta(1, freq)

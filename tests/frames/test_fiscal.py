"""Fiscal months against pandas' fiscal years, and as a known exposure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zmscd
from zmscd import AutoZM, Panel, ZeroModifiedPoisson
from zmscd._frames import Layout, read_table

pytestmark = pytest.mark.filterwarnings("error:.*fiscal month", "ignore::zmscd.FitWarning")


def months(weeks=(4, 4, 5) * 4, weekday=5, month=12, rule="nearest", long=-1, first_year=2019, n_years=8):
    """Return each month's first day and its weeks."""
    year = pd.offsets.FY5253(weekday=weekday, startingMonth=month, variation=rule)
    ends = pd.date_range(f"{first_year}-{month}-08", periods=n_years + 1, freq=year)
    lengths = np.tile(weeks, (n_years, 1))
    lengths[:, long] += np.diff(ends).astype("m8[W]").astype(int) - 52
    lengths = lengths.ravel()
    return ends[0] + pd.to_timedelta(1 + 7 * (lengths.cumsum() - lengths), unit="D"), lengths


def frame_of(dates, counts, name="a"):
    return pd.DataFrame({"unique_id": name, "ds": dates, "y": counts})


def following(dates, n, **options):
    calendar = read_table(frame_of(dates, np.nan), Layout(), **options).calendar
    return calendar.clock.to_pandas(calendar.instants(calendar.future_ticks(n)))


@pytest.mark.parametrize("weeks", [(4, 4, 5) * 4, (4, 5, 4) * 4, (5, 4, 4) * 4, (4,) * 13])
def test_two_53rd_weeks_show_the_calendar(weeks):
    rng = np.random.default_rng(sum(weeks[:2]) * weeks[0])
    for rule, by_end in (("nearest", False), ("last", True)):
        starts, lengths = months(weeks, 5, int(rng.integers(1, 13)), rule, first_year=1990, n_years=40)
        dates = starts + pd.to_timedelta((7 * lengths - 1) * by_end, unit="D")
        found = following(dates[rng.integers(12) : 360], 100)
        assert found.tolist() == dates[360:460].tolist()


def test_a_given_calendar_holds_where_the_dates_leave_it_open():
    starts, _ = months((4, 5, 4) * 4, month=1, first_year=2019)
    assert following(starts[3:33], 40, freq="4-5-4 Sat nearest Jan").tolist() == starts[33:73].tolist()
    with pytest.warns(UserWarning, match="no 53rd week"):
        following(starts[3:33], 1)
    early, _ = months((5, 4, 4) * 4, month=9, rule="last", long=2)
    assert following(early[:8], 70, freq="5-4-4 Sat last Sep extra 3").tolist() == early[8:78].tolist()
    with pytest.raises(ValueError, match="neither the first nor the last days"):
        following(starts[:30], 1, freq="4-4-5 Sat nearest Jan")


def test_counts_that_contradict_the_lengths_are_named():
    starts, lengths = months(weekday=6, first_year=2020, n_years=3)
    frame = frame_of(starts + pd.to_timedelta(7 * lengths - 1, unit="D"), 50 * lengths)  # Sundays that end
    with pytest.warns(UserWarning, match=r"no 53rd week|ends, set freq=") as caught:
        read_table(frame, Layout())
    advised = str(caught[-1].message).split('"')[1]
    assert_allclose(read_table(frame, Layout(), freq=advised).calendar.exposed(None), lengths * 12 / 52)


def test_dates_that_fit_no_calendar_get_no_advice_to_take_them_as_weeks():
    dates = pd.Timestamp("2021-01-03") + pd.to_timedelta(
        np.cumsum([4, 4, 4, 5, 5, 4, 4, 4, 4, 5, 4]), unit="W"
    )
    with pytest.raises(ValueError, match=r"about a month apart.*lengths as the exposure"):
        following(dates, 1)


def test_the_length_is_the_exposure_in_fits_updates_and_saved_models(tmp_path):
    starts, lengths = months()
    frame = frame_of(starts, np.random.default_rng(0).poisson(6 * lengths))
    plain = frame.assign(ds=np.arange(len(frame)), weeks=lengths * 12 / 52)
    fiscal = Panel(ZeroModifiedPoisson(), freq="4-4-5 Sat nearest Dec").fit(frame[:50])
    known = Panel(ZeroModifiedPoisson(), exposure="weeks").fit(plain[:50]).update(plain[50:60])
    zmscd.save(fiscal, tmp_path / "model.zmscd")
    found = zmscd.load(tmp_path / "model.zmscd").update(frame[50:60]).predict(24)
    assert found["ds"].tolist() == starts[60:84].tolist()
    assert_allclose(found.iloc[:, 2], known.predict(24, X=plain[60:84]).iloc[:, 2])


def test_autozm_its_groups_and_a_single_series_follow_the_lengths():
    starts, lengths = months()
    rng = np.random.default_rng(1)
    frame = pd.concat(frame_of(starts[:72], rng.poisson(100 * lengths[:72]), name) for name in "abc")
    panel = Panel(AutoZM(season_length=None), groups=[]).fit(frame)
    assert_allclose(panel.forecast(12).mean(), np.tile(100 * lengths[72:84], (3, 1)), rtol=0.05)
    assert_allclose(panel.forecast(12, by=[]).mean()[0], 300 * lengths[72:84], rtol=0.05)
    alone = ZeroModifiedPoisson().fit(frame[:72].set_index("ds")["y"]).predict(12)
    assert_allclose(alone, 100 * lengths[72:84], rtol=0.05)
    assert alone.index.tolist() == starts[72:84].tolist()

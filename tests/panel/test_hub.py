"""The hubverse's quantile layout, against FluSight's description of it and against ``predict``."""

import datetime as dt

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from zmscd import AutoZM, FitWarning, Panel, ZeroModifiedPoisson, hub_table
from zmscd._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")

COLUMNS = "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
LEVELS = "0.01 0.025 0.05 0.1 0.15 0.2 0.25 0.3 0.35 0.4 0.45 0.5 0.55 0.6 0.65 0.7 0.75 0.8 0.85 0.9 0.95"
LEVELS = [*LEVELS.split(), "0.975", "0.99"]
WEEKS = pd.date_range(end="2023-11-11", periods=30, freq="W-SAT")
ROWS = pd.DataFrame(
    {
        "unique_id": np.repeat(["01", "02", "10"], 30),
        "ds": np.tile(WEEKS, 3),
        "y": np.random.default_rng(0).poisson(np.repeat([3.0, 20, 90], 30)),
        "region": np.repeat(["south", "west", "south"], 30),
    }
)
FLU = {"target": "wk inc flu hosp"}


@pytest.fixture(scope="module")
def panel():
    return Panel(AutoZM(), groups=["region"]).fit(ROWS)


def alone(rows, **options):
    return Panel(ZeroModifiedPoisson(), **options).fit(rows)


def quantiles_of(panel, horizon, **options):
    return panel.predict(horizon, quantiles=list(map(float, LEVELS)), **options).filter(like="-q-").to_numpy()


def test_the_table_is_as_flusight_describes_it(panel):
    table = hub_table(panel, 4, **FLU, total_location="US")
    header, *lines = table.to_csv(index=False).splitlines()
    assert header == COLUMNS
    assert [line.rpartition(",")[0] for line in lines] == [
        f"2023-11-18,wk inc flu hosp,{horizon},{date},{location},quantile,{level}"
        for location in ("01", "02", "10", "US")
        for horizon, date in enumerate(["2023-11-18", "2023-11-25", "2023-12-02", "2023-12-09"])
        for level in LEVELS
    ]
    values = table["value"].to_numpy().reshape(-1, 23)
    assert_array_equal(values, np.vstack([quantiles_of(panel, 4), quantiles_of(panel, 4, by=[])]))
    assert values.dtype == np.int64 and values.min() >= 0 and np.diff(values).min() >= 0


@pytest.mark.parametrize(
    ("date", "first"), [("2023-11-25", -1), (dt.date(2023, 11, 11), 1), (pd.Timestamp("2023-11-04"), 2)]
)
def test_horizons_count_from_the_reference_date(panel, date, first):
    table = hub_table(panel, 3, **FLU, reference_date=date, quantiles=0.5, ids="02")
    assert table["horizon"].tolist() == [first, first + 1, first + 2]
    assert (table["target_end_date"] - table["reference_date"] == table["horizon"] * dt.timedelta(7)).all()


def test_weeks_dated_by_their_first_day_or_as_periods_get_their_last():
    expected = hub_table(alone(ROWS), 2, **FLU)
    sundays = alone(ROWS.assign(ds=ROWS["ds"] - pd.Timedelta(days=6)))
    with pytest.warns(FitWarning, match="2023-11-12 is written as its last day, 2023-11-18"):
        assert_frame_equal(hub_table(sundays, 2, **FLU, reference_date="2023-11-18"), expected)
    assert_frame_equal(hub_table(alone(ROWS.assign(ds=ROWS["ds"].dt.to_period("W-SAT"))), 2, **FLU), expected)


def test_a_series_that_ends_early_gets_the_same_dates_and_one_without_a_fit_none():
    rows = ROWS.assign(y=ROWS["y"].where(ROWS["unique_id"] != "01"), x=np.arange(90) % 3).drop([88, 89])
    times = pd.date_range(WEEKS[-2], periods=4, freq="W-SAT")
    X = pd.DataFrame({"unique_id": np.repeat(["01", "02", "10"], 4), "ds": np.tile(times, 3), "x": range(12)})
    panel = alone(rows, covariates=["x"])
    with pytest.warns(FitWarning, match=r"1 of 3 locations \('01'\) have no forecast"):
        table = hub_table(panel, 2, **FLU, X=X)
    assert table.groupby("location")["horizon"].unique().map(list).to_dict() == {"02": [0, 1], "10": [0, 1]}
    expected = [quantiles_of(panel, 2, X=X, ids="02"), quantiles_of(panel, 4, X=X, ids="10")[2:]]
    assert_array_equal(table["value"], np.ravel(expected))


def test_locations_can_be_groups_several_columns_or_a_lone_series(panel):
    def locations(panel, **options):
        return hub_table(panel, 1, **FLU, quantiles=0.5, **options)["location"].tolist()

    assert locations(panel, by="region", total_location="US") == ["south", "west", "US"]
    assert locations(panel, by=[], total_location="US") == ["US"]
    assert locations(panel, ids=["10", "01"]) == ["10", "01"]
    assert locations(alone(ROWS, id_col=["region", "unique_id"])) == ["south/01", "south/10", "west/02"]
    assert locations(alone(ROWS[:30][["ds", "y"]], id_col=None), total_location="DE") == ["DE"]
    assert_array_equal(
        hub_table(panel, 2, **FLU, by="region")["value"], quantiles_of(panel, 2, by="region").ravel()
    )


def test_polars_and_dask_give_the_same_table():
    expected = hub_table(alone(ROWS), 2, **FLU)
    table = hub_table(alone(pl.from_pandas(ROWS)), 2, **FLU)
    assert table["target_end_date"].dtype == pl.Date
    assert table.write_csv() == expected.to_csv(index=False, lineterminator="\n")
    assert_frame_equal(hub_table(alone(dd.from_pandas(ROWS, npartitions=2)), 2, **FLU), expected)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"reference_date": "2023-11-15"}, "first step after the counts has the date 2023-11-18"),
        ({}, {"reference_date": "2024-11-16"}, "not the date of a step"),
        ({}, {"reference_date": "11/18/2023"}, "a date such as"),
        ({}, {"total_location": "US"}, r"AutoZM with .* groups=\[\]"),
        ({}, {"total_location": "10"}, "count them twice"),
        ({}, {"target": ""}, "target must be"),
        ({}, {"quantiles": []}, "at least one quantile"),
        ({"y": np.nan}, {}, "No location has a forecast"),
        ({"ds": np.arange(90) % 30}, {}, "times are integers"),
        ({"ds": np.tile(pd.date_range("2023", periods=30, freq="h"), 3)}, {}, "add the counts up to days"),
        ({"ds": ROWS["ds"] + pd.to_timedelta(np.arange(90) // 60, "D")}, {}, "different days"),
    ],
)
def test_what_no_hub_would_take_is_refused(change, options, words):
    panel = alone(ROWS.assign(**change))
    with pytest.raises(ValueError, match=words):
        hub_table(panel, 2, **FLU | options)


def test_the_command_line_declares_the_whole_panel_and_keeps_leading_zeros(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ROWS.drop(columns="region").to_csv("in.csv", index=False)
    hub = ["--horizon", "2", "--format", "hub", "--target", FLU["target"], "--total-location", "US"]
    expected = hub_table(Panel(AutoZM(), groups=[]).fit(ROWS), 2, **FLU, total_location="US")
    for source in (["in.csv", "--auto", "--save", "m.zmscd"], ["m.zmscd", "--reference-date", "2023-11-18"]):
        assert main(["forecast", *source, *hub]) == 0
        assert capsys.readouterr().out == expected.to_csv(index=False, lineterminator="\n")
    for flags, words in (
        (hub, "by --auto with the whole as a group"),
        (hub[:4], "needs --target"),
        ([*hub, "--total"], "--total does not go with"),
        ([*hub[:2], *hub[4:]], "--target needs --format hub"),
    ):
        assert main(["forecast", "in.csv", *flags]) != 0
        assert words in capsys.readouterr().err

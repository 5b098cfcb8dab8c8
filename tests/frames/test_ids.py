"""Ids of several columns, frames in any order, and a common end."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from zmscd._frames import (
    Layout,
    ids_from_state,
    ids_to_state,
    long_frame,
    merge_series,
    read_future,
    read_table,
)
from zmscd._frames.ids import as_ids, locate_ids
from zmscd._util.threads import Threads

BACKENDS = [
    lambda frame: frame,
    pl.from_pandas,
    lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
]
PLACES = Layout(id=["province", "country"])
KEYS = [(None, "Chile"), (None, "France"), ("Alberta", "Canada"), ("Reunion", "France")]


def places(keys=KEYS, days=range(3)):
    rows = [
        (*key, pd.Timestamp(2024, 1, 1 + day), 10 * i + day) for i, key in enumerate(keys) for day in days
    ]
    return pd.DataFrame(rows, columns=["province", "country", "ds", "y"])


def tuples(ids):
    return [tuple(None if pd.isna(part) else part for part in key) for key in ids]


def series_of(table):
    return [part.tolist() for part in np.split(table.batch.counts, table.batch.offsets[1:-1])]


def one_step(table):
    return long_frame(table.layout, table.ids, table.calendar, {"m": np.ones((len(table.ids), 1))})


@pytest.mark.parametrize("convert", BACKENDS)
@pytest.mark.parametrize("kind", [object, "string", "category"])
@pytest.mark.parametrize("n_days", [3, 30])
def test_an_id_of_two_columns_of_which_one_is_often_empty(convert, kind, n_days):
    frame = places(days=range(n_days)).astype({"province": kind})
    for rows in (frame, frame.sample(frac=1, random_state=0), frame.sort_values("ds")):
        table = read_table(given := convert(rows), PLACES)
        assert tuples(table.ids) == KEYS
        assert series_of(table) == [list(range(10 * i, 10 * i + n_days)) for i in range(4)]
        result = one_step(table)
        if isinstance(result, pd.DataFrame):
            assert result["province"].dtype == given["province"].dtype
        else:
            result = result.to_pandas()
        assert tuples(result[["province", "country"]].to_numpy()) == KEYS
    meta, arrays = ids_to_state(table.ids)
    pd.testing.assert_index_equal(ids_from_state(json.loads(json.dumps(meta)), arrays), table.ids)
    assert Layout.from_state(json.loads(json.dumps(table.layout.to_state()))) == table.layout


@pytest.mark.parametrize("convert", BACKENDS)
def test_integers_beside_empty_cells_stay_integers(convert):
    frame = places().assign(province=pd.array([None] * 6 + [2**60 + 1] * 6, dtype="Int64"))
    result = one_step(read_table(convert(frame), PLACES))
    assert pa.array(result["province"]).to_pylist() == [None, None, 2**60 + 1, 2**60 + 1]


@pytest.mark.parametrize("ids", [["a", "ab", "é", "𝛌"], ["a", "𝛌", "é"], ["a", "b", "a"], [1, 2, 10]])
def test_objects_are_sorted_whether_or_not_they_come_in_order(ids):
    column = pd.Series(ids, dtype=object).repeat(5)
    table = read_table(pd.DataFrame({"unique_id": column, "ds": np.arange(len(column)), "y": 1}), gaps="zero")
    assert table.ids.tolist() == sorted(set(ids))


def test_a_row_needs_some_id():
    with pytest.raises(ValueError, match="row 3 has no value in column 'province' or 'country'"):
        read_table(places([("a", "b"), (None, None)]), PLACES)


def test_new_rows_find_their_tuples():
    fitted = read_table(places(), PLACES)
    after = (fitted.ids, fitted.calendar)
    table = read_table(places([("Mayotte", "France"), (None, "France")], [3]), PLACES, after=after)
    assert table.known.tolist() == [1, -1]
    ids, _, old, new = merge_series(*after, table)
    assert tuples(ids) == [*KEYS[:3], ("Mayotte", "France"), KEYS[3]]
    assert (old.tolist(), new.tolist()) == ([0, 1, 2, 4], [1, 3])
    no_provinces = places(KEYS[:2], [3]).assign(province=np.nan)
    assert read_table(no_provinces, PLACES, after=after).known.tolist() == [0, 1]
    assert locate_ids(ids, as_ids([(np.nan, "France"), ("Lyon", "France")], ids)).tolist() == [1, -1]
    blank = read_table(places().fillna({"province": ""}), PLACES).ids
    assert locate_ids(fitted.ids, blank).tolist() == locate_ids(blank, fitted.ids).tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="a value for each of"):
        as_ids(["France"], ids)


def test_future_values_find_their_tuples():
    fitted = read_table(places().assign(x=1.0), Layout(id=PLACES.id, covariates=("x",)))
    future = places(days=[3]).assign(x=[1.0, 2, 3, 4])[::-1]
    assert read_future(future, fitted.layout, fitted.ids, fitted.calendar, 1)[0].ravel().tolist() == [
        1,
        2,
        3,
        4,
    ]


@pytest.mark.parametrize("convert", BACKENDS)
@pytest.mark.parametrize("kind", [object, "string[pyarrow]", "category", "int16"])
@pytest.mark.parametrize("freq", ["D", "MS"])
def test_a_ragged_frame_sorted_by_time_gives_the_same_table(convert, kind, freq):
    random, times = np.random.default_rng(1), pd.date_range("2020", periods=40, freq=freq)
    spans = np.sort(random.integers(0, 41, (300, 2))) + np.array([0, 1])
    series, steps = np.nonzero((np.arange(40) >= spans[:, :1]) & (np.arange(40) < spans[:, 1:]))
    ids = pd.Series(series if kind == "int16" else [f"item {'x' * (i % 19)}{i}" for i in series]).astype(kind)
    frame = pd.DataFrame({"unique_id": ids, "ds": times[steps], "y": random.poisson(3, len(steps))})
    frame[["a", "b"]] = random.normal(size=(len(frame), 2))
    by_time, layout = frame.sort_values("ds", kind="stable"), Layout(covariates=("a", "b"))
    expected = frame.sort_values(["unique_id", "ds"])
    for rows in (by_time, pd.concat([day for _, day in by_time.groupby("ds")]), by_time[::-1]):
        table = read_table(convert(rows), layout)
        assert table.ids.tolist() == expected["unique_id"].unique().tolist()
        assert_array_equal(table.batch.counts, expected["y"])
        assert_array_equal(table.batch.covariates, expected[["a", "b"]])


def test_more_ids_than_the_first_hash_table_holds():
    ids = np.tile(np.random.default_rng(0).permutation(20_000), 2)
    table = read_table(
        pd.DataFrame({"unique_id": ids.astype(str), "ds": np.arange(40_000) // 20_000, "y": ids})
    )
    assert_array_equal(table.batch.counts, np.repeat(table.ids.astype(int), 2))


def log(**days):
    rows = [(name, pd.Timestamp(2024, 1, day), 5) for name, own in days.items() for day in own]
    return pd.DataFrame(rows, columns=["unique_id", "ds", "y"])


def test_a_common_end():
    frame = log(live=[1, 2, 4], old=[1, 2])
    (note,) = read_table(frame, gaps="zero").notes
    assert "1 of 2 stop before 2024-01-04, such as 'old' at 2024-01-02" in note
    assert not read_table(frame, gaps="zero", end="own").notes
    table = read_table(frame, gaps="zero", end="common")
    assert (series_of(table), table.notes) == ([[5, 5, 0, 5], [5, 5, 0, 0]], ())
    table = read_table(
        frame.assign(x=[1.0, 2, 3, 4, 5]), Layout(covariates=("x",)), gaps="missing", end="common"
    )
    assert_array_equal(table.batch.counts[4:], [5, 5, np.nan, np.nan])
    assert table.batch.covariates.ravel().tolist() == [1, 2, 3, 3, 4, 5, 5, 5]
    with pytest.raises(ValueError, match=r"'old' has no row for 1 .* the common end, 2024-01-03.*gaps="):
        read_table(log(live=[1, 2, 3], old=[1, 2]), end="common")
    with pytest.raises(ValueError, match="end must be"):
        read_table(frame, end="last")


def test_a_common_end_continues_series_without_a_new_row():
    fitted = read_table(log(b=[1, 2], c=[1, 2]))
    table = read_table(log(a=[3], c=[4]), gaps="zero", end="common", after=(fitted.ids, fitted.calendar))
    assert (table.ids.tolist(), table.known.tolist()) == (["a", "b", "c"], [-1, 0, 1])
    assert series_of(table) == [[5, 0], [0, 0], [0, 5]]
    assert len(set(table.calendar.last)) == 1


@pytest.mark.parametrize("kind", ["string[pyarrow]", object, "int32"])
@pytest.mark.parametrize("freq", ["D", "MS"])
def test_threads_share_the_reading(kind, freq, monkeypatch):
    monkeypatch.setattr("zmscd._util.threads._FEWEST_ROWS", 0)
    ids = pd.Series(np.repeat(np.random.default_rng(0).permutation(50), 70)).astype(kind)
    times = np.tile(pd.date_range("2020", periods=70, freq=freq), 50)
    frame = pd.DataFrame({"unique_id": ids, "ds": times, "y": np.arange(3500)})
    table, expected = read_table(frame, threads=Threads(3)), frame.sort_values(["unique_id", "ds"])
    assert_array_equal(table.batch.counts, expected["y"])
    result = long_frame(table.layout, table.ids, table.calendar, {"m": np.ones((50, 70))})
    pd.testing.assert_series_equal(result["unique_id"], expected["unique_id"], check_index=False)
    with pytest.raises(ValueError, match="has no row for 1 of"):
        read_table(frame.drop(3490), threads=Threads(3))

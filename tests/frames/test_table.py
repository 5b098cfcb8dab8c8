import json
import tracemalloc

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

BACKENDS = [lambda frame: frame, pl.from_pandas, pa.Table.from_pandas, lambda f: pl.from_pandas(f).lazy()]
ID_TYPES = [object, "string[python]", "string[pyarrow]", "category", pd.ArrowDtype(pa.string())]


def sales(**columns):
    days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-02", "2024-01-03"])
    return pd.DataFrame({"unique_id": list("aaabb"), "ds": days, "y": [1, 0, 2, 5, 6], **columns})


def series_of(table):
    return [part.tolist() for part in np.split(table.batch.counts, table.batch.offsets[1:-1])]


def forecast_frame(table, horizon=2):
    return long_frame(table.layout, table.ids, table.calendar, {"m": np.ones((len(table.ids), horizon))})


@pytest.mark.parametrize("convert", BACKENDS)
@pytest.mark.parametrize("id_type", ID_TYPES)
@pytest.mark.parametrize("rows", [[0, 1, 2, 3, 4], [3, 4, 0, 1, 2], [4, 2, 0, 3, 1], [0, 1, 3, 2, 4]])
def test_order_backend_and_id_type_change_nothing(convert, id_type, rows):
    frame = sales(x=np.arange(5.0), e=np.arange(1, 6)).astype({"unique_id": id_type}).iloc[rows]
    table = read_table(convert(frame), Layout(covariates=("x",), exposure="e"))
    assert table.ids.tolist() == ["a", "b"]
    assert series_of(table) == [[1, 0, 2], [5, 6]]
    assert_array_equal(table.batch.covariates[:, 0], np.arange(5))
    assert_array_equal(table.batch.exposure, np.arange(1, 6))
    assert_array_equal(table.calendar.last - table.calendar.first, [2, 1])


@pytest.mark.parametrize("id_type", [*ID_TYPES, "int8", "uint64", "Int32", "float64"])
@pytest.mark.parametrize("seed", range(3))
def test_runs_of_any_length_match_groupby(id_type, seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 70, 60)
    ids = pd.Series(np.repeat(rng.permutation(120)[:60], lengths))
    ids = (ids.map(str) if id_type in ID_TYPES else ids).astype(id_type)
    frame = pd.DataFrame({"unique_id": ids, "ds": np.concatenate([np.arange(n) for n in lengths])})
    frame["y"] = rng.poisson(3, len(frame))
    frame = pd.concat([frame[:777], frame[777:]])[3:]  # Arrow columns get two chunks and an offset
    expected = frame.groupby("unique_id", observed=True)["y"].agg(list)
    for rows in (frame, frame.sample(frac=1, random_state=seed)):
        table = read_table(rows)
        assert table.ids.tolist() == expected.index.tolist()
        assert series_of(table) == expected.tolist()
        assert forecast_frame(table)["unique_id"].dtype == ids.dtype
    meta, arrays = ids_to_state(table.ids)
    pd.testing.assert_index_equal(ids_from_state(json.loads(json.dumps(meta)), arrays), table.ids)
    assert all(array.dtype != object for array in arrays.values())


@pytest.mark.parametrize("id_type", [pl.String, pl.Categorical, pl.Enum(["2", "1"]), pl.UInt16])
@pytest.mark.parametrize("time_type", [pl.Date, pl.Datetime("ms"), pl.Datetime("ns", "Asia/Tokyo"), pl.Int32])
def test_polars_and_arrow_results_keep_their_types(id_type, time_type):
    frame = pl.from_pandas(sales(unique_id=list("11122"))).cast({"ds": pl.Date})
    frame = frame.cast({"unique_id": id_type, "ds": time_type})
    result = forecast_frame(read_table(frame))
    assert result.dtypes[:2] == frame.dtypes[:2]
    assert result["ds"].min() > frame["ds"].max()
    arrow = forecast_frame(read_table(frame.to_arrow()))
    assert arrow["ds"].type == frame.to_arrow()["ds"].type
    assert arrow["ds"].to_pylist() == result["ds"].to_list()


@pytest.mark.parametrize("dtype", ["int64", "int8", "float32", "float64"])
@pytest.mark.parametrize("freq", ["D", "MS"])
def test_a_tidy_frame_is_not_copied(dtype, freq):
    times = np.tile(pd.date_range("2000", periods=500, freq=freq), 1000)
    frame = pd.DataFrame({"unique_id": np.repeat(np.arange(1000), 500), "ds": times, "y": 1}).astype(
        {"y": dtype}
    )
    tracemalloc.start()
    table = read_table(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(table.batch.counts, frame["y"].to_numpy())
    assert peak < len(frame)


def test_an_array_is_one_series_a_row():
    Y = np.array([[1, np.nan, 2], [0, 0, 3]])
    table = read_table(Y, X=[[1], [2], [3]], exposure=[[2], [4]])
    assert np.shares_memory(table.batch.counts, Y)
    assert_array_equal(table.batch.covariates.ravel(), [1, 2, 3, 1, 2, 3])
    assert_array_equal(table.batch.exposure, [2, 2, 2, 4, 4, 4])
    assert forecast_frame(table).iloc[:, :2].to_numpy().tolist() == [[0, 3], [0, 4], [1, 3], [1, 4]]
    assert_array_equal(read_table(np.asfortranarray(Y)).batch.counts, Y.ravel())
    with pytest.raises(ValueError, match="series 1, step 0: the value -1"):
        read_table([[1, 2], [-1, 2]])
    with pytest.raises(ValueError, match="2-D array"):
        read_table([1, 2])


@pytest.mark.parametrize("value", [-1, -0.25, 0.5, 2.0**51 + 0.5, np.inf, -np.inf, 2.0**54, 2**53 + 1, "x"])
def test_a_bad_count_is_an_error_or_a_status(value):
    frame = sales(y=[1, 0, 2, 5, value])
    with pytest.raises(ValueError, match=r"series 'b', row 4 \(2024-01-03\): the value"):
        read_table(frame)
    table = read_table(frame[::-1], errors="status")
    assert table.invalid.tolist() == [False, True]
    assert_array_equal(table.batch.counts, [1, 0, 2, np.nan, np.nan])


def test_the_largest_count_is_allowed():
    for largest in (2**53, 2.0**53):
        assert read_table(sales(y=[1, 0, 2, 5, largest])).batch.counts[-1] == 2**53


def test_bad_covariates_and_exposures():
    frame = sales(x=[1, np.nan, 1, 1, 1], e=[1, 1, 1, 0, 1])
    with pytest.raises(ValueError, match=r"series 'a', row 1 .*covariate 'x' is missing"):
        read_table(frame, Layout(covariates=("x",)))
    with pytest.raises(ValueError, match=r"series 'b', row 3 .*exposure is 0, which means closed"):
        read_table(frame, Layout(exposure="e"))
    table = read_table(frame, Layout(covariates=("x",), exposure="e"), errors="status")
    assert table.invalid.all()
    assert np.isfinite(table.batch.covariates).all() and (table.batch.exposure > 0).all()


def test_gaps_are_never_guessed():
    frame = sales(x=1.0).drop(1)
    with pytest.raises(
        ValueError, match=r"'a' .* 2024-01-01 and 2024-01-03.*gaps=\"zero\".*gaps=\"missing\""
    ):
        read_table(frame)
    assert series_of(read_table(frame, gaps="zero")) == [[1, 0, 2], [5, 6]]
    table = read_table(frame, Layout(covariates=("x",)), gaps="missing")
    assert_array_equal(table.batch.counts, [1, np.nan, 2, 5, 6])
    assert table.batch.covariates.shape == (5, 1)
    with pytest.raises(ValueError, match="no covariates or exposure"):
        read_table(frame, Layout(covariates=("x",)), gaps="zero")


def test_a_mistyped_year_is_not_filled():
    times = pd.to_datetime(["2024-01-01 00:00:00", "2024-01-01 00:00:01", "2204-01-01 00:00:02"])
    with pytest.raises(ValueError, match=r"2204.*past the limit"):
        read_table(pd.DataFrame({"unique_id": 1, "ds": times, "y": 1}), gaps="zero")


@pytest.mark.parametrize("convert", BACKENDS)
@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (sales().iloc[[0, 1, 2, 3, 4, 3]], r"series 'b' has the time 2024-01-02 twice \(rows 3 and 5\)"),
        (sales(unique_id=["a", "a", None, "b", "b"]), "row 2 has no value in column 'unique_id'"),
        (sales().assign(ds=lambda f: f.ds.where(f.y != 2)), "row 2 has no value in the time column"),
        (sales(ds=[1, 2, 2.5, 1, 2]), "row 2: the time 2.5"),
        (sales(ds=["2024-01-01", "soon", "c", "d", "e"]), "row 1: 'soon' is not a date"),
        (sales(ds=["01/02/2024", "01/03/2024", "01/04/2024", "01/02/2024", "01/03/2024"]), "ambiguous"),
        (sales(ds=[202411, 202412, 202501, 202412, 202501]), "look like dates"),
        (sales().drop(columns="y"), "no count column 'y'; its columns are 'unique_id', 'ds'"),
        (sales()[:0], "no rows"),
    ],
)
def test_faults_of_a_frame_are_named(convert, frame, words):
    with pytest.raises(ValueError, match=words):
        read_table(convert(frame), gaps="zero")


def test_groups():
    layout = Layout(group="g")
    assert read_table(sales(g=list("zzzxx"))[::-1], layout).groups.tolist() == ["z", "x"]
    with pytest.raises(ValueError, match="series 'a' is in two groups"):
        read_table(sales(g=list("zxzxx")), layout)


def new_rows(ids, days, **columns):
    return pd.DataFrame(
        {"unique_id": list(ids), "ds": [pd.Timestamp(2024, 1, d) for d in days], "y": 7, **columns}
    )


@pytest.mark.parametrize("id_type", ID_TYPES)
def test_new_rows_continue_known_series_and_add_others(id_type):
    fitted = read_table(sales().astype({"unique_id": id_type}))
    after = (fitted.ids, fitted.calendar)
    table = read_table(new_rows(["b", "ab"], [6, 2]), after=after, gaps="zero")
    assert table.known.tolist() == [-1, 1]
    assert series_of(table) == [[7], [0, 0, 7]]
    ids, calendar, old, new = merge_series(*after, table)
    assert (ids.tolist(), old.tolist(), new.tolist()) == (["a", "ab", "b"], [0, 2], [1, 2])
    assert ids.dtype.name == fitted.ids.dtype.name
    assert_array_equal(calendar.first - fitted.calendar.first[0], [0, 1, 1])
    assert_array_equal(calendar.last - fitted.calendar.first[0], [2, 1, 5])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (new_rows("aa", [3, 4]), "overlap.* start at 2024-01-03"),
        (new_rows("aa", [5, 6]), 'between 2024-01-03 and 2024-01-05.*gaps="zero"'),
        (new_rows("a", [4], ds=4), "holds integers, but the fit had dates"),
        (new_rows("a", [4], ds=pd.Timestamp("2024-01-04 12:00")), "does not fall on"),
        (new_rows([1], [4]), "ids are of type integer"),
    ],
)
def test_new_rows_that_do_not_continue(rows, words):
    fitted = read_table(sales())
    with pytest.raises(ValueError, match=words):
        read_table(rows, after=(fitted.ids, fitted.calendar))


@pytest.mark.parametrize("convert", BACKENDS)
def test_future_values_are_matched_by_id_and_time(convert):
    fitted = read_table(sales(x=1.0, e=1.0), Layout(covariates=("x",), exposure="e"))
    known = (fitted.layout, fitted.ids, fitted.calendar)
    future = new_rows("bbaaac", [5, 4, 4, 5, 6, 4], x=[4, 3, 1, 2, np.nan, 9], e=[8, 7, 5, 6, 0, 9])
    X, exposure = read_future(convert(future), *known, 2)
    assert (X[..., 0].tolist(), exposure.tolist()) == ([[1, 2], [3, 4]], [[5, 6], [7, 8]])
    for faulty, words in [
        (future.drop(0), "no row for series 'b' at 2024-01-05"),
        (future.drop([1, 2, 3]), "'a' at 2024-01-04 .* 2 of its steps, and for at least 1 more series"),
        (future.iloc[[0, 0, 1, 2, 3]], "more than one row for series 'b' at 2024-01-05"),
        (future.assign(x=np.nan), "series 'a' at 2024-01-04: covariate 'x' is missing"),
        (future.drop(columns="x"), "no future covariate column 'x'"),
    ]:
        with pytest.raises(ValueError, match=words):
            read_future(convert(faulty), *known, 2)
    with pytest.raises(ValueError, match="future values of 'x', 'e'"):
        read_future(None, *known, 2)
    X, exposure = read_future([[1], [2]], *known, 2, exposure=3)
    assert (X[..., 0].tolist(), exposure.tolist()) == ([[1, 2], [1, 2]], [[3, 3], [3, 3]])


@pytest.mark.parametrize("name", ["syph", "carparts", "flu_bybw", "hospital", "wcb_claims"])
def test_real_panels(data_dir, name):
    frame = pd.read_csv(data_dir / f"{name}.csv")
    table = read_table(frame)
    assert_array_equal(table.batch.counts, frame.sort_values(["unique_id", "ds"])["y"])


def test_ids_of_digits_find_their_text():
    fitted = read_table(sales(unique_id=["12", "12", "12", "b", "b"]))
    assert read_table(new_rows([12], [4]), after=(fitted.ids, fitted.calendar)).known.tolist() == [0]


def test_equal_strings_at_different_addresses_are_one_id():
    names = ["".join(letters) for letters in ("ab", "ab", "aé", "aé", "a€", "a€", "a€b")]
    table = read_table(pd.DataFrame({"unique_id": pd.Series(names, dtype=object), "ds": range(7), "y": 1}))
    assert table.batch.lengths.tolist() == [2, 2, 2, 1]


@pytest.mark.parametrize(
    "kind", [pa.date32(), pa.date64(), pa.timestamp("s"), pa.timestamp("ms", "Asia/Tokyo")]
)
def test_arrow_times_keep_their_type(kind):
    table = pa.Table.from_pandas(sales())
    table = table.set_column(1, "ds", table["ds"].cast(kind))
    assert forecast_frame(read_table(table))["ds"].type == kind
    times = forecast_frame(read_table(table.to_pandas(types_mapper=pd.ArrowDtype)))["ds"]
    assert times.dtype == pd.ArrowDtype(kind)
    assert str(times[0]).startswith("2024-01-04")

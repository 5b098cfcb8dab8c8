from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from zmscd._data.categories import as_covariates
from zmscd._data.counts import as_counts, as_exposure
from zmscd._util.limits import MAX_HORIZON, check_cells, check_horizon, check_levels

BITS = [1, 0, 0, 1]


@pytest.mark.parametrize(
    "y",
    [
        *(np.array(BITS, dtype=dtype) for dtype in ["i1", "i4", "u8", "?", "f2", "f4", "f8", ">i4", "O"]),
        *(
            pd.Series(BITS, dtype=dtype)
            for dtype in ["Int8", "Float32", "boolean", "category", "int64[pyarrow]"]
        ),
        BITS,
        tuple(BITS),
        [Decimal(bit) for bit in BITS],
        np.repeat(BITS, 2)[::2],
        np.broadcast_to(BITS, (3, 4))[1],
        np.array(BITS)[:, None],
        pl.Series(BITS),
        pa.array(BITS),
        pa.chunked_array([BITS[:1], BITS[1:]]),
        pd.DataFrame({"n": BITS}),
        pl.DataFrame({"n": BITS}),
        pa.table({"n": BITS}),
    ],
)
def test_every_container_gives_the_same_counts(y):
    assert_array_equal(as_counts(y), np.array(BITS, dtype=float), strict=True)


@pytest.mark.parametrize(
    "y",
    [
        [None, 2, np.nan],
        [pd.NA, 2, None],
        pd.Series([None, 2, None], dtype="Int64"),
        pd.Series([None, 2, None], dtype="int32[pyarrow]"),
        pd.array([None, 2, None], dtype="UInt8"),
        pl.Series([None, 2, None]),
        pa.array([None, 2, None]),
        np.ma.array([-1, 2, 7], mask=[1, 0, 1]),
    ],
)
def test_missing_values_become_nan(y):
    assert_array_equal(as_counts(y), [np.nan, 2, np.nan])


def test_the_result_is_not_the_input():
    y = np.ones(3)
    assert not np.shares_memory(as_counts(y), y)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (-1, "-1 is negative"),
        (2.5, "2.5 is fractional"),
        (np.inf, "inf is infinite"),
        (-np.inf, "-inf is infinite"),
        ("3", "'3' is text"),
        (2**53 + 1, "9007199254740993 is past the limit"),
        (10**400, r"1000.* is past the limit"),
        (pd.Timestamp("2020"), "2020.* is not a number"),
    ],
)
def test_a_bad_value_is_named(value, words):
    with pytest.raises(ValueError, match=f"sales, row 2: the value {words}"):
        as_counts([0, 1, value, 4], name="sales")


def test_the_message_uses_the_name_and_index_of_a_series():
    y = pd.Series([1, -2], index=pd.date_range("2020-01-01", periods=2), name="cases")
    with pytest.raises(ValueError, match=r"series 'cases', row 1 \(2020-01-02\)"):
        as_counts(y)


@pytest.mark.parametrize("y", [3, "abc", None, np.ones((2, 2)), pd.DataFrame({"a": [1], "b": [1]})])
def test_other_shapes_are_refused(y):
    with pytest.raises(ValueError, match="one series"):
        as_counts(y)


def test_exposure_may_be_absent_only_where_the_count_is():
    assert_array_equal(as_exposure([2, 0, None], np.array([1, np.nan, np.nan])), [2, 0, 1])
    for bad in (0, -1, np.nan, np.inf):
        with pytest.raises(ValueError, match="row 1: the exposure"):
            as_exposure([1, bad], np.ones(2))
    with pytest.raises(ValueError, match="3 rows but there are 2"):
        as_exposure([1, 1, 1], np.ones(2))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_bad_covariate_is_named(frame):
    assert_array_equal(as_covariates(frame({"a": [True, False], "b": [1.5, 2.0]})), [[1, 1.5], [0, 2]])
    with pytest.raises(ValueError, match="row 1: covariate 'b' is missing"):
        as_covariates(frame({"a": [1, 2], "b": [1.0, None]}))


@pytest.mark.parametrize("horizon", [0, -1, 2.5, True, "3", None, np.nan, np.inf, MAX_HORIZON + 1])
def test_bad_horizons(horizon):
    with pytest.raises(ValueError, match="horizon"):
        check_horizon(horizon)


@pytest.mark.parametrize("level", [0, 100, -5, np.nan, "90", [80, 100]])
def test_bad_levels(level):
    with pytest.raises(ValueError, match="level"):
        check_levels(level)


def test_good_horizons_and_levels():
    assert check_horizon(np.int8(3)) == check_horizon(3.0) == 3
    assert [str(level) for level in check_levels([97.5, 80.0, 80])] == ["80", "97.5"]


def test_cells_are_counted_without_overflow():
    with pytest.raises(ValueError, match="past the limit"):
        check_cells(np.int64(2**32), np.int64(2**32))

"""Types that databases and polars hand over, and offsets that are spelled out."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from zmscd._frames import Layout, read_table

FRAME = pl.DataFrame({"unique_id": [2, 1] * 3, "ds": [1, 1, 2, 2, 3, 3], "y": [5, 0, None, 1, 7, 2]})


@pytest.mark.parametrize(
    ("name", "dtype"), [*((name, pl.Int128) for name in FRAME.columns), ("unique_id", pl.Decimal(9, 2))]
)
def test_wide_numbers_of_polars(name, dtype):
    table = read_table(FRAME.with_columns(pl.col(name).cast(dtype)), Layout())
    assert table.ids.tolist() == [Decimal(1), Decimal(2)]
    assert_array_equal(table.batch.counts, [0, 1, 2, 5, np.nan, 7])


def test_a_count_past_64_bits_is_named():
    with pytest.raises(ValueError, match=r"row 0 .*past the limit"):
        read_table(FRAME.with_columns(y=pl.Series([2**70] * 6, dtype=pl.Int128)), Layout())


@pytest.mark.parametrize("parts", [{"days": 7}, {"weeks": 2}, {"hours": 6}, {"days": 1}])
def test_offsets_of_a_fixed_length(parts):
    times = pd.Timestamp("2024-01-03") + pd.Timedelta(**parts) * np.array([0, 2, 6])
    frame = pd.DataFrame({"unique_id": 0, "ds": times, "y": 1})
    table = read_table(frame, Layout(), freq=pd.DateOffset(**parts), gaps="zero")
    assert table.batch.counts.tolist() == [1, 0, 1, 0, 0, 0, 1]

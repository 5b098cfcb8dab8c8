import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from zmscd._data.categories import as_covariates, dummy_names, find_levels
from zmscd._data.counts import as_counts
from zmscd._frames import Layout, read_future, read_table

BACKENDS = [lambda frame: frame, pl.from_pandas, pa.Table.from_pandas]
LAYOUT = Layout(covariates=("promo", "price"))


def sales(**columns):
    base = {"unique_id": "a", "ds": range(4), "y": [1, 2, 3, 4], "promo": ["tv", "none", "web", "none"]}
    return pd.DataFrame({**base, "price": [1.0, 2, 3, 4], **columns})


@pytest.mark.parametrize("convert", BACKENDS)
@pytest.mark.parametrize("kind", [object, "string", "category", pd.ArrowDtype(pa.string())])
def test_text_becomes_named_dummies(convert, kind):
    frame = sales().astype({"promo": kind})
    table = read_table(convert(frame), LAYOUT)
    assert table.layout.covariate_names == ("promo[tv]", "promo[web]", "price")
    assert table.batch.covariates.tolist() == [[1, 0, 1], [0, 0, 2], [0, 1, 3], [0, 0, 4]]
    X = convert(frame[["promo", "price"]])
    assert_array_equal(as_covariates(X, levels=find_levels(X)), table.batch.covariates)
    known = (table.layout, table.ids, table.calendar)
    future = sales(ds=range(4, 8), promo=["web", "web", "radio", None]).astype({"promo": kind})
    assert read_future(convert(future), *known, 2)[0].tolist() == [[[0, 1, 1], [0, 1, 2]]]
    with pytest.raises(
        ValueError, match=r"series 'a' at 6: covariate 'promo' has the level 'radio'.*'none', 'tv'"
    ):
        read_future(convert(future), *known, 3)
    assert read_future([["tv", 9]], *known, 1)[0].tolist() == [[[1, 0, 9]]]


def test_categories_keep_their_order_and_integers_are_levels():
    X = pd.DataFrame({"size": pd.Categorical([3, 1, 2], categories=[9, 2, 3, 1])})
    assert dummy_names(X.columns, find_levels(X)) == ("size[3]", "size[1]")
    assert as_covariates(X.astype(float), levels=find_levels(X)).tolist() == [[1, 0], [0, 1], [0, 0]]
    X = pl.DataFrame({"size": pl.Series(["big", "small"], dtype=pl.Enum(["small", "big"]))})
    assert find_levels(X) == (("small", "big"),)


def test_a_saved_slope_of_integer_categories_stays_a_slope():
    fitted = read_table(sales(promo=1))
    layout = Layout.from_state({"id": "unique_id", "covariates": ["promo"]})
    rows = sales(ds=range(4, 8), promo=pd.Categorical([1, 2, 5, 1]))
    assert read_table(rows, layout, after=(fitted.ids, fitted.calendar)).batch.covariates.tolist() == [
        [1],
        [2],
        [5],
        [1],
    ]


@pytest.mark.parametrize(
    ("promo", "words"),
    [
        (["1.5", "2.5", "n/a", "3"], "'promo' holds numbers as text"),
        (["1.5", None, "", "3"], "'promo' holds numbers as text"),
        ([1, "a", 2, 3], "row 1 .*'promo' is 'a'"),
    ],
)
def test_doubtful_text_is_refused(promo, words):
    with pytest.raises(ValueError, match=words):
        read_table(sales(promo=promo), LAYOUT)


def test_a_column_of_one_level_has_no_dummy():
    table = read_table(sales(promo="tv"), Layout(covariates=("promo",)))
    assert (table.layout.covariate_names, table.batch.covariates) == ((), None)


def test_a_covariate_may_be_missing_beside_a_missing_count():
    frame = sales(
        y=[1, np.nan, 3, np.nan], promo=["tv", None, "web", "shut"], price=[2001, np.nan, 2003, np.nan]
    )
    expected = [[0, 2001], [1, 2003], [1, 2003], [1, 2003]]
    assert read_table(frame[::-1], LAYOUT).batch.covariates.tolist() == expected
    X, counts = frame[["promo", "price"]], frame["y"].to_numpy()
    assert as_covariates(X, levels=find_levels(X, counts), counts=counts).tolist() == expected
    with pytest.raises(ValueError, match="'price' is inf"):
        read_table(frame.assign(price=[1, np.inf, 1, 1]), LAYOUT)


def test_nulls_among_dictionary_encoded_counts_are_missing():
    counts = pa.chunked_array([[4, None], [None, 7]]).dictionary_encode()
    table = pa.table({"unique_id": ["a"] * 4, "ds": range(4), "y": counts})
    for frame in (table, table.to_pandas(types_mapper=pd.ArrowDtype), table.to_pandas()):
        assert_array_equal(read_table(frame).batch.counts, [4, np.nan, np.nan, 7])
        assert_array_equal(as_counts(frame["y"]), [4, np.nan, np.nan, 7])

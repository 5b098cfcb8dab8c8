"""Empty cells of a category, ids that a panel has never seen, and quantiles of single steps."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zmscd import AutoZM, FitWarning, Panel, ZeroModifiedPoisson
from zmscd._data.categories import as_covariates, find_levels
from zmscd._frames.ids import nearest_id

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
EVENTS = np.resize(np.array([None, "fair", "", "sale", " ", np.nan, "none"], dtype=object), 80)
FRAME = pd.DataFrame(
    {
        "unique_id": np.repeat(["apple", "pear"], 40),
        "ds": np.tile(np.arange(40), 2),
        "y": np.random.default_rng(0).poisson(np.where(EVENTS == "sale", 12, 4)),
        "event": pd.Series(EVENTS, dtype=object),
    }
)
CONVERSIONS = {
    "pandas": lambda frame: frame,
    "string": lambda frame: frame.astype({"event": "string"}),
    "category": lambda frame: frame.astype({"event": "category"}),
    "polars": lambda frame: pl.from_arrow(pa.Table.from_pandas(frame, preserve_index=False)),
    "arrow": pa.Table.from_pandas,
    "dask": lambda frame: dd.from_pandas(frame, 3),
}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_an_empty_cell_is_the_base_level_none(convert):
    def run(frame, future, convert):
        panel = Panel(ZeroModifiedPoisson(), covariates=["event"]).fit(convert(frame[frame["ds"] < 34]))
        panel.update(convert(frame[frame["ds"] >= 34]))
        future = pd.DataFrame({"unique_id": ["apple", "pear"], "ds": 40, "event": [future] * 2})
        return list(panel.params_.columns), panel.forecast(1, X=convert(future)).mean()

    named = FRAME["event"].where(FRAME["event"].isin(["fair", "sale"]), "none")
    spelled = FRAME.assign(event=pd.Categorical(named, ["none", "fair", "sale"]))
    names, means = run(spelled, "none", pd.DataFrame)
    assert names[-3:-1] == ["event[fair]", "event[sale]"]
    for future in (None, np.nan, "", "none"):
        found = run(FRAME, future, convert)
        assert found[0] == names
        assert_allclose(found[1], means)


def test_none_comes_first_only_for_an_empty_cell_beside_a_count():
    X = pd.DataFrame({"event": ["none", "fair", None]})
    assert find_levels(X, np.array([1, 1, np.nan])) == (("fair", "none"),)
    assert find_levels(X, np.ones(3)) == (("none", "fair"),)
    assert as_covariates(X, [("fair", "none")]).ravel().tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match=r"row 2: .* is empty, and so has the level 'none', which the fit"):
        as_covariates(X.replace("none", "sale"), [("fair", "sale")])


@pytest.mark.parametrize("empty", ["", "(blank)"])
def test_the_empty_level_of_an_older_model_still_takes_empty_cells(empty):
    X = pd.DataFrame({"event": ["", None, "none", "fair"]})
    assert as_covariates(X, [(empty, "fair", "none")]).tolist() == [[0, 0], [0, 0], [0, 1], [1, 0]]


def test_the_word_blank_is_a_level_of_its_own():
    X = pd.DataFrame({"event": ["(blank)", None]})
    assert as_covariates(X, find_levels(X)).tolist() == [[1], [0]]


@pytest.mark.parametrize("method", ["predict", "predict_total", "forecast", "components"])
def test_a_new_id_gets_one_warning_with_the_nearest(method):
    call = getattr(Panel(AutoZM()).fit(FRAME), method)
    with pytest.warns(FitWarning, match=r"never seen 'paer' \(the nearest known id is 'pear'\)\.") as caught:
        call(2, ids=["apple", "paer"])
    assert len(caught) == 1


def test_known_ids_get_no_warning_and_many_new_ones_get_one(recwarn):
    panel = Panel(AutoZM()).fit(FRAME)
    recwarn.clear()
    panel.predict(1, ids=["pear"])
    panel.predict(1, ids=[f"new-{k}" for k in range(10)])
    assert ["and 7 more" in str(each.message) for each in recwarn] == [True]


def test_an_unpooled_panel_names_the_nearest_id():
    with pytest.raises(ValueError, match="nearest known id is 'apple'"):
        Panel(ZeroModifiedPoisson()).fit(FRAME).predict(1, ids=["Aple"])


def test_the_nearest_of_many_ids():
    known = pd.Index([f"{kind}-{k:05}" for kind in ("bolt", "nut") for k in range(20_000)])
    for typed in ("nut-17345 ", "NUT-17345", "ut-17345", "xnut-17345", "nut_17345"):
        assert nearest_id(known, typed) == "nut-17345"
    assert nearest_id(pd.CategoricalIndex(known), "blt-00012") == "bolt-00012"
    assert nearest_id(pd.RangeIndex(0, 10**6, 10), 5432) == 5430
    pairs = pd.MultiIndex.from_product([["north", "south", None], range(0, 1000, 10)])
    assert nearest_id(pairs, ("suoth", 70)) == ("south", 70)
    assert nearest_id(pairs, ("north", 72)) == ("north", 70)
    assert pd.isna(nearest_id(pairs, (None, 72))[0])


@pytest.mark.parametrize("library", ["pandas", "dask"])
def test_predict_takes_quantiles(library):
    panel = Panel(ZeroModifiedPoisson(), alias="m").fit(CONVERSIONS[library](FRAME))
    result = panel.predict(3, 80, quantiles=[0.95, 0.5])
    assert list(result.columns)[2:] == ["m", "m-lo-80", "m-hi-80", "m-q-50", "m-q-95"]
    result = (result.compute() if library == "dask" else result).sort_values(["unique_id", "ds"])
    assert_array_equal(result["m-q-95"], panel.forecast(3).ppf(0.95).ravel())
    with pytest.raises(ValueError, match="A quantile is a probability"):
        panel.predict(3, quantiles=95)

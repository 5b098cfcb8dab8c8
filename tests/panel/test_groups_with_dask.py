"""With groups too, Dask gives the results of one process."""

import warnings

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from auto_panels import CHAIN_GROUPS, chain
from numpy.testing import assert_allclose

import zmscd
from zmscd import AutoZM, FitWarning, Panel

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
ROWS = chain().astype({"department": pd.CategoricalDtype(["toys", "food"], ordered=True)})
ROWS = ROWS[(ROWS["unique_id"] != "s6") | (ROWS["ds"] > "2024-06-10")]  # it starts from its neighbours
OLD, NEW = ROWS[ROWS["ds"] < "2024-07"], ROWS[ROWS["ds"] >= "2024-07"]
NEW = pd.concat([NEW, NEW[NEW["unique_id"] == "s0"].assign(unique_id="new", store="centre")])
BY = ["department", "store"]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def grouped(**options):
    return Panel(AutoZM(), groups=CHAIN_GROUPS, **options)


def lazy(rows, npartitions):
    return dd.from_pandas(rows.reset_index(drop=True), npartitions)


def assert_same(result, expected):
    """Series come partition by partition, and groups in their order."""
    assert isinstance(result, dd.DataFrame)
    found = result.compute()
    assert found.dtypes.equals(result.dtypes)
    if "unique_id" in found:
        found = found.sort_values(["unique_id", "ds"])
    text = {name: "string" for name in ("unique_id", "store", "flag") if name in found}
    pd.testing.assert_frame_equal(found.reset_index(drop=True).astype(text), expected.astype(text), rtol=1e-6)


@pytest.fixture(scope="module")
def local():
    return grouped().fit(OLD), grouped().fit(OLD).update(NEW)


@pytest.mark.parametrize("npartitions", [1, 3, 14])
def test_fits_and_updates(local, npartitions, tmp_path):
    (before, after), panel = local, grouped().fit(lazy(OLD, npartitions)).persist()
    assert_same(panel.predict(2, 80, by=BY), before.predict(2, 80, by=BY))
    assert_same(panel.flag(NEW), before.flag(NEW))
    panel.update(lazy(NEW, 2)).persist()
    assert_same(panel.with_groups(panel.predict(2, 80)), after.with_groups(after.predict(2, 80)))
    assert_same(panel.predict_total(2, by="item"), after.predict_total(2, by="item"))
    ids = {"a": {"store": "south"}, "s1": None}
    assert_allclose(panel.forecast(2, ids=ids).mean(), after.forecast(2, ids=ids).mean(), rtol=1e-6)
    assert_allclose(panel["s6"].forecast(2).mean(), after["s6"].forecast(2).mean(), rtol=1e-6)
    zmscd.save(panel, tmp_path / "panel.zmscd")
    loaded = zmscd.load(tmp_path / "panel.zmscd")
    pd.testing.assert_frame_equal(loaded.predict(2, 80, by=[]), after.predict(2, 80, by=[]), rtol=1e-6)


def test_a_backtest_with_covariates():
    panel, rows = grouped(covariates=["price"], exposure="visitors"), pd.concat([OLD, NEW])
    rows, options = rows.assign(erp=rows["visitors"]), {"compare": "erp", "per_group": "store"}
    found, expected = (panel.backtest(each, 4, by=BY, **options) for each in (lazy(rows, 3), rows))
    assert_same(found.forecasts, expected.forecasts)
    assert found.per_series.index.tolist() == expected.per_series.index.tolist()
    for name in ("per_series", "per_horizon", "per_group", "baselines"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6)


def test_nothing_is_computed_before_it_is_asked_for_and_a_warning_comes_once():
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    rows = OLD[(OLD["store"] != "east") | (OLD["ds"] < "2024-06")]
    with dask.config.set(scheduler=refuse):
        result = grouped(end="own").fit(lazy(rows, 3)).predict(1, by="store")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        result.compute()
    assert sum("end before the panel does" in str(each.message) for each in caught) == 1

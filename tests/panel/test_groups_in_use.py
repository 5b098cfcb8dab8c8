"""Groups with every kind of frame, awkward panels, updates, new ids and wrong arguments."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from auto_panels import CHAIN_GROUPS, chain
from numpy.testing import assert_allclose
from sklearn.base import clone

from zmscd import AutoZM, FitWarning, Panel, ZeroModifiedPoisson, rank_models

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
ROWS = chain()
OLD, NEW = ROWS[ROWS["ds"] < "2024-07"], ROWS[ROWS["ds"] >= "2024-07"]
OPENING = NEW[NEW["unique_id"] == "s0"].assign(unique_id="new", store="centre", item=3)
EAST = ROWS["store"] == "east"


def grouped(groups=CHAIN_GROUPS, **options):
    return Panel(AutoZM(), groups=groups, **options)


@pytest.fixture(scope="module")
def shared():
    return grouped().fit(OLD)


@pytest.fixture
def panel(shared):
    return pickle.loads(pickle.dumps(shared))


def assert_coherent(panel, **future):
    series = panel.with_groups(panel.predict(2, **future))
    for by in ([], ["store"], ["item"], ["department", "store"]):
        found, sums = (
            panel.predict(2, 80, by=by, **future),
            series.groupby([*by, "ds"], observed=True)["zmscd"],
        )
        pd.testing.assert_frame_equal(found[[*by, "ds", "zmscd"]], sums.sum().reset_index(), rtol=1e-9)
        assert found.notna().all(axis=None)


def assert_same(one, other):
    for by in (None, "store"):
        pd.testing.assert_frame_equal(
            one.predict(2, 80, by=by), other.predict(2, 80, by=by), check_exact=True
        )


KINDS = {  # the values of centre, east, north and south, in their order
    "ordered": pd.Categorical(list("zbya"), list("zbxya"), ordered=True),
    "integer": [1, 2, 10, 11],
    "float": [0.1, 0.5, 2.0, 10.5],
    "date": [datetime.date(2020, 1, day) for day in (1, 2, 3, 4)],
    "time": pd.date_range("2020", periods=4),
}
LIBRARIES = {"pandas": lambda rows: rows, "polars": pl.from_pandas, "pyarrow": pa.Table.from_pandas}


@pytest.fixture(scope="module")
def opened():
    return grouped().fit(OLD).update(pd.concat([NEW, OPENING]))


@pytest.mark.parametrize(
    ("library", "kind"),
    [("pandas", kind) for kind in KINDS]
    + [(library, kind) for library in ("polars", "pyarrow") for kind in ("integer", "date")],
)
def test_values_keep_their_type_and_order(opened, library, kind):
    values = pd.Series(KINDS[kind], ["centre", "east", "north", "south"])
    old, new = (
        LIBRARIES[library](rows.assign(store=values[rows["store"]].array))
        for rows in (OLD, pd.concat([NEW, OPENING]))
    )
    panel = grouped().fit(old).update(new)
    found, labelled = panel.predict(1, by="store"), panel.with_groups(panel.predict(1))
    for result in (found, labelled):
        assert type(result) is type(old)
        dtype = "type" if library == "pyarrow" else "dtype"
        assert getattr(result["store"], dtype) == getattr(old["store"], dtype)
    assert (found["store"].to_pylist() if library == "pyarrow" else list(found["store"])) == list(values)
    assert_allclose(found["zmscd"], opened.predict(1, by="store")["zmscd"], rtol=1e-5)


CASES = {
    "boolean": (ROWS.assign(store=EAST), {}),
    "categories": (ROWS.astype({"store": "category", "item": "category"}), {}),
    "Arrow's types": (
        ROWS.assign(store=1 * EAST).astype({"item": "int64[pyarrow]", "store": "int64[pyarrow]"}),
        {},
    ),
    "tuple ids": (ROWS, {"id_col": ["store", "item"]}),
    "pools": (ROWS, {"pool_by": "department"}),
    "censored": (ROWS.assign(sold_out=ROWS["y"] > 20), {"censored": "sold_out"}),
    "late starts": (ROWS[~EAST | (ROWS["ds"] > "2024-07")], {}),
    "early ends": (ROWS[~EAST | (ROWS["ds"] < "2024-05")], {"end": "common", "gaps": "zero"}),
    "missing counts": (ROWS.assign(y=ROWS["y"].mask(ROWS.index % 7 < 2)), {}),
    "a group of zeros": (ROWS.assign(y=ROWS["y"].mask(EAST, 0)), {}),
    "a group without counts": (ROWS.assign(y=ROWS["y"].mask(EAST)), {}),
    "only zeros": (ROWS.assign(y=0), {}),
    "one series": (ROWS[:30], {}),
    "no id": (ROWS[:30], {"id_col": None}),
    "one step": (ROWS[::30], {"freq": "7D"}),
    "huge counts": (ROWS.assign(y=ROWS["y"] * 1e9), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_means_add_up(case):
    rows, options = CASES[case]
    assert_coherent(grouped(**options).fit(rows))


def test_a_closed_store_sells_nothing_and_leaves_the_others_alone():
    panel = grouped(covariates=["price"], exposure="visitors").fit(OLD)
    closed = NEW.assign(visitors=NEW["visitors"].mask(EAST, 0))
    assert_coherent(panel, X=closed)
    found, usual = (panel.predict(2, 90, by="store", X=future).set_index("store") for future in (closed, NEW))
    assert (found.loc["east", "zmscd":] == 0).all(axis=None)
    assert_allclose(found.loc["north":, "zmscd"], usual.loc["north":, "zmscd"], rtol=1e-9)


def test_an_array_has_its_whole():
    counts, prices = (ROWS[name].to_numpy().reshape(12, 30) for name in ("y", "price"))
    panel = grouped([]).fit(counts[:, :26], X=prices[:, :26, None], exposure=np.ones(26))
    panel.update(counts[:, 26:28], X=prices[:, 26:28, None], exposure=np.ones(2))
    future = {"X": prices[:, 28:, None], "exposure": [2, 0]}
    whole = panel.forecast(2, by=[], **future).mean()
    assert_allclose(whole, panel.forecast(2, **future).mean().sum(axis=0, keepdims=True), rtol=1e-9)
    assert whole[0, 0] > 0 == whole[0, 1]


def test_series_without_a_fit_are_left_out_and_named():
    panel = grouped(errors="status").fit(ROWS.assign(y=ROWS["y"].mask(EAST | (ROWS.index == 0), -1)))
    with pytest.warns(FitWarning, match="5 series .*'s0'.* left out of their groups"):
        found = panel.predict(1, by="store")["zmscd"]
    sums = panel.with_groups(panel.predict(1)).groupby("store")["zmscd"].sum(min_count=1)
    assert found.isna().tolist() == [True, False, False]
    assert_allclose(found, sums, rtol=1e-9)


def test_series_that_end_early_are_forecast_on_to_the_same_times():
    panel = grouped().fit(ROWS[~EAST | (ROWS["ds"] < "2024-07")])
    with pytest.warns(FitWarning, match="4 series .* end before the panel does"):
        found = panel.predict(1, by="store")
    series = panel.with_groups(panel.predict(5))
    series = series[series["ds"] == "2024-07-29"]
    assert (found["ds"] == "2024-07-29").all()
    assert_allclose(found["zmscd"], series.groupby("store")["zmscd"].sum(), rtol=1e-5)


def test_threads_and_the_order_of_rows_change_nothing(shared):
    for n_jobs in (1, 3):
        assert_same(grouped(n_jobs=n_jobs).fit(OLD.sample(frac=1, random_state=n_jobs)), shared)


def test_an_update_may_come_in_pieces_and_without_the_columns(panel):
    panel.update(NEW[:0])
    for _, week in NEW.groupby("ds"):
        panel.update(week[["unique_id", "ds", "y"]])
    assert_same(panel, grouped().fit(OLD).update(NEW))


def test_stores_may_report_one_by_one(panel, opened):
    for _, store in pd.concat([NEW, OPENING]).groupby("store"):
        panel.update(store)
    assert_coherent(panel)
    assert_coherent(opened)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (NEW.assign(store="north"), "'s10' has 'north' in column 'store', but had 'south'"),
        (NEW.assign(store="north").drop(columns="item"), "'s10' has 'north' in column 'store'"),
        (OPENING.drop(columns="item"), "'new' needs its groups.*'item'"),
        (OPENING.assign(item="3"), "column 'item' has values such as '3', but in the fit such as 2"),
        (OPENING.assign(item=True), "column 'item' has values such as True"),
        (OPENING.assign(store=OPENING["ds"].min()), "column 'store' has values such as 2024"),
    ],
)
def test_a_failed_update_names_its_cause_and_changes_nothing(panel, shared, rows, message):
    with pytest.raises(ValueError, match=message):
        panel.update(rows)
    assert_same(panel, shared)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_new_id_without_groups_is_in_none(shared, dtype):
    panel, ids = grouped().fit(OLD.astype({"store": dtype})), {"a": {"item": 4}, "b": {"item": 2}}
    assert_allclose(panel.forecast(2, ids=ids).mean(), shared.forecast(2, ids=ids).mean(), rtol=1e-9)


def test_new_ids_may_be_described_in_full_in_part_or_by_a_tuple(shared):
    ids = {"z": {"store": "south", "item": 4}, "s1": None, "a": {"store": "north"}, "b": {"store": "south"}}
    found = shared.predict(1, ids=ids).set_index("unique_id")["zmscd"]
    assert list(found.index) == list(ids) and found["a"] < found["b"] < found["z"]
    assert found["s1"] == shared.predict(1)["zmscd"][1]
    by_tuple = grouped(id_col=["store", "item"]).fit(OLD)
    with pytest.warns(FitWarning, match="never seen the item 5 .the nearest is 4"):
        north, south = by_tuple.predict(1, ids=[("north", 5), ("south", 5)])["zmscd"]
    assert 2 * north < south
    with pytest.warns(FitWarning, match="never seen 'a'"):
        shared.predict(1, ids={"a": {"store": None}})


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_describes_new_ids_as_a_dict_does(shared, library):
    ids = {"z": {"store": "south", "item": 4}, "s1": None, "a": {"store": "north"}}
    rows = {"unique_id": [*ids, "z"], "store": ["south", None, "north", "south"], "item": [4, None, None, 4]}
    assert shared.predict(2, ids=library(rows)).equals(shared.predict(2, ids=ids))
    with pytest.raises(ValueError, match="put 'z' into two groups"):
        shared.predict(2, ids=library(rows | {"item": [4, None, None, 2]}))


def test_the_first_count_of_a_new_id_is_judged_by_its_groups(panel, shared):
    listings = NEW[NEW["unique_id"].isin(["s0", "s11"])].assign(
        unique_id=lambda rows: "n" + rows["unique_id"]
    )
    small, large = panel.flag(listings).groupby("unique_id")["zmscd"].first()
    assert 5 * small < large
    assert panel.score(listings) > panel.score(listings[["unique_id", "ds", "y"]])
    assert_same(panel, shared)


def test_members_and_components_have_the_panels_forecast(shared):
    means = shared.forecast(15).mean()
    assert_allclose(shared["s1"].forecast(15).mean(), means[1], rtol=1e-9)
    assert_allclose(shared.components(15).query("y != y")["mean"], means.ravel(), rtol=1e-5)
    assert "store (3), item (4), store and department (6)" in shared.summary().facts["Groups"]


def test_ids_choose_among_groups(shared):
    by, ids = ["department", "store"], [("toys", "north"), ("food", "east")]
    expected = shared.predict(1, 80, by=by).set_index(by).loc[ids].reset_index()
    pd.testing.assert_frame_equal(shared.predict(1, 80, by=by, ids=ids), expected)


def test_any_result_can_carry_the_groups(shared):
    known, columns = OLD.groupby("unique_id").first(), ["store", "item", "department"]
    for result in (shared.predict_total(2), shared.fitted(), shared.flag(NEW), shared.predict(1)[:0]):
        found = shared.with_groups(result)
        assert list(found) == ["unique_id", *columns, *result.columns[1:]]
        assert found[columns].values.tolist() == known.loc[result["unique_id"], columns].values.tolist()
        pd.testing.assert_frame_equal(shared.with_groups(found), found)
    pd.testing.assert_frame_equal(shared.with_groups(shared.params_)[columns], known[columns])
    lazy = pl.LazyFrame({"unique_id": ["s4", "unknown"]})
    assert shared.with_groups(lazy)["store"].to_list() == ["east", None]


def test_a_group_does_not_hide_behind_a_result_of_its_name():
    panel = grouped(["class"]).fit(OLD.rename(columns={"store": "class"}))
    found = panel.with_groups(panel.params_)
    assert found.loc["s4", "group_class"] == "east" and found["class"].equals(panel.params_["class"])


def test_a_backtest_scores_the_sums_of_a_fit_before_them_and_lists_every_group():
    rows, by = pd.concat([ROWS, OPENING]), ["department", "store"]
    with pytest.warns(FitWarning, match="1 of 7 groups .*'centre'"):
        result = grouped().backtest(rows, 4, by=by, level=80)
    assert result.per_series["n"].to_dict() == dict.fromkeys(NEW.groupby(by).groups, 4) | {
        ("toys", "centre"): 0
    }
    expected = grouped().fit(OLD).predict(4, 80, by=by)
    pd.testing.assert_frame_equal(result.forecasts[list(expected)], expected)
    assert result.forecasts["y"].tolist() == NEW.groupby([*by, "ds"])["y"].sum().tolist()


def test_the_option_counts_from_the_next_fit(panel):
    assert clone(panel).get_params()["groups"] == CHAIN_GROUPS
    assert_coherent(panel.set_params(groups=["department"]).update(NEW))
    with pytest.raises(ValueError, match="by='department' was not declared"):
        panel.predict(1, by="department")
    assert panel.fit(OLD).forecast(1, by="department").shape == (2, 1)


def with_store(value):
    return OLD.assign(store=OLD["store"].mask(OLD.index == 3, value))


ERRORS = {
    "'s0' is in two groups of column 'store'": lambda _: grouped().fit(with_store("east")),
    "row 3 has no value in column 'store'": lambda _: grouped().fit(with_store(None)),
    "'s0' has no value in column 'store'": lambda _: grouped().fit(OLD.assign(store="")),
    "no group column 'shop'": lambda _: grouped(["shop"]).fit(OLD),
    "an array has no group column 'store'": lambda _: grouped().fit(np.ones((2, 5))),
    "Only AutoZM takes groups": lambda _: Panel(ZeroModifiedPoisson(), groups=[]).fit(OLD),
    "got a list_iterator": lambda _: grouped(iter(["store"])).fit(OLD),
    "An entry of groups": lambda _: grouped([{"store", "item"}]).fit(OLD),
    "by='store' needs a panel that was fitted with groups": lambda _: grouped(None).backtest(
        OLD, 2, by="store"
    ),
    r"by=\['item', 'store'\] was not declared": lambda panel: panel.predict(1, by=["item", "store"]),
    "no group 'nrth'. The nearest is 'north'": lambda panel: panel.predict(1, by="store", ids="nrth"),
    "whole panel is only one": lambda panel: panel.predict(1, by=[], ids=["s0"]),
    "Name the groups of the new id 'a'": lambda panel: panel.predict(1, ids={"a": "north"}),
    "'shop', which is no column of groups": lambda panel: panel.predict(1, ids={"a": {"shop": 1}}),
    "column 'item' has values such as '4'": lambda panel: panel.predict(1, ids={"a": {"item": "4"}}),
    "'s0' has 'east' in column 'store'": lambda panel: panel.predict(1, ids={"s0": {"store": "east"}}),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors_name_their_cause(shared, message):
    with pytest.raises(ValueError, match=message):
        ERRORS[message](shared)


def test_a_ranking_takes_no_groups():
    with pytest.raises(TypeError, match="no option 'groups'"):
        rank_models(OLD, groups=["store"])

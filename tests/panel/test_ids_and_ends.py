"""Ids of several columns and a common end, through every call of a panel."""

import pickle

import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from panels import sales, split

import zmscd
from zmscd import AutoZM, Panel, ZeroModifiedPoisson, rank_models

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
KEYS = ["shop", "item"]


def with_items(frame):
    """The pairs of shop and item sort as the plain ids do."""
    number = frame["unique_id"].str[4:].astype(int)
    return frame.assign(shop=number.floordiv(3).map({0: "a", 1: "b"}), item=number % 3)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"])
def test_several_id_columns_give_what_one_gives(convert, tmp_path):
    train, new = split(with_items(sales(6, 30)), 2)
    late = train["unique_id"] == "sku-001"
    train, new = convert(train[~late]), convert(pd.concat([train[late], new]))
    single, double = (Panel(ZeroModifiedPoisson(), id_col=name).fit(train) for name in ("unique_id", KEYS))
    zmscd.save(double, tmp_path / "panel.zmscd")
    loaded = zmscd.load(tmp_path / "panel.zmscd")
    for ask in (
        lambda panel: panel.flag(new),
        lambda panel: panel.backtest(train, 2).forecasts,
        lambda panel: panel.update(new).predict(2, 80),
        lambda panel: panel.predict_total(2),
        lambda panel: panel.fitted(),
    ):
        expected, found = (
            pd.DataFrame(ask(panel).to_dict(**PLAIN[type(train)])) for panel in (single, double)
        )
        assert list(found)[:2] == KEYS
        assert_frame_equal(found, with_items(expected)[list(found)])
    for copy in (loaded.update(new), pickle.loads(pickle.dumps(double))):
        assert copy.predict(2).equals(double.predict(2)) and copy.params_.index.names == KEYS
    assert list(double)[4] == ("b", 1) and ("b", 1) in double and "b" not in double and ("b", 7) not in double
    assert_allclose(double["b", 1].fitted(), single["sku-004"].fitted())
    assert_allclose(double.forecast(2, ids=("b", 1)).mean(), single.forecast(2, ids="sku-004").mean())
    assert "6" in str(double.summary())


PLAIN = {pd.DataFrame: {"orient": "list"}, pl.DataFrame: {"as_series": False}}


def test_a_new_id_finds_its_group_among_its_columns():
    panel = Panel(ZeroModifiedPoisson("lognormal"), id_col=KEYS, pool_by="shop").fit(with_items(sales(6, 24)))
    table = panel.predict(1, ids=[("b", 9), ("a", 0)])
    assert table[KEYS].to_numpy().tolist() == [["b", 9], ["a", 0]]
    assert table["zmscd"][0] == panel.predict(1, ids={("a", 9): "b"})["zmscd"][0]
    assert list(panel.params_.reset_index())[:2] == KEYS


def test_a_ranking_has_each_id_column():
    ranking = rank_models(
        with_items(sales(2, 30)), families=["poisson"], intensities=["lognormal"], id_col=KEYS
    )
    assert ranking[[*KEYS, "rank"]].to_numpy().tolist() == [
        ["a", 0, 1],
        ["a", 0, 2],
        ["a", 1, 1],
        ["a", 1, 2],
    ]


@pytest.mark.parametrize("estimator", [ZeroModifiedPoisson(), AutoZM()])
def test_a_log_of_sales_gives_what_the_full_table_gives(estimator, tmp_path):
    full = sales(4, 40)[["unique_id", "ds", "y"]]
    full.loc[full.groupby("unique_id").head(1).index, "y"] = 1
    full.loc[(full["unique_id"] == "sku-001") & (full["ds"] >= "2024-05"), "y"] = 0
    full.loc[full["unique_id"] == "sku-000", "y"] += 1
    train, new = split(full, 3)
    expected = Panel(estimator).fit(train)
    panel = Panel(estimator, gaps="zero", end="common").fit(train.query("y > 0"))
    assert_frame_equal(panel.predict(2), expected.predict(2))
    assert_frame_equal(panel.backtest(full.query("y > 0"), 3).forecasts, expected.backtest(full, 3).forecasts)
    assert_frame_equal(panel.flag(new.query("y > 0")), expected.flag(new))
    zmscd.save(panel, tmp_path / "panel.zmscd")
    expected.update(new)
    for each in (panel, zmscd.load(tmp_path / "panel.zmscd")):
        assert_frame_equal(each.update(new.query("y > 0")).predict(2), expected.predict(2))
    assert_frame_equal(panel.fitted(), expected.fitted())
    with pytest.warns(zmscd.FitWarning, match='end="common"'):
        Panel(ZeroModifiedPoisson(), gaps="zero").fit(train.query("y > 0"))

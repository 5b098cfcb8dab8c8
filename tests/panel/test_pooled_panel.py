import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from panels import long_frame, one, sales, split

from zmscd import Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
ESTIMATOR = ZeroModifiedPoisson("lognormal", "ml")
FRAME = sales(24, 30)


def test_thin_series_borrow_from_the_panel():
    thin = long_frame({"once": [9], "zeros": [0] * 12, "bad": [1, -1]})
    panel = Panel(ESTIMATOR, pooled=True, errors="status").fit(pd.concat([FRAME, thin]))
    means = panel.predict(1, ids=["zeros", "new", "once", "bad"])["zmscd"]
    assert 0 < means[0] < means[1] < means[2] < 9 and np.isnan(means[3])
    assert panel.params_.loc["bad", "status"] == "invalid counts"


def test_a_new_id_starts_from_the_panels_law_after_its_latest_time():
    panel = Panel(ESTIMATOR, pooled=True).fit(FRAME)
    table = panel.predict(2, level=80, ids=["new", "sku-003"])
    assert_frame_equal(one(table, "sku-003"), one(panel.predict(2, level=80), "sku-003"))
    assert one(table, "new").index.equals(one(table, "sku-003").index) and "new" not in panel
    assert_allclose(one(table, "new")["zmscd"], FRAME["y"].mean(), rtol=0.2)
    first = long_frame({"new": [4]}, start="2025-01-01")
    assert_allclose(panel.score(first), panel.forecast(1, ids="new").logpmf(4)[0, 0], atol=1e-3)


def test_an_update_equals_filtering_the_whole_series_under_the_same_law():
    options = {"pooled": True, "covariates": ["price"], "exposure": "visitors"}
    past, future = split(FRAME, 2)
    train, new = split(past, 5)
    panel = Panel(ZeroModifiedPoisson("lognormal", season_length=12, n_harmonics=1), **options).fit(train)

    def twins(frame):
        return frame.assign(unique_id="twin-" + frame["unique_id"])

    panel.update(pd.concat([new, twins(past)]))
    means = panel.predict(2, X=pd.concat([future, twins(future)]))["zmscd"].to_numpy().reshape(2, -1)
    assert_allclose(means[0], means[1], rtol=0.01)
    rows = one(future, "sku-002")
    member = panel["sku-002"]
    assert_allclose(member.predict(rows[["price"]], exposure=rows["visitors"]), means[0, 4:6])
    assert member.filtered_intensity_.index.equals(one(past, "sku-002").index)


def test_each_group_is_pooled_by_itself():
    train, new = split(FRAME, 2)
    panel = Panel(ESTIMATOR, pool_by="shop").fit(train)
    assert panel.params_["shop"].tolist() == ["a", "b"] * 12
    for shop, rows in train.groupby("shop"):
        alone, ids = Panel(ESTIMATOR, pooled=True).fit(rows), rows["unique_id"].unique()
        assert_frame_equal(panel.predict(2, ids=ids), alone.predict(2))
        assert_frame_equal(panel.predict(2, ids={"new": shop}), alone.predict(2, ids=["new"]))
    with pytest.raises(ValueError, match="Give each new id its 'shop'"):
        panel.predict(1, ids=["new"])
    with pytest.raises(ValueError, match="no group 'z'"):
        panel.predict(1, ids={"new": "z"})
    with pytest.raises(ValueError, match="need their group"):
        panel.update(long_frame({"new": [1]}))
    panel.update(new.drop(columns="shop"))
    opened = sales(8, 30, seed=1).assign(shop="c", unique_id=lambda frame: "c-" + frame["unique_id"])
    expected = Panel(ESTIMATOR, pooled=True).fit(opened).predict(2)
    assert_frame_equal(panel.update(opened).predict(2, ids=opened["unique_id"].unique()), expected)

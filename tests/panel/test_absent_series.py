"""The warning about series that have no rows, and can hardly all be 0."""

import numpy as np
import pandas as pd
import pytest
from revised import ENGINES, WEEKS, assert_same, pickled, said, steps

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
OPTIONS = {"gaps": "zero", "end": "common"}


def sales(seed, rate=0.7):
    """A log of four stores' sales of 25 slow items, without its zeros. An item's stores are neighbours."""
    cells = pd.MultiIndex.from_product([range(25), [*"abcd"], WEEKS[:70]], names=["item", "region", "ds"])
    frame = cells.to_frame(index=False).assign(y=np.random.default_rng(seed).poisson(rate, len(cells)))
    return frame.assign(unique_id=frame["item"].astype(str) + frame["region"]).query("y > 0")


def without_store(frame, week):
    return frame[(frame["region"] != "b") | (frame["ds"] < WEEKS[week])]


@pytest.mark.parametrize("seed", range(3))
def test_slow_items_are_never_named_but_a_store_of_them_is(seed):
    log, panel = sales(seed), ENGINES["ef"](id_col=["item", "region"], **OPTIONS)
    assert "no rows" not in said(panel.fit, steps(log, 0, 55))
    assert not any("no rows" in said(panel.update, steps(log, week, week + 1)) for week in range(55, 67))
    words = "25 series ((0, 'b'), (1, 'b'), (2, 'b'), ...) have no rows from 2022-04-18 on"
    assert words in said(pickled(panel).update, steps(without_store(log, 67), 67))
    assert words in said(panel.fit, without_store(log, 67))


@pytest.mark.parametrize("name", ["{item}{region}", "{region}{item}"])
def test_a_store_is_found_without_a_column_for_it_and_its_late_file_mends_the_panel(name):
    log = sales(0, rate=6 if name.startswith("{item}") else 1.5)
    log["unique_id"] = [
        name.format(item=i, region=r) for i, r in zip(log["item"], log["region"], strict=True)
    ]
    panel = ENGINES["ef"](revisable=3, **OPTIONS).fit(steps(log, 0, 67))
    expected = pickled(panel).update(log)
    assert "have no rows from 2022-04-18" in said(panel.update, steps(without_store(log, 67), 67, 68))
    assert "no rows" not in said(panel.update, steps(log, 67))
    assert_same(panel, expected)


@pytest.mark.parametrize("engine", ["ef", "auto"])
def test_one_busy_series_is_named_on_the_first_night(engine):
    log = sales(0, rate=20).query("item == 0")
    panel, words = ENGINES[engine](**OPTIONS), "1 series ('0b') has no rows from 2022-04-18"
    assert words in said(panel.fit(steps(log, 0, 67)).update, steps(without_store(log, 67), 67, 68))
    assert words in said(panel.fit, without_store(log, 67))


def test_groups_and_partitions_give_the_same_warning():
    dd = pytest.importorskip("dask.dataframe")
    log = without_store(sales(0, rate=1.5).query("item < 10"), 67).reset_index(drop=True)
    panel = ENGINES["groups"](**OPTIONS)
    words = "10 series ('0b', '1b', '2b', ...) have no rows from 2022-04-18"
    assert words in said(panel.fit, log)
    assert words in said(panel.fit(dd.from_pandas(log, npartitions=3)).persist)

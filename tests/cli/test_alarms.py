"""``zmscd alarms`` gives what Python does."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from disease_panels import cases, during, winters
from numpy.testing import assert_allclose, assert_array_equal
from panels import one, split

import zmscd
from zmscd import AutoZM, Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
ROWS = cases(8 * winters(140) * np.array([during(140, 134, 140, 5), *np.ones((3, 140))]))
ROWS["region"] = np.repeat(["north", "south"], 280)
OLD, NEW = split(ROWS, 4)


@pytest.fixture
def run(zmscd_cli):
    for name, rows in {"all": ROWS, "old": OLD, "new": NEW}.items():
        rows.to_csv(f"{name}.csv", index=False)
    return zmscd_cli


def assert_same(table, expected):
    assert list(table) == list(expected)
    assert_allclose(table["p"], expected["p"], rtol=1e-9)
    assert_array_equal(table["threshold"], expected["threshold"])
    assert_array_equal(pd.to_datetime(table["since"]), expected["since"])


def test_counts_alone_and_with_new_rows(run):
    expected = Panel(ZeroModifiedPoisson()).fit(OLD).alarms(NEW, 0.02)
    assert_same(run("alarms all.csv --last 4 --rate 0.02").table, expected)
    assert_same(run("alarms old.csv new.csv --rate 0.02 --method ef").table, expected)
    alerts = run("alarms all.csv --method ef --alerts").table
    assert alerts["alarm"].all() and (alerts["unique_id"] == "d000").sum() == 6


def test_week_by_week_and_by_group(run):
    run("fit old.csv --auto --groups region --save model.zmscd")
    parts = []
    for _, rows in NEW.groupby("ds"):
        rows.to_csv("week.csv", index=False)
        before = Path("model.zmscd").read_bytes()
        looked = run("alarms model.zmscd week.csv --by region").table
        assert Path("model.zmscd").read_bytes() == before
        parts.append(run("alarms model.zmscd week.csv --by region --in-place").table)
        assert parts[-1].equals(looked)
    expected = Panel(AutoZM(), groups=["region"]).fit(OLD).alarms(NEW, by="region")
    assert_same(pd.concat(parts).sort_values(["region", "ds"]), expected)


def test_a_saved_estimator_keeps_its_baseline_through_updates(run):
    estimator, new = ZeroModifiedPoisson().fit(one(OLD, "d000")["y"]), one(NEW, "d000")["y"]
    zmscd.save(estimator, "model.zmscd")
    new[:2].to_csv("first.csv"), new[2:].to_csv("last.csv")
    assert run("update model.zmscd first.csv --in-place").status == 0
    assert_same(run("alarms model.zmscd last.csv").table, estimator.alarms(new)[2:].reset_index())


def test_ids_that_turn_into_text_keep_their_baselines(run):
    numbers = {"d000": 10, "d001": 9, "d002": 100, "d003": 2}
    old, new = (rows.assign(unique_id=rows["unique_id"].map(numbers)) for rows in (OLD, NEW))
    old.to_csv("old.csv", index=False)
    pd.concat([new, new[:4].assign(unique_id="A1")]).to_csv("new.csv", index=False)
    run("fit old.csv --id unique_id --save model.zmscd")
    found = run("alarms model.zmscd new.csv").table.set_index("unique_id")
    expected = Panel(ZeroModifiedPoisson()).fit(old).alarms(new).set_index("unique_id")
    for number in numbers.values():
        assert_allclose(found["p"][str(number)], expected["p"][number], rtol=1e-9)


def test_mistakes(run):
    run("fit old.csv --no-alarms --save model.zmscd")
    assert "no baseline" in run("alarms model.zmscd new.csv").error
    assert "give a file of new rows" in run("alarms model.zmscd").error
    assert "rate is the share" in run("alarms all.csv --rate 5").error
    assert "--last must be" in run("alarms all.csv --last 0").error
    assert "needs a saved model" in run("alarms old.csv new.csv --in-place").error
    assert Path("old.csv").read_text().startswith("unique_id")

"""Tables of items as people write them, and the errors that name a row."""

import numpy as np
import pandas as pd
import pytest
from known_demand import POISSON
from panels import long_frame

from zmscd import Panel

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error:.*is not used")
ITEMS = pd.DataFrame({"unique_id": ["b", "a", "007"], "lead_time": [2, 1, 4], "service_level": 0.95})


def fitted(ids, freq="W-MON"):
    return Panel(POISSON, n_jobs=1).fit(long_frame({key: np.ones(6) for key in ids}, "2024-01-01", freq))


PANEL = fitted(["007", "a", "b"])
EXPECTED = PANEL.plan(ITEMS)


def changed(**cells):
    """Return the items with these cells in row 1."""
    items = ITEMS.astype(object)
    for name, value in cells.items():
        items[name] = items.get(name)
        items.loc[1, name] = value
    return items


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"unique_id": "bb"}, "the item is unknown; the nearest known id is 'b'"),
        ({"unique_id": "b"}, "the item is in row 0 too"),
        ({"unique_id": None}, "the id is missing"),
        ({"unique_id": "c", "new": True}, "only AutoZM or a pooled panel"),
        ({"lead_time": -1}, "lead_time is -1, but it must be 0 or more"),
        ({"lead_time": None}, "lead_time is empty"),
        ({"lead_time": "2 weeks"}, "it must be a number"),
        ({"lead_time": np.inf}, "too large"),
        ({"lead_time": 1e6}, "past the limit"),
        ({"review": 0}, "at least one step"),
        ({"fill_rate": 0.9}, "two targets"),
        ({"holding_cost": 1, "shortage_cost": 2}, "two targets"),
        ({"service_level": None}, "no target"),
        ({"service_level": None, "holding_cost": 1}, "needed together"),
        ({"service_level": None, "holding_cost": 0, "shortage_cost": 2}, "above 0"),
        ({"service_level": None, "holding_cost": "20%", "shortage_cost": 2}, "a plain number"),
        *(({"service_level": value}, "a target of 100%") for value in (1, 100, "100%")),
        *(({"service_level": value}, "written as 0.95 or 95%") for value in (0, 1.65, 120, "0.95%", -0.5)),
        ({"on_hand": 1.5}, "a whole number"),
        ({"on_hand": "1,200"}, "it must be a number"),
        ({"on_hand": True}, "it must be a number"),
        ({"on_order": -1}, "0 or more"),
        ({"pack": 0}, "1 or more"),
        ({"new": "perhaps"}, "yes or no"),
    ],
)
def test_a_bad_row_is_named(cells, message):
    with pytest.raises(ValueError, match=rf"^items, row 1 \(.*\): .*{message}"):
        PANEL.plan(changed(**cells))


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (ITEMS.drop(columns="lead_time"), "no column 'lead_time'"),
        (ITEMS.drop(columns="unique_id"), "no column 'unique_id'"),
        (ITEMS.assign(Stock=1, OnHand=2), "two columns for on_hand"),
        (ITEMS[:0], "no rows"),
        ("items.csv", "must be a frame"),
    ],
)
def test_a_bad_table(items, message):
    with pytest.raises(ValueError, match=message):
        PANEL.plan(items)


@pytest.mark.parametrize("value", [95, "95", "95%", " 95 %", "0,95", "95,0%", np.float32(0.95)])
def test_spellings_of_a_target(value):
    pd.testing.assert_frame_equal(PANEL.plan(ITEMS.assign(service_level=value)), EXPECTED)


def test_headers_as_people_spell_them_and_other_columns():
    headers = ["Unique ID", "Lead time (days)", "Service Level %"]
    items = ITEMS.assign(lead_time=7 * ITEMS["lead_time"]).set_axis(headers, axis=1)
    plan = PANEL.plan(
        items.assign(supplier=pd.Categorical(list("xyx")), order=[7, 8, 9]).set_index("Unique ID")
    )
    pd.testing.assert_frame_equal(plan[EXPECTED.columns], EXPECTED)
    assert plan["supplier"].tolist() == list("xyx") and plan["order (items)"].tolist() == [7, 8, 9]
    assert plan["Lead time (days)"].tolist() == [14, 7, 28]
    with pytest.raises(ValueError, match="skip closed times"):
        fitted(ITEMS["unique_id"], "B").plan(items)


def test_a_parts_own_name_wins_over_other_spellings():
    plan = PANEL.plan(ITEMS.assign(lead_time_months=9))
    pd.testing.assert_frame_equal(plan, EXPECTED.assign(lead_time_months=9))


@pytest.mark.parametrize("header", ["on_hnad", "Free stock", "On hand at depot", "pakc"])
def test_a_column_that_may_be_meant_gets_a_warning(header):
    with pytest.warns(UserWarning, match=f"{header!r} of items is not used"):
        PANEL.plan(ITEMS.assign(**{header: 5}))


@pytest.mark.parametrize(
    ("known", "given", "found"),
    [
        (["007", "010", "x"], [10, 7], ["010", "007"]),
        (["1001", "x"], [1001.0], ["1001"]),
        ([7, 1001], ["1001.0", " 007"], [1001, 7]),
        (["007", "7"], [7, "007"], ["7", "007"]),
    ],
)
def test_ids_that_a_spreadsheet_has_changed(known, given, found):
    plan = fitted(known).plan({"unique_id": given, "lead_time": 1, "fill_rate": 0.9})
    assert plan["unique_id"].tolist() == found


def test_an_id_that_may_be_either_of_two_is_unknown():
    with pytest.raises(ValueError, match="unknown"):
        fitted(["007", "07"]).plan({"unique_id": [7], "lead_time": 1, "fill_rate": 0.9})


def test_an_arrival_counts_from_the_step_in_which_it_falls():
    """The last week began on 5 February, so the order for 'a' must last through the week of the 19th."""
    for date, counted in (("2024-02-07", 2), ("2024-02-25", 2), ("2024-02-26", 0)):
        arrivals = pd.DataFrame({"unique_id": ["a", "b"], "Due date": date, "Qty": [2, 1]})
        assert PANEL.plan(ITEMS[1:], arrivals)["order"][0] == EXPECTED["order"][1] - counted


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"unique_id": "c"}, "unknown"),
        ({"quantity": -1}, "0 or more"),
        ({"quantity": None}, "empty"),
        ({"ds": None}, "date"),
    ],
)
def test_a_bad_arrival_is_named(cells, message):
    row = {"unique_id": "a", "ds": pd.Timestamp("2024-02-12"), "quantity": 1}
    with pytest.raises(ValueError, match=f"^arrivals, row 1 .*{message}"):
        PANEL.plan(ITEMS, pd.DataFrame([row, row | cells]))


def test_orders_that_may_be_counted_twice_get_a_warning():
    with pytest.warns(UserWarning, match="as much on_order as in arrivals"):
        PANEL.plan(ITEMS.assign(on_order=2), {"unique_id": "a", "ds": "2024-02-12", "quantity": 2})

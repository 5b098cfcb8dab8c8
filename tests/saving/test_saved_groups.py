"""Panels with groups, and their members, through files and pickles."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from auto_panels import CHAIN_GROUPS, chain
from numpy.testing import assert_array_equal
from saved_files import rewrite

import zmscd
from zmscd import AutoZM, Panel

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
ROWS = chain()
OLD, NEW = ROWS[ROWS["ds"] < "2024-07"], ROWS[ROWS["ds"] >= "2024-07"]


def copies(model, path):
    zmscd.save(model, path / "model.zmscd")
    return zmscd.load(path / "model.zmscd"), pickle.loads(pickle.dumps(model))


def assert_same(copy, panel, *groupings):
    for by in (None, *groupings):
        pd.testing.assert_frame_equal(
            copy.predict(2, 90, by=by), panel.predict(2, 90, by=by), check_exact=True
        )


@pytest.fixture(scope="module")
def waiting():
    """One store has reported its new weeks, and the others have not."""
    return Panel(AutoZM(), groups=CHAIN_GROUPS).fit(OLD).update(NEW[NEW["store"] == "east"])


def test_steps_that_wait_for_late_series_are_kept(waiting, tmp_path):
    late = NEW[NEW["store"] != "east"]
    panel = Panel(AutoZM(), groups=CHAIN_GROUPS).fit(OLD).update(NEW[NEW["store"] == "east"]).update(late)
    for copy in copies(waiting, tmp_path):
        assert_same(copy, waiting, "store")
        assert_same(copy.update(late), panel, [], *CHAIN_GROUPS)
        assert_array_equal(copy.forecast(2).rvs(4, 0), panel.forecast(2).rvs(4, 0))
    with np.load(tmp_path / "model.zmscd") as arrays:
        assert arrays["sums_waiting"].shape == (14, 4, 2)


@pytest.mark.parametrize(
    "groups", [("store", ("store", "item")), np.array(["item", "store"]), [np.str_("store")], "store", []]
)
def test_groups_may_be_given_in_any_form(groups, tmp_path):
    panel, by = Panel(AutoZM(), groups=groups).fit(OLD), "store" if len(groups) else []
    for copy in copies(panel, tmp_path):
        assert_same(copy, panel, by)
    assert_same(copies(panel, tmp_path)[0].fit(OLD), panel, by)


def test_dates_and_categories_keep_their_types(tmp_path):
    opened = {store: datetime.date(2020, 1, 1 + k) for k, store in enumerate(["south", "east", "north"])}
    ordered = pd.CategoricalDtype(["toys", "food"], ordered=True)
    rows = OLD.assign(opened=OLD["store"].map(opened)).astype({"department": ordered})
    panel = Panel(AutoZM(), groups=["opened", "department"]).fit(rows)
    for copy in copies(panel, tmp_path):
        assert_same(copy, panel, "opened", "department")


def test_a_member_keeps_what_its_groups_add(waiting, tmp_path):
    for copy in copies(waiting["s5"], tmp_path):
        assert_array_equal(copy.forecast(20).mean(), waiting.forecast(20, ids=["s5"]).mean()[0])


def put(name, value):
    return lambda document, arrays: arrays[name].fill(value)


def cut(name):
    return lambda document, arrays: arrays.update({name: arrays[name][..., 1:]})


def drop(name):
    return lambda document, arrays: arrays.pop(name)


def note(**values):
    return lambda document, arrays: document["fitted"].update(values)


def group_by(*groupings):
    return lambda document, arrays: document["fitted"]["layout"].update(groupings=groupings)


ARRAYS = ["attributes", "attributes_level_1", "volumes", "sums_waiting", "sums_flags", "sums_state_log_level"]
DAMAGE = {
    "panel": [
        *(edit(name) for name in ARRAYS for edit in (cut, drop)),
        *(put("attributes", code) for code in (-1, 0, 99)),
        *(put(name, value) for name in ("volumes", "sums_waiting") for value in (-1, np.inf)),
        *(put(name, np.nan) for name in ("sums_waiting", "sums_state_log_level", "memory_prior_mean")),
        *(put(name, -1) for name in ("sums_members", "memory_prior_variance")),
        *(note(sums=None), note(attributes=None)),
        *(group_by(), group_by([]), group_by(["store"]), group_by([], ["shop"])),
    ],
    "member": [
        *(drop("lifts"), put("lifts", 0), put("lifts", np.nan)),
        *(note(first_lifted=value) for value in (None, 0, 10**30)),
    ],
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_refused(waiting, kind, tmp_path):
    path = tmp_path / "model.zmscd"
    zmscd.save(waiting if kind == "panel" else waiting["s5"], path)
    whole = path.read_bytes()
    for edit in DAMAGE[kind]:
        path.write_bytes(whole)
        rewrite(path, edit)
        with pytest.raises(ValueError, match="is damaged"):
            zmscd.load(path)

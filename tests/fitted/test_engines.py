"""Every engine and family keeps the promises of a panel, through the one protocol."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from panels import one, sales, split

import zmscd
from zmscd import Panel, families
from zmscd._fitted.settings import ESTIMATORS, settings_for
from zmscd._panel.plan import make_plan

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
EXACT = {"intensity": "lognormal", "method": "ml"}
CASES = [(model, {}, False) for model in ESTIMATORS] + [
    ("poisson-inverse-gaussian", EXACT, False),
    ("poisson", EXACT | {"zero_covariates": ["price"]}, False),
    ("generalized-poisson", EXACT, True),
]


def test_each_family_has_an_estimator():
    assert set(ESTIMATORS) == {*families._FAMILIES, "auto"}
    assert all(getattr(zmscd, name)._model == model for model, name in ESTIMATORS.items())


@pytest.mark.parametrize("model", ESTIMATORS)
def test_the_command_line_has_the_defaults_of_the_classes(model):
    estimator = getattr(zmscd, ESTIMATORS[model])()
    assert settings_for(model, {}) == estimator._settings()
    assert make_plan(model, {}) == Panel(estimator)._plan()
    assert list(inspect.signature(make_plan).parameters)[2:] == list(inspect.signature(Panel).parameters)[1:]


@pytest.mark.parametrize(("model", "options", "pooled"), CASES)
def test_a_panel_its_members_and_their_saved_copies_agree(model, options, pooled, tmp_path):
    past, future = split(sales(4, 36), 2)
    train, new = split(past, 2)
    train.loc[0, "y"] = -1
    estimator = getattr(zmscd, ESTIMATORS[model])(**options)
    panel = Panel(estimator, pooled, covariates=["price"], exposure="visitors", errors="status").fit(train)
    assert list(panel.params_)[:-1] == panel._plan().parameter_names()
    member, rows, coming = panel["sku-002"], one(new, "sku-002"), one(future, "sku-002")
    zmscd.save(panel, tmp_path / "panel.zmscd")
    zmscd.save(member, tmp_path / "member.zmscd")
    flags = panel.flag(new)
    expected = panel.update(new).predict(2, 80, X=future)
    assert_frame_equal(zmscd.load(tmp_path / "panel.zmscd").update(new).predict(2, 80, X=future), expected)
    for each in (zmscd.load(tmp_path / "member.zmscd"), pickle.loads(pickle.dumps(member))):
        assert type(each) is type(estimator)
        each.update(rows[["price"]], rows["y"], rows["visitors"])
        means = each.predict(coming[["price"]], exposure=coming["visitors"])
        assert_allclose(means, one(expected, "sku-002")["zmscd"], rtol=1e-5)
    fitted = panel.fitted()
    assert_allclose(one(fitted, "sku-002")["zmscd"][-2:], one(flags, "sku-002")["zmscd"], rtol=0.02)
    for table in (fitted, expected, flags):
        assert pd.isna(table["zmscd"]).equals(table["unique_id"] == "sku-000")
    assert np.isfinite(panel.summary().parameters["median"]["price"])

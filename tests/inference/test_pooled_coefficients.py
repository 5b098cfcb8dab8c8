"""Every way to a pooled coefficient's error, interval and p-value gives the same."""

import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import zmscd
from zmscd import FitWarning, Panel, ZeroModifiedPoisson
from zmscd._fitted.formats import FORMAT
from zmscd._panel.fitted import FittedPanel

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
RANDOM, (SERIES, STEP) = np.random.default_rng(0), np.indices((9, 40))
PRICE = RANDOM.normal(size=STEP.shape)
COUNTS = RANDOM.poisson(np.exp(1 + 0.1 * SERIES - 0.4 * PRICE + 0.4 * np.sin(STEP / 4))).astype(float)
COUNTS[8, 0] = -1
COLUMNS = {"unique_id": SERIES, "ds": STEP, "y": COUNTS, "price": PRICE, "after": STEP >= 25}
ROWS = pd.DataFrame({name: values.ravel() for name, values in (COLUMNS | {"shop": SERIES % 2}).items()})
NAMES = ["price", "after"]
ADDED = ("pool_covariance", "pool_degrees")


def fit(rows=ROWS, **options):
    estimator = ZeroModifiedPoisson(intensity="lognormal")
    return Panel(estimator, pool_by="shop", covariates=NAMES, errors="status", **options).fit(rows)


@pytest.fixture(scope="module")
def panel():
    return fit(standard_errors=True)


def test_the_panel_its_summary_and_its_series_agree(panel):
    table, tests = panel.summary().coefficients, panel.wald_test(NAMES)
    assert table.index.tolist() == [(shop, name) for shop in (0, 1) for name in NAMES]
    assert "p-value" in str(panel.summary()) and "hit the series together" in panel.summary().notes[0]
    assert (table["pvalue"] < 0.001).tolist() == [True, False, True, False]
    for key in (2, 5):
        one, own = panel[key], table.loc[key % 2]
        assert_allclose(panel.params_.loc[key, ["price_se", "after_se"]].astype(float), own["se"])
        assert_allclose(one.bse_[NAMES], own["se"])
        assert_allclose(one.conf_int(parameters=NAMES), own[["lower", "upper"]])
        assert_frame_equal(one.summary().parameters.loc[NAMES, own.columns], own)
        assert_allclose(one.pvalues_[NAMES], own["pvalue"])
        assert_allclose(panel.pvalues_.loc[key], one.pvalues_)
        assert_allclose(panel.cov_params_.loc[key], one.cov_params_)
        assert_allclose(np.diag(one.cov_params_), one.bse_**2)
        assert tests.loc[key, "pvalue"] == one.wald_test(NAMES).pvalue
        pvalue = own.loc["after", "pvalue"]
        assert one.wald_test("after").pvalue == pytest.approx(pvalue)
        assert np.abs(one.conf_int(100 * (1 - pvalue), parameters="after")).min(axis=None) < 1e-8
        assert pvalue > 2 * stats.norm.sf(abs(own.loc["after", "estimate"]) / own.loc["after", "se"])
    assert panel.pvalues_.loc[8].isna().all() and np.isnan(panel.params_.loc[8, "price_se"])
    assert tests.loc[8, "conclusion"] == "not testable"
    with pytest.raises(ValueError, match="tests only coefficients, not 'mu'"):
        panel.wald_test("mu")


def test_they_outlive_saving_and_updates_and_are_the_same_on_dask(panel, tmp_path):
    zmscd.save(panel, tmp_path / "panel.zmscd")
    zmscd.save(panel[3], tmp_path / "one.zmscd")
    updated = pickle.loads(pickle.dumps(panel)).update(ROWS.query("ds == 39 and y >= 0").assign(ds=40))
    on_dask = fit(dd.from_pandas(ROWS, npartitions=2)).persist()  # and without standard_errors
    for other in (zmscd.load(tmp_path / "panel.zmscd"), updated, on_dask):
        assert_frame_equal(other.summary().coefficients, panel.summary().coefficients)
        assert_frame_equal(other.wald_test(NAMES), panel.wald_test(NAMES))
    assert_allclose(zmscd.load(tmp_path / "one.zmscd").pvalues_, panel[3].pvalues_)


def reopened(panel, change):
    meta, arrays = panel._fitted.encode()
    copy = pickle.loads(pickle.dumps(panel))
    copy._learnt = FittedPanel.decode(FORMAT, meta, change(dict(arrays)))
    return copy


def test_a_file_without_them_opens_and_says_so(panel):
    old = reopened(panel, lambda arrays: {k: v for k, v in arrays.items() if k not in ADDED})
    old._learnt = replace(old._learnt, states=replace(old._learnt.state, standard_errors=np.empty((9, 0))))
    for each in (old, pickle.loads(pickle.dumps(old))):
        assert each.summary().coefficients["se"].isna().all()
        assert "Fit it again" in each.summary().notes[0] and "Fit it again" in each[0].summary().notes[-2]
        with pytest.raises(ValueError, match="Fit it again"):
            each.wald_test("price")
        with pytest.warns(FitWarning, match="Fit it again"):
            assert np.isnan(each[0].pvalues_["price"])


@pytest.mark.parametrize("name", ADDED)
def test_impossible_errors_in_a_file_are_refused(panel, name):
    with pytest.raises(ValueError, match="errors have impossible values"):
        reopened(panel, lambda arrays: arrays | {name: -arrays[name]})

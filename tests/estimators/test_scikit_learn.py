import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import series
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks

import zmscd
from zmscd import Panel, ZeroModifiedPoisson
from zmscd._fitted.settings import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


def rounded(y):
    """The checks draw real-valued targets."""
    if y is None:
        return None
    y = np.asarray(y)
    return np.abs(np.round(y.astype(float))) if y.dtype.kind in "iufO" else y


class Rounding:
    def fit(self, X, y=None):
        return super().fit(X, rounded(y))

    def score(self, X, y=None):
        return super().score(X, rounded(y))


# Pickle finds a class by its name in this module.
ROUNDING = {f"Rounding{name}": getattr(zmscd, name) for name in ESTIMATORS.values()}
ROUNDING = {name: type(name, (Rounding, kind), {"__module__": __name__}) for name, kind in ROUNDING.items()}
globals().update(ROUNDING)

EXPECTED_FAILURES = {
    "check_methods_sample_order_invariance": "the rows are consecutive steps",
    "check_methods_subset_invariance": "the rows are consecutive steps",
    "check_estimators_empty_data_messages": "X may have no columns",
}


@estimator_checks.parametrize_with_checks(
    [kind() for kind in ROUNDING.values()], expected_failed_checks=lambda _: EXPECTED_FAILURES
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", ROUNDING)
def test_column_names_are_checked_as_scikit_learn_does(name):
    estimator_checks.check_dataframe_column_names_consistency(name, ROUNDING[name]())


@pytest.mark.parametrize("dated", [False, True])
def test_cross_validation_scores_what_follows_each_fit(dated):
    y, splitter = series(200), TimeSeriesSplit(3)
    expected = [ZeroModifiedPoisson().fit(y[a]).score(y[b]) for a, b in splitter.split(y)]
    target = pd.Series(y, pd.date_range("2020-01-01", periods=200)) if dated else y
    assert_allclose(cross_val_score(ZeroModifiedPoisson(), np.empty((200, 0)), target, cv=splitter), expected)


def test_a_grid_search_finds_the_season():
    y = series(600, 1, np.exp(np.sin(2 * np.pi * np.arange(600) / 7)))
    search = GridSearchCV(ZeroModifiedPoisson(), {"season_length": [None, 5, 7]}, cv=TimeSeriesSplit(3))
    search.fit(np.empty((600, 0)), y)
    assert search.best_params_ == {"season_length": 7}
    assert search.predict(np.empty((4, 0))).shape == (4,)


def test_scaling_in_a_pipeline_changes_no_forecast():
    X = np.random.default_rng(0).normal(50, 10, (205, 2))
    y = series(200, 1, np.exp(0.03 * (X[:200, 0] - 50)))
    pipeline = make_pipeline(StandardScaler(), ZeroModifiedPoisson()).fit(X[:200], y)
    assert_allclose(
        pipeline.predict(X[200:]), ZeroModifiedPoisson().fit(X[:200], y).predict(X[200:]), rtol=1e-5
    )


def test_a_panel_has_nested_parameters_and_leaves_its_estimator_alone():
    panel = Panel(ZeroModifiedPoisson()).set_params(estimator__intensity="ear").fit(series(100)[None])
    assert panel.params_["p"].tolist() == [1]
    assert not hasattr(panel.estimator, "omega_") and not hasattr(clone(panel), "params_")
    assert "ZeroModifiedPoisson" in panel._repr_html_() and "ear" in panel[0]._repr_html_()


def test_a_pipeline_scores_with_metadata_routing():
    X, y, visitors = np.random.default_rng(0).normal(size=(200, 1)), series(200), np.linspace(1, 2, 200)
    plain = (
        ZeroModifiedPoisson().fit(X[:150], y[:150], visitors[:150]).score(X[150:], y[150:], visitors[150:])
    )
    with config_context(enable_metadata_routing=True):
        estimator = ZeroModifiedPoisson().set_fit_request(exposure=True).set_score_request(exposure=True)
        pipeline = make_pipeline(FunctionTransformer(), estimator).fit(
            X[:150], y[:150], exposure=visitors[:150]
        )
        assert pipeline.score(X[150:], y[150:], exposure=visitors[150:]) == plain


def test_weights_change_the_mean_of_the_scores_and_not_the_filter():
    y = series(103)
    fit = ZeroModifiedPoisson().fit(y[:100])
    scores = np.diff([0, *(n * fit.score(y[100 : 100 + n]) for n in (1, 2, 3))])
    assert fit.score(y[100:], sample_weight=[0, 1, 3]) == pytest.approx(scores @ [0, 0.25, 0.75])
    for weights in ([1, 1], [1, -1, 1], [0, 0, 0]):
        with pytest.raises(ValueError, match="sample_weight"):
            fit.score(y[100:], sample_weight=weights)


@pytest.mark.filterwarnings("error")
def test_the_display_of_a_fit_takes_a_covariate_far_from_zero():
    years = pd.DataFrame({"year": 1900 + np.arange(200) / 4})
    with warnings.catch_warnings(action="ignore"):
        fit = ZeroModifiedPoisson().fit(years, series(200, 0, np.exp(0.12 * (years["year"] - 1925))))
    assert "ZeroModifiedPoisson" in fit._repr_html_() and "Pipeline" in make_pipeline(fit)._repr_html_()
    assert "omega_" in dir(fit) and not hasattr(fit, "model_") and not fit._state.kept
    with pytest.raises(ValueError, match="centre them"):
        _ = fit.model_


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(200), pd.Index(range(7, 407, 2)), pd.date_range("2020", periods=200)]
)
def test_a_gap_between_training_and_test_rows_is_kept(index):
    y, splitter = pd.Series(series(200), index), TimeSeriesSplit(2, gap=3)
    estimator, scores, errors = ZeroModifiedPoisson(season_length=7), [], []
    for train, test in splitter.split(y):
        fit = clone(estimator).fit(y.iloc[train]).update([np.nan] * 3)
        scores.append(fit.score(y.to_numpy()[test]))
        errors.append(-np.abs(fit.predict(len(test)).to_numpy() - y.to_numpy()[test]).mean())
    for X in (np.empty((200, 0)), pd.DataFrame(index=index)):
        assert_allclose(cross_val_score(estimator, X, y, cv=splitter), scores)
    assert_allclose(cross_val_score(estimator, X, y, cv=splitter, scoring="neg_mean_absolute_error"), errors)

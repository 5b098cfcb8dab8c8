import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.utils import estimator_checks

from zmscd import AutoZM

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


def rounded(y):
    """The checks draw real-valued targets."""
    if y is None:
        return None
    y = np.asarray(y)
    return np.abs(np.round(y.astype(float))) if y.dtype.kind in "iufO" else y


class RoundingAuto(AutoZM):
    def fit(self, X, y=None):
        return super().fit(X, rounded(y))

    def score(self, X, y=None):
        return super().score(X, rounded(y))


EXPECTED_FAILURES = {
    "check_methods_sample_order_invariance": "the rows are consecutive steps",
    "check_methods_subset_invariance": "the rows are consecutive steps",
    "check_estimators_empty_data_messages": "X may have no columns",
}


@estimator_checks.parametrize_with_checks(
    [RoundingAuto()], expected_failed_checks=lambda _: EXPECTED_FAILURES
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_grid_search_finds_the_season():
    y = np.random.default_rng(0).poisson(np.tile([2, 2, 3, 2, 4, 9, 6], 30))
    search = GridSearchCV(AutoZM(), {"season_length": [None, 5, 7]}, cv=TimeSeriesSplit(2))
    assert search.fit(np.empty((len(y), 0)), y).best_params_ == {"season_length": 7}

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from panels import long_frame
from sklearn.base import clone

from zmscd import Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd.intensities import _NAMES

pytestmark = [
    pytest.mark.filterwarnings("ignore::zmscd.FitWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.parametrize("method", ["ef", "ml"]),
]
seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)
counts = st.one_of(st.just(0.0), st.integers(0, 6), st.integers(0, 60), st.just(np.nan))
any_series = st.lists(counts, min_size=1, max_size=40).map(lambda y: np.array(y, dtype=float))
observed_series = any_series.filter(lambda y: not np.isnan(y).all())
estimators = st.one_of(
    st.builds(ZeroModifiedPoisson, st.sampled_from(_NAMES)),
    st.builds(ZeroModifiedNegativeBinomial, st.sampled_from(_NAMES), c=st.sampled_from([0, 1])),
)


@seeded
@given(estimators, st.lists(observed_series, min_size=2, max_size=4))
def test_a_panel_equals_its_series_fitted_alone(method, estimator, many):
    panel = Panel(estimator.set_params(method=method)).fit(long_frame(dict(enumerate(many))))
    means = panel.forecast(3).mean()
    for i, y in enumerate(many):
        alone = clone(estimator).fit(y)
        assert panel.params_["status"][i] == alone.status_
        assert_array_equal(panel.params_.drop(columns="status").loc[i], alone.params_)
        assert_allclose(means[i], alone.predict(3), rtol=1e-12)


@seeded
@given(estimators, observed_series, any_series, any_series)
def test_an_update_equals_filtering_again(method, estimator, first, second, third):
    panel = (
        Panel(estimator.set_params(method=method)).fit(first[None]).update(second[None]).update(third[None])
    )
    fit = clone(estimator).fit(first)
    again = operations.advance(fit._fits.restarted(), Batch.single(np.r_[first, second, third]))
    expected = operations.forecast(again, 3).mean()[0]
    # Under "ml" the two filters run on different grids.
    tolerance = {"rtol": 1e-9} if method == "ef" else {"rtol": 0.01, "atol": 1e-3}
    assert_allclose(fit.update(np.r_[second, third]).predict(3), expected, **tolerance)
    assert_allclose(panel.predict(3)["zmscd"], expected, **tolerance)


@seeded
@given(estimators, st.lists(any_series, min_size=1, max_size=3), st.booleans())
def test_every_result_is_finite_or_carries_a_status(method, estimator, many, trend):
    panel = Panel(estimator.set_params(method=method, trend=trend)).fit(long_frame(dict(enumerate(many))))
    fitted = np.array([not np.isnan(y).all() for y in many])
    assert_array_equal(panel.params_["status"] != "no observations", fitted)
    assert np.isfinite(panel.params_.drop(columns="status")[fitted]).all(axis=None)
    table = panel.predict(2, level=[50, 95])[np.repeat(fitted, 2)]
    bounds = table.iloc[:, 3:].to_numpy()
    assert np.isfinite(table["zmscd"]).all() and (table["zmscd"] >= 0).all()
    assert (bounds >= 0).all() and (bounds % 1 == 0).all() and (np.diff(bounds) >= 0).all()

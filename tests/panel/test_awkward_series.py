"""Series that break other packages, under both methods, alone and inside a panel."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import long_frame, series

import zmscd
from zmscd import Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
ORDINARY = series(60)
RNG = np.random.default_rng(0)


@pytest.fixture(params=["ef", "ml"])
def method(request):
    return request.param


@pytest.fixture(params=[ZeroModifiedPoisson, ZeroModifiedNegativeBinomial], ids=["poisson", "nb"])
def estimator(request, method):
    return request.param(method=method)


def fit_both_ways(estimator, y, horizon=3):
    """Fit alone and beside another series; check that they agree, and that the forecasts are sound."""
    panel = Panel(estimator).fit(long_frame({"awkward": y, "ordinary": ORDINARY}, freq="D"))
    fit = estimator.fit(y)
    assert panel.params_.loc["awkward", "status"] == fit.status_
    assert np.isfinite(fit.params_).all()
    table = panel.predict(horizon, level=90)
    assert_allclose(table["zmscd"][:horizon], fit.predict(horizon), rtol=1e-9)
    bounds = table[["zmscd-lo-90", "zmscd-hi-90"]].to_numpy()
    assert np.isfinite(table["zmscd"]).all() and (bounds % 1 == 0).all()
    assert (bounds[:, 0] >= 0).all() and (bounds[:, 0] <= bounds[:, 1]).all()
    assert np.isfinite(fit.score([0, 1, 5]))
    return fit


def test_all_zeros(estimator):
    fit = fit_both_ways(estimator, np.zeros(40, dtype=int))
    assert "all zeros" in fit.status_ and fit.predict(5).max() < 0.05


@pytest.mark.parametrize("y", [[0] * 20 + [4] + [0] * 20, [0] * 40 + [3, 14]], ids=["one", "two at the end"])
def test_hardly_any_counts(estimator, y):
    assert 0 < fit_both_ways(estimator, y).predict(1)[0] < 30


@pytest.mark.parametrize(
    ("y", "bound"),
    [
        ([5] * 50, "sigma2 at lower bound"),
        (1 + RNG.poisson(1.0, 80), "omega at lower bound"),
        (RNG.binomial(8, 0.5, 80), "sigma2 at lower bound"),
    ],
    ids=["constant", "no zeros", "less spread"],
)
def test_a_fit_at_the_boundary_says_which(estimator, y, bound):
    fit = fit_both_ways(estimator, y)
    assert bound in fit.status_
    assert_allclose(fit.predict(50)[-1], np.mean(y), rtol=0.1)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5])
def test_very_short_series(estimator, n):
    assert "too short" in fit_both_ways(estimator, [3, 0, 1, 6, 2][:n]).status_


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA])
def test_missing_counts_are_skipped_and_time_moves_on(method, missing):
    inner = [*ORDINARY[:30], missing, *ORDINARY[30:]]
    y = pd.Series([missing, *inner, missing, missing], pd.date_range("2020-01-01", periods=64), dtype=object)
    fit = fit_both_ways(ZeroModifiedPoisson(method=method), y.to_numpy())
    assert_allclose(fit.predict(3), ZeroModifiedPoisson(method=method).fit(inner).predict(5)[2:], rtol=2e-3)
    filtered = ZeroModifiedPoisson(method=method).fit(y).filtered_intensity_
    assert filtered.index.equals(y.index) and filtered.notna().all()


def test_no_observed_count(estimator):
    for y in ([np.nan] * 5, []):
        with pytest.raises(ValueError, match="no observed count"):
            estimator.fit(y)
    panel = Panel(estimator).fit(long_frame({"empty": [np.nan] * 5, "ordinary": ORDINARY}))
    assert panel.params_.loc["empty", "status"] == "no observations"
    assert panel.params_.drop(columns="status").isna().all(axis=1).tolist() == [True, False]
    assert panel.predict(1, level=80).iloc[:, 2:].isna().to_numpy().tolist() == [[True] * 3, [False] * 3]
    assert panel.predict_total(2).iloc[:, 2:].isna().all(axis=1).tolist() == [True, False]
    with pytest.raises(ValueError, match="no observed count"):
        panel["empty"]


def test_a_spike(estimator):
    fit = fit_both_ways(estimator, np.r_[ORDINARY[:30], 10_000, ORDINARY[30:]])
    assert fit.predict(1)[0] < 10_000


@pytest.mark.parametrize("level", [5e4, 1e6, 1e9])
def test_huge_counts(estimator, level):
    y = np.random.default_rng(0).poisson(level * np.exp(0.1 * np.sin(np.arange(60))))
    panel = Panel(estimator).fit(np.stack([y, ORDINARY]))
    if "too large" in panel.params_["status"][0]:
        assert estimator.method == "ml" and level > 1e5 and np.isfinite(panel.params_["mu"][1])
        with pytest.raises(ValueError, match="method='ef'"):
            estimator.fit(y)
    else:
        assert_allclose(fit_both_ways(estimator, y).predict(3), level, rtol=0.15)


def read_only(y):
    y = y.copy()
    y.flags.writeable = False
    return y


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda y, t=t: y.astype(t) for t in ("int8", "int32", "uint64", "float32", "float64", ">i4")),
        lambda y: pd.array(y, dtype="Int64"),
        lambda y: y.tolist(),
        lambda y: read_only(y.astype(float)),
        lambda y: np.repeat(y, 2)[::2],
        lambda y: y > 0,
    ],
)
def test_every_type_of_count_gives_the_same_result(method, convert):
    y = convert(ORDINARY)
    before = np.array(y, dtype=np.int64)
    expected = ZeroModifiedPoisson(method=method).fit(before).predict(3)
    panel = Panel(ZeroModifiedPoisson(method=method))
    assert_array_equal(ZeroModifiedPoisson(method=method).fit(y).predict(3), expected)
    assert_array_equal(panel.fit(np.asarray(y)[None]).predict(3)["zmscd"], expected)
    assert_array_equal(panel.fit(long_frame({"a": y})).predict(3)["zmscd"], expected)
    assert_array_equal(np.array(y, dtype=np.int64), before)


@pytest.mark.parametrize("value", [-1, 2.5, np.inf, "many"])
def test_invalid_values(method, value):
    y, estimator = [1, 0, value, 2], ZeroModifiedPoisson(method=method)
    with pytest.raises(ValueError, match=f"'flu'.*row 2.*{value}"):
        estimator.fit(pd.Series(y, name="flu"))
    frame = long_frame({"flu": y, "ordinary": ORDINARY})
    with pytest.raises(ValueError, match=f"'flu'.*row 2.*{value}"):
        Panel(estimator).fit(frame)
    panel = Panel(estimator, errors="status").fit(frame)
    assert panel.params_.loc["flu", "status"] == "invalid counts"
    assert_allclose(panel.predict(1)["zmscd"], [np.nan, estimator.fit(ORDINARY).predict(1)[0]])


def test_negative_autocorrelation(method):
    fit = fit_both_ways(ZeroModifiedPoisson(method=method), RNG.poisson(np.tile([2, 12], 50)))
    assert fit.rho_ == 0 and "rho at lower bound" in fit.status_


def test_a_strong_trend(method):
    y = np.random.default_rng(0).poisson(np.linspace(1, 400, 400))
    fit = fit_both_ways(ZeroModifiedPoisson(method=method), y)
    assert fit.rho_ > 0.99 and "rho at upper bound" in fit.status_
    assert y.mean() / 4 < fit.predict(1000)[-1] < 2 * y.max()


def test_the_scale_of_covariates_does_not_matter(method):
    X = np.random.default_rng(0).normal(size=(123, 2))
    y, scaled = series(120, 1, np.exp(0.4 * X[:120, 0])), X * [1e9, 1e-9] + [1e12, 0]
    expected = ZeroModifiedPoisson(method=method).fit(X[:120], y).predict(X[120:])
    fit = ZeroModifiedPoisson(method=method).fit(scaled[:120], y)
    assert_allclose(fit.predict(scaled[120:]), expected, rtol=1e-4)
    panel = Panel(ZeroModifiedPoisson(method=method)).fit(y[None], X=scaled[:120])
    assert_allclose(panel.predict(3, X=scaled[120:])["zmscd"], expected, rtol=1e-4)


def test_constant_and_collinear_covariates_are_named(method):
    x, estimator = np.random.default_rng(0).normal(size=60), ZeroModifiedPoisson(method=method)
    X = pd.DataFrame({"one": 1.0, "x": x, "twice": 2 * x})
    panel = Panel(estimator, covariates=list(X))
    with pytest.warns(zmscd.IdentificationWarning, match="'one', 'twice'"):
        panel.fit(long_frame({"a": ORDINARY}).join(X))
    with pytest.raises(ValueError, match="'one', 'x', 'twice'"):
        panel.predict(2)
    with pytest.warns(zmscd.IdentificationWarning, match="'one', 'twice'"):
        estimator.fit(X, ORDINARY)
    simple = ZeroModifiedPoisson(method=method).fit(X[["x"]], ORDINARY)
    assert_allclose(estimator.predict(X[:2]), simple.predict(X[["x"]][:2]), rtol=1e-4)
    assert_allclose(estimator.aic_, simple.aic_, atol=0.01)


def test_a_singular_information_matrix_names_the_weak_parameter(method):
    fit = fit_both_ways(ZeroModifiedPoisson(method=method), np.tile([4, 5, 6, 5, 5], 10))
    with pytest.warns(zmscd.IdentificationWarning, match="rho"):
        assert not np.isfinite(fit.bse_["rho"])


def test_bad_levels_and_horizons(method):
    fit = ZeroModifiedPoisson(method=method).fit(ORDINARY)
    panel = Panel(ZeroModifiedPoisson(method=method)).fit(ORDINARY[None])
    for level in (0, 100, -5):
        for call in (lambda x: panel.predict(2, level=[x]), lambda x: panel.flag([[1]], x), fit.smooth):
            with pytest.raises(ValueError, match="level"):
                call(level)
    for call in (fit.predict, fit.forecast, panel.predict, panel.forecast, panel.predict_total):
        for horizon in (0, -1, 2.5, 10**12):
            with pytest.raises(ValueError, match="horizon"):
                call(horizon)


def test_a_panel_gives_one_summary_warning(method):
    frame = long_frame({"a": [0] * 30, "b": [0] * 30, "c": [2], "d": [np.nan] * 3, "e": ORDINARY})
    with warnings.catch_warnings(record=True, action="always") as caught:
        Panel(ZeroModifiedPoisson(method=method)).fit(frame).predict(3, level=80)
    assert len(caught) == 1 and issubclass(caught[0].category, zmscd.FitWarning)
    assert all(words in str(caught[0].message) for words in ("all zeros (2)", "too short (1)", "'a', 'b'"))

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import series
from scipy import stats
from sklearn import exceptions

import zmscd
from zmscd import ZeroModifiedNegativeBinomial, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.IdentificationWarning")
both_methods = pytest.mark.parametrize("method", ["ef", "ml"])


def monthly(y, start="2015-01-01"):
    return pd.Series(y, index=pd.date_range(start, periods=len(y), freq="MS", name="month"))


def with_covariates(n=150):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"price": rng.normal(size=n), "p": rng.normal(size=n)})
    exposure = rng.uniform(1, 3, n)
    return X, series(n, 2, exposure * np.exp(-0.5 * X["price"].to_numpy())), exposure


@both_methods
def test_attributes_agree_with_each_other(method):
    y = series(400)
    fit = ZeroModifiedPoisson(method=method).fit(y)
    assert fit.status_ == "converged" and fit.n_iter_ > 0 and fit.coef_.shape == (0,)
    assert list(fit.params_.index) == ["omega", "rho", "mu", "sigma2", "beta", "p"]
    assert [getattr(fit, f"{name}_") for name in fit.params_.index] == fit.params_.tolist()
    assert_allclose([fit.mu_, fit.sigma2_], [fit.p_ / fit.beta_, fit.p_ / fit.beta_**2])
    assert_allclose([fit.model_.family.omega, fit.model_.intensity.rho], [fit.omega_, fit.rho_])
    assert_allclose(fit.loglik_, fit.model_.loglik(y), atol=0.03)
    assert_allclose([fit.aic_, fit.bic_], -2 * fit.loglik_ + np.array([2, np.log(400)]) * 4)
    assert not hasattr(fit, "a_") and "omega_" in dir(fit)


def test_a_process_and_a_family_show_their_own_parameters():
    fit = ZeroModifiedNegativeBinomial("lognormal", c=0).fit(series(300))
    assert_allclose(np.exp(fit.meanlog_ + fit.sdlog_**2 / 2), fit.mu_)
    assert fit.params_["a"] == fit.a_ and fit.model_.family.c == 0


@both_methods
def test_fixed_parameters_are_held_and_not_charged_for(method):
    fit = ZeroModifiedNegativeBinomial(method=method, fixed={"omega": 0, "a": 1}).fit(series(200))
    assert (fit.omega_, fit.a_) == (0, 1)
    assert_allclose(fit.aic_, 6 - 2 * fit.loglik_)


def test_an_unfitted_estimator_says_so():
    for use in (lambda e: e.omega_, lambda e: e.params_, lambda e: e.predict(3), lambda e: e.update([1])):
        with pytest.raises(exceptions.NotFittedError, match="not fitted yet"):
            use(ZeroModifiedPoisson())


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mle"},
        {"intensity": "arma"},
        {"intensity": ["gar"]},
        {"fixed": {"omgea": 0}},
        {"fixed": ["omega"]},
        {"accuracy": 0},
        {"season_length": 1},
        {"seasonality": "weekly"},
        {"n_harmonics": 0},
        {"trend": "linear"},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}|omgea"):
        ZeroModifiedPoisson(**options).fit(series())


def test_arrays_give_arrays_and_an_index_is_continued():
    y = series(36)
    plain, dated = ZeroModifiedPoisson().fit(y), ZeroModifiedPoisson().fit(monthly(y))
    assert type(plain.predict(horizon=3)) is type(plain.filtered_intensity_) is np.ndarray
    pd.testing.assert_series_equal(dated.predict(3), monthly(plain.predict(3), "2018-01-01").rename("zmscd"))
    dated.update([1, 2])
    assert dated.predict(1).index[0] == pd.Timestamp("2018-03-01")
    assert dated.filtered_variance_.index.equals(monthly(np.zeros(38)).index)


@both_methods
def test_score_is_the_mean_of_one_step_log_probabilities(method):
    y, fit = [3, 0, np.nan, 7], ZeroModifiedPoisson(method=method).fit(series())
    before = fit.predict(2)
    score = fit.score(y)
    assert_array_equal(fit.predict(2), before)
    steps = []
    for count in y:
        steps += [] if np.isnan(count) else [fit.forecast(1).logpmf(count)[0]]
        fit.update([count])
    assert_allclose(score, np.mean(steps), atol=1e-3)


def test_updates_equal_the_models_filter_over_the_whole_series():
    y = series(150)
    fit = ZeroModifiedPoisson().fit(y[:100])
    parameters = fit.params_
    fit.update(y[100:101]).update([]).update(y[101:])
    whole = fit.model_.filter(y)
    assert_allclose(fit.filtered_intensity_, whole.filtered_mean)
    assert_allclose(fit.filtered_variance_, whole.filtered_variance)
    assert_allclose(fit.predict(3), fit.model_.forecast(y, 3, method="ef").mean())
    excess = fit.predict(3) - (1 - fit.omega_) * fit.mu_
    assert_allclose(excess, excess[0] * fit.rho_ ** np.arange(3))
    assert fit.params_.equals(parameters)


@both_methods
def test_the_likelihood_stays_that_of_the_fit(method):
    y = series(150)
    fit, updated = (ZeroModifiedPoisson(method=method).fit(y[:100]) for _ in range(2))
    assert updated.update(y[100:]).bic_ == fit.bic_


def test_dates_that_start_late_leave_missing_steps():
    y = monthly(series(60))
    late, padded = (ZeroModifiedPoisson(season_length=12).fit(y[:48]) for _ in range(2))
    assert_allclose(late.predict(y[51:].to_frame()[[]]), padded.predict(12)[3:])
    assert late.score(y[51:]) == padded.score(y[48:].where(y[48:].index >= y.index[51]))
    late.update(y[51:])
    padded.update(np.r_[np.full(3, np.nan), y[51:]])
    pd.testing.assert_series_equal(late.predict(4), padded.predict(4))


def test_a_failed_call_changes_nothing():
    y = monthly(series(48))
    fit = ZeroModifiedPoisson(method="ml").fit(y)
    before = fit.predict(3)
    for call, message in [
        (lambda: fit.update(y[-2:]), "already has"),
        (lambda: fit.update([1, -1]), "negative"),
        (lambda: fit.update([10**12]), "method='ef'"),
        (lambda: fit.fit(np.ones((3, 2)), [np.nan] * 3), "no observed count"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    pd.testing.assert_series_equal(fit.predict(3), before)
    assert fit.n_features_in_ == 0


def test_scoring_dates_already_seen_warns():
    y = monthly(series(48))
    fit = ZeroModifiedPoisson().fit(y)
    with pytest.warns(zmscd.FitWarning, match="taken as the steps that follow"):
        assert fit.score(y) == fit.score(y.to_numpy())


@both_methods
def test_covariates_keep_their_names_and_scale_the_forecast(method):
    X, y, exposure = with_covariates()
    fit = ZeroModifiedPoisson(method=method).fit(X, y, exposure=exposure)
    assert list(fit.params_.index[-2:]) == ["price", "coef_p"]
    assert_allclose(fit.coef_, [-0.5, 0], atol=0.2)
    base = fit.predict(0 * X[:3], exposure=1)
    assert list(base.index) == [150, 151, 152]
    assert_allclose(
        fit.predict(X[:3], exposure=exposure[:3]), base * exposure[:3] * np.exp(X[:3].values @ fit.coef_)
    )
    assert_allclose(fit.forecast(X=0 * X[:3], exposure=1).mean(), base)


def test_absent_future_values_are_named():
    X, y, exposure = with_covariates()
    fit = ZeroModifiedPoisson().fit(X, y, exposure=exposure)
    for call, message in [
        (lambda: fit.predict(horizon=3, exposure=1), "'price', 'p'"),
        (lambda: fit.update([1], exposure=1), "'price', 'p'"),
        (lambda: fit.predict(X[["p"]], exposure=1), "price"),
        (lambda: fit.predict(X[:2].assign(price=[1, np.nan]), exposure=1), "row 1.*'price' is missing"),
        (lambda: fit.predict(X[:3]), "had an exposure"),
        (lambda: fit.predict(X[:3], exposure=[1, 1]), "2 rows"),
        (lambda: fit.forecast(4, X[:3], exposure=1), "3 rows"),
        (lambda: ZeroModifiedPoisson().fit(y).predict(3, exposure=2), "had none"),
        (lambda: ZeroModifiedPoisson().fit(y).predict(np.ones((3, 1))), "no covariates"),
        (lambda: ZeroModifiedPoisson().fit(y).predict(), "horizon"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_later_changes_to_the_input_do_not_reach_the_fit():
    X, y, exposure = with_covariates()
    X, y = X.to_numpy().copy(), y.astype(float)
    fit = ZeroModifiedPoisson().fit(X, y, exposure=exposure)
    before = fit.filtered_intensity_
    X[:], y[:], exposure[:] = 0, 0, 1
    assert_array_equal(fit.filtered_intensity_, before)


@pytest.mark.parametrize("seasonality", ["fourier", "dummies"])
def test_seasonality_and_trend_equal_covariates_made_by_hand(seasonality):
    dates = pd.date_range("2001-04-01", periods=252, freq="MS")
    month, steps = dates.month.to_numpy() - 1, np.arange(252)
    if seasonality == "fourier":
        seasons = [wave(2 * np.pi * k * month / 12) for k in (1, 2) for wave in (np.cos, np.sin)]
    else:
        seasons = [month == k for k in range(1, 12)]
    X = np.column_stack([steps, *seasons])
    y = series(252, 3, np.exp(0.6 * np.cos(2 * np.pi * month / 12) + 0.002 * steps))
    by_hand = ZeroModifiedPoisson().fit(X[:230], y[:230]).update(X[230:240], y[230:240])
    by_option = ZeroModifiedPoisson(seasonality=seasonality, trend=True).fit(pd.Series(y, dates)[:230])
    assert_allclose(by_option.params_, by_hand.params_, rtol=1e-5, atol=1e-7)
    assert_allclose(by_option.update(y[230:240]).predict(12), by_hand.predict(X[240:]), rtol=1e-5)


@pytest.mark.parametrize(
    ("length", "names"),
    [(2, ["cos_1"]), (4, ["cos_1", "sin_1", "cos_2"]), (52.18, ["cos_1", "sin_1", "cos_2", "sin_2"])],
)
def test_short_seasons_have_no_empty_terms(length, names):
    fit = ZeroModifiedPoisson(season_length=length).fit(series(200))
    assert list(fit.params_.index[6:]) == names and "collinear" not in fit.status_


def test_a_season_that_the_times_do_not_give_is_asked_for():
    with pytest.raises(ValueError, match="give season_length"):
        ZeroModifiedPoisson(seasonality="fourier").fit(series())
    weekly = pd.Series(series(), pd.date_range("2020-01-05", periods=120, freq="W"))
    with pytest.raises(ValueError, match="whole season_length"):
        ZeroModifiedPoisson(seasonality="dummies").fit(weekly)


def test_smoothing_matches_the_closed_form_for_independent_steps():
    y = monthly(series(80).astype(float))
    y.iloc[5] = np.nan
    fit = ZeroModifiedPoisson(method="ml", fixed={"rho": 0}).fit(y)
    table, omega, p, beta = fit.smooth(level=80), fit.omega_, fit.p_, fit.beta_
    assert table.index.equals(y.index)
    posterior = stats.gamma(p + y[y > 0], scale=1 / (beta + 1))
    assert_allclose(table["smoothed"][y > 0], posterior.mean(), rtol=0.01)
    assert_allclose(table["filtered-var"][y > 0], posterior.var(), rtol=0.03)
    assert_allclose(table["smoothed-hi-80"][y > 0], posterior.ppf(0.9), rtol=0.05)
    assert_allclose(table["filtered-lo-80"][y > 0], posterior.ppf(0.1), rtol=0.05)
    excess = omega / (omega + (1 - omega) * (beta / (beta + 1)) ** p)
    assert_allclose(table["excess_zero"][y == 0], excess, rtol=0.01)
    assert_allclose(table["imputed"], y.fillna((1 - omega) * fit.mu_), rtol=0.01)


def test_warnings_point_at_the_caller_and_can_be_filtered_as_scikit_learns():
    with pytest.warns(zmscd.FitWarning, match="all zeros") as caught:
        ZeroModifiedPoisson().fit(np.zeros(30))
    assert [warning.filename for warning in caught] == [__file__]
    assert issubclass(zmscd.ConvergenceWarning, exceptions.ConvergenceWarning)


def test_maryland_has_the_papers_zero_inflation(data_dir):
    y = pd.read_csv(data_dir / "syph_maryland.csv", index_col="date", parse_dates=True)["count"]
    fit = ZeroModifiedPoisson().fit(y)
    assert_allclose([fit.omega_, fit.mu_ / 10, fit.model_.pmf(0)], [0.27, 0.47, 0.2823], atol=0.01)
    assert fit.predict(1).index[0] == y.index[-1] + pd.Timedelta(days=7)

"""The point forecasters that AutoZM is compared with, and the negative binomial errors that they get."""

import numpy as np
from scipy import optimize, stats

_TRAINING_ROWS = 80_000
_LEAST_MEAN = 1e-3


def point_forecast(name, past, coming_covariates):
    """Return the means by series and step ahead."""
    if name == "LightGBM":
        return global_lightgbm(past, coming_covariates)
    from statsforecast import StatsForecast, models

    model = {
        "TSB": models.TSB(alpha_d=0.1, alpha_p=0.1),
        "IMAPA": models.IMAPA(),
        # AutoETS takes no season above 24 steps.
        "AutoETS": models.AutoETS(season_length={52: 1, 168: 24}.get(past.season_length, past.season_length)),
    }[name]
    frame = past.frame()[["unique_id", "ds", "y"]]
    forecast = StatsForecast([model], freq=past.dates.freq, n_jobs=1).forecast(df=frame, h=past.horizon)
    return forecast.iloc[:, -1].to_numpy(float).reshape(-1, past.horizon)


def global_lightgbm(past, coming_covariates):
    """One Tweedie model for all series and steps ahead, on counts scaled by each series' recent mean."""
    import lightgbm

    n_series, length = past.counts.shape
    season, horizon = past.season_length, past.horizon
    sums = np.pad(past.counts.cumsum(axis=1), ((0, 0), (1, 0)))
    covariates = np.concatenate([past.covariates, coming_covariates], axis=1)
    covariates = np.dstack([covariates, covariates - past.covariates.mean(axis=1, keepdims=True)])

    def rolling_mean(series, origin, window):
        start = np.maximum(origin - window, 0)
        return (sums[series, origin] - sums[series, start]) / (origin - start)

    def features(series, origin, target):
        scale = rolling_mean(series, origin, max(8 * season, 52)) + 0.1
        columns = [np.log(scale), target - origin, target % season, *covariates[series, target].T]
        columns += [rolling_mean(series, origin, n) / scale for n in (1, 3, 7, 14, 28, 56, length)]
        latest = target - season * ((target - origin) // season + 1)
        lags = np.array([latest - season * k for k in range(8)])
        values = np.ma.array(past.counts[series, np.maximum(lags, 0)] / scale, mask=lags < 0)
        return np.column_stack(
            [*columns, values[0].filled(np.nan), values.mean(axis=0).filled(np.nan)]
        ), scale

    random = np.random.default_rng(0)
    series = random.integers(n_series, size=_TRAINING_ROWS)
    origin = random.integers(min(season, length // 3), length, size=_TRAINING_ROWS)
    target = origin + random.integers(horizon, size=_TRAINING_ROWS)
    series, origin, target = (index[target < length] for index in (series, origin, target))
    rows, scale = features(series, origin, target)
    options = {"objective": "tweedie", "tweedie_variance_power": 1.2, "learning_rate": 0.05}
    options |= {"min_data_in_leaf": 100, "num_threads": 1, "verbosity": -1}
    data = lightgbm.Dataset(rows, past.counts[series, target] / scale)
    booster = lightgbm.train(options, data, num_boost_round=200)
    series, ahead = (index.ravel() for index in np.indices((n_series, horizon)))
    rows, scale = features(series, np.full(len(series), length), length + ahead)
    return (booster.predict(rows, num_threads=1) * scale).reshape(n_series, horizon)


def with_own_errors(mean, past_counts):
    """The variance is the mean times the ratio of the two in the series' own history."""
    ratio = past_counts.var(axis=1, ddof=1) / np.maximum(past_counts.mean(axis=1), 1e-9)
    return _negative_binomial(mean, np.maximum(ratio, 1.01)[:, None])


def with_fitted_errors(mean, earlier_mean, earlier_counts):
    """The variance is m·(1 + a + b·m), with a and b fitted to the errors of the window before."""

    def distribution(means, logs):
        return _negative_binomial(means, 1.001 + np.exp(logs[0]) + np.exp(logs[1]) * np.maximum(means, 0))

    def loss(logs):
        return -distribution(earlier_mean, logs).logpmf(earlier_counts).mean()

    return distribution(mean, optimize.minimize(loss, [0, -2], bounds=[(-12, 12)] * 2).x)


def _negative_binomial(mean, ratio):
    return stats.nbinom(np.maximum(mean, _LEAST_MEAN) / (ratio - 1), 1 / ratio)

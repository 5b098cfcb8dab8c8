"""The forecasters that AutoZM is compared with, and the negative binomial errors for those of one number."""

import functools
import hashlib
import importlib
import time

import numpy as np
from scipy import interpolate, optimize, stats

CHRONOS = "Chronos-2"
CACHE_HELP = "a folder that keeps the rivals' forecasts between runs; empty it when a rival changes"
# The levels that Chronos-2 was trained on.
CHRONOS_LEVELS = np.r_[1, 5:100:5, 99] / 100
_TRAINING_ROWS = 80_000
_LEAST_MEAN = 1e-3


class NotInstalledError(Exception):
    """A rival's library is missing, and the cache does not have the forecast."""


def forecast(name, past, coming_covariates, cache=None):
    """Return a rival's means, or Chronos-2's raw quantiles, and the seconds that they took."""
    file = cache and cache / name / f"{_fingerprint(past, coming_covariates)}.npz"
    if file and file.exists():
        with np.load(file) as kept:
            return kept["values"], float(kept["seconds"])
    forecaster = _load(name)
    start = time.process_time()
    values = forecaster(past, coming_covariates)
    seconds = time.process_time() - start
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        # An interrupted run must not leave half a file under the name that is read.
        unfinished = file.with_suffix(".part.npz")
        np.savez(unfinished, values=values, seconds=seconds)
        unfinished.replace(file)
    return values, seconds


def _fingerprint(past, coming_covariates):
    """Only what a rival is given goes in, so the cache outlives versions of zmscd and of pandas."""
    digest = hashlib.sha256()
    sizes = [*past.covariates.shape, past.horizon, past.season_length]
    for part in (sizes, past.counts, past.covariates, coming_covariates):
        # The last bit of a log price may differ between builds of NumPy.
        digest.update(np.asarray(part, "<f4").tobytes())
    return digest.hexdigest()[:32]


@functools.cache
def _load(name):
    """Return the rival's function. Imports and weights are loaded here, so that they are not timed."""
    module = {CHRONOS: "chronos", "LightGBM": "lightgbm"}.get(name, "statsforecast")
    try:
        library = importlib.import_module(module)
    except ModuleNotFoundError as error:
        extra = "chronos" if name == CHRONOS else "bench"
        message = f'{name} is skipped: {error.name} is not installed. It comes with pip install ".[{extra}]".'
        raise NotInstalledError(message) from error
    if name != CHRONOS:
        return functools.partial(point_forecast, name)
    import torch

    torch.set_num_threads(1)
    pipeline = library.Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    return functools.partial(chronos_forecast, pipeline)


def chronos_forecast(pipeline, past, coming_covariates):
    """Return the quantiles by level, series and step ahead. The series of a batch learn from each other."""
    names = past.covariate_names
    tasks = [
        {
            "target": counts,
            "past_covariates": dict(zip(names, known.T, strict=True)),
            "future_covariates": dict(zip(names, coming.T, strict=True)),
        }
        for counts, known, coming in zip(past.counts, past.covariates, coming_covariates, strict=True)
    ]
    # Chronos-2 counts each covariate as one of the batch's series.
    quantiles, _ = pipeline.predict_quantiles(
        tasks, past.horizon, CHRONOS_LEVELS.tolist(), batch_size=100, cross_learning=True
    )
    return np.moveaxis(np.concatenate([part.numpy() for part in quantiles]), 2, 0).astype(float)


def chronos_quantiles(raw, levels):
    """Return whole counts at ``levels``, which is kinder to Chronos-2 than scoring its fractions."""
    between = interpolate.make_interp_spline(CHRONOS_LEVELS, _ordered(raw), k=1)
    return np.round(between(levels))


def chronos_mean(raw):
    """Return the integral of the quantiles, which are held level beyond the outermost two."""
    quantiles = np.pad(_ordered(raw), ((1, 1), (0, 0), (0, 0)), mode="edge")
    return np.trapezoid(quantiles, np.r_[0, CHRONOS_LEVELS, 1], axis=0)


def _ordered(raw):
    """The network's quantiles may cross, or lie below 0."""
    return np.sort(np.maximum(raw, 0), axis=0)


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

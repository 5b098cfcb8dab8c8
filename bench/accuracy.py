"""Forecast accuracy on four real panels, beside statsforecast: python bench/accuracy.py DATA_FOLDER

Each point forecast becomes a negative binomial law with its series' own variance-to-mean ratio. The laws are
scored over the last three windows of each panel.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from workload import long_frame

from zmscd import Panel, ZeroModifiedNegativeBinomial

# Each panel's horizon and the season length that AutoETS is told (it takes none above 24).
PANELS = {"carparts": (6, 12), "syph": (8, 1), "flu_bybw": (8, 1), "hospital": (12, 12)}
WINDOWS = 3
SRPS_LEVELS = np.append(np.arange(0.5, 0.96, 0.05), 0.99)


def read_panel(path):
    """Return the complete series, one a row."""
    return pd.read_csv(path).pivot(index="unique_id", columns="ds", values="y").dropna().to_numpy(float)


def peers(season_length):
    from statsforecast import models

    return {
        "Croston": models.CrostonClassic(),
        "TSB": models.TSB(alpha_d=0.1, alpha_p=0.1),
        "ADIDA": models.ADIDA(),
        "IMAPA": models.IMAPA(),
        "AutoETS": models.AutoETS(season_length=season_length),
    }


def point_forecast(model, train, horizon):
    from statsforecast import StatsForecast

    forecast = StatsForecast([model], freq=1, n_jobs=1).forecast(df=long_frame(train), h=horizon)
    return forecast.iloc[:, -1].to_numpy(float).reshape(len(train), horizon)


def wrapped(mean, train):
    ratio = np.maximum(train.var(axis=1, ddof=1) / np.maximum(train.mean(axis=1), 1e-9), 1.01)[:, None]
    return stats.nbinom(np.maximum(mean, 1e-3) / (ratio - 1), 1 / ratio)


def pooled_forecast(train, horizon):
    panel = Panel(ZeroModifiedNegativeBinomial(intensity="lognormal", method="ml"), pooled=True, n_jobs=1)
    forecast = panel.fit(long_frame(train)).forecast(horizon)
    forecast.mean()
    return forecast


def ranked_probability_score(law, test):
    if hasattr(law, "_rps"):
        return law._rps(test)
    size, chance = np.broadcast_arrays(*law.args)
    scores = np.empty(test.shape)
    for i, observed in enumerate(test):
        own = stats.nbinom(size[i], chance[i])
        counts = np.arange(max(own.ppf(1 - 1e-6).max(), observed.max()) + 1)[:, None]
        scores[i] = np.sum((own.cdf(counts) - (counts >= observed)) ** 2, axis=0)
    return scores


def pinball(quantiles, observed):
    errors = observed - quantiles
    levels = SRPS_LEVELS[:, None, None]
    return np.maximum(levels * errors, (levels - 1) * errors).mean(axis=(0, 2))


def scores(law, train, test):
    scale = pinball(np.quantile(train, SRPS_LEVELS, axis=1, keepdims=True), train)
    loss = pinball(law.ppf(SRPS_LEVELS[:, None, None]), test)
    return {
        "log score": -law.logpmf(test).mean(),
        "RPS": ranked_probability_score(law, test).mean(),
        "SRPS": np.mean(loss[scale > 0] / scale[scale > 0]),
    }


def windows(counts, horizon, development):
    """The development windows end where the scored ones begin, so that no choice sees a scored count."""
    end = counts.shape[1] - development * WINDOWS * horizon
    for origin in range(end - WINDOWS * horizon, end, horizon):
        yield origin, counts[:, :origin], counts[:, origin : origin + horizon]


def compare(folder, name, development, methods):
    horizon, season_length = PANELS[name]
    for origin, train, test in windows(read_panel(folder / f"{name}.csv"), horizon, development):
        for method in ["zmscd", *methods]:
            model = peers(season_length).get(method)
            start = time.perf_counter()
            forecast = point_forecast(model, train, horizon) if model else pooled_forecast(train, horizon)
            seconds = time.perf_counter() - start
            law = wrapped(forecast, train) if model else forecast
            yield {
                "panel": name,
                "origin": origin,
                "method": method,
                **scores(law, train, test),
                "seconds": seconds,
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds " + ", ".join(f"{name}.csv" for name in PANELS))
    parser.add_argument("--panels", nargs="+", choices=PANELS, default=list(PANELS))
    parser.add_argument("--development", action="store_true", help="score the windows before the usual ones")
    parser.add_argument("--peers", nargs="+", choices=peers(1), default=list(peers(1)))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.panels:
        results = pd.DataFrame(compare(options.folder, name, options.development, options.peers))
        print(results.round(3).to_string(index=False), end="\n\n")
        means = results.drop(columns="origin").groupby(["panel", "method"], sort=False).mean()
        print(means.round(3).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()

"""Forecast accuracy on twelve real panels, beside rivals: python bench/accuracy.py DATA_FOLDER

Each panel is forecast from three rolling origins. A rival's point forecasts are given negative binomial
errors in two ways, and it keeps the better of the two for each panel and score.
"""

import argparse
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import rivals
from real_panels import CHOICES, N_WINDOWS, Choice, read_panel
from scipy import stats

from zmscd import AutoZM, Panel, ZeroModifiedPoisson

RIVALS = ["AutoETS", "IMAPA", "TSB", "LightGBM"]
OURS = {"AutoZM": AutoZM, "ZeroModifiedPoisson": ZeroModifiedPoisson}
LEVELS = np.r_[5:100:5, 99] / 100
DECILES = np.r_[1:10] / 10


def quantile_loss(quantiles, counts, levels):
    errors = counts - quantiles
    return errors * (levels[:, None, None] - (errors < 0))


def scores(distribution, mean, past, future):
    naive = np.mean(np.diff(past.counts) ** 2, axis=1)
    squared = np.mean((future.counts - mean) ** 2, axis=1)
    return {
        "quantile loss": quantile_loss(distribution.ppf(LEVELS[:, None, None]), future.counts, LEVELS).mean(),
        "RMSSE": np.sqrt(squared[naive > 0] / naive[naive > 0]).mean(),
        "log score": -distribution.logpmf(future.counts).mean(),
    }


def our_forecast(name, past, future):
    """Return the forecast, its means, and the seconds from the frame to those means."""
    frame, coming = past.frame(), future.frame().drop(columns="y") if past.covariate_names else None
    start = time.process_time()
    panel = Panel(OURS[name](), covariates=past.covariate_names or None, n_jobs=1).fit(frame)
    forecast = panel.forecast(past.horizon, X=coming)
    return forecast, forecast.mean(), time.process_time() - start


def rival_forecast(name, past, future):
    start = time.process_time()
    return rivals.point_forecast(name, past, future.covariates), time.process_time() - start


def score_ours(name, panel):
    rows = []
    for past, future in panel.windows():
        forecast, mean, seconds = our_forecast(name, past, future)
        rows.append(scores(forecast, mean, past, future) | {"seconds": seconds})
    return pd.DataFrame(rows).mean(skipna=False)


def score_rival(name, panel, forecaster=rival_forecast):
    windows = list(panel.windows(N_WINDOWS + 1))
    means, seconds = zip(*(forecaster(name, *window) for window in windows), strict=True)
    own, fitted = [], []
    for i, (past, future) in enumerate(windows[1:], 1):
        own.append(scores(rivals.with_own_errors(means[i], past.counts), means[i], past, future))
        distribution = rivals.with_fitted_errors(means[i], means[i - 1], windows[i - 1][1].counts)
        fitted.append(scores(distribution, means[i], past, future))
    best = np.minimum(pd.DataFrame(own).mean(), pd.DataFrame(fitted).mean())
    return pd.Series({**best, "seconds": np.mean(seconds[1:])})


def gift_eval(folder, name):
    """Return GIFT-Eval's CRPS on the last 12 months, of AutoZM and of the seasonal naive forecast."""
    past, future = next(read_panel(folder, name, Choice("MS", 12, None)).windows(1))
    ours = our_forecast("AutoZM", past, future)[0].ppf(DECILES[:, None, None])
    spread = np.sqrt(np.mean((past.counts[:, 12:] - past.counts[:, :-12]) ** 2, axis=1, keepdims=True))
    forecasts = ours, past.counts[:, -12:] + spread * stats.norm.ppf(DECILES[:, None, None])
    return [2 * quantile_loss(q, future.counts, DECILES).mean() / future.counts.mean() for q in forecasts]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--panels", nargs="+", choices=CHOICES, default=list(CHOICES))
    parser.add_argument("--rivals", nargs="+", choices=RIVALS, default=RIVALS)
    parser.add_argument("--cache", help="a folder that keeps AutoETS's slow forecasts between runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cached = joblib.Memory(options.cache, verbose=0).cache(rival_forecast)
    results = {}
    for name in options.panels:
        panel = read_panel(options.folder, name)
        results |= {(name, method): score_ours(method, panel) for method in OURS}
        for rival in options.rivals:
            results[name, rival] = score_rival(rival, panel, cached if rival == "AutoETS" else rival_forecast)
    for measure, column in pd.DataFrame(results).T.items():
        table = column.unstack().loc[options.panels, [*OURS, *options.rivals]]
        if measure != "seconds":
            table, measure = table.div(table["AutoZM"], axis=0), f"{measure}, over AutoZM's"
        table.loc["geometric mean"] = np.exp(np.log(table).mean(skipna=False))
        print(measure, table.round(3).to_string(), "", sep="\n")
    for name in ("carparts", "hospital"):
        print(
            "GIFT-Eval's CRPS on {}: AutoZM {:.4f}, seasonal naive {:.5f}".format(
                name, *gift_eval(options.folder, name)
            )
        )


if __name__ == "__main__":
    main()

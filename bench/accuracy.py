"""Forecast accuracy on real panels, beside rivals: python bench/accuracy.py DATA_FOLDER

The twelve steady panels are forecast from three rolling origins, and the epidemics and the others from
origins all over their second half. A rival's point forecasts are given negative binomial errors in two ways,
and it keeps the better of the two for each panel and score. Chronos-2 has its own quantiles but no log score.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import rivals
from real_panels import ALL_CHOICES, GROUPS, Choice, read_panel
from scipy import stats

from zmscd import AutoZM, Panel, ZeroModifiedPoisson

RIVALS = ["AutoETS", "IMAPA", "TSB", "LightGBM", rivals.CHRONOS]
LEVELS = np.r_[5:100:5, 99] / 100
DECILES = np.r_[1:10] / 10


def quantile_loss(quantiles, counts, levels):
    errors = counts - quantiles
    return errors * (levels[:, None, None] - (errors < 0))


def scores(quantiles, mean, past, future):
    naive = np.mean(np.diff(past.counts) ** 2, axis=1)
    squared = np.mean((future.counts - mean) ** 2, axis=1)
    return {
        "quantile loss": quantile_loss(quantiles, future.counts, LEVELS).mean(),
        "RMSSE": np.sqrt(squared[naive > 0] / naive[naive > 0]).mean(),
    }


def distribution_scores(distribution, mean, past, future):
    log_score = -distribution.logpmf(future.counts).mean()
    return scores(distribution.ppf(LEVELS[:, None, None]), mean, past, future) | {"log score": log_score}


def average(rows):
    return pd.DataFrame(rows).mean(skipna=False)


def our_forecast(model, past, future):
    """Return the forecast, its means, and the seconds from the frame to those means."""
    frame, coming = past.frame(), future.frame().drop(columns="y") if past.covariate_names else None
    start = time.process_time()
    panel = Panel(model, covariates=past.covariate_names or None, n_jobs=1).fit(frame)
    forecast = panel.forecast(past.horizon, X=coming)
    return forecast, forecast.mean(), time.process_time() - start


def score_ours(model, panel):
    rows = []
    for past, future in panel.windows():
        forecast, mean, seconds = our_forecast(model, past, future)
        rows.append(distribution_scores(forecast, mean, past, future) | {"seconds": seconds})
    return average(rows)


def score_chronos(panel, cache):
    rows = []
    for past, future in panel.windows():
        raw, seconds = rivals.forecast(rivals.CHRONOS, past, future.covariates, cache)
        quantiles, mean = rivals.chronos_quantiles(raw, LEVELS), rivals.chronos_mean(raw)
        rows.append(scores(quantiles, mean, past, future) | {"seconds": seconds})
    return average(rows)


def score_rival(name, panel, cache):
    if name == rivals.CHRONOS:
        return score_chronos(panel, cache)
    # Errors are fitted on the window that ends at the origin: the last scored one may reach beyond it.
    earlier = {origin: origin - panel.horizon for origin in panel.origins()}
    windows = {origin: panel.window(origin) for origin in sorted({*earlier, *earlier.values()})}
    means, seconds = {}, {}
    for origin, (past, future) in windows.items():
        means[origin], seconds[origin] = rivals.forecast(name, past, future.covariates, cache)
    own, fitted = [], []
    for origin, before in earlier.items():
        mean, (past, future) = means[origin], windows[origin]
        own.append(distribution_scores(rivals.with_own_errors(mean, past.counts), mean, past, future))
        distribution = rivals.with_fitted_errors(mean, means[before], windows[before][1].counts)
        fitted.append(distribution_scores(distribution, mean, past, future))
    best = np.fmin(average(own), average(fitted))
    return pd.Series({**best, "seconds": np.mean([seconds[origin] for origin in earlier])})


def gift_eval(folder, name, seeds):
    """Return GIFT-Eval's CRPS on the last 12 months, of AutoZM and of the seasonal naive forecast."""
    past, future = next(read_panel(folder, name, Choice("MS", 12, None)).windows(1))

    def crps(quantiles):
        return 2 * quantile_loss(quantiles, future.counts, DECILES).mean() / future.counts.mean()

    levels = DECILES[:, None, None]
    ours = [crps(our_forecast(AutoZM(random_state=seed), past, future)[0].ppf(levels)) for seed in seeds]
    spread = np.sqrt(np.mean((past.counts[:, 12:] - past.counts[:, :-12]) ** 2, axis=1, keepdims=True))
    return np.mean(ours), crps(past.counts[:, -12:] + spread * stats.norm.ppf(levels))


def compare(names, options):
    """Return the scores by panel and method, and by panel AutoZM's worst seed over its best, less 1."""
    results, spreads, methods = {}, {}, list(options.rivals)
    for name in names:
        panel = read_panel(options.folder, name)
        by_seed = pd.DataFrame([score_ours(AutoZM(random_state=seed), panel) for seed in options.seeds])
        results[name, "AutoZM"] = average(by_seed)
        spreads[name] = (by_seed.max() / by_seed.min() - 1).drop("seconds")
        results[name, "ZeroModifiedPoisson"] = score_ours(ZeroModifiedPoisson(), panel)
        for rival in tuple(methods):
            try:
                results[name, rival] = score_rival(rival, panel, options.cache)
            except rivals.NotInstalledError as error:
                print(error, end="\n\n")
                methods.remove(rival)
    rows = [(name, method) for name in names for method in ("AutoZM", "ZeroModifiedPoisson", *methods)]
    return pd.DataFrame([results[row] for row in rows], pd.MultiIndex.from_tuples(rows)), pd.DataFrame(
        spreads
    ).T


def print_tables(results, spreads, n_seeds):
    for measure, column in results.items():
        table = column.unstack().loc[column.index.unique(0), column.index.unique(1)].dropna(axis=1, how="all")
        title = measure
        if measure != "seconds":
            table, title = table.div(table["AutoZM"], axis=0), f"{measure}, over AutoZM's"
        table.loc["geometric mean"] = np.exp(np.log(table).mean(skipna=False))
        print(title, table.round(3).to_string(), sep="\n")
        if n_seeds > 1 and measure in spreads:
            spread = spreads[measure]
            print(f"largest spread between AutoZM's seeds: {spread.max():.1%}, on {spread.idxmax()}")
        print()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--panels",
        nargs="+",
        choices=[*GROUPS, *ALL_CHOICES],
        default=["steady"],
        metavar="NAME",
        help="groups, each with tables of its own, or single panels: %(choices)s",
    )
    parser.add_argument("--rivals", nargs="*", choices=RIVALS, default=RIVALS)
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=[0, 1, 2], help="AutoZM's scores are their mean"
    )
    parser.add_argument("--cache", type=Path, help=rivals.CACHE_HELP)
    options = parser.parse_args()
    options.rivals = list(dict.fromkeys(options.rivals))
    warnings.simplefilter("ignore")
    chosen = {name: list(GROUPS[name]) for name in options.panels if name in GROUPS}
    if single := [name for name in dict.fromkeys(options.panels) if name not in GROUPS]:
        chosen["single panels"] = single
    for title, names in chosen.items():
        print(f"== {title}\n")
        print_tables(*compare(names, options), len(options.seeds))
    for name in ("carparts", "hospital"):
        if any(name in names for names in chosen.values()):
            ours, naive = gift_eval(options.folder, name, options.seeds)
            print(f"GIFT-Eval's CRPS on {name}: AutoZM {ours:.4f}, seasonal naive {naive:.5f}")


if __name__ == "__main__":
    main()

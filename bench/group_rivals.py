"""Compare with hierarchicalforecast on m5_stores: python bench/group_rivals.py DATA_FOLDER

Its bottom-up and MinT methods reconcile statsforecast's AutoETS, with normal intervals. The levels are the
whole, the stores, the departments and the series. All methods run on one thread.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from group_sums import read_counts
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import BottomUp, MinTrace
from hierarchicalforecast.utils import aggregate
from statsforecast import StatsForecast
from statsforecast.models import AutoETS
from threadpoolctl import threadpool_limits

from zmscd import AutoZM, Panel

HORIZON, N_DAYS, INTERVALS = 14, 365, [10, 30, 50, 70, 90]
BOUNDS = {f"lo-{n}": 0.5 - n / 200 for n in INTERVALS[::-1]} | {f"hi-{n}": 0.5 + n / 200 for n in INTERVALS}
LEVELS = {
    "whole": ["whole"],
    "store": ["whole", "store"],
    "department": ["whole", "department"],
    "series": ["whole", "store", "department", "series"],
}
RIVALS = {"bottom-up": "AutoETS/BottomUp", "MinT": "AutoETS/MinTrace_method-mint_shrink"}


def with_names(frame, level):
    """Name the rows as hierarchicalforecast does."""
    first, *others = (frame[name] for name in LEVELS[level])
    return frame.assign(unique_id=first.str.cat(others, sep="/") if others else first)


def ours(past):
    panel = Panel(AutoZM(), groups=["store", "department"], id_col="series", n_jobs=1).fit(past)
    frames = {level: panel.predict(HORIZON, INTERVALS, by=LEVELS[level][1:]) for level in list(LEVELS)[:-1]}
    frames["series"] = panel.with_groups(panel.predict(HORIZON, INTERVALS))
    return pd.concat(with_names(frame.assign(whole="all"), level) for level, frame in frames.items())


def theirs(past):
    sums, matrix, tags = aggregate(past, list(LEVELS.values()))
    forecaster = StatsForecast([AutoETS(season_length=7)], freq="D", n_jobs=1)
    base = forecaster.forecast(df=sums, h=HORIZON, level=INTERVALS, fitted=True)
    reconciler = HierarchicalReconciliation([BottomUp(), MinTrace("mint_shrink")])
    fitted = forecaster.forecast_fitted_values()[["unique_id", "ds", "y", "AutoETS"]]
    return reconciler.reconcile(Y_hat_df=base, Y_df=fitted, S_df=matrix, tags=tags, level=INTERVALS)


def scores(forecasts, name, future):
    """Yield each level's quantile loss and coverage. No count is negative, so no bound need be."""
    for level, columns in LEVELS.items():
        came = with_names(future.groupby([*columns, "ds"], as_index=False)["y"].sum(), level)
        both = came[["unique_id", "ds", "y"]].merge(forecasts, on=["unique_id", "ds"], validate="1:1")
        assert len(both) == len(came)
        bounds = both[[f"{name}-{bound}" for bound in BOUNDS]].to_numpy().clip(0)
        excess, quantiles = both[["y"]].to_numpy() - bounds, np.array(list(BOUNDS.values()))
        loss = np.maximum(quantiles * excess, (quantiles - 1) * excess).mean()
        yield level, loss, np.mean((excess[:, 0] >= 0) & (excess[:, -1] <= 0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds m5_stores.csv.gz")
    parser.add_argument("--origins", type=int, default=8)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    frame, counts = read_counts(options.folder, "m5_stores", ["store", "department"])
    frame, days = frame.rename(columns={"unique_id": "series"}).assign(whole="all"), counts.columns
    rows, seconds = [], {ours: 0.0, theirs: 0.0}
    for origin in np.linspace(len(days) // 2, len(days) - HORIZON, options.origins, dtype=int):
        window = frame[frame["ds"].between(days[origin - N_DAYS], days[origin + HORIZON - 1])]
        window = window[window.groupby("series")["y"].transform("size") == N_DAYS + HORIZON]  # as MinT needs
        past, future = (window[mask] for mask in (window["ds"] < days[origin], window["ds"] >= days[origin]))
        for method, names in ((ours, {"zmscd": "zmscd"}), (theirs, RIVALS)):
            start = time.perf_counter()
            forecasts = method(past)
            seconds[method] += time.perf_counter() - start
            rows += [
                (label, *row) for label, name in names.items() for row in scores(forecasts, name, future)
            ]
    table = pd.DataFrame(rows, columns=["method", "level", "loss", "coverage"])
    table = table.pivot_table(["loss", "coverage"], "level", "method", sort=False)
    print("Quantile loss over zmscd's", table["loss"].div(table["loss", "zmscd"], axis=0).round(3), sep="\n")
    print("Share inside the 90% interval", table["coverage"].round(3), sep="\n")
    print(f"The rivals together take {seconds[theirs] / seconds[ours]:.1f} times as long.")


if __name__ == "__main__":
    main()

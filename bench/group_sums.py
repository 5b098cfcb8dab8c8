"""Score forecasts of the sums of groups on real panels: python bench/group_sums.py DATA_FOLDER

The rival is an AutoZM that is fitted to each grouping's summed series. Its forecasts do not add up.
`loss` is the quantile loss over the rival's, and `steps` and `totals` are the shares inside the 90% interval.
`series` is the quantile loss of the single series, over that of the same panel without groups.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from real_panels import read_table

from zmscd import AutoZM, FitWarning, Panel

QUANTILES = np.linspace(0.05, 0.95, 19)
# The horizon, and the groupings beside the whole panel.
DESIGN = {
    "m5_stores": (14, ["store", "department"]),
    "vn2": (4, ["division"]),
    "iowa_liquor": (3, ["type"]),
    "recruit": (14, ["prefecture"]),
    "rki_flu": (4, []),
    "flu_bybw": (4, []),
    "covid_calls": (7, ["region"]),
    "frat": (4, ["store", "product"]),
    "ambulance": (14, ["board"]),
    "noro_be": (4, ["district", "age"]),
    "contraceptives": (3, ["region", "product"]),
    "pasta": (14, ["brand"]),
    "japan_diseases": (4, ["disease", "prefecture"]),
}
# No constant of the groups was chosen on these.
HELD_OUT = {
    "pbs": (6, ["atc1", "concession"]),
    "bay_bikes": (24, ["city"]),
    "baby_names": (3, ["sex"]),
    "srilanka_dengue": (4, []),
    "hospital": (6, []),
    "ebola": (3, []),
    "norway_cars": (3, []),
    "french_bakery": (7, []),
}


def read_counts(folder, name, columns):
    """Return a long frame whose steps are dates, and each series' counts by step, with 0 for none."""
    frame = read_table(folder, name).dropna(subset="y")[["unique_id", "ds", "y", *columns]]
    weeks = frame["ds"].dtype.kind == "i"
    frame["ds"] = pd.to_datetime(7 * frame["ds"], unit="D") if weeks else pd.to_datetime(frame["ds"])
    return frame, frame.set_index(["unique_id", *columns, "ds"])["y"].unstack(fill_value=0)


def quantile_loss(forecast, counts):
    levels = QUANTILES[:, None, None]
    excess = counts - forecast.ppf(levels)
    return np.maximum(levels * excess, (levels - 1) * excess).mean()


def share_inside(forecast, counts):
    low, high = forecast.interval(0.9)
    return np.mean((low <= counts) & (counts <= high))


def score_origin(frame, counts, origin, horizon, columns, seed):
    """Yield a row for each level: its name, our loss, the rival's, and the two shares."""
    past = frame[frame["ds"] < counts.columns[origin]]
    counts = counts[counts.index.get_level_values("unique_id").isin(past["unique_id"])]
    model, window = AutoZM(random_state=seed), slice(origin, origin + horizon)
    plain, panel = (
        Panel(model, groups=each, gaps="zero", end="common").fit(past) for each in (None, columns)
    )
    came = counts.to_numpy()[:, window]
    yield "series", *(quantile_loss(each.forecast(horizon), came) for each in (panel, plain)), np.nan, np.nan
    for by in [[], *columns]:
        sums = counts.groupby(by or np.zeros(len(counts))).sum().reset_index(drop=True)
        summed = sums.iloc[:, :origin].rename_axis("unique_id").stack().rename("y").reset_index()
        rival, ours = (
            Panel(model, gaps="missing").fit(summed).forecast(horizon),
            panel.forecast(horizon, by=by),
        )
        came = sums.to_numpy()[:, window]
        shares = share_inside(ours, came), share_inside(ours.total(), came.sum(axis=1))
        yield by or "whole", quantile_loss(ours, came), quantile_loss(rival, came), *shares


def score_panel(folder, name, n_origins, seed=0):
    horizon, columns = (DESIGN | HELD_OUT)[name]
    frame, counts = read_counts(folder, name, columns)
    origins = np.unique(np.linspace(counts.shape[1] // 2, counts.shape[1] - horizon, n_origins, dtype=int))
    rows = [row for origin in origins for row in score_origin(frame, counts, origin, horizon, columns, seed)]
    means = pd.DataFrame(rows, columns=["level", "loss", "rival", "steps", "totals"]).groupby(
        "level", sort=False
    )
    means = means.mean()
    return means.assign(loss=means["loss"] / means["rival"]).drop(columns="rival")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the panels' files")
    parser.add_argument("--panels", choices=("design", "held-out"), default="held-out")
    parser.add_argument("--origins", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    names = DESIGN if options.panels == "design" else HELD_OUT
    table = pd.concat(
        {name: score_panel(options.folder, name, options.origins, options.seed) for name in names}
    )
    is_series = table.index.get_level_values("level") == "series"
    print(table.round(3).to_string(na_rep=""))
    print("sums:", table[~is_series].mean().round(3).to_dict())
    print("series:", table["loss"][is_series].mean().round(3))


if __name__ == "__main__":
    main()

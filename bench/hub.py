"""Replay the CDC's influenza forecast hub, FluSight: python bench/hub.py DATA_FOLDER

Each round asks for four weeks of hospital admissions by state. A method gets the counts as they had been
reported by then, and is scored on the final ones. The table gives its weighted interval score over that of
the hub's flat baseline, the shares of counts outside its 95% interval, and its seconds for a round.

The folder holds three tables, as .csv or .csv.gz:
  flusight           unique_id, ds, y: the final counts
  flusight_vintages  reference_date, unique_id, ds, y: the counts that each round had
  flusight_scores    reference_date, unique_id, horizon, baseline, ensemble: the scores of the hub's forecasts
"""

import argparse
import functools
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import rivals
from accuracy import quantile_loss
from real_panels import SEASON_LENGTHS, RealPanel, read_table

from zmscd import AutoZM, FitWarning, Panel

HORIZON = 4
LEVELS = np.r_[1, 2.5, 5:100:5, 97.5, 99] / 100
LOWER, UPPER = np.searchsorted(LEVELS, [0.025, 0.975])
FIRST_MONTH = 8  # of an influenza season


class Round(NamedTuple):
    """The arrays are by state and week ahead, and NaN where the hub has no score."""

    season: str
    past: RealPanel
    final: np.ndarray
    baseline: np.ndarray
    ensemble: np.ndarray


def read_rounds(folder):
    final = read_table(folder, "flusight").set_index(["unique_id", "ds"])["y"].unstack()
    scores = read_table(folder, "flusight_scores").set_index(["reference_date", "unique_id", "horizon"])
    states = final.index

    def by_week(table, weeks):
        return table.reindex(index=states, columns=weeks.strftime("%Y-%m-%d")).to_numpy(float)

    for day, rows in read_table(folder, "flusight_vintages").groupby("reference_date"):
        # The reference date ends the first week that is forecast.
        coming = pd.date_range(day, periods=HORIZON, freq="7D")
        weeks = pd.date_range(rows["ds"].min(), day, freq="7D")[:-1]
        counts = by_week(rows.set_index(["unique_id", "ds"])["y"].unstack(), weeks)
        past = RealPanel(counts, np.empty((*counts.shape, 0)), weeks, HORIZON, SEASON_LENGTHS["7D"])
        hub = (
            scores.loc[day, model].unstack().reindex(index=states, columns=range(HORIZON)).to_numpy(float)
            for model in ("baseline", "ensemble")
        )
        year = coming[0].year - (coming[0].month < FIRST_MONTH)
        yield Round(f"{year}/{(year + 1) % 100:02}", past, by_week(final, coming), *hub)


def our_quantiles(seed, past):
    frame = past.frame()
    start = time.process_time()
    forecast = Panel(AutoZM(random_state=seed), n_jobs=1).fit(frame).forecast(HORIZON)
    return forecast.ppf(LEVELS[:, None, None]), time.process_time() - start


def chronos_quantiles(cache, past):
    raw, seconds = rivals.forecast(rivals.CHRONOS, past, np.empty((len(past.counts), HORIZON, 0)), cache)
    return rivals.chronos_quantiles(raw, LEVELS), seconds


def by_season(rounds, measure):
    """Average what ``measure`` gives for a round over all cells with a final count and the hub's scores."""
    parts = []
    for one in rounds:
        scored = np.isfinite(one.final + one.baseline + one.ensemble)
        values = measure(one) | {"baseline": one.baseline}
        cells = {name: np.broadcast_to(value, scored.shape)[scored] for name, value in values.items()}
        parts.append(pd.DataFrame(cells, index=[one.season] * scored.sum(), dtype=float))
    cells = pd.concat(parts)
    seasons = {season: cells.loc[[season]] for season in cells.index.unique()} | {"all": cells}
    table = pd.DataFrame({season: part.mean(skipna=False) for season, part in seasons.items()}).T
    table["score"] /= table.pop("baseline")
    return table


def replay(rounds, forecaster):
    def measure(one):
        quantiles, seconds = forecaster(one.past)
        return {
            # At the hub's levels, the weighted interval score is twice the mean quantile loss.
            "score": 2 * quantile_loss(quantiles, one.final, LEVELS).mean(axis=0),
            "below %": 100 * (one.final < quantiles[LOWER]),
            "above %": 100 * (one.final > quantiles[UPPER]),
            "seconds": seconds,
        }

    return by_season(rounds, measure)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rivals", nargs="*", choices=[rivals.CHRONOS], default=[rivals.CHRONOS])
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=[0, 1, 2], help="AutoZM's scores are their mean"
    )
    parser.add_argument("--cache", type=Path, help=rivals.CACHE_HELP)
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    rounds = list(read_rounds(options.folder))
    by_seed = {seed: replay(rounds, functools.partial(our_quantiles, seed)) for seed in options.seeds}
    tables = {
        "AutoZM": sum(by_seed.values()) / len(by_seed),
        "the hub's ensemble": by_season(rounds, lambda one: {"score": one.ensemble}),
    }
    if options.rivals:
        try:
            tables[rivals.CHRONOS] = replay(rounds, functools.partial(chronos_quantiles, options.cache))
        except rivals.NotInstalledError as error:
            print(error, end="\n\n")
    print(f"{len(rounds)} rounds; the score is over the baseline's, and the seconds are for a round")
    print(
        pd.concat(tables).round({"score": 3, "below %": 1, "above %": 1, "seconds": 3}).to_string(na_rep="")
    )
    if len(by_seed) > 1:
        each = (f"{table.loc['all', 'score']:.3f} ({seed})" for seed, table in by_seed.items())
        print("\nAutoZM's score by seed:", ", ".join(each))


if __name__ == "__main__":
    main()

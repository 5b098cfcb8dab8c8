"""Calibration of AutoZM's lead-time totals on real panels: python bench/totals.py DATA_FOLDER

At each of several rolling origins the panel is fitted anew, and the 90% quantile of each series' total is
compared with the total that came. Counts are whole numbers, so a right quantile is exceeded at most 10% of
the time and reached at least 10%. The limits of 13% and 7% leave room for chance.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from real_panels import CHOICES, read_panel

from zmscd import AutoZM, FitWarning, Panel

QUANTILE, MOST_EXCEEDED, LEAST_REACHED = 0.9, 13, 7
# Four series give too few totals to tell 7% from 13%, so three more long stretches without gaps are added.
MORE_STRETCHES = {"pedestrian": ((1128, 3024), (3624, 6626), (8760, 10_370))}


def origins(real, n_origins):
    """They lie half a horizon apart, and leave at least half of the steps to learn from."""
    n_steps = len(real.dates)
    last = n_steps - real.horizon
    return range(last, n_steps // 2 - 1, -(real.horizon // 2))[:n_origins]


def errors(real, n_origins, seed=0):
    """Return the signs of the totals less their quantiles, at a quarter, a half and all of the horizon."""
    found = {lead_time: [] for lead_time in (max(real.horizon // 4, 2), real.horizon // 2, real.horizon)}
    names = real.covariate_names or None
    for origin in origins(real, n_origins):
        panel = Panel(AutoZM(random_state=seed), covariates=names, n_jobs=1)
        panel.fit(real.between(0, origin).frame())
        for lead_time, parts in found.items():
            future = real.between(origin, origin + lead_time)
            total = panel.forecast(lead_time, X=names and future.frame()).total()
            came = future.counts.sum(axis=1)
            # Two probabilities tell on which side of the quantile a total lies, at a twentieth of its cost.
            signs = (total.cdf([came - 1, came]) >= QUANTILE).sum(axis=0) - 1
            if not parts:
                np.testing.assert_array_equal(signs, np.sign(came - total.ppf(QUANTILE)))
            parts.append(signs)
    return {lead_time: np.concatenate(parts) for lead_time, parts in found.items()}


def panel_errors(folder, name, n_origins, seed=0):
    """Return the same for all stretches of a panel."""
    more = (CHOICES[name]._replace(first_step=a, last_step=b) for a, b in MORE_STRETCHES.get(name, ()))
    parts = [errors(read_panel(folder, name, choice), n_origins, seed) for choice in (CHOICES[name], *more)]
    return {lead_time: np.concatenate([part[lead_time] for part in parts]) for lead_time in parts[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the panels' files")
    parser.add_argument("--panels", nargs="+", choices=CHOICES, default=list(CHOICES))
    parser.add_argument("--origins", type=int, default=12, help="at most so many for each panel")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="each gets its own rows")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    table = pd.DataFrame(
        [
            (name, seed, lead_time, len(gaps), 100 * np.mean(gaps > 0), 100 * np.mean(gaps >= 0))
            for name in options.panels
            for seed in options.seeds
            for lead_time, gaps in panel_errors(options.folder, name, options.origins, seed).items()
        ],
        columns=["panel", "seed", "lead time", "totals", "exceeded %", "reached %"],
    )
    within = (table["exceeded %"] <= MOST_EXCEEDED) & (table["reached %"] >= LEAST_REACHED)
    print(table.assign(calibrated=np.where(within, "yes", "NO")).round(1).to_string(index=False))


if __name__ == "__main__":
    main()

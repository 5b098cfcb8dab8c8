"""Alarms beside R's farringtonFlexible: their time, and their share of the weeks of real panels. One thread.

The arguments are the folder of the real series, and an Rscript that has the package surveillance.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import zmscd
from zmscd import AutoZM, Panel

WEEKS, MOST_SERIES = 49, 84
PANELS = ["outbreak_baselines", "noro_be", "japan_diseases", "syph", "flu_bybw", "srilanka_dengue"]


def weekly_counts(data, name):
    """Return up to 84 series by columns, with at most their last seven years."""
    frame = pd.read_csv(next(data.glob(f"{name}.csv*")), low_memory=False)
    table = frame.pivot(index="ds", columns="unique_id", values="y").iloc[-362:]
    table = table.loc[:, table.notna().mean() > 0.9].fillna(0)
    return table.iloc[:, np.linspace(0, table.shape[1] - 1, min(table.shape[1], MOST_SERIES)).astype(int)]


def long_rows(table):
    weeks = pd.date_range("2010-01-04", periods=len(table), freq="W-MON", name="ds")
    rows = table.set_axis(weeks).melt(ignore_index=False, value_name="y").reset_index()
    return rows[rows["ds"] < weeks[-WEEKS]], rows[rows["ds"] >= weeks[-WEEKS]]


def timed(job):
    start = time.process_time()
    return job(), time.process_time() - start


def farrington(rscript, table, folder):
    table.astype(int).to_csv(folder / "counts.csv", header=False, index=False)
    script = Path(__file__).with_name("farrington.R")
    command = [rscript, script, folder / "counts.csv", str(WEEKS), folder / "alarms.csv"]
    seconds, version = subprocess.run(command, capture_output=True, check=True, text=True).stdout.split()[-2:]
    return (
        pd.read_csv(folder / "alarms.csv", header=None).fillna(0).to_numpy().mean(),
        float(seconds),
        version,
    )


def cost_of_saving(table, folder):
    past, _ = long_rows(pd.DataFrame(np.tile(table, 120)).rename_axis(columns="unique_id"))
    panel, fit = timed(lambda: Panel(AutoZM(), n_jobs=1).fit(past))
    for alarms in (False, True):
        _, seconds = timed(lambda alarms=alarms: zmscd.save(panel, folder / "model", alarms=alarms))
        size = (folder / "model").stat().st_size / len(panel.params_)
        print(f"save(alarms={alarms}): {seconds / fit:.2f} times AutoZM's fit, {size:,.0f} bytes a series")


def main(data, rscript, folder):
    print("panel | series | weeks with an alarm | Farrington's | times as fast | with AutoZM's fit")
    Panel(AutoZM()).fit(np.ones((2, 9))).alarms(np.ones((2, 2)))  # imports
    for name in PANELS:
        past, new = long_rows(table := weekly_counts(data, name))
        panel, fit = timed(lambda past=past: Panel(AutoZM(), n_jobs=1).fit(past))
        judged, ours = timed(lambda panel=panel, new=new: panel.alarms(new))
        share, theirs, version = farrington(rscript, table, folder)
        figures = f"{judged['alarm'].mean():.1%}", f"{share:.1%}", f"{theirs / ours:,.0f}"
        print(name, table.shape[1], *figures, f"{theirs / (fit + ours):,.0f}", sep=" | ", flush=True)
    print(f"surveillance {version}")
    cost_of_saving(weekly_counts(data, PANELS[0]), folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), sys.argv[2], Path(scratch))

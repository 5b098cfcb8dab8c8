"""The time of ``zmscd report`` over that of the fit and the backtest that it shows, and the size of its page.

The report reads its file, while the fit and the backtest get a frame that is in memory. One thread.
"""

import argparse
import io
import tempfile
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
from workload import daily_frame, in_turns

from zmscd import AutoZM, Panel, ZeroModifiedPoisson
from zmscd._cli import main as command

LIMIT, MOST_MEGABYTES, WINDOWS = 5, 10, 6
DECISIONS = "--alarms --lead-time 7 --service-level 0.95"


def simulated(n_series, length):
    random = np.random.default_rng(0)
    levels = random.lognormal(0.5, 1.2, (n_series, 1))
    return daily_frame(random.poisson(levels * random.gamma(3, 1 / 3, (n_series, length))))


def jobs(data):
    """Yield a name, the counts, the panel, the horizon, the spread of the origins, and further flags."""
    m5, flu = (pd.read_csv(data / f"{name}.csv.gz", parse_dates=["ds"]) for name in ("m5_stores", "rki_flu"))
    m5, auto, plain = m5[["unique_id", "ds", "y", "store"]], AutoZM(), ZeroModifiedPoisson()
    yield "m5_stores by store", m5, Panel(auto, groups=["store"]), 14, "year", "--auto --groups store"
    yield "m5_stores by store", m5, Panel(plain), 14, "year", "--groups store"
    yield "m5_stores, orders and alarms", m5, Panel(auto), 14, "year", f"--auto {DECISIONS}"
    yield "m5_stores, orders and alarms", m5, Panel(plain), 14, "year", DECISIONS
    one = flu[flu["unique_id"] == "Berlin"]
    for name, frame, horizon, spread in [
        ("rki_flu", flu, 4, "year"),
        ("one series of rki_flu", one, 4, "year"),
        ("2,000 series of 200 days", simulated(2000, 200), 14, 100),
    ]:
        yield name, frame, Panel(auto), horizon, spread, "--auto"
        yield name, frame, Panel(plain), horizon, spread, ""
    yield "2,000 series of 1,500 days", simulated(2000, 1500), Panel(plain), 28, "year", ""


def measure(folder, frame, panel, horizon, spread, flags, clock):
    frame.to_parquet(counts := folder / "counts.parquet", index=False)
    sizes, panel = [], panel.set_params(n_jobs=1)
    options = f"--count y -j 1 -H {horizon} --windows {WINDOWS} --spread {spread} {flags}".split()

    def report():
        with redirect_stdout(io.StringIO()) as page, redirect_stderr(io.StringIO()) as said:
            if command(["report", str(counts), *options]):
                raise RuntimeError(said.getvalue())
        sizes.append(len(page.getvalue().encode()))

    def shown():
        panel.fit(frame)
        panel.backtest(frame, horizon, WINDOWS, spread=spread)

    return *in_turns([report, shown], 3 if len(frame) < 10_000 else 1, clock), sizes[0] / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of m5_stores.csv.gz and rki_flu.csv.gz")
    parser.add_argument("--cpu", action="store_true", help="take processor time, as on a busy machine")
    args, is_met = parser.parse_args(), True
    warnings.simplefilter("ignore")
    print("| panel | model | report, s | fit and backtest, s | ratio | MB |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, frame, panel, *job in jobs(args.data):
            clock = time.process_time if args.cpu else time.perf_counter
            ours, shown, size = measure(Path(folder), frame, panel, *job, clock)
            model, is_met = type(panel.estimator).__name__, is_met and ours <= LIMIT * shown
            is_met = is_met and size <= MOST_MEGABYTES
            print(
                f"| {name} | {model} | {ours:.2f} | {shown:.2f} | {ours / shown:.1f} | {size:.1f} |",
                flush=True,
            )
    print(f"The limits of {LIMIT} times and {MOST_MEGABYTES} MB are {'met' if is_met else 'missed'}.")


if __name__ == "__main__":
    main()

"""AutoZM's time over that of another build: python bench/against_release.py OTHER_PYTHON

OTHER_PYTHON is a Python that has the other build of zmscd. The panels have no closures, holidays or
censoring, so the ratios show what those cost a user who has none. The two builds take turns, on one thread.
"""

import argparse
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from workload import simulate

from zmscd import AutoZM, Panel

HORIZON = 12
JOBS = {  # series, steps, frequency and covariates
    "200 days": (20_000, 200, "D", 0),
    "200 weeks": (20_000, 200, "W-MON", 0),
    "72 months": (40_000, 72, "MS", 0),
    "800 days": (5_000, 800, "D", 0),
    "200 days, two covariates": (10_000, 200, "D", 2),
    "200 days, 100 series": (100, 200, "D", 0),
}


def serve(job):
    """Time the job once for each line of input."""
    n_series, length, freq, n_covariates = JOBS[job]
    names, random = [f"x{j}" for j in range(n_covariates)], np.random.default_rng(0)
    times = np.tile(pd.date_range("2018", periods=length, freq=freq), n_series)
    frame = pd.DataFrame({"unique_id": np.arange(n_series).repeat(length), "ds": times})
    frame["y"], frame[names] = (
        simulate(n_series, length).ravel(),
        random.normal(size=(len(frame), len(names))),
    )
    future = np.zeros((HORIZON, n_covariates)) if names else None
    for _ in sys.stdin:
        start = time.process_time()
        Panel(AutoZM(), covariates=names or None, n_jobs=1).fit(frame).predict(HORIZON, X=future)
        print(time.process_time() - start, flush=True)


def least_times(job, pythons, repeats):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    servers = [subprocess.Popen([python, __file__, "--serve", job], **pipes) for python in pythons]
    times = []
    for server in servers * repeats:
        server.stdin.write("\n")
        times.append(float(server.stdout.readline()))
    for server in servers:
        server.communicate()
    return np.reshape(times, (repeats, -1)).min(axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", nargs="?")
    parser.add_argument("--repeats", type=int, default=8)
    parser.add_argument("--serve", choices=JOBS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.serve:
        return serve(options.serve)
    if not options.python:
        parser.error("give the other Python")
    for job in JOBS:
        own, other = least_times(job, [sys.executable, options.python], options.repeats)
        print(f"{job}: {own:.2f} s, {own / other:.2f} times the other build's")


if __name__ == "__main__":
    main()

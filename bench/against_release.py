"""This build's time over that of another: python bench/against_release.py OTHER_PYTHON [JOB ...]

OTHER_PYTHON is a Python that has the other build of zmscd. The two take turns, on one thread. Release 0.1.0
has no AutoZM, so it runs only the jobs single, lognormal and gar.
"""

import argparse
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from workload import daily_frame, simulate

import zmscd

HORIZON = 12


def single():
    counts = simulate(300)
    return lambda: list(map(zmscd.ZeroModifiedPoisson().fit, counts))


def exact(intensity):
    panel = zmscd.Panel(zmscd.ZeroModifiedPoisson(intensity, "ml"), n_jobs=1)
    return partial(panel.fit, daily_frame(simulate(500)))


def automatic(n_series, length, freq, n_covariates=0):
    names, random = [f"x{j}" for j in range(n_covariates)], np.random.default_rng(0)
    times = np.tile(pd.date_range("2018", periods=length, freq=freq), n_series)
    frame = pd.DataFrame({"unique_id": np.arange(n_series).repeat(length), "ds": times})
    frame["y"] = simulate(n_series, length).ravel()
    frame[names] = random.normal(size=(len(frame), len(names)))
    future = np.zeros((HORIZON, n_covariates)) if names else None
    panel = zmscd.Panel(zmscd.AutoZM(), covariates=names or None, n_jobs=1)
    return lambda: panel.fit(frame).predict(HORIZON, X=future)


JOBS = {
    "single": single,
    "lognormal": partial(exact, "lognormal"),
    "gar": partial(exact, "gar"),
    "days": partial(automatic, 20_000, 200, "D"),
    "weeks": partial(automatic, 20_000, 200, "W-MON"),
    "months": partial(automatic, 40_000, 72, "MS"),
    "years-of-days": partial(automatic, 5_000, 800, "D"),
    "covariates": partial(automatic, 10_000, 200, "D", 2),
    "few": partial(automatic, 100, 200, "D"),
    "one": partial(automatic, 1, 200, "D"),
}


def serve(job):
    """Time the job once for each line of input."""
    run = JOBS[job]()
    for _ in sys.stdin:
        start = time.process_time()
        run()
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
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"by default all: {', '.join(JOBS)}")
    parser.add_argument("--repeats", type=int, default=8)
    parser.add_argument("--serve", choices=JOBS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.serve:
        return serve(options.serve)
    if not options.python:
        parser.error("give the other Python")
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"unknown job {min(unknown)}")
    for job in options.jobs or JOBS:
        own, other = least_times(job, [sys.executable, options.python], options.repeats)
        print(f"{job}: {own:.3f} s, {own / other:.2f} times the other build's")


if __name__ == "__main__":
    main()

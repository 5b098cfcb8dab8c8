"""Time and peak memory as panels and series grow. Each case runs in a process of its own; Linux only."""

import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from workload import simulate

from zmscd import AutoZM, Panel, ZeroModifiedPoisson

CASES = [
    ("auto", 10_000, 200),
    ("auto", 100_000, 200),
    ("auto", 1_000_000, 200),
    ("auto", 1, 1_000_000),
    ("ef", 10_000, 200),
    ("ef", 100_000, 200),
    ("ef", 1_000_000, 200),
    ("ef", 1, 100_000),
    ("ef", 1, 1_000_000),
    ("ef", 1, 10_000_000),
    ("ml", 2_000, 200),
    ("ml", 20_000, 200),
    ("ml", 1, 100_000),
    ("ml", 1, 1_000_000),
]


def megabytes(name):
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def run(method, n_series, length):
    warnings.simplefilter("ignore")
    counts = np.tile(simulate(min(n_series, 10_000), length), (max(n_series // 10_000, 1), 1))
    process = "gar" if method == "ef" else "lognormal"
    estimator = AutoZM(season_length=7) if method == "auto" else ZeroModifiedPoisson(process, method)
    Panel(estimator, n_jobs=1).fit(counts[:2, :200]).predict(12)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before, start = megabytes("VmRSS"), time.perf_counter()
    forecast = Panel(estimator, n_jobs=1).fit(counts).predict(12)
    elapsed, output = time.perf_counter() - start, forecast.memory_usage().sum() / 2**20
    beyond = max(megabytes("VmHWM") - before - output, 0)
    figures = (
        f"{elapsed:.3f}",
        f"{1e9 * elapsed / counts.size:,.0f}",
        f"{counts.nbytes / 2**20:,.0f}",
        f"{beyond:,.0f}",
    )
    return ["AutoZM" if method == "auto" else f'"{method}"', f"{n_series:,}", f"{length:,}", *figures]


def measure():
    """Return the header and the rows of a table."""
    header = [
        "method",
        "series",
        "length",
        "seconds",
        "ns a count",
        "input, MB",
        "peak beyond input and output, MB",
    ]
    if not Path("/proc/self/clear_refs").exists():
        return header, []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        return header, list(pool.map(run, *zip(*CASES, strict=True)))


if __name__ == "__main__":
    header, rows = measure()
    print(*(" | ".join(row) for row in [header, *rows]), sep="\n")

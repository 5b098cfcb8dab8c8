"""Time and peak memory of a plan for many items, beside ``predict_total``. One thread; Linux only."""

import argparse
import ctypes
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scaling import megabytes
from workload import simulate

from zmscd import AutoZM, Panel, ZeroModifiedPoisson

LONGEST = 12


def mixed_items(n_items):
    """Lead times from 1 to 12, a quarter of them fractional, and a third of the items with each target."""
    random = np.random.default_rng(0)
    kind = random.integers(3, size=n_items)
    columns = {
        "unique_id": np.arange(n_items),
        "lead_time": random.integers(1, LONGEST + 1, n_items) - 0.5 * (random.random(n_items) < 0.25),
        "service_level": np.where(kind == 0, 0.95, np.nan),
        "fill_rate": np.where(kind == 1, 0.95, np.nan),
        "holding_cost": np.where(kind == 2, 0.2, np.nan),
        "shortage_cost": np.where(kind == 2, 1, np.nan),
        "on_hand": random.integers(20, size=n_items),
        "on_order": random.integers(20, size=n_items),
        "pack": random.choice([1, 1, 6], n_items),
    }
    return pd.DataFrame(columns)


def measure(job):
    ctypes.CDLL(None).malloc_trim(0)  # or the job would reuse, unseen, what earlier ones have freed
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before, start = megabytes("VmRSS"), time.process_time()
    job()
    return time.process_time() - start, megabytes("VmHWM") - before


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=100_000)
    n_items = parser.parse_args().items
    warnings.simplefilter("ignore")
    counts, items = simulate(n_items, 104), mixed_items(n_items)
    print("model | job | seconds | ratio | peak memory, MB")
    for estimator in (AutoZM(), ZeroModifiedPoisson()):
        panel = Panel(estimator, n_jobs=1, progress=False).fit(counts)
        panel.plan(items[:100])
        jobs = {
            f"predict_total({LONGEST + 1})": partial(panel.predict_total, LONGEST + 1),
            "predict_total(7)": partial(panel.predict_total, 7),
            "plan, back orders": partial(panel.plan, items),
            "plan, lost sales": partial(panel.plan, items, lost_sales=True),
        }
        peer = None
        for name, job in jobs.items():
            seconds, memory = measure(job)
            peer = peer or seconds
            figures = f"{seconds:.1f}", f"{seconds / peer:.2f}", f"{memory:.0f}"
            print(type(estimator).__name__, name, *figures, sep=" | ", flush=True)

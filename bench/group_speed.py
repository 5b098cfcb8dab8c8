"""What three groupings cost in time and memory: python bench/group_speed.py [N_SERIES ...]

The plain job is AutoZM's fit and 12-step means. With groups it also gives the means and 90% intervals of the
stores, the items, the departments of each store, and the whole. Each size runs in a new process; Linux only.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scaling import megabytes
from workload import simulate

from zmscd import AutoZM, Panel

LENGTH, HORIZON, N_STORES, N_DEPARTMENTS = 200, 12, 50, 10
GROUPS = ["store", "item", ["store", "department"]]


def chain(n_series):
    """One series in a hundred is a new listing with three counts. Ids and groups are categories."""
    counts = np.tile(simulate(min(n_series, 10_000), LENGTH).astype(np.float32), (-(-n_series // 10_000), 1))
    counts = counts[:n_series]
    counts[::101, :-3] = np.nan
    item, store = np.divmod(np.arange(n_series), N_STORES)
    codes = {
        "unique_id": np.arange(n_series),
        "store": store,
        "item": item,
        "department": item % N_DEPARTMENTS,
    }
    columns = {
        name: pd.Categorical([f"{name}_{i:07d}" for i in own]).repeat(LENGTH) for name, own in codes.items()
    }
    days = np.tile(pd.date_range("2024-01-01", periods=LENGTH), n_series)
    return pd.DataFrame(columns | {"ds": days, "y": counts.ravel()}, copy=False)


def job(frame, groups):
    panel = Panel(AutoZM(), groups=groups, n_jobs=1).fit(frame)
    levels = [*groups, []] if groups else []
    return [panel.predict(HORIZON), *(panel.predict(HORIZON, 90, by=by) for by in levels)]


def run(n_series):
    """Return the least seconds and the peak megabytes beyond the input, without groups and with them."""
    warnings.simplefilter("ignore")
    frame, found = chain(n_series), np.full((2, 2), np.inf)
    job(frame[: 100 * LENGTH], GROUPS)
    for _ in range(int(np.clip(300_000 // n_series, 2, 10))):
        for place, groups in enumerate((None, GROUPS)):
            Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
            before, start = megabytes("VmRSS"), time.perf_counter()
            job(frame, groups)
            found[0, place] = min(found[0, place], time.perf_counter() - start)
            found[1, place] = megabytes("VmHWM") - before if np.isinf(found[1, place]) else found[1, place]
    return found


if __name__ == "__main__":
    sizes = [int(word) for word in sys.argv[1:]] or [1000, 20_000, 100_000, 1_000_000]
    print("series | plain, s | with groups, s | ratio | plain, MB | with groups, MB")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for n, ((plain, grouped), memory) in zip(sizes, pool.map(run, sizes), strict=True):
            figures = f"{plain:.2f}", f"{grouped:.2f}", f"{grouped / plain:.2f}"
            print(f"{n:,}", *figures, *(f"{each:,.0f}" for each in memory), sep=" | ")

"""The simulated panel of the speed benchmarks, and how they time things."""

import time

import numpy as np
import pandas as pd

from zmscd import Model
from zmscd.families import Poisson
from zmscd.intensities import GAR


def simulate(n_series, length=200, omega=(-0.1, 0.5), seed=0):
    """Return zero-modified Poisson series with GAR intensities."""
    random = np.random.default_rng(seed)
    parts = []
    for members in np.array_split(np.arange(n_series), min(n_series, max(2000, n_series // 100))):
        mean, shape = np.exp(random.uniform(np.log(0.5), np.log(10))), random.uniform(1, 6)
        model = Model(Poisson(random.uniform(*omega)), GAR(random.uniform(0.3, 0.95), shape / mean, shape))
        parts.append(model.simulate(length, n_series=len(members), random_state=random))
    return np.concatenate(parts)[random.permutation(n_series)].astype(np.float64)


def long_frame(counts):
    series, steps = np.indices(counts.shape)
    return pd.DataFrame({"unique_id": series.ravel(), "ds": steps.ravel(), "y": counts.ravel()})


def seconds(job, repeats=3):
    """Return the least wall-clock time of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)

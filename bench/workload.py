"""The simulated panels of the speed benchmarks, and how they time things."""

import time

import numpy as np
import pandas as pd

from zmscd import Model
from zmscd.families import Poisson
from zmscd.intensities import GAR


def simulate(n_series, length=200, omega=(-0.1, 0.5), seed=0, scale=None):
    """Return zero-modified Poisson series with GAR intensities. ``scale`` multiplies the intensities."""
    random = np.random.default_rng(seed)
    order = np.random.default_rng(seed + 1).permutation(n_series)
    counts = np.empty((n_series, length))
    for members in np.array_split(order, min(n_series, max(2000, n_series // 100))):
        mean, shape = np.exp(random.uniform(np.log(0.5), np.log(10))), random.uniform(1, 6)
        model = Model(Poisson(random.uniform(*omega)), GAR(random.uniform(0.3, 0.95), shape / mean, shape))
        if scale is None:
            counts[members] = model.simulate(length, n_series=len(members), random_state=random)
            continue
        for member in members:
            counts[member] = model.simulate(length, exposure=scale[member], random_state=random)
    return counts


def long_frame(counts):
    series, steps = np.indices(counts.shape)
    return pd.DataFrame({"unique_id": series.ravel(), "ds": steps.ravel(), "y": counts.ravel()})


def daily_frame(counts, **columns):
    """Return a long frame with text ids and dates. Each further column has the shape of the counts."""
    n_series, length = counts.shape
    ids = pd.Series([f"item_{i:07d}" for i in range(n_series)]).repeat(length).reset_index(drop=True)
    days = np.tile(pd.date_range("2024-01-01", periods=length), n_series)
    values = {name: column.ravel() for name, column in {"y": counts, **columns}.items()}
    return pd.DataFrame({"unique_id": ids, "ds": days, **values})


def seconds(job, repeats=3):
    """Return the least wall-clock time of a few runs."""
    return in_turns([job], repeats)[0]


def in_turns(jobs, repeats, clock=time.perf_counter, pick=np.min):
    """Return each job's least time. They take turns, so that a slow spell does not fall on one alone."""
    times = np.empty((repeats, len(jobs)))
    for repeat, place in np.ndindex(times.shape):
        start = clock()
        jobs[place]()
        times[repeat, place] = clock() - start
    return pick(times, axis=0).tolist()

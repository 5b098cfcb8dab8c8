"""Simulated cases for the tests of alarms."""

import numpy as np
import pandas as pd


def cases(means, seed=0, freq="W-MON", size=30):
    """Return a long frame of negative binomial counts with these means, by series and step."""
    rng, (n_series, n_steps) = np.random.default_rng(seed), np.shape(means)
    counts = rng.poisson(means * rng.gamma(size, 1 / size, np.shape(means)))
    times = pd.date_range("2015-01-05", periods=n_steps, freq=freq)
    ids = np.repeat([f"d{i:03}" for i in range(n_series)], n_steps)
    return pd.DataFrame({"unique_id": ids, "ds": np.tile(times, n_series), "y": counts.ravel()})


def winters(n_steps):
    return np.exp(0.7 * np.cos(2 * np.pi * np.arange(n_steps) / 52.1775))


def during(n_steps, first, last, factor):
    steps = np.arange(n_steps)
    return np.where((steps >= first) & (steps < last), factor, 1.0)

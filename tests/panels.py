"""Simulated series and frames for the tests of estimators and panels."""

import numpy as np
import pandas as pd

from zmscd import Model
from zmscd.families import Poisson
from zmscd.intensities import GAR

TRUTH = Model(Poisson(omega=0.2), GAR(rho=0.8, beta=0.6, p=2.0))


def series(n=120, seed=0, exposure=None):
    return TRUTH.simulate(n, exposure=exposure, random_state=seed)


def long_frame(named_series, start="2020-01-01", freq="MS"):
    parts = [
        pd.DataFrame({"unique_id": name, "ds": pd.date_range(start, periods=len(y), freq=freq), "y": y})
        for name, y in named_series.items()
    ]
    return pd.concat(parts, ignore_index=True)


def sales(n_series=6, n=60, seed=0):
    """Monthly series of different lengths that end together, with a price, visitors and a shop."""
    rng, parts = np.random.default_rng(seed), []
    for i in range(n_series):
        length = n - 3 * (i % 4)
        price, visitors = rng.normal(size=length), rng.uniform(0.5, 2, length)
        columns = {
            "unique_id": f"sku-{i:03}",
            "ds": pd.date_range(end="2024-12-01", periods=length, freq="MS"),
            "y": series(length, 1000 * seed + i, visitors * np.exp(-0.4 * price)),
        }
        parts.append(pd.DataFrame({**columns, "price": price, "visitors": visitors, "shop": "ab"[i % 2]}))
    return pd.concat(parts, ignore_index=True)


def split(frame, steps):
    """Return all but each series' last steps, and those steps."""
    late = frame.groupby("unique_id").cumcount(ascending=False) < steps
    return frame[~late].copy(), frame[late].copy()


def one(frame, name):
    return frame[frame["unique_id"] == name].set_index("ds")

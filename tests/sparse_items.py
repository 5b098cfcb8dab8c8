"""Made-up sales of items that have stopped selling, or that hardly ever sell."""

import numpy as np
import pandas as pd


def sales(counts, start, freq):
    return pd.Series(counts, pd.date_range(start, periods=len(counts), freq=freq))


def stopped(mean, n_selling, n_zeros, seed):
    return np.pad(np.random.default_rng(seed).poisson(mean, n_selling), (0, n_zeros))


def sold_only_at(steps, seed):
    counts = np.zeros(24, dtype=np.int64)
    counts[steps] = np.random.default_rng(seed).poisson(12, len(steps))
    return counts


# The seeds matter: the log-normal process leaves the μ of a stopped item all but undetermined, and the
# tests bound forecasts by fixed numbers.
ITEMS = {
    "discontinued": sales(stopped(20, 300, 60, seed=3), "2022-01-01", "D"),
    "discontinued_short": sales(stopped(3, 48, 24, seed=2), "2016-01-01", "MS"),
    "one_sale": sales(sold_only_at([22], seed=3), "2020-01-01", "MS"),
    "sparse_season": sales(sold_only_at([0, 12, 14, 17], seed=2), "2020-01-01", "MS"),
}

"""Simulated panels with known means, for the tests of the automatic forecaster."""

import numpy as np
import pandas as pd


def frame_of(counts, times, **columns):
    """``counts`` and the other columns are by series and step. The ids are s0, s1 and so on."""
    series, steps = (index.ravel() for index in np.indices(np.shape(counts)))
    others = {name: np.broadcast_to(values, np.shape(counts)).ravel() for name, values in columns.items()}
    ids = [f"s{i}" for i in series]
    return pd.DataFrame({"unique_id": ids, "ds": times[steps], "y": np.ravel(counts), **others})


def shops(n_series=8, n_steps=120, seed=0):
    """Daily sales with busy Saturdays, a price, a promotion and visitors. ``truth`` is each count's mean."""
    random, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=n_steps)
    shape = (n_series, n_steps)
    price, visitors = random.normal(size=shape), random.uniform(0.5, 2, shape)
    promotion = random.choice(["none", "tv", "web"], shape)
    truth = np.geomspace(2, 20, n_series)[:, None] * np.where(days.day_of_week == 5, 2.5, 1)
    truth = truth * visitors * np.exp(-0.4 * price + 0.7 * (promotion == "tv"))
    region = np.where(np.arange(n_series) % 2, "north", "south")[:, None]
    columns = {"price": price, "promotion": promotion, "visitors": visitors, "region": region, "truth": truth}
    return frame_of(random.poisson(truth), days, **columns)


SHOP_COLUMNS = {"covariates": ["price", "promotion"], "exposure": "visitors"}


def epidemic(n_series=12, n_steps=120, seed=0):
    """Weekly cases in districts that share their waves, which keep to no season. The last one is rising."""
    random, steps = np.random.default_rng(seed), np.arange(n_steps)
    peaks = n_steps - np.array([100, 65, 38, -2])
    course = 0.1 + sum(random.uniform(3, 6) * np.cosh(0.2 * (steps - peak)) ** -2.0 for peak in peaks)
    truth = np.geomspace(1, 200, n_series)[:, None] * course
    half = np.where(np.arange(n_series) % 2, "north", "south")[:, None]
    weeks = pd.date_range("2021-01-04", periods=n_steps, freq="7D")
    return frame_of(random.poisson(truth).astype(float), weeks, truth=truth, half=half)


def chain(n_stores=3, n_items=4, n_steps=30, seed=0):
    """Weekly sales of items in stores, which have good and bad weeks. Two departments share the items."""
    random, weeks = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=n_steps, freq="7D")
    stores, items = (index.reshape(-1, 1) for index in np.indices((n_stores, n_items)))
    good_weeks = np.exp(0.15 * random.normal(size=(n_stores, n_steps)).cumsum(axis=1))[stores.ravel()]
    price, visitors = random.normal(size=good_weeks.shape), random.uniform(0.5, 2, good_weeks.shape)
    truth = 2.0**stores * (1 + items) * good_weeks * visitors * np.exp(-0.3 * price)
    columns = {
        "store": np.array(["north", "east", "south", "west"])[stores],
        "item": np.array([2, 10, 31, 4, 55, 6])[items],
        "department": np.where(items % 2, "food", "toys"),
    }
    return frame_of(random.poisson(truth).astype(float), weeks, **columns, price=price, visitors=visitors)


CHAIN_GROUPS = ["store", "item", ["store", "department"]]

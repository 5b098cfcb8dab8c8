"""Panels whose counts are restated or come late, and ways to compare two of them."""

import pickle
import warnings

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import zmscd
from zmscd import AutoZM, Panel, ZeroModifiedPoisson

WEEKS = pd.date_range("2021-01-04", periods=200, freq="W-MON")
ENGINES = {
    "ef": lambda **options: Panel(ZeroModifiedPoisson(), **options),
    "ml": lambda **options: Panel(ZeroModifiedPoisson(method="ml"), **options),
    "pooled": lambda **options: Panel(ZeroModifiedPoisson(), pooled=True, **options),
    "auto": lambda **options: Panel(AutoZM(season_length=None), **options),
    "groups": lambda **options: Panel(AutoZM(season_length=None), groups=["region"], **options),
}


def weekly(n_series=6, n_steps=60, level=4, seed=0):
    """Series with a common intensity, a price, a population and a region."""
    rng = np.random.default_rng(seed)
    common = np.exp(0.4 * np.sin(np.arange(n_steps) / 5) + rng.normal(0, 0.1, n_steps))
    return pd.DataFrame(
        {
            "unique_id": np.repeat([f"s{i:02}" for i in range(n_series)], n_steps),
            "ds": np.tile(WEEKS[:n_steps], n_series),
            "y": rng.poisson(np.outer(level * rng.uniform(0.7, 1.3, n_series), common)).ravel(),
            "price": rng.normal(size=n_series * n_steps),
            "people": rng.uniform(0.8, 1.2, n_series * n_steps),
            "region": np.repeat(np.array(["north", "south"])[np.arange(n_series) % 2], n_steps),
        }
    )


def steps(frame, first, last=199, column="ds"):
    """Return the rows from week ``first`` up to, and without, week ``last``."""
    return frame[(frame[column] >= WEEKS[first]) & (frame[column] < WEEKS[last])]


def by_report(frame, chances, step="7D", seed=0):
    """Spread each count over the lags. ``chances`` may have a row for each of the frame's."""
    cases = np.random.default_rng(seed).multinomial(frame["y"].to_numpy(), chances)
    rows, lags = np.nonzero(cases)
    reports = frame.iloc[rows].reset_index(drop=True)
    return reports.assign(y=cases[rows, lags], reported=reports["ds"] + lags * pd.Timedelta(step))


def said(work, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work(*arguments)
    assert len(caught) <= 1
    return str(caught[0].message) if caught else ""


def pickled(panel):
    return pickle.loads(pickle.dumps(panel))


def reloaded(panel, folder):
    zmscd.save(panel, folder / "model.zmscd")
    return zmscd.load(folder / "model.zmscd")


def computed(frame):
    frame = frame.compute() if hasattr(frame, "compute") else frame
    keys = [name for name in ("region", "unique_id", "ds") if name in frame]
    return frame.sort_values(keys).reset_index(drop=True)


def assert_same_frames(found, expected, rtol=1e-9):
    found, expected = computed(found), computed(expected)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=rtol, atol=0)


def assert_same(one, other, rtol=1e-9, **future):
    for by in [None, "region"] if one.groups else [None]:
        found, expected = (panel.forecast(3, by=by, **future) for panel in (one, other))
        assert_allclose([found.mean(), found.var()], [expected.mean(), expected.var()], rtol=rtol)
    assert list(one) == list(other)

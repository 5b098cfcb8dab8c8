"""Panels whose demand is known, so that a plan can be checked against plain sums."""

import warnings

import numpy as np
import pandas as pd

from zmscd import Panel, ZeroModifiedPoisson

POISSON = ZeroModifiedPoisson(fixed={"omega": 0, "rho": 0, "mu": 1, "sigma2": 1e-10})


def poisson_plan(means, items, arrivals=None, lost_sales=False):
    """Item i has Poisson demand with the mean ``means[i]``. Its last count is at time 0."""
    rows = pd.MultiIndex.from_product([range(len(means)), range(-11, 1)], names=["unique_id", "ds"])
    with warnings.catch_warnings(action="ignore"):
        panel = Panel(POISSON, exposure="mean", n_jobs=1).fit(rows.to_frame(index=False).assign(y=1, mean=1))
    items = {"unique_id": np.arange(len(means))} | dict(items)
    return panel.plan(items, arrivals, lost_sales, exposure=np.reshape(means, (-1, 1)))

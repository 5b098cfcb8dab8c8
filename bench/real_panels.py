"""Twelve real panels, and the windows on which forecasts of them are scored."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

N_WINDOWS = 3
SEASON_LENGTHS = {"MS": 12, "7D": 52, "D": 7, "h": 168}


class Choice(NamedTuple):
    """Which part of a file is used, and how far ahead it is forecast."""

    freq: str
    horizon: int
    n_series: int | None
    first_step: int | None = None
    last_step: int | None = None
    covariates: tuple[str, ...] = ()


CHOICES = {
    "carparts": Choice("MS", 6, 600),
    "raf": Choice("MS", 12, 400),
    "hospital": Choice("MS", 12, 300),
    "pbs": Choice("MS", 12, 150),
    "syph": Choice("7D", 8, 67),
    "flu_bybw": Choice("7D", 8, 70, last_step=-30),  # so that the windows hold an epidemic
    "noro_be": Choice("7D", 8, 90),
    "vn2": Choice("7D", 6, 200),
    "orange_juice": Choice("7D", 8, 200, covariates=("price", "deal", "feat")),
    "pasta": Choice("D", 28, 60, first_step=-500),
    "ambulance": Choice("D", 28, 80, first_step=-400),
    "pedestrian": Choice("h", 168, 4, 12_700, 15_200),  # a stretch in which every sensor works
}


@dataclass(frozen=True)
class RealPanel:
    """``counts`` is by series and step, and ``covariates`` by series, step and covariate."""

    counts: np.ndarray
    covariates: np.ndarray
    dates: pd.DatetimeIndex
    horizon: int
    season_length: int

    @property
    def covariate_names(self):
        return [f"x{j}" for j in range(self.covariates.shape[2])]

    def between(self, first, last):
        steps = slice(first, last)
        return replace(
            self, counts=self.counts[:, steps], covariates=self.covariates[:, steps], dates=self.dates[steps]
        )

    def windows(self, n_windows=N_WINDOWS):
        """Yield the past and the future at each origin, the earliest first."""
        for back in range(n_windows, 0, -1):
            origin = len(self.dates) - back * self.horizon
            yield self.between(0, origin), self.between(origin, origin + self.horizon)

    def frame(self):
        series, steps = (index.ravel() for index in np.indices(self.counts.shape))
        columns = {"unique_id": series, "ds": self.dates[steps], "y": self.counts.ravel()}
        return pd.DataFrame(
            columns | dict(zip(self.covariate_names, self.covariates[series, steps].T, strict=True))
        )


def read_panel(folder, name, choice=None):
    """Return a fixed sample of the complete series that have a positive count before the first window."""
    choice = choice or CHOICES[name]
    plain = folder / f"{name}.csv"
    table = pd.read_csv(plain if plain.exists() else folder / f"{name}.csv.gz").set_index(["unique_id", "ds"])
    counts = table["y"].unstack().iloc[:, choice.first_step : choice.last_step]
    counts = counts.loc[:, counts.notna().any()].dropna()
    if choice.n_series:
        counts = counts[counts.iloc[:, : -N_WINDOWS * choice.horizon].any(axis=1)]
        counts = counts.iloc[np.sort(np.random.default_rng(0).permutation(len(counts))[: choice.n_series])]
    if "price" in choice.covariates:
        table["price"] = np.log(table["price"])
    cells = pd.MultiIndex.from_product([counts.index, counts.columns])
    covariates = table.loc[cells, list(choice.covariates)].to_numpy(float)
    start = counts.columns[0] if isinstance(counts.columns[0], str) else "2001-01-01"
    return RealPanel(
        counts.to_numpy(float),
        covariates.reshape(*counts.shape, len(choice.covariates)),
        pd.date_range(start, periods=counts.shape[1], freq=choice.freq),
        choice.horizon,
        SEASON_LENGTHS[choice.freq],
    )

"""Real panels, and the windows on which forecasts of them are scored."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

N_WINDOWS = 3
SEASON_LENGTHS = {"YS": 1, "MS": 12, "7D": 52, "D": 7, "h": 168}


class Choice(NamedTuple):
    """Which part of a file is used, and how far ahead it is forecast.

    The last three windows are scored, unless ``n_origins`` asks for origins all over the second half.
    ``file`` is needed only where it is not the panel's name.
    """

    freq: str
    horizon: int
    n_series: int | None
    first_step: int | None = None
    last_step: int | None = None
    covariates: tuple[str, ...] = ()
    n_origins: int | None = None
    file: str | None = None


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
# The last windows of a file seldom hold an onset, a peak or a holiday, so these are scored at more origins.
EPIDEMICS = {
    "rki_flu": Choice("7D", 4, 16, n_origins=24),
    "flu_bybw_all_year": Choice("7D", 4, 50, n_origins=20, file="flu_bybw"),
    "srilanka_dengue": Choice("7D", 4, 26, 300, 700, n_origins=16),
    "ebola": Choice("7D", 4, 14, n_origins=12),
    "covid_calls": Choice("D", 14, 80, n_origins=10),
}
OTHERS = {
    "japan_diseases": Choice("7D", 4, 80, first_step=-400, n_origins=8),
    "vn2_all_year": Choice("7D", 6, 100, n_origins=12, file="vn2"),
    "frat": Choice("7D", 8, 80, covariates=("price", "feature", "display"), n_origins=8),
    "iowa_liquor": Choice("MS", 6, 100, n_origins=6),
    "norway_cars": Choice("MS", 12, 60, n_origins=8),
    "contraceptives": Choice("MS", 3, 100, n_origins=8),
    "french_bakery": Choice("D", 14, 50, n_origins=10),
    "recruit": Choice("D", 28, 60, n_origins=8),
    "bay_bikes": Choice("h", 48, 15, first_step=-1800, n_origins=6),
    "baby_names": Choice("YS", 5, 150, n_origins=8),
}
GROUPS = {"steady": CHOICES, "epidemics": EPIDEMICS, "others": OTHERS}
ALL_CHOICES = CHOICES | EPIDEMICS | OTHERS


@dataclass(frozen=True)
class RealPanel:
    """``counts`` is by series and step, and ``covariates`` by series, step and covariate."""

    counts: np.ndarray
    covariates: np.ndarray
    dates: pd.DatetimeIndex
    horizon: int
    season_length: int
    n_origins: int | None = None

    @property
    def covariate_names(self):
        return [f"x{j}" for j in range(self.covariates.shape[2])]

    def between(self, first, last):
        steps = slice(first, last)
        return replace(
            self, counts=self.counts[:, steps], covariates=self.covariates[:, steps], dates=self.dates[steps]
        )

    def origins(self, n_windows=N_WINDOWS):
        """Return the number of steps that each scored forecast knows, the earliest first."""
        last = len(self.dates) - self.horizon
        if self.n_origins is None:
            return [last - back * self.horizon for back in reversed(range(n_windows))]
        return np.unique(np.linspace(len(self.dates) // 2, last, self.n_origins, dtype=int)).tolist()

    def window(self, origin):
        return self.between(0, origin), self.between(origin, origin + self.horizon)

    def windows(self, n_windows=N_WINDOWS):
        """Yield the past and the future at each origin, the earliest first."""
        yield from map(self.window, self.origins(n_windows))

    def frame(self):
        series, steps = (index.ravel() for index in np.indices(self.counts.shape))
        columns = {"unique_id": series, "ds": self.dates[steps], "y": self.counts.ravel()}
        return pd.DataFrame(
            columns | dict(zip(self.covariate_names, self.covariates[series, steps].T, strict=True))
        )


def read_table(folder, name):
    plain = folder / f"{name}.csv"
    return pd.read_csv(plain if plain.exists() else folder / f"{name}.csv.gz", low_memory=False)


def read_panel(folder, name, choice=None):
    """Return a fixed sample of the complete series that have a positive count before the first window."""
    choice = choice or ALL_CHOICES[name]
    table = read_table(folder, choice.file or name).set_index(["unique_id", "ds"])
    counts = table["y"].unstack().iloc[:, choice.first_step : choice.last_step]
    if choice.n_origins:
        # Most rivals need complete series, and a gap of a step or two should not cost a whole series.
        counts = counts.ffill(axis=1, limit=2, limit_area="inside")
    counts = counts.loc[:, counts.notna().any()].dropna()
    if "price" in choice.covariates:
        table["price"] = np.log(table["price"])
    covariates = np.empty((*counts.shape, len(choice.covariates)))
    for j, column in enumerate(choice.covariates):
        covariates[:, :, j] = table[column].unstack().reindex_like(counts).ffill(axis=1).bfill(axis=1)
    start = counts.columns[0] if isinstance(counts.columns[0], str) else "2001-01-01"
    panel = RealPanel(
        counts.to_numpy(float),
        covariates,
        pd.date_range(start, periods=counts.shape[1], freq=choice.freq),
        choice.horizon,
        SEASON_LENGTHS[choice.freq],
        choice.n_origins,
    )
    if not choice.n_series:
        return panel
    started = np.flatnonzero(panel.counts[:, : panel.origins()[0]].any(axis=1))
    sample = np.sort(np.random.default_rng(0).permutation(started)[: choice.n_series])
    return replace(panel, counts=panel.counts[sample], covariates=covariates[sample])


def first_origin(folder, name):
    """Return how many of a panel's steps come before all that accuracy.py scores of its file.

    Two files give two panels each, and what is learnt from the past of one must not hold the other's future.
    """
    file = ALL_CHOICES[name].file or name
    panels = {key: read_panel(folder, key) for key, c in ALL_CHOICES.items() if (c.file or key) == file}
    earliest = min(panel.dates[panel.origins()[0]] for panel in panels.values())
    return int(panels[name].dates.searchsorted(earliest))

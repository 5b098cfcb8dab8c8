"""The parameters of a class, and the unit cube in which the search moves them."""

from __future__ import annotations

import csv
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Each axis of the cube is a parameter between these bounds. Most are a `Parameter` of the kernel; a loss is 1
# less the damping or the persistence, `odd_size` is 1 more than the surge, and the other variances are priors
# of effects. Neighbours are moved at the same time, so parameters that stand in for each other are far apart.
RANGES = {
    "dispersion": (1e-5, 2),
    "drift": (2e-7, 0.2),
    "momentum": (0.4, 0.92),
    "omega": (2e-4, 0.95),
    "season_variance": (1e-4, 1),
    "leave": (2e-6, 0.03),
    "odd": (0.002, 0.3),
    "loading_variance": (0.002, 1),
    "swing_variance": (1e-4, 4),
    "slope_variance": (1e-9, 2e-3),
    "omega_weight": (1, 100),
    "harmonic_variance": (1e-4, 1),
    "resume": (0.01, 0.5),
    "wave_variance": (1e-6, 0.4),
    "coefficient_variance": (1e-4, 0.1),
    "effect_noise": (0.003, 1),
    "odd_size": (1 / 6, 6),
    "deflation_weight": (5, 500),
    "alertness": (1e-3, 20),
    "small_dispersion": (0.003, 30),
    "swing_loss": (0.02, 0.9),
    "slope_loss": (0.03, 0.3),
    "sharing": (0, 1.2),
    "renewal": (1e-3, 0.5),
    "forgetting": (1e-3, 0.2),
    "widening": (0.02, 8),
    "small_effect_noise": (0.003, 1),
    "agitation": (0.01, 30),
}


def among(*names: str) -> NDArray[np.bool_]:
    """Mark the axes of these parameters."""
    return np.array([name in names for name in RANGES])


_LINEAR = among("momentum", "sharing")  # the other axes are logs


def _on_axes(values: ArrayLike) -> NDArray[np.float64]:
    return np.where(_LINEAR, values, np.log(np.maximum(values, 1e-300)))


_LOW, _HIGH = _on_axes(np.transpose([*RANGES.values()]))


def from_cube(points: NDArray) -> NDArray[np.float64]:
    values = _LOW + (_HIGH - _LOW) * points
    return np.where(_LINEAR, values, np.exp(values))


@cache
def starting_points() -> NDArray[np.float64]:
    """Return the classes from which every search starts. The first follows an outbreak after a long calm.

    They have won on many panels; bench/starting_classes.py finds them again.
    """
    rows = csv.DictReader(files(__package__).joinpath("starting_classes.csv").read_text().splitlines())
    values = np.array([[float(row[name]) for name in RANGES] for row in rows])
    return (_on_axes(values) - _LOW) / (_HIGH - _LOW)

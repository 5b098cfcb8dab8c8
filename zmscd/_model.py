"""A family and an intensity process with known parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zmscd._core.sampling import draw_counts
from zmscd._limits import MAX_COUNT
from zmscd._values import Seed, as_generator
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import Intensity


@dataclass(frozen=True)
class Model:
    """A zero-modified count series with a Markovian intensity, at known parameters."""

    family: Poisson | NegativeBinomial
    intensity: Intensity

    def simulate(
        self,
        n: int,
        *,
        n_series: int | None = None,
        exposure: ArrayLike | None = None,
        random_state: Seed = None,
    ) -> NDArray[np.int64]:
        """Draw exact series that start from the stationary law."""
        generator = as_generator(random_state)
        paths = self.intensity.simulate(n, n_series=n_series, random_state=generator)
        if exposure is not None:
            paths *= np.asarray(exposure)
        a, c = self.family._dispersion
        rows = np.atleast_2d(paths)
        row = self.intensity._row(self.family.omega, a)
        draw_counts(generator, c, row[None], np.zeros(len(rows), dtype=np.int64), rows)
        if (paths > MAX_COUNT).any():
            raise ValueError("a simulated count is past the limit of 2**53.")
        return paths.astype(np.int64)

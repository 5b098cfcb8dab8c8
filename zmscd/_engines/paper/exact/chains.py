"""Coming intensities as Markov chains on grids: what the exact filter hands to a forecast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Chains(NamedTuple):
    """A series is a mixture of rows: one if it was fitted alone, several if pooled, none if it has no fit.

    Series ``i`` has rows ``row_offsets[i]:row_offsets[i + 1]``, and row ``r`` has the nodes and weights
    ``node_offsets[r]:node_offsets[r + 1]``. The weights are the distribution of u at the first coming
    step, and sum to 1 over a series' rows. They are quadrature weights, like the transitions: a few are
    slightly negative.

    ``transitions`` holds each row's square matrix (from, to), row after row, and is empty if not asked for.
    ``switches`` has two columns: the chance that the series goes off at a step, and that it comes back on,
    with u drawn from the stationary distribution. If the first is positive, the row's first node is 0
    and stands for "off", where the count is 0 for certain.
    """

    row_offsets: NDArray[np.int64]
    parameters: NDArray[np.float64]
    switches: NDArray[np.float64]
    node_offsets: NDArray[np.int64]
    nodes: NDArray[np.float64]
    weights: NDArray[np.float64]
    transitions: NDArray[np.float64]

"""The inverse of an information matrix that may be singular."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def invert_information(
    information: NDArray, free: NDArray, units: NDArray, floor: float
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return each series' inverse over its free columns, and which of those the data do not determine.

    ``units`` are changes of the parameters that are alike in size. Where the information in those units is
    below ``floor`` in some direction, the parameter that moves most in it is left out, until none is.
    """
    size = units[:, :, None] * units[:, None, :]
    information = np.nan_to_num((information + information.transpose(0, 2, 1)) / 2 * size, posinf=0, neginf=0)
    used, identity = free.copy(), np.eye(free.shape[1])
    while True:
        both = used[:, :, None] & used[:, None, :]
        values, vectors = np.linalg.eigh(np.where(both, information, identity))
        flat = np.flatnonzero(values[:, 0] < floor)
        if not len(flat):
            inverse = (vectors / values[:, None, :]) @ vectors.transpose(0, 2, 1)
            return np.where(both, inverse * size, 0), free & ~used
        used[flat, np.abs(vectors[flat, :, 0]).argmax(axis=1)] = False

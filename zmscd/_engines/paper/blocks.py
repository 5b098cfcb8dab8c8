"""The parts of a row of parameters, by name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column

_COEFFICIENTS = int(Column.FIRST_COEFFICIENT)


def view(place: int | slice) -> NDArray:
    """Return a property: that place along the last axis of its owner's ``values``."""
    return cast(NDArray, property(lambda self: self.values[..., place]))


@dataclass(frozen=True)
class Blocks:
    """Views of one buffer, whose last axis is the row that the kernels read; writing to them changes it.

    The row has the ``base`` (the family's and the process's parameters, as in ``Column``), the intensity's
    ``coefficients``, and ``n_zero`` of the ``zero_coefficients``. Held values and gradients have it too.
    """

    values: NDArray
    n_zero: int = 0

    @classmethod
    def filled(cls, value: float, n_series: int, n_coefficients: int = 0, n_zero: int = 0) -> Blocks:
        return cls(
            np.full((n_series, _COEFFICIENTS + n_coefficients + n_zero), value, dtype=np.float64), n_zero
        )

    @property
    def columns(self) -> Blocks:
        """The position in the row of each parameter, by the same names."""
        return Blocks(np.arange(self.values.shape[-1]), self.n_zero)

    base = view(slice(_COEFFICIENTS))
    omega = view(int(Column.OMEGA))
    a = view(int(Column.A))
    mu = view(int(Column.MU))
    rho = view(int(Column.RHO))
    shape = view(int(Column.SHAPE))
    extra = view(int(Column.EXTRA))
    regression = view(slice(_COEFFICIENTS, None))  # both blocks of coefficients

    @property
    def process(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        return self.mu, self.rho, self.shape, self.extra

    @property
    def coefficients(self) -> NDArray:
        return self.values[..., _COEFFICIENTS : self.values.shape[-1] - self.n_zero]

    @property
    def zero_coefficients(self) -> NDArray:
        return self.values[..., self.values.shape[-1] - self.n_zero :]

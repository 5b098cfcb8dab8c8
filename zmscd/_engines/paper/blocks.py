"""The parts of a row of parameters, by name."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column

_OMEGA, _MU, _RHO, _SHAPE, _A, _EXTRA, _COEFFICIENTS = (
    int(Column[name]) for name in ("OMEGA", "MU", "RHO", "SHAPE", "A", "EXTRA", "FIRST_COEFFICIENT")
)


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

    @property
    def base(self) -> NDArray:
        return self.values[..., :_COEFFICIENTS]

    @property
    def omega(self) -> NDArray:
        return self.values[..., _OMEGA]

    @property
    def a(self) -> NDArray:
        return self.values[..., _A]

    @property
    def mu(self) -> NDArray:
        return self.values[..., _MU]

    @property
    def rho(self) -> NDArray:
        return self.values[..., _RHO]

    @property
    def shape(self) -> NDArray:
        return self.values[..., _SHAPE]

    @property
    def extra(self) -> NDArray:
        return self.values[..., _EXTRA]

    @property
    def process(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        return self.mu, self.rho, self.shape, self.extra

    @property
    def regression(self) -> NDArray:
        """Both blocks of coefficients."""
        return self.values[..., _COEFFICIENTS:]

    @property
    def coefficients(self) -> NDArray:
        return self.values[..., _COEFFICIENTS : self.values.shape[-1] - self.n_zero]

    @property
    def zero_coefficients(self) -> NDArray:
        return self.values[..., self.values.shape[-1] - self.n_zero :]

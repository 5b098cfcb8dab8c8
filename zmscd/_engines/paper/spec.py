"""What to fit: a family, a process, a method, and the parameters that are held."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from zmscd import families
from zmscd._core.codes import Column
from zmscd._engines.paper.blocks import Blocks
from zmscd.intensities import Intensity, _by_name

DEFAULT_ACCURACY = 0.01


@dataclass(frozen=True)
class Spec:
    """``accuracy`` is the error allowed in the grid filter's log-likelihood, in nats.

    ``zero_columns`` are the positions, among a batch's covariates, of those that act on the logit of ω.
    ``held_coefficients`` maps positions among the covariates to the intensity's coefficients that are held.
    A ``pooled`` fit draws each series' parameters from a pool, and filters as ``"ml"`` does.
    ``season_length`` replaces the calendar's when a new fit is checked for a season left over.
    """

    family: str = "poisson"
    c: int = 1
    intensity: str = "gar"
    method: str = "ef"
    fixed: Mapping[str, float] = field(default_factory=dict)
    accuracy: float = DEFAULT_ACCURACY
    zero_columns: tuple[int, ...] = ()
    held_coefficients: Mapping[int, float] = field(default_factory=dict)
    pooled: bool = False
    season_length: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name, choices in (("c", (0, 1)), ("method", ("ef", "ml"))):
            if getattr(self, name) not in choices:
                raise ValueError(
                    f"{name} must be {choices[0]!r} or {choices[1]!r}, not {getattr(self, name)!r}."
                )
        if not isinstance(self.accuracy, Real) or not 0 < self.accuracy < np.inf:
            raise ValueError(f"accuracy must be a positive number of nats, not {self.accuracy!r}.")
        if not isinstance(self.fixed, Mapping) or not all(isinstance(v, Real) for v in self.fixed.values()):
            raise ValueError(f"fixed must map parameter names to numbers, not {self.fixed!r}.")
        _ = self.held  # checks the names of the family and the intensity, and the fixed values

    @property
    def engine(self) -> str:
        return "pooled" if self.pooled else self.method

    @property
    def title(self) -> str:
        variant = f" (c = {self.c})" if self.family == "negative-binomial" else ""
        return f"Zero-modified {self.family_class._title}{variant} counts with {self.intensity} intensities"

    def blocks(self, values: NDArray) -> Blocks:
        """Name the parts of an array whose last axis is laid out as a row of this model's parameters."""
        return Blocks(values, len(self.zero_columns))

    def held_row(self, n_covariates: int) -> NDArray[np.float64]:
        """Return ``held``, and after it the intensity's coefficients in their own units, NaN where free."""
        row = Blocks.filled(np.nan, 1, n_covariates)
        row.base[:] = self.held
        row.coefficients[0, list(self.held_coefficients)] = list(self.held_coefficients.values())
        return row.values[0]

    @property
    def family_class(self) -> type[families._Family]:
        return families._by_name(self.family)

    @cached_property
    def family_code(self) -> int:
        """The family as the kernels know it; the negative binomial's code is its c."""
        return int(self.family_class._code_for(self.c))

    @property
    def intensity_class(self) -> type[Intensity]:
        return _by_name(self.intensity)

    @cached_property
    def process(self) -> int:
        return int(self.intensity_class._process)

    @cached_property
    def held(self) -> NDArray[np.float64]:
        """The base block of a row of parameters: the value of those that are held, else NaN."""
        fixed = dict(self.fixed)
        held = Blocks.filled(np.nan, 1).base[0]
        if "omega" in fixed:
            held[Column.OMEGA] = families.Poisson(omega=fixed.pop("omega")).omega
        if not self.family_class._has_a:
            held[Column.A] = 0
        elif "a" in fixed:
            held[Column.A] = self.family_class._from_values(0, fixed.pop("a"), self.c)._dispersion[0]
        for column, value in self.intensity_class._hold(fixed).items():
            held[column] = value
        return held

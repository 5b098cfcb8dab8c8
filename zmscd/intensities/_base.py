"""What every intensity process has."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zmscd._core.codes import Column, Process
from zmscd._core.pointwise import stationary_log_density
from zmscd._core.sampling import draw_intensities
from zmscd._data.values import (
    Seed,
    as_floats,
    as_generator,
    as_lags,
    check_size,
    checked,
    elementwise,
    is_positive,
)
from zmscd._util.limits import check_cells

_POSITIVE = (is_positive, "a finite number above 0")
_RANGES = {
    "rho": (lambda rho: 0 <= rho < 1, "a number from 0 up to, but not including, 1"),
    "nu": (lambda nu: 2 < nu < math.inf, "a finite number above 2"),
    "meanlog": (math.isfinite, "a finite number"),
    "b": (lambda b: 0 <= b <= 1, "a number from 0 to 1"),
    "alpha": (lambda alpha: 0 <= alpha <= 1, "a number from 0 to 1"),
}


def _checked(name: str, value: Any) -> float:
    return checked(name, value, *_RANGES.get(name, _POSITIVE))


@dataclass(frozen=True)
class Intensity(ABC):
    """The base class of the intensity processes.

    Attributes
    ----------
    name : str
        What the estimators call the process in ``intensity=``.
    """

    rho: float
    name: ClassVar[str]
    _process: ClassVar[Process]
    # The canonical shape and extra parameter where the class itself holds them, else NaN.
    _own_shape: ClassVar[float] = math.nan
    _own_extra: ClassVar[float] = 1.0
    _partners: ClassVar[str] = "mu or with p"  # what else to hold, where a parameter cannot be held alone

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _checked(field.name, getattr(self, field.name)))
        with np.errstate(all="ignore"):
            if not (1e-100 < self.mean() < 1e100 and 1e-30 < self.var() / self.mean() ** 2 < 1e100):
                raise ValueError(f"the mean or the variance of {self!r} is too large or too small to use.")

    def mean(self) -> float:
        """Return the stationary mean.

        Returns
        -------
        float
            The mean μ.
        """
        return float(self._canonical()[0])

    def var(self) -> float:
        """Return the stationary variance.

        Returns
        -------
        float
            The variance σ².
        """
        return float(self._columns(*np.array(self._canonical()))["sigma2"])

    def acf(self, lags: ArrayLike) -> NDArray[np.float64]:
        """Return the autocorrelation.

        Parameters
        ----------
        lags : array_like of int
            The lags.

        Returns
        -------
        ndarray
            One correlation for each lag.
        """
        return self._correlation(self.rho ** as_lags(lags))

    def pdf(self, x: ArrayLike) -> NDArray[np.float64]:
        """Return the stationary density.

        Parameters
        ----------
        x : array_like
            Values of the intensity.

        Returns
        -------
        ndarray
            The density, which is 0 at 0 and below.
        """
        x = as_floats("x", x)
        outside = (x <= 0) | (x == np.inf)
        logs = np.log(np.where(outside, 1, x))
        density = elementwise(partial(stationary_log_density, self._process, self._row()), logs)
        return np.where(outside, 0, np.exp(density - logs))[()]

    def simulate(
        self, n: int, *, n_series: int | None = None, random_state: Seed = None
    ) -> NDArray[np.float64]:
        """Draw exact paths that start from the stationary distribution.

        Parameters
        ----------
        n : int
            The number of steps.
        n_series : int, optional
            The number of independent paths.
        random_state : None, int, Generator or RandomState
            The source of randomness.

        Returns
        -------
        ndarray
            Shape ``(n,)``, or ``(n_series, n)`` if ``n_series`` is given.
        """
        shape = (1 if n_series is None else check_size("n_series", n_series), check_size("n", n))
        check_cells(*shape, what="the simulation")
        paths, rows, first = np.empty(shape), np.zeros(shape[0], dtype=np.int64), np.full(shape[0], np.nan)
        generator = as_generator(random_state)
        draw_intensities(generator, self._process, self._row()[None], np.zeros((1, 2)), rows, first, paths)
        return paths[0] if n_series is None else paths

    @abstractmethod
    def _canonical(self) -> tuple[float, float, float, float]:
        """Return mu, rho, shape and extra, as ``Column`` defines them."""

    @classmethod
    def _from_canonical(cls, mu: float, rho: float, shape: float, extra: float) -> Self:
        with np.errstate(all="ignore"):
            columns = cls._columns(*np.array([mu, rho, shape, extra]))
        return cls(**{field.name: float(columns[field.name]) for field in fields(cls)})

    @classmethod
    def _columns(cls, mu: NDArray, rho: NDArray, shape: NDArray, extra: NDArray) -> dict[str, NDArray]:
        """Return the public parameters. Here ``shape`` is the variance over the squared mean."""
        return {"rho": rho, "mu": mu, "sigma2": mu * mu * shape, "beta": 1 / (mu * shape), "p": 1 / shape}

    def _row(self, omega: float = 0.0, a: float = 0.0) -> NDArray[np.float64]:
        """Return a row of parameters as the kernels read it."""
        mu, rho, shape, extra = self._canonical()
        return np.array([omega, mu, rho, shape, a, extra])

    def _correlation(self, rho: NDArray) -> NDArray:
        """Return Corr(u, u') across steps whose autoregressive coefficients multiply to ``rho``."""
        return rho

    @classmethod
    def _hold(cls, fixed: Mapping[str, float]) -> dict[Column, float]:
        """Turn held public parameters into held columns."""
        known = cls._columns(*np.full(4, 0.5))
        for name in fixed:
            if name not in known:
                raise ValueError(
                    f"fixed has the unknown parameter {name!r}. The intensity {cls.name!r} has "
                    f"{', '.join(known)}; the family has omega, and a if it has a dispersion."
                )
        values = {name: np.float64(_checked(name, value)) for name, value in fixed.items()}
        given = {name: values.get(name, np.float64(np.nan)) for name in known}
        with np.errstate(all="ignore"):
            mu, shape, extra = cls._implied(given)
            implied = cls._columns(*np.array([mu, given["rho"], shape, extra]))
        shown = ", ".join(f"{name}={value:g}" for name, value in values.items())
        if shape <= 0:
            raise ValueError(f"no {cls.name!r} intensity has {shown}.")
        for name, value in values.items():
            if np.isnan(implied[name]):
                advice = f"hold it together with {cls._partners}"
                raise ValueError(f"{name} cannot be held on its own under {cls.name!r}: {advice}.")
            if not math.isclose(implied[name], value, rel_tol=1e-6, abs_tol=1e-12 * (name == "meanlog")):
                raise ValueError(
                    f"no {cls.name!r} intensity has {shown}: {name} would be {float(implied[name]):g}."
                )
        held = {Column.MU: mu, Column.RHO: given["rho"], Column.SHAPE: shape, Column.EXTRA: extra}
        return {column: float(value) for column, value in held.items() if not np.isnan(value)}

    @classmethod
    def _implied(cls, given: Mapping[str, float]) -> tuple[float, float, float]:
        """Return the mu, shape and extra that follow from the given values. NaN stands for a free one."""
        mu, sigma2, beta = given["mu"], given["sigma2"], given["beta"]
        p = first_known(1 / cls._own_shape, given["p"], mu * beta, mu * mu / sigma2, sigma2 * beta * beta)
        return first_known(mu, p / beta, np.sqrt(p * sigma2)), 1 / p, cls._own_extra


def first_known(*values: float) -> np.float64:
    return np.float64(next((value for value in values if not np.isnan(value)), np.nan))


@dataclass(frozen=True)
class GammaProcess(Intensity):
    """A process whose stationary distribution is gamma, with rate ``beta`` and shape ``p``."""

    beta: float
    p: float

    def _canonical(self) -> tuple[float, float, float, float]:
        return self.p / self.beta, self.rho, 1 / self.p, self._own_extra


@dataclass(frozen=True)
class ExponentialProcess(Intensity):
    """A process whose stationary distribution is exponential, with rate ``beta``."""

    beta: float
    _own_shape = 1.0

    def _canonical(self) -> tuple[float, float, float, float]:
        return 1 / self.beta, self.rho, 1.0, self._own_extra

"""A family and an intensity process with known parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zmscd._core.codes import Flag
from zmscd._core.pointwise import marginal_log_pmf
from zmscd._core.sampling import draw_counts
from zmscd._data.batch import Batch
from zmscd._data.counts import as_counts, as_exposure
from zmscd._data.values import Seed, as_floats, as_generator, as_lags, checked, elementwise
from zmscd._engines.paper import operations, stationary
from zmscd._engines.paper.ef import method as ef
from zmscd._engines.paper.exact import method as ml
from zmscd._engines.paper.exact.source import chains_of
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.spec import DEFAULT_ACCURACY, Spec
from zmscd._forecast import Forecast
from zmscd._util.limits import MAX_COUNT, MAX_EXACT_COUNT, check_horizon
from zmscd._util.threads import interruptibly
from zmscd.families import _Family
from zmscd.intensities import Intensity


class Smoothing(NamedTuple):
    """What ``Model.smooth`` returns."""

    filtered_mean: NDArray[np.float64]
    filtered_variance: NDArray[np.float64]
    filtered_lower: NDArray[np.float64]
    filtered_upper: NDArray[np.float64]
    smoothed_mean: NDArray[np.float64]
    smoothed_variance: NDArray[np.float64]
    smoothed_lower: NDArray[np.float64]
    smoothed_upper: NDArray[np.float64]
    excess_zero: NDArray[np.float64]
    imputed: NDArray[np.float64]


@dataclass(frozen=True)
class Model:
    """A zero-modified count series with a Markovian intensity, at known parameters.

    Parameters
    ----------
    family : family
        The distribution of a count given its intensity, such as ``zmscd.families.Poisson(omega=0.2)``.
    intensity : Intensity
        The latent process, from ``zmscd.intensities``.

    Examples
    --------
    >>> from zmscd.families import Poisson
    >>> from zmscd.intensities import GAR
    >>> model = Model(Poisson(omega=0.2), GAR(rho=0.8, beta=2.0, p=4.0))
    >>> float(model.mean())
    1.6
    >>> model.simulate(200, n_series=3, random_state=0).shape
    (3, 200)
    """

    family: _Family
    intensity: Intensity

    def __post_init__(self) -> None:
        if not isinstance(self.family, _Family):
            raise TypeError(f"family must be a value such as Poisson(omega=0.2), not {self.family!r}.")
        if not isinstance(self.intensity, Intensity):
            raise TypeError(
                f"intensity must be a value such as GAR(rho=0.8, beta=2, p=4), not {self.intensity!r}."
            )

    def simulate(
        self,
        n: int,
        *,
        n_series: int | None = None,
        exposure: ArrayLike | None = None,
        random_state: Seed = None,
    ) -> NDArray[np.int64]:
        """Draw exact series that start from the stationary distribution.

        Parameters
        ----------
        n : int
            The number of steps.
        n_series : int, optional
            The number of independent series.
        exposure : array_like, optional
            A factor of the intensity, broadcast to the result's shape.
        random_state : None, int, Generator or RandomState
            The source of randomness.

        Returns
        -------
        ndarray
            Integers of shape ``(n,)``, or ``(n_series, n)`` if ``n_series`` is given.
        """
        generator = as_generator(random_state)
        paths = self.intensity.simulate(n, n_series=n_series, random_state=generator)
        if exposure is not None:
            scale = _as_scale(exposure)
            try:
                paths *= scale
            except ValueError:
                raise ValueError(
                    f"exposure has shape {scale.shape}, but the counts have {paths.shape}."
                ) from None
        series = np.atleast_2d(paths)
        draw_counts(generator, self._code, self._row[None], np.zeros(len(series), dtype=np.int64), series)
        if not paths.max(initial=0) <= MAX_COUNT:
            raise ValueError(f"a simulated count is past the limit of 2**53 = {MAX_COUNT:,}.")
        return paths.astype(np.int64)

    def mean(self, exposure: ArrayLike = 1.0) -> NDArray[np.float64]:
        """Return the marginal mean of a count.

        Parameters
        ----------
        exposure : array_like, default 1
            A factor of the intensity.

        Returns
        -------
        float or ndarray
            One mean for each exposure.
        """
        return stationary.moments(self.family, self.intensity, _as_scale(exposure))[0]

    def var(self, exposure: ArrayLike = 1.0) -> NDArray[np.float64]:
        """Return the marginal variance of a count.

        Parameters
        ----------
        exposure : array_like, default 1
            A factor of the intensity.

        Returns
        -------
        float or ndarray
            One variance for each exposure.
        """
        return stationary.moments(self.family, self.intensity, _as_scale(exposure))[1]

    def acf(self, lags: ArrayLike) -> NDArray[np.float64]:
        """Return the autocorrelation of the counts.

        It is a closed form for ω ≥ 0, and comes from the grid filter's chain for ω < 0.

        Parameters
        ----------
        lags : array_like of int
            The lags.

        Returns
        -------
        ndarray
            One correlation for each lag.
        """
        steps = as_lags(lags)
        return np.where(steps == 0, 1, self._autocovariance(steps) / self.var())[()]

    def pmf(self, k: ArrayLike, exposure: ArrayLike = 1.0) -> NDArray[np.float64]:
        """Return the marginal probability of a count.

        Parameters
        ----------
        k : array_like
            Counts.
        exposure : array_like, default 1
            A factor of the intensity, broadcast against ``k``.

        Returns
        -------
        ndarray
            0 where ``k`` is not a count.
        """
        kernel = partial(marginal_log_pmf, self.intensity._process, self._row, self._code)
        return np.exp(elementwise(kernel, as_floats("k", k), _as_scale(exposure)))

    def filter(self, y: ArrayLike, *, exposure: ArrayLike | None = None) -> ef.FilterDetails:
        """Run the generalized Kalman filter, which is the best linear one, from the stationary distribution.

        Parameters
        ----------
        y : array_like
            One series of counts. NaN is a missing count: it is skipped, and time moves on.
        exposure : float or array_like, optional
            A factor of the intensity at each step.

        Returns
        -------
        named tuple of ndarray
            One entry a step: the intensity's ``predicted_mean`` and ``predicted_variance`` before the
            count, its ``filtered_mean`` and ``filtered_variance`` after it, and the count's
            ``innovation`` (NaN where it is missing) and ``innovation_variance``.
        """
        return ef.filter_details(self._fits("ef"), self._possible(_as_batch(y, exposure)))

    def loglik(
        self, y: ArrayLike, *, exposure: ArrayLike | None = None, accuracy: float = DEFAULT_ACCURACY
    ) -> float:
        """Return the exact log-likelihood from a stationary start, by the grid filter.

        Parameters
        ----------
        y : array_like
            One series of counts. NaN is a missing count: it is skipped, and time moves on.
        exposure : float or array_like, optional
            A factor of the intensity at each step.
        accuracy : float, default 0.01
            The error allowed, in nats. A ``ConvergenceWarning`` says if the grid could not reach it.

        Returns
        -------
        float
            ``-inf`` if the model is zero-truncated and the series has a zero.
        """
        fits, batch = self._fits("ml", accuracy), _within_exact_limit(_as_batch(y, exposure))
        if self._impossible(batch).any():
            return -np.inf
        loglik, flags = interruptibly(ml.loglik_checked, fits, batch)
        if flags[0] & Flag.INACCURATE:
            from zmscd._engines.warnings import ConvergenceWarning, warn  # loads scikit-learn

            warn(f"The grid filter could not reach an accuracy of {accuracy:g} nats.", ConvergenceWarning)
        return float(loglik[0])

    def smooth(self, y: ArrayLike, *, exposure: ArrayLike | None = None, level: float = 90) -> Smoothing:
        """Estimate each step's intensity by the exact filter and smoother, and impute the missing counts.

        Parameters
        ----------
        y : array_like
            One series of counts. NaN is a missing count: it is skipped, and time moves on.
        exposure : float or array_like, optional
            A factor of the intensity at each step.
        level : float, default 90
            The coverage of the bands, in percent.

        Returns
        -------
        named tuple of ndarray
            One entry a step. ``filtered_mean``, ``filtered_variance``, ``filtered_lower`` and
            ``filtered_upper`` describe the intensity given the counts up to the step, and the four
            ``smoothed_`` fields given all counts. ``excess_zero`` is the probability that the count is an
            excess zero, and ``imputed`` is the count, or its expected value where it is missing.
        """
        half = checked("level", level, lambda x: 0 < x < 100, "a percentage above 0 and below 100") / 200
        batch = self._possible(_within_exact_limit(_as_batch(y, exposure)))
        found = interruptibly(ml.smooth, self._fits("ml"), batch, [0.5 - half, 0.5 + half])
        filtered = found.filtered_mean, found.filtered_variance, *found.filtered_quantiles.T
        smoothed = found.smoothed_mean, found.smoothed_variance, *found.smoothed_quantiles.T
        return Smoothing._make([*filtered, *smoothed, found.excess_zero, found.expected_count])

    def forecast(
        self,
        y: ArrayLike,
        horizon: int,
        *,
        method: str = "ml",
        exposure: ArrayLike | None = None,
        future_exposure: ArrayLike | None = None,
    ) -> Forecast:
        """Return the joint distribution of the counts that follow a series.

        Parameters
        ----------
        y : array_like
            One series of counts. NaN is a missing count: it is skipped, and time moves on.
            An empty one gives the stationary distribution.
        horizon : int
            The number of steps.
        method : {"ml", "ef"}, default "ml"
            ``"ml"`` uses the exact filter. ``"ef"`` uses the quick one of the estimators' default method.
        exposure : float or array_like, optional
            A factor of the intensity at each step of ``y``.
        future_exposure : float or array_like, optional
            The same for the coming steps; needed if ``exposure`` is given.

        Returns
        -------
        Forecast
            Of shape ``(horizon,)``.
        """
        horizon, fits = check_horizon(horizon), self._fits(method)
        batch = self._possible(_as_batch(y, exposure))
        if method == "ml":
            _within_exact_limit(batch)
        if exposure is not None and future_exposure is None:
            raise ValueError("the series has an exposure, so give future_exposure for the coming steps.")
        future = None
        if future_exposure is not None:
            scale = _as_scale(future_exposure)
            if scale.shape not in ((), (horizon,)):
                raise ValueError(f"future_exposure has shape {scale.shape}, but the horizon is {horizon}.")
            future = Batch.single(np.full(horizon, np.nan), exposure=np.full(horizon, scale))
        return operations.forecast(operations.advance(fits, batch), horizon, future)._select(0)

    @property
    def _code(self) -> int:
        return self.family._dispersion[1]

    @property
    def _row(self) -> NDArray[np.float64]:
        return self.intensity._row(self.family.omega, self.family._dispersion[0])

    def _fits(self, method: str, accuracy: float = DEFAULT_ACCURACY) -> Fits:
        c = getattr(self.family, "c", 1)
        return Fits.known(
            Spec(self.family._name, c, self.intensity.name, method, {}, accuracy), self._row[None]
        )

    def _autocovariance(self, lags: NDArray) -> NDArray:
        of_intensity = self.intensity.var() * self.intensity.acf(lags)
        if self.family.omega >= 0:
            return (1 - self.family.omega) ** 2 * of_intensity
        # Deflation adds between 0 and 1 to each conditional mean, which is nothing beside large counts.
        gain = self.mean() - self.intensity.mean()
        if gain < 1e-10 * self.intensity.var():
            return of_intensity
        chain = chains_of(operations.forecast(self._fits("ml", 1e-4), 2))
        return of_intensity + stationary.added_autocovariance(self.family, chain, lags)

    def _impossible(self, batch: Batch) -> NDArray[np.bool_]:
        return (batch.counts == 0) & (self.family.omega == -np.inf)

    def _possible(self, batch: Batch) -> Batch:
        rows = np.flatnonzero(self._impossible(batch))
        if len(rows):
            raise ValueError(f"y, row {rows[0]}: the count 0 is impossible in a zero-truncated model.")
        return batch


def _as_scale(exposure: ArrayLike) -> NDArray[np.float64]:
    """Check exposures of any shape."""
    values = as_floats("exposure", exposure)
    if (values == 0).any():
        raise ValueError("the exposure 0 is not a finite number above 0; estimators take closed steps.")
    return as_exposure(values.ravel()).reshape(values.shape)


def _as_batch(y: ArrayLike, exposure: ArrayLike | None) -> Batch:
    counts = as_counts(y)
    scale = None if exposure is None else as_exposure(exposure, counts)
    return Batch.single(counts, exposure=scale).closed_as_missing()


def _within_exact_limit(batch: Batch) -> Batch:
    rows = np.flatnonzero(batch.counts > MAX_EXACT_COUNT)
    if len(rows):
        raise ValueError(
            f"y, row {rows[0]}: the count {batch.counts[rows[0]]:,.0f} is past the exact filter's limit of "
            f'{MAX_EXACT_COUNT:,}; filter() and forecast(method="ef") take counts of any size.'
        )
    return batch

"""The two estimators: their options and documentation."""

from __future__ import annotations

from collections.abc import Mapping

from zmscd._engines.spec import DEFAULT_ACCURACY
from zmscd._estimators.base import ZeroModifiedEstimator


class ZeroModifiedPoisson(ZeroModifiedEstimator):
    """Zero-modified Poisson counts whose intensity is a latent Markov chain.

    The ZMPSCD model of Balakrishna, Muhammed Anvar & Abraham, "Zero-modified count time series with
    Markovian intensities". Covariates, seasonality and trend act on the log of the intensity.

    Parameters
    ----------
    intensity : str, default="gar"
        The latent process: ``"gar"``, ``"ear"``, ``"beta-gamma"``, ``"pitt-walker"``, ``"inverse-gamma"``,
        ``"near"``, ``"tear"``, ``"gamma-par"``, ``"generalized-gamma-par"`` or ``"lognormal"``.
    method : {"ef", "ml"}, default="ef"
        Estimating functions on a linear filter, which is the faster, or exact maximum likelihood.
    fixed : dict, optional
        Parameters to hold at given values, such as ``{"omega": 0}``.
    season_length : float, optional
        The steps in one seasonal cycle. Giving it turns seasonality on.
    seasonality : {"fourier", "dummies"}, optional
        The seasonal terms; Fourier terms by default. Giving it turns seasonality on, and without
        ``season_length`` the dates set the cycle: a day for hours, a week for days, else a year.
    n_harmonics : int, default=2
        The number of pairs of Fourier terms, at most half the season's length.
    trend : bool, default=False
        Whether the log intensity has a linear trend, which is 0 at the first step.
    accuracy : float, default=0.01
        The error allowed in the exact log-likelihood, in nats.

    Attributes
    ----------
    omega_ : float
        The zero modification: above 0 it adds zeros, below 0 it removes them.
    rho_, mu_, sigma2_ : float
        The lag-1 correlation, mean and variance of the latent process.
    beta_, p_ : float
        The rate and shape of the gamma law with that mean and variance. A process's own parameters
        are attributes too, such as ``meanlog_`` and ``sdlog_``.

    See Also
    --------
    ZeroModifiedNegativeBinomial : For counts with more spread.
    Panel : Many series at once.

    Examples
    --------
    >>> from zmscd import Model, ZeroModifiedPoisson, families, intensities
    >>> truth = Model(families.Poisson(omega=0.2), intensities.GAR(rho=0.8, beta=1.0, p=4.0))
    >>> estimator = ZeroModifiedPoisson().fit(truth.simulate(5000, random_state=0))
    >>> round(estimator.omega_, 1)
    0.2
    >>> estimator.predict(horizon=12).shape
    (12,)
    """

    __module__ = "zmscd"  # pickles name the class by it
    _family = "poisson"

    def __init__(
        self,
        intensity: str = "gar",
        method: str = "ef",
        fixed: Mapping[str, float] | None = None,
        *,
        season_length: float | None = None,
        seasonality: str | None = None,
        n_harmonics: int = 2,
        trend: bool = False,
        accuracy: float = DEFAULT_ACCURACY,
    ) -> None:
        self.intensity = intensity
        self.method = method
        self.fixed = fixed
        self.season_length = season_length
        self.seasonality = seasonality
        self.n_harmonics = n_harmonics
        self.trend = trend
        self.accuracy = accuracy


class ZeroModifiedNegativeBinomial(ZeroModifiedEstimator):
    """Zero-modified negative binomial counts whose intensity is a latent Markov chain.

    The ZMNBSCD model of Balakrishna, Muhammed Anvar & Abraham, "Zero-modified count time series with
    Markovian intensities". Covariates, seasonality and trend act on the log of the intensity.

    Parameters
    ----------
    intensity : str, default="gar"
        The latent process: ``"gar"``, ``"ear"``, ``"beta-gamma"``, ``"pitt-walker"``, ``"inverse-gamma"``,
        ``"near"``, ``"tear"``, ``"gamma-par"``, ``"generalized-gamma-par"`` or ``"lognormal"``.
    method : {"ef", "ml"}, default="ef"
        Estimating functions on a linear filter, which is the faster, or exact maximum likelihood.
    fixed : dict, optional
        Parameters to hold at given values, such as ``{"omega": 0}``.
    c : {0, 1}, default=1
        At intensity λ the unmodified count has the variance λ(1 + aλ^c).
    season_length : float, optional
        The steps in one seasonal cycle. Giving it turns seasonality on.
    seasonality : {"fourier", "dummies"}, optional
        The seasonal terms; Fourier terms by default. Giving it turns seasonality on, and without
        ``season_length`` the dates set the cycle: a day for hours, a week for days, else a year.
    n_harmonics : int, default=2
        The number of pairs of Fourier terms, at most half the season's length.
    trend : bool, default=False
        Whether the log intensity has a linear trend, which is 0 at the first step.
    accuracy : float, default=0.01
        The error allowed in the exact log-likelihood, in nats.

    Attributes
    ----------
    omega_ : float
        The zero modification: above 0 it adds zeros, below 0 it removes them.
    rho_, mu_, sigma2_ : float
        The lag-1 correlation, mean and variance of the latent process.
    beta_, p_ : float
        The rate and shape of the gamma law with that mean and variance. A process's own parameters
        are attributes too, such as ``meanlog_`` and ``sdlog_``.
    a_ : float
        The dispersion; 0 is the Poisson family.

    See Also
    --------
    ZeroModifiedPoisson : The same with ``a`` at 0.
    Panel : Many series at once.

    Examples
    --------
    >>> from zmscd import Model, ZeroModifiedNegativeBinomial, families, intensities
    >>> truth = Model(families.NegativeBinomial(0.2, a=0.2), intensities.GAR(rho=0.8, beta=1.0, p=4.0))
    >>> estimator = ZeroModifiedNegativeBinomial().fit(truth.simulate(5000, random_state=0))
    >>> round(estimator.omega_, 1)
    0.2
    >>> estimator.predict(horizon=12).shape
    (12,)
    """

    __module__ = "zmscd"
    _family = "negative-binomial"

    def __init__(
        self,
        intensity: str = "gar",
        method: str = "ef",
        fixed: Mapping[str, float] | None = None,
        c: int = 1,
        *,
        season_length: float | None = None,
        seasonality: str | None = None,
        n_harmonics: int = 2,
        trend: bool = False,
        accuracy: float = DEFAULT_ACCURACY,
    ) -> None:
        self.intensity = intensity
        self.method = method
        self.fixed = fixed
        self.c = c
        self.season_length = season_length
        self.seasonality = seasonality
        self.n_harmonics = n_harmonics
        self.trend = trend
        self.accuracy = accuracy

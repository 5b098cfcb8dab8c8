"""The estimators of the paper's model, one for each family."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from zmscd._engines.paper.spec import DEFAULT_ACCURACY
from zmscd._estimators.paper.inference import Inference


class ZeroModifiedEstimator(Inference):
    """What the families' estimators share. A subclass names its family as ``_model``."""

    def __init__(
        self,
        intensity: str = "gar",
        method: str = "ef",
        fixed: Mapping[Any, float] | None = None,
        *,
        season_length: float | None = None,
        seasonality: str | None = None,
        n_harmonics: int = 2,
        trend: bool = False,
        zero_covariates: Sequence[Any] | None = None,
        accuracy: float = DEFAULT_ACCURACY,
    ) -> None:
        self.intensity = intensity
        self.method = method
        self.fixed = fixed
        self.season_length = season_length
        self.seasonality = seasonality
        self.n_harmonics = n_harmonics
        self.trend = trend
        self.zero_covariates = zero_covariates
        self.accuracy = accuracy


Kind = TypeVar("Kind", bound=type[ZeroModifiedEstimator])

_SHARED = """
    Covariates, seasonality and trend act on the log of the intensity. The model is that of Balakrishna,
    Muhammed Anvar & Abraham, "Zero-modified count time series with Markovian intensities".

    Parameters
    ----------
    intensity : str, default="gar"
        The latent process: ``"gar"``, ``"ear"``, ``"beta-gamma"``, ``"pitt-walker"``, ``"inverse-gamma"``,
        ``"near"``, ``"tear"``, ``"gamma-par"``, ``"generalized-gamma-par"`` or ``"lognormal"``.
    method : {{"ef", "ml"}}, default="ef"
        Estimating functions on a linear filter, which is the faster, or exact maximum likelihood.
    fixed : dict, optional
        Parameters and coefficients of the intensity to hold at given values, by their names in
        ``params_``, such as ``{{"omega": 0}}`` or ``{{"price": -1}}``.{options}
    season_length : float, optional
        The steps in one seasonal cycle. Giving it turns seasonality on.
    seasonality : {{"fourier", "dummies"}}, optional
        The seasonal terms; Fourier terms by default. Giving it turns seasonality on, and without
        ``season_length`` the dates set the cycle: a day for hours, a week for days, else a year.
    n_harmonics : int, default=2
        The number of pairs of Fourier terms, at most half the season's length.
    trend : bool, default=False
        Whether the log intensity has a linear trend, which is 0 at the first step.
    zero_covariates : list, optional
        Columns of X, ``"trend"`` or ``"season"`` that act on the logit of ω, which is then between 0 and 1.
        It needs ``method="ml"``. A column of X also acts on the intensity, unless ``fixed`` holds it at 0.
    accuracy : float, default=0.01
        The error allowed in the exact log-likelihood, in nats.

    Attributes
    ----------
    omega_ : float
        The zero modification: above 0 it adds zeros, below 0 it removes them.
    rho_, mu_, sigma2_ : float
        The lag-1 correlation, mean and variance of the latent process.
    beta_, p_ : float
        The rate and shape of the gamma distribution with that mean and variance. A process's own parameters
        are attributes too, such as ``meanlog_`` and ``sdlog_``.{attributes}

    See Also
    --------
    Panel : Many series at once.

    Examples
    --------
    >>> from zmscd import Model, {name}, families, intensities
    >>> truth = Model(families.{truth}, intensities.GAR(rho=0.8, beta=1.0, p=4.0))
    >>> estimator = {name}().fit(truth.simulate(5000, random_state=0))
    >>> round(estimator.omega_, 1)
    0.2
    >>> estimator.predict(horizon=12).shape
    (12,)
"""


def _public(truth: str, dispersion: str = "", options: str = "") -> Callable[[Kind], Kind]:
    """Complete a family's docstring with what all share. ``truth`` is the family of its example."""

    def complete(kind: Kind) -> Kind:
        attributes = dispersion and f"\n    a_ : float\n        {dispersion}"
        shared = _SHARED.format(name=kind.__name__, truth=truth, options=options, attributes=attributes)
        kind.__doc__ = f"{kind.__doc__}\n{textwrap.dedent(shared)}"
        kind.__module__ = "zmscd"  # pickles name the class by it
        return kind

    return complete


@_public("Poisson(omega=0.2)")
class ZeroModifiedPoisson(ZeroModifiedEstimator):
    """Zero-modified Poisson counts whose intensity is a latent Markov chain."""

    _model = "poisson"


@_public(
    "NegativeBinomial(0.2, a=0.2)",
    "The dispersion; 0 is the Poisson family.",
    "\n    c : {0, 1}, default=1\n        At intensity λ the unmodified count has the variance λ(1 + aλ^c).",
)
class ZeroModifiedNegativeBinomial(ZeroModifiedEstimator):
    """Zero-modified negative binomial counts whose intensity is a latent Markov chain."""

    _model = "negative-binomial"

    def __init__(
        self,
        intensity: str = "gar",
        method: str = "ef",
        fixed: Mapping[Any, float] | None = None,
        c: int = 1,
        *,
        season_length: float | None = None,
        seasonality: str | None = None,
        n_harmonics: int = 2,
        trend: bool = False,
        zero_covariates: Sequence[Any] | None = None,
        accuracy: float = DEFAULT_ACCURACY,
    ) -> None:
        super().__init__(
            intensity,
            method,
            fixed,
            season_length=season_length,
            seasonality=seasonality,
            n_harmonics=n_harmonics,
            trend=trend,
            zero_covariates=zero_covariates,
            accuracy=accuracy,
        )
        self.c = c


@_public(
    "GeneralizedPoisson(0.2, a=0.2)",
    "The dispersion; 0 is the Poisson family, and below 0 the counts vary less than Poisson counts.",
)
class ZeroModifiedGeneralizedPoisson(ZeroModifiedEstimator):
    """Zero-modified generalized Poisson counts, over- or under-dispersed, with a Markov intensity."""

    _model = "generalized-poisson"


@_public("PoissonInverseGaussian(0.2, a=0.2)", "The dispersion; 0 is the Poisson family.")
class ZeroModifiedPoissonInverseGaussian(ZeroModifiedEstimator):
    """Zero-modified Poisson-inverse Gaussian counts, which have a long tail, with a Markov intensity."""

    _model = "poisson-inverse-gaussian"


@_public("PoissonLindley(0.2)")
class ZeroModifiedPoissonLindley(ZeroModifiedEstimator):
    """Zero-modified Poisson-Lindley counts, whose mean sets their spread, with a Markov intensity."""

    _model = "poisson-lindley"

"""Tests of ω = 0, a = 0 and ρ = 0 on one series.

They are likelihood ratios after either method, since a Wald test fails with few zeros or next to a bound.
Where the exact likelihood is out of reach or slow, the estimating functions stand in.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, pdtr, pdtrc

from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines import engine
from zmscd._engines.fits import Fits
from zmscd._engines.spec import Spec
from zmscd._inference.delta import covariance
from zmscd._inference.marginal import centred_model, marginal_pmf
from zmscd._inference.refits import as_exact, exact_fit, observed
from zmscd._util.limits import MAX_EXACT_COUNT

_MOST_EXACT_STEPS = 10_000
_WIDEST_EXACT_ROOTS = 32  # the grid grows with the range of the counts' square roots
_FEW_ZEROS = 10


@dataclass(frozen=True)
class HypothesisTest:
    """The result of a test.

    Attributes
    ----------
    null : str
        The hypothesis that was tested.
    method : str
        The kind of test.
    statistic : float
        Its statistic.
    pvalue : float
        Its p-value.
    conclusion : str
        ``"no evidence"`` unless the p-value is below ``alpha``; else a word for what was found.
    """

    null: str
    method: str
    statistic: float
    pvalue: float
    conclusion: str


def conclude(
    null: str, method: str, statistic: float, pvalue: float, alpha: float, found: str
) -> HypothesisTest:
    return HypothesisTest(
        null, method, float(statistic), float(pvalue), found if pvalue < alpha else "no evidence"
    )


class LikelihoodTests:
    """Each test sets its own parameter free, and keeps what else the fit holds."""

    def __init__(self, fits: Fits, series: Batch) -> None:
        self.fits, self.series = fits, series

    def zero_modification(self, alpha: float) -> HypothesisTest:
        ratio, omega = self._ratio(Column.OMEGA)
        found = "inflated" if omega > 0 else "deflated"
        return conclude("omega = 0", "likelihood ratio", ratio, 2 * ndtr(-math.sqrt(ratio)), alpha, found)

    def dispersion(self, alpha: float) -> HypothesisTest:
        return self._on_boundary("a = 0", Column.A, alpha, "overdispersed")

    def serial_dependence(self, alpha: float) -> HypothesisTest:
        return self._on_boundary("rho = 0", Column.RHO, alpha, "dependent")

    def _on_boundary(self, null: str, column: int, alpha: float, found: str) -> HypothesisTest:
        """Under the null the ratio is 0 half of the time, and otherwise chi-squared with one degree."""
        ratio, estimate = self._ratio(column)
        ratio = ratio if estimate > 0 else 0.0
        pvalue = ndtr(-math.sqrt(ratio)) if ratio > 0 else 1.0
        return conclude(null, "likelihood ratio, one-sided", ratio, pvalue, alpha, found)

    def _ratio(self, column: int) -> tuple[float, float]:
        """Return twice the gain in log-likelihood from setting a column free, and its estimate."""
        spec, held = self.fits.spec, self.fits.spec.held[column]
        free = self._best if np.isnan(held) else exact_fit(spec, self.series, {column: math.nan})
        null = self._best if held == 0 else exact_fit(spec, self.series, {column: 0.0})
        return max(2 * float(free.loglik[0] - null.loglik[0]), 0.0), float(free.parameters[0, column])

    @cached_property
    def _best(self) -> Fits:
        return as_exact(self.fits, self.series)


class EstimatingTests:
    """The same tests with no likelihood."""

    def __init__(self, fits: Fits, series: Batch) -> None:
        self.fits, self.series = fits, series

    def zero_modification(self, alpha: float) -> HypothesisTest:
        fits = self._refit(self._without("omega"))
        zeros = int((self.series.counts == 0).sum())
        if zeros < _FEW_ZEROS:
            unmodified = replace(fits, parameters=fits.parameters.copy())
            unmodified.parameters[0, Column.OMEGA] = 0
            expected = fits.n_observed[0] * marginal_pmf(unmodified, self.series, np.zeros(1))[0]
            tail = min(pdtr(zeros, expected), pdtrc(zeros - 1, expected) if zeros else 1)
            found = "inflated" if zeros > expected else "deflated"
            return conclude("omega = 0", "number of zeros", zeros, min(2 * tail, 1), alpha, found)
        omega = fits.parameters[0, Column.OMEGA]
        z = omega / self._error(fits, Column.OMEGA)
        return conclude("omega = 0", "Wald", z, 2 * ndtr(-abs(z)), alpha, "inflated" if z > 0 else "deflated")

    def dispersion(self, alpha: float) -> HypothesisTest:
        fits = self._refit(replace(self._without("a"), family="negative-binomial"))
        z = fits.parameters[0, Column.A] / self._error(fits, Column.A)
        return conclude("a = 0", "Wald, one-sided", z, ndtr(-z) if z > 0 else 1, alpha, "overdispersed")

    def serial_dependence(self, alpha: float) -> HypothesisTest:
        """At ρ = 0 the linear estimating function for ρ is a sum of products of neighbouring residuals."""
        model, scale = centred_model(self.fits), self.fits.scale(self.series)
        scale = np.ones(1) if scale is None else scale
        residuals = (self.series.counts - model.mean(scale)) / np.sqrt(np.maximum(model.var(scale), 1e-12))
        residuals = np.nan_to_num(residuals - residuals[observed(self.series)].mean())
        products = residuals[1:] * residuals[:-1]
        spread = math.sqrt(products @ products)
        z = products.sum() / spread if spread > 1e-12 else 0.0
        return conclude("rho = 0", "score, one-sided", z, ndtr(-z), alpha, "dependent")

    def _without(self, name: str) -> Spec:
        spec = self.fits.spec
        return replace(
            spec, method="ef", fixed={key: value for key, value in spec.fixed.items() if key != name}
        )

    def _refit(self, spec: Spec) -> Fits:
        return self.fits if spec == self.fits.spec else engine.fit(spec, self.series)

    def _error(self, fits: Fits, column: int) -> float:
        return math.sqrt(covariance(fits, self.series)[0, column, column])


def tests_for(fits: Fits, series: Batch) -> LikelihoodTests | EstimatingTests:
    seen = series.counts[observed(series)]
    quick = len(series.counts) <= _MOST_EXACT_STEPS and np.ptp(np.sqrt(seen)) <= _WIDEST_EXACT_ROOTS
    exact = fits.spec.method == "ml" or (quick and seen.max() <= MAX_EXACT_COUNT)
    return (LikelihoodTests if exact else EstimatingTests)(fits, series)

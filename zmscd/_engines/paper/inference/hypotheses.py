"""Tests on one series: of ω = 0, a = 0 and ρ = 0, and of several coefficients at once.

The first three are likelihood ratios after either method, since a Wald test fails with few zeros or next to a
bound. Where the exact likelihood is out of reach or slow, the estimating functions stand in.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, fdtrc, ndtr, pdtr, pdtrc

from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._data.hypothesis import HypothesisTest, conclude
from zmscd._engines.paper import operations
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference.delta import allows_underdispersion, covariance
from zmscd._engines.paper.inference.marginal import centred_model, marginal_pmf
from zmscd._engines.paper.inference.persistence import Reference
from zmscd._engines.paper.inference.refits import as_exact, exact_fit, observed
from zmscd._engines.paper.spec import Spec
from zmscd._util.limits import MAX_EXACT_COUNT

_MOST_EXACT_STEPS = 10_000
_WIDEST_EXACT_ROOTS = 32  # the grid grows with the range of the counts' square roots
_FEW_ZEROS = 10
DISAGREEMENT = "as the likelihood disagrees with this fit"


class UntestableError(ValueError):
    """The counts of this series allow no test of these parameters, though those of another might."""


class Question(NamedTuple):
    """Whether a column is 0, and the words for its being above or below. One on a bound has no ``below``."""

    null: str
    column: int
    above: str
    below: str | None = None


ZEROS = Question("omega = 0", Column.OMEGA, "inflated", "deflated")
DEPENDENCE = Question("rho = 0", Column.RHO, "dependent")


def joint_wald(
    null: str, estimates: NDArray, matrix: NDArray, reference: Reference, alpha: float
) -> HypothesisTest:
    """Test that all the estimates are 0. For one of them it gives the p-value of its ``reference``."""
    spread = np.sqrt(np.diag(matrix))
    values, vectors = np.linalg.eigh(matrix / spread / spread[:, None])
    if values[0] < 1e-8:
        raise UntestableError("These parameters determine each other, so they cannot be tested together.")
    ratios = estimates / spread
    statistic, cautious = (
        ((x @ vectors) ** 2 / values).sum() for x in (ratios, ratios / reference.inflation)
    )
    pvalue = fdtrc(len(ratios), reference.degrees.min(), cautious / len(ratios))
    method = f"Wald, {len(ratios)} df" + ", widened for persistence" * bool(reference.widened.any())
    return conclude(null, method, statistic, pvalue, alpha, "nonzero")


def has_dispersion_test(spec: Spec) -> bool:
    """A family that has no a, other than the Poisson, does not hold the Poisson as a special case."""
    return spec.family == "poisson" or spec.family_class._has_a


def _dispersion(spec: Spec) -> Question:
    below = "underdispersed" if allows_underdispersion(spec) else None
    return Question("a = 0", Column.A, "overdispersed", below)


def _by_normal_score(
    question: Question, method: str, statistic: float, z: float, alpha: float
) -> HypothesisTest:
    """Under a null on the bound the estimate is 0 half of the time, and otherwise half-normal."""
    if question.below is None:
        method, pvalue, found = f"{method}, one-sided", ndtr(-z) if z > 0 else 1.0, question.above
    else:
        pvalue, found = 2 * ndtr(-abs(z)), question.above if z > 0 else question.below
    return conclude(question.null, method, statistic, pvalue, alpha, found)


def _wald(question: Question, fits: Fits, series: Batch, alpha: float) -> HypothesisTest:
    column = question.column
    error = math.sqrt(covariance(fits, series)[0, column, column])
    z = float(fits.parameters[0, column] / error) if error < math.inf else 0.0
    return _by_normal_score(question, "Wald", z, z, alpha)


def _without(spec: Spec, name: str) -> Spec:
    return replace(spec, fixed={key: value for key, value in spec.fixed.items() if key != name})


class LikelihoodTests:
    """Each test sets its own parameter free, and keeps what else the fit holds."""

    def __init__(self, fits: Fits, series: Batch) -> None:
        self.fits, self.series = fits, series

    def zero_modification(self, alpha: float) -> HypothesisTest:
        spec = self.fits.spec
        if not spec.zero_columns:
            return self._test(ZEROS, alpha)
        # The zero coefficients mean nothing under the null, so charging each a degree errs on the safe side.
        null = exact_fit(replace(spec, zero_columns=()), self.series, {Column.OMEGA: 0.0})
        ratio = max(2 * float(self._best.loglik[0] - null.loglik[0]), 0.0)
        degrees = 1 + len(spec.zero_columns)
        method = f"likelihood ratio, {degrees} df"
        return conclude(ZEROS.null, method, ratio, chdtrc(degrees, ratio), alpha, ZEROS.above)

    def dispersion(self, alpha: float) -> HypothesisTest:
        return self._test(_dispersion(self.fits.spec), alpha)

    def serial_dependence(self, alpha: float) -> HypothesisTest:
        return self._test(DEPENDENCE, alpha)

    def _test(self, question: Question, alpha: float) -> HypothesisTest:
        ratio, estimate = self._ratio(question.column)
        ratio = ratio if estimate > 0 or question.below else 0.0
        z = math.copysign(math.sqrt(ratio), estimate)
        test = _by_normal_score(question, "likelihood ratio", ratio, z, alpha)
        own = self.fits.parameters[0, question.column]
        # A conclusion that the fit's own estimate contradicts would be about another fit than the user's.
        if test.pvalue < alpha and np.isnan(self.fits.spec.held[question.column]) and not own * estimate > 0:
            test = _wald(question, self.fits, self.series, alpha)
            return replace(test, method=f"{test.method}, {DISAGREEMENT}")
        return test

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
        fits = self._refit(_without(self.fits.spec, "omega"))
        zeros = int((self.series.counts == 0).sum())
        if zeros < _FEW_ZEROS:
            unmodified = replace(fits, parameters=fits.parameters.copy())
            unmodified.blocks.omega[:] = 0
            expected = fits.n_observed[0] * marginal_pmf(unmodified, self.series, np.zeros(1))[0]
            tail = min(pdtr(zeros, expected), pdtrc(zeros - 1, expected) if zeros else 1)
            found = "inflated" if zeros > expected else "deflated"
            if (zeros - expected) * fits.blocks.omega[0] >= 0:
                return conclude(ZEROS.null, "number of zeros", zeros, min(2 * tail, 1), alpha, found)
        return _wald(ZEROS, fits, self.series, alpha)

    def dispersion(self, alpha: float) -> HypothesisTest:
        spec = _without(self.fits.spec, "a")
        spec = replace(spec, family="negative-binomial") if spec.family == "poisson" else spec
        return _wald(_dispersion(spec), self._refit(spec), self.series, alpha)

    def serial_dependence(self, alpha: float) -> HypothesisTest:
        """At ρ = 0 the linear estimating function for ρ is a sum of products of neighbouring residuals."""
        model, scale = centred_model(self.fits), self.fits.scale(self.series)
        scale = np.ones(1) if scale is None else scale
        residuals = (self.series.counts - model.mean(scale)) / np.sqrt(np.maximum(model.var(scale), 1e-12))
        residuals = np.nan_to_num(residuals - residuals[observed(self.series)].mean())
        products = residuals[1:] * residuals[:-1]
        spread = math.sqrt(products @ products)
        z = products.sum() / spread if spread > 1e-12 else 0.0
        return conclude(DEPENDENCE.null, "score, one-sided", z, ndtr(-z), alpha, DEPENDENCE.above)

    def _refit(self, spec: Spec) -> Fits:
        spec = replace(spec, method="ef")
        return self.fits if spec == self.fits.spec else operations.fit(spec, self.series)


def tests_for(fits: Fits, series: Batch) -> LikelihoodTests | EstimatingTests:
    seen = series.counts[observed(series)]
    quick = len(series.counts) <= _MOST_EXACT_STEPS and np.ptp(np.sqrt(seen)) <= _WIDEST_EXACT_ROOTS
    exact = fits.spec.method == "ml" or fits.spec.zero_columns or (quick and seen.max() <= MAX_EXACT_COUNT)
    return (LikelihoodTests if exact else EstimatingTests)(fits, series)

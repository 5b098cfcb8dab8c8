"""How sure a fitted estimator is: standard errors, intervals, tests and the summary."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core.codes import Column, Flag
from zmscd._data.batch import Batch
from zmscd._data.counts import shown
from zmscd._data.hypothesis import HypothesisTest
from zmscd._data.values import Seed, as_generator, check_alpha, checked
from zmscd._engines.paper.inference import remarks as said
from zmscd._engines.paper.inference.bootstrap import replicate
from zmscd._engines.paper.inference.delta import public_covariance, standard_errors
from zmscd._engines.paper.inference.hypotheses import (
    EstimatingTests,
    LikelihoodTests,
    UntestableError,
    has_dispersion_test,
    joint_wald,
    tests_for,
)
from zmscd._engines.paper.inference.persistence import Reference, covariate_slowness, pvalues, reference
from zmscd._engines.paper.inference.refits import as_exact
from zmscd._engines.paper.inference.table import estimates_table
from zmscd._engines.paper.inference.wald import wald_intervals
from zmscd._engines.paper.pooled.description import NO_SHARED_ERRORS
from zmscd._engines.status import NOTHING_LEARNT, UNFITTED, describe, describe_all
from zmscd._engines.warnings import ConvergenceWarning, IdentificationWarning, warn
from zmscd._estimators.paper import summary_notes
from zmscd._estimators.paper.fitted import FittedAttributes, _UnavailableError
from zmscd._estimators.paper.summary import Summary
from zmscd._util.limits import check_cells, check_levels
from zmscd._util.threads import Threads


class Inference(FittedAttributes):
    """All of it rests on the counts of the fit, without those of later updates."""

    @property
    def bse_(self) -> pd.Series:
        """The standard errors of ``params_``: 0 if held, inf where the counts say nothing.

        They come from Godambe's sandwich under ``"ef"`` and from the observed information under ``"ml"``.
        An ``IdentificationWarning`` names any parameter that is on its bound or barely identified.
        """
        errors = self._errors()
        self._warn_of_doubts(errors, range(len(errors)))
        return pd.Series(errors.copy(), index=self.params_.index)

    @property
    def cov_params_(self) -> pd.DataFrame:
        """The covariance matrix of ``params_``, whose diagonal holds the squares of ``bse_``.

        It is singular, since some parameters are functions of others. One about which the counts say
        nothing has an infinite variance, and 0 for its covariances. After a pooled fit only the coefficients
        have covariances.
        """
        names = self.params_.index
        return pd.DataFrame(self._covariance().copy(), index=names, columns=names)

    @property
    def pvalues_(self) -> pd.Series:
        """The two-sided Wald p-value of each of ``params_`` against 0; NaN if it is held.

        A coefficient's is below 0.05 exactly when its 95% interval leaves out 0. For ω, a and ρ prefer
        ``test_zero_modification``, ``test_dispersion`` and ``test_serial_dependence``.
        """
        if summary_notes.lacks_shared_errors(self._fits):
            warn(NO_SHARED_ERRORS)
        return pd.Series(pvalues(self._fits, self._errors()[None], self._slowness())[0], self.params_.index)

    def wald_test(self, parameters: Any, alpha: float = 0.05) -> HypothesisTest:
        """Test that several coefficients are all 0, such as the terms of a season.

        Parameters
        ----------
        parameters : name or list of names
            Those of ``params_`` that are 0 under the null. The name of a column of categories stands for all
            its dummies, and ``"season"`` for all seasonal terms.
        alpha : float, default=0.05
            The significance level of the conclusion.

        Returns
        -------
        HypothesisTest
            Its ``statistic`` is the chi-squared one, and its ``conclusion`` is ``"nonzero"`` or
            ``"no evidence"``. Where the intervals are widened for persistence, so is the p-value.
        """
        estimates, alpha, matrix = self.params_, check_alpha(alpha), self._covariance()
        places = list(dict.fromkeys(self._locate(parameters)))
        if not places:
            raise ValueError("Name at least one parameter to test.")
        for j in places:
            if self._fits.spec.pooled and j < len(self._fits.columns()):
                raise ValueError(f"A pooled fit tests only coefficients, not {shown(estimates.index[j])}.")
            if not 0 < matrix[j, j] < np.inf:
                reason = "it is held" if matrix[j, j] == 0 else "the counts say nothing about it"
                raise UntestableError(f"{shown(estimates.index[j])} cannot be tested: {reason}.")
        null = " = ".join([*map(str, estimates.index[places]), "0"])
        among = Reference._make(part[0, places] for part in self._reference(self._errors()))
        return joint_wald(null, estimates.to_numpy()[places], matrix[np.ix_(places, places)], among, alpha)

    def conf_int(
        self,
        level: float = 95,
        *,
        method: str = "wald",
        parameters: Any = None,
        n_boot: int = 1000,
        random_state: Seed = None,
        n_jobs: int | None = 1,
    ) -> pd.DataFrame:
        """Return confidence intervals, which never leave the parameters' ranges.

        Parameters
        ----------
        level : float, default=95
            The coverage, in percent.
        method : {"wald", "profile", "bootstrap"}, default="wald"
            ``"wald"`` uses ``bse_`` on a transformed scale, and widens where a persistent series holds little
            evidence. ``"profile"`` inverts the exact likelihood ratio, also after an ``"ef"`` fit; prefer it
            near a bound or for a barely identified parameter. ``"bootstrap"`` takes the percentiles of
            ``bootstrap``.
        parameters : name or list of names, optional
            Those of ``params_`` that are wanted. By default all, except that ``"profile"`` leaves out
            those that combine two free ones, such as ``sigma2`` and ``beta``, which take ten times as long.
        n_boot, random_state, n_jobs
            As in ``bootstrap``.

        Returns
        -------
        pandas.DataFrame
            One row a parameter, with the columns ``lower`` and ``upper``.
        """
        level, names = _one_level(level), self.params_.index
        places = list(range(len(names))) if parameters is None else self._locate(parameters)
        if method == "wald":
            errors = self._errors()
            self._warn_of_doubts(errors, places)
            bounds = wald_intervals(self._fits, errors[None], level, self._slowness())[0, places]
        elif method == "profile":
            places, bounds = self._profile(places, level, asked=parameters is not None)
        elif method == "bootstrap":
            values, _ = self._replicates(n_boot, random_state, n_jobs)
            tails = [0.5 - level / 200, 0.5 + level / 200]
            bounds = np.nanquantile(values[:, places], tails, axis=0, method="inverted_cdf").T
        else:
            raise ValueError(f"method must be 'wald', 'profile' or 'bootstrap', not {method!r}.")
        return pd.DataFrame(bounds, index=names[places], columns=["lower", "upper"])

    def bootstrap(
        self, n_boot: int = 1000, *, random_state: Seed = None, n_jobs: int | None = 1
    ) -> pd.DataFrame:
        """Simulate series from the fit, with its covariates and missing steps, and fit each afresh.

        Parameters
        ----------
        n_boot : int, default=1000
            The number of replicates. None is dropped, and none starts from the estimates.
        random_state : None, int, Generator or RandomState
            The source of randomness.
        n_jobs : int, default=1
            The number of threads; -1 is all cores. The result does not depend on it.

        Returns
        -------
        pandas.DataFrame
            One row a replicate: the columns of ``params_``, then ``status``. The columns' standard
            deviations are the bootstrap standard errors.
        """
        values, flags = self._replicates(n_boot, random_state, n_jobs)
        return pd.DataFrame(values, columns=self.params_.index).assign(status=describe_all(flags))

    def test_zero_modification(self, alpha: float = 0.05) -> HypothesisTest:
        """Test ω = 0 against more or fewer zeros, even if the fit holds ω.

        It is an exact likelihood-ratio test after either method. After an ``"ef"`` fit of more than 10,000
        steps, or of counts with a range as wide as 0 to 1,024, all three tests use the estimating functions
        instead, which is quicker.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level of the conclusion.

        Returns
        -------
        HypothesisTest
            Its ``conclusion`` is ``"inflated"``, ``"deflated"`` or ``"no evidence"``.
        """
        return self._tests().zero_modification(check_alpha(alpha))

    def test_dispersion(self, alpha: float = 0.05) -> HypothesisTest:
        """Test a = 0, the Poisson family, against the fit's own or else the negative binomial.

        The null is on the boundary, so the test is one-sided, except for the generalized Poisson family.
        The Poisson–Lindley family has no such test.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level of the conclusion.

        Returns
        -------
        HypothesisTest
            Its ``conclusion`` is ``"overdispersed"``, ``"underdispersed"`` or ``"no evidence"``.
        """
        if not has_dispersion_test(self._fits.spec):
            raise ValueError("The Poisson–Lindley family has no dispersion to test: compare aic_ instead.")
        return self._tests().dispersion(check_alpha(alpha))

    def test_serial_dependence(self, alpha: float = 0.05) -> HypothesisTest:
        """Test ρ = 0, counts that are independent given the covariates, against ρ > 0.

        The null is on the boundary, so the test is one-sided.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level of the conclusion.

        Returns
        -------
        HypothesisTest
            Its ``conclusion`` is ``"dependent"`` or ``"no evidence"``.
        """
        return self._tests().serial_dependence(check_alpha(alpha))

    def summary(self, level: float = 95, *, tests: bool = True) -> Summary:
        """Describe the fit: estimates, standard errors, intervals, rate ratios, tests and what is in doubt.

        Parameters
        ----------
        level : float, default=95
            The coverage of the intervals, in percent.
        tests : bool, default=True
            Whether to run the three tests, each of which fits the series again.

        Returns
        -------
        Summary
            It prints as text, and shows as tables in a notebook.
        """
        level, fits, state = _one_level(level), self._fits, self._state
        has_errors = state.history is not None or "standard_errors" in state.kept or fits.spec.pooled
        errors = self._errors() if has_errors else np.full(len(self.params_), np.nan)
        table, results = estimates_table(fits, self.params_.index, errors, level, self._slowness()), []
        series = None if state.history is None else self._training
        if tests and series is not None and not fits.spec.pooled and not fits.flags[0] & NOTHING_LEARNT:
            run = self._tests()
            dispersion = [run.dispersion(0.05)] if has_dispersion_test(fits.spec) else []
            results = [run.zero_modification(0.05), *dispersion, run.serial_dependence(0.05)]
        widened = (self._reference(errors).widened[0] & (errors > 0) & (errors < np.inf))[
            len(fits.columns()) :
        ]
        notes = [
            *summary_notes.on_fit(fits, series is not None, has_errors),
            *summary_notes.on_table(fits, table, level, results, bool(widened.any())),
        ]
        facts, n_zero = summary_notes.facts(fits, series, self._loglik()), len(fits.spec.zero_columns)
        return Summary(fits.spec.title, facts, table, level, tuple(results), tuple(notes), n_zero)

    def _keep_all(self) -> None:
        super()._keep_all()
        if self._state.history is not None:
            self._errors()
            self._slowness()
            if not self._fits.spec.pooled:
                self._covariance()

    def _covariance(self) -> NDArray[np.float64]:
        fits, size = self._fits, len(self.params_)
        if fits.spec.pooled:
            if not fits.coefficients.size:
                raise _UnavailableError("A covariance needs coefficients, or a series that was fitted alone.")
            if summary_notes.lacks_shared_errors(fits):
                raise _UnavailableError(NO_SHARED_ERRORS)
            return public_covariance(fits, Batch.single(np.empty(0)))[0]
        flat = self._keep("covariance", lambda: public_covariance(fits, self._training.chunk(0, 1)).ravel())
        if flat.shape != (size * size,):
            raise ValueError("The saved model is damaged: its covariance does not match its parameters.")
        return flat.reshape(size, size)

    def _slowness(self) -> NDArray[np.float64] | None:
        fits, state = self._fits, self._state
        if (
            fits.spec.pooled
            or not fits.coefficients.size
            or (state.history is None and "slowness" not in state.kept)
        ):
            return None
        slowness = self._keep("slowness", lambda: covariate_slowness(fits, self._training.chunk(0, 1)))
        if slowness.shape != (fits.coefficients.size,) or not ((slowness >= 0) & (slowness <= 1)).all():
            raise ValueError("The saved model is damaged: what it keeps of its covariates does not fit them.")
        return slowness

    def _reference(self, errors: NDArray) -> Reference:
        return reference(self._fits, errors[None], self._slowness())

    def _errors(self) -> NDArray[np.float64]:
        fits = self._fits

        def compute() -> NDArray[np.float64]:
            return standard_errors(fits, Batch.single(np.empty(0)) if fits.spec.pooled else self._training)[0]

        errors = self._keep("standard_errors", compute)
        if errors.shape != (len(self.params_),) or (errors < 0).any():
            raise ValueError("The saved model is damaged: its standard errors do not match its parameters.")
        return errors

    def _warn_of_doubts(self, errors: NDArray, places: Sequence[int]) -> None:
        if self._fits.spec.pooled:
            if any(j < len(self._fits.columns()) or np.isnan(errors[j]) for j in places):
                warn(summary_notes.on_pooling(self._fits))
            return
        names, remarks = self.params_.index, said.remarks(self._fits, errors, self._slowness())
        sentences = [
            f"{remark.capitalize()}: {', '.join(listed)}."
            for remark in (said.UNKNOWN, said.WEAK, said.ON_BOUND)
            if (listed := [shown(names[j]) for j in places if remarks[j] == remark])
        ]
        if sentences:
            advice = "Standard errors are a rough guide there: see conf_int(method='profile')."
            warn(" ".join([*sentences, advice]), IdentificationWarning)

    def _own_series(self, purpose: str) -> Batch:
        """Return the steps of the fit, if it is one that can be fitted again to some purpose."""
        if self._fits.spec.pooled:
            raise ValueError(f"{purpose} needs a series that was fitted alone, not in a pooled panel.")
        if flags := int(self._fits.flags[0]) & NOTHING_LEARNT:
            raise ValueError(f"{purpose} needs more than this series has: it is {describe(flags)}.")
        return self._training.chunk(0, 1)

    def _tests(self) -> LikelihoodTests | EstimatingTests:
        return tests_for(self._fits, self._own_series("A test"))

    def _profile(self, places: list[int], level: float, asked: bool) -> tuple[list[int], NDArray]:
        from zmscd._engines.paper.inference.profile import Profiler  # scipy.optimize loads slowly

        series = self._own_series("A profile likelihood")
        best = as_exact(self._fits, series)
        if best.flags[0] & UNFITTED:
            raise ValueError("The counts are too large for the exact likelihood: use method='bootstrap'.")
        if best.flags[0] & int(Flag.NOT_CONVERGED):
            warn(
                "The search for the likelihood's peak did not settle, so bounds may be off.",
                ConvergenceWarning,
            )
        if best.flags[0] & int(Flag.SHRUNK):
            warn(
                "Undetermined terms are held at shrunken values, so bounds may be off.", IdentificationWarning
            )
        profiler = Profiler(best, series, level)
        if not asked:
            places = [j for j in places if len(profiler.columns(j)) <= 1 and profiler.can_profile(j)]
        if refused := [shown(self.params_.index[j]) for j in places if not profiler.can_profile(j)]:
            far = any(Column.MU in profiler.columns(j) for j in places) and series.n_covariates
            advice = ", or centre any covariates that lie far from 0" if far else ""
            raise ValueError(
                f"There is no profile of {', '.join(refused)} in this model: use method='bootstrap'{advice}."
            )
        return places, np.reshape([profiler.bounds(j) for j in places], (-1, 2))

    def _replicates(self, n_boot: Any, random_state: Seed, n_jobs: int | None) -> tuple[NDArray, NDArray]:
        n_boot = int(checked("n_boot", n_boot, lambda n: n >= 2 and n % 1 == 0, "a whole number, 2 or more"))
        check_cells(n_boot, len(self.params_), what="the bootstrap")
        series, threads = self._own_series("The bootstrap"), Threads(n_jobs, progress=None)
        values, flags = replicate(self._fits, series, n_boot, as_generator(random_state), threads)
        if lost := np.count_nonzero(flags & UNFITTED):
            warn(f"{lost:,} of {n_boot:,} replicates have no estimates: their counts are too large.")
        return values, flags

    def _locate(self, parameters: Any) -> list[int]:
        """Return the places in ``params_`` of one name or of several."""
        names = self.params_.index
        several = isinstance(parameters, list | np.ndarray | pd.Index) or (
            isinstance(parameters, tuple) and parameters not in list(names)
        )
        seasonal = [term for term in self._state.terms.names if term != "trend"]
        wanted = parameters if several else [parameters]
        return [place for name in wanted for place in _places(name, names, seasonal)]


def _one_level(level: Any) -> float:
    if level is None or np.ndim(level) or (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be one number in percent, such as 95, not {level!r}.")
    return check_levels(level)[0]


def _places(name: Any, names: pd.Index, seasonal: Sequence[str]) -> list[int]:
    """Find a parameter, or else a column's dummies or the seasonal terms, in either part of the model."""
    if isinstance(name, Hashable) and name in names:
        return [int(names.get_loc(name))]
    group = {"season": seasonal, "zero_season": [f"zero_{term}" for term in seasonal]}.get(str(name), ())
    places = [j for j, each in enumerate(names) if each in group or str(each).startswith(f"{name}[")]
    if not places:
        raise ValueError(f"There is no parameter {shown(name)}: the fit has {', '.join(map(shown, names))}.")
    return places

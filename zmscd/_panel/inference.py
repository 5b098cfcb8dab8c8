"""The regression tools of an estimator, for every series of a panel."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, clone

from zmscd._data.batch import Batch
from zmscd._data.values import check_alpha
from zmscd._engines.paper.inference.delta import public_covariance, standard_errors
from zmscd._engines.paper.inference.hypotheses import UntestableError
from zmscd._engines.paper.inference.persistence import pvalues
from zmscd._engines.paper.pooled.description import NO_SHARED_ERRORS
from zmscd._engines.status import UNFITTED
from zmscd._estimators.paper.fitted import _UnavailableError
from zmscd._estimators.paper.inference import Inference

_NO_STEPS = Batch.single(np.empty(0))  # a pool keeps its errors, and needs no counts for them


class PanelInference(BaseEstimator):
    """Each result is worked out series by series, as ``panel[id]`` would give it.

    The series of a pool all have its coefficients, and so repeat one result.
    """

    def __dir__(self) -> list[str]:
        # scikit-learn's own would compute every property, to see whether it can.
        return list(object.__dir__(self))

    def _get_fitted_attr_html(self: Any, *arguments: Any, **options: Any) -> Any:
        """Show the parameters in a notebook, and none of the results that take time."""
        return BaseEstimator._get_fitted_attr_html(
            SimpleNamespace(params_=self.params_), *arguments, **options
        )

    @property
    def pvalues_(self: Any) -> pd.DataFrame:
        """Each series' ``pvalues_`` as a row, indexed by id; NaN for a series that could not be fitted."""
        ids, names = _labels(self)
        if (fits := self._fitted.state.fits).spec.pooled:
            return pd.DataFrame(pvalues(fits, standard_errors(fits, _NO_STEPS)), ids, names)
        values = np.full((len(ids), len(names)), np.nan)
        for place, member in _fitted_members(self):
            values[place] = member.pvalues_
        return pd.DataFrame(values, ids, names)

    @property
    def cov_params_(self: Any) -> pd.DataFrame:
        """Each series' ``cov_params_``, one below the other: ``panel.cov_params_.loc[id]`` is a matrix."""
        ids, names = _labels(self)
        if (fits := self._fitted.state.fits).spec.pooled:
            values = public_covariance(fits, _NO_STEPS)
        else:
            values = np.full((len(ids), len(names), len(names)), np.nan)
            for place, member in _fitted_members(self):
                values[place] = member.cov_params_
        rows = ids.repeat(len(names))
        levels = [rows.get_level_values(j) for j in range(rows.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, pd.Index(list(names) * len(ids), name="parameter")])
        return pd.DataFrame(values.reshape(-1, len(names)), index, names)

    def wald_test(self: Any, parameters: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Test in each series that several coefficients are all 0.

        Parameters
        ----------
        parameters : name or list of names
            As in the estimator's ``wald_test``.
        alpha : float, default=0.05
            The significance level of each series' conclusion. It is not corrected for the number of series.

        Returns
        -------
        pandas.DataFrame
            One row a series, indexed by id, with ``statistic``, ``pvalue`` and ``conclusion``. Where the
            counts say nothing about one of the parameters, these are NaN, NaN and ``"not testable"``.
            The series of a pool repeat its one test.
        """
        alpha, (ids, _) = check_alpha(alpha), _labels(self)
        rows = [(np.nan, np.nan, "not testable")] * len(ids)
        sources = _sources(self._fitted.state.fits)
        for place, member in _fitted_members(self):
            with suppress(UntestableError):
                test = member.wald_test(parameters, alpha)
                rows[place] = test.statistic, test.pvalue, test.conclusion
        return pd.DataFrame([rows[place] for place in sources], ids, ["statistic", "pvalue", "conclusion"])


def _labels(panel: Any) -> tuple[pd.Index, pd.Index]:
    """Return the ids and the parameters' names, if the panel has these results."""
    state = panel._fitted.state
    if not isinstance(panel.estimator, Inference) or (state.fits.spec.pooled and not state.coefficient_names):
        raise _UnavailableError(
            "This needs series that were each fitted alone, or a pooled fit with coefficients. AutoZM has no "
            "tests: for an effect that all series share, fit a ZeroModified estimator with pooled=True."
        )
    if state.fits.spec.pooled and state.fits.lacks_errors:
        raise _UnavailableError(NO_SHARED_ERRORS)
    return state.ids, state.terms.index(list(state.parameter_columns()))


def _sources(fits: Any) -> NDArray[np.int64]:
    """Return for each series the one whose tests it has: itself, or the first fitted one of its pool."""
    sources, fitted = np.arange(len(fits)), np.flatnonzero(fits.flags & UNFITTED == 0)
    if fits.spec.pooled:
        _, firsts, pools = np.unique(fits.members[fitted], return_index=True, return_inverse=True)
        sources[fitted] = fitted[firsts[pools]]
    return sources


def _fitted_members(panel: Any) -> Iterator[tuple[int, Inference]]:
    """Yield one estimator, which holds in turn each fitted series that is among the ``_sources``."""
    fits, member = panel._fitted.state.fits, clone(panel.estimator)
    local = panel._fitted.local(with_rows=not fits.spec.pooled)
    for place in np.unique(_sources(fits)[fits.flags & UNFITTED == 0]).tolist():
        member._learnt = local.member(local.state.ids[place])
        yield place, member

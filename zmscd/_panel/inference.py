"""The regression tools of an estimator, for every series of a panel."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from zmscd._data.values import check_alpha
from zmscd._engines.paper.inference.hypotheses import UntestableError
from zmscd._engines.status import UNFITTED
from zmscd._estimators.paper.fitted import _UnavailableError
from zmscd._estimators.paper.inference import Inference


class PanelInference(BaseEstimator):
    """Each result is worked out series by series, as ``panel[id]`` would give it."""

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
        values = np.full((len(ids), len(names)), np.nan)
        for place, member in _fitted_members(self):
            values[place] = member.pvalues_
        return pd.DataFrame(values, ids, names)

    @property
    def cov_params_(self: Any) -> pd.DataFrame:
        """Each series' ``cov_params_``, one below the other: ``panel.cov_params_.loc[id]`` is a matrix."""
        ids, names = _labels(self)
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
        """
        alpha, (ids, _) = check_alpha(alpha), _labels(self)
        rows = [(np.nan, np.nan, "not testable")] * len(ids)
        for place, member in _fitted_members(self):
            with suppress(UntestableError):
                test = member.wald_test(parameters, alpha)
                rows[place] = test.statistic, test.pvalue, test.conclusion
        return pd.DataFrame(rows, ids, ["statistic", "pvalue", "conclusion"])


def _labels(panel: Any) -> tuple[pd.Index, pd.Index]:
    """Return the ids and the parameters' names, if the panel's series were fitted alone."""
    state = panel._fitted.state
    if not isinstance(panel.estimator, Inference) or state.fits.spec.pooled:
        raise _UnavailableError("This needs series that were each fitted alone, not pooled or by AutoZM.")
    return state.ids, state.terms.index(list(state.parameter_columns()))


def _fitted_members(panel: Any) -> Iterator[tuple[int, Inference]]:
    """Yield one estimator, which holds each fitted series in turn."""
    local, member = panel._fitted.local(with_rows=True), clone(panel.estimator)
    for place in np.flatnonzero(local.state.fits.flags & UNFITTED == 0).tolist():
        member._learnt = local.member(local.state.ids[place])
        yield place, member

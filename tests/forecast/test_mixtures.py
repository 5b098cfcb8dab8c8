"""Cells that are given as negative binomial components, against scipy.stats."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from zmscd._core import tuned
from zmscd._core.codes import Query
from zmscd._util.threads import stop_signal


@pytest.mark.parametrize("level", [0.01, 3, 900, 30_000])
@pytest.mark.parametrize("shifts", [(0, 0, 0), (0, 1, 40)])
def test_a_mixture_answers_every_query(level, shifts):
    weight, lam, d = np.array([0.4, 0.3, 0.1]), level * np.array([1, 0.5, 2]), np.array([1e-4, 0.5, 3])
    k = np.arange(3 * level + 400) // 1
    terms = stats.nbinom.logpmf(k[:, None] - shifts, lam / d, 1 / (1 + d))
    log_pmf = special.logsumexp(terms, b=weight, axis=1)
    log_pmf[0] = np.log1p(-np.exp(log_pmf[1:]).sum())
    pmf = np.exp(log_pmf)

    def ask(query, values=(0,)):
        asked, out = np.tile(np.asarray(values, dtype=float), (2, 1)), np.empty((2, len(values)))
        cells = np.array([0, 3, 3]), np.column_stack([weight, lam, d, shifts]), np.array([pmf[0], np.nan])
        tuned("predictive").mixture_cells(*cells, query, asked, out, stop_signal())
        assert np.isnan(out[1]).all()
        return out[0]

    some, q = slice(None, None, 1 + len(k) // 500), [0.1, 0.45, 0.75, 0.999]
    assert_allclose(ask(Query.MEAN), pmf @ k)
    assert_allclose(ask(Query.VARIANCE), pmf @ (k - pmf @ k) ** 2, rtol=1e-6)
    assert_allclose(ask(Query.LOG_PMF, k[some]), log_pmf[some], rtol=1e-6)
    assert_allclose(ask(Query.CDF, k[some]), pmf.cumsum()[some], atol=1e-6)
    assert_allclose(ask(Query.SF, k[some]), 1 - pmf.cumsum()[some], atol=1e-6)
    assert_array_equal(ask(Query.PPF, q), np.searchsorted(pmf.cumsum(), q))
    assert_allclose(ask(Query.RPS, [2]), np.sum((pmf.cumsum() - (k >= 2)) ** 2), rtol=1e-3)

"""The errors of a pool's coefficients, against dense algebra and against the spread of simulations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

from zmscd._data.batch import Batch, running_total
from zmscd._engines.paper.design import standardize
from zmscd._engines.paper.pooled import shocks
from zmscd._engines.paper.pooled.errors import shared_errors
from zmscd._engines.paper.pooled.pool import Estimates, Pool
from zmscd._engines.paper.spec import Spec
from zmscd._frames import Calendar

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
N_SERIES, N_STEPS, N_RUNS = 12, 60, 100
AFTER = np.broadcast_to(np.arange(N_STEPS) >= 35, (N_SERIES, N_STEPS))
ODD = np.arange(N_SERIES)[:, None] % 2
SPEC = Spec(intensity="lognormal", pooled=True)


def test_a_regression_agrees_with_dense_restricted_likelihoods():
    random, n = np.random.default_rng(0), 30
    terms, wanted, grid = random.normal(size=(n, 3)), np.array([1, 0.5, 0]), shocks.Shocks(n + 1)
    series = terms @ [1, 2, 3] + random.normal(size=n) * np.sqrt(grid.spectra[100])
    free = np.linalg.svd(terms)[0][:, 3:]  # the likelihood of these combinations is the restricted one
    matrices, y = (free.T * grid.spectra[:, None]) @ free, free.T @ series
    squares = np.linalg.inv(matrices) @ y @ y
    chances = np.exp(grid.log_prior - np.linalg.slogdet(matrices)[1] / 2) * squares ** -((n - 3) / 2)
    spectrum = np.exp(np.average(np.log(grid.spectra.T * squares / (n - 3)), axis=1, weights=chances))
    covariance = np.linalg.inv(terms.T / spectrum @ terms)
    found = grid.regress(series, terms, wanted)
    assert_allclose(found.weights, wanted @ covariance @ terms.T / spectrum)
    assert_allclose(found.variance, wanted @ covariance @ wanted)
    assert 1 < found.degrees < n - 3
    assert grid.regress(series[:3], terms[:3], wanted) is None


def lasting(random, rho, *shape):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], random.normal(size=(*shape, 50 + N_STEPS)))[..., 50:]


def estimated(random, columns, logs, lengths=None):
    """The errors hold for any estimate, so least squares stands in for the pool's search, which is slow.

    With ``lengths``, the series have only their last steps.
    """
    X = np.stack(np.broadcast_arrays(*columns, AFTER)[:-1], axis=2).astype(float)
    levels = random.normal(3, np.exp(-1), ODD.shape)
    counts = random.poisson(np.exp(levels + 0.3 * lasting(random, 0.5, N_SERIES) + logs)).astype(float)
    lengths = np.full(N_SERIES, N_STEPS) if lengths is None else lengths
    kept = np.arange(N_STEPS) >= N_STEPS - lengths[:, None]
    design = standardize(Batch.single(counts[kept], X[kept]), SPEC.held_row(len(columns))[None])
    own = Estimates.filled(0.0, len(columns))
    own.base[:], own.log_spread[...] = [0, 3, 0.7, -2.4, 0, 1, -9, 0], -1
    table, offsets = np.column_stack([np.log(counts[kept] + 0.5), design.covariates]), running_total(lengths)
    means = np.repeat(np.add.reduceat(table, offsets[:-1]) / lengths[:, None], lengths, axis=0)
    table -= 0.8 * means + 0.2 * table.mean(axis=0)  # as random levels call for
    own.coefficients[:] = np.linalg.lstsq(table[:, 1:], table[:, 0], rcond=None)[0]
    calendar = Calendar.of_positions(np.full(N_SERIES, N_STEPS))
    calendar.first[:] = N_STEPS - lengths
    sample = Batch(counts[kept], offsets, design.covariates, calendar=calendar)
    return own.coefficients / design.scale[0], shared_errors(SPEC, Pool(own.values), sample, design)


# Each gives the covariates, of which none has an effect, and what moves the log intensities instead.
CASES = {
    "independent series": lambda r: ([AFTER], 0),
    "a lasting shock to all": lambda r: ([AFTER], 0.4 * lasting(r, 0.85)),
    "a random walk of all": lambda r: ([AFTER], 0.1 * r.normal(size=N_STEPS).cumsum()),
    "the last step alone": lambda r: ([np.arange(N_STEPS) == N_STEPS - 1], 0.4 * lasting(r, 0.5)),
    "a shock to the treated": lambda r: ([AFTER * ODD, AFTER], 0.3 * ODD * lasting(r, 0.8)),
    "one treated series": lambda r: ([AFTER * (np.arange(N_SERIES) == 0)[:, None], AFTER], 0),
    "effects that differ": lambda r: ([x := r.normal(size=AFTER.shape)], 0.2 * r.normal(size=ODD.shape) * x),
    "a constant of each series": lambda r: ([r.normal(size=ODD.shape)], 0),
    "late starts": lambda r: ([AFTER], 0.4 * lasting(r, 0.7), r.integers(20, N_STEPS, N_SERIES)),
}


@pytest.mark.parametrize("case", CASES)
def test_errors_are_near_the_spread_and_tests_keep_their_level(case):
    random = np.random.default_rng(0)
    runs = (estimated(random, *CASES[case](random)) for _ in range(N_RUNS))
    found = pd.DataFrame([(b[0], e.covariance[0, 0] ** 0.5, e.degrees[0]) for b, e in runs])
    estimates, errors, degrees = found.to_numpy().T
    assert np.mean(2 * stats.t.sf(np.abs(estimates) / errors, degrees) < 0.05) <= 0.12
    spread = np.sqrt(np.mean(estimates**2))
    assert np.sqrt(np.mean(errors**2)) > 0.75 * spread and np.median(errors) < 1.5 * spread


def test_a_shock_to_all_leaves_a_comparison_of_series_as_sharp_and_changes_the_correlation():
    def covariance(shock):
        random = np.random.default_rng(1)
        runs = [estimated(random, [AFTER * ODD, AFTER], shock * lasting(random, 0.8)) for _ in range(15)]
        return np.median([errors.covariance for _, errors in runs], axis=0)

    (calm_own, calm_both), (_, calm_all) = covariance(0)
    (own, both), (_, for_all) = covariance(0.5)
    assert own < 1.5 * calm_own and for_all > 8 * calm_all
    assert calm_both / np.sqrt(calm_own * calm_all) == pytest.approx(-np.sqrt(0.5), abs=0.15)
    assert abs(both) / np.sqrt(own * for_all) < 0.4


def test_what_the_counts_cannot_show_has_an_infinite_error():
    random = np.random.default_rng(2)
    _, errors = estimated(random, [AFTER, random.normal(size=AFTER.shape), ~AFTER], -50 * AFTER)
    assert np.isinf(np.diag(errors.covariance)).tolist() == [True, False, True]
    assert np.count_nonzero(errors.covariance) == 3

"""Series that break other packages, alone and among others."""

import numpy as np
import pytest
from ef_cases import NB, batch_of, fit
from numpy.testing import assert_allclose, assert_array_equal

from zmscd import Model
from zmscd._core.codes import Column, Flag
from zmscd._engines.paper import operations
from zmscd._engines.paper.ef import method as ef
from zmscd.intensities import _NAMES

rng = np.random.default_rng(0)
SMALL = rng.poisson(1, 100)
# The flags that the Poisson fit must have, and the counts.
SERIES = {
    "all zeros": (Flag.ALL_ZERO, [0] * 30),
    "one count": (0, [0] * 20 + [1] + [0] * 20),
    "two at the end": (0, [0] * 40 + [3, 14]),
    "constant": (Flag.SHAPE_LOW | Flag.OMEGA_LOW, [5] * 50),
    "all ones": (Flag.OMEGA_LOW, [1] * 50),
    "underdispersed": (Flag.SHAPE_LOW, rng.binomial(4, 0.5, 100)),
    "no zeros": (Flag.OMEGA_LOW, 1 + rng.poisson(rng.gamma(2, 1, 100))),
    "one point": (Flag.TOO_SHORT, [3]),
    "five points": (Flag.TOO_SHORT, [1, 0, np.nan, 4, 2, 2]),
    "gaps at the ends": (0, np.r_[np.nan, SMALL, np.nan]),
    "spike": (0, np.r_[SMALL, 10_000, SMALL]),
    "a million": (Flag.OMEGA_LOW, rng.poisson(1e6, 60)),
    "a billion": (0, rng.poisson(1e9 * rng.gamma(9, 1 / 9, 60)) * (rng.random(60) < 0.8)),
    "alternating": (Flag.RHO_LOW, [1, 9] * 50),
    "trend": (Flag.RHO_HIGH, np.arange(400)),
}


@pytest.mark.parametrize("options", [{}, {"family": NB}, {"family": NB, "c": 0}])
@pytest.mark.parametrize("name", SERIES)
def test_the_fit_has_its_status_and_forecasts_near_the_data(name, options):
    flags, y = SERIES[name]
    fits = fit([y], **options)
    assert not fits.flags[0] & Flag.NOT_CONVERGED
    assert options or fits.flags[0] & flags == flags
    far = operations.forecast(fits, 1000).mean()[0, -1]
    assert far == pytest.approx(np.nanmean(y), rel=4 if name == "spike" else 0.7, abs=1e-6)
    assert np.isfinite(operations.log_scores(fits, batch_of([[0, 1, 5]]))).all()
    assert not np.isnan(ef.covariance(fits, batch_of([y]))).any()


@pytest.mark.parametrize("intensity", _NAMES)
@pytest.mark.parametrize("exposed", [False, True])
def test_every_process_takes_them_all_in_one_panel(intensity, exposed):
    series = [[], [np.nan] * 3, *(y for _, y in SERIES.values())]
    exposure = np.linspace(1, 2, sum(map(len, series))) if exposed else None
    fits = fit(series, None, exposure, intensity=intensity)
    assert_array_equal(fits.flags[:2], Flag.NO_DATA)
    assert np.isnan(fits.parameters[:2]).all()
    assert np.isfinite(fits.parameters[2:]).all()
    scores = operations.log_scores(fits.restarted(), batch := batch_of(series, None, exposure))
    assert_array_equal(np.isnan(scores), np.isnan(batch.counts))


@pytest.mark.parametrize("name", ["constant", "underdispersed", "one point", "five points"])
def test_a_simpler_fit_keeps_the_samples_mean(name):
    y = SERIES[name][1]
    assert_allclose(operations.forecast(fit([y]), 3).mean(), np.nanmean(y), rtol=1e-3)


@pytest.mark.parametrize("name", ["no zeros", "a million"])
def test_a_zero_stays_possible_after_a_series_without_any(name):
    y = SERIES[name][1]
    fits = fit([y])
    assert (fits.parameters[0, Column.OMEGA] < 0) == (name == "no zeros")
    assert Model(fits.family(0), fits.intensity(0)).pmf(0) == pytest.approx(0.01 / len(y), rel=0.01)


def test_zeros_cannot_be_truncated():
    fits = fit([[1, 0, 2, 3, 1, 1, 4], [1, 2, 2, 3, 1, 1, 4]], fixed={"omega": -np.inf})
    assert_array_equal(fits.flags & Flag.INVALID, [Flag.INVALID, 0])


def test_a_collinear_covariate_is_named_and_changes_nothing():
    x = np.sin(np.arange(100.0))[:, None]
    alone, doubled = fit([SMALL], x), fit([SMALL], np.hstack([x, 1 - 2 * x]))
    assert doubled.flags[0] == alone.flags[0] | Flag.COLLINEAR
    assert_allclose(doubled.parameters[0], [*alone.parameters[0], 0], rtol=1e-8)

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from zmscd._core.codes import Column, Flag
from zmscd._data.batch import Batch
from zmscd._engines.paper.design import standardize


def two_series(covariates):
    rng = np.random.default_rng(0)
    counts = rng.poisson(3, 50).astype(float)
    counts[[3, 40]] = np.nan
    return Batch(counts, np.array([0, 20, 20, 50]), covariates, rng.uniform(1, 900, 50))


def test_the_intensity_is_the_same_on_both_scales():
    rng = np.random.default_rng(1)
    chunk = two_series(rng.normal(size=(50, 3)) * [1e-200, 1, 1e200] + [0, 2000, 0])
    held = np.full((3, 6), np.nan)
    held[2, Column.MU] = 2
    design = standardize(chunk, held)
    reduced = rng.uniform(0.1, 1, size=(3, 9))
    parameters, shift = design.restore(reduced)
    series, seen = np.repeat([0, 1, 2], chunk.lengths), ~np.isnan(chunk.counts)
    own = np.log(chunk.exposure) + (chunk.covariates * parameters[series, 6:]).sum(axis=1) - shift[series]
    standard = design.log_exposure + (design.covariates * reduced[series, 6:]).sum(axis=1)
    assert_allclose(own[seen], standard[seen], atol=1e-10)
    assert_allclose(design.reduce(parameters, shift), reduced)
    assert shift[2] == 0
    first = design.covariates[:20][seen[:20]]
    assert_allclose([first.mean(axis=0), first.std(axis=0)], [[0] * 3, [1] * 3], atol=1e-10)


def test_constant_and_collinear_columns_are_held_at_zero():
    x, z = np.random.default_rng(2).normal(size=(2, 50))
    late = np.where(np.arange(50) < 20, 0.1, z**2)
    design = standardize(two_series(np.c_[x, late, 3 - 2 * x, z]), np.full((3, 6), np.nan))
    assert_array_equal(design.held[[0, 2], 6:], [[np.nan, 0, 0, np.nan], [np.nan, np.nan, 0, np.nan]])
    assert design.flags[0] == Flag.COLLINEAR
    assert standardize(two_series(np.c_[x, z]), np.full((3, 6), np.nan)).flags[0] == 0

"""Turn the filter's record of coming steps into distributions of counts and of totals, and into paths.

`outlook` has the `record` (step, Record, class), the `horizon`, and for each series and class the `weights`
and the traits `odd`, `widening` and `leave`. A series whose weights are NaN has no fit.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport NAN, expm1, floor, fmax, isnan, log1p
from libc.stdint cimport int64_t

import numpy as np

from zmscd._core.auto.ahead cimport Step, chance_of_positive, read_step, read_steps
from zmscd._core.auto.rows cimport N_CLASSES
from zmscd._core.auto.totals cimport N_SORTS, Sort, add_paths, common_covariance, sort_paths
from zmscd._core.families.modified cimport draw_count
from zmscd._core.math cimport draws
from zmscd._core.math.draws cimport Random

# Lighter classes are left out, and lighter sorts of paths are merged.
cdef double LIGHTEST_CLASS = 1e-10, LIGHTEST_SORT = 3e-4


cdef class Mixtures:
    """The arguments of `mixture_cells`, filled a cell at a time."""

    cdef int64_t[::1] offsets
    cdef double[:, ::1] components
    cdef double[::1] zero
    cdef Py_ssize_t n

    def __init__(self, Py_ssize_t n_cells, int most):
        self.offsets, self.zero = np.zeros(n_cells + 1, dtype=np.int64), np.ones(n_cells)
        self.components = np.empty((n_cells * most, 4))

    cdef inline void add(self, double weight, double lam, double d, double shift) noexcept nogil:
        self.components[self.n, 0], self.components[self.n, 1] = weight, lam
        self.components[self.n, 2], self.components[self.n, 3] = d, shift
        self.n += 1

    cdef double add_sort(self, const Sort* sort) noexcept nogil:
        """Add the negative binomial with the sort's moments, and return its part of P(total > 0).

        One that varies less than a Poisson count is moved to the right.
        """
        if not sort.mean > 1e-200:
            return 0
        cdef double mean = sort.mean / sort.mass, variance = fmax(sort.variance / sort.mass - mean * mean, 1e-6)
        cdef double shift = floor(fmax(mean - variance, 0)), lam = fmax(mean - shift, 1e-200)
        cdef double d = fmax(variance / lam - 1, 1e-12)
        self.add(sort.mass, lam, d, shift)
        return sort.mass * (1 if shift else -expm1(-lam * log1p(d) / d))

    cdef inline void close(self, Py_ssize_t cell, double positive) noexcept nogil:
        self.offsets[cell + 1] = self.n
        self.zero[cell] = NAN if isnan(positive) else fmax(1 - positive, 1e-15)

    def arrays(self):
        return np.asarray(self.offsets), np.asarray(self.components)[: self.n], np.asarray(self.zero)


def cells(outlook):
    cdef const float[:, :, ::1] record = outlook.record
    cdef const double[:, :] weights = outlook.weights, odd = outlook.odd, widening = outlook.widening
    cdef Py_ssize_t horizon = outlook.horizon, cell, i
    cdef Mixtures mixtures = Mixtures(record.shape[0], 2 * N_CLASSES)
    cdef Step step
    cdef double positive, weight
    cdef int k, kind
    with nogil:
        for cell in range(record.shape[0]):
            i = cell // horizon
            positive = 0 * weights[i, 0]
            for k in range(N_CLASSES):
                if weights[i, k] > LIGHTEST_CLASS:
                    read_step(&record[cell, 0, k], odd[i, k], widening[i, k], &step)
                    weight = weights[i, k] * step.on * step.weight
                    positive += weight * chance_of_positive(&step)
                    for kind in range(2):
                        mixtures.add(weight * step.chance[kind], step.m, step.c[kind] * step.m, 0)
            mixtures.close(cell, positive)
    return mixtures.arrays()


def totals(outlook, const int[::1] stop):
    cdef const float[:, :, ::1] record = outlook.record
    cdef const double[:, :] weights = outlook.weights, odd = outlook.odd, widening = outlook.widening
    cdef const double[:, :] leave = outlook.leave
    cdef Py_ssize_t horizon = outlook.horizon, i
    cdef Mixtures mixtures = Mixtures(weights.shape[0], N_CLASSES * N_SORTS + 1)
    cdef unsigned char[::1] memory = np.empty(horizon * sizeof(Step), dtype=np.uint8)
    cdef Step* steps = <Step*>&memory[0]
    cdef Sort[<int>N_SORTS] sorts
    cdef Sort light, heavy
    cdef double positive, covariances
    cdef int k, j
    with nogil:
        for i in range(weights.shape[0]):
            positive, light = 0 * weights[i, 0], Sort(0, 0, 0, 0)
            for k in range(N_CLASSES):
                if stop[0] or not weights[i, k] > LIGHTEST_CLASS:
                    continue
                covariances = read_steps(
                    &record[i * horizon, 0, k], horizon, odd[i, k], widening[i, k], leave[i, k], steps
                )
                sort_paths(steps, horizon, common_covariance(steps, horizon, covariances), sorts)
                for j in range(N_SORTS):
                    heavy = Sort(0, 0, 0, 0)
                    if sorts[j].mean > 0:
                        add_paths(
                            &light if weights[i, k] * sorts[j].mass < LIGHTEST_SORT else &heavy, &sorts[j],
                            weights[i, k], 0, 0,
                        )
                    positive += mixtures.add_sort(&heavy)
            positive += mixtures.add_sort(&light)
            mixtures.close(i, positive)
    return mixtures.arrays()


cdef inline double thinned(Random* rng, double variate, double shape, double kept) noexcept nogil:
    """The part of a gamma variate that is gamma with the smaller shape `kept`."""
    if kept < 1e-100:
        return 0
    return variate if shape - kept <= 1e-12 * shape else variate * draws.beta(rng, kept, shape - kept)


cdef inline double draw_step(Random* rng, const Step* step, double variate) noexcept nogil:
    """A count of a series that is on, given its gamma variate."""
    if step.weight < 1 and draws.uniform(rng) > step.weight:
        return 0
    cdef int kind = draws.uniform(rng) < step.chance[1]
    cdef double positive = chance_of_positive(step)
    variate = thinned(rng, variate, 1 / step.c[0], 1 / step.c[kind])
    cdef double count = draws.poisson(rng, step.m * step.c[kind] * variate)
    if count or draws.uniform(rng) * (1 - positive) >= (step.weight - 1) * positive:
        return count
    # Deflation turns some zeros into positive counts: those of the zero-truncated distribution.
    kind = draws.uniform(rng) * positive < step.chance[1] * step.positive[1]
    return draw_count(rng, step.m, -1e300, step.c[kind], 1)


cdef void draw_path(Random* rng, const Step* steps, Py_ssize_t horizon, double* path) noexcept nogil:
    cdef double persistent = 0, before = 0, variate
    cdef bint on = False
    cdef const Step* step
    cdef Py_ssize_t t
    for t in range(horizon):
        step = &steps[t]
        on = draws.uniform(rng) < (1 - step.leave if on else step.resume)
        persistent = thinned(rng, persistent, before, step.kept)
        persistent += draws.gamma(rng, fmax(step.persistent - step.kept, 0))
        variate = persistent + draws.gamma(rng, fmax(1 / step.c[0] - step.persistent, 0))
        path[t], before = draw_step(rng, step, variate) if on else 0, step.persistent


def paths(outlook, generator, Py_ssize_t size):
    """Return paths of shape (series, size, horizon)."""
    cdef Random* rng = <Random*>PyCapsule_GetPointer(generator.bit_generator.capsule, "BitGenerator")
    cdef const float[:, :, ::1] record = outlook.record
    cdef const double[:, :] weights = outlook.weights, odd = outlook.odd, widening = outlook.widening
    cdef const double[:, :] leave = outlook.leave
    cdef Py_ssize_t horizon = outlook.horizon, i, j
    cdef unsigned char[::1] memory = np.empty(N_CLASSES * horizon * sizeof(Step), dtype=np.uint8)
    cdef Step* steps = <Step*>&memory[0]
    cdef double[:, :, ::1] drawn = np.full((weights.shape[0], size, horizon), np.nan)
    cdef double left
    cdef int k
    with generator.bit_generator.lock, nogil:
        for i in range(weights.shape[0]):
            if isnan(weights[i, 0]):
                continue
            for k in range(N_CLASSES):
                read_steps(
                    &record[i * horizon, 0, k], horizon, odd[i, k], widening[i, k], leave[i, k],
                    steps + k * horizon,
                )
            for j in range(size):
                k, left = 0, draws.uniform(rng) - weights[i, 0]
                while left > 0 and k < N_CLASSES - 1:
                    k += 1
                    left -= weights[i, k]
                draw_path(rng, steps + k * horizon, horizon, &drawn[i, j, 0])
    return np.asarray(drawn)

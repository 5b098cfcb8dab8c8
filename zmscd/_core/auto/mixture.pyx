"""Turn the filter's record of coming steps into distributions of counts and of totals, and into paths.

`outlook` has the `record` (step, Record, class), the `horizon`, each series' `cohesion`, and its `weights` of
the classes. A series whose weights are NaN has no fit.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport NAN, ceil, exp, expm1, floor, fmax, fmin, isnan, log, log1p, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

import numpy as np

from zmscd._core.auto.ahead cimport Ahead, Together, add_up_errors, join_steps, read_steps
from zmscd._core.auto.lognormal cimport MOST_NODES, Nodes
from zmscd._core.auto.means cimport Deflated, add_deflated_means, add_means
from zmscd._core.auto.rows cimport N_CLASSES, NARROWING
from zmscd._core.auto.step cimport (
    Step, VectorStep, chance_of_positive, positive_at, read_vector, step_in_lane,
)
from zmscd._core.auto.totals cimport N_SORTS, Sort, Typical, add_share, least_total, sort_paths, typical_step
from zmscd._core.families.modified cimport draw_count
from zmscd._core.math cimport draws
from zmscd._core.math.draws cimport Random
from zmscd._core.math.simd cimport LANES, vexp, vload, vstore

# Lighter classes are left out, lighter sorts of paths are merged, and lighter sorts are not split in layers.
cdef double LIGHTEST_CLASS = 1e-10, LIGHTEST_SORT = 3e-4, LIGHTEST_SPLIT = 5e-3
cdef int MOST_LAYERS = 4
cdef double LIGHTEST_ROUNDED = 0.02, NARROW = 0.2  # a mass, and a variance over the mean
cdef double ROUNDING = 1. / 6  # the variance that rounding at random adds

cdef enum:
    WIDEST_POINTS = 9  # the variance up to which a narrow count is a row of point masses
    N_SIDE = 40  # points on either side of a normal variate's mean
    PER_DEVIATION = 8
    N_POINTS = 34


cdef inline double around(double mean, double error) noexcept nogil:
    """The error is cut on both sides, so that the sum is at least 1 and keeps its mean."""
    return mean + fmin(fmax(error, 1 - mean), mean - 1)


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

    cdef double add_matched(self, double mass, double mean, double variance, double shift) noexcept nogil:
        """Add a negative binomial with these moments, and return its part of P(total > 0).

        It is moved to the right by `shift`, or further if it varies less than a Poisson count.
        """
        if mass > LIGHTEST_ROUNDED and variance < fmin(<int>WIDEST_POINTS, NARROW * (mean - fmax(shift, 1))):
            self.add_rounded(mass, mean, variance)
            return mass
        variance = fmax(variance, 1e-6)
        shift = floor(fmax(fmin(fmax(shift, mean - variance), mean), 0))
        cdef double lam = fmax(mean - shift, 1e-200), d = fmax(variance / lam - 1, 1e-12)
        self.add(mass, lam, d, shift)
        return mass * (1 if shift else -expm1(-lam * log1p(d) / d))

    cdef void add_narrow(self, double mass, const Step* step) noexcept nogil:
        """Add a usual step's positive counts, with the variance that they lack taken off."""
        cdef double m = step.means[0], mean = fmax(m / step.positive[0], 1)
        cdef double variance = mean * (1 + m * (1 + step.own[0]) * exp(step.v) - mean) - step.lacking
        if variance > <int>WIDEST_POINTS or variance > mean - 1:
            self.add_matched(mass, mean, variance, 1)
        else:
            self.add_rounded(mass, mean, variance)

    cdef void add_rounded(self, double mass, double mean, double variance) noexcept nogil:
        """Add a positive count that is a normal variate, rounded at random."""
        cdef double deviation = sqrt(fmax(variance - ROUNDING, 0))
        cdef double first = floor(mean) - <int>N_POINTS // 2 + 1
        cdef double total = 0, chance, x, z
        cdef double[<int>N_POINTS] masses
        cdef int j
        memset(masses, 0, sizeof(masses))
        for j in range(-<int>N_SIDE, N_SIDE + 1):
            z = j / <double>PER_DEVIATION
            chance, x = exp(-0.5 * z * z), around(mean, deviation * z) - first
            masses[<int>x] += chance * (1 - (x - floor(x)))
            masses[<int>x + 1] += chance * (x - floor(x))
            total += chance
        for j in range(N_POINTS):
            if masses[j] > 0:
                self.add(mass * masses[j] / total, 1e-200, 1e-12, first + j)

    cdef double add_sort(
        self, const Sort* sort, double weight, const Typical* typical, const Nodes* nodes, double least,
    ) noexcept nogil:
        """Add a sort of paths whose total is at least `least`, and return its part of P(total > 0).

        Each node multiplies the intensities. The variance that the nodes do not explain is shared among them.
        """
        cdef double mass = weight * sort.mass, mean = sort.mean / sort.mass, positive = 0, g
        cdef double variance = sort.variance / sort.mass - mean * mean
        cdef double within = variance - mean * mean * (nodes.square - 1)
        if mass < LIGHTEST_SPLIT or not within > 0:
            return self.add_matched(mass, mean, variance, least)
        cdef double spread = fmax(within - mean, 0) / nodes.square, rest = typical.rest
        cdef double skew = sort.skew / sort.mass + typical.shared_skew * mean ** 3
        skew += 3 * rest * mean * fmax(spread - 0.5 * rest * mean * mean, 0)
        cdef int j
        for j in range(nodes.n):
            g = nodes.factor[j]
            variance = within * g * (mean + g * spread) / (mean + nodes.square * spread)
            positive += self.add_skewed(
                mass * nodes.chance[j], g * mean, variance, g * g * g * skew, g * typical.scale, least,
            )
        return positive

    cdef double add_skewed(
        self, double mass, double mean, double variance, double skew, double narrow, double least,
    ) noexcept nogil:
        """Three cumulants split the total's intensity into a narrow gamma variate, with the scale of a usual
        step, and a wide one, which stands for odd steps and for what the steps share.
        """
        cdef double spread = variance - (mean - least), excess = spread - narrow * (mean - least)
        if mass < LIGHTEST_SPLIT or not excess > 0.02 * variance:
            return self.add_matched(mass, mean, variance, least)
        cdef double wide = (skew - narrow * spread) / excess, wide_mean = excess / (wide - narrow)
        if not (wide > 1.5 * narrow and wide_mean < mean - least):
            return self.add_matched(mass, mean, variance, least)
        return self.add_convolution(mass, least, mean - least - wide_mean, narrow, wide_mean / wide, wide)

    cdef double add_convolution(
        self, double mass, double least, double narrow_mean, double narrow, double shape, double scale,
    ) noexcept nogil:
        """Add the sum of `least`, a narrow negative binomial, and a wide one of this shape and scale.

        A gamma variate is, with the chance q^shape, one of q times its scale. So the wide one is peeled
        into layers, each of which is near enough to a gamma variate when the narrow one is added to it.
        """
        cdef int n_layers = <int>fmin(ceil(log((1 + scale) / (1 + narrow)) / log(4)), MOST_LAYERS)
        cdef double q = fmax(((1 + narrow) / (1 + scale)) ** (1. / n_layers), 0.15), inner = q ** shape
        cdef double narrow_variance = narrow_mean * (1 + narrow), positive = 0
        cdef double mean, variance, smaller, shift
        for _ in range(n_layers):
            smaller = q * (1 + scale) - 1  # the same holds for negative binomials, in terms of 1 + scale
            mean = shape * (scale - inner * smaller) / (1 - inner)
            variance = shape * (shape + 1) * (scale * scale - inner * smaller * smaller) / (1 - inner)
            variance += mean - mean * mean
            shift = narrow_mean + mean - (narrow_variance + variance) ** 2 / (
                narrow_variance * (1 + narrow) + variance * variance / mean
            )
            shift = fmax(fmin(shift, narrow_mean - 2 * sqrt(narrow_variance)), 1)  # a layer is never 0
            positive += self.add_matched(
                mass * (1 - inner), least + narrow_mean + mean, narrow_variance + variance, least + shift
            )
            mass, scale = mass * inner, smaller
        mean = shape * scale
        return positive + self.add_matched(
            mass, least + narrow_mean + mean, narrow_variance + mean * (1 + scale), least
        )

    cdef inline void close(self, Py_ssize_t cell, double positive) noexcept nogil:
        self.offsets[cell + 1] = self.n
        self.zero[cell] = NAN if isnan(positive) else fmax(1 - positive, 1e-15)

    def arrays(self):
        return np.asarray(self.offsets), np.asarray(self.components)[: self.n], np.asarray(self.zero)


def means(outlook):
    """Return each cell's mean count."""
    cdef const float[:, :, ::1] record = outlook.record
    cdef const double[:, ::1] weights = outlook.weights
    cdef Py_ssize_t horizon = outlook.horizon, cell
    cdef double[::1] out = np.zeros(record.shape[0])
    cdef Deflated waiting
    memset(&waiting, 0, sizeof(waiting))
    with nogil:
        for cell in range(record.shape[0]):
            add_means(&record[cell, 0, 0], &weights[cell // horizon, 0], &out[cell], &waiting)
        add_deflated_means(&waiting)
    return np.asarray(out)


def posterior(const double[:, ::1] scores, const double[::1] shares):
    """Return the chances of the classes, row after row, from their log-likelihoods and prior chances."""
    cdef Py_ssize_t n = scores.shape[1], size = scores.shape[0] * n, i, k
    if shares.shape[0] != n:
        raise ValueError("the scores do not match the classes")
    cdef double[::1] chances = np.zeros(size + LANES)
    cdef double top, total
    with nogil:
        for i in range(scores.shape[0]):
            top = scores[i, 0]
            for k in range(1, n):
                top = max(top, scores[i, k])
            for k in range(n):
                chances[i * n + k] = scores[i, k] - top
        for i from 0 <= i < size by LANES:
            vstore(&chances[i], vexp(vload(&chances[i])))
        for i in range(scores.shape[0]):
            total = 0
            for k in range(n):
                total += shares[k] * chances[i * n + k]
            for k in range(n):
                chances[i * n + k] *= shares[k] / total
    return np.asarray(chances)[:size]


def cells(outlook):
    cdef const float[:, :, ::1] record = outlook.record
    cdef const double[:, ::1] weights = outlook.weights
    cdef Py_ssize_t horizon = outlook.horizon, cell, i
    cdef int n_points = N_POINTS if outlook.record[:, <int>NARROWING].any() else 0
    cdef Mixtures mixtures = Mixtures(record.shape[0], N_CLASSES * (2 * MOST_NODES + n_points))
    cdef VectorStep vector
    cdef Step step
    cdef double positive, weight, chance, m
    cdef int k, kind, j
    with nogil:
        for cell in range(record.shape[0]):
            i = cell // horizon
            positive = 0 * weights[i, 0]
            for k in range(N_CLASSES):
                if k % LANES == 0:
                    read_vector(&record[cell, 0, k], &weights[i, k], &vector)
                if weights[i, k] > LIGHTEST_CLASS:
                    step_in_lane(&vector, k % LANES, &record[cell, 0, k], &step)
                    weight = weights[i, k] * step.on * step.weight
                    positive += weight * chance_of_positive(&step)
                    if step.narrowed:
                        mixtures.add_narrow(weight * step.chance[0] * step.narrowed * step.positive[0], &step)
                        step.chance[0] *= 1 - step.narrowed
                    for kind in range(2):
                        for j in range(step.nodes.n):
                            m = step.means[kind] * step.nodes.factor[j]
                            chance = step.chance[kind] * step.nodes.chance[j]
                            mixtures.add(weight * chance, m, step.c[kind] * m, 0)
            mixtures.close(cell, positive)
    return mixtures.arrays()


def totals(outlook, const int[::1] stop):
    cdef const float[:, :, ::1] record = outlook.record
    cdef const double[:, ::1] weights = outlook.weights
    cdef const double[:] cohesion = outlook.cohesion
    cdef Py_ssize_t horizon = outlook.horizon, i
    cdef Mixtures mixtures = Mixtures(
        weights.shape[0], N_CLASSES * N_SORTS + 1 + <int>((MOST_LAYERS + MOST_NODES) / LIGHTEST_SPLIT + 1)
        + <int>N_POINTS * <int>(1 / LIGHTEST_ROUNDED + 1)
    )
    cdef unsigned char[::1] memory = np.empty(N_CLASSES * horizon * sizeof(Ahead), dtype=np.uint8)
    cdef Ahead* steps
    cdef Sort[<int>N_SORTS] sorts
    cdef Sort light
    cdef Typical typical
    cdef Together together
    cdef double positive, mean, variance
    cdef int k, j
    with nogil:
        for i in range(weights.shape[0]):
            positive, light = 0 * weights[i, 0], Sort(0, 0, 0, 0, 0, 0, 0)
            read_steps(&record[i * horizon, 0, 0], horizon, &weights[i, 0], <Ahead*>&memory[0])
            for k in range(N_CLASSES):
                if stop[0] or not weights[i, k] > LIGHTEST_CLASS:
                    continue
                steps = <Ahead*>&memory[0] + k * horizon
                together = join_steps(&record[i * horizon, 0, k], horizon, cohesion[i], steps)
                add_up_errors(steps, horizon, weights[i, k], &together)
                typical = typical_step(steps, horizon, &together)
                sort_paths(steps, horizon, &typical, sorts)
                for j in range(N_SORTS):
                    if not sorts[j].mean > 0:
                        continue
                    if weights[i, k] * sorts[j].mass < LIGHTEST_SORT:
                        add_share(&light, &sorts[j], weights[i, k])
                    else:
                        positive += mixtures.add_sort(
                            &sorts[j], weights[i, k], &typical, &together.nodes,
                            least_total(&typical, horizon, j)
                        )
            if light.mean > 1e-200:
                mean = light.mean / light.mass
                variance = light.variance / light.mass - mean * mean
                positive += mixtures.add_matched(light.mass, mean, variance, 0)
            mixtures.close(i, positive)
    return mixtures.arrays()


cdef inline double thinned(Random* rng, double variate, double shape, double kept) noexcept nogil:
    """The part of a gamma variate that is gamma with the smaller shape `kept`."""
    if kept < 1e-100:
        return 0
    return variate if shape - kept <= 1e-12 * shape else variate * draws.beta(rng, kept, shape - kept)


cdef inline double draw_narrow(Random* rng, const Step* step, double factor) noexcept nogil:
    """As `add_narrow`, given the intensity's factor. That gives way where the rounding alone is too wide."""
    cdef double mean = fmax(step.means[0] / step.positive[0], 1), own = step.poisson - step.lacking - ROUNDING
    cdef double shared = mean * mean * ((1 + step.own[0]) * exp(step.v) - 1)
    cdef double error = mean * (factor - 1) * sqrt(fmax(1 + fmin(own, 0) / shared, 0))
    return floor(around(mean, error + sqrt(fmax(own, 0)) * draws.normal(rng)) + draws.uniform(rng))


cdef inline double draw_step(
    Random* rng, const Step* step, double factor, double variate,
) noexcept nogil:
    """A count of a series that is on, given its log-normal factor and its gamma variate."""
    if step.weight < 1 and draws.uniform(rng) > step.weight:
        return 0
    cdef int kind = draws.uniform(rng) < step.chance[1]
    cdef double positive = chance_of_positive(step)
    variate = thinned(rng, variate, 1 / step.own[0], 1 / step.own[kind])
    cdef double count = draws.poisson(rng, step.means[kind] * factor * step.own[kind] * variate)
    if count and not kind and step.narrowed and draws.uniform(rng) < step.narrowed:
        return draw_narrow(rng, step, factor * step.own[0] * variate)
    if count or draws.uniform(rng) * (1 - positive) >= (step.weight - 1) * positive:
        return count
    # Deflation turns some zeros into positive counts: those of the zero-truncated distribution.
    kind = draws.uniform(rng) * positive < step.chance[1] * step.positive[1]
    cdef int node = 0
    cdef double left = draws.uniform(rng) * step.positive[kind] - positive_at(step, kind, 0)
    while left > 0 and node < step.nodes.n - 1:
        node += 1
        left -= positive_at(step, kind, node)
    return draw_count(rng, step.means[kind] * step.nodes.factor[node], -1e300, step.c[kind], 1)


cdef void draw_path(Random* rng, const Ahead* steps, Py_ssize_t horizon, double* path) noexcept nogil:
    cdef double persistent = 0, before = 0, error = 0, summed = 0, variate, factor
    cdef bint on = False
    cdef const Ahead* ahead
    cdef Py_ssize_t t
    for t in range(horizon):
        ahead = &steps[t]
        on = draws.uniform(rng) < (1 - ahead.leave if on else ahead.resume)
        error = ahead.on_last * error + ahead.on_sum * summed + sqrt(ahead.fresh) * draws.normal(rng)
        summed, factor = summed + ahead.step.m * error, exp(ahead.unit * error - 0.5 * ahead.step.v)
        persistent = thinned(rng, persistent, before, ahead.kept)
        persistent += draws.gamma(rng, fmax(ahead.persistent - ahead.kept, 0))
        variate = persistent + draws.gamma(rng, fmax(1 / ahead.step.own[0] - ahead.persistent, 0))
        path[t], before = draw_step(rng, &ahead.step, factor, variate) if on else 0, ahead.persistent


def paths(outlook, generator, Py_ssize_t size):
    """Return paths of shape (series, size, horizon)."""
    cdef Random* rng = <Random*>PyCapsule_GetPointer(generator.bit_generator.capsule, "BitGenerator")
    cdef const float[:, :, ::1] record = outlook.record
    cdef const double[:, ::1] weights = outlook.weights
    cdef const double[:] cohesion = outlook.cohesion
    cdef Py_ssize_t horizon = outlook.horizon, i, j
    cdef unsigned char[::1] memory = np.empty(N_CLASSES * horizon * sizeof(Ahead), dtype=np.uint8)
    cdef Ahead* steps = <Ahead*>&memory[0]
    cdef double[:, :, ::1] drawn = np.full((weights.shape[0], size, horizon), np.nan)
    cdef double left
    cdef int k
    with generator.bit_generator.lock, nogil:
        for i in range(weights.shape[0]):
            if isnan(weights[i, 0]):
                continue
            read_steps(&record[i * horizon, 0, 0], horizon, &weights[i, 0], steps)
            for k in range(N_CLASSES):
                join_steps(&record[i * horizon, 0, k], horizon, cohesion[i], steps + k * horizon)
            for j in range(size):
                k, left = 0, draws.uniform(rng) - weights[i, 0]
                while left > 0 and k < N_CLASSES - 1:
                    k += 1
                    left -= weights[i, k]
                draw_path(rng, steps + k * horizon, horizon, &drawn[i, j, 0])
    return np.asarray(drawn)

# The sum of a class's coming steps. Paths are sorted by how many steps they miss, through an excess zero
# or by being off, and by whether any step is odd. Each sort's share, mean and variance are followed
# exactly; the sum within a sort is then nearly that of two negative binomials, a narrow and a wide one.
from libc.math cimport expm1, floor, fmax, fmin, sqrt
from libc.string cimport memset

from zmscd._core.auto.ahead cimport Ahead, Together
from zmscd._core.auto.step cimport Step, chance_of_positive

cdef enum:
    MOST_MISSES = 12  # paths that miss more are one sort
    UNTOUCHED = 13  # the sort of the paths that have missed every step so far
    N_SORTS = 28

cdef struct Sort:
    # Sums over the paths, weighted by their probability: of 1, of the path's mean and its square and cube,
    # of the steps' own variances, of those times the path's mean, and of the steps' m³c², which is half the
    # third cumulant of an intensity.
    double mass, mean, square, cube, variance, cross, skew

cdef struct Typical:
    # Averages over a class's steps. The scale of a gamma variate is its variance over its mean.
    double common  # the covariance of two steps over the product of their means
    double rest  # the part of that which the nodes of a total leave
    double scale  # of a usual step's intensity
    double shared_skew  # what the steps share of the skew, for a total of 1
    double sure  # the share of the zeros that deflation takes away


cdef inline void add_share(Sort* target, const Sort* paths, double chance) noexcept nogil:
    cdef size_t i
    for i in range(sizeof(Sort) // sizeof(double)):
        (<double*>target)[i] += chance * (<const double*>paths)[i]


cdef inline void add_paths(
    Sort* target, const Sort* paths, double chance, double mean, double variance, double skew,
) noexcept nogil:
    """Add the share `chance` of the paths, each longer by a step with these moments."""
    target.mass += chance * paths.mass
    target.mean += chance * (paths.mean + paths.mass * mean)
    target.square += chance * (paths.square + mean * (2 * paths.mean + paths.mass * mean))
    target.cube += chance * (
        paths.cube + mean * (3 * paths.square + mean * (3 * paths.mean + paths.mass * mean))
    )
    target.cross += chance * (
        paths.cross + mean * paths.variance + variance * (paths.mean + paths.mass * mean)
    )
    target.variance += chance * (paths.variance + paths.mass * variance)
    target.skew += chance * (paths.skew + paths.mass * skew)


cdef inline double dispersion_apart(const Ahead* ahead, int kind) noexcept nogil:
    """A step's dispersion without the error that it has in common with the others."""
    cdef double spread = expm1(fmax(ahead.step.v - ahead.loading * ahead.loading, 0))
    return spread + ahead.step.own[kind] * (1 + spread)


cdef inline Typical typical_step(
    const Ahead* steps, Py_ssize_t horizon, const Together* together,
) noexcept nogil:
    cdef double total = 0, pairs = 0, variance = 0, deflation = 0, mean
    cdef const Step* step
    cdef Py_ssize_t t
    for t in range(horizon):
        step = &steps[t].step
        mean = step.m * fmax(step.weight, 1)
        pairs, total = pairs + 2 * mean * total, total + mean
        variance += mean * step.means[0] * dispersion_apart(&steps[t], 0)
        deflation += step.deflation if step.weight > 1 else 1
    cdef double common = together.variance / pairs if pairs > 0 else 0
    return Typical(
        common, expm1(together.rest), variance / total, together.skew / total ** 3, 1 - deflation / horizon
    )


cdef inline double least_total(const Typical* typical, Py_ssize_t horizon, int sort) noexcept nogil:
    """How many of the sort's steps are all but sure to be positive, because of deflation."""
    cdef double n = horizon - sort // 2 if sort < 2 * MOST_MISSES else 0
    return fmax(floor(n * typical.sure - 2 * sqrt(fmax(n * typical.sure * (1 - typical.sure), 0)) + 0.5), 0)


cdef inline double deflated_share(const Step* step, int kind) noexcept nogil:
    """What deflation multiplies a kind of step's chance by. It takes from the kind that has more zeros."""
    if step.weight <= 1:
        return 1
    cdef double positive = chance_of_positive(step), zeros = fmax(1 - step.weight * positive, 0)
    return step.weight * step.positive[kind] + zeros * (1 - step.positive[kind]) / fmax(1 - positive, 1e-300)


cdef inline double skew_between(const Sort* sort, double common) noexcept nogil:
    """What the differences between a sort's paths add to its `skew`, by the law of total cumulance."""
    cdef double mean = sort.mean / sort.mass, between = sort.square - mean * sort.mean
    cdef double third = sort.cube - mean * (3 * between + mean * sort.mean)
    cdef double covariance = sort.cross - mean * sort.variance - between  # less the Poisson part
    return 0.5 * third + 1.5 * (covariance + common * (third + 2 * mean * between))


cdef inline void sort_paths(
    const Ahead* steps, Py_ssize_t horizon, const Typical* typical, Sort* sorts,
) noexcept nogil:
    """Fill N_SORTS sorts: entry 2·misses + 1 has an odd step. `variance` ends as the whole second moment."""
    cdef Sort[2][2][<int>N_SORTS] tables  # by the step's parity and by whether the series is on
    cdef Sort paths
    cdef const Sort* was_off
    cdef const Sort* was_on
    cdef Sort* off
    cdef Sort* on
    cdef const Step* step
    cdef double[2] chance, mean, variance, skew
    cdef double common = typical.common, counted, m, factor, growth
    cdef Py_ssize_t t
    cdef int sort, kind, missed, hit
    memset(tables, 0, sizeof(tables))
    tables[0][0][2 * UNTOUCHED].mass = 1
    for t in range(horizon):
        step = &steps[t].step
        memset(tables[1 - t % 2], 0, sizeof(tables) // 2)
        counted, growth = fmin(step.weight, 1), 1 + expm1(step.v)
        for kind in range(2):
            m, factor = step.means[kind], deflated_share(step, kind)
            chance[kind], mean[kind] = step.chance[kind] * factor, m * fmax(step.weight, 1) / factor
            variance[kind] = mean[kind] * (1 + growth * (1 + step.own[kind]) * m - (1 + common) * mean[kind])
            skew[kind] = m * (m * dispersion_apart(&steps[t], kind)) ** 2
        variance[0] -= step.narrowed * step.positive[0] * step.lacking
        off, on = tables[1 - t % 2][0], tables[1 - t % 2][1]
        for sort in range(N_SORTS):
            was_off, was_on = &tables[t % 2][0][sort], &tables[t % 2][1][sort]
            if was_off.mass + was_on.mass < 1e-100:
                continue
            missed = sort + 2 * (sort < 2 * MOST_MISSES)
            hit = 2 * min(t, MOST_MISSES) if sort >= 2 * UNTOUCHED else sort
            add_share(&off[missed], was_off, 1 - steps[t].resume)
            add_share(&off[missed], was_on, steps[t].leave)
            paths = Sort(0, 0, 0, 0, 0, 0, 0)  # those that are on at this step
            add_share(&paths, was_off, steps[t].resume)
            add_share(&paths, was_on, 1 - steps[t].leave)
            add_share(&on[missed], &paths, 1 - counted)
            for kind in range(2):
                add_paths(
                    &on[hit | kind], &paths, counted * chance[kind], mean[kind], variance[kind], skew[kind]
                )
    for sort in range(N_SORTS):
        sorts[sort] = tables[horizon % 2][0][sort]
        add_share(&sorts[sort], &tables[horizon % 2][1][sort], 1)
        if sorts[sort].mass > 0:
            sorts[sort].skew += skew_between(&sorts[sort], typical.rest)
        sorts[sort].variance += (1 + common) * sorts[sort].square

# The sum of a class's coming steps. Paths are sorted by how many steps they miss, through an excess zero
# or by being off, and by whether any step is odd. Each sort's share, mean and variance are followed
# exactly; the sum within a sort is then nearly that of two negative binomials, a narrow and a wide one.
from libc.math cimport floor, fmax, fmin, sqrt
from libc.string cimport memset

from zmscd._core.auto.ahead cimport Step

cdef enum:
    MOST_MISSES = 12  # paths that miss more are one sort
    UNTOUCHED = 13  # the sort of the paths that have missed every step so far
    N_SORTS = 28

cdef struct Sort:
    # Sums over the paths, weighted by their probability: of 1, of the path's mean, of that mean's square,
    # of the steps' own variances, and of their m³c², which is half the third cumulant of an intensity.
    double mass, mean, square, variance, skew

cdef struct Typical:
    # Averages over a class's steps. The scale of a gamma variate is its variance over its mean.
    double common  # the covariance of two steps over the product of their means
    double scale  # of a usual step's intensity
    double shared_scale  # of the part of the intensity that the steps share, for a total of 1
    double sure  # the share of the zeros that deflation takes away


cdef inline void add_paths(
    Sort* target, const Sort* paths, double chance, double mean, double variance, double skew,
) noexcept nogil:
    """Add the share `chance` of the paths, each longer by a step with these moments."""
    target.mass += chance * paths.mass
    target.mean += chance * (paths.mean + paths.mass * mean)
    target.square += chance * (paths.square + mean * (2 * paths.mean + paths.mass * mean))
    target.variance += chance * (paths.variance + paths.mass * variance)
    target.skew += chance * (paths.skew + paths.mass * skew)


cdef inline Typical typical_step(const Step* steps, Py_ssize_t horizon, double covariances) noexcept nogil:
    cdef double total = 0, pairs = 0, variance = 0, persistent = 0, deflation = 0, mean
    cdef Py_ssize_t t
    for t in range(horizon):
        mean = steps[t].m * fmax(steps[t].weight, 1)
        pairs, total = pairs + 2 * mean * total, total + mean
        variance += mean * steps[t].m * steps[t].c[0]
        persistent += mean * steps[t].persistent * steps[t].c[0]
        deflation += steps[t].deflation if steps[t].weight > 1 else 1
    cdef double common = covariances / pairs if pairs > 0 else 0
    cdef double shared_scale = common * total / fmax(persistent, 1e-300)
    return Typical(common, variance / total, shared_scale, 1 - deflation / horizon)


cdef inline double least_total(const Typical* typical, Py_ssize_t horizon, int sort) noexcept nogil:
    """How many of the sort's steps are all but sure to be positive, because of deflation."""
    cdef double n = horizon - sort // 2 if sort < 2 * MOST_MISSES else 0
    return fmax(floor(n * typical.sure - 2 * sqrt(fmax(n * typical.sure * (1 - typical.sure), 0)) + 0.5), 0)


cdef inline void sort_paths(const Step* steps, Py_ssize_t horizon, double common, Sort* sorts) noexcept nogil:
    """Fill N_SORTS sorts: entry 2·misses + 1 has an odd step. `variance` ends as the whole second moment."""
    cdef Sort[2][2][<int>N_SORTS] tables  # by the step's parity and by whether the series is on
    cdef Sort paths
    cdef const Step* step
    cdef double[2] variance, skew
    cdef double on, counted, mean
    cdef Py_ssize_t t
    cdef int was_on, sort, kind, missed, hit
    memset(tables, 0, sizeof(tables))
    tables[0][0][2 * UNTOUCHED].mass = 1
    for t in range(horizon):
        step = &steps[t]
        memset(tables[1 - t % 2], 0, sizeof(tables) // 2)
        counted, mean = fmin(step.weight, 1), step.m * fmax(step.weight, 1)
        for kind in range(2):
            variance[kind] = mean * (1 + (1 + step.c[kind]) * step.m - (1 + common) * mean)
            skew[kind] = step.m * (step.m * step.c[kind]) ** 2
        for was_on in range(2):
            on = 1 - step.leave if was_on else step.resume
            for sort in range(N_SORTS):
                paths = tables[t % 2][was_on][sort]
                if paths.mass < 1e-100:
                    continue
                missed = sort + 2 * (sort < 2 * MOST_MISSES)
                hit = 2 * min(t, MOST_MISSES) if sort >= 2 * UNTOUCHED else sort
                add_paths(&tables[1 - t % 2][0][missed], &paths, 1 - on, 0, 0, 0)
                add_paths(&tables[1 - t % 2][1][missed], &paths, on * (1 - counted), 0, 0, 0)
                for kind in range(2):
                    add_paths(
                        &tables[1 - t % 2][1][hit | kind], &paths, on * counted * step.chance[kind], mean,
                        variance[kind], skew[kind],
                    )
    for sort in range(N_SORTS):
        sorts[sort] = tables[horizon % 2][0][sort]
        add_paths(&sorts[sort], &tables[horizon % 2][1][sort], 1, 0, 0, 0)
        sorts[sort].variance += (1 + common) * sorts[sort].square

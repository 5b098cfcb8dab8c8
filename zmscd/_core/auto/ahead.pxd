# The coming steps of one series under one class, in double precision, and how they depend on each other.
#
# A step's negative binomial is Poisson with the mean m·G/r, where G is gamma with the shape r = 1/c. G is
# the sum of a persistent part and a fresh one. The persistent part keeps a beta-distributed share of the
# one before, so every step has exactly the filter's distribution. The share is chosen so that the step's
# covariance with the sum of the earlier steps is the filter's too, as far as a share of 1 allows.
from libc.math cimport expm1, fmax, fmin, log1p

from zmscd._core.auto.rows cimport (
    DEFLATION, INFLATION, INTENSITY, LINK, N_CLASSES, N_RECORDS, ON, TOTAL_DISPERSION, UNCERTAINTY,
)

cdef struct Step:
    double m
    double[2] c, chance, positive  # the dispersion, the chance and 1 − f(0) of a usual and of an odd step
    double on
    double weight  # given that the series is on, P(k) = weight·f(k) for k >= 1
    double leave, resume  # the chances of switching before this step
    double persistent, kept  # the shape of the persistent part, and how much of that it inherits


cdef inline double recorded(const float* record, int row) noexcept nogil:
    return record[row * N_CLASSES]


cdef inline double chance_of_positive(const Step* step) noexcept nogil:
    return step.chance[0] * step.positive[0] + step.chance[1] * step.positive[1]


cdef inline void read_step(const float* record, double odd, double widening, Step* step) noexcept nogil:
    """`record` points at the class's lane. The deflation is applied again, so that the pmf sums to 1."""
    cdef double deflation = recorded(record, DEFLATION)
    cdef int kind
    step.m, step.on = recorded(record, INTENSITY), fmin(recorded(record, ON), 1)
    for kind in range(2):
        step.c[kind] = recorded(record, TOTAL_DISPERSION) + kind * widening
        step.chance[kind] = odd if kind else 1 - odd
        step.positive[kind] = -expm1(-log1p(step.c[kind] * step.m) / step.c[kind])
    step.weight = (1 - deflation) / chance_of_positive(step) + deflation * (1 - recorded(record, INFLATION))


cdef inline double read_steps(
    const float* record, Py_ssize_t horizon, double odd, double widening, double leave, Step* steps,
) noexcept nogil:
    """Read a class's steps, and return the sum of the covariances of their intensities, over all pairs."""
    cdef double inherited = 0, covariances = 0, shape, share, before = 0, on = 0
    cdef Step* step
    cdef Py_ssize_t t
    for t in range(horizon):
        step = &steps[t]
        read_step(record, odd, widening, step)
        step.leave = fmin(fmax(leave * recorded(record, DEFLATION), 1 - step.on / fmax(on, 1e-300)), 1)
        step.resume = fmin(fmax((step.on - on * (1 - step.leave)) / fmax(1 - on, 1e-300), 0), 1)
        shape, share = 1 / step.c[0], 0
        if inherited > 0:
            share = fmin(fmax(recorded(record, LINK) * shape / inherited, 0), fmin(shape / before, 1))
        step.kept = share * before
        step.persistent = fmin(fmax(recorded(record, UNCERTAINTY) * shape * shape, step.kept), shape)
        covariances += 2 * step.m * share * inherited / shape
        inherited = share * inherited + step.m * step.persistent / shape
        before, on, record = step.persistent, step.on, record + N_RECORDS * N_CLASSES
    return covariances

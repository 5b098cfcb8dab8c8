# The coming steps of one series under one class, in double precision, and how they depend on each other.
#
# A step's negative binomial is Poisson with the mean m·G/r, where G is gamma with the shape r = 1/c. G is
# the sum of a persistent part and a fresh one. The persistent part keeps a beta-distributed share of the
# one before, so every step has exactly the filter's distribution. The share is chosen so that the step's
# covariance with the sum of the earlier steps is the filter's too, as far as a share of 1 allows. The
# panel's cohesion adds to that: all steps have this share of the filter's fresh variance in common.
from libc.math cimport expm1, fmax, fmin, log1p, sqrt

from zmscd._core.auto.rows cimport (
    DEFLATION, INFLATION, INTENSITY, LEAVING, LINK, N_CLASSES, N_RECORDS, ON, TOTAL_DISPERSION, UNCERTAINTY,
    USUAL_INTENSITY,
)

cdef struct Habits:  # of a class
    double odd, widening, cohesion

cdef struct Shared:
    # What the steps' dependence adds to their total's variance, and to half of its third cumulant.
    double variance, skew

cdef struct Step:
    double m
    double[2] means, c, chance, positive  # of a usual and of an odd step; `positive` is 1 − f(0)
    double on, deflation
    double weight  # given that the series is on, P(k) = weight·f(k) for k >= 1
    double leave, resume  # the chances of switching before this step
    double persistent, kept  # the shape of the persistent part, and how much of that it inherits


cdef inline double recorded(const float* record, int row) noexcept nogil:
    return record[row * N_CLASSES]


cdef inline double chance_of_positive(const Step* step) noexcept nogil:
    return step.chance[0] * step.positive[0] + step.chance[1] * step.positive[1]


cdef inline void read_step(const float* record, const Habits* habits, Step* step) noexcept nogil:
    """`record` points at the class's lane. The deflation is applied again, so that the pmf sums to 1."""
    cdef int kind
    step.m, step.on = recorded(record, INTENSITY), fmin(recorded(record, ON), 1)
    for kind in range(2):
        step.c[kind] = recorded(record, TOTAL_DISPERSION) + kind * habits.widening
        step.chance[kind] = habits.odd if kind else 1 - habits.odd
        step.means[kind] = recorded(record, USUAL_INTENSITY + kind)
        step.positive[kind] = -expm1(-log1p(step.c[kind] * step.means[kind]) / step.c[kind])
    step.deflation = recorded(record, DEFLATION)
    step.weight = (1 - step.deflation) / chance_of_positive(step)
    step.weight += step.deflation * (1 - recorded(record, INFLATION))


cdef inline Shared read_steps(
    const float* record, Py_ssize_t horizon, const Habits* habits, Step* steps,
) noexcept nogil:
    """Read a class's steps, and return what they share on paths without excess zeros that stay on."""
    cdef double inherited = 0, responses = 0, squares = 0, all_shared = 0, before = 0, on = 0
    cdef double shape, share, shared, link, response
    cdef Shared sums = Shared(0, 0)
    cdef Step* step
    cdef Py_ssize_t t
    for t in range(horizon):
        step = &steps[t]
        read_step(record, habits, step)
        # The switch must lead from the last step's chance of being on to this one's.
        step.leave = fmin(recorded(record, LEAVING), (1 - step.on) / fmax(on, 1e-300))
        step.leave = fmin(fmax(step.leave, 1 - step.on / fmax(on, 1e-300)), 1)
        step.resume = fmin(fmax((step.on - on * (1 - step.leave)) / fmax(1 - on, 1e-300), 0), 1)
        shared = sqrt(habits.cohesion * fmax(step.c[0] - recorded(record, UNCERTAINTY), 0))
        link, all_shared = recorded(record, LINK) + shared * all_shared, all_shared + shared * step.m
        shape, share = 1 / step.c[0], 0
        if inherited > 0:
            share = fmin(fmax(link * shape / inherited, 0), fmin(shape / before, 1))
        step.kept = share * before
        step.persistent = (recorded(record, UNCERTAINTY) + shared * shared) * shape * shape
        step.persistent = fmin(fmax(step.persistent, step.kept), shape)
        inherited = share * inherited + step.m * step.persistent / shape
        # Deflation turns zeros into counts, most often where G is low, so the count follows G less closely.
        response = step.m * fmax(1 - fmax(step.weight - 1, 0) * step.m / (1 + step.c[0] * step.m), 0)
        # Of the persistent part, `responses` and `squares` sum each piece's effect so far, and its square.
        response, responses, squares = response / shape, share * responses, share * squares
        sums.variance += 2 * response * responses
        sums.skew += 3 * response * (squares + response * responses)
        squares += response * (2 * responses + response * step.persistent)
        responses += response * step.persistent
        before, on, record = step.persistent, step.on, record + N_RECORDS * N_CLASSES
    return sums

# A closed-form fast path: the terms of a step for Poisson counts on a gamma intensity without deflation,
# for one series in each lane. These are `set_moments` and `closed_scores` with vectors for numbers.
from zmscd._core.codes cimport MU, OMEGA, RHO, SHAPE
from zmscd._core.ef.marginal cimport closed_scores
from zmscd._core.ef.model cimport Model
from zmscd._core.ef.table cimport DERIVATIVES, SCORES
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vexp, vless, vload, vlog, vmask, vmax, vselect, vsqrt, vstore,
)

cdef enum:
    SUMMED = 256  # the score of a larger count would lose digits to the running sum


cdef struct Closed:
    double omega[LANES]
    double shape[LANES]
    double cv[LANES]
    double half_precision[LANES]
    double third[LANES]  # the factors of mean³ and mean⁴ in E μ₄(Y|λ)/(1 − ω)
    double fourth[LANES]
    double by_omega[LANES]  # the score of a positive count
    double running[LANES][SUMMED]  # the sum of j/(1 + j·shape) over j below each count


cdef inline void derive_closed(Closed* closed) noexcept nogil:
    """Set the constants that follow from ω and the shape."""
    cdef vec omega = vload(closed.omega), shape = vload(closed.shape), third = (1 + shape) * (1 + 2 * shape)
    vstore(closed.cv, vsqrt(shape))
    vstore(closed.half_precision, splat(0.5) / shape)
    vstore(closed.by_omega, -1 / (1 - omega))
    vstore(closed.third, 6 * omega * omega * third)
    vstore(closed.fourth, omega * (1 - 3 * omega * (1 - omega)) * third * (1 + 3 * shape))


cdef inline void load_closed(Closed* closed, int i, const Model* model, double largest) noexcept nogil:
    cdef double total = 0
    cdef int j
    closed.omega[i], closed.shape[i] = model.omega, model.shape
    derive_closed(closed)
    for j in range(<int>min(largest + 1, <double>SUMMED)):
        closed.running[i][j] = total
        total += j / (1 + j * model.shape)


cdef inline vec closed_tail(const Closed* closed, vec mean) noexcept nogil:
    """`log1p_tail` of d = mean·shape."""
    cdef vec d = mean * vload(closed.shape)
    return vselect(
        vless(d, splat(0.01)), 0.5 - d * (1. / 3 - d * (0.25 - d * (0.2 - d * (1. / 6 - d * (1. / 7))))),
        (d - vlog(1 + d)) * (1 / (d * d)),
    )


cdef inline vec closed_zero(const Closed* closed, vec mean, vec tail) noexcept nogil:
    """The unmodified chance of a zero."""
    return vexp(vmax(mean * (mean * vload(closed.shape) * tail - 1), splat(-200)))


cdef inline void closed_terms(
    const Closed* closed, vec mean, vec y, vec tail, vec zero, vec* terms,
) noexcept nogil:
    """The score of the shape lacks its running sum, which `finish_closed` adds."""
    cdef vec omega = vload(closed.omega), shape = vload(closed.shape), cv = vload(closed.cv), w = 1 - omega
    cdef vec square = mean * mean * (1 + shape), m = w * mean, V = m + w * omega * square
    cdef vec shrink = 1 / (1 + mean * shape), inverse, share
    cdef vec* by = terms + DERIVATIVES
    cdef vmask positive = vless(splat(0), y)
    cdef int j
    terms[0] = m
    terms[1] = m * cv
    terms[2] = V
    terms[3] = m + w * (3 + 4 * omega) * square - V * V + m * mean * mean * (
        vload(closed.third) + mean * vload(closed.fourth)
    )
    by[3 * OMEGA] = -mean
    by[3 * OMEGA + 1] = -mean * cv
    by[3 * OMEGA + 2] = (w - omega) * square - mean
    by[3 * MU] = m
    by[3 * MU + 1] = m * cv
    by[3 * MU + 2] = V + w * omega * square
    for j in range(3):
        by[3 * RHO + j] = splat(0)
    terms[SCORES + RHO] = splat(0)
    by[3 * SHAPE] = splat(0)
    by[3 * SHAPE + 1] = m * cv * vload(closed.half_precision)
    by[3 * SHAPE + 2] = omega * m * mean
    inverse = 1 / (omega + w * zero)
    share = vselect(positive, splat(1), w * zero * inverse)
    terms[SCORES + OMEGA] = vselect(positive, vload(closed.by_omega), (1 - zero) * inverse)
    terms[SCORES + MU] = share * (y - mean) * shrink
    terms[SCORES + SHAPE] = share * mean * (mean * (shrink - tail) - y * shrink)


cdef inline double finish_closed(
    const Closed* closed, int i, const Model* model, double mean, double y, double partial,
) noexcept nogil:
    cdef double scores[6]
    if y < SUMMED:
        return partial + closed.running[i][<int>y]
    closed_scores(model, mean, y, scores)
    return scores[<int>SHAPE]

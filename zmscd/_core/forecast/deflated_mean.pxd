# The fast path for the means of a deflated series with gamma intensities, several steps at a time.
# Deflation adds m·E min(−ω, f(0)/(1 − f(0))) to the mean m, over a gamma intensity whose shape is 1 higher.
# Below the saturation point that is an incomplete gamma function. Above it all steps share their nodes.
from libc.math cimport ceil, log

from zmscd._core.families.dispatch cimport intensity_at_rate, zero_rates
from zmscd._core.forecast.dynamics cimport Intensity
from zmscd._core.math.quadrature cimport LEGENDRE_W, LEGENDRE_X
from zmscd._core.math.simd cimport LANES, lane, splat, vec, vexp, vexpm1, vlargest, vload, vlog, vstore
from zmscd._core.math.special cimport HALF_LOG_2PI
from zmscd._core.math.vector_special cimport vstirling

cdef enum:
    MOST_PANELS = 12
    LARGEST_SHAPE = 30  # that panels of the width 0.7 in log λ resolve

cdef struct Deflation:
    int n  # nodes, or 0 if there would be too many
    double omega, kink, log_kink
    double x[8 * MOST_PANELS]  # log λ
    double lam[8 * MOST_PANELS]
    double weight[8 * MOST_PANELS]
    # Gamma distributions that wait for a full vector, each with its share of a mean and that mean's place.
    int waiting
    double shape[8]
    double rate[8]
    double share[8]
    double* target[8]


cdef inline void prepare_deflation(
    Deflation* d, double omega, double kink, double a, int family
) noexcept nogil:
    cdef double width = log(intensity_at_rate(17, a, family) / kink), panels = ceil(width / 0.7)
    cdef int j
    d.omega, d.kink, d.log_kink, d.waiting = omega, kink, log(kink), 0
    d.n = 8 * <int>panels if 1 <= panels <= MOST_PANELS else 0
    width /= panels
    for j from 0 <= j < d.n by LANES:
        vstore(d.x + j, d.log_kink + width * (vload(LEGENDRE_X + j % 8) + <double>(j // 8)))
        vstore(d.lam + j, vexp(vload(d.x + j)))
    zero_rates(d.lam, d.n, a, family, d.weight)
    for j from 0 <= j < d.n by LANES:
        vstore(d.weight + j, width * vload(LEGENDRE_W + j % 8) / vexpm1(vload(d.weight + j)))


cdef inline bint is_quick(const Deflation* d, const Intensity* parts, int i) noexcept nogil:
    return d.n and parts.cv2[i] * LARGEST_SHAPE > 1 and d.kink < 60 * parts.mean[i] * parts.cv2[i]


cdef inline void flush_deflation(Deflation* d) noexcept nogil:
    """Add to the means what deflation gives the distributions that wait."""
    cdef vec shape, rate, product = splat(1), constant, term, below, above = splat(0), z
    cdef int j
    if not d.waiting:
        return
    for j in range(d.waiting, LANES):
        d.shape[j], d.rate[j] = d.shape[0], d.rate[0]
    shape, rate, z = vload(d.shape), vload(d.rate), vload(d.shape) + 8
    for j in range(8):
        product *= shape + <double>j
    constant = shape * vlog(rate) + vlog(product)
    constant -= (z - 0.5) * vlog(z) - z + HALF_LOG_2PI + vstirling(1 / z)
    for j in range(d.n):
        above += d.weight[j] * vexp(constant + shape * d.x[j] - rate * d.lam[j])
    z = rate * d.kink
    below = term = 1 / shape
    constant = vexp(constant + shape * d.log_kink - z)
    while vlargest(term - 1e-15 * below) > 0:
        for _ in range(4):
            shape += 1
            term *= z / shape
            below += term
    above -= d.omega * below * constant
    for j in range(d.waiting):
        d.target[j][0] += d.share[j] * lane(above, j)
    d.waiting = 0


cdef inline void queue_deflation(
    Deflation* d, double weight, double mean, double cv2, double* target,
) noexcept nogil:
    cdef int i = d.waiting
    d.shape[i], d.rate[i], d.share[i], d.target[i] = 1 / cv2 + 1, 1 / (cv2 * mean), weight * mean, target
    d.waiting += 1
    if d.waiting == LANES:
        flush_deflation(d)

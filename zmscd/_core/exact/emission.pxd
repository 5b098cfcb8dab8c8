# The probability of a count at every node of the grid.
from libc.math cimport INFINITY, expm1, fabs, floor, fmin, log, log1p

from zmscd._core.families cimport negative_binomial
from zmscd._core.families.dispatch cimport log_f_block, zero_rate_slope, zero_rates
from zmscd._core.families.interface cimport Terms
from zmscd._core.families.modified cimport modify, saturation_point
from zmscd._core.families.table cimport is_negative_binomial
from zmscd._core.math.grid cimport ROW, Grid, node_density, position
from zmscd._core.math.simd cimport LANES, splat, vec, vload, vlog, vlog1p, vmin, vstore
from zmscd._core.math.special cimport log1p_ratio, log_gamma
from zmscd._core.math.vector_special cimport vstirling

cdef struct Emission:
    double omega, a, level, log_level
    int family
    const double* z
    const double* log_z
    double lam[ROW]
    double L[ROW]  # −log f(0)
    bint has_L
    double zero[ROW]  # P(0), where omega < 0
    double log_weight[ROW]  # the log of f(y)'s factor for y > 0, where omega < 0


cdef inline double kink_correction(double x) noexcept nogil:
    """What to add to max(x, 0) at whole steps of x so that sums over them are third-order integrals."""
    x = fabs(x)
    if x < 0.5:
        return 0.5 * (0.5 - x) * (0.5 - x) - (0.75 - x * x) / 24
    return -(1.5 - x) * (1.5 - x) / 48 if x < 1.5 else 0


cdef inline void soften_kink(
    Emission* e, const Grid* grid, int off, int first, int last,
) noexcept nogil:
    """P(0) has a kink where deflation saturates; left so, the likelihood would ripple as nodes cross it."""
    cdef double lam = saturation_point(e.omega, e.a, e.family), log_z = log(lam) - e.log_level
    cdef double centre = position(&grid.layout, log_z) - grid.first - 0.5 + off, width, slope
    cdef int j, nearest
    if not first - 2 < centre < last + 1:
        return
    width = 1 / node_density(&grid.layout, log_z)
    slope = -e.omega * width * zero_rate_slope(lam, e.a, e.family)
    slope /= 1 + width * width * width * width  # where nodes are this sparse, a correction does harm
    nearest = <int>floor(centre + 0.5)
    for j in range(max(nearest - 1, first, off), min(nearest + 2, last)):
        e.zero[j] += slope * kink_correction(j - centre)
        e.log_weight[j] = log1p(-fmin(e.zero[j], 1 - 1e-12)) - log(-expm1(-e.L[j]))


cdef inline void prepare_emission(
    Emission* e, const Grid* grid, int off, double omega, double a, double level, int first, int last,
) noexcept nogil:
    cdef vec weight, zero
    cdef int j
    e.omega, e.a, e.level, e.has_L = omega, a, level, is_negative_binomial(e.family) or omega < 0
    if e.has_L:
        e.log_level = log(level)
    if is_negative_binomial(e.family):
        negative_binomial_rates(e, first, last)
    else:
        for j from first <= j < last by LANES:
            vstore(e.lam + j, level * vload(e.z + j))
        if omega < 0:
            zero_rates(e.lam + first, last - first, a, e.family, e.L + first)
    if omega < 0:
        for j from first <= j < last by LANES:
            modify(omega, vload(e.L + j), &weight, &zero)
            vstore(e.log_weight + j, vlog(weight))
            vstore(e.zero + j, zero)
        if omega > -INFINITY:
            soften_kink(e, grid, off, first, last)


cdef inline void zero_probabilities(Emission* e, int first, int last, double* out) noexcept nogil:
    cdef vec weight, zero
    cdef int j
    if not e.has_L:
        zero_rates(e.lam + first, last - first, e.a, e.family, e.L + first)
    for j from first <= j < last by LANES:
        if e.omega < 0:
            zero = vload(e.zero + j)
        else:
            modify(e.omega, vload(e.L + j), &weight, &zero)
        vstore(out + j, zero)


cdef inline void add_log_weights(const Emission* e, int first, int last, double* out) noexcept nogil:
    cdef double constant = log1p(-e.omega) if e.omega > 0 else 0
    cdef int j
    for j from first <= j < (last if e.omega != 0 else 0) by LANES:
        vstore(out + j, vload(out + j) + (vload(e.log_weight + j) if e.omega < 0 else splat(constant)))


cdef inline void log_kernel(const Emission* e, double y, int first, int last, double* out) noexcept nogil:
    """log P(y) less `log_constant`, for y > 0, and for y = 0 where omega is 0."""
    if is_negative_binomial(e.family):
        negative_binomial_kernel(e, y, first, last, out)
    else:
        log_f_block(y, e.lam + first, last - first, e.a, e.family, Terms(out + first, NULL, NULL))
    add_log_weights(e, first, last, out)


cdef inline double log_constant(double y, double a, int family) noexcept nogil:
    """The part of log P(y) that `log_kernel` leaves out: it depends on y and a alone."""
    cdef double product = 1
    cdef int i
    if y == 0 or not is_negative_binomial(family):
        return 0
    if a > 0 and family == 0:
        return -log_gamma(y + 1) - y * log1p(a)
    if y > 16:
        return negative_binomial.log_f(y, y, a * y) - y * log(y) + (1 + a * y) * y * log1p_ratio(a * y)
    for i in range(1, <int>y):
        product *= (1 + a * i) / (i + 1)
    return log(product)


# The fast path of the Poisson and negative binomial families. It reuses the grid's log z and −log f(0), so
# that a count costs no logarithm unless c is 0.

cdef inline void negative_binomial_rates(Emission* e, int first, int last) noexcept nogil:
    cdef double factor = e.level if e.family else e.level * log1p_ratio(e.a)
    cdef vec L
    cdef int j
    for j from first <= j < last by LANES:
        L = factor * vload(e.z + j)
        vstore(e.L + j, vlog1p(e.a * L) * (1 / e.a) if e.family and e.a > 0 else L)


cdef inline vec log_rising(vec lam, double a, double y) noexcept nogil:
    """Σ log(lam + a·i) over i < y: eight terms as they are, the rest by Stirling's series."""
    cdef vec product = splat(1), x = lam + 8 * a, t
    cdef double rest = y - 8
    cdef int i
    for i in range(<int>fmin(y, 8)):
        product *= vmin(lam, splat(1e30)) + a * i
    if rest <= 0:
        return vlog(product)
    t = splat(a * rest) / x
    return (
        vlog(product) + rest * (vlog(x) - 1) + (splat(rest) / t + rest - 0.5) * vlog1p(t)
        + vstirling(splat(a) / (x + a * rest)) - vstirling(splat(a) / x)
    )


cdef inline void negative_binomial_kernel(
    const Emission* e, double y, int first, int last, double* out,
) noexcept nogil:
    cdef int j
    for j from first <= j < last by LANES:
        if e.a > 0 and e.family == 0:
            vstore(out + j, log_rising(e.level * vload(e.z + j), e.a, y) - vload(e.L + j))
        else:
            vstore(out + j, y * (vload(e.log_z + j) + e.log_level) - (1 + e.a * y) * vload(e.L + j))

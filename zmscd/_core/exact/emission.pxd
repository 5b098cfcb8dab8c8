# The probability of a count at every node: family.pxd, vectorised over the lattice.
from libc.math cimport INFINITY, expm1, fabs, floor, fmin, log, log1p

from zmscd._core.exact.lattice cimport ROW, Lattice, node_density, position
from zmscd._core.families.family cimport log_f
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vexp, vexpm1, vload, vlog, vlog1p, vmax, vmin, vstore,
)
from zmscd._core.math.special cimport log1p_ratio, log_gamma

cdef struct Emission:
    double omega, a, level, log_level
    int c
    const double* z
    const double* log_z
    double L[ROW]  # −log f(0)
    double zero[ROW]  # P(0), where omega < 0
    double log_weight[ROW]  # the log of f(y)'s factor for y > 0, where omega < 0


cdef inline double saturation_point(double omega, double a, int c) noexcept nogil:
    """The intensity above which a negative omega leaves no zeros."""
    cdef double L = log1p(-1 / omega)
    return L if a == 0 else expm1(fmin(a * L, 200)) / a if c else L / log1p_ratio(a)


cdef inline double kink_correction(double x) noexcept nogil:
    """What to add to max(x, 0) at whole steps of x so that sums over them are third-order integrals."""
    x = fabs(x)
    if x < 0.5:
        return 0.5 * (0.5 - x) * (0.5 - x) - (0.75 - x * x) / 24
    return -(1.5 - x) * (1.5 - x) / 48 if x < 1.5 else 0


cdef inline void soften_kink(
    Emission* e, const Lattice* lattice, int off, int first, int last,
) noexcept nogil:
    """P(0) has a kink where deflation saturates; left so, the likelihood would ripple as nodes cross it."""
    cdef double lam = saturation_point(e.omega, e.a, e.c), log_z = log(lam) - e.log_level
    cdef double centre = position(&lattice.layout, log_z) - lattice.first - 0.5 + off, width, slope
    cdef int j, nearest
    if not first - 2 < centre < last + 1:
        return
    width = 1 / node_density(&lattice.layout, log_z)
    slope = -e.omega * width * (lam / (1 + e.a * lam) if e.c else lam * log1p_ratio(e.a))
    slope /= 1 + width * width * width * width  # where nodes are this sparse, a correction does harm
    nearest = <int>floor(centre + 0.5)
    for j in range(max(nearest - 1, first, off), min(nearest + 2, last)):
        e.zero[j] += slope * kink_correction(j - centre)
        e.log_weight[j] = log1p(-fmin(e.zero[j], 1 - 1e-12)) - log(-expm1(-e.L[j]))


cdef inline void prepare_emission(
    Emission* e, const Lattice* lattice, int off, double omega, double a, double level, int first, int last,
) noexcept nogil:
    cdef double factor = level if e.c else level * log1p_ratio(a)
    cdef vec L, positive, weight
    cdef int j
    e.omega, e.a, e.level, e.log_level = omega, a, level, log(level)
    for j from first <= j < last by LANES:
        L = factor * vload(e.z + j)
        if e.c and a > 0:
            L = vlog1p(a * L) * (1 / a)
        vstore(e.L + j, L)
        if omega < 0:
            positive = vmax(-vexpm1(-L), splat(1e-200))
            weight = vmin(splat(1 - omega), 1 / positive)
            vstore(e.log_weight + j, vlog(weight))
            vstore(e.zero + j, vmax(omega + (1 - omega) * vexp(-L), splat(0)))
    if -INFINITY < omega < 0:
        soften_kink(e, lattice, off, first, last)


cdef inline void zero_probabilities(const Emission* e, int first, int last, double* out) noexcept nogil:
    cdef int j
    for j from first <= j < last by LANES:
        if e.omega < 0:
            vstore(out + j, vload(e.zero + j))
        else:
            vstore(out + j, e.omega + (1 - e.omega) * vexp(-vload(e.L + j)))


cdef inline double log_constant(double y, double a, int c) noexcept nogil:
    """The part of log P(y) that `log_kernel` leaves out: it depends on y and a alone."""
    cdef double product = 1
    cdef int i
    if y == 0:
        return 0
    if a > 0 and not c:
        return -log_gamma(y + 1) - y * log1p(a)
    if y > 16:
        return log_f(y, y, a * y) - y * log(y) + (1 + a * y) * y * log1p_ratio(a * y)
    for i in range(1, <int>y):
        product *= (1 + a * i) / (i + 1)
    return log(product)


cdef inline vec stirling_tail(vec r) noexcept nogil:
    return r * (1. / 12 - r * r * (1. / 360 - r * r * (1. / 1260 - r * r * (1. / 1680))))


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
        + stirling_tail(splat(a) / (x + a * rest)) - stirling_tail(splat(a) / x)
    )


cdef inline void log_kernel(const Emission* e, double y, int first, int last, double* out) noexcept nogil:
    """log P(y) less `log_constant`, for y > 0, and for y = 0 where omega is 0."""
    cdef double weight = log1p(-e.omega) if e.omega > 0 else 0
    cdef vec value
    cdef int j
    for j from first <= j < last by LANES:
        if e.a > 0 and not e.c:
            value = log_rising(e.level * vload(e.z + j), e.a, y) - vload(e.L + j)
        else:
            value = y * (vload(e.log_z + j) + e.log_level) - (1 + e.a * y) * vload(e.L + j)
        if e.omega < 0:
            value += vload(e.log_weight + j)
        vstore(out + j, value + weight)

# The cell of a family over a gamma intensity with mean m and shape p, in x = log(lam/m).
from libc.math cimport ceil, exp, expm1, log, sqrt

from zmscd._core.families.family cimport log_f0
from zmscd._core.forecast.cell cimport Cell, add_nodes, clear, finish, note_omega, zero_rate
from zmscd._core.families.marginal cimport LEGENDRE_W, LEGENDRE_X, intensity_at_rate
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vexp, vexpm1, vkeep, vless, vload, vmin, vramp, vselect, vstore, vsum,
)
from zmscd._core.math.special cimport HALF_LOG_2PI, stirling_error

cdef enum:
    MAX_NODES = 1024
    MAX_PANELS = 96
    GAMMA_CAPACITY = MAX_NODES + 8 * MAX_PANELS + 64


cdef struct Gamma:
    double m, p
    double low, high  # the density of x is exp(−18.5) of its peak here
    double log_peak


cdef inline Gamma make_gamma(double m, double p) noexcept nogil:
    cdef Gamma g
    cdef double s = sqrt(37 / p)
    g.m, g.p = m, p
    g.low, g.high = -0.5 * s * s - min(s / (1 + 0.3 * s), 1), log(1 + s + 0.45 * s * s)
    g.log_peak = 0.5 * log(p) - HALF_LOG_2PI - stirling_error(p)
    return g


cdef inline vec density(const Gamma* g, vec x, vec ratio) noexcept nogil:
    """`ratio` is exp(x)."""
    return vexp(g.log_peak - g.p * ((vexpm1(x) if g.p > 1e4 else ratio - 1) - x))


cdef inline double linear_below(const Gamma* g, double scale) noexcept nogil:
    """The x under which one node can stand for all, as a function of λ/scale is linear or has no weight."""
    return log(min(scale / g.m, 1 / g.p)) - 15 / (g.p + 2)


cdef inline void add_mixture(
    Cell* cell, double m, double cv2, double omega, double d0, double d1,
) noexcept nogil:
    """Integrate f, with d = d0 + d1·lam, by the trapezoid rule, which is exact to 1e-7 with these steps."""
    cdef Gamma g = make_gamma(m, 1 / cv2)
    cdef double low = max(g.low, linear_below(&g, 1 / (1 + d1))), top = m * exp(0.6 * g.high)
    cdef double sharpness = top / (1 + d1 * top) if d0 == 0 else -log_f0(top, d0)
    cdef double step = 1.05 / sqrt(g.p + sharpness + 3), stride, rest
    cdef double* weight = cell.weight + cell.n
    cdef double* lam = cell.lam + cell.n
    cdef int j, count
    cdef vec ratio, part, mass = splat(0)
    if g.high - low > MAX_NODES * step:
        # f is too narrow for so many nodes: widen it to their spacing, which moves the cdf by about 1e-5.
        step = (g.high - low) / MAX_NODES
        d1 += 0.5 * step * step
    count = <int>ceil((g.high - low) / step)
    ratio, stride = vexp(low + step * vramp()), exp(LANES * step)
    for j from 0 <= j < count by LANES:
        part = step * density(&g, low + step * (vramp() + j), ratio)
        part = vkeep(vless(vramp() + j, splat(count)), part)
        mass += part
        vstore(weight + j, part)
        vstore(lam + j, m * ratio)
        ratio *= stride
    rest = 1 - vsum(mass)
    if low > g.low and rest > 0:
        # The rule's nodes further left form a geometric series, which one node at their mean replaces.
        weight[count], lam[count] = rest, lam[0] * expm1(g.p * step) / expm1((g.p + 1) * step)
        count += 1
    else:
        for j in range(count):
            weight[j] *= 1 / (1 - rest)
    add_nodes(cell, count, omega, d0, d1)


cdef inline int add_panels(
    Cell* cell, int end, const Gamma* g, double low, double high, double widest,
) noexcept nogil:
    """Put equal panels of Gauss-Legendre nodes on (low, high), from position `end` on."""
    cdef int i, panel, count
    cdef double width, stride
    cdef vec x, ratio, weight
    if not high > low:
        return end
    count = <int>min(ceil((high - low) / widest), MAX_PANELS / 2)
    width = (high - low) / count
    stride = exp(width)
    for i from 0 <= i < 8 by LANES:
        x, weight = low + width * vload(LEGENDRE_X + i), width * vload(LEGENDRE_W + i)
        ratio = vexp(x)
        for panel in range(count):
            vstore(cell.weight + end + 8 * panel + i, weight * density(g, x + panel * width, ratio))
            vstore(cell.lam + end + 8 * panel + i, g.m * ratio)
            ratio *= stride
    return end + 8 * count


cdef inline bint add_deflation(
    Cell* cell, double m, double cv2, double omega, double kink, double a, int c, double spacing,
) noexcept nogil:
    """Add what a negative omega moves from 0 to the other counts: f times min(−ω, f(0)/(1 − f(0))).

    That fades once f(0) is small, so the nodes are few at any size of count. Return whether any zeros remain.
    """
    cdef Gamma g = make_gamma(m, 1 / cv2)
    cdef double d0 = 0 if c else a, d1 = a if c else 0, z
    cdef double scale = 1 / (1 + d1)
    cdef double low = max(g.low, linear_below(&g, min(scale, 30 * kink) if kink else scale))
    cdef double high = min(g.high, log(intensity_at_rate(17, a, c) / m))
    cdef double bend = min(max(log(kink / m), low), high)
    # The integrands bend like gamma densities of shape p + k for the counts k that deflation raises.
    # The kink may be 0 or infinite.
    cdef double widest = spacing / sqrt(g.p + 4 + 3 * min(1 / ((1 + 0.3 * d0) / kink + d1), 2))
    cdef int j, end = add_panels(cell, cell.n, &g, bend, high, widest)
    cdef vec lam, d, rate, f0, positive, weight, moved = splat(0)
    end = add_panels(cell, end, &g, low, bend, widest)
    if low > g.low:
        z = g.p * exp(low)
        cell.weight[end] = exp(g.log_peak + g.p * (1 + low) - z) / g.p
        cell.weight[end] *= 1 + z / (g.p + 1) * (1 + z / (g.p + 2))
        cell.lam[end] = m * z / (g.p + 1)
        end += 1
    while end % LANES:
        cell.weight[end], cell.lam[end] = 0, 1
        end += 1
    for j from cell.n <= j < end by LANES:
        lam = vload(cell.lam + j)
        d = d0 + d1 * lam
        rate = zero_rate(lam, d, a == 0)
        f0 = vexp(-rate)
        positive = vselect(vless(rate, splat(1e-5)), rate * (1 - 0.5 * rate), 1 - f0)
        weight = vload(cell.weight + j) * vmin(f0 / positive, splat(-omega))
        moved += weight * positive
        vstore(cell.weight + j, weight)
        vstore(cell.d + j, d)
        vstore(cell.f + j, weight * f0)
    cell.n, cell.zero = end, cell.zero - vsum(moved)
    return kink > 0 and (bend > g.low or high <= g.low)


cdef inline double bounded_cv2(double m, double v) noexcept nogil:
    return min(max(v / (m * m), 1e-18), 1e12)


cdef inline void gamma_moments(
    Cell* cell, double m, double v, double omega, double kink, double a, int c,
) noexcept nogil:
    """Set only the mean and the variance. `kink` is the saturation point of a negative omega."""
    cdef double variance = m + v + a * (v + m * m if c else m), cv2 = bounded_cv2(m, v), more
    cdef vec lam, weight, first = splat(0), second = splat(0)
    cdef int j
    if omega >= 0:
        cell.mean, cell.variance = (1 - omega) * m, (1 - omega) * (variance + omega * m * m)
        return
    clear(cell)
    # The moments of a wide gamma law need fewer nodes than its pmf.
    add_deflation(cell, m, cv2, omega, kink, a, c, 4.5 + 2 * cv2 / (cv2 + 0.1))
    for j from 0 <= j < cell.n by LANES:
        lam = vload(cell.lam + j)
        weight = lam * vload(cell.weight + j)
        first += weight
        second += weight * (1 + lam + vload(cell.d + j))
    more = vsum(first)
    cell.mean, cell.variance = m + more, max(variance + vsum(second) - more * (2 * m + more), 0)


cdef inline void make_gamma_cell(
    Cell* cell, double m, double v, double omega, double kink, double a, int c,
) noexcept nogil:
    cdef double cv2 = bounded_cv2(m, v), inflation = max(omega, 0), rescale
    cdef int j
    clear(cell)
    note_omega(cell, omega, False)
    if a == 0:
        cell.weight[0], cell.lam[0] = 1, m
        add_nodes(cell, 1, inflation, 0, cv2)
        cell.single = omega >= 0
    elif c:
        # The count is Poisson at a product of two gamma variables: integrate over the narrower one.
        add_mixture(cell, m, max(min(cv2, a), 1e-18), inflation, 0, max(cv2, a))
    else:
        add_mixture(cell, m, cv2, inflation, a, 0)
    if omega < 0 and (not add_deflation(cell, m, cv2, omega, kink, a, c, 4.5) or cell.zero < 0):
        rescale, cell.zero = 1 / (1 - cell.zero), 0
        for j in range(cell.n):
            cell.weight[j] *= rescale
            cell.f[j] *= rescale
    if a > 0 or omega < 0:
        cell.law_mean, cell.law_cv2, cell.omega, cell.a, cell.c = m, cv2, omega, a, c
    finish(cell)

# The cell of a family over a gamma intensity with mean m and shape p, in x = log(lam/m).
from libc.math cimport ceil, exp, expm1, log, sqrt

from zmscd._core.family cimport log_f0
from zmscd._core.forecasting.cell cimport Cell, add_nodes, clear, finish, note_omega, zero_rate
from zmscd._core.marginal cimport LEGENDRE_W, LEGENDRE_X, intensity_at_rate
from zmscd._core.simd cimport (
    LANES, splat, vec, vexp, vexpm1, vkeep, vless, vload, vmin, vramp, vselect, vstore, vsum,
)
from zmscd._core.special cimport HALF_LOG_2PI, stirling_error

cdef enum:
    MAX_NODES = 1024
    MAX_PANELS = 96
    GAMMA_CAPACITY = MAX_NODES + 8 * MAX_PANELS + 64


cdef struct Gamma:
    double m, p
    double low, high  # the density of x is exp(−21) of its peak here
    double log_peak


cdef inline Gamma make_gamma(double m, double p) noexcept nogil:
    cdef Gamma g
    cdef double s = sqrt(42 / p)
    g.m, g.p = m, p
    g.low, g.high = -0.5 * s * s - min(s / (1 + 0.3 * s), 1), log(1 + s + 0.45 * s * s)
    g.log_peak = 0.5 * log(p) - HALF_LOG_2PI - stirling_error(p)
    return g


cdef inline vec density(const Gamma* g, vec x, vec* lam) noexcept nogil:
    cdef vec ratio = vexp(x), excess = vexpm1(x) if g.p > 1e4 else ratio - 1
    lam[0] = g.m * ratio
    return vexp(g.log_peak - g.p * (excess - x))


cdef inline double linear_below(const Gamma* g, double scale) noexcept nogil:
    """The x under which both the gamma law's exp(−βλ) and a function of λ/scale are as good as linear."""
    return log(1e-3 * min(scale / g.m, 1 / g.p))


cdef inline void add_mixture(Cell* cell, double m, double cv2, double omega, double d0, double d1) noexcept nogil:
    """Integrate f, with d = d0 + d1·lam, by the trapezoid rule, which is exact to 1e-7 with these steps."""
    cdef Gamma g = make_gamma(m, 1 / cv2)
    cdef double low = max(g.low, linear_below(&g, 1 / (1 + d1))), top = m * exp(0.6 * g.high)
    cdef double sharpness = top / (1 + d1 * top) if d0 == 0 else -log_f0(top, d0)
    cdef double step = 1.05 / sqrt(g.p + sharpness + 3), rest
    cdef double* weight = cell.weight + cell.n
    cdef double* lam = cell.lam + cell.n
    cdef int j, count
    cdef vec nodes, part, mass = splat(0)
    if g.high - low > MAX_NODES * step:
        # f is too narrow for so many nodes: widen it to their spacing, which moves the cdf by about 1e-5.
        step = (g.high - low) / MAX_NODES
        d1 += 0.5 * step * step
    count = <int>ceil((g.high - low) / step)
    for j from 0 <= j < count by LANES:
        part = step * density(&g, low + step * (vramp() + j), &nodes)
        part = vkeep(vless(vramp() + j, splat(count)), part)
        mass += part
        vstore(weight + j, part)
        vstore(lam + j, nodes)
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
    Cell* cell, int end, const Gamma* g, double low, double high, double d0, double d1,
) noexcept nogil:
    """Put Gauss-Legendre nodes on (low, high) from position `end` on, closer where the integrand bends more."""
    cdef double width, ratio
    cdef int i, _panel
    cdef vec nodes
    for _panel in range(MAX_PANELS // 2):
        if not high > low:
            break
        ratio = exp(high)
        width = 4.2 / sqrt(1 + g.p * max(ratio, 0.3) + 2 * g.m * ratio / (1 + 0.3 * d0 + d1 * g.m * ratio))
        width = (high - low) / ceil((high - low) / width) if high - low < 2 * width else width
        high -= width
        for i from 0 <= i < 8 by LANES:
            vstore(
                cell.weight + end + i,
                width * vload(LEGENDRE_W + i) * density(g, high + width * vload(LEGENDRE_X + i), &nodes),
            )
            vstore(cell.lam + end + i, nodes)
        end += 8
        high -= 1e-14 * width
    return end


cdef inline bint add_deflation(
    Cell* cell, double m, double cv2, double omega, double kink, double a, int c,
) noexcept nogil:
    """Add what a negative omega moves from 0 to the other counts: f times min(−ω, f(0)/(1 − f(0))).

    That fades once f(0) is small, so the nodes are few at any size of count. Return whether any zeros remain.
    """
    cdef Gamma g = make_gamma(m, 1 / cv2)
    cdef double d0 = 0 if c else a, d1 = a if c else 0, z
    cdef double scale = 1 / (1 + d1), low = max(g.low, linear_below(&g, min(scale, 30 * kink) if kink else scale))
    cdef double high = min(g.high, log(intensity_at_rate(20, a, c) / m))
    cdef double bend = min(max(log(kink / m), low), high)
    cdef int j, end = add_panels(cell, cell.n, &g, bend, high, d0, d1)
    cdef vec lam, d, rate, f0, positive, weight, moved = splat(0)
    end = add_panels(cell, end, &g, low, bend, d0, d1)
    if low > g.low:
        z = g.p * exp(low)
        cell.weight[end] = exp(g.log_peak + g.p * (1 + low) - z) / g.p * (1 + z / (g.p + 1) * (1 + z / (g.p + 2)))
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
    cdef double variance = m + v + a * (v + m * m if c else m), more
    cdef vec lam, weight, first = splat(0), second = splat(0)
    cdef int j
    if omega >= 0:
        cell.mean, cell.variance = (1 - omega) * m, (1 - omega) * (variance + omega * m * m)
        return
    clear(cell)
    add_deflation(cell, m, bounded_cv2(m, v), omega, kink, a, c)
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
    elif c:
        # The count is Poisson at a product of two gamma variables: integrate over the narrower one.
        add_mixture(cell, m, max(min(cv2, a), 1e-18), inflation, 0, max(cv2, a))
    else:
        add_mixture(cell, m, cv2, inflation, a, 0)
    if omega < 0 and (not add_deflation(cell, m, cv2, omega, kink, a, c) or cell.zero < 0):
        rescale, cell.zero = 1 / (1 - cell.zero), 0
        for j in range(cell.n):
            cell.weight[j] *= rescale
            cell.f[j] *= rescale
    if a > 0 or omega < 0:
        cell.law_mean, cell.law_cv2, cell.omega, cell.a, cell.c = m, cv2, omega, a, c
    finish(cell)

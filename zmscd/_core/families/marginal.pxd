# P(Y = y) averaged over a distribution of the intensity, by adaptive quadrature in x = log lam around the
# integrand's peak. It keeps its relative accuracy however far y is in the tail.
from libc.math cimport INFINITY, exp, fabs, fmax, fmin, log

from zmscd._core.families.modified cimport log_pmf, saturation_point
from zmscd._core.math.quadrature cimport LEGENDRE_W, LEGENDRE_X
from zmscd._core.processes.stationary cimport Stationary, log_density

cdef struct Integrand:
    Stationary stationary
    double y, omega, a, log_peak
    int family


cdef inline double log_integrand(const Integrand* g, double x) noexcept nogil:
    cdef double bounded = fmin(fmax(x, -300), 300), lam = exp(bounded)
    return log_density(&g.stationary, x) + log_pmf(g.y, lam, g.omega, g.a, g.family)


cdef inline double panel(const Integrand* g, double start, double width) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(8):
        total += LEGENDRE_W[i] * exp(fmin(log_integrand(g, start + width * LEGENDRE_X[i]) - g.log_peak, 50))
    return total * fabs(width)


cdef inline double refine(
    const Integrand* g, double start, double width, double whole, double tolerance, int depth,
) noexcept nogil:
    cdef double half = 0.5 * width, left = panel(g, start, half), right = panel(g, start + half, half)
    if depth == 0 or not fabs(left + right - whole) > tolerance:
        return left + right
    left = refine(g, start, half, left, tolerance, depth - 1)
    return left + refine(g, start + half, half, right, tolerance, depth - 1)


cdef inline double find_peak(Integrand* g, double low, double high, double* width) noexcept nogil:
    """Narrow a bracket by golden sections until the integrand is nearly level in it."""
    cdef double one = high - 0.618034 * (high - low), two = low + 0.618034 * (high - low)
    cdef double at_low = log_integrand(g, low), at_high = log_integrand(g, high)
    cdef double at_one = log_integrand(g, one), at_two = log_integrand(g, two)
    while high - low > 1e-13 * (1 + fabs(low)):
        if high - low < 4 and fmax(at_one, at_two) - fmin(at_low, at_high) < 2:
            break
        if at_one >= at_two and (at_one > -INFINITY or g.y == 0):  # a small lam can rule a count out
            high, at_high, two, at_two = two, at_two, one, at_one
            one = low + 0.618034 * (two - low)
            at_one = log_integrand(g, one)
        else:
            low, at_low, one, at_one = one, at_one, two, at_two
            two = high - 0.618034 * (high - one)
            at_two = log_integrand(g, two)
    g.log_peak, width[0] = fmax(at_one, at_two), high - low
    return one if at_one >= at_two else two


cdef inline double log_marginal(
    const Stationary* stationary, double y, double omega, double a, int family,
) noexcept nogil:
    cdef Integrand g
    cdef double centre = (
        stationary.location + (0 if stationary.lognormal else stationary.q * log(stationary.p))
    )
    cdef double kink = INFINITY, low, high, peak, first, x, width, step, total = 0
    cdef int side, _panel
    if y == 0 and omega > 0:
        return log(omega + (1 - omega) * exp(log_marginal(stationary, 0, 0, a, family)))
    if y == 0 and omega == -INFINITY:
        return -INFINITY
    g.stationary, g.y, g.omega, g.a, g.family = stationary[0], y, omega, a, family
    if omega < 0:
        kink = log(saturation_point(omega, a, family))
    low, high = fmin(centre, log(y + 1)) - 30, fmax(centre, log((y + 1) * (1 + fabs(a)))) + 8
    if y == 0 and kink < high:
        low, high = fmin(low, kink - 30), kink
    peak = find_peak(&g, low, high, &first)
    if g.log_peak == -INFINITY:
        return -INFINITY
    for side in range(-1, 2, 2):
        x, width = peak, 1.5 * first
        for _panel in range(100):
            step = side * width
            if 0 < side * (kink - x) < width:
                step = kink - x
            total += refine(&g, x, step, panel(&g, x, step), first * (1e-9 + 1e-14 * fabs(g.log_peak)), 8)
            x = kink if step == kink - x else x + step
            width *= 1.6
            if not log_integrand(&g, x) > g.log_peak - 30:
                break
    return fmin(g.log_peak + log(total), 0) if total > 0 else g.log_peak + log(first)

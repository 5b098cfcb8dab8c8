# Gamma-function relatives for x > 0. The C library's lgamma writes to a global, so threads cannot share it.
from libc.math cimport fabs, log, log1p

cdef extern from *:
    const double HALF_LOG_2PI "0.91893853320467274178"


cdef inline double stirling_series(double x) noexcept nogil:
    cdef double r = 1 / x, z = r * r
    return r * (1. / 12 - z * (1. / 360 - z * (1. / 1260 - z * (1. / 1680 - z * (1. / 1188)))))


cdef inline double log_gamma(double x) noexcept nogil:
    cdef double product = 1
    while x < 12:
        product *= x
        x += 1
    return (x - 0.5) * log(x) - x + HALF_LOG_2PI + stirling_series(x) - (log(product) if product != 1 else 0)


cdef inline double stirling_error(double x) noexcept nogil:
    """log Γ(x) less Stirling's (x − ½) log x − x + ½ log 2π."""
    if x >= 12:
        return stirling_series(x)
    return log_gamma(x) - (x - 0.5) * log(x) + x - HALF_LOG_2PI


cdef inline double digamma(double x) noexcept nogil:
    cdef double total = 0, z
    while x < 12:
        total -= 1 / x
        x += 1
    z = 1 / (x * x)
    return total + log(x) - 0.5 / x - z * (
        1. / 12 - z * (1. / 120 - z * (1. / 252 - z * (1. / 240 - z * (1. / 132))))
    )


cdef inline double deviance(double x, double m) noexcept nogil:
    """x log(x/m) − x + m, without cancellation where x is near m."""
    cdef double v = (x - m) / (x + m), z = v * v
    if fabs(v) < 0.03:
        return (x - m) * v + 2 * x * v * z * (1. / 3 + z * (1. / 5 + z * (1. / 7 + z * (1. / 9 + z / 11))))
    return x * log(x / m) - x + m


cdef inline double log1p_ratio(double x) noexcept nogil:
    """log(1 + x) / x, which is 1 at 0."""
    return log1p(x) / x if fabs(x) > 1e-8 else 1 - 0.5 * x


cdef inline double log_poisson_peak(double y) noexcept nogil:
    """y log y − y − log y!, the Poisson log pmf of y > 0 at the mean y."""
    return -stirling_error(y) - HALF_LOG_2PI - 0.5 * log(y)

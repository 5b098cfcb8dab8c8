# The law of a count y given its intensity lam. f is negative binomial with mean lam and variance
# lam·(1 + d), where d = a·lam^c; d = 0 is Poisson. omega is the zero modification.
from libc.math cimport INFINITY, exp, expm1, log, log1p

from zmscd._core.math.special cimport HALF_LOG_2PI, deviance, log1p_ratio, stirling_error


cdef inline double dispersion(double lam, double a, int c) noexcept nogil:
    return a * lam if c else a


cdef inline double log_f0(double lam, double d) noexcept nogil:
    return -lam * log1p_ratio(d)


cdef inline double log_f(double y, double lam, double d) noexcept nogil:
    """log f(y), in the saddle-point form that keeps its digits at any size of count."""
    cdef double r, mean, common
    if y == 0:
        return log_f0(lam, d)
    if lam <= 0:
        return -INFINITY
    common = -stirling_error(y) - HALF_LOG_2PI - 0.5 * log(y)
    if d < 1e-12:
        return common - deviance(y, lam)
    r = lam / d
    mean = (y + r) / (1 + d)
    return (
        common - deviance(y, mean * d) - deviance(r, mean)
        + stirling_error(y + r) - stirling_error(r) - 0.5 * log1p(y / r)
    )


cdef inline double positive_weight(double omega, double log_zero) noexcept nogil:
    """1 − omega, saturated so that P(0) >= 0: the factor of f(y) for y >= 1. `log_zero` is log f(0)."""
    cdef double positive
    if omega >= 0:
        return 1 - omega
    positive = -expm1(log_zero)
    if positive <= 0:
        return 1
    return 1 - omega if (1 - omega) * positive < 1 else 1 / positive


cdef inline double log_pmf(double y, double lam, double omega, double d) noexcept nogil:
    cdef double log_zero = log_f0(lam, d), zero
    if y > 0:
        return log(positive_weight(omega, log_zero)) + log_f(y, lam, d)
    if omega == 0 or lam <= 0:
        return log_zero
    if omega == -INFINITY:
        return -INFINITY
    zero = omega + (1 - omega) * exp(log_zero)
    return log(zero) if zero > 0 else -INFINITY

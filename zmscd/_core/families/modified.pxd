# Zero modification, for every family: P(0) = ω + (1 − ω)·f(0), and P(k) = (1 − ω)·f(k) for k >= 1.
# A negative ω saturates where it would remove more zeros than f has, and the count is zero-truncated there.
from libc.math cimport INFINITY, exp, expm1, log, log1p

from zmscd._core.families.dispatch cimport (
    draw, draw_positive, f_moments, intensity_at_rate, log_f, zero_rates,
)
from zmscd._core.families.interface cimport CountMoments
from zmscd._core.math.draws cimport Random, uniform
from zmscd._core.math.simd cimport splat, vec, vexp, vexpm1, vload, vmax, vmin, vstore


cdef inline double saturation_point(double omega, double a, int family) noexcept nogil:
    """The lam past which a negative omega leaves no zeros."""
    return intensity_at_rate(log1p(-1 / omega), a, family)


cdef inline double positive_weight(double omega, double log_zero) noexcept nogil:
    """1 − omega, saturated: the factor of f(y) for y >= 1. `log_zero` is log f(0)."""
    cdef double positive
    if omega >= 0:
        return 1 - omega
    positive = -expm1(log_zero)
    if positive <= 0:
        return 1
    return 1 - omega if (1 - omega) * positive < 1 else 1 / positive


cdef inline void modify(double omega, vec rate, vec* weight, vec* zero) noexcept nogil:
    """Set `positive_weight` and P(0) from rate = −log f(0)."""
    cdef vec positive
    if omega >= 0:
        weight[0], zero[0] = splat(1 - omega), omega + (1 - omega) * vexp(-rate)
        return
    positive = vmax(-vexpm1(-rate), splat(1e-280))
    weight[0] = vmin(1 / positive, splat(1 - omega))
    zero[0] = vmax(vexp(-rate) + omega * positive, splat(0))


cdef inline double log_pmf(double y, double lam, double omega, double a, int family) noexcept nogil:
    cdef double log_zero = log_f(0, lam, a, family) if y == 0 or omega < 0 else 0, zero
    if y > 0:
        return log(positive_weight(omega, log_zero)) + log_f(y, lam, a, family)
    if omega == 0 or lam <= 0:
        return log_zero
    if omega == -INFINITY:
        return -INFINITY
    zero = omega + (1 - omega) * exp(log_zero)
    return log(zero) if zero > 0 else -INFINITY


cdef inline CountMoments modified_moments(vec lam, double omega, double a, int family) noexcept nogil:
    """`variance_by_a` is that at a fixed weight, so it is incomplete where omega saturates."""
    cdef CountMoments f = f_moments(lam, a, family)
    cdef double rate[8]
    cdef vec w = splat(1 - omega), e = omega * f.mean, zero, mean
    if omega < 0:
        vstore(rate, lam)
        zero_rates(rate, 1, a, family, rate)
        modify(omega, vload(rate), &w, &zero)
        e = f.mean * vmax(-w * vexp(-vload(rate)), splat(max(omega, -1e280)))
    # e = ωλ with ω saturated, which stays finite where ω does not.
    mean = w * f.mean
    return CountMoments(
        mean, vmax(w * f.variance + mean * e, splat(0)),
        w * (f.third + 3 * f.variance * e) + mean * e * (e - mean),
        vmax(
            w * (f.fourth + e * (4 * f.third + 6 * f.variance * e))
            + mean * e * (e * (e - mean) + mean * mean),
            splat(0),
        ),
        w * f.variance_by_a,
    )


cdef inline double draw_count(Random* rng, double lam, double omega, double a, int family) noexcept nogil:
    cdef double log_zero
    if lam <= 0 or (omega > 0 and uniform(rng) < omega):
        return 0
    if omega >= 0:
        return draw(rng, lam, a, family)
    log_zero = log_f(0, lam, a, family)
    if uniform(rng) >= -positive_weight(omega, log_zero) * expm1(log_zero):
        return 0
    return draw_positive(rng, lam, a, family, log_zero)

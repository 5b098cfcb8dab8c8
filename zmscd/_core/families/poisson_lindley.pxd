# Sankaran's Poisson-Lindley family, which has no parameter a. It is Poisson at x·G, where G is gamma with the
# shape 1 with probability 1/(1 + x), and else with the shape 2. x is the inverse of the usual θ:
#     f(k) = x^k·(1 + (k + 2)x)/(1 + x)^(k + 3),   λ = x(1 + 2x)/(1 + x).
from libc.math cimport exp, log1p

from zmscd._core.families.interface cimport (
    CountMoments, Family, Terms, intensities_at, mixed_poisson_moments, store_scores,
)
from zmscd._core.math.draws cimport Random, gamma, poisson, uniform
from zmscd._core.math.simd cimport LANES, lane, splat, vec, vless, vlog1p, vselect, vsqrt, vstore


cdef inline vec scale_at(vec lam) noexcept nogil:
    """x."""
    cdef vec root = vsqrt(1 + lam * (6 + lam))
    return vselect(vless(lam, splat(1)), 2 * lam / (1 - lam + root), 0.25 * (lam - 1 + root))


cdef inline void log_pmf(double y, const double* lam, int n, double a, Terms out) noexcept nogil:
    cdef vec x, value, share, by_log_x
    cdef int j
    for j from 0 <= j < n by LANES:
        x = scale_at(intensities_at(lam, j))
        value = vlog1p((y + 2) * x) - 3 * vlog1p(x)
        vstore(out.log_f + j, value - y * vlog1p(1 / x) if y else value)
        if out.by_a != NULL:
            share = 1 / (1 + x)
            by_log_x = (y - 3 * x) * share + (y + 2) * x / (1 + (y + 2) * x)
            store_scores(out, j, by_log_x / (share + 2 * x / (1 + 2 * x)), splat(0))


cdef inline CountMoments moments(vec lam, double a) noexcept nogil:
    """The cumulants of x·G are (r − 1)!·(2x^r − v^r), with v = x/(1 + x)."""
    cdef vec x = scale_at(lam), v = x / (1 + x), x2 = x * x, v2 = v * v
    return mixed_poisson_moments(
        lam, 2 * x2 - v2, 2 * (2 * x2 * x - v2 * v), 6 * (2 * x2 * x2 - v2 * v2), splat(0),
    )


cdef inline double tail(double k, double lam, double a) noexcept nogil:
    cdef double x = lane(scale_at(splat(lam)), 0)
    return (1 + (k + 1) * x / ((1 + x) * (1 + x))) * exp(-(k + 1) * log1p(1 / x))


cdef inline double draw(Random* rng, double lam, double a) noexcept nogil:
    cdef double x = lane(scale_at(splat(lam)), 0)
    return poisson(rng, x * gamma(rng, 1 if uniform(rng) * (1 + x) < 1 else 2))


cdef inline void describe(Family* family) noexcept nogil:
    family.log_pmf = log_pmf
    family.moments = moments
    family.tail = tail
    family.power, family.own_a = 1, 0.5  # the variance is between lam·(1 + lam/2) and lam·(1 + lam)

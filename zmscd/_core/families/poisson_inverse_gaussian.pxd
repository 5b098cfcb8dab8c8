# The Poisson-inverse Gaussian family: Poisson at lam·G, where G is inverse Gaussian with mean 1 and
# variance a. With s = √(1 + 2aλ), t = a/s and the Bessel function K,
#     f(k) = exp(−2λ/(1 + s)) · (λ/s)^k/k! · R,   R = K(k − ½, 1/t)/K(½, 1/t).
from libc.math cimport sqrt

from zmscd._core.families.interface cimport (
    CountMoments, Family, Terms, intensities_at, mixed_poisson_moments, store_scores,
)
from zmscd._core.math.draws cimport Random, normal, poisson, uniform
from zmscd._core.math.simd cimport LANES, splat, vec, vlog, vsqrt, vstore
from zmscd._core.math.special cimport log_gamma, log_poisson_peak


cdef inline vec log_small_count(double k, vec rate, vec t, vec* by_t) noexcept nogil:
    """Return log(rate^k·R) by K's recurrence, and set its derivative in t."""
    cdef vec before = splat(1), R = splat(1), slope_before = splat(0), slope = splat(0)
    cdef double i = 1
    while i < k:
        slope_before, slope = slope, slope_before + (2 * i - 1) * (R + t * slope)
        before, R = R, before + (2 * i - 1) * t * R
        i += 1
    by_t[0] = slope / R
    return k * vlog(rate) + vlog(R) if k > 1 else vlog(rate) if k else splat(0)


cdef inline vec log_large_count(double k, vec rate, vec t, vec* by_t) noexcept nogil:
    """The same less k·log k − k, by Debye's expansion of K, whose error is below 1e-9 from k = 16 on."""
    cdef double order = k - 0.5
    cdef vec w = order * t, q = vsqrt(1 + w * w), inverse = 1 / q, h = t * inverse
    cdef vec p = w * w * inverse * inverse
    cdef vec u1 = (5 * p - 3) * (1. / 24), u2 = (81 - p * (462 - 385 * p)) * (1. / 1152)
    cdef vec u3 = (-30375 + p * (369603 - p * (765765 - 425425 * p))) * (1. / 414720)
    cdef vec u4 = 4465125. - p * (94121676. - p * (349922430. - p * (446185740. - 185910725. * p)))
    cdef vec u5 = -1519035525. + p * (49286948607. - p * (284499769554. - p * (
        614135872350. - p * (566098157625. - 188699385875. * p)
    )))
    cdef vec series = (
        1 + h * (u1 + h * (u2 + h * (u3 + h * (u4 * (1 / 39813120.) + h * u5 * (1 / 6688604160.)))))
    )
    cdef vec slope = (5 * p - 1) * 0.125 + h * (
        (27 - p * (308 - 385 * p)) * (1. / 192)
        + h * (-10125 + p * (205335 - p * (595595 - 425425 * p))) * (1. / 46080)
    )
    by_t[0] = (
        splat(order * order) / (1 + q) + inverse * inverse * (inverse * slope / series - 0.5 * order * w)
    )
    return (
        k * vlog(rate * (w + q) * (1 / k)) + (k - order * w / (1 + q))
        + 0.5 * vlog(series * series * inverse / (w + q))
    )


cdef inline void log_pmf(double y, const double* lam, int n, double a, Terms out) noexcept nogil:
    cdef double constant = log_poisson_peak(y) if y >= 16 else -log_gamma(y + 1) if y > 1 else 0
    cdef vec mean, s, inverse, rate, t, by_t, zero_rate, value, by_log_s
    cdef int j
    for j from 0 <= j < n by LANES:
        mean = intensities_at(lam, j)
        s = vsqrt(1 + 2 * a * mean)
        inverse, zero_rate = 1 / s, 2 * mean / (1 + s)
        rate, t = mean * inverse, a * inverse
        value = log_large_count(y, rate, t, &by_t) if y >= 16 else log_small_count(y, rate, t, &by_t)
        vstore(out.log_f + j, value - zero_rate + constant)
        if out.by_a != NULL:
            by_log_s = -y - t * by_t
            store_scores(
                out, j, y - rate + by_log_s * rate * t,
                inverse * (0.5 * zero_rate * zero_rate + by_t + by_log_s * rate),
            )


cdef inline CountMoments moments(vec lam, double a) noexcept nogil:
    cdef vec d = a * lam
    return mixed_poisson_moments(lam, lam * d, 3 * lam * d * d, 15 * lam * d * d * d, lam * lam)


cdef inline double draw(Random* rng, double lam, double a) noexcept nogil:
    """G by the method of Michael, Schucany and Haas: one of two roots, which are each other's inverse."""
    cdef double z = normal(rng), half = 0.5 * a * z * z, root = 1 + half + sqrt(half * (2 + half))
    return poisson(rng, lam * root if uniform(rng) * (1 + root) < 1 else lam / root)


cdef inline void describe(Family* family) noexcept nogil:
    family.log_pmf = log_pmf
    family.moments = moments
    family.power = 1

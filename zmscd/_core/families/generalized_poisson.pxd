# Consul and Jain's generalized Poisson family, with the variance lam·(1 + a):
#     f(k) = θ·m^(k − 1)·exp(−m)/k!,   m = θ + δk,   θ = αλ,   δ = 1 − α,   α = 1/√(1 + a).
# With a < 0 the support ends before m reaches 0, and f is divided by its sum. No count with a small mean can
# be that under-dispersed, so α is cut to where δ = −θ/4, Consul's bound: there the sum is within 0.5% of 1.
from libc.math cimport exp, fmax, sqrt

from zmscd._core.families.interface cimport (
    IMPOSSIBLE, CountMoments, Family, Terms, intensities_at, store_scores,
)
from zmscd._core.math.draws cimport Random, poisson, uniform
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vexp, vkeep, vlargest, vless, vlog, vlog1p, vmask, vmax, vselect, vstore,
)
from zmscd._core.math.special cimport deviance, log_poisson_peak
from zmscd._core.math.vector_special cimport vdeviance

cdef struct Sums:
    # Over the formula's support: its sum less 1, and the sums of its derivatives in log θ and δ.
    vec excess, by_log_theta, by_delta
    vec powers[4]  # the sums of (k − lam)^1 to (k − lam)^4 times the formula


cdef inline double kink(double a) noexcept nogil:
    """The lam below which α is cut."""
    return fmax(4 - 4 * sqrt(1 + a), 0)


cdef inline vec alpha_at(vec lam, double a) noexcept nogil:
    return 1 / vmax(splat(sqrt(1 + a)), 1 - 0.25 * lam) if a < 0 else splat(1 / sqrt(1 + a))


cdef inline vec whole_power(vec x, int n) noexcept nogil:
    cdef vec result = x if n & 1 else splat(1)
    while n > 1:
        x, n = x * x, n >> 1
        if n & 1:
            result *= x
    return result


cdef inline bint sum_support(vec lam, vec alpha, bint with_powers, Sums* sums, vmask* summed) noexcept nogil:
    """Sum the formula in the `summed` lanes, whose support is too short for a sum of 1 to 12 digits."""
    cdef vec theta = alpha * lam, gap = vmax(alpha - 1, splat(1e-100)), length = theta / gap
    cdef vec m, factor, growth, term, slope
    cdef vmask inside
    cdef double longest
    cdef int i, k = 0
    if vlargest(-length) < -26:  # a short cut for the test below, since gap is at most 1
        return False
    summed[0] = vless(length * (1.1 - vlog(gap)), splat(28)) & vless(splat(1e-3), gap)
    length = vkeep(summed[0], length)
    longest = vlargest(length)
    if longest == 0:
        return False
    term, growth = vexp(-vkeep(summed[0], theta)), vexp(gap)
    factor = theta * term  # θ·exp(−m)/k!
    sums.excess, sums.by_log_theta, sums.by_delta = term - 1, -factor, splat(0)
    for i in range(4):
        sums.powers[i] = splat(0)
    while True:
        for i in range(4 if with_powers else 0):
            term *= k - lam
            sums.powers[i] += term
        k += 1
        if k >= longest:
            return True
        inside = vless(splat(k), length)
        m = vselect(inside, theta - <double>k * gap, splat(1))
        factor = vkeep(inside, factor * growth * (1. / k))
        slope = factor * whole_power(m, max(k - 2, 0))
        term = slope * m if k > 1 else slope
        slope = (k - 1.) * slope - term  # the term's derivative in m
        sums.excess += term
        sums.by_log_theta += term + theta * slope
        sums.by_delta += <double>k * slope


cdef inline void log_pmf(double y, const double* lam, int n, double a, Terms out) noexcept nogil:
    cdef double constant = log_poisson_peak(y) if y else 0
    cdef vec mean, alpha, theta, m, value, by_log_theta, by_delta, by_alpha
    cdef vmask possible, summed, cut
    cdef Sums sums
    cdef int j
    for j from 0 <= j < n by LANES:
        mean = intensities_at(lam, j)
        alpha = alpha_at(mean, a)
        theta = alpha * mean
        m = theta + y * (1 - alpha)
        cut = vless(mean, splat(kink(a)))
        m = vselect(cut, theta * (1 - 0.25 * y), m)
        possible = vless(splat(0), m)
        m = vselect(possible, m, theta)
        value = vlog(theta / m) - vdeviance(splat(y), m) + constant if y else -theta
        by_delta = splat(y - 1) / m - 1
        by_log_theta = 1 + theta * by_delta if y else -theta
        by_delta = y * by_delta
        if a < 0 and sum_support(mean, alpha, False, &sums, &summed):
            value -= vkeep(summed, vlog1p(sums.excess))
            by_log_theta -= vkeep(summed, sums.by_log_theta / (1 + sums.excess))
            by_delta -= vkeep(summed, sums.by_delta / (1 + sums.excess))
        vstore(out.log_f + j, vselect(possible, value, splat(IMPOSSIBLE)))
        if out.by_a != NULL:
            by_alpha = vkeep(possible, alpha * (by_log_theta - alpha * by_delta))  # times α²
            store_scores(
                out, j, vkeep(possible, by_log_theta) + vkeep(cut, 0.25 * mean * by_alpha),
                vkeep(~cut, -0.5 * alpha * by_alpha),
            )


cdef inline CountMoments moments(vec lam, double a) noexcept nogil:
    cdef vec alpha = alpha_at(lam, a), delta = 1 - alpha, ratio = 1 / (alpha * alpha), variance = lam * ratio
    cdef vec e, second, third, fourth
    cdef CountMoments out = CountMoments(
        lam, variance, variance * ratio * (1 + 2 * delta),
        variance * (ratio * ratio * (1 + delta * (8 + 6 * delta)) + 3 * variance),
        vkeep(~vless(lam, splat(kink(a))), lam),
    )
    cdef vmask summed
    cdef Sums sums
    if a < 0 and sum_support(lam, alpha, True, &sums, &summed):
        ratio = 1 / (1 + sums.excess)
        e, second = ratio * sums.powers[0], ratio * sums.powers[1]
        third, fourth = ratio * sums.powers[2], ratio * sums.powers[3]
        out.mean += vkeep(summed, e)
        out.variance = vselect(summed, second - e * e, out.variance)
        out.third = vselect(summed, third - e * (3 * second - 2 * e * e), out.third)
        out.fourth = vselect(summed, fourth - e * (4 * third - e * (6 * second - 3 * e * e)), out.fourth)
    return out


cdef inline double draw(Random* rng, double lam, double a) noexcept nogil:
    cdef double alpha = 1 / (fmax(sqrt(1 + a), 1 - 0.25 * lam) if a < 0 else sqrt(1 + a)), total = 0, k, m
    if a >= 0:
        # The size of a branching process with Poisson(θ) founders and Poisson(δ) children each.
        k = poisson(rng, alpha * lam)
        while k > 0:
            total += k
            k = poisson(rng, (1 - alpha) * k)
        return total
    while True:
        # f is below 1.25·α times the Poisson pmf with the same mean.
        k = poisson(rng, lam)
        m = alpha * lam + (1 - alpha) * k
        if m > 0 and 1.25 * m * uniform(rng) < lam * exp(deviance(k, lam) - deviance(k, m) if k else lam - m):
            return k


cdef inline void describe(Family* family) noexcept nogil:
    family.log_pmf = log_pmf
    family.moments = moments
    family.kink = kink
    family.lowest_a = -0.75  # δ is −1 there, past which the formula is far from a pmf

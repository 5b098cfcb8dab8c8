# The negative binomial family: the variance is lam·(1 + d), with d = a·lam^c, and d = 0 is Poisson.
# With r = lam/d, f(k) = Γ(k + r)/(Γ(r)·k!) · d^k/(1 + d)^(k + r). The functions that take d are also the
# closed forms of other kernels' fast paths.
from libc.math cimport (
    INFINITY, M_SQRT1_2, copysign, erfc, exp, expm1, fabs, floor, fmax, fmin, log1p, sqrt,
)

from zmscd._core.families.interface cimport (
    CountMoments, Family, Terms, intensities_at, mixed_poisson_moments, store_scores,
)
from zmscd._core.math.draws cimport Random, exponential, gamma, poisson, uniform
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vkeep, vless, vlog, vlog1p, vmask, vmax, vselect, vstore, vsum,
)
from zmscd._core.math.special cimport (
    HALF_LOG_2PI, deviance, log1p_ratio, log_gamma, log_poisson_peak, stirling_error,
)
from zmscd._core.math.vector_special cimport vdeviance, vdigamma_gap, vstirling


cdef inline double log_f0(double lam, double d) noexcept nogil:
    return -lam * log1p_ratio(d)


cdef inline double log_f(double y, double lam, double d) noexcept nogil:
    """log f(y), in the saddle-point form that keeps its digits at any size of count."""
    cdef double r, mean, common
    if y == 0:
        return log_f0(lam, d)
    if lam <= 0:
        return -INFINITY
    common = log_poisson_peak(y)
    if d < 1e-12:
        return common - deviance(y, lam)
    r = lam / d
    mean = (y + r) / (1 + d)
    return (
        common - deviance(y, mean * d) - deviance(r, mean)
        + stirling_error(y + r) - stirling_error(r) - 0.5 * log1p(y / r)
    )


cdef inline void ratio_terms(vec lam, vec d, vec* alpha, vec* beta) noexcept nogil:
    """f(k + 1)/f(k) = (alpha + k·beta)/(k + 1)."""
    cdef vec shrink = 1 / (1 + d)
    alpha[0], beta[0] = lam * shrink, d * shrink


cdef inline vec log_zero_count(vec lam, vec d, vec* by_d) noexcept nogil:
    """Return log f(0), and set its derivative in d."""
    cdef vmask small = vless(d, splat(1e-3))
    cdef vec inverse = 1 / vmax(d, splat(1e-3))
    cdef vec ratio = vselect(small, 1 - d * (0.5 - d * (1. / 3 - d * (0.25 - 0.2 * d))), vlog1p(d) * inverse)
    by_d[0] = lam * vselect(small, 0.5 - d * (2. / 3 - d * (0.75 - 0.8 * d)), (ratio - 1 / (1 + d)) * inverse)
    return -lam * ratio


cdef inline vec log_small_count(double k, vec lam, vec d, vec* by_d) noexcept nogil:
    """Return log f(k) + log k!, and set its derivative in d."""
    cdef vec result = log_zero_count(lam, d, by_d), top = lam + k * d, product = splat(1), slope = splat(0)
    cdef vec unit = 1 / top, factor
    cdef int i
    if k == 0:
        return result
    for i in range(1, <int>k):
        factor = (lam + <double>i * d) * unit
        slope = slope * factor + <double>i * product
        product *= factor
    by_d[0] += unit * slope / product - splat(k) / (1 + d)
    return result + vlog(lam * unit * product) + k * vlog(top / (1 + d))


cdef inline vec log_large_count(double k, vec lam, vec d, vec* by_d) noexcept nogil:
    """Return log f(k) less `log_poisson_peak`, for k >= 12, and set its derivative in d."""
    cdef vec near, far, r, share, v, ratio, log_ratio, tail, result, product, slope, shifted, log_shifted, z
    cdef vec gaps
    cdef vmask small
    cdef int j
    lam = vmax(lam, splat(1e-100))
    d = vmax(d, lam * 1e-40)
    near = d / lam
    r = lam / d
    far = 1 / (k + r)
    share = 1 / (1 + d)
    ratio = (1 + k * near) * share
    v = (k - lam) * share * near
    log_ratio = vlog(ratio)
    tail = vselect(
        vless(v * v, splat(1e-4)),
        v * v * (0.5 - v * (1. / 3 - v * (0.25 - v * (0.2 - v * (1. / 6 - v * (1. / 7)))))), v - log_ratio,
    )
    # r·tail is the deviance of r from (k + r)/(1 + d).
    result = vstirling(far) - vdeviance(splat(k), lam * ratio) - r * tail - 0.5 * vlog(1 + k * near)
    # The difference of ψ(x) − log x between k + r and r, with their common factor taken out.
    z = near * near + far * far
    gaps = k * near * far * (0.5 + (near + far) * (
        1. / 12 - z * (1. / 120) + (z * z - near * near * far * far) * (1. / 252)
    ))
    small = vless(r, splat(16))
    if vsum(vkeep(small, splat(1))) > 0:  # too small for the series, so go up by 8
        product = splat(1)
        slope = splat(0)
        for j in range(8):
            slope = slope * (r + <double>j) + product
            product = product * (r + <double>j)
        shifted = 1 / (r + 8)
        log_shifted = vlog(1 + 8 * near)
        z = vstirling(shifted) + (r + 7.5) * log_shifted - 8 + 8 * vlog(r) - vlog(product)
        result -= vselect(small, z, vstirling(near))
        z = vdigamma_gap(shifted) + log_shifted - slope / product
        gaps = vselect(small, vdigamma_gap(far) - z, gaps)
    else:
        result -= vstirling(near)
    by_d[0] = (tail - gaps) * r / d
    return result


cdef inline void log_pmf(double y, const double* lam, int n, double a, int c, Terms out) noexcept nogil:
    cdef double constant = log_poisson_peak(y) if y >= 12 else -log_gamma(y + 1) if y > 1 else 0
    cdef vec mean, d, by_d, value
    cdef int j
    for j from 0 <= j < n by LANES:
        mean = intensities_at(lam, j)
        d = a * mean if c else splat(a)
        value = log_large_count(y, mean, d, &by_d) if y >= 12 else log_small_count(y, mean, d, &by_d)
        vstore(out.log_f + j, value + constant)
        if out.by_a != NULL:
            value = (y - mean) / (1 + d)
            store_scores(out, j, value if c else value - d * by_d, mean * by_d if c else by_d)


cdef inline CountMoments moments(vec lam, double a, int c) noexcept nogil:
    cdef vec d = a * lam if c else splat(a)
    return mixed_poisson_moments(lam, lam * d, 2 * lam * d * d, 6 * lam * d * d * d, lam * lam if c else lam)


cdef inline double beta_fraction(double a, double b, double x, double gap) noexcept nogil:
    """The continued fraction in I_x(a, b) = x^a (1 − x)^b / B(a, b) / fraction; `gap` is a − (a + b)x."""
    cdef double value = a * (gap + 1) / (a + 1), up = value, down = 0, m = 0, s, top, bottom
    while m < 5000:
        m += 1
        s = x / (a + 2 * m - 1)
        top = (a + m - 1) * s * (a + b + m - 1) * s * m * (b - m)
        bottom = m + m * (b - m) * s + (a + m) * (gap + 1 + m * (2 - x)) / (a + 2 * m + 1)
        down = 1 / (bottom + top * down)
        up = bottom + top / up
        value *= up * down
        if not fabs(up * down - 1) > 1e-14:
            break
    return value


cdef inline double tail(double k, double lam, double d, double* next_f) noexcept nogil:
    """P(Y > k), with f(k + 1) in `next_f`, in a time that does not depend on the size of the counts."""
    cdef double n = k + 1, r, x, gap, w, skew
    next_f[0] = 0
    if k < 0 or (k < lam and (lam - k) * (lam - k) > 80 * lam * (1 + d)):
        return 1
    next_f[0] = exp(log_f(n, lam, d))
    if next_f[0] == 0:
        return k < lam
    d = fmax(d, 1e-13)
    r, x, gap = lam / d, d / (1 + d), (n - lam) / (1 + d)
    if fmin(n, r) > 1e4:
        # Lugannani and Rice's saddle-point formula, whose error is about 1e-9 here.
        w = copysign(sqrt(2 * (deviance(n, (n + r) * x) + deviance(r, (n + r) / (1 + d)))), gap)
        if fabs(w) > 0.003:
            skew = sqrt(n * r / (n + r)) / gap - 1 / w
        else:
            skew = (r - n) / (3 * sqrt(n * r * (n + r)))
        return 0.5 * erfc(w * M_SQRT1_2) + exp(-0.5 * w * w - HALF_LOG_2PI) * skew
    if gap > 2 * x - 1:
        return n * next_f[0] / beta_fraction(n, r, x, gap)
    return 1 - n * next_f[0] / beta_fraction(r, n, 1 / (1 + d), -gap)


cdef inline double intensity_at_rate(double rate, double a, int c) noexcept nogil:
    return expm1(fmin(a * rate, 200)) / a if c and a > 0 else rate / log1p_ratio(a)


cdef inline double draw(Random* rng, double lam, double d) noexcept nogil:
    return poisson(rng, lam if d <= 1e-14 else d * gamma(rng, lam / d))


cdef inline double draw_positive(Random* rng, double lam, double d, double log_zero) noexcept nogil:
    """A draw given that it is not 0, without rejection.

    f counts clusters of logarithmic size that arrive at the rate −log f(0) in one unit of time.
    Draw the first cluster, given that it comes, and add an ordinary count for the time that is left.
    """
    cdef double left = 1 - log1p(uniform(rng) * expm1(log_zero)) / log_zero, size = 1
    if d > 1e-14:
        size += floor(exponential(rng) / -log1p(-exp(-uniform(rng) * log1p(d))))
    return size + (draw(rng, lam * left, d) if left > 0 else 0)


cdef inline void linear_log_pmf(double y, const double* lam, int n, double a, Terms out) noexcept nogil:
    log_pmf(y, lam, n, a, 0, out)


cdef inline void quadratic_log_pmf(double y, const double* lam, int n, double a, Terms out) noexcept nogil:
    log_pmf(y, lam, n, a, 1, out)


cdef inline CountMoments linear_moments(vec lam, double a) noexcept nogil:
    return moments(lam, a, 0)


cdef inline CountMoments quadratic_moments(vec lam, double a) noexcept nogil:
    return moments(lam, a, 1)


cdef inline void describe(Family* family, int c) noexcept nogil:
    family.power = c
    if c:
        family.log_pmf = quadratic_log_pmf
        family.moments = quadratic_moments
    else:
        family.log_pmf = linear_log_pmf
        family.moments = linear_moments

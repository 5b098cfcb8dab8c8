# The unmodified pmf f of any family, by its code. Blocks are whole vectors, so their arrays must be padded to
# a multiple of LANES. The family is chosen once a block, outside the vector loop.
from libc.math cimport INFINITY, exp, expm1, fabs, fmax, fmin, log, sqrt

from zmscd._core.families cimport negative_binomial
from zmscd._core.families.interface cimport IMPOSSIBLE, CountMoments, Terms
from zmscd._core.families.table cimport family_of, is_negative_binomial, sampler_of
from zmscd._core.math.draws cimport Random, uniform
from zmscd._core.math.quadrature cimport LEGENDRE_W, LEGENDRE_X
from zmscd._core.math.simd cimport LANES, lane, splat, vec, vexp, vload, vstore, vsum

cdef struct Dispersion:
    double d0, d1  # the variance is about lam·(1 + d0 + d1·lam)


cdef inline int check_family(int family) except -1:
    if family_of(family).log_pmf == NULL:
        raise ValueError(f"{family} is not the code of a family.")
    return 0


cdef inline int dispersion_power(int family) noexcept nogil:
    return family_of(family).power


cdef inline double lowest_a(int family) noexcept nogil:
    return family_of(family).lowest_a


cdef inline double family_kink(double a, int family) noexcept nogil:
    """The lam at which f is not smooth, where a quadrature needs a panel's edge; 0 if there is none."""
    return family_of(family).kink(a) if family_of(family).kink != NULL else 0


cdef inline Dispersion rough_dispersion(double a, int family) noexcept nogil:
    a += family_of(family).own_a
    return Dispersion(0, a) if dispersion_power(family) else Dispersion(a, 0)


cdef inline void log_f_block(
    double y, const double* lam, int n, double a, int family, Terms out,
) noexcept nogil:
    family_of(family).log_pmf(y, lam, n, a, out)


cdef inline double log_f(double y, double lam, double a, int family) noexcept nogil:
    cdef double block[8]
    if is_negative_binomial(family):
        return negative_binomial.log_f(y, lam, a * lam if family else a)
    if lam <= 0:
        return -INFINITY if y else 0
    vstore(block, splat(lam))
    log_f_block(y, block, 1, a, family, Terms(&block[0], NULL, NULL))
    return block[0] if block[0] > IMPOSSIBLE else -INFINITY


cdef inline double zero_rate(double lam, double a, int family) noexcept nogil:
    """−log f(0)."""
    return -log_f(0, lam, a, family)


cdef inline void zero_rates(const double* lam, int n, double a, int family, double* out) noexcept nogil:
    cdef int j
    log_f_block(0, lam, n, a, family, Terms(out, NULL, NULL))
    for j from 0 <= j < n by LANES:
        vstore(out + j, -vload(out + j))


cdef inline double zero_rate_slope(double lam, double a, int family) noexcept nogil:
    """The derivative of −log f(0) in log lam."""
    cdef double block[3][8]
    if is_negative_binomial(family):
        return lam / (1 + a * lam) if family else zero_rate(lam, a, family)
    vstore(block[0], splat(lam))
    log_f_block(0, block[0], 1, a, family, Terms(&block[0][0], &block[1][0], &block[2][0]))
    return -block[1][0]


cdef inline double intensity_at_rate(double rate, double a, int family) noexcept nogil:
    """The lam at which −log f(0) is `rate`, by Newton's method on their logs."""
    cdef double block[3][8]
    cdef double lam = rate, move
    cdef int _iteration
    if is_negative_binomial(family):
        return negative_binomial.intensity_at_rate(rate, a, family)
    for _iteration in range(50 if rate > 1e-250 else 0):
        vstore(block[0], splat(lam))
        log_f_block(0, block[0], 1, a, family, Terms(&block[0][0], &block[1][0], &block[2][0]))
        move = log(-rate / block[0][0]) * block[0][0] / block[1][0]
        lam = fmin(lam * exp(move), 1e100)
        if not fabs(move) > 1e-8:
            break
    return lam


cdef inline CountMoments f_moments(vec lam, double a, int family) noexcept nogil:
    return family_of(family).moments(lam, a)


cdef inline void mixture_run(
    double first, int count, const double* lam, const double* weight, int n, double a, int family,
    double* out,
) noexcept nogil:
    """out[i] = Σ weight_j·f(first + i | lam_j). The weights that pad the last vector must be 0."""
    cdef double logs[64]
    cdef vec total
    cdef int i, j, start, size
    for i in range(count):
        total = splat(0)
        for start in range(0, n, 64):
            size = min(n - start, 64)
            log_f_block(first + i, lam + start, size, a, family, Terms(&logs[0], NULL, NULL))
            for j from 0 <= j < size by LANES:
                total += vload(weight + start + j) * vexp(vload(logs + j))
        out[i] = vsum(total)


cdef inline double summed_tail(double k, double lam, double a, int family) noexcept nogil:
    """P(Y > k): some terms as they are, and the rest as an integral by Euler and Maclaurin's formula."""
    cdef double sd = sqrt(lane(f_moments(splat(lam), a, family).variance, 0)), total = 0, x, width, part
    cdef double last[4]
    cdef double here, there
    cdef int i, _panel
    if k < lam and log_f(k, lam, a, family) < -40 - log(k + 2):
        return 1
    for i in range(48):
        last[i & 3] = exp(log_f(k + 1 + i, lam, a, family))
        total += last[i & 3]
        if k + i > lam and last[i & 3] <= 1e-14 * total:
            return total
    # The integral starts between the middle two of the last four terms.
    total += (last[2] - last[1]) * (1. / 24) - last[2] - last[3]
    total -= (last[3] - last[0] - 3 * (last[2] - last[1])) * (17. / 5760)
    x = k + 46.5
    here, width = log_f(x, lam, a, family), fmin(sd, 4 / (fabs(log(last[2] / last[1])) + 1e-100))
    for _panel in range(200):
        width, part = fmin(width, 0.7 * x), 0
        for i in range(8):
            part += LEGENDRE_W[i] * exp(log_f(x + width * LEGENDRE_X[i], lam, a, family))
        total += part * width
        x += width
        there = log_f(x, lam, a, family)
        if there < here and not exp(there) * x > 1e-13 * total:
            break
        here, width = there, width * fmin(4 / (fabs(there - here) + 1e-100), 1.5)
    return total


cdef inline double upper_tail(double k, double lam, double a, int family, double* next_f) noexcept nogil:
    """P(Y > k), with f(k + 1) in `next_f`, in a time that hardly depends on the size of the counts."""
    if is_negative_binomial(family):
        return negative_binomial.tail(k, lam, a * lam if family else a, next_f)
    next_f[0] = 0
    if k < 0 or lam <= 0:
        return k < 0
    next_f[0] = exp(log_f(k + 1, lam, a, family))
    if family_of(family).tail != NULL:
        return family_of(family).tail(k, lam, a)
    return fmin(fmax(summed_tail(k, lam, a, family), 0), 1)


cdef inline double draw(Random* rng, double lam, double a, int family) noexcept nogil:
    if is_negative_binomial(family):
        return negative_binomial.draw(rng, lam, a * lam if family else a)
    return sampler_of(family)(rng, lam, a)


cdef inline double draw_positive(
    Random* rng, double lam, double a, int family, double log_zero,
) noexcept nogil:
    """A draw given that it is not 0: by rejection, or by inversion where that would take long."""
    cdef double k = 0, left, term = 1
    if is_negative_binomial(family):
        return negative_binomial.draw_positive(rng, lam, a * lam if family else a, log_zero)
    if log_zero < -0.02:
        while k == 0:
            k = draw(rng, lam, a, family)
        return k
    left = uniform(rng)
    while left >= 0 and term > 1e-17:
        k += 1
        term = exp(log_f(k, lam, a, family)) / -expm1(log_zero)
        left -= term
    return k

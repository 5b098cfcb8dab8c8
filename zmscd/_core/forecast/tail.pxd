# The upper tail of f (family.pxd) in a time that does not depend on the size of the counts.
from libc.math cimport M_SQRT1_2, copysign, erfc, exp, fabs, fmax, fmin, sqrt

from zmscd._core.families.family cimport log_f
from zmscd._core.math.special cimport HALF_LOG_2PI, deviance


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


cdef inline double upper_tail(double k, double lam, double d, double* next_f) noexcept nogil:
    """P(Y > k) under f, with f(k + 1) in `next_f`."""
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

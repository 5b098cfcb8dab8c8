# One series as the exact filter sees it.
from libc.math cimport exp, fmax, fmin
from libc.stdint cimport int64_t

from zmscd._core.codes cimport MU, N_BASE, OMEGA

cdef struct Series:
    int64_t n
    const double* y  # NaN where missing
    const double* log_exposure  # or NULL
    const double* X  # n by k
    int k
    # ω may vary: each step's value is given, or is the logistic of Z·δ, where δ follows γ in theta.
    const double* omega  # or NULL
    const double* Z  # n by k_zero, with the intercept's column
    int k_zero
    # The filtered distribution of u at the step before the first, as points and weights; none for a
    # stationary start.
    int64_t n_before
    const double* u_before
    const double* w_before
    # For a forecast n is 0, and this is how large s will be.
    double coming_scale


cdef inline int n_columns(const Series* series) noexcept nogil:
    return N_BASE + series.k + series.k_zero


cdef inline bint omega_varies(const Series* series) noexcept nogil:
    return series.k_zero > 0 or series.omega != NULL


cdef inline bint steps_differ(const Series* series) noexcept nogil:
    """Whether equal counts at two steps can have different probabilities."""
    return is_scaled(series) or omega_varies(series)


cdef inline bint is_scaled(const Series* series) noexcept nogil:
    return series.k > 0 or series.log_exposure != NULL


cdef inline double level_at(const Series* series, const double* theta, int64_t t) noexcept nogil:
    """μ·s, by which z becomes the intensity."""
    cdef double log_scale = 0
    cdef int i
    if not is_scaled(series):
        return theta[<int>MU]
    if series.log_exposure != NULL:
        log_scale = series.log_exposure[t]
    for i in range(series.k):
        log_scale += series.X[t * series.k + i] * theta[<int>N_BASE + i]
    return theta[<int>MU] * exp(fmin(fmax(log_scale, -40), 40))


cdef inline double omega_at(const Series* series, const double* theta, int64_t t) noexcept nogil:
    """A varying ω is kept inside (0, 1), so that no count is impossible."""
    cdef double logit = 0
    cdef int i
    if series.omega != NULL:
        return fmin(fmax(series.omega[t], 1e-11), 1 - 1e-11)
    if series.k_zero == 0:
        return theta[<int>OMEGA]
    for i in range(series.k_zero):
        logit += series.Z[t * series.k_zero + i] * theta[<int>N_BASE + series.k + i]
    return 1 / (1 + exp(-fmin(fmax(logit, -25), 25)))

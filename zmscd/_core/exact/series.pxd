# One series as the exact filter sees it.
from libc.math cimport exp, fmax, fmin
from libc.stdint cimport int64_t

from zmscd._core.codes cimport MU, N_BASE

cdef struct Series:
    int64_t n
    const double* y  # NaN where missing
    const double* log_exposure  # or NULL
    const double* X  # n by k
    int k
    # The law of u at the step before the first, as points and weights; none for a stationary start.
    int64_t n_before
    const double* u_before
    const double* w_before
    # For a forecast n is 0, and this is how large s will be.
    double coming_scale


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

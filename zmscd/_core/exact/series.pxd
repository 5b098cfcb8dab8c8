# One series as the exact filter sees it.
from libc.math cimport exp, fmax, fmin
from libc.stdint cimport int64_t

from zmscd._core.blocks cimport (
    bounded_log_scale, coefficients_of, linear_predictor, omega_at_logit, row_width, zero_coefficients_of,
)
from zmscd._core.codes cimport MU, OMEGA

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
    return row_width(series.k + series.k_zero)


cdef inline bint omega_varies(const Series* series) noexcept nogil:
    return series.k_zero > 0 or series.omega != NULL


cdef inline bint steps_differ(const Series* series) noexcept nogil:
    """Whether equal counts at two steps can have different probabilities."""
    return is_scaled(series) or omega_varies(series)


cdef inline bint is_scaled(const Series* series) noexcept nogil:
    return series.k > 0 or series.log_exposure != NULL


cdef inline double level_at(const Series* series, const double* theta, int64_t t) noexcept nogil:
    """μ·s, by which z becomes the intensity."""
    cdef double log_scale
    if not is_scaled(series):
        return theta[<int>MU]
    log_scale = 0 if series.log_exposure == NULL else series.log_exposure[t]
    log_scale = linear_predictor(log_scale, series.X + t * series.k, coefficients_of(theta), series.k)
    return theta[<int>MU] * exp(bounded_log_scale(log_scale))


cdef inline double omega_at(const Series* series, const double* theta, int64_t t) noexcept nogil:
    cdef const double* delta = zero_coefficients_of(theta, series.k)
    if series.omega != NULL:
        return fmin(fmax(series.omega[t], 1e-11), 1 - 1e-11)
    if series.k_zero == 0:
        return theta[<int>OMEGA]
    return omega_at_logit(linear_predictor(0, series.Z + t * series.k_zero, delta, series.k_zero))

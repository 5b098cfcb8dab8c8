# What the estimating functions need of one row of parameters.
# Derivatives are rows of six in the order of Column, with log μ in the place of μ.
from libc.math cimport INFINITY, expm1, fabs, log, log1p, sqrt

from zmscd._core.codes cimport A, EXTRA, GAMMA_PAR, INVERSE_GAMMA, LOGNORMAL, MU, OMEGA, RHO, SHAPE
from zmscd._core.families.dispatch cimport Dispersion, dispersion_power, family_kink, rough_dispersion
from zmscd._core.families.modified cimport saturation_point
from zmscd._core.families.table cimport is_negative_binomial
from zmscd._core.processes.stationary cimport Stationary, lag_one_correlation, log_gamma_moment, stationary_of
from zmscd._core.math.simd cimport splat, vec, vless, vselect, vsqrt
from zmscd._core.math.special cimport HALF_LOG_2PI, digamma, stirling_error


cdef struct Model:
    double omega, mu, a
    int family
    bint negative_binomial  # or Poisson: the family that has closed forms and a recurrence here
    double d0, d1  # a count's variance is about λ·(1 + d0 + d1·λ)
    int power  # of λ in that variance's derivative in a, less 1
    int width  # derivatives are wanted in this many leading columns: 4, 5 with a, or 6 with the extra one
    double kink  # the intensity above which deflation is saturated
    double corner  # an intensity at which the family's own pmf has a kink, or 0
    bint gamma, lognormal
    bint quadratic  # whether the quadratic estimating function takes part
    bint closed  # a count's marginal pmf has a closed form
    double shape, p, q
    double cv, cv2, third, fourth  # the standard deviation, variance and raw moments of u/μ
    double r  # the lag-one correlation
    double d_cv2[6]
    double d_r[6]
    # Set by `prepare_density`. With x = log(u/μ), z = (x − centre)/spread is standard normal or log(G/p).
    double centre, spread, log_constant
    double bend  # 1 over the widest panel of a quadrature
    double gap, tilt_p, tilt_q  # ψ(p) − log p, and the derivatives of −centre


cdef inline double digamma_gap(double x) noexcept nogil:
    """ψ(x) − log x."""
    cdef double r = 1 / x, z = r * r
    if x < 30:
        return digamma(x) - log(x)
    return -0.5 * r - z * (1. / 12 - z * (1. / 120 - z * (1. / 252)))


cdef inline double log1p_tail(double v) noexcept nogil:
    """(v − log(1 + v)) / v²."""
    if v * v < 1e-4:
        return 0.5 - v * (1. / 3 - v * (0.25 - v * (0.2 - v * (1. / 6 - v * (1. / 7)))))
    return (v - log(1 + v)) / (v * v)


cdef inline double moment_by_p(double p, double s) noexcept nogil:
    """The derivative of `log_gamma_moment` in p."""
    return digamma_gap(p + s) - digamma_gap(p) - (s / p) * (s / p) * log1p_tail(s / p)


cdef inline double moment_by_s(double p, double s) noexcept nogil:
    return digamma_gap(p + s) + log1p(s / p)


cdef inline void set_power_moments(Model* model, double rho) noexcept nogil:
    """For the generalized gamma, where cv2 = expm1(f) and r·cv2 = expm1(g) with f, g sums of log moments."""
    cdef double p = model.p, q = model.q, cv2 = model.cv2, r = model.r
    cdef double first = log_gamma_moment(p, q), lift = (1 + r * cv2) / cv2
    cdef double near = moment_by_s(p, q), both = moment_by_s(p, q + rho * q), far = moment_by_s(p, rho * q)
    model.third = 1 + expm1(log_gamma_moment(p, 3 * q) - 3 * first)
    model.fourth = 1 + expm1(log_gamma_moment(p, 4 * q) - 4 * first)
    model.d_cv2[<int>SHAPE] = -p * p * (1 + cv2) * (moment_by_p(p, 2 * q) - 2 * moment_by_p(p, q))
    model.d_cv2[<int>EXTRA] = 2 * (1 + cv2) * (moment_by_s(p, 2 * q) - near)
    model.d_r[<int>RHO] = lift * q * (both - far)
    model.d_r[<int>SHAPE] = -r * model.d_cv2[<int>SHAPE] / cv2 - p * p * lift * (
        moment_by_p(p, q + rho * q) - moment_by_p(p, rho * q) - moment_by_p(p, q)
    )
    model.d_r[<int>EXTRA] = lift * ((1 + rho) * both - rho * far - near) - r * model.d_cv2[<int>EXTRA] / cv2


cdef inline void prepare_density(Model* model) noexcept nogil:
    cdef double p = model.p, q = model.q
    model.bend = 0.28 / min(1., fabs(q))
    if model.lognormal:
        model.centre, model.spread = -0.5 * model.shape, sqrt(model.shape)
        model.log_constant = -log(model.spread) - HALF_LOG_2PI
        return
    model.centre, model.spread, model.tilt_p, model.tilt_q = 0, q, 0, 0
    model.log_constant = 0.5 * log(p / (q * q)) - HALF_LOG_2PI - stirling_error(p)
    model.gap = digamma_gap(p)
    if not model.gamma:
        model.centre = -log_gamma_moment(p, q)
        model.tilt_p, model.tilt_q = moment_by_p(p, q), moment_by_s(p, q)


cdef inline bint has_gamma(int process, int width, const double* theta) noexcept nogil:
    if process == GAMMA_PAR:
        return width < 6 and theta[<int>EXTRA] == 1
    return process != LOGNORMAL and process != INVERSE_GAMMA


cdef inline bint is_poisson_gamma(int process, int family, int width, const double* theta) noexcept nogil:
    """No search changes the answer, since it rests on held parameters."""
    return width == 4 and theta[<int>A] == 0 and is_negative_binomial(family) and has_gamma(process, 4, theta)


cdef inline void make_model(
    Model* model, int process, int family, int width, const double* theta,
) noexcept nogil:
    cdef double shape = theta[<int>SHAPE], rho = theta[<int>RHO]
    cdef Dispersion dispersion = rough_dispersion(theta[<int>A], family)
    cdef Stationary stationary
    cdef int i
    model.omega, model.mu, model.a = theta[<int>OMEGA], theta[<int>MU], theta[<int>A]
    model.family, model.negative_binomial = family, is_negative_binomial(family)
    model.d0, model.d1, model.power = dispersion.d0, dispersion.d1, dispersion_power(family)
    model.width, model.shape, model.quadratic = width, shape, True
    model.lognormal = process == LOGNORMAL
    model.gamma = has_gamma(process, width, theta)
    model.closed = model.omega >= 0 and is_poisson_gamma(process, family, width, theta)
    for i in range(6):
        model.d_cv2[i], model.d_r[i] = 0, 0
    model.d_cv2[<int>SHAPE], model.d_r[<int>RHO] = 1, 1
    if model.gamma:
        model.p, model.q, model.cv2, model.r = 1 / shape, 1, shape, rho
        model.third = (1 + shape) * (1 + 2 * shape)
        model.fourth = model.third * (1 + 3 * shape)
    else:
        stationary = stationary_of(process, theta)
        model.p, model.q, model.cv2 = stationary.p, stationary.q, stationary.cv2
        model.r = lag_one_correlation(process, theta, &stationary)
        # These are the log-normal's. They only set weights, so they serve the inverse gamma too,
        # whose own may be infinite.
        model.third = (1 + model.cv2) * (1 + model.cv2) * (1 + model.cv2)
        model.fourth = model.third * model.third
        if model.lognormal:
            model.d_cv2[<int>SHAPE] = 1 + stationary.cv2
            model.d_r[<int>RHO] = shape * (model.r + 1 / stationary.cv2)
            model.d_r[<int>SHAPE] = (rho - model.r) / stationary.cv2 + model.r * (rho - 1)
        elif process == GAMMA_PAR:
            set_power_moments(model, rho)
    model.cv, model.kink = sqrt(model.cv2), INFINITY
    model.corner = family_kink(model.a, family)
    if model.omega < -1e-100:
        model.kink = saturation_point(model.omega, model.a, family)
    if not model.closed:
        prepare_density(model)


cdef inline vec settled_variance(vec signal, vec r) noexcept nogil:
    """Where a Kalman filter's predicted variance settles, for an AR(1) of variance `signal` in unit noise."""
    cdef vec rest = 1 - r * r, half = 0.5 * rest * (1 - signal), root = vsqrt(half * half + rest * signal)
    return vselect(vless(half, splat(0)), root - half, rest * signal / (root + half))


cdef inline bint is_poisson(const Model* model) noexcept nogil:
    return model.negative_binomial and model.a == 0 and model.width == 4


cdef inline bint deflated(const Model* model) noexcept nogil:
    return model.kink < INFINITY

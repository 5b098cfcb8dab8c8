# The stationary law of u. It is log-normal, or exp(location)·G^q with G ~ Gamma(p, 1):
# q = 1 is the gamma law and q = −1 the inverse gamma.
from libc.math cimport expm1, log, log1p, sqrt

from zmscd._core.codes cimport EXTRA, GAMMA_PAR, INVERSE_GAMMA, LOGNORMAL, MU, RHO, SHAPE
from zmscd._core.math.special cimport HALF_LOG_2PI, stirling_error


cdef struct Law:
    bint lognormal
    double p, q
    double location, sdlog  # under the log-normal law, the mean and standard deviation of log u
    double mu, cv2  # the mean, and the variance over its square


cdef inline double log_gamma_moment(double p, double s) noexcept nogil:
    """log E (G/p)^s for G ~ Gamma(p, 1), accurate also for a huge p."""
    return (p + s - 0.5) * log1p(s / p) - s + stirling_error(p + s) - stirling_error(p)


cdef inline Law make_law(int process, const double* theta) noexcept nogil:
    cdef Law law
    law.lognormal = process == LOGNORMAL
    law.mu, law.cv2 = theta[<int>MU], theta[<int>SHAPE]
    law.p, law.q, law.sdlog = 1 / theta[<int>SHAPE], 1, 0
    if law.lognormal:
        law.sdlog, law.cv2 = sqrt(theta[<int>SHAPE]), expm1(theta[<int>SHAPE])
        law.location = log(law.mu) - 0.5 * theta[<int>SHAPE]
    elif process == INVERSE_GAMMA:
        law.p, law.q = law.p + 2, -1
        law.location = log(law.mu * (law.p - 1))
    elif process == GAMMA_PAR and theta[<int>EXTRA] != 1:
        law.q = theta[<int>EXTRA]
        law.cv2 = expm1(log_gamma_moment(law.p, 2 * law.q) - 2 * log_gamma_moment(law.p, law.q))
        law.location = log(law.mu) - log_gamma_moment(law.p, law.q) - law.q * log(law.p)
    else:
        law.location = log(law.mu / law.p)
    return law


cdef inline double log_density(const Law* law, double x) noexcept nogil:
    """The log density of x = log u."""
    cdef double z
    if law.lognormal:
        z = (x - law.location) / law.sdlog
        return -0.5 * z * z - log(law.sdlog) - HALF_LOG_2PI
    z = (x - law.location) / law.q - log(law.p)
    return (
        -law.p * (expm1(z) - z) + 0.5 * log(law.p / (law.q * law.q)) - HALF_LOG_2PI - stirling_error(law.p)
    )


cdef inline double lag_one_correlation(int process, const double* theta, const Law* law) noexcept nogil:
    """Corr(u_t, u_t+1). It is ρ, except where ρ acts on log u and the ACF of u is not geometric."""
    cdef double rho = theta[<int>RHO], p = law.p, q = law.q
    if law.lognormal:
        return expm1(rho * law.sdlog * law.sdlog) / law.cv2
    if process == GAMMA_PAR and q != 1:
        return expm1(
            log_gamma_moment(p, q + rho * q) - log_gamma_moment(p, rho * q) - log_gamma_moment(p, q)
        ) / law.cv2
    return rho

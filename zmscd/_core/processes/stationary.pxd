# The stationary distribution of u. It is log-normal, or exp(location)·G^q with G ~ Gamma(p, 1):
# q = 1 is the gamma distribution and q = −1 the inverse gamma.
from libc.math cimport expm1, log, log1p, sqrt

from zmscd._core.codes cimport EXTRA, GAMMA_PAR, INVERSE_GAMMA, LOGNORMAL, MU, RHO, SHAPE
from zmscd._core.math.special cimport HALF_LOG_2PI, stirling_error


cdef struct Stationary:
    bint lognormal
    double p, q
    double location, sdlog  # under the log-normal distribution, the mean and standard deviation of log u
    double mu, cv2  # the mean, and the variance over its square


cdef inline int check_process(int process) except -1:
    if 0 <= process <= LOGNORMAL:  # codes are never withdrawn, and the list takes microseconds
        return 0
    from zmscd._core.codes import Process
    if process not in list(Process):
        raise ValueError(f"{process} is not the code of a process.")
    return 0


cdef inline double log_gamma_moment(double p, double s) noexcept nogil:
    """log E (G/p)^s for G ~ Gamma(p, 1), accurate also for a huge p."""
    return (p + s - 0.5) * log1p(s / p) - s + stirling_error(p + s) - stirling_error(p)


cdef inline Stationary stationary_of(int process, const double* theta) noexcept nogil:
    cdef Stationary stationary
    cdef double p, q
    stationary.lognormal = process == LOGNORMAL
    stationary.mu, stationary.cv2 = theta[<int>MU], theta[<int>SHAPE]
    stationary.p, stationary.q, stationary.sdlog = 1 / theta[<int>SHAPE], 1, 0
    if stationary.lognormal:
        stationary.sdlog, stationary.cv2 = sqrt(theta[<int>SHAPE]), expm1(theta[<int>SHAPE])
        stationary.location = log(stationary.mu) - 0.5 * theta[<int>SHAPE]
    elif process == INVERSE_GAMMA:
        stationary.p, stationary.q = stationary.p + 2, -1
        stationary.location = log(stationary.mu * (stationary.p - 1))
    elif process == GAMMA_PAR and theta[<int>EXTRA] != 1:
        p, q = stationary.p, theta[<int>EXTRA]
        stationary.q, stationary.cv2 = q, expm1(log_gamma_moment(p, 2 * q) - 2 * log_gamma_moment(p, q))
        stationary.location = log(stationary.mu) - log_gamma_moment(p, q) - q * log(p)
    else:
        stationary.location = log(stationary.mu / stationary.p)
    return stationary


cdef inline double log_density(const Stationary* stationary, double x) noexcept nogil:
    """The log density of x = log u."""
    cdef double z, p = stationary.p, q = stationary.q
    if stationary.lognormal:
        z = (x - stationary.location) / stationary.sdlog
        return -0.5 * z * z - log(stationary.sdlog) - HALF_LOG_2PI
    z = (x - stationary.location) / q - log(p)
    return -p * (expm1(z) - z) + 0.5 * log(p / (q * q)) - HALF_LOG_2PI - stirling_error(p)


cdef inline double lag_one_correlation(
    int process, const double* theta, const Stationary* stationary,
) noexcept nogil:
    """Corr(u_t, u_t+1). It is ρ, except where ρ acts on log u and the ACF of u is not geometric."""
    cdef double rho = theta[<int>RHO], p = stationary.p, q = stationary.q
    if stationary.lognormal:
        return expm1(rho * stationary.sdlog * stationary.sdlog) / stationary.cv2
    if process == GAMMA_PAR and q != 1:
        return expm1(
            log_gamma_moment(p, q + rho * q) - log_gamma_moment(p, rho * q) - log_gamma_moment(p, q)
        ) / stationary.cv2
    return rho

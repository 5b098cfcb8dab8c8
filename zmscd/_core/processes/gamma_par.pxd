# G' = G^ρ·V at unit rate, where E V^s = Γ(p + s)/Γ(p + ρs). Those are the moments of
# Beta(ρp, (1 − ρ)p)^ρ·Gamma(1 + p(1 − ρ))^(1 − ρ)·B(U), where B = A^−(1 − ρ) for Kanter's function A,
# and U on (0, π) has a density proportional to B^p.
from libc.math cimport M_PI, exp, fabs, fmax, log, log1p, sin, sqrt

from zmscd._core.math.draws cimport Random, exponential, log_of_gamma, normal, uniform
from zmscd._core.processes.stationary cimport Law


cdef inline double log_sinc(double x) noexcept nogil:
    cdef double z = x * x
    if x < 0.05:
        return -z * (1. / 6 + z * (1. / 180 + z * (1. / 2835 + z / 37800)))
    return log(sin(x) / x)


cdef inline double log_of_kanter(Random* rng, double p, double rho) noexcept nogil:
    """Draw log B(U) by rejection: B(x)/B(0) lies below both 1 and exp(−ρ(1 − ρ)x²/2)."""
    cdef double precision = p * rho * (1 - rho), x, envelope, log_ratio
    while True:
        if precision < 0.16:
            x, envelope = M_PI * uniform(rng), 0
        else:
            x = fabs(normal(rng)) / sqrt(precision)
            envelope = -0.5 * precision * x * x
        if x < M_PI:
            log_ratio = log_sinc(x) - rho * log_sinc(rho * x) - (1 - rho) * log_sinc((1 - rho) * x)
            if p * log_ratio - envelope >= -exponential(rng):
                return log_ratio - rho * log(rho) - (1 - rho) * log1p(-rho)


cdef inline double step(Random* rng, const Law* law, double rho, double extra, double x) noexcept nogil:
    cdef double p = law.p, log_G = (x - law.location) / law.q
    cdef double odds = log_of_gamma(rng, (1 - rho) * p), log_V
    odds -= log_of_gamma(rng, rho * p)
    log_V = -rho * (fmax(odds, 0) + log1p(exp(-fabs(odds))))
    log_V += (1 - rho) * log_of_gamma(rng, 1 + p * (1 - rho))
    log_V += log_of_kanter(rng, p, rho)
    return law.location + law.q * (rho * log_G + log_V)

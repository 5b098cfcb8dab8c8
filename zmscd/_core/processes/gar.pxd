from zmscd._core.math.draws cimport Random, gamma, poisson
from zmscd._core.processes.stationary cimport Law


cdef inline double step(Random* rng, const Law* law, double rho, double extra, double u) noexcept nogil:
    """ρu + Gamma(K, rate β/ρ), where K is negative binomial with size p and success probability ρ."""
    cdef double K = poisson(rng, gamma(rng, law.p) * (1 - rho) / rho)
    return rho * (u + gamma(rng, K) * law.mu / law.p)

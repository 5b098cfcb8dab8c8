from zmscd._core.math.draws cimport Random, gamma
from zmscd._core.processes.stationary cimport Law


cdef inline double step(Random* rng, const Law* law, double rho, double extra, double u) noexcept nogil:
    """law.p is ν, the scale is b = μ(ν − 1), and ρ = α/(ν + α − 1)."""
    cdef double alpha = rho * (law.p - 1) / (1 - rho), z = u * gamma(rng, alpha)
    return (law.mu * (law.p - 1) + z) / gamma(rng, law.p + alpha)

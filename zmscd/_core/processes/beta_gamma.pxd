from zmscd._core.math.draws cimport Random, beta, gamma
from zmscd._core.processes.stationary cimport Law


cdef inline double step(Random* rng, const Law* law, double rho, double extra, double u) noexcept nogil:
    cdef double renewed = law.p * (1 - rho), kept = beta(rng, law.p * rho, renewed)
    return kept * u + gamma(rng, renewed) * law.mu / law.p

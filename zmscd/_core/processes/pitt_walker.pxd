from zmscd._core.math.draws cimport Random, gamma, poisson
from zmscd._core.processes.stationary cimport Law


cdef inline double step(Random* rng, const Law* law, double rho, double extra, double u) noexcept nogil:
    cdef double scale = (1 - rho) * law.mu / law.p
    return scale * gamma(rng, law.p + poisson(rng, rho * u / scale))

from libc.math cimport sqrt

from zmscd._core.math.draws cimport Random, normal
from zmscd._core.processes.stationary cimport Law


cdef inline double step(Random* rng, const Law* law, double rho, double extra, double x) noexcept nogil:
    return law.location + rho * (x - law.location) + law.sdlog * sqrt(1 - rho * rho) * normal(rng)

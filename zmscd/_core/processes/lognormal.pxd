from libc.math cimport sqrt

from zmscd._core.draws cimport Random, normal
from zmscd._core.law cimport Law


cdef inline double step(Random* rng, const Law* law, double rho, double extra, double x) noexcept nogil:
    return law.location + rho * (x - law.location) + law.sdlog * sqrt(1 - rho * rho) * normal(rng)

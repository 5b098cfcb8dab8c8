# log z is a Gaussian AR(1). Its density is smooth, so it is sampled at the nodes.
from libc.math cimport M_SQRT1_2, erfc, log, sqrt

from zmscd._core.exact.lattice cimport Lattice
from zmscd._core.exact.rules cimport vdensity
from zmscd._core.exact.step cimport Step
from zmscd._core.simd cimport LANES, vec, vload, vstore
from zmscd._core.special cimport HALF_LOG_2PI


cdef inline double tail(double distance) noexcept nogil:
    return 0.5 * erfc(M_SQRT1_2 * distance) if distance < 8 else 0


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    cdef const Lattice* lattice = step.lattice
    cdef double centre = step.law.location + step.rho * (log(z) - step.law.location)
    cdef double precision = 1 / (step.law.sdlog * sqrt(1 - step.rho * step.rho))
    cdef int j, last = lattice.size - 1
    cdef vec distance
    for j from 0 <= j < lattice.size by LANES:
        distance = (vload(lattice.log_z + j) - centre) * precision
        vstore(
            weights + j,
            precision * vload(lattice.width + j) * vdensity(-0.5 * distance * distance - HALF_LOG_2PI),
        )
    weights[0] += tail((centre - lattice.log_z[0] + 0.5 * lattice.width[0]) * precision)
    weights[last] += tail((lattice.log_z[last] + 0.5 * lattice.width[last] - centre) * precision)

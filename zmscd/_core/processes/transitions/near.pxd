# z' = η + b·z with probability α, else η; η mixes two exponential laws, with means 1 and (1 − α)b.
from libc.math cimport fmax, pow

from zmscd._core.exact.lattice cimport deposit, root_spacing, sharpen
from zmscd._core.exact.rules cimport gamma_rule
from zmscd._core.exact.step cimport Step


cdef inline void prepare(Step* step) noexcept nogil:
    cdef double small = fmax(pow(step.rho, step.extra) - step.rho, 1e-12)
    gamma_rule(&step.one, 1, 1, root_spacing(step.lattice), step.lattice.layout.depth)
    gamma_rule(&step.other, 1, 1 / small, root_spacing(step.lattice), step.lattice.layout.depth)


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    cdef double b = pow(step.rho, step.extra), alpha = step.rho / b, wide = (1 - b) / (1 - b + step.rho)
    cdef double shift, mass
    cdef int kept
    for kept in range(2):
        shift, mass = (b * z, alpha) if kept else (0., 1 - alpha)
        if mass != 0:
            deposit(step.lattice, &step.one, shift, 1, mass * wide, step.heap)
            deposit(step.lattice, &step.other, shift, 1, mass * (1 - wide), step.heap)
    sharpen(step.lattice, step.heap, weights)

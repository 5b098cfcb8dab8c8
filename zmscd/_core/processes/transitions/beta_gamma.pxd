# z' = B·z + G with B ~ Beta(pρ, p(1 − ρ)) and G ~ Gamma(p(1 − ρ), rate p).
from libc.math cimport sqrt

from zmscd._core.exact.lattice cimport Lattice, root_spacing
from zmscd._core.exact.rules cimport beta_rule, gamma_rule
from zmscd._core.exact.step cimport Step, prepare_middle, two_stages


cdef inline void prepare(Step* step) noexcept nogil:
    cdef const Lattice* lattice = step.lattice
    cdef double p = step.law.p, spacing = root_spacing(lattice), top = lattice.z[lattice.size - 1]
    beta_rule(&step.one, p, step.rho, spacing / sqrt(top), lattice.layout.depth)
    gamma_rule(&step.other, p * (1 - step.rho), p, spacing, lattice.layout.depth)
    prepare_middle(step, step.one.x[0] * lattice.z[0], step.one.x[step.one.size - 1] * top)


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    two_stages(step, 0, z, True, weights)

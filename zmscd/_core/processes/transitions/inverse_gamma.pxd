# z' = (1 − ρ + ρz·G/α)·(ν + α − 1)/H with G ~ Gamma(α, 1), H ~ Gamma(ν + α, 1) and α = ρ(ν − 1)/(1 − ρ).
from libc.math cimport fmin, log

from zmscd._core.exact.lattice cimport Lattice, Rule, log_spacing
from zmscd._core.exact.rules cimport log_gamma_rule, pad
from zmscd._core.exact.step cimport Step, prepare_middle, two_stages


cdef inline void prepare(Step* step) noexcept nogil:
    cdef const Lattice* lattice = step.lattice
    cdef Rule* rule = &step.other
    cdef double rho = step.rho, alpha = rho * (step.law.p - 1) / (1 - rho), shape = step.law.p + alpha
    cdef double top = lattice.z[lattice.size - 1], depth = 2 * lattice.layout.depth
    cdef int i, j
    log_gamma_rule(&step.one, alpha, log_spacing(lattice), depth, log(1e-6 * (1 - rho) / (rho * top)))
    log_gamma_rule(rule, shape, log_spacing(lattice), depth, -60)
    for i in range(rule.size):
        rule.x[i] = (shape - 1) / (shape * rule.x[i]) if i else 1e100
    for i in range(rule.size // 2):
        j = rule.size - 1 - i
        rule.x[i], rule.x[j], rule.w[i], rule.w[j] = rule.x[j], rule.x[i], rule.w[j], rule.w[i]
    pad(rule)
    prepare_middle(
        step, 1 - rho + rho * lattice.z[0] * step.one.x[1],
        1 - rho + top * fmin(rho * step.one.x[step.one.size - 1], 4),
    )


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    two_stages(step, 1 - step.rho, step.rho * z, False, weights)

# z' = (1 − ρ + ρz·G/α)·(ν + α − 1)/H with G ~ Gamma(α, 1), H ~ Gamma(ν + α, 1) and α = ρ(ν − 1)/(1 − ρ).
from libc.math cimport fmin, log

from zmscd._core.math.draws cimport Random, gamma
from zmscd._core.math.grid cimport Grid, Rule, log_spacing
from zmscd._core.math.rules cimport log_gamma_rule, pad
from zmscd._core.processes.interface cimport Step, Transition, prepare_middle, two_stages
from zmscd._core.processes.stationary cimport Stationary


cdef inline void prepare(Step* step) noexcept nogil:
    cdef const Grid* grid = step.grid
    cdef Rule* rule = &step.other
    cdef double rho = step.rho, p = step.stationary.p, alpha = rho * (p - 1) / (1 - rho), shape = p + alpha
    cdef double top = grid.z[grid.size - 1], depth = 2 * grid.layout.depth
    cdef int i, j
    log_gamma_rule(&step.one, alpha, log_spacing(grid), depth, log(1e-6 * (1 - rho) / (rho * top)))
    log_gamma_rule(rule, shape, log_spacing(grid), depth, -60)
    for i in range(rule.size):
        rule.x[i] = (shape - 1) / (shape * rule.x[i]) if i else 1e100
    for i in range(rule.size // 2):
        j = rule.size - 1 - i
        rule.x[i], rule.x[j], rule.w[i], rule.w[j] = rule.x[j], rule.x[i], rule.w[j], rule.w[i]
    pad(rule)
    prepare_middle(
        step, 1 - rho + rho * grid.z[0] * step.one.x[1],
        1 - rho + top * fmin(rho * step.one.x[step.one.size - 1], 4),
    )


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    two_stages(step, 1 - step.rho, step.rho * z, False, weights)


cdef inline double draw(
    Random* rng, const Stationary* stationary, double rho, double extra, double u,
) noexcept nogil:
    """p is ν, the scale is b = μ(ν − 1), and ρ = α/(ν + α − 1)."""
    cdef double alpha = rho * (stationary.p - 1) / (1 - rho), z = u * gamma(rng, alpha)
    return (stationary.mu * (stationary.p - 1) + z) / gamma(rng, stationary.p + alpha)


cdef inline void describe(Transition* transition) noexcept nogil:
    transition.prepare = prepare
    transition.row = row
    transition.acts_on_log = True

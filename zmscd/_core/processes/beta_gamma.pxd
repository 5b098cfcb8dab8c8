# z' = B·z + G with B ~ Beta(pρ, p(1 − ρ)) and G ~ Gamma(p(1 − ρ), rate p).
from libc.math cimport sqrt

from zmscd._core.math.draws cimport Random, beta, gamma
from zmscd._core.math.grid cimport Grid, root_spacing
from zmscd._core.math.rules cimport beta_rule, gamma_rule
from zmscd._core.processes.interface cimport Step, Transition, prepare_middle, two_stages
from zmscd._core.processes.stationary cimport Stationary


cdef inline void prepare(Step* step) noexcept nogil:
    cdef const Grid* grid = step.grid
    cdef double p = step.stationary.p, spacing = root_spacing(grid), top = grid.z[grid.size - 1]
    beta_rule(&step.one, p, step.rho, spacing / sqrt(top), grid.layout.depth)
    gamma_rule(&step.other, p * (1 - step.rho), p, spacing, grid.layout.depth)
    prepare_middle(step, step.one.x[0] * grid.z[0], step.one.x[step.one.size - 1] * top)


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    two_stages(step, 0, z, True, weights)


cdef inline double draw(
    Random* rng, const Stationary* stationary, double rho, double extra, double u,
) noexcept nogil:
    cdef double renewed = stationary.p * (1 - rho), kept = beta(rng, stationary.p * rho, renewed)
    return kept * u + gamma(rng, renewed) * stationary.mu / stationary.p


cdef inline void describe(Transition* transition) noexcept nogil:
    transition.prepare = prepare
    transition.row = row

# z' = η + b·z with probability α, else η; η mixes two exponential distributions, with means 1 and (1 − α)b.
from libc.math cimport fmax, pow

from zmscd._core.math.draws cimport Random, exponential, uniform
from zmscd._core.math.grid cimport deposit, root_spacing, sharpen
from zmscd._core.math.rules cimport gamma_rule
from zmscd._core.processes.interface cimport Step, Transition
from zmscd._core.processes.stationary cimport Stationary


cdef inline void prepare(Step* step) noexcept nogil:
    cdef double small = fmax(pow(step.rho, step.extra) - step.rho, 1e-12)
    gamma_rule(&step.one, 1, 1, root_spacing(step.grid), step.grid.layout.depth)
    gamma_rule(&step.other, 1, 1 / small, root_spacing(step.grid), step.grid.layout.depth)


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    cdef double b = pow(step.rho, step.extra), alpha = step.rho / b, wide = (1 - b) / (1 - b + step.rho)
    cdef double shift, mass
    cdef int kept
    for kept in range(2):
        shift, mass = (b * z, alpha) if kept else (0., 1 - alpha)
        if mass != 0:
            deposit(step.grid, &step.one, shift, 1, mass * wide, step.heap)
            deposit(step.grid, &step.other, shift, 1, mass * (1 - wide), step.heap)
    sharpen(step.grid, step.heap, weights)


cdef inline double draw(
    Random* rng, const Stationary* stationary, double rho, double extra, double u,
) noexcept nogil:
    """η + b·u with probability α = ρ/b, else η."""
    cdef double b = pow(rho, extra), short_scale = b - rho, eta = stationary.mu * exponential(rng)
    if uniform(rng) * (1 - short_scale) >= 1 - b:
        eta *= short_scale
    return eta + b * u if uniform(rng) * b < rho else eta


cdef inline void describe(Transition* transition) noexcept nogil:
    transition.prepare = prepare
    transition.row = row
    transition.has_atom = True

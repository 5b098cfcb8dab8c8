from libc.math cimport pow

from zmscd._core.math.draws cimport Random, exponential, uniform
from zmscd._core.processes.stationary cimport Law


cdef inline double step(Random* rng, const Law* law, double rho, double extra, double u) noexcept nogil:
    """η + b·u with probability α = ρ/b, else η."""
    cdef double b = pow(rho, extra), short_scale = b - rho, eta = law.mu * exponential(rng)
    if uniform(rng) * (1 - short_scale) >= 1 - b:
        eta *= short_scale
    return eta + b * u if uniform(rng) * b < rho else eta

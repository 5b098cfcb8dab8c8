# r·z' = x is Gamma(p + N, 1) with N ~ Poisson(m), where r = p/(1 − ρ) and m = rρz.
# Its density holds the Bessel function I of order ν = p − 1 at 2√(xm).
from libc.math cimport fmin, sqrt

from zmscd._core.math.draws cimport Random, gamma, poisson
from zmscd._core.math.grid cimport root_spacing
from zmscd._core.math.rules cimport close, root_points, vdensity
from zmscd._core.math.simd cimport LANES, lane, splat, vec, vless, vload, vlog, vmin, vselect, vsqrt, vstore
from zmscd._core.math.special cimport HALF_LOG_2PI, log_gamma
from zmscd._core.processes.interface cimport Step, Transition, spread
from zmscd._core.processes.stationary cimport Stationary


cdef inline vec by_debye(vec x, double m, double nu, vec w) noexcept nogil:
    """The log density of log x, by Debye's expansion in w = √(ν² + 4xm)."""
    cdef vec r = 1 / w, t = nu * nu * r * r
    cdef vec series = 1 + r * ((3 - 5 * t) / 24 + r * ((81 + t * (385 * t - 462)) / 1152 + r * (
        (30375 + t * (t * (765765 - 425425 * t) - 369603)) / 414720
        + r * (4465125 + t * (t * (349922430 + t * (185910725 * t - 446185740)) - 94121676)) / 39813120
    )))
    return (
        (nu + x - m) * (nu - x + m) / (w + x + m) + nu * vlog(2 * x / (nu + w))
        + vlog(x * series * vsqrt(r)) - HALF_LOG_2PI
    )


cdef inline vec by_series(vec x, double m, double p) noexcept nogil:
    cdef vec total = splat(1), y = vmin(x * m, splat(100))
    cdef int n
    for n in range(32, 0, -1):
        total = 1 + total * y * (1 / (n * (p + n - 1)))
    return p * vlog(x) - x - (m + log_gamma(p)) + vlog(total)


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    cdef double p = step.stationary.p, r = p / (1 - step.rho), m = r * step.rho * z
    cdef double centre = sqrt((m + p) / r), reach = sqrt(3 * step.grid.layout.depth / r)
    cdef vec x, w, log_density
    cdef int i
    root_points(&step.one, fmin(root_spacing(step.grid), 0.4 / sqrt(r)), centre - reach, centre + reach)
    for i from 1 <= i < step.one.size by LANES:
        x = r * vload(step.one.x + i)
        w = vsqrt((p - 1) * (p - 1) + 4 * m * x)
        log_density = by_debye(x, m, p - 1, w)
        if lane(w, 0) < 20:
            log_density = vselect(vless(w, splat(20)), by_series(x, m, p), log_density)
        vstore(step.one.w + i, vload(step.one.w + i) * vdensity(log_density))
    close(&step.one)
    if centre > reach or p > 4:
        step.one.w[0] = 0  # only the expansion's small error is left over
    spread(step, &step.one, 0, 1, weights)


cdef inline double draw(
    Random* rng, const Stationary* stationary, double rho, double extra, double u,
) noexcept nogil:
    cdef double scale = (1 - rho) * stationary.mu / stationary.p
    return scale * gamma(rng, stationary.p + poisson(rng, rho * u / scale))


cdef inline void describe(Transition* transition) noexcept nogil:
    transition.row = row

# z' = ρz + η, where η is Gamma(K, rate p/ρ) and K is negative binomial; K = 0 is an atom at η = 0.
from libc.math cimport fmax, fmin, log, pow, sqrt

from zmscd._core.math.draws cimport Random, gamma, poisson
from zmscd._core.math.grid cimport Rule, root_spacing
from zmscd._core.math.rules cimport close, root_points, vdensity
from zmscd._core.math.simd cimport (
    LANES, lanes_of, splat, vec, vexp, vkeep, vlargest, vless, vload, vlog, vmask, vmax, vselect, vsqrt,
    vstore,
)
from zmscd._core.math.special cimport HALF_LOG_2PI, stirling_error
from zmscd._core.math.vector_special cimport vdeviance, vstirling
from zmscd._core.processes.interface cimport Step, Transition, spread
from zmscd._core.processes.stationary cimport Stationary

cdef enum:
    FAR_MODE = 280
    MOST_TERMS = 424  # of the series, which serves below that mode


cdef inline vec largest_term(vec y, double p) noexcept nogil:
    """The terms of the density's sum over K are in the ratio y·(p + K)/(K·(K + 1))."""
    return vmax(0.5 * (y - 1 + vsqrt((y - 1) * (y - 1) + 4 * y * p)), splat(1))


cdef inline vec density_by_few_terms(vec x, double p, double rho, vec mode) noexcept nogil:
    """The density of log η. Far from K = 0 the terms are so smooth that a few of them give the sum.

    A term is K times the negative binomial and the Poisson probability of K, in their saddle-point forms.
    """
    cdef vec stride = splat(0.9) / vsqrt(1 / mode + 1 / (mode + 1) - 1 / (p + mode)), total = splat(0)
    cdef vec K, log_term
    cdef double constant = -2 * HALF_LOG_2PI - stirling_error(p)
    cdef int i
    for i in range(-8, 10):
        K = mode + stride * <double>i
        log_term = constant - 2 * vstirling(1 / K) + vstirling(1 / (K + p)) - vdeviance(K, x * (p / rho))
        log_term -= vdeviance(K, (K + p) * (1 - rho)) + vdeviance(splat(p), (K + p) * rho)
        total += vexp(vmax(log_term, splat(-320))) * vsqrt(splat(p) / (K + p))
    return stride * total


cdef inline vec density_by_series(
    vec x, double p, double rho, double mode, const double* ratios,
) noexcept nogil:
    cdef vec y = x * (p * (1 - rho) / rho), total = splat(1)
    cdef int K
    for K in range(2 * <int>(0.5 * mode + 3.8 * sqrt(mode) + 4), 0, -2):
        total = (1 + ratios[K - 1] * y) + total * (ratios[K - 1] * ratios[K] * y * y)
    return vdensity(vlog(p * y * total) + p * log(rho) - x * (p / rho))


cdef inline void prepare(Step* step) noexcept nogil:
    cdef double p = step.stationary.p, centre = sqrt(1 - step.rho), reach = sqrt(step.grid.layout.depth / p)
    cdef Rule* rule = &step.one
    cdef double ratios[MOST_TERMS]
    cdef double rho = step.rho
    cdef vec x, mode, density
    cdef vmask near
    cdef int i
    root_points(
        rule, fmin(root_spacing(step.grid), 0.4 / sqrt(p)), centre - 1.5 * reach,
        fmin(centre + 1.5 * reach, 1 + reach),
    )
    for i in range(1, MOST_TERMS):
        ratios[i] = (p + i) / (i * (i + 1.))
    for i from 1 <= i < rule.size by LANES:
        x = vload(rule.x + i)
        mode = largest_term(x * (p * (1 - rho) / rho), p)
        near, density = vless(mode, splat(<int>FAR_MODE)), splat(0)
        if lanes_of(near):
            density = density_by_series(x, p, rho, vlargest(vkeep(near, mode)), ratios)
        if lanes_of(~near):
            mode = vmax(mode, splat(<int>FAR_MODE))
            density = vselect(near, density, density_by_few_terms(x, p, rho, mode))
        vstore(rule.w + i, vload(rule.w + i) * density)
    close(rule)
    if rule.w[0] == 0:
        rule.w[0] = fmax(pow(step.rho, p), 1e-140)


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    spread(step, &step.one, step.rho * z, 1, weights)


cdef inline double draw(
    Random* rng, const Stationary* stationary, double rho, double extra, double u,
) noexcept nogil:
    """ρu + Gamma(K, rate β/ρ), where K is negative binomial with size p and success probability ρ."""
    cdef double K = poisson(rng, gamma(rng, stationary.p) * (1 - rho) / rho)
    return rho * (u + gamma(rng, K) * stationary.mu / stationary.p)


cdef inline void describe(Transition* transition) noexcept nogil:
    transition.prepare = prepare
    transition.row = row
    transition.has_atom = True

# z' = ρz + η, where η is Gamma(K, rate p/ρ) and K is negative binomial; K = 0 is an atom at η = 0.
from libc.math cimport exp, fmax, fmin, log, pow, sqrt

from zmscd._core.families.negative_binomial cimport log_f
from zmscd._core.math.draws cimport Random, gamma, poisson
from zmscd._core.math.grid cimport Rule, root_spacing
from zmscd._core.math.rules cimport close, root_points, vdensity
from zmscd._core.math.simd cimport LANES, lane, splat, vec, vload, vlog, vstore
from zmscd._core.processes.interface cimport Step, Transition, spread
from zmscd._core.processes.stationary cimport Stationary

cdef enum:
    MOST_TERMS = 424


cdef inline double largest_term(double y, double p) noexcept nogil:
    """The terms of the density's sum over K are in the ratio y·(p + K)/(K·(K + 1))."""
    return fmax(1, 0.5 * (y - 1 + sqrt((y - 1) * (y - 1) + 4 * y * p)))


cdef inline double density_by_few_terms(double x, double p, double rho) noexcept nogil:
    """The density of log η. Far from K = 0 the terms are so smooth that a few of them give the sum."""
    cdef double d = (1 - rho) / rho, mode = largest_term(p * d * x, p), total = 0, K
    cdef double stride = 0.9 / sqrt(1 / mode + 1 / (mode + 1) - 1 / (p + mode))
    cdef int i
    for i in range(-8, 10):
        K = mode + stride * i
        total += K * exp(fmax(log_f(K, p * d, d) + log_f(K, p * x / rho, 0), -320))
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
    cdef double rho = step.rho, mode
    cdef int i, j
    root_points(
        rule, fmin(root_spacing(step.grid), 0.4 / sqrt(p)), centre - 1.5 * reach,
        fmin(centre + 1.5 * reach, 1 + reach),
    )
    for i in range(1, MOST_TERMS):
        ratios[i] = (p + i) / (i * (i + 1.))
    for i from 1 <= i < rule.size by LANES:
        mode = largest_term(rule.x[i + LANES - 1] * p * (1 - rho) / rho, p)
        if mode < 280:
            vstore(rule.w + i, vload(rule.w + i) * density_by_series(vload(rule.x + i), p, rho, mode, ratios))
            continue
        for j in range(i, i + LANES):
            mode = largest_term(rule.x[j] * p * (1 - rho) / rho, p)
            if mode < 280:
                rule.w[j] *= lane(density_by_series(splat(rule.x[j]), p, rho, mode, ratios), 0)
            else:
                rule.w[j] *= density_by_few_terms(rule.x[j], p, rho)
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

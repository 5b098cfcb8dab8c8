# z' = ρz + η, where η is Gamma(K, rate p/ρ) and K is negative binomial; K = 0 is an atom at η = 0.
from libc.math cimport ceil, exp, fmax, fmin, pow, sqrt

from zmscd._core.exact.lattice cimport root_spacing
from zmscd._core.exact.rules cimport close, root_points
from zmscd._core.exact.step cimport Step, spread
from zmscd._core.family cimport log_f


cdef inline double term(double K, double p, double d, double scaled) noexcept nogil:
    return K * exp(fmax(log_f(K, p * d, d) + log_f(K, scaled, 0), -320))


cdef inline double innovation_density(double x, double p, double rho) noexcept nogil:
    """The density of log η: a sum over K, outwards from its largest term."""
    cdef double d = (1 - rho) / rho, y = p * d * x
    cdef double mode = fmax(1, ceil(0.5 * (y - 1 + sqrt((y - 1) * (y - 1) + 4 * y * p))))
    cdef double sd = 1 / sqrt(1 / mode + 1 / (mode + 1) - 1 / (p + mode)), K = mode, ratio = 1, total = 0
    cdef int i
    if sd > 30:
        # The terms are so smooth in K that a few of them give the sum.
        for i in range(-9, 11):
            total += term(mode + 0.8 * sd * i, p, d, p * x / rho)
        return 0.8 * sd * total
    while ratio > 1e-13:
        total += ratio
        ratio *= (p + K) * y / (K * (K + 1))
        K += 1
    K, ratio = mode - 1, 1
    while K >= 1 and ratio > 1e-13:
        ratio *= K * (K + 1) / ((p + K) * y)
        total += ratio
        K -= 1
    return total * term(mode, p, d, p * x / rho)


cdef inline void prepare(Step* step) noexcept nogil:
    cdef double p = step.law.p, centre = sqrt(1 - step.rho), reach = sqrt(step.lattice.layout.depth / p)
    cdef int i
    root_points(
        &step.one, fmin(root_spacing(step.lattice), 0.4 / sqrt(p)), centre - 1.5 * reach,
        fmin(centre + 1.5 * reach, 1 + reach),
    )
    for i in range(1, step.one.size):
        step.one.w[i] *= innovation_density(step.one.x[i], p, step.rho)
    close(&step.one)
    if step.one.w[0] == 0:
        step.one.w[0] = fmax(pow(step.rho, p), 1e-140)


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    spread(step, &step.one, step.rho * z, 1, weights)

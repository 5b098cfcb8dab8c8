# The box in which the solvers move. theta is a row of parameters (codes.pxd) and x the same row in the
# solvers' coordinates: log(1 − ω), log μ, −log(1 − ρ), log(shape + offset), log(a + offset), extra, γ.
# The offsets let a variance reach its lower bound in a few steps.
from libc.math cimport exp, expm1, fmax, fmin, log, log1p

from zmscd._core.blocks cimport is_coefficient
from zmscd._core.codes cimport (
    A, A_HIGH, A_LOW, COEF_BOUND, EXTRA, EXTRA_BOUND, GAMMA_PAR, LOGNORMAL, MU, MU_BOUND, NEAR,
    OMEGA, OMEGA_HIGH, OMEGA_LOW, RHO, RHO_HIGH, RHO_LOW, SHAPE, SHAPE_HIGH, SHAPE_LOW,
)
from zmscd._core.families.dispatch cimport dispersion_power, lowest_a


cdef struct Space:
    double offset[6]
    double lower[6]  # in theta
    double upper[6]


cdef inline void make_space(Space* space, int process, int family, double level) noexcept nogil:
    """`level` is the mean of the series' positive counts, so at least 1."""
    cdef int c = dispersion_power(family)
    space.lower[<int>OMEGA], space.upper[<int>OMEGA] = -100, 1 - 1e-6
    space.lower[<int>MU], space.upper[<int>MU] = 1e-9, 1e4 * level
    space.lower[<int>RHO], space.upper[<int>RHO] = 0, 0.999
    space.lower[<int>SHAPE] = 1e-3 / level
    space.upper[<int>SHAPE] = 16 if process == LOGNORMAL else 20 if process == GAMMA_PAR else 50
    space.lower[<int>A], space.upper[<int>A] = lowest_a(family), 100 if c else 100 * level
    space.lower[<int>EXTRA], space.upper[<int>EXTRA] = (0., 1.) if process == NEAR else (0.25, 4.)
    space.offset[<int>SHAPE] = 0.2 / level
    space.offset[<int>A] = (0.2 / level if c else 0.2) - lowest_a(family)


cdef inline double to_solver(const Space* space, int i, double theta) noexcept nogil:
    if i == OMEGA:
        return log1p(-theta)
    if i == MU:
        return log(theta)
    if i == RHO:
        return -log1p(-theta)
    return log(theta + space.offset[i]) if i == SHAPE or i == A else theta


cdef inline double from_solver(const Space* space, int i, double x) noexcept nogil:
    if i == OMEGA:
        return -expm1(x)
    if i == MU:
        return exp(x)
    if i == RHO:
        return -expm1(-x)
    return fmax(exp(x) - space.offset[i], space.lower[i]) if i == SHAPE or i == A else x


cdef inline double slope(const Space* space, int i, double theta) noexcept nogil:
    """d theta / d x."""
    if i == OMEGA:
        return theta - 1
    if i == MU:
        return theta
    if i == RHO:
        return 1 - theta
    return theta + space.offset[i] if i == SHAPE or i == A else 1


cdef inline void solver_bounds(const Space* space, int i, double* lower, double* upper) noexcept nogil:
    """Coefficients belong to standardised covariates, so one bound suits them all."""
    cdef double one = -20, other = 20
    if not is_coefficient(i):
        one, other = to_solver(space, i, space.lower[i]), to_solver(space, i, space.upper[i])
    lower[0], upper[0] = fmin(one, other), fmax(one, other)


cdef inline int bound_flag(int i, double x, double lower, double upper) noexcept nogil:
    """The flag of parameter i if x is on one of its solver bounds, else 0."""
    cdef bint low = x <= lower + 1e-9
    if not low and x < upper - 1e-9:
        return 0
    if i == OMEGA:
        return OMEGA_HIGH if low else OMEGA_LOW
    if i == RHO:
        return RHO_LOW if low else RHO_HIGH
    if i == SHAPE:
        return SHAPE_LOW if low else SHAPE_HIGH
    if i == A:
        return A_LOW if low else A_HIGH
    return MU_BOUND if i == MU else EXTRA_BOUND if i == EXTRA else COEF_BOUND

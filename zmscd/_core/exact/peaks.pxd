# The likelihood can have several peaks, and a coarse grid can add false ones. These searches follow the first
# climb, and leave the solver on the best peak that they find.
from libc.math cimport INFINITY, exp, fabs, fmax, fmin
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from zmscd._core.codes cimport A, LOGNORMAL, MU, OMEGA, RHO, SHAPE
from zmscd._core.exact.accuracy cimport allowed_error, settle
from zmscd._core.exact.climb cimport Solver, climb, guess, set_theta
from zmscd._core.exact.forward cimport Filter
from zmscd._core.exact.information cimport persistence
from zmscd._core.exact.series cimport level_at
from zmscd._core.families.dispatch cimport dispersion_power
from zmscd._core.families.space cimport bound_flag, to_solver
from zmscd._core.math.newton cimport solve_free

cdef enum:
    N_PROBES = 4
    FEW_COUNTS = 20  # with no more positive counts, the curvature at one peak says nothing of the others


cdef inline void return_to(Solver* s, const double* x) noexcept nogil:
    memcpy(s.x, x, s.k * sizeof(double))
    set_theta(s, s.x)


cdef inline void move_to(Solver* s, int i, double theta) noexcept nogil:
    s.x[i] = to_solver(&s.space, i, fmin(fmax(theta, s.space.lower[i]), s.space.upper[i]))


cdef inline bint climb_afresh(Solver* s, Filter* f, int grade, double slack, double rival) noexcept nogil:
    guess(s, f, s.H)
    return climb(s, f, grade, slack, rival)


cdef inline double variance_of(Solver* s, int column) noexcept nogil:
    """A coordinate's variance by the solver's own H, given those that are held or on a bound."""
    cdef int i
    for i in range(s.k):
        s.low[i] = i == column
        s.high[i] = not s.free[i] or (i != column and bound_flag(i, s.x[i], s.lower[i], s.upper[i]))
    solve_free(s.k, s.H, s.low, s.high, s.step, s.work)
    return s.step[column]


cdef inline bint seek_other_peak(Solver* s, Filter* f, double slack, bint converged) noexcept nogil:
    """Climb also from a lower and a higher ρ where the autocovariances speak for one, and keep the best."""
    cdef double[N_PROBES] probes = [0.3, 1.2, 2.3, 3.6]
    cdef double found = s.loglik, here = s.x[<int>RHO], spread = s.theta[<int>SHAPE], needed, top
    cdef double variance, share, chosen, a = s.theta[<int>A]
    cdef double unit = 1 if dispersion_power(f.family) else s.theta[<int>MU]  # the a that adds 1 to the cv²
    cdef bint climbed = False
    cdef int i, side
    if variance_of(s, RHO) < 0.05 and 0.4 < here < 4:
        return converged
    memcpy(s.best, s.x, s.k * sizeof(double))
    needed = fmax(persistence(&f.series, s.theta, s.theta[<int>RHO], &share) - 0.8, 0.3)
    for side in range(-1, 2, 2):
        top, chosen, variance = needed, -1, 0
        if side < 0 and s.free[<int>A] and a > spread * unit:
            # What the dispersion a explains, a quickly changing intensity may explain better.
            chosen, variance = 0.5, spread + a / unit
        for i in range(N_PROBES):
            if side * (probes[i] - here) > 0.9:
                if persistence(&f.series, s.theta, 1 - exp(-probes[i]), &share) > top:
                    top, chosen = persistence(&f.series, s.theta, 1 - exp(-probes[i]), &variance), probes[i]
        if chosen < 0:
            continue
        s.x[<int>RHO], climbed = chosen, True
        if s.free[<int>SHAPE]:
            move_to(s, SHAPE, variance)
            if s.free[<int>A]:
                move_to(s, A, a + (spread - variance) * unit)
        if climb_afresh(s, f, 0, slack, found) and s.loglik > found + 1e-3:
            found, converged = s.loglik, True
            memcpy(s.best, s.x, s.k * sizeof(double))
        return_to(s, s.best)
    if climbed:
        guess(s, f, s.H)
    s.loglik = found
    return converged


cdef inline double matching_mu(const Filter* f, const double* theta) noexcept nogil:
    """The μ at which unmodified counts have the series' mean."""
    cdef double counts = 0, levels = 0
    cdef int64_t t
    for t in range(f.series.n):
        if f.series.y[t] == f.series.y[t]:
            counts, levels = counts + f.series.y[t], levels + level_at(&f.series, theta, t)
    return theta[<int>MU] * counts / levels


cdef inline void start_nested(Solver* s, Filter* f, int column) noexcept nogil:
    """Hold a parameter at 0, and let the intensity's variance explain what it explained."""
    cdef double omega = s.theta[<int>OMEGA], shape = s.theta[<int>SHAPE]
    if column == OMEGA:
        if s.free[<int>MU]:
            move_to(s, MU, matching_mu(f, s.theta))
        if s.free[<int>RHO]:
            move_to(s, RHO, fmin(fmax(s.theta[<int>RHO], 0.4), 0.9))
        if omega < 0:
            shape /= 1 - omega
        else:
            shape = shape - s.x[<int>OMEGA] if f.process == LOGNORMAL else (shape + omega) / (1 - omega)
    elif column == A:
        shape += fmax(s.theta[<int>A], 0) / (1 if dispersion_power(f.family) else s.theta[<int>MU])
    if s.free[<int>SHAPE]:
        move_to(s, SHAPE, fmax(shape, 0.2 * s.space.offset[<int>SHAPE]))
    s.free[column], s.theta[column], s.x[column] = False, 0, to_solver(&s.space, column, 0)


cdef inline bint seek_nested_peaks(Solver* s, Filter* f, double slack, bint converged) noexcept nogil:
    """Climb also with a vague ω, ρ or a held at 0, and go on from there if that is higher."""
    cdef int[3] columns = [OMEGA, RHO, A]
    cdef double[3] vague = [0.01, 0.25, 0.25]  # variances in the solver's coordinates
    cdef double variances[3]
    cdef double found = s.loglik, distance
    cdef bint distant, climbed = False
    cdef int i, column
    for i in range(3):
        variances[i] = variance_of(s, columns[i]) if s.free[columns[i]] else 0
    memcpy(s.kept, s.x, s.k * sizeof(double))
    for i in range(3):
        column = columns[i]
        distance = s.x[column] - to_solver(&s.space, column, 0)
        # Very near, 0 is on the same peak; far away by the curvature, it is too low to matter.
        if not s.free[column] or distance * distance <= 4 * vague[i]:
            continue
        distant = variances[i] < vague[i] or distance * distance > 9 * variances[i]
        # A nearly constant intensity and independent ones can be two sharp peaks of similar height.
        if distant and s.n_positive > FEW_COUNTS and not (column == RHO and distance > 3):
            continue
        start_nested(s, f, column)
        climb_afresh(s, f, 0, slack, found - 0.3)
        if column != RHO and s.free[<int>RHO] and (s.loglik > found - 0.3 or s.n_positive <= FEW_COUNTS):
            seek_other_peak(s, f, slack, True)
        s.free[column], climbed = True, True
        if s.loglik > found + 1e-3 and not f.rough:
            converged = climb_afresh(s, f, 0, slack, -INFINITY)
            found = s.loglik
            memcpy(s.kept, s.x, s.k * sizeof(double))
        return_to(s, s.kept)
    if climbed:
        guess(s, f, s.H)
    s.loglik = found
    return converged


cdef inline bint seek_trusted_peak(Solver* s, Filter* f, double accuracy, double slack) noexcept nogil:
    """Climb again under a ceiling on ρ, which rises for as long as finer grids confirm the climb.

    A coarse grid lets a very persistent intensity fall faster than it can, which lures a climb to a high ρ.
    Say whether the solver has moved; the ceiling then stays as its bound.
    """
    cdef double highest = s.upper[<int>RHO], ceiling = 1.2, climbed, best_ceiling = highest, effort = s.effort
    # Finer grids have not stopped lowering the value here, so it is taken to be lower still.
    cdef double lured = s.loglik - 4 * f.last_change, best = -INFINITY
    memcpy(s.kept, s.x, s.k * sizeof(double))
    while not f.stop[0]:
        s.x[<int>RHO] = s.upper[<int>RHO] = ceiling
        climb_afresh(s, f, 2, slack, -INFINITY)
        climbed = s.loglik
        if not settle(f, accuracy, &s.loglik) or fabs(climbed - s.loglik) > allowed_error(f, 1):
            break
        if s.loglik > best:
            best, best_ceiling = s.loglik, ceiling
            memcpy(s.best, s.x, s.k * sizeof(double))
        if s.x[<int>RHO] < ceiling - 1e-6 or ceiling == highest:
            break
        ceiling = fmin(ceiling * 4 / 3, highest)
    s.upper[<int>RHO], s.effort = best_ceiling if best > lured else highest, effort
    return_to(s, s.best if best > lured else s.kept)
    return best > lured

# The maximum-likelihood fit of one series: a start, a climb, a look for a second peak in ρ, and a check
# of the result on a finer lattice.
from libc.math cimport INFINITY, exp, fabs, fmax, fmin, log1p
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from zmscd._core.codes cimport (
    A, EXTRA, INACCURATE, N_BASE, NOT_CONVERGED, OMEGA, OMEGA_LOW, RHO, SHAPE, WEAK,
)
from zmscd._core.exact.accuracy cimport TOP_GRADE, allowed_change, use_grade
from zmscd._core.exact.climb cimport Solver, climb, set_theta
from zmscd._core.exact.forward cimport Filter, forward
from zmscd._core.exact.information cimport guess_information
from zmscd._core.exact.processes cimport relative_law
from zmscd._core.exact.series cimport level_at
from zmscd._core.newton cimport solve_free
from zmscd._core.space cimport bound_flag, make_space, solver_bounds, to_solver

cdef enum:
    N_PROBES = 4


cdef inline double expected_zeros(const Filter* f, const double* theta) noexcept nogil:
    """About how many zeros the series would have at omega = 0."""
    cdef double cv2 = relative_law(f.process, theta).cv2, total = 0, level, spread
    cdef int64_t t
    for t in range(f.series.n):
        level = level_at(&f.series, theta, t)
        spread = level * cv2 + theta[<int>A] * (level if f.c else 1)
        total += exp(-level * log1p(spread) / spread)
    return total


cdef inline int begin(Solver* s, Filter* f, const double* start, const double* held) noexcept nogil:
    """Pull the start inside the box, and return the flags of what is settled without climbing."""
    cdef double total = 0, positive = 0, zeros = 0
    cdef int i, flags = 0
    cdef int64_t t
    for t in range(f.series.n):
        if f.series.y[t] > 0:
            total, positive = total + f.series.y[t], positive + 1
        zeros += f.series.y[t] == 0
    s.n_observed, s.n_iter, f.theta = positive + zeros, 0, s.theta
    make_space(&s.space, f.process, f.c, total / positive if positive else 1)
    for i in range(s.k):
        s.free[i] = held[i] != held[i]
        s.theta[i] = start[i] if s.free[i] else held[i]
    if s.free[<int>RHO]:
        s.theta[<int>RHO] = fmin(fmax(s.theta[<int>RHO], 0.1), 0.97)
    if s.free[<int>SHAPE]:
        s.theta[<int>SHAPE] = fmax(s.theta[<int>SHAPE], 0.2 * s.space.offset[<int>SHAPE])
    if s.free[<int>OMEGA] and zeros == 0:
        # The likelihood rises as omega falls. Where it is flat below 0, that is where omega stays.
        s.free[<int>OMEGA], flags = False, OMEGA_LOW
        s.theta[<int>OMEGA] = s.space.lower[<int>OMEGA] if expected_zeros(f, s.theta) > 0.01 else 0
    elif s.free[<int>OMEGA]:
        s.theta[<int>OMEGA] = fmax(s.theta[<int>OMEGA], -1)
        if expected_zeros(f, s.theta) < zeros:
            s.theta[<int>OMEGA] = fmax(s.theta[<int>OMEGA], 0.5 * (zeros - expected_zeros(f, s.theta)) / s.n_observed)
    for i in range(s.k):
        solver_bounds(&s.space, i, s.lower + i, s.upper + i)
        s.x[i] = fmin(fmax(to_solver(&s.space, i, s.theta[i]), s.lower[i]), s.upper[i]) if s.free[i] else 0
    return flags


cdef inline bint climb_afresh(Solver* s, Filter* f, int grade, double slack) noexcept nogil:
    set_theta(s, s.x)
    guess_information(&f.series, f.process, f.c, s.theta, &s.space, s.n_observed, s.H)
    return climb(s, f, grade, slack)


cdef inline double variance_of(Solver* s, int column) noexcept nogil:
    """A coordinate's variance by the solver's own H, given those that are held or on a bound."""
    cdef int i
    for i in range(s.k):
        s.low[i] = i == column
        s.high[i] = not s.free[i] or (i != column and bound_flag(i, s.x[i], s.lower[i], s.upper[i]))
    solve_free(s.k, s.H, s.low, s.high, s.step, s.work)
    return s.step[column]


cdef inline bint seek_other_peak(Solver* s, Filter* f, double slack, bint converged) noexcept nogil:
    """Probe other values of ρ, climb from one that stands out, and keep the higher peak."""
    cdef double[N_PROBES] probes = [0.05, 0.9, 2.2, 3.7]
    cdef double[N_PROBES] values
    cdef double found = s.loglik, here = s.x[<int>RHO], shape = s.x[<int>SHAPE], top = found - 3, nearer
    cdef int i, inner, chosen = -1
    if variance_of(s, RHO) < 0.08 and 0.4 < here < 4:
        return converged
    memcpy(s.best, s.x, s.k * sizeof(double))
    if s.free[<int>SHAPE]:
        s.x[<int>SHAPE] = fmax(shape, to_solver(&s.space, SHAPE, 0.2 * s.space.offset[<int>SHAPE]))
    for i in range(N_PROBES):
        values[i] = found
        if fabs(probes[i] - here) > 0.5 or s.x[<int>SHAPE] > shape:
            s.x[<int>RHO] = probes[i]
            set_theta(s, s.x)
            use_grade(f, 0)
            values[i] = forward(f, NULL)
    for i in range(N_PROBES):
        inner = i - 1 if probes[i] > here else i + 1
        nearer = values[inner] if 0 <= inner < N_PROBES and (probes[inner] > here) == (probes[i] > here) else found
        if values[i] != found and values[i] > top and values[i] > nearer - 0.3:
            top, chosen = values[i], i
    if chosen >= 0:
        s.x[<int>RHO] = probes[chosen]
        if climb_afresh(s, f, 0, slack) and s.loglik > found + 1e-3:
            return True
    memcpy(s.x, s.best, s.k * sizeof(double))
    set_theta(s, s.x)
    if chosen >= 0:
        guess_information(&f.series, f.process, f.c, s.theta, &s.space, s.n_observed, s.H)
    s.loglik = found
    return converged


cdef inline int maximise(
    Solver* s, Filter* f, const double* start, const double* held, double accuracy,
) noexcept nogil:
    """Leave the estimate in `s.theta` and `s.loglik` and its forward pass in `f`, and return its flags."""
    cdef int i, grade = 0, flags = begin(s, f, start, held)
    cdef double slack = allowed_change(f, accuracy), coarse
    cdef bint converged = climb_afresh(s, f, 0, slack), capped
    if s.free[<int>RHO] and f.chain.lattice.thinning == 1:
        converged = seek_other_peak(s, f, slack, converged)
    while not f.stop[0]:
        use_grade(f, grade)
        coarse, capped, grade = s.loglik, f.chain.lattice.thinning < 1, grade + 1
        use_grade(f, grade)
        s.loglik = forward(f, NULL)
        if fabs(s.loglik - coarse) <= slack and not f.rough and not capped and (converged or grade > 1):
            break
        if capped or grade == TOP_GRADE or (f.rough and grade >= 4):
            flags |= INACCURATE
            break
        converged = climb(s, f, grade, slack) if converged else climb_afresh(s, f, grade, slack)
    if f.impossible:
        s.loglik = -INFINITY
    for i in range(s.k):
        if s.free[i]:
            flags |= bound_flag(i, s.x[i], s.lower[i], s.upper[i])
    return flags if converged and not f.impossible else flags | NOT_CONVERGED

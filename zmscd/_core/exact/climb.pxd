# Quasi-Newton ascent of the log-likelihood inside a trust box, on grids of one grade.
from libc.math cimport INFINITY, fabs, fmax, fmin
from libc.string cimport memcpy

from zmscd._core.blocks cimport is_coefficient
from zmscd._core.codes cimport OMEGA, RHO
from zmscd._core.exact.accuracy cimport use_grade, use_layout
from zmscd._core.exact.backward cimport forward_backward
from zmscd._core.exact.chain cimport matrix_cost
from zmscd._core.exact.forward cimport Filter
from zmscd._core.exact.information cimport guess_information
from zmscd._core.exact.layout cimport choose_layout, serves
from zmscd._core.families.space cimport Space, from_solver, slope
from zmscd._core.math.grid cimport Layout
from zmscd._core.math.newton cimport bfgs_update, boxed_step

cdef enum:
    MAX_STEPS = 300
    MAX_EFFORT = 40000000  # a few seconds; past it a fit is reported as not settled
    SOLVER_VECTORS = 16  # with three matrices, the room that a Solver takes

cdef enum Outcome:
    PEAK, KINK, GAVE_UP

cdef struct Solver:
    int k, n_iter
    Space space
    double n_observed, n_positive
    double effort  # the sum of `matrix_cost` so far
    double loglik  # at x
    char* free
    double* theta
    double* x
    double* lower
    double* upper
    double* gradient
    double* trial
    double* trial_gradient
    double* step
    double* low
    double* high
    double* best  # two places to keep an x while another is tried
    double* kept
    double* H
    double* fresh_H
    double* work


cdef inline void attach(Solver* s, int k, double* room) noexcept nogil:
    s.k, s.free = k, <char*>room
    k += 2  # a gradient has two more columns
    s.theta, s.x, s.lower, s.upper = room + k, room + 2 * k, room + 3 * k, room + 4 * k
    s.gradient, s.trial, s.trial_gradient, s.step = room + 5 * k, room + 6 * k, room + 7 * k, room + 8 * k
    s.low, s.high, s.best, s.kept = room + 9 * k, room + 10 * k, room + 11 * k, room + 12 * k
    s.H, s.fresh_H, s.work = room + 13 * k, room + (13 + k) * k, room + (13 + 2 * k) * k


cdef inline void set_theta(Solver* s, const double* x) noexcept nogil:
    cdef int i
    for i in range(s.k):
        if s.free[i]:
            s.theta[i] = from_solver(&s.space, i, x[i])
            if not is_coefficient(i):
                s.theta[i] = fmin(fmax(s.theta[i], s.space.lower[i]), s.space.upper[i])


cdef inline double value_and_gradient(Solver* s, Filter* f, double* gradient) noexcept nogil:
    cdef double loglik = forward_backward(f, s.free, gradient)
    cdef int i
    for i in range(s.k):
        gradient[i] = gradient[i] * slope(&s.space, i, s.theta[i]) if s.free[i] else 0
        if not fabs(gradient[i]) < 1e30:
            gradient[i], loglik = 0, -INFINITY
    s.n_iter += 1
    s.effort += matrix_cost(&f.chain)
    # A rough probability errs on the high side, and must not lure the climb away from sound ones.
    return loglik - 3 * f.rough if loglik > -INFINITY else -INFINITY


cdef inline void update_information(Solver* s) noexcept nogil:
    cdef int i, j, k = s.k
    cdef double* expected = s.work
    cdef double* seen = s.work + k
    for i in range(k):
        expected[i], seen[i] = 0, s.gradient[i] - s.trial_gradient[i]
        for j in range(k if s.free[i] else 0):
            expected[i] += s.H[i * k + j] * s.step[j]
    bfgs_update(k, s.H, s.step, seen, expected, 0.15)


cdef inline double propose(Solver* s, const double* H, double radius) noexcept nogil:
    """Leave the best step within the radius in `s.step`, and return the gain that H expects of it."""
    cdef int i
    for i in range(s.k):
        s.low[i] = fmax(s.lower[i] - s.x[i], -radius) if s.free[i] else 0
        s.high[i] = fmin(s.upper[i] - s.x[i], radius) if s.free[i] else 0
    return boxed_step(s.k, H, s.gradient, s.low, s.high, s.step, s.work)


cdef inline void restart(Solver* s, Filter* f, int grade) noexcept nogil:
    set_theta(s, s.x)
    use_grade(f, grade)
    s.loglik = value_and_gradient(s, f, s.gradient)


cdef inline void guess(Solver* s, Filter* f, double* H) noexcept nogil:
    set_theta(s, s.x)
    guess_information(&f.series, f.process, f.family, s.theta, &s.space, s.n_observed, H)


cdef inline Outcome ascend(Solver* s, Filter* f, int grade, double slack, double rival) noexcept nogil:
    cdef double radius = 1, gain, value, length, best = -INFINITY, tolerance = 3e-6 if grade == 0 else 3e-5
    cdef int i, stalls = 0, doubts = 0, crossings = 0, rough_steps = 0, attempt
    cdef bint moved_grid
    cdef Layout wanted
    restart(s, f, grade)
    while f.rough and s.free[<int>RHO] and s.x[<int>RHO] > 0.1 and not f.stop[0]:
        # A jump that the chain can hardly make is likelier when it remembers less.
        value = s.loglik
        s.x[<int>RHO] *= 0.7
        restart(s, f, grade)
        if not s.loglik > value:
            s.x[<int>RHO] /= 0.7
            restart(s, f, grade)
            break
    for attempt in range(MAX_STEPS):
        if f.stop[0] or s.loglik == -INFINITY or rough_steps > 6 or s.effort > MAX_EFFORT:
            break
        gain = propose(s, s.H, radius)
        if attempt >= 2 and s.loglik + 8 * gain < rival:
            break
        # On a ridge that is flatter than the grids' error, each new grid points somewhere else.
        if gain < tolerance or (stalls >= 3 and gain < 0.1 * slack):
            # A small box or a spoilt H also promise little, so a fresh H has to agree.
            guess(s, f, s.fresh_H)
            if propose(s, s.fresh_H, 1) < 0.25 * slack:
                return PEAK
            if doubts == 2:
                break
            memcpy(s.H, s.fresh_H, s.k * s.k * sizeof(double))
            doubts, stalls, radius = doubts + 1, 0, fmax(radius, 0.05)
            gain = propose(s, s.H, radius)
        length = 0
        for i in range(s.k):
            s.trial[i], length = s.x[i] + s.step[i], fmax(length, fabs(s.step[i]))
        crossings += s.trial[<int>OMEGA] * s.x[<int>OMEGA] < 0
        if crossings > (3 if grade == 0 else 1):
            return KINK
        set_theta(s, s.trial)
        wanted = choose_layout(f.process, f.family, s.theta, &f.series, grade)
        moved_grid = not serves(&f.chain.grid, &wanted)
        if moved_grid:
            use_layout(f, &wanted)
        value = value_and_gradient(s, f, s.trial_gradient)
        if value > -INFINITY and not f.impossible:
            update_information(s)
        if value > s.loglik + 1e-3 * gain - (0.5 * slack if moved_grid else 1e-12 * fabs(value)):
            if value > s.loglik + 0.5 * gain:
                radius = fmin(fmax(radius, 2.5 * length), 2)
            stalls += moved_grid and value < best + 0.1 * gain
            rough_steps += f.rough > 0
            s.loglik, best = value, fmax(best, value)
            memcpy(s.x, s.trial, s.k * sizeof(double))
            memcpy(s.gradient, s.trial_gradient, s.k * sizeof(double))
        else:
            radius = 0.4 * length
            if moved_grid:
                restart(s, f, grade)
    return GAVE_UP


cdef inline Outcome ascend_each_side(
    Solver* s, Filter* f, int grade, double slack, double rival,
) noexcept nogil:
    """Large intensities put a kink at omega = 0. It is a bound here, crossed once if the peak lies on it."""
    cdef double lower = s.lower[<int>OMEGA], upper = s.upper[<int>OMEGA], edge = 1e-5
    cdef Outcome outcome = GAVE_UP
    cdef int _side
    if s.x[<int>OMEGA] < 0:
        edge = -edge
    for _side in range(2):
        s.lower[<int>OMEGA], s.upper[<int>OMEGA] = (edge, upper) if edge > 0 else (lower, edge)
        s.x[<int>OMEGA] = fmin(fmax(s.x[<int>OMEGA], s.lower[<int>OMEGA]), s.upper[<int>OMEGA])
        if _side == 0:
            guess(s, f, s.H)
        outcome = ascend(s, f, grade, slack, rival)
        if outcome != PEAK or fabs(s.x[<int>OMEGA] - edge) > 1e-9:
            break
        edge = -edge
    s.lower[<int>OMEGA], s.upper[<int>OMEGA] = lower, upper
    return outcome


cdef inline bint climb(Solver* s, Filter* f, int grade, double slack, double rival) noexcept nogil:
    """Move x to a maximum, and say whether it is one. `slack` is how far two grids may disagree.

    The climb is given up once it is clear that it will not pass `rival`, or that the grade is too coarse.
    """
    cdef Outcome outcome = ascend(s, f, grade, slack, rival)
    if outcome == KINK:
        outcome = ascend_each_side(s, f, grade, slack, rival)
    set_theta(s, s.x)
    return outcome == PEAK

# Quasi-Newton ascent of the log-likelihood inside a trust box, on lattices of one grade.
from libc.math cimport INFINITY, fabs, fmax, fmin
from libc.string cimport memcpy

from zmscd._core.codes cimport N_BASE
from zmscd._core.exact.accuracy cimport use_grade, use_layout
from zmscd._core.exact.backward cimport forward_backward
from zmscd._core.exact.forward cimport Filter
from zmscd._core.exact.lattice cimport Layout
from zmscd._core.exact.layout cimport choose_layout, serves
from zmscd._core.newton cimport boxed_step
from zmscd._core.space cimport Space, from_solver, slope

cdef enum:
    MAX_STEPS = 300
    SOLVER_VECTORS = 15  # with two matrices, the room that a Solver takes

cdef struct Solver:
    int k, n_iter
    Space space
    double n_observed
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
    double* best
    double* H
    double* work


cdef inline void attach(Solver* s, int k, double* room) noexcept nogil:
    s.k, s.free = k, <char*>room
    k += 2  # a gradient has two more columns
    s.theta, s.x, s.lower, s.upper = room + k, room + 2 * k, room + 3 * k, room + 4 * k
    s.gradient, s.trial, s.trial_gradient, s.step = room + 5 * k, room + 6 * k, room + 7 * k, room + 8 * k
    s.low, s.high, s.best = room + 9 * k, room + 10 * k, room + 11 * k
    s.H, s.work = room + 12 * k, room + (12 + k) * k


cdef inline void set_theta(Solver* s, const double* x) noexcept nogil:
    cdef int i
    for i in range(s.k):
        if s.free[i]:
            s.theta[i] = from_solver(&s.space, i, x[i])
            if i < N_BASE:
                s.theta[i] = fmin(fmax(s.theta[i], s.space.lower[i]), s.space.upper[i])


cdef inline double value_and_gradient(Solver* s, Filter* f, double* gradient) noexcept nogil:
    cdef double loglik = forward_backward(f, s.free, gradient)
    cdef int i
    for i in range(s.k):
        gradient[i] = gradient[i] * slope(&s.space, i, s.theta[i]) if s.free[i] else 0
        if not fabs(gradient[i]) < 1e30:
            gradient[i], loglik = 0, -INFINITY
    s.n_iter += 1
    return loglik if loglik > -INFINITY else -INFINITY


cdef inline void update_information(Solver* s) noexcept nogil:
    """BFGS with Powell's damping, which keeps H positive definite."""
    cdef int i, j, k = s.k
    cdef double* expected = s.work
    cdef double* seen = s.work + k
    cdef double modelled = 0, observed = 0, share
    for i in range(k):
        expected[i], seen[i] = 0, s.gradient[i] - s.trial_gradient[i]
        for j in range(k if s.free[i] else 0):
            expected[i] += s.H[i * k + j] * s.step[j]
        modelled += expected[i] * s.step[i]
        observed += seen[i] * s.step[i]
    if not modelled > 1e-14 or observed > 1e4 * modelled:
        return
    if observed < 0.15 * modelled:
        share = 0.85 * modelled / (modelled - observed)
        for i in range(k):
            seen[i] = share * seen[i] + (1 - share) * expected[i]
        observed = 0.15 * modelled
    for i in range(k):
        for j in range(k):
            s.H[i * k + j] += seen[i] * seen[j] / observed - expected[i] * expected[j] / modelled


cdef inline bint climb(Solver* s, Filter* f, int grade, double slack, double rival) noexcept nogil:
    """Move x to a maximum, and say whether it is one. `slack` is how far two lattices may disagree.

    The climb is given up once it is clear that it will not pass `rival`.
    """
    cdef double radius = 1, gain = INFINITY, value, length, jump, best = -INFINITY
    cdef bint moved_lattice, converged = False
    cdef Layout wanted
    cdef int i, stalls = 0, attempt
    set_theta(s, s.x)
    use_grade(f, grade)
    s.loglik = value_and_gradient(s, f, s.gradient)
    for attempt in range(MAX_STEPS):
        if f.stop[0] or s.loglik == -INFINITY:
            break
        for i in range(s.k):
            s.low[i] = fmax(s.lower[i] - s.x[i], -radius) if s.free[i] else 0
            s.high[i] = fmin(s.upper[i] - s.x[i], radius) if s.free[i] else 0
        gain = boxed_step(s.k, s.H, s.gradient, s.low, s.high, s.step, s.work)
        length = 0
        for i in range(s.k):
            s.trial[i], length = s.x[i] + s.step[i], fmax(length, fabs(s.step[i]))
        if attempt >= 2 and s.loglik + 8 * gain < rival:
            break
        # A small box around a point from which every longer step fell is a maximum too, as at a kink.
        if gain < 3e-6 or radius < 1e-7:
            converged = gain < 1e-3
            break
        # On a ridge that is flatter than the lattices' error, each new lattice points somewhere else.
        if stalls >= 3 and gain < 0.1 * slack:
            converged = True
            break
        set_theta(s, s.trial)
        wanted = choose_layout(f.process, f.c, s.theta, &f.series, grade)
        moved_lattice = not serves(&f.chain.lattice, &wanted)
        if moved_lattice:
            use_layout(f, &wanted)
        value = value_and_gradient(s, f, s.trial_gradient)
        if value > -INFINITY and not f.impossible:
            update_information(s)
        jump = slack if moved_lattice else 1e-12 * fabs(s.loglik)
        if value > s.loglik + 1e-3 * gain - jump:
            if value > s.loglik + 0.5 * gain:
                radius = fmin(fmax(radius, 2.5 * length), 2)
            stalls += moved_lattice and value < best + 0.1 * gain
            s.loglik, best = value, fmax(best, value)
            memcpy(s.x, s.trial, s.k * sizeof(double))
            memcpy(s.gradient, s.trial_gradient, s.k * sizeof(double))
            continue
        radius = 0.4 * length
        if moved_lattice:
            set_theta(s, s.x)
            use_grade(f, grade)
            s.loglik = value_and_gradient(s, f, s.gradient)
    set_theta(s, s.x)
    return converged

# The maximum-likelihood fit of one series: a start, a climb, a look for other peaks, and a check of the
# result on a finer grid.
from libc.math cimport INFINITY, exp, fabs, fmax, fmin, log1p
from libc.stdint cimport int64_t

from zmscd._core.codes cimport A, INACCURATE, MU, NOT_CONVERGED, OMEGA, OMEGA_LOW, RHO, SHAPE
from zmscd._core.exact.accuracy cimport allowed_error, settle, use_grade
from zmscd._core.exact.chain cimport set_process
from zmscd._core.exact.climb cimport MAX_EFFORT, PEAK, Solver, ascend_each_side, set_theta
from zmscd._core.exact.emission cimport zero_probabilities
from zmscd._core.exact.forward cimport Filter, Window, set_emission
from zmscd._core.exact.peaks cimport (
    climb_afresh, move_to, seek_nested_peaks, seek_other_peak, seek_trusted_peak,
)
from zmscd._core.exact.series cimport level_at
from zmscd._core.exact.transitions cimport relative_stationary
from zmscd._core.families.dispatch cimport Dispersion, rough_dispersion
from zmscd._core.families.space cimport bound_flag, make_space, solver_bounds, to_solver
from zmscd._core.math.special cimport log1p_ratio


cdef inline double expected_zeros(const Filter* f, const double* theta) noexcept nogil:
    """About how many zeros the series would have at omega = 0."""
    cdef double cv2 = relative_stationary(f.process, theta).cv2, total = 0, level, spread
    cdef Dispersion d = rough_dispersion(theta[<int>A], f.family)
    cdef int64_t t
    for t in range(f.series.n):
        level = level_at(&f.series, theta, t)
        spread = level * (cv2 + d.d1) + d.d0
        total += exp(-level * log1p_ratio(spread))
    return total


cdef inline int begin(Solver* s, Filter* f, const double* start, const double* held) noexcept nogil:
    """Pull the start inside the box, and return the flags of what is settled without climbing."""
    cdef double total = 0, positive = 0, zeros = 0, largest = 1, least, excess
    cdef int i, flags = 0
    cdef int64_t t
    for t in range(f.series.n):
        if f.series.y[t] > 0:
            total, positive, largest = total + f.series.y[t], positive + 1, fmax(largest, f.series.y[t])
        zeros += f.series.y[t] == 0
    s.n_observed, s.n_positive, s.n_iter, s.effort, f.theta = positive + zeros, positive, 0, 0, s.theta
    make_space(&s.space, f.process, f.family, total / positive if positive else 1)
    s.space.upper[<int>MU] = 3 * largest  # no count speaks for more, and the grid is laid out around μ
    for i in range(s.k):
        s.free[i] = held[i] != held[i]
        s.theta[i] = start[i] if s.free[i] else held[i]
    if s.free[<int>RHO]:
        s.theta[<int>RHO] = fmin(fmax(s.theta[<int>RHO], 0.1), 0.97)
    if s.free[<int>SHAPE]:
        s.theta[<int>SHAPE] = fmax(s.theta[<int>SHAPE], 0.2 * s.space.offset[<int>SHAPE])
    if s.free[<int>OMEGA] and zeros == 0:
        # The likelihood rises as omega falls, or is flat below 0. See `allow_zeros`.
        s.free[<int>OMEGA], flags = False, OMEGA_LOW
        s.theta[<int>OMEGA] = s.space.lower[<int>OMEGA]
        if expected_zeros(f, s.theta) < 0.5:
            s.theta[<int>OMEGA] = 0.01 / s.n_observed
    elif s.free[<int>OMEGA]:
        # The larger the counts, the more a start with too few zeros costs.
        least = -100 if total < 2 * positive else -1 if total < 10 * positive else 0.01
        excess = (zeros - expected_zeros(f, s.theta)) / s.n_observed
        s.theta[<int>OMEGA] = fmax(s.theta[<int>OMEGA], fmax(least, 0.5 * excess) if excess > 0 else least)
    for i in range(s.k):
        solver_bounds(&s.space, i, s.lower + i, s.upper + i)
        s.x[i] = fmin(fmax(to_solver(&s.space, i, s.theta[i]), s.lower[i]), s.upper[i]) if s.free[i] else 0
    return flags


cdef inline void allow_zeros(Solver* s, Filter* f) noexcept nogil:
    """Raise omega until P(0) is 1/(100 n). That costs 0.01 nats, and a first zero then has a finite score."""
    cdef double low = 0, high = log1p(-s.space.lower[<int>OMEGA]), middle, total
    cdef int j, _iteration
    use_grade(f, 3)
    set_process(&f.chain, f.process, s.theta, f.switch)
    set_emission(f, 0, s.theta[<int>A], s.theta[<int>MU], Window(0, f.chain.size))
    zero_probabilities(&f.emission, 0, f.chain.size, f.predicted)
    for _iteration in range(40):
        middle, total = 0.5 * (low + high), 0
        for j in range(f.chain.size):
            total += f.chain.stationary[j] * fmax(1 - exp(middle) * (1 - f.predicted[j]), 0)
        low, high = (middle, high) if total > 0.01 / s.n_observed else (low, middle)
    s.theta[<int>OMEGA] = fmax(1 - exp(low), s.space.lower[<int>OMEGA])


cdef inline int maximise(
    Solver* s, Filter* f, const double* start, const double* held, double accuracy,
) noexcept nogil:
    """Leave the estimate in `s.theta` and `s.loglik` and its forward pass in `f`, and return its flags."""
    cdef int i, grade = 0, flags = begin(s, f, start, held)
    # A grid that is off by this much moves the peak by a small part of a standard error.
    cdef double slack = 4 * allowed_error(f, accuracy), climbed
    cdef bint converged = climb_afresh(s, f, 0, slack, -INFINITY), settled = False
    if f.chain.grid.thinning == 1 and not f.rough:
        if s.free[<int>RHO]:
            converged = seek_other_peak(s, f, slack, converged)
        converged = seek_nested_peaks(s, f, slack, converged)
    while not f.stop[0]:
        climbed = s.loglik
        settled = settle(f, accuracy, &s.loglik)
        if grade == 0 and s.x[<int>RHO] > 1.2 and climbed - s.loglik > allowed_error(f, 3):
            if seek_trusted_peak(s, f, accuracy, slack):
                grade, converged = 2, climb_afresh(s, f, 2, slack, -INFINITY)
                climbed = s.loglik
            settled = settle(f, accuracy, &s.loglik)
        if fabs(s.loglik - climbed) <= 2 * slack and (converged or grade > 1) or s.effort > MAX_EFFORT:
            break
        if grade > f.grade or (grade > 1 and not settled) or (grade > 0 and f.chain.grid.thinning < 1):
            break
        grade = max(grade + 1, min(f.grade - 2, 2))
        if converged or not s.free[<int>OMEGA] or s.theta[<int>MU] < 2:
            converged = climb_afresh(s, f, grade, slack, -INFINITY)
        else:
            # A coarse grid overrates deflation at large intensities, so that side comes second.
            move_to(s, OMEGA, fmax(s.theta[<int>OMEGA], 0.01))
            converged = ascend_each_side(s, f, grade, slack, -INFINITY) == PEAK
            set_theta(s, s.x)
    if flags & OMEGA_LOW and s.theta[<int>OMEGA] < 0:
        allow_zeros(s, f)
        settled = settle(f, accuracy, &s.loglik)
    if not settled:
        converged &= f.rough > 0 or f.last_change < allowed_error(f, 1)  # else the peak may be the grid's own
        flags |= INACCURATE
    if f.impossible:
        s.loglik = -INFINITY
    for i in range(s.k):
        if s.free[i]:
            flags |= bound_flag(i, s.x[i], s.lower[i], s.upper[i])
    return flags if converged and not f.impossible else flags | NOT_CONVERGED

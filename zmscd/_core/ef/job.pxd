# The fit of one series: the cases that need no solver, the start, and the flags at the end.
from libc.math cimport INFINITY, NAN, exp, fabs, isnan, log1p
from libc.stdint cimport int64_t

from zmscd._core.blocks cimport coefficient_column, coefficients_of, is_coefficient, row_width
from zmscd._core.codes cimport (
    A, A_LOW, ALL_ZERO, EXTRA, INVALID, LOGNORMAL, MU, NEAR, NO_DATA, NOT_CONVERGED, OMEGA,
    OMEGA_LOW, RHO, RHO_LOW, SHAPE, SHAPE_LOW, TOO_SHORT, WEAK,
)
from zmscd._core.ef.model cimport Model, make_model
from zmscd._core.ef.no_zeros cimport ease_deflation, least_zero_share, zeros_expected
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.points cimport Box, Points, find_coordinates
from zmscd._core.ef.regression cimport regress
from zmscd._core.ef.search cimport Search, single_out, start_search
from zmscd._core.ef.series cimport SHORTEST, Series, Tally, least_log_scale, make_tally
from zmscd._core.ef.start cimport moment_start
from zmscd._core.families.space cimport Space, bound_flag, make_space, solver_bounds
from zmscd._core.math.newton cimport solve_free
from zmscd._core.math.simd cimport in_lane, lane


cdef struct Job:
    int64_t index  # of the series
    int process, family, flags
    int width, k  # the model's width, and the number of coordinates of the search
    bint underdispersed
    bint eased  # ω is at its lower bound during the search, and is raised after it
    double* theta
    Series series
    Space space
    int lane  # of these two, which all jobs share
    Search* search
    Points* points
    Model model
    Tally tally


cdef inline bint is_free(const Job* job, int i) noexcept nogil:
    return in_lane(job.search.lower + i, job.lane)[0] < in_lane(job.search.upper + i, job.lane)[0]


cdef inline int width_of(const double* held) noexcept nogil:
    return 6 if isnan(held[<int>EXTRA]) else 5 if isnan(held[<int>A]) else 4


cdef inline void hold(double* held, int i, double value) noexcept nogil:
    if isnan(held[i]):
        held[i] = value


cdef inline void hold_all_but_mu(Job* job, double* held, double cv2) noexcept nogil:
    cdef int i
    hold(held, OMEGA, 0)
    hold(held, RHO, 0)
    hold(held, SHAPE, log1p(cv2) if job.process == LOGNORMAL else cv2)
    hold(held, A, 0)
    hold(held, EXTRA, 1)
    for i in range(job.series.n_covariates):
        hold(held, coefficient_column(i), 0)


cdef inline bint simplify(Job* job, double* held) noexcept nogil:
    """Hold what these counts cannot tell, and return whether anything is left to solve."""
    cdef const Tally* tally = &job.tally
    cdef double n = tally.observed, total = tally.sums[0], cv2
    cdef int i
    if job.process == NEAR:
        hold(held, EXTRA, 0.5)
    if n == 0 or (tally.zeros and held[<int>OMEGA] == -INFINITY):
        job.flags = INVALID if n else NO_DATA
        for i in range(row_width(job.series.n_covariates)):
            held[i] = NAN
        return False
    if total == 0:
        job.flags = ALL_ZERO
        if not isnan(held[<int>MU]):
            hold(held, OMEGA, job.space.upper[<int>OMEGA])
        hold(held, MU, job.space.lower[<int>MU])
        hold_all_but_mu(job, held, 1)
        return False
    if n < SHORTEST:
        job.flags = TOO_SHORT
        # The spread in the sample, and on top of it the uncertainty about its mean.
        cv2 = max(0., n * tally.sums[1] / (total * total) - 1)
        hold_all_but_mu(job, held, cv2 + (cv2 + n / total) / n)
    return True


cdef inline void set_coordinate(Job* job, int i, double x, double lower, double upper) noexcept nogil:
    in_lane(job.search.x + i, job.lane)[0] = x
    in_lane(job.search.lower + i, job.lane)[0], in_lane(job.search.upper + i, job.lane)[0] = lower, upper


cdef inline void search_from_theta(Job* job) noexcept nogil:
    """Start the search, whose coordinates must be those of `theta`."""
    cdef int i
    for i in range(row_width(0)):
        in_lane(job.points.theta + i, job.lane)[0] = job.theta[i]
    for i in range(SHAPE, A + 1):
        in_lane(job.points.offset + i, job.lane)[0] = job.space.offset[i]
        in_lane(job.points.least + i, job.lane)[0] = job.space.lower[i]
    job.search.size[job.lane] = job.k
    start_search(job.search, job.lane, job.tally.observed)


cdef inline bint start_job(
    Job* job, const Series* regressed, const double* given, int64_t* bins, double* work, double* scratch,
) noexcept nogil:
    """Return whether the search has to run. `work` holds a row of parameters, then what `regress` needs.

    `regressed` is the series, or a shorter one that has the same Poisson regression.
    """
    cdef int i, size = row_width(job.series.n_covariates)
    cdef double* theta = job.theta
    cdef double* held = work
    cdef double lower, upper
    cdef Box box
    cdef bint solvable
    for i in range(size):
        held[i] = given[i]
    job.flags, job.underdispersed, job.eased = 0, False, False
    in_lane(&job.search.evaluations, job.lane)[0] = 0
    make_tally(&job.tally, &job.series, bins)
    make_space(&job.space, job.process, job.family, job.tally.level)
    # A memory of half the series or more cannot be told from a trend.
    job.space.upper[<int>RHO] = min(job.space.upper[<int>RHO], 1 - 2. / max(job.series.n, 20))
    solvable = simplify(job, held)
    for i in range(size):
        theta[i] = 0 if solvable and isnan(held[i]) else held[i]
    if not solvable:
        return False
    if job.series.n_covariates:
        regress(regressed, job.tally.sums[0], held, 0.02, coefficients_of(theta), work + size, scratch)
    moment_start(job.process, job.family, &job.series, &job.tally, held, theta, scratch)
    if not job.tally.zeros and isnan(held[<int>OMEGA]):
        job.flags |= OMEGA_LOW
        job.eased = zeros_expected(&job.tally)
        held[<int>OMEGA] = job.space.lower[<int>OMEGA] if job.eased else least_zero_share(&job.tally)
    job.width = width_of(held)
    job.k = size if job.series.n_covariates else job.width
    for i in range(size):
        if not isnan(held[i]):
            theta[i] = held[i]
    if job.flags & TOO_SHORT and theta[<int>OMEGA] >= 0:  # the sample's mean is the answer
        return False
    for i in range(row_width(0)):
        if isnan(held[i]):
            theta[i] = max(job.space.lower[i], min(job.space.upper[i], theta[i]))
    find_coordinates(&job.space, theta, &box)
    for i in range(job.search.k):
        if not isnan(held[i]):
            set_coordinate(job, i, 0, 0, 0)
        elif is_coefficient(i):
            solver_bounds(&job.space, i, &lower, &upper)
            set_coordinate(job, i, max(lower, min(upper, theta[i])), lower, upper)
        else:
            set_coordinate(job, i, box.x[i], box.lower[i], box.upper[i])
    search_from_theta(job)
    return True


cdef inline void read_theta(Job* job) noexcept nogil:
    cdef int i
    for i in range(job.k):
        if is_free(job, i):
            job.theta[i] = lane(job.search.x[i] if is_coefficient(i) else job.points.theta[i], job.lane)


cdef inline bint is_quadratic(const Job* job) noexcept nogil:
    """Whether the quadratic estimating function takes part."""
    return not (job.underdispersed or job.flags & TOO_SHORT)


cdef inline void prepare_model(Job* job) noexcept nogil:
    read_theta(job)
    make_model(&job.model, job.process, job.family, job.width, job.theta)
    job.model.quadratic = is_quadratic(job)


cdef inline bint is_weak(Job* job, const double* pinned, double* work) noexcept nogil:
    """Whether the other parameters can mimic ω or a so well that its standard error is more than 1."""
    cdef int i, j, k = job.k
    cdef const double* H = job.search.lone_H
    cdef double* unit = work
    cdef double* column = work + k
    single_out(job.search, job.lane)
    for i in range(job.width):
        if (i == OMEGA or i == A) and not pinned[i]:
            for j in range(k):
                unit[j] = i == j
            solve_free(k, H, unit, pinned, column, work + 2 * k)
            if column[i] > 1 and column[i] * H[i * k + i] > 20:
                return True
    return False


cdef inline void pin(Job* job, int i, double value) noexcept nogil:
    job.theta[i] = value
    set_coordinate(job, i, 0, 0, 0)


cdef inline bint finish_job(Job* job, Nodes* nodes) noexcept nogil:
    """After its search has ended: set the parameters and flags, and return whether the job is done.

    Counts with less spread than the model can have leave the variance of u at its bound. The quadratic
    function would then lower the mean to lower the variance, so ω and μ are solved once more without it.
    """
    cdef Search* search = job.search
    cdef double* pinned = search.lone_work
    cdef double mean, x, lower, upper
    cdef int i, flag, flags = 0
    read_theta(job)
    # Where a covariate takes the intensity to nearly 0, the equations jump at ω = 0, and the search ends
    # there with the other parameters unsolved.
    x = max(fabs(lane(search.x[<int>OMEGA], job.lane)), lane(search.radius, job.lane))
    if job.series.n_covariates and is_free(job, OMEGA) and x < 1e-3:
        pin(job, OMEGA, 0)
        search_from_theta(job)
        return False
    for i in range(job.k):
        x, lower = lane(search.x[i], job.lane), lane(search.lower[i], job.lane)
        upper = lane(search.upper[i], job.lane)
        flag = bound_flag(i, x, lower, upper) if lower < upper else 0
        flags |= flag
        pinned[i] = flag or not lower < upper
        if flag and not is_coefficient(i):  # exactly, not as it comes back from the solver's coordinates
            job.theta[i] = job.space.lower[i] if (x < lower + 1e-6) != (i == OMEGA) else job.space.upper[i]
    if search.failed >> job.lane & 1:
        flags |= NOT_CONVERGED
    elif flags & SHAPE_LOW and (job.theta[<int>A] == 0 or flags & A_LOW):
        job.flags |= flags & (SHAPE_LOW | A_LOW) | (RHO_LOW if is_free(job, RHO) else 0)
        job.underdispersed = True
        for i in range(RHO, min(job.k, row_width(0))):
            if is_free(job, i):
                pin(job, i, 0 if i == RHO else 1 if i == EXTRA else job.theta[i])
        search_from_theta(job)
        return False
    elif is_weak(job, pinned, pinned + job.k):
        flags |= WEAK
    job.flags |= flags
    if job.eased:
        mean = job.theta[<int>MU] * exp(least_log_scale(&job.series, coefficients_of(job.theta)))
        ease_deflation(job.process, job.family, job.theta, mean, least_zero_share(&job.tally), nodes)
    return True

# The fit of one series: the cases that need no solver, the start, and the flags at the end.
from libc.math cimport INFINITY, NAN, exp, fabs, isnan, log1p
from libc.stdint cimport int64_t

from zmscd._core.blocks cimport coefficient_column, coefficients_of, is_coefficient, row_width
from zmscd._core.codes cimport (
    A, A_LOW, ALL_ZERO, EXTRA, INVALID, LOGNORMAL, MU, NEAR, NO_DATA, NOT_CONVERGED, OMEGA,
    OMEGA_LOW, RHO, RHO_LOW, SHAPE, SHAPE_LOW, TOO_SHORT, WEAK,
)
from zmscd._core.ef.model cimport Model, make_model
from zmscd._core.ef.moments cimport Moments
from zmscd._core.ef.no_zeros cimport ease_deflation, least_zero_share, zeros_expected
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.regression cimport regress
from zmscd._core.ef.search cimport FAILED, Outcome, Search, start_search
from zmscd._core.ef.series cimport SHORTEST, Series, Tally, least_log_scale, make_tally
from zmscd._core.ef.start cimport moment_start
from zmscd._core.math.newton cimport solve_free
from zmscd._core.families.space cimport (
    Space, bound_flag, from_solver, make_space, slope, solver_bounds, to_solver,
)


cdef struct Job:
    int64_t index  # of the series; −1 while there is none
    int process, family, flags
    int width, k  # the model's width, and the number of coordinates of the search
    bint underdispersed
    bint eased  # ω is at its lower bound during the search, and is raised after it
    double* theta
    Series series
    Space space
    Search search
    Model model
    Moments moments
    Tally tally


cdef inline bint is_free(const Job* job, int i) noexcept nogil:
    return job.search.lower[i] < job.search.upper[i]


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


cdef inline bint start_job(
    Job* job, const Series* regressed, const double* given, int64_t* bins, double* work, double* scratch,
) noexcept nogil:
    """Return whether the search has to run. `work` holds a row of parameters, then what `regress` needs.

    `regressed` is the series, or a shorter one that has the same Poisson regression.
    """
    cdef Search* search = &job.search
    cdef int i, size = row_width(job.series.n_covariates)
    cdef double* theta = job.theta
    cdef double* held = work
    cdef bint solvable
    for i in range(size):
        held[i] = given[i]
    job.flags, job.underdispersed, job.eased, search.evaluations = 0, False, False, 0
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
        search.x[i], search.lower[i], search.upper[i] = 0, 0, 0
        if isnan(held[i]):
            solver_bounds(&job.space, i, search.lower + i, search.upper + i)
            search.x[i] = max(search.lower[i], min(search.upper[i], to_solver(&job.space, i, theta[i])))
        else:
            theta[i] = held[i]
    if job.flags & TOO_SHORT and theta[<int>OMEGA] >= 0:  # the sample's mean is the answer
        return False
    start_search(search, job.tally.observed)
    return True


cdef inline void read_theta(Job* job) noexcept nogil:
    cdef int i
    for i in range(job.k):
        if not is_free(job, i):
            continue
        if i == OMEGA or i == RHO:  # exp is much quicker than expm1, and digits below 1e-16 do not matter
            job.theta[i] = 1 - exp(job.search.x[i] if i == OMEGA else -job.search.x[i])
        else:
            job.theta[i] = from_solver(&job.space, i, job.search.x[i])


cdef inline void prepare_model(Job* job) noexcept nogil:
    read_theta(job)
    make_model(&job.model, job.process, job.family, job.width, job.theta)
    job.model.quadratic = not (job.underdispersed or job.flags & TOO_SHORT)


cdef inline void to_solver_scale(int k, Job* job, bint renewed) noexcept nogil:
    """Take the score, and a renewed information, to the solver's coordinates, with zeros for what is held."""
    cdef double* factor = job.search.work
    cdef int i, j
    for i in range(k):
        factor[i] = 0 if not is_free(job, i) else 1 if i == MU else slope(&job.space, i, job.theta[i])
        job.search.g[i] *= factor[i]
    for i in range(k if renewed else 0):
        for j in range(k):
            job.search.H[i * k + j] *= factor[i] * factor[j]


cdef inline bint is_weak(Job* job, const double* pinned) noexcept nogil:
    """Whether the other parameters can mimic ω or a so well that its standard error is more than 1."""
    cdef int i, j, k = job.k
    cdef double* unit = job.search.base
    cdef double* column = job.search.base_g
    for i in range(job.width):
        if (i == OMEGA or i == A) and not pinned[i]:
            for j in range(k):
                unit[j] = i == j
            solve_free(k, job.search.H, unit, pinned, column, job.search.work + k)
            if column[i] > 1 and column[i] * job.search.H[i * k + i] > 20:
                return True
    return False


cdef inline void pin(Job* job, int i, double value) noexcept nogil:
    job.theta[i] = value
    job.search.x[i], job.search.lower[i], job.search.upper[i] = 0, 0, 0


cdef inline bint finish_job(Job* job, Outcome outcome, Nodes* nodes) noexcept nogil:
    """Set the parameters and flags, and return whether the job is done.

    Counts with less spread than the model can have leave the variance of u at its bound. The quadratic
    function would then lower the mean to lower the variance, so ω and μ are solved once more without it.
    """
    cdef Search* search = &job.search
    cdef double* pinned = search.work
    cdef double mean
    cdef int i, flag, flags = 0
    read_theta(job)
    # Where a covariate takes the intensity to nearly 0, the equations jump at ω = 0, and the search ends
    # there with the other parameters unsolved.
    cdef bint stuck = is_free(job, OMEGA) and max(fabs(search.x[<int>OMEGA]), search.radius) < 1e-3
    if stuck and job.series.n_covariates:
        pin(job, OMEGA, 0)
        start_search(search, job.tally.observed)
        return False
    for i in range(job.k):
        flag = bound_flag(i, search.x[i], search.lower[i], search.upper[i]) if is_free(job, i) else 0
        flags |= flag
        pinned[i] = flag or not is_free(job, i)
        if flag and not is_coefficient(i):  # exactly, not as it comes back from the solver's coordinates
            flag = (search.x[i] < search.lower[i] + 1e-6) != (i == OMEGA)
            job.theta[i] = job.space.lower[i] if flag else job.space.upper[i]
    if outcome == FAILED:
        flags |= NOT_CONVERGED
    elif flags & SHAPE_LOW and (job.theta[<int>A] == 0 or flags & A_LOW):
        job.flags |= flags & (SHAPE_LOW | A_LOW) | (RHO_LOW if is_free(job, RHO) else 0)
        job.underdispersed = True
        for i in range(RHO, min(job.k, row_width(0))):
            if is_free(job, i):
                pin(job, i, 0 if i == RHO else 1 if i == EXTRA else job.theta[i])
        start_search(search, job.tally.observed)
        return False
    elif is_weak(job, pinned):
        flags |= WEAK
    job.flags |= flags
    if job.eased:
        mean = job.theta[<int>MU] * exp(least_log_scale(&job.series, coefficients_of(job.theta)))
        ease_deflation(job.process, job.family, job.theta, mean, least_zero_share(&job.tally), nodes)
    return True

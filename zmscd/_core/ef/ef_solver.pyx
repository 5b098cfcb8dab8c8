"""Solve the estimating equations of many series.

Each series has a scalar solver of its own. Only the pass through time is shared: a series takes a lane,
and hands it to the next when it is done.
"""
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

import numpy as np

from zmscd._core.codes cimport N_BASE
from zmscd._core.ef.histogram cimport histogram_equations
from zmscd._core.ef.job cimport Job, finish_job, prepare_model, start_job, to_solver_scale
from zmscd._core.ef.lanes cimport Lanes, add_lane, load_lane, run_lanes
from zmscd._core.ef.model cimport make_model
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.search cimport GOING, Outcome, move_on, place_search, search_size
from zmscd._core.ef.series cimport BINS, Series, is_scaled, make_series, make_tally, part_of, stopped
from zmscd._core.ef.steps cimport padded, step_equations, walk_size
from zmscd._core.math.simd cimport LANES

cdef extern from *:
    """
    #ifdef __GNUC__
    #define Flattened __attribute__((flatten)) void
    #else
    #define Flattened void
    #endif
    """
    ctypedef void Flattened  # as a return type: all that the function calls is inlined


cdef struct Workshop:
    Job jobs[8]
    Lanes lanes
    Nodes nodes
    int64_t bins[BINS]
    double* work
    # The chunk, and where its results go.
    Series steps
    int64_t n_series, waiting
    int size
    const int64_t* offsets
    const double* held
    double* parameters
    int32_t* flags
    int32_t* n_iter
    int64_t* n_observed


cdef Workshop* open_workshop(int process, int c, int size) except NULL:
    cdef int i, each = search_size(size), shared = walk_size(size) + 2 * size * padded(size)
    cdef Workshop* shop = <Workshop*>malloc(sizeof(Workshop) + sizeof(double) * (LANES * each + shared))
    if shop == NULL:
        raise MemoryError
    memset(shop.bins, 0, sizeof(shop.bins))
    memset(&shop.lanes, 0, sizeof(Lanes))
    shop.work, shop.size, shop.waiting = <double*>(shop + 1), size, 0
    for i in range(LANES):
        shop.jobs[i].index, shop.jobs[i].process, shop.jobs[i].c = -1, process, c
        place_search(&shop.jobs[i].search, size, shop.work + shared + i * each)
    return shop


cdef void hand_in(Workshop* shop, Job* job) noexcept nogil:
    shop.flags[job.index] |= job.flags
    shop.n_iter[job.index], shop.n_observed[job.index] = job.search.evaluations, job.tally.observed
    job.index = -1


cdef bint take_series(Workshop* shop, Job* job) noexcept nogil:
    """Give the job the next series that needs solving, if there is one."""
    while shop.waiting < shop.n_series:
        job.index = shop.waiting
        shop.waiting += 1
        job.series = part_of(shop.steps, shop.offsets[job.index], shop.offsets[job.index + 1])
        job.theta = shop.parameters + job.index * shop.size
        if start_job(job, shop.held + job.index * shop.size, shop.bins, shop.work):
            return True
        hand_in(shop, job)
    return False


cdef void enter_lane(Workshop* shop, int i) noexcept nogil:
    cdef Job* job = &shop.jobs[i]
    histogram_equations(
        &job.model, &job.series, &job.tally, &shop.nodes, job.search.g, job.search.H, &job.moments,
    )
    shop.lanes.y[i], shop.lanes.n[i], shop.lanes.last_gap[i] = job.series.y, job.series.n, job.tally.last_gap
    load_lane(&shop.lanes, i, &job.model, &job.moments)


cdef inline Outcome use_lane(int k, Workshop* shop, int i) noexcept nogil:
    cdef Job* job = &shop.jobs[i]
    add_lane(k, &shop.lanes, i, &job.model, &job.moments, job.search.g, job.search.H)
    to_solver_scale(k, job)
    return move_on(k, &job.search)


cdef Flattened use_lane_unrolled(Workshop* shop, int i, Outcome* outcome) noexcept nogil:
    """With k a constant, the compiler unrolls every small loop of the step."""
    cdef int k = shop.jobs[i].k
    outcome[0] = use_lane(4, shop, i) if k == 4 else use_lane(5, shop, i) if k == 5 else use_lane(6, shop, i)


cdef void solve_in_lanes(Workshop* shop) noexcept nogil:
    cdef Job* job
    cdef Outcome outcome
    cdef bint busy
    cdef int i
    while not stopped(&shop.steps):
        busy = False
        for i in range(LANES):
            job = &shop.jobs[i]
            shop.lanes.n[i] = 0
            if job.index >= 0 or take_series(shop, job):
                prepare_model(job)
                enter_lane(shop, i)
                busy = True
        if not busy:
            return
        run_lanes(&shop.lanes)
        for i in range(LANES):
            job = &shop.jobs[i]
            if job.index >= 0:
                use_lane_unrolled(shop, i, &outcome)
                if outcome != GOING and finish_job(job, outcome, &shop.nodes):
                    hand_in(shop, job)


cdef void evaluate_by_steps(Workshop* shop, Job* job) noexcept nogil:
    step_equations(
        &job.model, &job.series, job.k, job.theta + N_BASE, &shop.nodes, job.search.g, job.search.H,
        shop.work,
    )


cdef void solve_by_steps(Workshop* shop) noexcept nogil:
    cdef Job* job = &shop.jobs[0]
    cdef Outcome outcome
    while not stopped(&shop.steps) and take_series(shop, job):
        while not stopped(&shop.steps):
            prepare_model(job)
            evaluate_by_steps(shop, job)
            to_solver_scale(job.k, job)
            outcome = move_on(job.k, &job.search)
            if outcome != GOING and finish_job(job, outcome, &shop.nodes):
                break
        hand_in(shop, job)


def solve(
    int process, int c, const double[::1] counts, const int64_t[::1] offsets, const double[::1] log_exposure,
    const double[:, ::1] covariates, const double[:, ::1] held, double[:, ::1] parameters, int32_t[::1] flags,
    int32_t[::1] n_iter, int64_t[::1] n_observed, const int[::1] stop,
):
    """Fill in each series' parameters and numbers of evaluations and observations; add to its flags."""
    if held.shape[0] == 0:
        return
    cdef Series steps = make_series(counts, log_exposure, covariates, stop)
    cdef Workshop* shop = open_workshop(process, c, held.shape[1])
    shop.steps, shop.n_series, shop.offsets, shop.held = steps, held.shape[0], &offsets[0], &held[0, 0]
    shop.parameters, shop.flags = &parameters[0, 0], &flags[0]
    shop.n_iter, shop.n_observed = &n_iter[0], &n_observed[0]
    with nogil:
        if is_scaled(&steps):
            solve_by_steps(shop)
        else:
            solve_in_lanes(shop)
    free(shop)


def equations(
    int process, int c, int width, const double[::1] counts, const double[::1] log_exposure,
    const double[:, ::1] covariates, double[::1] theta, int passes=1,
):
    """Return the score and information of one series as the solver finds them, in θ with log μ for μ.

    Tests check these, and benchmarks repeat the lanes' pass.
    """
    cdef int i, k = width if covariates is None else theta.shape[0]
    cdef const int[::1] stop = np.zeros(1, dtype=np.intc)
    cdef Series steps = make_series(counts, log_exposure, covariates, stop)
    cdef Workshop* shop = open_workshop(process, c, theta.shape[0])
    cdef Job* job = &shop.jobs[0]
    job.series, job.theta, job.k = part_of(steps, 0, steps.n), &theta[0], k
    make_model(&job.model, process, c, width, job.theta)
    if is_scaled(&steps):
        evaluate_by_steps(shop, job)
    else:
        make_tally(&job.tally, &job.series, shop.bins)
        enter_lane(shop, 0)
        for _ in range(max(passes, 1)):
            run_lanes(&shop.lanes)
        add_lane(k, &shop.lanes, 0, &job.model, &job.moments, job.search.g, job.search.H)
    try:
        return (
            np.array([job.search.g[i] for i in range(k)]),
            np.array([job.search.H[i] for i in range(k * k)]).reshape(k, k),
        )
    finally:
        free(shop)

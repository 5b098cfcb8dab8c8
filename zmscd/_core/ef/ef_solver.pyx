"""Solve the estimating equations of many series.

Each series has a scalar solver of its own. Only the pass through time is shared: a series takes a lane,
and hands it to the next when it is done. A series with few strata needs no lane.
"""
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

import numpy as np

from zmscd._core.aligned cimport allocate
from zmscd._core.blocks cimport coefficients_of, row_width
from zmscd._core.ef.histogram cimport histogram_equations
from zmscd._core.ef.job cimport Job, finish_job, prepare_model, start_job, to_solver_scale, width_of
from zmscd._core.ef.lanes cimport Lanes, add_lane, load_lane, run_lanes
from zmscd._core.ef.model cimport make_model
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.regression cimport regression_size
from zmscd._core.ef.search cimport GOING, Outcome, move_on, needs_information, place_search, search_size
from zmscd._core.ef.series cimport (
    BINS, PADDING, Series, is_scaled, make_series, make_tally, part_of, scratch_size, stopped,
)
from zmscd._core.ef.steps cimport Walk, load_walk, place_walk, read_walk, run_walk, walk_size
from zmscd._core.ef.strata cimport Strata, find_strata, load_strata, place_strata, strata_size
from zmscd._core.ef.stratified cimport stratified_equations
from zmscd._core.ef.stratified_information cimport N_FACTORS
from zmscd._core.ef.tape cimport Tape, tape_size
from zmscd._core.families.dispatch cimport check_family
from zmscd._core.math.simd cimport LANES
from zmscd._core.processes.stationary cimport check_process

cdef extern from *:
    """
    #ifdef __GNUC__
    #define Flattened __attribute__((flatten)) void
    #else
    #define Flattened void
    #endif
    """
    ctypedef void Flattened  # as a return type: all that the function calls is inlined

cdef enum:
    LONG_SERIES = 2048  # steps; the search of a longer one takes the new information of every walk


cdef struct Solver:
    Job jobs[LANES]
    Lanes lanes
    Nodes nodes
    int64_t bins[BINS]
    double* work
    double* scratch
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
    Tape tape
    Strata* strata
    Walk walk


cdef Solver* make_solver(
    list owner, int process, int family, int width, Series steps, size_t scratch,
) except NULL:
    cdef int i, p = steps.n_covariates, size = row_width(p)
    cdef size_t each = search_size(size), walk = walk_size(p), work = size + regression_size(p)
    cdef size_t tape = tape_size(N_FACTORS) * is_scaled(&steps)
    cdef size_t numbers = tape + LANES * each + walk + work + scratch * is_scaled(&steps)
    cdef Solver* solver = <Solver*>allocate(owner, sizeof(Solver) + sizeof(double) * numbers)
    cdef double* memory = <double*>(solver + 1) + tape
    check_process(process)
    check_family(family)
    memset(solver.bins, 0, sizeof(solver.bins))
    memset(&solver.lanes, 0, sizeof(Lanes))
    solver.steps, solver.size, solver.waiting = steps, size, 0
    if is_scaled(&steps):
        place_walk(&solver.walk, width, p, memory)
        solver.strata = place_strata(allocate(owner, strata_size(p)), p)
    solver.tape.rows, solver.work = memory - tape, memory + walk
    solver.scratch = solver.work + work + LANES * each
    for i in range(LANES):
        solver.jobs[i].index, solver.jobs[i].process, solver.jobs[i].family = -1, process, family
        place_search(&solver.jobs[i].search, size, solver.work + work + i * each)
    return solver


cdef void record_result(Solver* solver, Job* job) noexcept nogil:
    solver.flags[job.index] |= job.flags
    solver.n_iter[job.index] = job.search.evaluations
    solver.n_observed[job.index] = job.tally.observed
    job.index = -1


cdef void find_stratified(Solver* solver, Job* job, bint renewed) noexcept nogil:
    stratified_equations(
        solver.strata, &solver.tape, &job.model, coefficients_of(job.theta), &solver.nodes, job.k,
        job.search.g, job.search.H if renewed else NULL,
    )


cdef void solve_by_strata(Solver* solver, Job* job) noexcept nogil:
    cdef Outcome outcome = GOING
    cdef bint renewed
    load_strata(solver.strata, &solver.tape, &job.series, solver.bins)
    while outcome == GOING or not finish_job(job, outcome, &solver.nodes):
        prepare_model(job)
        renewed = needs_information(&job.search)
        find_stratified(solver, job, renewed)
        to_solver_scale(job.k, job, renewed)
        outcome = move_on(job.k, &job.search, renewed)


cdef bint take_series(Solver* solver, int i) noexcept nogil:
    """Give lane i the next series that needs it, if there is one."""
    cdef Job* job = &solver.jobs[i]
    cdef const double* held
    cdef const Series* regressed
    cdef bint stratified
    while solver.waiting < solver.n_series and not stopped(&solver.steps):
        job.index = solver.waiting
        solver.waiting += 1
        job.series = part_of(solver.steps, solver.offsets[job.index], solver.offsets[job.index + 1])
        job.theta, held = solver.parameters + job.index * solver.size, solver.held + job.index * solver.size
        stratified = is_scaled(&job.series) and find_strata(solver.strata, &job.series)
        regressed = &solver.strata.totals if stratified else &job.series
        if start_job(job, regressed, held, solver.bins, solver.work, solver.scratch):
            if not stratified:
                solver.walk.tables[i].enough = 0
                return True
            solve_by_strata(solver, job)
        record_result(solver, job)
    return False


cdef void enter_lane(Solver* solver, int i) noexcept nogil:
    cdef Job* job = &solver.jobs[i]
    histogram_equations(
        &job.model, job.model.mu, &job.series, &job.tally, &solver.nodes, job.search.g, job.search.H,
        &job.moments,
    )
    solver.lanes.y[i], solver.lanes.n[i] = job.series.y, job.series.n
    solver.lanes.last_gap[i] = job.tally.last_gap
    load_lane(&solver.lanes, i, &job.model, &job.moments)


cdef inline Outcome use_lane(int k, Solver* solver, int i) noexcept nogil:
    cdef Job* job = &solver.jobs[i]
    add_lane(k, &solver.lanes, i, &job.model, &job.moments, job.search.g, job.search.H)
    to_solver_scale(k, job, True)
    return move_on(k, &job.search, True)


cdef Flattened use_lane_unrolled(Solver* solver, int i, Outcome* outcome) noexcept nogil:
    """With k a constant, the compiler unrolls every small loop of the step."""
    if solver.jobs[i].k == 4:
        outcome[0] = use_lane(4, solver, i)
    elif solver.jobs[i].k == 5:
        outcome[0] = use_lane(5, solver, i)
    else:
        outcome[0] = use_lane(6, solver, i)


cdef void enter_walk(Solver* solver, int i) noexcept nogil:
    cdef Job* job = &solver.jobs[i]
    load_walk(
        &solver.walk, i, &job.model, &job.series, &job.tally, coefficients_of(job.theta), &solver.nodes,
        solver.scratch,
    )


cdef Outcome use_walk(Solver* solver, int i) noexcept nogil:
    cdef Job* job = &solver.jobs[i]
    cdef bint renewed = job.series.n > LONG_SERIES or needs_information(&job.search)
    read_walk(&solver.walk, i, job.k, job.search.g, job.search.H if renewed else NULL)
    to_solver_scale(job.k, job, renewed)
    return move_on(job.k, &job.search, renewed)


cdef void solve_in_lanes(Solver* solver) noexcept nogil:
    cdef Job* job
    cdef Outcome outcome
    cdef bint busy, scaled = is_scaled(&solver.steps)
    cdef int i
    while not stopped(&solver.steps):
        busy = False
        for i in range(LANES):
            job = &solver.jobs[i]
            solver.lanes.n[i], solver.walk.series[i] = 0, NULL
            if job.index >= 0 or take_series(solver, i):
                prepare_model(job)
                busy = True
                if scaled:
                    enter_walk(solver, i)
                else:
                    enter_lane(solver, i)
        if not busy:
            return
        if scaled:
            run_walk(&solver.walk, &solver.steps, &solver.nodes)
        else:
            run_lanes(&solver.lanes)
        for i in range(LANES):
            job = &solver.jobs[i]
            if job.index >= 0:
                if scaled:
                    outcome = use_walk(solver, i)
                else:
                    use_lane_unrolled(solver, i, &outcome)
                if outcome != GOING and finish_job(job, outcome, &solver.nodes):
                    record_result(solver, job)


def solve(
    int process, int family, const double[::1] counts, const int64_t[::1] offsets,
    const double[::1] log_exposure, const double[:, ::1] covariates, const double[:, ::1] held,
    double[:, ::1] parameters, int32_t[::1] flags, int32_t[::1] n_iter, int64_t[::1] n_observed,
    const int[::1] stop,
):
    """Fill in each series' parameters and numbers of evaluations and observations; add to its flags."""
    if held.shape[0] == 0:
        return
    cdef Series steps = make_series(counts, log_exposure, covariates, stop)
    cdef int i, width = 4
    for i in range(held.shape[0]):
        width = max(width, width_of(&held[i, 0]))
    cdef list owner = []
    cdef Solver* solver = make_solver(owner, process, family, width, steps, scratch_size(offsets))
    solver.n_series, solver.offsets, solver.held = held.shape[0], &offsets[0], &held[0, 0]
    solver.parameters, solver.flags = &parameters[0, 0], &flags[0]
    solver.n_iter, solver.n_observed = &n_iter[0], &n_observed[0]
    with nogil:
        solve_in_lanes(solver)


def equations(
    int process, int family, int width, const double[::1] counts, const double[::1] log_exposure,
    const double[:, ::1] covariates, double[::1] theta, int passes=1, bint stratified=False,
):
    """Return the score and information of one series as the solver finds them, in θ with log μ for μ.

    Tests check these, and benchmarks repeat the lanes' pass. With covariates or exposure, `stratified` finds
    both as stratified.pxd does.
    """
    cdef int i, k = width if covariates is None else theta.shape[0]
    cdef const int[::1] stop = np.zeros(1, dtype=np.intc)
    cdef Series steps = make_series(counts, log_exposure, covariates, stop)
    cdef list owner = []
    cdef Solver* solver = make_solver(owner, process, family, width, steps, steps.n + PADDING)
    cdef Job* job = &solver.jobs[0]
    job.series, job.theta, job.k = part_of(steps, 0, steps.n), &theta[0], k
    make_model(&job.model, process, family, width, job.theta)
    make_tally(&job.tally, &job.series, solver.bins)
    if stratified:
        if not (is_scaled(&steps) and find_strata(solver.strata, &job.series)):
            raise ValueError("the series cannot be solved by strata")
        load_strata(solver.strata, &solver.tape, &job.series, solver.bins)
        find_stratified(solver, job, True)
    elif is_scaled(&steps):
        solver.walk.tables[0].enough = 0
        enter_walk(solver, 0)
        run_walk(&solver.walk, &steps, &solver.nodes)
        read_walk(&solver.walk, 0, k, job.search.g, job.search.H)
    else:
        enter_lane(solver, 0)
        for _ in range(max(passes, 1)):
            run_lanes(&solver.lanes)
        add_lane(k, &solver.lanes, 0, &job.model, &job.moments, job.search.g, job.search.H)
    return (
        np.array([job.search.g[i] for i in range(k)]),
        np.array([job.search.H[i] for i in range(k * k)]).reshape(k, k),
    )

"""Solve the estimating equations of many series.

A series takes a lane of the search, and hands it to the next when it is done. The lanes share each pass
through time, except that a series with few strata is solved at once and by itself.
"""
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

import numpy as np

from zmscd._core.aligned cimport allocate
from zmscd._core.blocks cimport coefficients_of, row_width
from zmscd._core.codes cimport OMEGA
from zmscd._core.ef.closed_lanes cimport Histograms, clear_histograms, closed_equations, seat_histogram
from zmscd._core.ef.histogram cimport histogram_equations
from zmscd._core.ef.job cimport (
    Job, finish_job, is_quadratic, prepare_model, search_from_theta, start_job, width_of,
)
from zmscd._core.ef.lanes cimport Lanes, add_lanes, clear_lanes, load_lane, seat_series
from zmscd._core.ef.model cimport is_poisson_gamma
from zmscd._core.ef.moments cimport Moments
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.points cimport Points, follow_search, to_solver_scale
from zmscd._core.ef.regression cimport regression_size
from zmscd._core.ef.search cimport (
    Search, hand_in, move_on, needs_information, place_search, search_size, single_out,
)
from zmscd._core.ef.series cimport (
    BINS, DENSE, PADDING, Series, is_scaled, make_series, make_tally, part_of, scratch_size, stopped,
)
from zmscd._core.ef.steps cimport Walk, load_walk, place_walk, read_walk, run_walk, walk_size
from zmscd._core.ef.strata cimport Strata, find_strata, load_strata, place_strata, strata_size
from zmscd._core.ef.stratified cimport stratified_equations
from zmscd._core.ef.stratified_information cimport N_FACTORS
from zmscd._core.ef.tape cimport Tape, tape_size
from zmscd._core.families.dispatch cimport check_family
from zmscd._core.math.simd cimport LANES, lane, lanes_of, prefetch, splat, vless
from zmscd._core.processes.stationary cimport check_process

cdef extern from *:
    """
    #define Flattened __attribute__((flatten)) void
    """
    ctypedef void Flattened  # as a return type: all that the function calls is inlined

cdef enum:
    LONG_SERIES = 2048  # steps; the search of a longer one takes the new information of every walk


cdef struct Solver:
    Job jobs[LANES]
    int busy, closed  # as bits: the lanes that have a job, and those that suit closed_lanes.pxd unless ω < 0
    Search search
    Points points
    Lanes lanes
    Histograms histograms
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
    cdef int i, p = steps.n_covariates, size = row_width(p), k = size if p else width
    cdef size_t walk = walk_size(p), work = size + regression_size(p)
    cdef size_t tape = tape_size(N_FACTORS) * is_scaled(&steps)
    cdef size_t numbers = tape + walk + work + scratch * is_scaled(&steps)
    cdef Solver* solver = <Solver*>allocate(owner, sizeof(Solver) + sizeof(double) * numbers)
    cdef double* memory = <double*>(solver + 1) + tape
    check_process(process)
    check_family(family)
    memset(solver.bins, 0, sizeof(solver.bins))
    memset(&solver.points, 0, sizeof(Points))
    place_search(&solver.search, k, <double*>allocate(owner, sizeof(double) * search_size(k)))
    solver.steps, solver.size, solver.waiting, solver.busy, solver.closed = steps, size, 0, 0, 0
    if is_scaled(&steps):
        place_walk(&solver.walk, width, p, memory)
        solver.strata = place_strata(allocate(owner, strata_size(p)), p)
    else:
        clear_lanes(&solver.lanes, &steps)
        clear_histograms(&solver.histograms)
    solver.tape.rows, solver.work, solver.scratch = memory - tape, memory + walk, memory + walk + work
    for i in range(LANES):
        solver.jobs[i].process, solver.jobs[i].family, solver.jobs[i].lane = process, family, i
        solver.jobs[i].search, solver.jobs[i].points = &solver.search, &solver.points
        solver.jobs[i].flags, solver.jobs[i].underdispersed = 0, False
    return solver


cdef void record_result(Solver* solver, Job* job) noexcept nogil:
    solver.flags[job.index] |= job.flags
    solver.n_iter[job.index] = <int32_t>lane(solver.search.evaluations, job.lane)
    solver.n_observed[job.index] = job.tally.observed


cdef inline void step_search(int k, Solver* solver, int lanes, int renewed) noexcept nogil:
    to_solver_scale(k, &solver.points, &solver.search, lanes, renewed)
    move_on(k, &solver.search, lanes, renewed)
    follow_search(k, &solver.points, &solver.search, lanes)


cdef Flattened step_unrolled(Solver* solver, int lanes, int renewed) noexcept nogil:
    """With k a constant, the compiler unrolls every small loop of the step."""
    step_search(4, solver, lanes, renewed)


cdef int take_step(Solver* solver, int lanes, int renewed) noexcept nogil:
    """Move these lanes on from their equations, and return those whose search has ended."""
    if solver.search.k == 4:
        step_unrolled(solver, lanes, renewed)
    else:
        step_search(solver.search.k, solver, lanes, renewed)
    return solver.search.solved | solver.search.failed


cdef void find_stratified(Solver* solver, Job* job, bint renewed) noexcept nogil:
    prepare_model(job)
    stratified_equations(
        solver.strata, &solver.tape, &job.model, coefficients_of(job.theta), &solver.nodes, job.k,
        solver.search.lone_g, solver.search.lone_H if renewed else NULL,
    )
    hand_in(&solver.search, job.lane, renewed)


cdef void solve_by_strata(Solver* solver, Job* job) noexcept nogil:
    cdef bint renewed, ended = False
    load_strata(solver.strata, &solver.tape, &job.series, solver.bins)
    while not (ended and finish_job(job, &solver.nodes)):
        renewed = needs_information(&solver.search, job.lane)
        find_stratified(solver, job, renewed)
        ended = take_step(solver, 1 << job.lane, <int>renewed << job.lane)


cdef void seat(Solver* solver, Job* job) noexcept nogil:
    """Prepare the job's lane for all the passes through its series."""
    solver.busy |= 1 << job.lane
    solver.closed &= ~(1 << job.lane)
    if is_scaled(&job.series):
        solver.walk.tables[job.lane].enough = 0
        return
    seat_series(&solver.lanes, job.lane, &job.series, job.tally.last_gap)
    if job.tally.largest < DENSE and is_poisson_gamma(job.process, job.family, job.width, job.theta):
        solver.closed |= 1 << job.lane
        seat_histogram(&solver.histograms, job.lane, &job.tally)


cdef void take_series(Solver* solver, Job* job) noexcept nogil:
    """Seat the next series that needs a lane, if there is one."""
    cdef const double* held
    cdef const Series* regressed
    cdef bint stratified
    cdef int64_t last
    while solver.waiting < solver.n_series and not stopped(&solver.steps):
        job.index = solver.waiting
        solver.waiting += 1
        job.series = part_of(solver.steps, solver.offsets[job.index], solver.offsets[job.index + 1])
        last = solver.offsets[solver.waiting]
        prefetch(solver.steps.y + last, min(job.series.n, solver.steps.n - last))
        job.theta, held = solver.parameters + job.index * solver.size, solver.held + job.index * solver.size
        stratified = is_scaled(&job.series) and find_strata(solver.strata, &job.series)
        regressed = &solver.strata.totals if stratified else &job.series
        if start_job(job, regressed, held, solver.bins, solver.work, solver.scratch):
            if not stratified:
                seat(solver, job)
                return
            solve_by_strata(solver, job)
        record_result(solver, job)


cdef void find_marginal(Solver* solver, Job* job) noexcept nogil:
    cdef Search* search = &solver.search
    cdef Moments moments
    prepare_model(job)
    histogram_equations(
        &job.model, job.model.mu, &job.series, &job.tally, &solver.nodes, search.lone_g, search.lone_H,
        &moments,
    )
    hand_in(search, job.lane, True)
    load_lane(&solver.lanes, job.lane, &job.model, &moments)


cdef int find_unscaled(Solver* solver) noexcept nogil:
    """Give the search the equations of the busy lanes, and return those whose information is renewed."""
    cdef Search* search = &solver.search
    cdef int deflated = lanes_of(vless(solver.points.theta[<int>OMEGA], splat(0)))
    cdef int i, closed = solver.busy & solver.closed & ~deflated, quadratic = 0
    if closed:
        for i in range(LANES):
            quadratic |= <int>is_quadratic(&solver.jobs[i]) << i
        closed_equations(
            search.k, &solver.histograms, solver.points.theta, closed, quadratic, &solver.lanes, search.g,
            search.H,
        )
    for i in range(LANES):
        if (solver.busy & ~closed) >> i & 1:
            find_marginal(solver, &solver.jobs[i])
    add_lanes(search.k, &solver.lanes, solver.busy, search.g, search.H)
    return solver.busy


cdef int find_scaled(Solver* solver) noexcept nogil:
    """The same with covariates or exposure."""
    cdef Search* search = &solver.search
    cdef Job* job
    cdef bint renew
    cdef int i, renewed = 0
    for i in range(LANES):
        job, solver.walk.series[i] = &solver.jobs[i], NULL
        if solver.busy >> i & 1:
            prepare_model(job)
            load_walk(
                &solver.walk, i, &job.model, &job.series, &job.tally, coefficients_of(job.theta),
                &solver.nodes, solver.scratch,
            )
    run_walk(&solver.walk, &solver.steps, &solver.nodes)
    for i in range(LANES):
        if solver.busy >> i & 1:
            renew = solver.jobs[i].series.n > LONG_SERIES or needs_information(search, i)
            read_walk(&solver.walk, i, solver.jobs[i].k, search.lone_g, search.lone_H if renew else NULL)
            hand_in(search, i, renew)
            renewed |= <int>renew << i
    return renewed


cdef void solve_in_lanes(Solver* solver) noexcept nogil:
    cdef int i, renewed, ended
    while not stopped(&solver.steps):
        for i in range(LANES):
            if not solver.busy >> i & 1:
                take_series(solver, &solver.jobs[i])
        if not solver.busy:
            return
        renewed = find_scaled(solver) if is_scaled(&solver.steps) else find_unscaled(solver)
        ended = take_step(solver, solver.busy, renewed)
        for i in range(LANES):
            if ended >> i & 1 and finish_job(&solver.jobs[i], &solver.nodes):
                record_result(solver, &solver.jobs[i])
                solver.busy &= ~(1 << i)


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
    const double[:, ::1] covariates, double[::1] theta, bint stratified=False,
):
    """Return the score and information of one series as the solver finds them, in θ with log μ for μ.

    Tests check these. With covariates or exposure, `stratified` finds both as stratified.pxd does.
    """
    cdef int i, k = width if covariates is None else theta.shape[0]
    cdef const int[::1] stop = np.zeros(1, dtype=np.intc)
    cdef Series steps = make_series(counts, log_exposure, covariates, stop)
    cdef list owner = []
    cdef Solver* solver = make_solver(owner, process, family, width, steps, steps.n + PADDING)
    cdef Job* job = &solver.jobs[0]
    job.series, job.theta, job.width, job.k = part_of(steps, 0, steps.n), &theta[0], width, k
    memset(&job.space, 0, sizeof(job.space))
    make_tally(&job.tally, &job.series, solver.bins)
    search_from_theta(job)
    seat(solver, job)
    if stratified:
        if not (is_scaled(&steps) and find_strata(solver.strata, &job.series)):
            raise ValueError("the series cannot be solved by strata")
        load_strata(solver.strata, &solver.tape, &job.series, solver.bins)
        find_stratified(solver, job, True)
    elif is_scaled(&steps):
        find_scaled(solver)
    else:
        find_unscaled(solver)
    single_out(&solver.search, 0)
    return (
        np.array([solver.search.lone_g[i] for i in range(k)]),
        np.array([solver.search.lone_H[i] for i in range(k * k)]).reshape(k, k),
    )

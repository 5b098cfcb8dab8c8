"""The two halves of Godambe's sandwich: the information, and the long-run variance of the summed scores.

The marginal scores follow the intensity, so they are correlated for as long as it is. Most of that is linear
in w, a prediction of the marginal score of log μ from its own past. Adding tilt·(w_next − w)/(1 − r) to each
step's score takes that part out and, because the terms telescope, leaves the long-run variance as it was.
What remains is summed with weights that fall geometrically with the lag, which keeps the result positive
and needs no history.
"""
from libc.math cimport cbrt, isnan
from libc.stdint cimport int64_t
from libc.string cimport memset

import numpy as np

from zmscd._core.aligned cimport allocate
from zmscd._core.blocks cimport row_width
from zmscd._core.codes cimport MU
from zmscd._core.ef.model cimport Model, make_model, settled_variance
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.series cimport (
    BINS, Series, Tally, make_series, make_tally, part_of, scratch_size, stopped,
)
from zmscd._core.ef.steps cimport (
    BLOCK, KINDS, Step, Walk, add_information, even, load_walk, place_walk, read_matrix, start_walk,
    take_block, walk_size,
)
from zmscd._core.families.dispatch cimport check_family
from zmscd._core.math.simd cimport LANES, lane, splat, vec, vkeep, vless, vload
from zmscd._core.processes.stationary cimport check_process


cdef struct Sandwich:
    # One series to a lane.
    Series series[LANES]
    Model models[LANES]
    double* bread[LANES]
    double* meat[LANES]
    double n[LANES]
    double observed[LANES]
    double gain[LANES]  # of the prediction w
    double decay[LANES]  # of the weights of the lags
    double tilt_unit[LANES]
    Tally tally
    int64_t bins[BINS]
    Nodes nodes
    Walk walk


cdef double predictor_gain(const Model* model, double information) noexcept nogil:
    """The steady gain of a Kalman filter on the marginal score of log μ, whose variance is `information`.

    The share of that variance that follows u is its ratio to the information that u itself would give.
    """
    cdef double share = information * (model.shape if model.lognormal else model.q * model.q / model.p)
    share = min(share, 0.99)
    return 1 - 1 / (1 + lane(settled_variance(splat(share / (1 - share)), splat(model.r)), 0))


cdef void plan_lane(Sandwich* both, int i, double squares) noexcept nogil:
    """`squares` is the sum of the squared marginal scores of log μ."""
    cdef double r = both.models[i].r, n = both.n[i], information = squares / both.observed[i] + 1e-300
    # The span grows as Andrews' rule for an AR(1) has it, up to a twentieth of the series.
    cdef double memory = 2 * r / (1 - r * r)
    # An estimate of r falls short by about (1 + 3r)/n (Kendall), which near 1 is much of 1 − r.
    cdef double forgetting = max(1 - r - (1 + 3 * r) / n, 0.5 * (1 - r), 1 / n)
    both.decay[i] = 1 - 1 / max(1., min(1 + 0.5 * cbrt(n * memory * memory), n / 20))
    both.gain[i] = predictor_gain(&both.models[i], information)
    both.tilt_unit[i] = 1 / (n * information * forgetting)


cdef double lost_share(const Sandwich* both, int i) noexcept nogil:
    """The scores were made to sum to 0, which takes a share from the estimate. It grows with the span, and
    with the four or more parameters fitted to what is worth n·(1 − r)/(1 + r) independent intensities.
    """
    cdef double r = both.models[i].r, decay = both.decay[i]
    return min(0.5, ((1 + decay) / (1 - decay) + both.models[i].width * (1 + r) / (1 - r)) / both.n[i])


cdef void fill_halves(Sandwich* both, int busy, int size, vec* work) noexcept nogil:
    """Do the first `busy` lanes. With k = even(walk.k), `work` holds k·(k + 4) vectors."""
    cdef Walk* walk = &both.walk
    cdef int i, j, t, k = even(walk.k)
    cdef vec* tilt = work
    cdef vec* mean = work + k
    cdef vec* score = work + 2 * k
    cdef vec* past = work + 3 * k
    cdef vec* meat = work + 4 * k
    cdef vec w = splat(0), move, term
    cdef const vec* row
    cdef const vec* by_mu = walk.rows + MU * BLOCK * KINDS + 2
    cdef const Step* step
    cdef int64_t block, blocks = (start_walk(walk) + BLOCK - 1) // BLOCK
    memset(work, 0, sizeof(vec) * k * (k + 4))
    for block in range(blocks):
        take_block(walk, block * BLOCK, &both.nodes)
        add_information(walk)
        for j in range(walk.k):
            for t in range(BLOCK):
                tilt[j] += by_mu[KINDS * t] * walk.rows[(j * BLOCK + t) * KINDS + 2]
        if stopped(both.series):
            return
    for i in range(busy):
        read_matrix(walk, walk.H, i, size, both.bread[i])
        plan_lane(both, i, lane(tilt[<int>MU], i))
    for j in range(walk.k):
        tilt[j] *= vload(both.tilt_unit)
        mean[j] = walk.g[j] / vload(both.n)
    start_walk(walk)
    for block in range(blocks):
        take_block(walk, block * BLOCK, &both.nodes)
        for t in range(BLOCK):
            step = &walk.steps[t]
            move = vload(walk.r) * (w + vkeep(step.seen, vload(both.gain) * (by_mu[KINDS * t] - w))) - w
            w += move
            for i in range(walk.k):
                row = walk.rows + (i * BLOCK + t) * KINDS
                term = step.linear * row[0] + step.quadratic * row[1] + row[2] - mean[i] + tilt[i] * move
                score[i] = vkeep(vless(splat(block * BLOCK + t), vload(both.n)), term)
                for j in range(i + 1):
                    meat[i * k + j] += score[i] * (score[j] + past[j]) + past[i] * score[j]
            for i in range(walk.k):
                past[i] = vload(both.decay) * (past[i] + score[i])
        if stopped(both.series):
            return
    for i in range(busy):
        read_matrix(walk, meat, i, size, both.meat[i])
        for j in range(size * size):
            both.meat[i][j] /= 1 - lost_share(both, i)


def sandwich(
    int process, int family, int width, const double[:, ::1] parameters, const double[::1] counts,
    const int64_t[::1] offsets, const double[::1] log_exposure, const double[:, ::1] covariates,
    const int[::1] stop,
):
    """Return both halves for each series, in θ with log μ for μ. Columns `width` to 5 are left at 0."""
    cdef int j, busy = 0, size = parameters.shape[1], k = even(size)
    cdef Series steps = make_series(counts, log_exposure, covariates, stop)
    cdef int64_t i, n_series = parameters.shape[0]
    result = np.zeros((2, n_series, size, size))
    cdef double[:, :, :, ::1] halves = result
    cdef list owner = []
    cdef Sandwich* both = <Sandwich*>allocate(owner, sizeof(Sandwich))
    cdef double* memory = <double*>allocate(owner, sizeof(double) * walk_size(size - row_width(0)))
    cdef double* scratch = <double*>allocate(owner, sizeof(double) * scratch_size(offsets))
    cdef vec* work = <vec*>allocate(owner, sizeof(vec) * k * (k + 4))
    check_process(process)
    check_family(family)
    with nogil:
        memset(both, 0, <char*>&both.nodes - <char*>both)
        place_walk(&both.walk, width, size - row_width(0), memory)
        for i in range(n_series):
            both.series[busy] = part_of(steps, offsets[i], offsets[i + 1])
            if both.series[busy].n and not isnan(parameters[i, <int>MU]):
                make_model(&both.models[busy], process, family, width, &parameters[i, 0])
                make_tally(&both.tally, &both.series[busy], both.bins)
                both.n[busy], both.observed[busy] = both.series[busy].n, both.tally.observed
                both.bread[busy], both.meat[busy] = &halves[0, i, 0, 0], &halves[1, i, 0, 0]
                both.walk.tables[busy].enough = 0
                load_walk(
                    &both.walk, busy, &both.models[busy], &both.series[busy], &both.tally,
                    &parameters[i, 0] + row_width(0), &both.nodes, scratch,
                )
                busy += 1
            if busy == LANES or (busy and i == n_series - 1):
                for j in range(busy, LANES):
                    both.walk.series[j] = NULL
                fill_halves(both, busy, size, work)
                busy = 0
    return result

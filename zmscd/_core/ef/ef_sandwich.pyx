"""The two halves of Godambe's sandwich: the information, and the long-run variance of the summed scores.

The marginal scores follow the intensity, so they are correlated for as long as it is. Most of that is linear
in w, a prediction of the marginal score of log μ from its own past. Adding tilt·(w_next − w)/(1 − r) to each
step's score takes that part out and, because the terms telescope, leaves the long-run variance as it was.
What remains is summed with weights that fall geometrically with the lag, which keeps the result positive
and needs no history.
"""
from libc.math cimport cbrt, isnan
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc

import numpy as np

from zmscd._core.codes cimport MU, N_BASE
from zmscd._core.ef.model cimport Model, make_model, settled_variance
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.series cimport Series, make_series, part_of, stopped
from zmscd._core.ef.steps cimport (
    Walk, add_terms, padded, start_walk, step_score, take_step, walk_size,
)


cdef double predictor_gain(const Model* model, double information) noexcept nogil:
    """The steady gain of a Kalman filter on the marginal score of log μ, whose variance is `information`.

    The share of that variance that follows u is its ratio to the information that u itself would give.
    """
    cdef double share = information * (model.shape if model.lognormal else model.q * model.q / model.p)
    share = min(share, 0.99)
    return 1 - 1 / (1 + settled_variance(share / (1 - share), model.r))


cdef void one_sandwich(
    const Model* model, const Series* series, int k, const double* gamma, double* bread, double* meat,
    Nodes* nodes, double* work,
) noexcept nogil:
    cdef int i, j, stride = padded(k)
    cdef double* sums = work + walk_size(k)
    cdef double* total = sums + k * stride
    cdef double* tilt = total + stride
    cdef double* score = tilt + k
    cdef double* past = score + k
    cdef double n = series.n, observed = 0, w = 0, move, information, gain, forgetting, lost
    # The span grows as Andrews' rule for an AR(1) has it, up to a twentieth of the series.
    cdef double memory = 2 * model.r / (1 - model.r * model.r)
    cdef double decay = 1 - 1 / max(1., min(1 + 0.5 * cbrt(n * memory * memory), n / 20))
    cdef Walk walk
    cdef bint seen
    cdef int64_t t
    for j in range((k + 4) * stride):
        sums[j] = 0
    start_walk(&walk, model, k, work)
    for t in range(series.n):
        if take_step(&walk, model, series, t, gamma, nodes):
            add_terms(&walk, sums)
            observed += 1
            for j in range(k):
                tilt[j] += walk.marginal[<int>MU] * walk.marginal[j]
        if stopped(series):
            return
    # An estimate of r falls short by about (1 + 3r)/n (Kendall), which near 1 is much of 1 − r.
    forgetting = max(1 - model.r - (1 + 3 * model.r) / n, 0.5 * (1 - model.r), 1 / n)
    information = tilt[<int>MU] / observed + 1e-300
    gain = predictor_gain(model, information)
    for j in range(k):
        tilt[j] /= n * information * forgetting
    start_walk(&walk, model, k, work)
    for t in range(series.n):
        seen = take_step(&walk, model, series, t, gamma, nodes)
        move = model.r * (w + gain * (walk.marginal[<int>MU] - w) if seen else w) - w
        w += move
        for i in range(k):
            score[i] = (step_score(&walk, i) if seen else 0) - total[i] / n + tilt[i] * move
            for j in range(i + 1):
                meat[i * k + j] += score[i] * (score[j] + past[j]) + past[i] * score[j]
        for i in range(k):
            past[i] = decay * (past[i] + score[i])
        if stopped(series):
            return
    # The scores were made to sum to 0, which takes a share from the estimate. It grows with the span, and
    # with the four or more parameters fitted to what is worth n·(1 − r)/(1 + r) independent intensities.
    lost = min(0.5, ((1 + decay) / (1 - decay) + model.width * (1 + model.r) / (1 - model.r)) / n)
    for i in range(k):
        for j in range(i + 1):
            bread[i * k + j] = bread[j * k + i] = sums[i * stride + j]
            meat[i * k + j] = meat[j * k + i] = meat[i * k + j] / (1 - lost)


def sandwich(
    int process, int c, int width, const double[:, ::1] parameters, const double[::1] counts,
    const int64_t[::1] offsets, const double[::1] log_exposure, const double[:, ::1] covariates,
    const int[::1] stop,
):
    """Return both halves for each series, in θ with log μ for μ. Columns `width` to 5 are left at 0."""
    cdef int k = parameters.shape[1]
    cdef Series series, steps = make_series(counts, log_exposure, covariates, stop)
    cdef Model model
    cdef int64_t i
    result = np.zeros((2, parameters.shape[0], k, k))
    cdef double[:, :, :, ::1] halves = result
    cdef double[::1] work = np.empty(walk_size(k) + (k + 4) * padded(k))
    cdef Nodes* nodes = <Nodes*>malloc(sizeof(Nodes))
    if nodes == NULL:
        raise MemoryError
    with nogil:
        for i in range(parameters.shape[0]):
            series = part_of(steps, offsets[i], offsets[i + 1])
            if series.n and not isnan(parameters[i, <int>MU]):
                make_model(&model, process, c, width, &parameters[i, 0])
                one_sandwich(
                    &model, &series, k, &parameters[i, 0] + N_BASE, &halves[0, i, 0, 0], &halves[1, i, 0, 0],
                    nodes, &work[0],
                )
    free(nodes)
    return result

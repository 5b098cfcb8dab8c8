# The marginal estimating function of counts that share their scale, from their histogram.
from libc.stdint cimport int64_t

from zmscd._core.codes cimport MU, OMEGA, SHAPE
from zmscd._core.ef.marginal cimport RUN, closed_scores, count_scores, run_scores
from zmscd._core.ef.model cimport Model, log1p_tail
from zmscd._core.ef.moments cimport Moments, Remainders, set_moments
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.series cimport BINS, Series, Tally, stopped


cdef inline void add_score(int k, const double* given, double times, double* g, double* H) noexcept nogil:
    cdef double score[6]  # a copy that cannot overlap H
    cdef int i, j
    for i in range(k):
        score[i] = given[i]
    for i in range(k):
        g[i] += times * score[i]
        for j in range(k):
            H[i * k + j] += times * score[i] * score[j]


cdef inline void add_closed(
    const Model* model, double mean, const Tally* tally, double* g, double* H,
) noexcept nogil:
    """Add the counts below DENSE, by a running sum over them."""
    cdef double d = mean * model.shape, shrink = 1 / (1 + d)
    cdef double by_omega = -1 / (1 - model.omega)
    cdef double base = mean * mean * (shrink - log1p_tail(d)), running = 0, k, times, by_mu, by_shape
    cdef double n = 0, mu = 0, shape = 0, mu_mu = 0, mu_shape = 0, shape_shape = 0
    cdef double score[6]
    cdef int i
    if tally.zeros:
        closed_scores(model, mean, 0, score)
        add_score(4, score, tally.zeros, g, H)
    for i in range(1, tally.top + 1):
        k, times = i, tally.dense[i]
        by_mu, by_shape = (k - mean) * shrink, running + base - k * mean * shrink
        running += k / (1 + k * model.shape)
        n += times
        mu += times * by_mu
        shape += times * by_shape
        mu_mu += times * by_mu * by_mu
        mu_shape += times * by_mu * by_shape
        shape_shape += times * by_shape * by_shape
    g[<int>OMEGA] += n * by_omega
    g[<int>MU] += mu
    g[<int>SHAPE] += shape
    H[5 * OMEGA] += n * by_omega * by_omega
    H[5 * MU] += mu_mu
    H[5 * SHAPE] += shape_shape
    H[4 * MU + OMEGA] += mu * by_omega
    H[4 * SHAPE + OMEGA] += shape * by_omega
    H[4 * SHAPE + MU] += mu_shape
    H[4 * OMEGA + MU], H[4 * OMEGA + SHAPE] = H[4 * MU + OMEGA], H[4 * SHAPE + OMEGA]
    H[4 * MU + SHAPE] = H[4 * SHAPE + MU]


cdef inline void histogram_equations(
    const Model* model, double mean, const Series* series, const Tally* tally, Nodes* nodes, double* g,
    double* H, Moments* moments,
) noexcept nogil:
    """Set the score g and its outer product H, of the model's width, and the moments for the filter."""
    cdef double scores[6 * RUN]
    cdef Remainders remainders
    cdef Remainders* wanted = &remainders
    cdef int i, first = 0, last, k = model.width
    cdef int64_t t
    for i in range(6):
        g[i] = 0
    for i in range(16):
        H[i] = 0
    for i in range(16, k * k):
        H[i] = 0
    if model.closed:
        add_closed(model, mean, tally, g, H)
        for i in range(tally.small, tally.size):
            closed_scores(model, mean, tally.counts[i], scores)
            add_score(4, scores, tally.times[i], g, H)
        first = tally.size
    while first < tally.size:
        last = first + 1
        while last < tally.size and tally.counts[last] < tally.counts[first] + RUN:
            last += 1
        run_scores(model, mean, &tally.counts[first], last - first, scores, nodes, wanted)
        for i in range(first, last):
            if k == 4:
                add_score(4, scores + 6 * (i - first), tally.times[i], g, H)
            elif k == 5:
                add_score(5, scores + 6 * (i - first), tally.times[i], g, H)
            else:
                add_score(6, scores + 6 * (i - first), tally.times[i], g, H)
        first, wanted = last, NULL
    for t in range(series.n if tally.large else 0):
        if series.y[t] >= BINS:
            count_scores(model, mean, series.y[t], scores, nodes, wanted)
            add_score(k, scores, 1, g, H)
            wanted = NULL
            if stopped(series):
                break
    set_moments(moments, model, mean, &remainders)

# All three estimating functions a step at a time, with derivatives in every parameter. This serves
# covariates and exposure, where the moments change with each step, and the sandwich.
# The filter predicts v = (u − μ)/σ with variance C; h is the innovation and J its variance.
from libc.math cimport isnan
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from zmscd._core.codes cimport MU, N_BASE
from zmscd._core.ef.marginal cimport count_scores
from zmscd._core.ef.model cimport Model
from zmscd._core.ef.moments cimport Moments, Saturation, set_moments
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.series cimport Series, log_scale, stopped
from zmscd._core.math.simd cimport LANES, vec, vexp, vload, vstore

cdef enum:
    AHEAD = 16  # steps whose counts are looked at together, so that the processor can overlap them
    WALK_ROWS = 5 + 4 * AHEAD
    MEMO_BITS = 9


cdef struct Memo:
    # Seasons and a constant s bring the same mean and count again and again, so recent results are kept.
    double mean[1 << MEMO_BITS]
    double count[1 << MEMO_BITS]
    Moments moments[1 << MEMO_BITS]
    double scores[6 << MEMO_BITS]


cdef struct Walk:
    int k, stride  # the number of parameters, and that rounded up to whole vectors
    double v, C
    double linear, quadratic  # the step's h/J and (h² − J)/Var(h²)
    double linear_weight, quadratic_weight  # 1/J and 1/Var(h²)
    double* dv
    double* dC
    double* dr
    double* ahead  # four rows a step: the derivatives of m, B and V, and the marginal score
    double cells[4 * AHEAD]  # m, B, V and Q
    double* d_mean  # of the predicted count, so −∂h
    double* dJ
    double* marginal
    Memo* memo


cdef inline int padded(int k) noexcept nogil:
    return (k + LANES - 1) // LANES * LANES


cdef inline int walk_size(int k) noexcept nogil:
    return WALK_ROWS * padded(k) + sizeof(Memo) // sizeof(double)


cdef inline void start_walk(Walk* walk, const Model* model, int k, double* work) noexcept nogil:
    """`work` holds walk_size(k) numbers."""
    cdef int j, stride = padded(k)
    walk.k, walk.stride, walk.v, walk.C = k, stride, 0, 1
    for j in range(WALK_ROWS * stride):
        work[j] = 0
    walk.dv, walk.dC, walk.dr = work, work + stride, work + 2 * stride
    walk.d_mean, walk.dJ, walk.ahead = work + 3 * stride, work + 4 * stride, work + 5 * stride
    for j in range(model.width):
        walk.dr[j] = model.d_r[j]
    walk.memo = <Memo*>(work + WALK_ROWS * stride)
    for j in range(1 << MEMO_BITS):
        walk.memo.count[j] = -1


cdef inline int recall(Memo* memo, const Model* model, double mean, double y, Nodes* nodes) noexcept nogil:
    """Return the slot that holds the moments at this mean and the marginal score of this count."""
    cdef double key = mean * (y + 1.1)
    cdef uint64_t bits
    cdef Saturation saturation
    memcpy(&bits, &key, 8)
    cdef int slot = (bits * 0x9E3779B97F4A7C15ULL) >> (64 - MEMO_BITS)
    if memo.count[slot] != y or memo.mean[slot] != mean:
        memo.count[slot], memo.mean[slot] = y, mean
        count_scores(model, mean, y, &memo.scores[6 * slot], nodes, &saturation)
        set_moments(&memo.moments[slot], model, mean, &saturation)
    return slot


cdef inline void look_at_count(
    Walk* walk, const Model* model, const Series* series, int64_t t, double mean, Nodes* nodes,
) noexcept nogil:
    """Set the step's moments with their derivatives, and its marginal score."""
    cdef int slot = recall(walk.memo, model, mean, series.y[t], nodes)
    cdef const double* score = &walk.memo.scores[6 * slot]
    cdef const Moments* moments = &walk.memo.moments[slot]
    cdef double x
    cdef int j, stride = walk.stride
    cdef double* cell = &walk.cells[4 * (t % AHEAD)]
    cdef double* rows = walk.ahead + 4 * (t % AHEAD) * stride
    cdef double* row
    cell[0], cell[1], cell[2], cell[3] = moments.m, moments.B, moments.V, moments.Q
    for j in range(model.width):
        row = rows + j
        row[0], row[stride], row[2 * stride] = moments.dm[j], moments.dB[j], moments.dV[j]
        row[3 * stride] = score[j]
    # A coefficient acts as log μ does, times its covariate.
    for j in range(series.n_covariates):
        x, row = series.covariates[t * series.n_covariates + j], rows + N_BASE + j
        row[0], row[stride] = x * moments.dm[<int>MU], x * moments.dB[<int>MU]
        row[2 * stride], row[3 * stride] = x * moments.dV[<int>MU], x * score[<int>MU]


cdef inline void look_ahead(
    Walk* walk, const Model* model, const Series* series, int64_t first, const double* gamma, Nodes* nodes,
) noexcept nogil:
    cdef double means[AHEAD]
    cdef int i, size = min(<int64_t>AHEAD, series.n - first)
    for i in range(AHEAD):
        means[i] = log_scale(series, first + i, gamma) if i < size else 0
    for i in range(AHEAD // LANES):
        vstore(means + i * LANES, model.mu * vexp(vload(means + i * LANES)))
    for i in range(size):
        if not isnan(series.y[first + i]):
            look_at_count(walk, model, series, first + i, means[i], nodes)


cdef inline bint take_step(
    Walk* walk, const Model* model, const Series* series, int64_t t, const double* gamma, Nodes* nodes,
) noexcept nogil:
    """Move on past step t, and return whether it has a count, and so terms of the estimating functions."""
    cdef bint seen = not isnan(series.y[t])
    cdef double v = walk.v, C = walk.C, r = model.r, B = 0, V = 0, h = 0, P, precision = 0, gain = 0
    cdef double new_v = v, new_C = C
    cdef vec dv, dC, dB, dV, dr, d_mean, dJ
    cdef int i, j, stride = walk.stride
    cdef const double* cell = &walk.cells[4 * (t % AHEAD)]
    cdef double* rows = walk.ahead + 4 * (t % AHEAD) * stride
    if t % AHEAD == 0:
        look_ahead(walk, model, series, t, gamma, nodes)
    if seen:
        B, V, walk.marginal = cell[1], cell[2], rows + 3 * stride
        P, h = B * B * C, series.y[t] - cell[0] - B * v
        precision = 1 / (P + V)
        gain = C * B * precision
        new_v, new_C = v + gain * h, C * V * precision
        walk.linear_weight, walk.quadratic_weight = precision, 1 / (cell[3] + P * (4 * V + 2 * P))
        walk.linear, walk.quadratic = h * precision, (h * h - P - V) * walk.quadratic_weight
    for j in range(walk.stride // LANES):
        i = j * LANES
        dv = vload(walk.dv + i)
        dC = vload(walk.dC + i)
        dr = vload(walk.dr + i)
        if seen:
            dB = vload(rows + stride + i)
            dV = vload(rows + 2 * stride + i)
            d_mean = vload(rows + i) + v * dB + B * dv
            dJ = 2 * B * C * dB + B * B * dC + dV
            vstore(walk.d_mean + i, d_mean)
            vstore(walk.dJ + i, dJ)
            dv += (B * dC + C * dB - gain * dJ) * (h * precision) - gain * d_mean
            dC = (V * dC + C * dV - new_C * dJ) * precision
        vstore(walk.dv + i, r * dv + new_v * dr)
        vstore(walk.dC + i, r * r * dC + 2 * r * (new_C - 1) * dr)
    walk.v, walk.C = r * new_v, r * r * new_C + (1 - r * r)
    return seen


cdef inline void add_terms(const Walk* walk, double* sums) noexcept nogil:
    """Add the information to the lower triangle of k rows, `stride` apart, and the score to the next row."""
    cdef int i, j, start, k = walk.k, stride = walk.stride
    cdef const double* d_means = walk.d_mean
    cdef const double* dJs = walk.dJ
    cdef const double* marginals = walk.marginal
    cdef vec d_mean, dJ, marginal
    cdef double* row
    for j in range(stride // LANES):
        start = j * LANES
        d_mean = vload(d_means + start)
        dJ = vload(dJs + start)
        marginal = vload(marginals + start)
        row = sums + k * stride + start
        vstore(row, vload(row) + marginal + walk.linear * d_mean + walk.quadratic * dJ)
        d_mean *= walk.linear_weight
        dJ *= walk.quadratic_weight
        for i in range(start, k):
            row = sums + i * stride + start
            vstore(row, vload(row) + marginals[i] * marginal + d_means[i] * d_mean + dJs[i] * dJ)


cdef inline double step_score(const Walk* walk, int j) noexcept nogil:
    return walk.linear * walk.d_mean[j] + walk.quadratic * walk.dJ[j] + walk.marginal[j]


cdef inline void step_equations(
    const Model* model, const Series* series, int k, const double* gamma, Nodes* nodes, double* g, double* H,
    double* work,
) noexcept nogil:
    """Set the score g and the information H, k by k. `work` holds walk_size(k) + (k + 1)·padded(k)."""
    cdef Walk walk
    cdef double* sums = work + walk_size(k)
    cdef int64_t t
    cdef int i, j
    start_walk(&walk, model, k, work)
    for j in range((k + 1) * walk.stride):
        sums[j] = 0
    for t in range(series.n):
        if take_step(&walk, model, series, t, gamma, nodes):
            add_terms(&walk, sums)
        if stopped(series):
            break
    for i in range(k):
        g[i] = sums[k * walk.stride + i]
        for j in range(i + 1):
            H[i * k + j] = H[j * k + i] = sums[i * walk.stride + j]

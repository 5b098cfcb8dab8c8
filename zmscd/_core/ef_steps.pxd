# All three estimating functions a step at a time, with derivatives in every parameter. This serves
# covariates and exposure, where the moments change with each step, and the sandwich.
# The filter predicts v = (u − μ)/σ with variance C; h is the innovation and J its variance.
from libc.math cimport exp, isnan
from libc.stdint cimport int64_t

from zmscd._core.codes cimport MU, N_BASE
from zmscd._core.ef_marginal cimport RUN, count_scores
from zmscd._core.ef_model cimport Model, deflated
from zmscd._core.ef_moments cimport Moments, Saturation, find_moments, set_moments
from zmscd._core.ef_nodes cimport Nodes
from zmscd._core.ef_series cimport Series, is_scaled, log_scale, stopped
from zmscd._core.simd cimport LANES, vec, vload, vstore

cdef enum:
    WALK_ROWS = 9


cdef struct Walk:
    int k, stride  # the number of parameters, and that rounded up to whole vectors
    double v, C
    double linear, quadratic  # the step's h/J and (h² − J)/Var(h²)
    double linear_weight, quadratic_weight  # 1/J and 1/Var(h²)
    double* dv
    double* dC
    double* dr
    double* dm
    double* dB
    double* dV
    double* d_mean  # of the predicted count, so −∂h
    double* dJ
    double* marginal
    Moments moments
    # Without covariates and exposure, a small count's marginal score is worked out once.
    bint known[RUN]
    double scores[6 * RUN]


cdef inline int padded(int k) noexcept nogil:
    return (k + LANES - 1) // LANES * LANES


cdef inline void start_walk(
    Walk* walk, const Model* model, const Series* series, int k, double* work, Nodes* nodes,
) noexcept nogil:
    """`work` holds WALK_ROWS·padded(k) numbers."""
    cdef int j, stride = padded(k)
    walk.k, walk.stride, walk.v, walk.C = k, stride, 0, 1
    for j in range(WALK_ROWS * stride):
        work[j] = 0
    walk.dv, walk.dC, walk.dr = work, work + stride, work + 2 * stride
    walk.dm, walk.dB, walk.dV = work + 3 * stride, work + 4 * stride, work + 5 * stride
    walk.d_mean, walk.dJ, walk.marginal = work + 6 * stride, work + 7 * stride, work + 8 * stride
    for j in range(model.width):
        walk.dr[j] = model.d_r[j]
    if not is_scaled(series):
        find_moments(&walk.moments, model, model.mu, nodes)
        for j in range(RUN):
            walk.known[j] = False


cdef inline void look_at_count(
    Walk* walk, const Model* model, const Series* series, int64_t t, const double* gamma, Nodes* nodes,
) noexcept nogil:
    """Set the step's moments with their derivatives, and its marginal score."""
    cdef double y = series.y[t], mean, x
    cdef double own[6]
    cdef double* score = own
    cdef Saturation saturation
    cdef Moments* moments = &walk.moments
    cdef int j
    if is_scaled(series):
        mean = model.mu * exp(log_scale(series, t, gamma))
        count_scores(model, mean, y, score, nodes, &saturation if deflated(model) else NULL)
        set_moments(moments, model, mean, &saturation)
    elif 0 <= y < RUN:
        score = &walk.scores[6 * <int>y]
        if not walk.known[<int>y]:
            count_scores(model, model.mu, y, score, nodes, NULL)
            walk.known[<int>y] = True
    else:
        count_scores(model, model.mu, y, score, nodes, NULL)
    for j in range(model.width):
        walk.dm[j], walk.dB[j], walk.dV[j], walk.marginal[j] = moments.dm[j], moments.dB[j], moments.dV[j], score[j]
    # A coefficient acts as log μ does, times its covariate.
    for j in range(series.n_covariates):
        x = series.covariates[t * series.n_covariates + j]
        walk.dm[N_BASE + j], walk.dB[N_BASE + j] = x * moments.dm[<int>MU], x * moments.dB[<int>MU]
        walk.dV[N_BASE + j], walk.marginal[N_BASE + j] = x * moments.dV[<int>MU], x * score[<int>MU]


cdef inline bint take_step(
    Walk* walk, const Model* model, const Series* series, int64_t t, const double* gamma, Nodes* nodes,
) noexcept nogil:
    """Move on past step t, and return whether it has a count, and so terms of the estimating functions."""
    cdef bint seen = not isnan(series.y[t])
    cdef double v = walk.v, C = walk.C, r = model.r, B = 0, V = 0, h = 0, P, precision = 0, gain = 0
    cdef double new_v = v, new_C = C
    cdef vec dv, dC, dB, dV, dr, d_mean, dJ
    cdef int i, j
    if seen:
        look_at_count(walk, model, series, t, gamma, nodes)
        B, V = walk.moments.B, walk.moments.V
        P, h = B * B * C, series.y[t] - walk.moments.m - B * v
        precision = 1 / (P + V)
        gain = C * B * precision
        new_v, new_C = v + gain * h, C * V * precision
        walk.linear_weight, walk.quadratic_weight = precision, 1 / (walk.moments.Q + P * (4 * V + 2 * P))
        walk.linear, walk.quadratic = h * precision, (h * h - P - V) * walk.quadratic_weight
    for j in range(walk.stride // LANES):
        i = j * LANES
        dv = vload(walk.dv + i)
        dC = vload(walk.dC + i)
        dr = vload(walk.dr + i)
        if seen:
            dB = vload(walk.dB + i)
            dV = vload(walk.dV + i)
            d_mean = vload(walk.dm + i) + v * dB + B * dv
            dJ = 2 * B * C * dB + B * B * dC + dV
            vstore(walk.d_mean + i, d_mean)
            vstore(walk.dJ + i, dJ)
            dv += (B * dC + C * dB - gain * dJ) * (h * precision) - gain * d_mean
            dC = (V * dC + C * dV - new_C * dJ) * precision
        vstore(walk.dv + i, r * dv + new_v * dr)
        vstore(walk.dC + i, r * r * dC + 2 * r * (new_C - 1) * dr)
    walk.v, walk.C = r * new_v, r * r * new_C + (1 - r * r)
    return seen


cdef inline void add_information(const Walk* walk, double* H) noexcept nogil:
    """Add the step's information to the lower triangle of H, whose rows are `stride` apart."""
    cdef double linear, quadratic, marginal
    cdef double* row
    cdef int i, j
    for i in range(walk.k):
        linear, quadratic = walk.linear_weight * walk.d_mean[i], walk.quadratic_weight * walk.dJ[i]
        marginal, row = walk.marginal[i], H + i * walk.stride
        for j in range(i // LANES + 1):
            vstore(row + j * LANES, (
                vload(row + j * LANES) + linear * vload(walk.d_mean + j * LANES)
                + quadratic * vload(walk.dJ + j * LANES) + marginal * vload(walk.marginal + j * LANES)
            ))


cdef inline double step_score(const Walk* walk, int j) noexcept nogil:
    return walk.linear * walk.d_mean[j] + walk.quadratic * walk.dJ[j] + walk.marginal[j]


cdef inline void step_equations(
    const Model* model, const Series* series, int k, const double* gamma, Nodes* nodes, double* g, double* H,
    double* work,
) noexcept nogil:
    """Set the score g and the information H, k by k. `work` holds (WALK_ROWS + k)·padded(k) numbers."""
    cdef Walk walk
    cdef double* sums = work + WALK_ROWS * padded(k)
    cdef int64_t t
    cdef int i, j
    start_walk(&walk, model, series, k, work, nodes)
    for j in range(k):
        g[j] = 0
    for j in range(k * walk.stride):
        sums[j] = 0
    for t in range(series.n):
        if take_step(&walk, model, series, t, gamma, nodes):
            add_information(&walk, sums)
            for j in range(k):
                g[j] += step_score(&walk, j)
        if stopped(series):
            break
    for i in range(k):
        for j in range(i + 1):
            H[i * k + j] = H[j * k + i] = sums[i * walk.stride + j]

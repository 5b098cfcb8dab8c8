# All three estimating functions with derivatives in every parameter, for several series at once, one to a
# lane. This serves covariates and exposure, where the moments change with each step, and the sandwich.
#
# The filter predicts v = (u − μ)/σ with variance C. h is the innovation, J its variance, W that of h², and
# G = V/J. Time goes in blocks: first the terms of each step, then the filter, then the derivatives of the
# filter in one parameter after another, and last their products. A step past the end of a series adds exact
# zeros, so no result depends on the lane or on its neighbours.
from libc.math cimport NAN
from libc.stdint cimport int64_t
from libc.string cimport memset

from zmscd._core.aligned cimport CacheLine
from zmscd._core.blocks cimport column_of, row_width
from zmscd._core.codes cimport MU, SHAPE
from zmscd._core.ef.closed cimport Closed, closed_tail, closed_terms, closed_zero, finish_closed, load_closed
from zmscd._core.ef.model cimport Model
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.series cimport Series, Tally, stopped
from zmscd._core.ef.table cimport DERIVATIVES, N_TERMS, SCORES, Table, look_up, make_table
from zmscd._core.math.simd cimport (
    LANES, lane, splat, vec, vequal, vexp, vgather, vkeep, vload, vmask, vmax, vmin, vselect, vsqrt,
)

cdef enum:
    BLOCK = 8
    KINDS = 3  # linear, quadratic, marginal


cdef struct Step:
    vec y, log_scale, mean
    vmask seen
    vec terms[N_TERMS]
    # What the derivatives of the filter need of it, whatever the parameter.
    vec v, C, B, gain, surprise  # the last is h/J
    vec precision, new_v, new_C
    vec v_by_v, v_by_C, C_by_C  # how this step's derivatives carry over to the next
    vec linear_root, quadratic_root  # of the weights 1/J and 1/W
    vec linear, quadratic  # h and h² − J, times those


cdef struct Push:
    # What a parameter adds in one step to the derivatives of the predicted count, of J, v and C.
    vec mean, J, v, C, score


cdef struct Walk:
    int width, n_covariates
    int k  # the parameters: the first `width` of a row, then the coefficients
    const Series* series[LANES]  # NULL for an idle lane
    const Model* models[LANES]
    CacheLine boundary
    double mu[LANES]
    double r[LANES]
    double quadratic[LANES]  # 1 where the quadratic function takes part, else 0
    double d_r[6][LANES]
    vec v, C
    Closed closed
    Step steps[BLOCK]
    Push pushes[BLOCK]
    vec* gamma
    vec* x  # the block's covariates, a column after another
    vec* dv
    vec* dC
    vec* g
    vec* H  # the lower triangle, in rows of `even(k)`
    vec* rows  # by parameter, step and kind: the weighted derivatives of the mean and of J, and the score
    double* tails  # a padded copy of each series' last block
    Table tables[LANES]


cdef inline int even(int k) noexcept nogil:
    return k + k % 2


cdef inline size_t walk_size(int n_covariates) noexcept nogil:
    """The numbers that a walk needs beside its struct."""
    cdef size_t k = even(row_width(n_covariates))
    return LANES * (k * (4 + k + BLOCK * (KINDS + 1)) + BLOCK * (2 + n_covariates))


cdef inline void place_walk(Walk* walk, int width, int n_covariates, double* memory) noexcept nogil:
    cdef int k = even(width + n_covariates)
    memset(walk, 0, <char*>walk.tables - <char*>walk)
    memset(memory, 0, sizeof(double) * walk_size(n_covariates))
    walk.width, walk.n_covariates, walk.k = width, n_covariates, width + n_covariates
    walk.dv = <vec*>memory
    walk.dC, walk.g, walk.H = walk.dv + k, walk.dv + 2 * k, walk.dv + 3 * k
    walk.rows = walk.H + k * k
    walk.gamma = walk.rows + k * BLOCK * KINDS
    walk.x = walk.gamma + k
    walk.tails = <double*>(walk.x + k * BLOCK)


cdef inline void load_walk(
    Walk* walk, int i, const Model* model, const Series* series, const Tally* tally, const double* gamma,
    Nodes* nodes, double* scratch,
) noexcept nogil:
    """Put a series into lane i. `scratch` holds `scratch_size` numbers."""
    cdef int j
    walk.series[i], walk.models[i] = series, model
    walk.mu[i], walk.quadratic[i] = model.mu, model.quadratic
    for j in range(6):
        walk.d_r[j][i] = model.d_r[j]
    for j in range(walk.n_covariates):
        (<double*>(walk.gamma + j))[i] = gamma[j]
    if model.closed:
        load_closed(&walk.closed, i, model, tally.largest)
    else:
        make_table(&walk.tables[i], model, series, tally, gamma, nodes, scratch)


cdef inline int64_t start_walk(Walk* walk) noexcept nogil:
    """Return the length of the longest series."""
    cdef int64_t n = 0
    cdef int i, k = even(walk.k)
    memset(walk.dv, 0, sizeof(vec) * k * (3 + k))
    walk.v = splat(0)
    walk.C = splat(1)
    for i in range(LANES):
        if walk.series[i] != NULL:
            n, walk.r[i] = max(n, walk.series[i].n), walk.models[i].r
    return n


cdef inline void read_block(Walk* walk, int64_t first) noexcept nogil:
    """Set the steps' counts, covariates and means."""
    cdef const double* y[LANES]
    cdef const double* log_exposure[LANES]
    cdef const double* x[LANES]
    cdef const Series* series
    cdef double* tail
    cdef vec totals[BLOCK]
    cdef vec value
    cdef int i, j, t, left, p = walk.n_covariates
    cdef bint exposed = False
    for i in range(LANES):
        series = walk.series[i]
        left = 0 if series == NULL else max(0, min(series.n - first, <int64_t>BLOCK))
        exposed = exposed or left > 0 and series.log_exposure != NULL
        if left == BLOCK:
            y[i], log_exposure[i] = series.y + first, series.log_exposure
            x[i] = series.covariates + first * p if p else NULL
            if series.log_exposure != NULL:
                log_exposure[i] += first
            continue
        tail = walk.tails + i * BLOCK * (2 + p)
        y[i], log_exposure[i], x[i] = tail, tail + BLOCK, tail + 2 * BLOCK
        for t in range(BLOCK):
            tail[t] = series.y[first + t] if t < left else NAN
            tail[BLOCK + t] = 0
            if t < left and series.log_exposure != NULL:
                tail[BLOCK + t] = series.log_exposure[first + t]
        for j in range(left * p):
            tail[2 * BLOCK + j] = series.covariates[first * p + j]
        if not left:
            walk.r[i] = 0  # or the state would fade into subnormal numbers, which are slow
    for t in range(BLOCK):
        totals[t] = vgather(log_exposure, t) if exposed else splat(0)
    for j in range(p):
        for t in range(BLOCK):
            value = vgather(x, t * p + j)
            walk.x[j * BLOCK + t] = value
            totals[t] += walk.gamma[j] * value
    for t in range(BLOCK):
        value = vgather(y, t)
        walk.steps[t].seen = vequal(value, value)
        walk.steps[t].y = vselect(walk.steps[t].seen, value, splat(-1))
        walk.steps[t].log_scale = vmax(splat(-40), vmin(splat(40), totals[t]))
        walk.steps[t].mean = vload(walk.mu) * vexp(walk.steps[t].log_scale)


cdef inline void look_up_block(Walk* walk, int i, int width, Nodes* nodes) noexcept nogil:
    cdef Step* step
    cdef double* terms
    cdef int j, t
    for t in range(BLOCK):
        step = &walk.steps[t]
        terms = <double*>step.terms + i
        if lane(step.y, i) >= 0:
            look_up(
                &walk.tables[i], walk.models[i], width, lane(step.log_scale, i), lane(step.mean, i),
                lane(step.y, i), nodes, terms,
            )
        else:
            for j in range(N_TERMS):
                terms[j * LANES] = j == 2


cdef inline void set_terms(Walk* walk, Nodes* nodes) noexcept nogil:
    """Set each step's moments with their derivatives, and its marginal score."""
    cdef Step* step
    cdef const Closed* closed = &walk.closed
    cdef vec tails[BLOCK]
    cdef vec zeros[BLOCK]
    cdef double* by_shape
    cdef bint any_closed = False
    cdef int i, t
    for i in range(LANES):
        any_closed = any_closed or walk.series[i] != NULL and walk.models[i].closed
    if any_closed:  # in three loops, because the processor overlaps short ones
        for t in range(BLOCK):
            tails[t] = closed_tail(closed, walk.steps[t].mean)
        for t in range(BLOCK):
            zeros[t] = closed_zero(closed, walk.steps[t].mean, tails[t])
        for t in range(BLOCK):
            step = &walk.steps[t]
            closed_terms(closed, step.mean, step.y, tails[t], zeros[t], step.terms)
    for i in range(LANES):
        if walk.series[i] == NULL:
            continue
        if walk.models[i].closed:
            for t in range(BLOCK):
                step = &walk.steps[t]
                by_shape = <double*>(step.terms + SCORES + SHAPE) + i
                by_shape[0] = finish_closed(
                    closed, i, walk.models[i], lane(step.mean, i), max(lane(step.y, i), 0.), by_shape[0],
                )
        elif walk.models[i].width == 4:
            look_up_block(walk, i, 4, nodes)
        else:
            look_up_block(walk, i, walk.models[i].width, nodes)


cdef inline void filter_block(Walk* walk) noexcept nogil:
    cdef vec v = walk.v, C = walk.C, r = vload(walk.r), r2 = r * r, B, V, inverse, G, h, P
    cdef Step* step
    cdef int t
    for t in range(BLOCK):
        step = &walk.steps[t]
        B = vkeep(step.seen, step.terms[1])
        V = step.terms[2]
        inverse = 1 / V
        G = 1 / (1 + B * B * inverse * C)
        h = vkeep(step.seen, step.y - step.terms[0] - B * v)
        step.v = v
        step.C = C
        step.B = B
        step.precision = vkeep(step.seen, G * inverse)
        step.gain = C * B * step.precision
        step.surprise = h * step.precision
        step.new_v = v + step.gain * h
        step.new_C = C * G
        step.v_by_v = r * G
        step.v_by_C = r * G * B * step.surprise
        step.C_by_C = r2 * G * G
        step.linear = h
        v = r * step.new_v
        C = (r2 * C) * G + (1 - r2)
    for t in range(BLOCK):
        step = &walk.steps[t]
        P = step.B * step.B * step.C
        V = step.terms[2]
        step.linear_root = vsqrt(step.precision)
        step.quadratic_root = vkeep(
            step.seen & vequal(vload(walk.quadratic), splat(1)),
            vsqrt(1 / (step.terms[3] + P * (4 * V + 2 * P))),
        )
        step.quadratic = (step.linear * step.linear - P - V) * step.quadratic_root
        step.linear *= step.linear_root
    walk.v = v
    walk.C = C


cdef inline void set_pushes(Walk* walk, int column) noexcept nogil:
    cdef vec r = vload(walk.r), dr = vload(walk.d_r[column]), d_mean, dB, dV, dJ
    cdef const Step* step
    cdef Push* push
    cdef int t
    for t in range(BLOCK):
        step, push = &walk.steps[t], &walk.pushes[t]
        dB = step.terms[DERIVATIVES + 3 * column + 1]
        dV = step.terms[DERIVATIVES + 3 * column + 2]
        d_mean = step.terms[DERIVATIVES + 3 * column] + step.v * dB
        dJ = 2 * step.B * step.C * dB + dV
        push.mean = d_mean
        push.J = dJ
        push.v = r * ((step.C * dB - step.gain * dJ) * step.surprise - step.gain * d_mean) + step.new_v * dr
        push.C = r * (r * step.precision * (step.C * dV - step.new_C * dJ) + 2 * (step.new_C - 1) * dr)
        push.score = vkeep(step.seen, step.terms[SCORES + column])


cdef inline void differentiate(Walk* walk, int j, const vec* x) noexcept nogil:
    """Fill row j and add to its score. A coefficient pushes as log μ does, times its covariate `x`."""
    cdef vec dv = walk.dv[j], dC = walk.dC[j], total = splat(0), factor, d_mean, dJ, score
    cdef vec* row = walk.rows + j * BLOCK * KINDS
    cdef const Step* step
    cdef const Push* push
    cdef int t
    for t in range(BLOCK):
        step, push = &walk.steps[t], &walk.pushes[t]
        factor = splat(1) if x == NULL else x[t]
        d_mean = (factor * push.mean + step.B * dv) * step.linear_root
        dJ = (factor * push.J + step.B * step.B * dC) * step.quadratic_root
        score = factor * push.score
        dv = step.v_by_v * dv + (factor * push.v + step.v_by_C * dC)
        dC = step.C_by_C * dC + factor * push.C
        total += score + step.linear * d_mean + step.quadratic * dJ
        row[KINDS * t] = d_mean
        row[KINDS * t + 1] = dJ
        row[KINDS * t + 2] = score
    walk.dv[j] = dv
    walk.dC[j] = dC
    walk.g[j] += total


cdef inline void take_block(Walk* walk, int64_t first, Nodes* nodes) noexcept nogil:
    """Move on past a block of steps: fill `rows`, and add to the score `g`."""
    cdef int j, column
    read_block(walk, first)
    set_terms(walk, nodes)
    filter_block(walk)
    for column in range(walk.width):
        set_pushes(walk, column)
        differentiate(walk, column, NULL)
        for j in range(walk.n_covariates if column == MU else 0):
            differentiate(walk, walk.width + j, walk.x + j * BLOCK)


cdef inline void add_products(const vec* one, const vec* other, Py_ssize_t size, vec* sums) noexcept nogil:
    cdef vec a = one[0], b = one[size], c = other[0], d = other[size]
    sums[0], sums[1], sums[2], sums[3] = sums[0] + a * c, sums[1] + a * d, sums[2] + b * c, sums[3] + b * d


cdef inline void add_information(Walk* walk) noexcept nogil:
    """Add the products of the block's rows to H, two rows by two, which keeps the multipliers busy."""
    cdef Py_ssize_t i, j, t, size = BLOCK * KINDS, k = even(walk.k)
    cdef vec sums[4]
    cdef const vec* one
    cdef const vec* other
    cdef vec* H
    for i from 0 <= i < k by 2:
        for j from 0 <= j <= i by 2:
            one, other, H = walk.rows + i * size, walk.rows + j * size, walk.H + i * k + j
            sums[0], sums[1], sums[2], sums[3] = H[0], H[1], H[k], H[k + 1]
            for t from 0 <= t < size by KINDS:
                add_products(one + t, other + t, size, sums)
                add_products(one + t + 1, other + t + 1, size, sums)
                add_products(one + t + 2, other + t + 2, size, sums)
            H[0], H[1], H[k], H[k + 1] = sums[0], sums[1], sums[2], sums[3]


cdef inline void run_walk(Walk* walk, const Series* chunk, Nodes* nodes) noexcept nogil:
    cdef int64_t block
    for block in range((start_walk(walk) + BLOCK - 1) // BLOCK):
        take_block(walk, block * BLOCK, nodes)
        add_information(walk)
        if stopped(chunk):
            break


cdef inline void read_matrix(const Walk* walk, const vec* sums, int i, int k, double* out) noexcept nogil:
    """Copy lane i of a lower triangle like H to a matrix of k by k, in the columns of a row of parameters."""
    cdef int one, other, row, column, width = walk.models[i].width
    for one in range(k * k):
        out[one] = 0
    for one in range(walk.k):
        for other in range(one + 1):
            if not (width <= one < walk.width or width <= other < walk.width):
                row, column = column_of(one, walk.width), column_of(other, walk.width)
                out[row * k + column] = out[column * k + row] = lane(sums[one * even(walk.k) + other], i)


cdef inline void read_walk(const Walk* walk, int i, int k, double* g, double* H) noexcept nogil:
    """Set the score g of lane i, and unless H is NULL its information, k by k."""
    cdef int j
    for j in range(k):
        g[j] = 0
    for j in range(walk.k):
        if not walk.models[i].width <= j < walk.width:
            g[column_of(j, walk.width)] = lane(walk.g[j], i)
    if H != NULL:
        read_matrix(walk, walk.H, i, k, H)

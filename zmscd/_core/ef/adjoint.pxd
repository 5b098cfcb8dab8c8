# The score of steps.pxd without its information, for one series with covariates or exposure.
#
# Near the root the search needs only the score, and this finds it at half the cost or less: a backward
# pass tells how the score depends on each step's moments, so no derivative has to run through the filter.
# The vectors run along time, and only four short recursions are scalar. The symbols are those of steps.pxd.
from zmscd._core.blocks cimport coefficient_column
from zmscd._core.codes cimport MU, SHAPE
from zmscd._core.ef.closed cimport (
    Closed, closed_tail, closed_terms, closed_zero, finish_closed, spread_closed,
)
from zmscd._core.ef.model cimport Model
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.series cimport Series, Tally
from zmscd._core.ef.table cimport DERIVATIVES, N_TERMS, SCORES, Table, look_up, make_table
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vexp, vkeep, vless, vload, vmask, vmax, vmin, vselect, vstore, vsum,
)

cdef enum:
    LONGEST_TAPE = 2048  # steps; a longer series always takes the walk, whose memory does not grow
    STRIDE = LONGEST_TAPE + 200  # between rows; the extra keeps them out of each other's place in the cache

cdef enum:
    # The rows of a tape. RESIDUAL is y − m, and a row named BY_ holds the score's derivative in that number.
    Y, LOG_EXPOSURE, LOG_SCALE, MEAN, RESIDUAL, B, V, Q, ALPHA, C, STATE, PRECISION, MEMORY, SURPRISE, MISFIT
    BY_STATE, BY_C, BY_M, BY_B, BY_V, BY_LOG_SCALE, SPARE, FIRST_COVARIATE


cdef struct Tape:
    Py_ssize_t n  # the steps, padded with missing counts to whole vectors
    double* rows
    double* terms  # N_TERMS for each step, where they come from a table


cdef inline size_t tape_size(int n_covariates) noexcept nogil:
    return <size_t>STRIDE * (FIRST_COVARIATE + n_covariates + N_TERMS)


cdef inline double* row(const Tape* tape, int name) noexcept nogil:
    return tape.rows + <size_t>name * STRIDE


cdef inline void load_tape(Tape* tape, const Series* series) noexcept nogil:
    """Copy a series, with −1 for a missing count and a row for each covariate."""
    cdef Py_ssize_t t, j, n = series.n, p = series.n_covariates
    cdef double* out
    tape.n = (n + 7) // 8 * 8
    tape.terms = row(tape, FIRST_COVARIATE + p)
    for t in range(tape.n):
        row(tape, Y)[t] = series.y[t] if t < n and series.y[t] >= 0 else -1
        row(tape, LOG_EXPOSURE)[t] = series.log_exposure[t] if t < n and series.log_exposure != NULL else 0
    for j in range(p):
        out = row(tape, FIRST_COVARIATE + j)
        for t in range(n):
            out[t] = series.covariates[t * p + j]
        for t in range(n, tape.n):
            out[t] = 0


cdef inline vec get(const Tape* tape, int name, Py_ssize_t t) noexcept nogil:
    return vload(row(tape, name) + t)


cdef inline void put(const Tape* tape, int name, Py_ssize_t t, vec value) noexcept nogil:
    vstore(row(tape, name) + t, value)


cdef inline vmask is_seen(const Tape* tape, Py_ssize_t t) noexcept nogil:
    return vless(splat(-1), get(tape, Y, t))


cdef inline void set_means(Tape tape, double mu, const double* gamma, int p) noexcept nogil:
    cdef vec total
    cdef Py_ssize_t t, j
    for t from 0 <= t < tape.n by LANES:
        total = get(&tape, LOG_EXPOSURE, t)
        for j in range(p):
            total += gamma[j] * get(&tape, FIRST_COVARIATE + j, t)
        total = vmax(splat(-40), vmin(splat(40), total))
        put(&tape, LOG_SCALE, t, total)
        put(&tape, MEAN, t, mu * vexp(total))


cdef inline void set_closed_moments(Tape tape, const Closed* closed) noexcept nogil:
    cdef vec terms[N_TERMS]
    cdef Py_ssize_t t, j
    for t from 0 <= t < tape.n by LANES:
        closed_terms(closed, get(&tape, MEAN, t), splat(0), splat(0), splat(0), terms)
        for j in range(4):
            put(&tape, RESIDUAL + j, t, terms[j])


cdef inline void look_up_moments(
    Tape tape, const Table* table, const Model* model, int width, Nodes* nodes,
) noexcept nogil:
    cdef double* terms
    cdef Py_ssize_t t, j
    for t in range(tape.n):
        terms = tape.terms + t * N_TERMS
        if row(&tape, Y)[t] >= 0:
            look_up(
                table, model, width, row(&tape, LOG_SCALE)[t], row(&tape, MEAN)[t], row(&tape, Y)[t], nodes,
                terms, 1,
            )
        for j in range(4):
            row(&tape, RESIDUAL + j)[t] = terms[j] if row(&tape, Y)[t] >= 0 else 1


cdef inline void filter_forward(Tape tape, double r, bint quadratic) noexcept nogil:
    """The row RESIDUAL comes in as m. ALPHA holds B²/V, and in the end G."""
    cdef double r2 = r * r, rest = 1 - r2, top = 1, bottom, alpha, state = 0
    cdef vec b, variance, G, precision, h, P
    cdef Py_ssize_t t, j
    for t from 0 <= t < tape.n by LANES:
        b = vkeep(is_seen(&tape, t), get(&tape, B, t))
        precision = vkeep(is_seen(&tape, t), 1 / get(&tape, V, t))
        put(&tape, RESIDUAL, t, get(&tape, Y, t) - get(&tape, RESIDUAL, t))
        put(&tape, B, t, b)
        put(&tape, PRECISION, t, precision)
        put(&tape, ALPHA, t, b * b * precision)
    # C = top/bottom, whose recursions need no division.
    for t from 0 <= t < tape.n by 4:
        bottom = 1
        for j in range(4):
            alpha, row(&tape, C)[t + j], row(&tape, SPARE)[t + j] = row(&tape, ALPHA)[t + j], top, bottom
            top, bottom = (r2 + rest * alpha) * top + rest * bottom, bottom + alpha * top
        top /= bottom
    for t from 0 <= t < tape.n by LANES:
        variance = get(&tape, C, t) / get(&tape, SPARE, t)
        G = 1 / (1 + get(&tape, ALPHA, t) * variance)
        precision = G * get(&tape, PRECISION, t)
        put(&tape, C, t, variance)
        put(&tape, ALPHA, t, G)
        put(&tape, PRECISION, t, precision)
        put(&tape, MEMORY, t, r * G)
        put(&tape, SPARE, t, r * variance * get(&tape, B, t) * precision * get(&tape, RESIDUAL, t))
    for t in range(tape.n):
        row(&tape, STATE)[t] = state
        state = row(&tape, MEMORY)[t] * state + row(&tape, SPARE)[t]
    for t from 0 <= t < tape.n by LANES:
        b, variance = get(&tape, B, t), get(&tape, V, t)
        h, P = get(&tape, RESIDUAL, t) - b * get(&tape, STATE, t), b * b * get(&tape, C, t)
        put(&tape, SURPRISE, t, h * get(&tape, PRECISION, t))
        h = (h * h - P - variance) / (get(&tape, Q, t) + P * (4 * variance + 2 * P))
        put(&tape, MISFIT, t, vkeep(is_seen(&tape, t), h) if quadratic else splat(0))


cdef inline double filter_backward(Tape tape, double r) noexcept nogil:
    """Fill BY_M, BY_B and BY_V, and return the score's derivative in r."""
    cdef double by_state = 0, by_C = 0, memory, pull
    cdef vec b, variance, new_variance, surprise, gain, next_v, next_C, by_m, by_J, by_r = splat(0)
    cdef Py_ssize_t t
    for t from 0 <= t < tape.n by LANES:
        b = get(&tape, B, t)
        put(&tape, BY_M, t, b * get(&tape, SURPRISE, t))
        put(&tape, BY_B, t, b * b * get(&tape, MISFIT, t))
    for t in range(tape.n - 1, -1, -1):
        memory, pull = row(&tape, MEMORY)[t], row(&tape, BY_M)[t]
        row(&tape, BY_STATE)[t], row(&tape, BY_C)[t] = by_state, by_C  # those of the next step
        by_C = memory * memory * by_C + (memory * pull * by_state + row(&tape, BY_B)[t])
        by_state = memory * by_state + pull
    for t from 0 <= t < tape.n by LANES:
        b, variance, surprise = get(&tape, B, t), get(&tape, C, t), get(&tape, SURPRISE, t)
        new_variance, gain = variance * get(&tape, ALPHA, t), variance * b * get(&tape, PRECISION, t)
        by_r += (get(&tape, STATE, t) + variance * b * surprise) * get(&tape, BY_STATE, t)
        by_r += 2 * r * (new_variance - 1) * get(&tape, BY_C, t)
        next_v, next_C = r * get(&tape, BY_STATE, t), r * r * get(&tape, PRECISION, t) * get(&tape, BY_C, t)
        by_m = surprise - gain * next_v
        by_J = get(&tape, MISFIT, t) - gain * surprise * next_v - new_variance * next_C
        put(&tape, BY_M, t, by_m)
        put(&tape, BY_B, t, get(&tape, STATE, t) * by_m + variance * (2 * b * by_J + surprise * next_v))
        put(&tape, BY_V, t, by_J + variance * next_C)
    return vsum(by_r)


cdef inline void add_closed_scores(
    Tape tape, const Closed* closed, const Model* model, double* g
) noexcept nogil:
    cdef vec terms[N_TERMS]
    cdef vec sums[4]
    cdef vec mean, part
    cdef const vec* by
    cdef double total = 0
    cdef Py_ssize_t t, j
    for j in range(4):
        sums[j] = splat(0)
    # Three loops, because the processor overlaps short ones.
    for t from 0 <= t < tape.n by LANES:
        put(&tape, SPARE, t, closed_tail(closed, get(&tape, MEAN, t)))
    for t from 0 <= t < tape.n by LANES:
        put(&tape, Q, t, closed_zero(closed, get(&tape, MEAN, t), get(&tape, SPARE, t)))
    for t from 0 <= t < tape.n by LANES:
        mean = get(&tape, MEAN, t)
        closed_terms(closed, mean, get(&tape, Y, t), get(&tape, SPARE, t), get(&tape, Q, t), terms)
        put(&tape, SPARE, t, terms[SCORES + SHAPE])
        for j in range(4):
            by = terms + DERIVATIVES + 3 * j
            part = get(&tape, BY_M, t) * by[0] + get(&tape, BY_B, t) * by[1] + get(&tape, BY_V, t) * by[2]
            part += vselect(is_seen(&tape, t), splat(0) if j == SHAPE else terms[SCORES + j], splat(0))
            sums[j] += part
            if j == MU:
                put(&tape, BY_LOG_SCALE, t, part)
    for t in range(tape.n):
        if row(&tape, Y)[t] >= 0:
            total += finish_closed(
                closed, 0, model, row(&tape, MEAN)[t], row(&tape, Y)[t], row(&tape, SPARE)[t]
            )
    for j in range(4):
        g[j] += vsum(sums[j]) + (total if j == SHAPE else 0)


cdef inline void add_table_scores(Tape tape, int width, double* g) noexcept nogil:
    cdef double sums[6]
    cdef const double* terms
    cdef const double* by
    cdef double part
    cdef Py_ssize_t t, j
    for j in range(6):
        sums[j] = 0
    for t in range(tape.n):
        terms, row(&tape, BY_LOG_SCALE)[t] = tape.terms + t * N_TERMS, 0
        if row(&tape, Y)[t] < 0:
            continue
        for j in range(width):
            by = terms + DERIVATIVES + 3 * j
            part = terms[SCORES + j] + row(&tape, BY_M)[t] * by[0] + row(&tape, BY_B)[t] * by[1]
            part += row(&tape, BY_V)[t] * by[2]
            sums[j] += part
            if j == MU:
                row(&tape, BY_LOG_SCALE)[t] = part
    for j in range(width):
        g[j] += sums[j]


cdef inline void score_alone(
    Tape* tape, const Model* model, const Series* series, const Tally* tally, const double* gamma,
    Table* table,
    Nodes* nodes, double* scratch, double* g,
) noexcept nogil:
    """Set the score of the series on the tape, in the columns of a row of parameters."""
    cdef Closed closed
    cdef vec total
    cdef double by_r
    cdef Py_ssize_t t, j
    set_means(tape[0], model.mu, gamma, series.n_covariates)
    if model.closed:
        spread_closed(&closed, model, tally.largest)
        set_closed_moments(tape[0], &closed)
    else:
        make_table(table, model, series, tally, gamma, nodes, scratch)
        if model.width == 4:
            look_up_moments(tape[0], table, model, 4, nodes)
        else:
            look_up_moments(tape[0], table, model, model.width, nodes)
    filter_forward(tape[0], model.r, model.quadratic)
    by_r = filter_backward(tape[0], model.r)
    for j in range(6):
        g[j] = by_r * model.d_r[j] if j < model.width else 0
    if model.closed:
        add_closed_scores(tape[0], &closed, model, g)
    elif model.width == 4:
        add_table_scores(tape[0], 4, g)
    else:
        add_table_scores(tape[0], model.width, g)
    for j in range(series.n_covariates):
        total = splat(0)
        for t from 0 <= t < tape.n by LANES:
            total += get(tape, BY_LOG_SCALE, t) * get(tape, FIRST_COVARIATE + j, t)
        g[coefficient_column(j)] = vsum(total)

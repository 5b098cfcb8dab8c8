# The score of steps.pxd without its information, for one series with covariates or exposure.
#
# Near the root the search needs only the score, and the backward pass of a tape finds it at half the cost or
# less.
from zmscd._core.blocks cimport coefficient_column
from zmscd._core.codes cimport MU, SHAPE
from zmscd._core.ef.closed cimport (
    Closed, closed_tail, closed_terms, closed_zero, finish_closed, spread_closed,
)
from zmscd._core.ef.model cimport Model
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.series cimport Series, Tally
from zmscd._core.ef.table cimport DERIVATIVES, N_TERMS, SCORES, Table, look_up, make_table
from zmscd._core.ef.tape cimport (
    BY_B, BY_LOG_SCALE, BY_M, BY_V, FIRST_COVARIATE, LOG_EXPOSURE, LOG_SCALE, MEAN, Q, RESIDUAL, SPARE, Y,
    Tape, filter_backward, filter_forward, get, is_seen, put, row,
)
from zmscd._core.math.simd cimport LANES, splat, vec, vexp, vmax, vmin, vselect, vsum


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

# The score and information of steps.pxd for a series with few strata, and in its symbols. Moments and
# marginal scores are worked out once for each stratum, so that only the filter is left to do at each step.
from libc.math cimport exp
from libc.string cimport memset

from zmscd._core.blocks cimport coefficient_column
from zmscd._core.codes cimport MU
from zmscd._core.ef.histogram cimport histogram_equations
from zmscd._core.ef.model cimport Model
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.series cimport log_scale
from zmscd._core.ef.strata cimport MOST_STRATA, Strata, Stratum
from zmscd._core.ef.stratified_information cimport set_information
from zmscd._core.ef.tape cimport BY_M, RESIDUAL, Tape, filter_backward, filter_forward, put, row
from zmscd._core.math.simd cimport LANES, vec, vgather_two


cdef inline void run_filter(Strata* strata, Tape tape, const Model* model, double* g) noexcept nogil:
    """Set each stratum's `by`, and start the score with what comes through r."""
    cdef Stratum* stratum
    cdef vec moments[4]
    cdef double by_r
    cdef Py_ssize_t t, j
    for t from 0 <= t < tape.n by LANES:
        vgather_two(<const double**>strata.on_tape + t, 0, moments)  # a stratum begins with m, B, V and Q
        vgather_two(<const double**>strata.on_tape + t, 2, moments + 2)
        for j in range(4):
            put(&tape, RESIDUAL + j, t, moments[j])
    filter_forward(tape, model.r, model.quadratic)
    by_r = filter_backward(tape, model.r)
    for j in range(model.width):
        g[j] = by_r * model.d_r[j]
    for t in range(tape.n):
        stratum = strata.on_tape[t]
        for j in range(3):
            stratum.by[j] += row(&tape, BY_M + j)[t]


cdef inline void add_stratum_score(
    const Stratum* stratum, int width, const double* x, int p, double* g,
) noexcept nogil:
    cdef double parts[6]
    cdef int j
    for j in range(width):
        parts[j] = stratum.g[j] + stratum.by[0] * stratum.moments.dm[j]
        parts[j] += stratum.by[1] * stratum.moments.dB[j] + stratum.by[2] * stratum.moments.dV[j]
        g[j] += parts[j]
    for j in range(p):
        g[coefficient_column(j)] += parts[<int>MU] * x[j]


cdef inline void stratified_equations(
    Strata* strata, const Tape* tape, const Model* model, const double* gamma, Nodes* nodes, int k, double* g,
    double* H,
) noexcept nogil:
    """Set the score, and unless H is NULL the information, in the k columns of a row of parameters."""
    cdef Stratum* stratum
    cdef int i, p = strata.steps.n_covariates
    memset(g, 0, sizeof(double) * k)
    memset(strata.each[<int>MOST_STRATA].by, 0, 3 * sizeof(double))
    for i in range(strata.n):
        stratum = &strata.each[i]
        memset(stratum.by, 0, 3 * sizeof(double))
        histogram_equations(
            model, model.mu * exp(log_scale(&strata.steps, i, gamma)), &strata.steps, &strata.tallies[i],
            nodes, stratum.g, stratum.H, &stratum.moments,
        )
    run_filter(strata, tape[0], model, g)
    for i in range(strata.n):
        add_stratum_score(&strata.each[i], model.width, strata.steps.covariates + i * p, p, g)
    if H != NULL:
        set_information(strata, tape[0], model, k, H)

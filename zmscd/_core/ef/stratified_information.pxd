# The information of a series with few strata, from its filtered tape. The symbols are those of steps.pxd, but
# here the vectors run across the parameters: the model's `width`, and then the coefficients.
from libc.string cimport memset

from zmscd._core.blocks cimport column_of
from zmscd._core.codes cimport MU
from zmscd._core.ef.model cimport Model
from zmscd._core.ef.strata cimport HEAD, RUN_OF_ROWS, Strata, Stratum, row_length
from zmscd._core.ef.table cimport padded
from zmscd._core.ef.tape cimport ALPHA, B, C, PRECISION, Q, STATE, SURPRISE, Tape, get
from zmscd._core.math.simd cimport LANES, splat, vec, vload, vsqrt, vstore

cdef enum Factor:
    # What a step's derivatives are multiplied by. The mean and J are wanted times the roots of their weights.
    MEAN_BY_B, J_BY_B, LINEAR_ROOT, QUADRATIC_ROOT, MEAN_BY_STATE, J_BY_C
    STATE_BY_R, STATE_BY_MEAN, STATE_BY_B, STATE_BY_J, STATE_BY_STATE, STATE_BY_C
    C_BY_R, C_BY_V, C_BY_J, C_BY_C, N_FACTORS


cdef struct Run:
    # Steps that follow each other in one stretch of the tape.
    Py_ssize_t n
    Stratum** strata  # LANES apart
    const double* factors  # those of a step are LANES apart
    Py_ssize_t length  # of a row
    double* state  # three rows: the derivatives of v, C and r
    double* rows  # two a step: those of the mean and of J
    double* pushes  # four rows of HEAD a step: what a parameter adds to the mean, J, v and C


cdef inline void set_factors(Tape tape, double r) noexcept nogil:
    cdef vec b, variance, G, precision, surprise
    cdef vec* out
    cdef Py_ssize_t t
    for t from 0 <= t < tape.n by LANES:
        b, variance, G = get(&tape, B, t), get(&tape, C, t), get(&tape, ALPHA, t)
        precision, surprise = get(&tape, PRECISION, t), get(&tape, SURPRISE, t)
        out = <vec*>(tape.factors + t * N_FACTORS)
        out[<int>MEAN_BY_B], out[<int>J_BY_B] = get(&tape, STATE, t), 2 * b * variance
        out[<int>LINEAR_ROOT], out[<int>QUADRATIC_ROOT] = vsqrt(precision), vsqrt(get(&tape, Q, t))
        out[<int>MEAN_BY_STATE] = b * out[<int>LINEAR_ROOT]
        out[<int>J_BY_C] = b * b * out[<int>QUADRATIC_ROOT]
        out[<int>STATE_BY_R] = get(&tape, STATE, t) + variance * b * surprise
        out[<int>STATE_BY_MEAN], out[<int>STATE_BY_B] = -r * variance * b * precision, r * variance * surprise
        out[<int>STATE_BY_J] = -r * variance * b * precision * surprise
        out[<int>STATE_BY_STATE], out[<int>STATE_BY_C] = r * G, r * G * b * surprise
        out[<int>C_BY_R], out[<int>C_BY_V] = 2 * r * (variance * G - 1), r * r * precision * variance
        out[<int>C_BY_J], out[<int>C_BY_C] = -G * (r * r * precision * variance), r * G * (r * G)


cdef inline double factor(const Run* run, Py_ssize_t t, int name) noexcept nogil:
    return run.factors[(t * N_FACTORS + name) * LANES]


cdef inline void take_step(
    const Run* run, Py_ssize_t t, Py_ssize_t j, const vec* push, vec* dv, vec* dC,
) noexcept nogil:
    cdef vec mean = push[0] + factor(run, t, MEAN_BY_STATE) * dv[0]
    cdef vec J = push[1] + factor(run, t, J_BY_C) * dC[0]
    dv[0] = factor(run, t, STATE_BY_STATE) * dv[0] + (push[2] + factor(run, t, STATE_BY_C) * dC[0])
    dC[0] = factor(run, t, C_BY_C) * dC[0] + push[3]
    vstore(run.rows + 2 * t * run.length + j, mean)
    vstore(run.rows + (2 * t + 1) * run.length + j, J)


cdef inline void differentiate_model(Run run, Py_ssize_t j) noexcept nogil:
    """Fill the vector of columns from j on in the run's rows and pushes, and move its state on."""
    cdef vec dv = vload(run.state + j), dC = vload(run.state + run.length + j)
    cdef vec dr = vload(run.state + 2 * run.length + j), dB, dV, d_mean, dJ
    cdef vec push[4]
    cdef const double* by
    cdef Py_ssize_t i, t
    for t in range(run.n):
        by = run.strata[t * LANES].derivatives + j
        dB, dV = vload(by + <int>HEAD), vload(by + 2 * HEAD)
        d_mean, dJ = vload(by) + factor(&run, t, MEAN_BY_B) * dB, dV + factor(&run, t, J_BY_B) * dB
        push[0], push[1] = factor(&run, t, LINEAR_ROOT) * d_mean, factor(&run, t, QUADRATIC_ROOT) * dJ
        push[2] = factor(&run, t, STATE_BY_R) * dr + factor(&run, t, STATE_BY_B) * dB
        push[2] = push[2] + factor(&run, t, STATE_BY_MEAN) * d_mean + factor(&run, t, STATE_BY_J) * dJ
        push[3] = factor(&run, t, C_BY_R) * dr + factor(&run, t, C_BY_V) * dV + factor(&run, t, C_BY_J) * dJ
        take_step(&run, t, j, push, &dv, &dC)
        for i in range(4):
            vstore(run.pushes + (4 * t + i) * HEAD + j, push[i])
    vstore(run.state + j, dv)
    vstore(run.state + run.length + j, dC)


cdef inline void differentiate_coefficients(Run run, Py_ssize_t j) noexcept nogil:
    """The same for coefficients, which push as log μ does, times their covariates."""
    cdef vec dv = vload(run.state + j), dC = vload(run.state + run.length + j), x
    cdef vec push[4]
    cdef Py_ssize_t i, t
    for t in range(run.n):
        x = vload(run.strata[t * LANES].derivatives + 3 * HEAD + j)
        for i in range(4):
            push[i] = x * run.pushes[(4 * t + i) * HEAD + MU]
        take_step(&run, t, j, push, &dv, &dC)
    vstore(run.state + j, dv)
    vstore(run.state + run.length + j, dC)


cdef inline void add_block(Run run, Py_ssize_t i, Py_ssize_t j, bint wide, double* H) noexcept nogil:
    """Add the run's products in four rows of H, and one or two vectors of its columns."""
    cdef vec sums[8]
    cdef const double* given
    cdef Py_ssize_t c, t, other = LANES if wide else run.length  # a narrow block takes two rows at a time
    for c in range(8):
        sums[c] = splat(0)
    for t in range(run.n * (1 + wide)):
        given = run.rows + t * (2 - wide) * run.length
        for c in range(4):
            sums[c] += given[i + c] * vload(given + j)
            sums[4 + c] += given[i + c + (0 if wide else other)] * vload(given + other + j)
    for c in range(4):
        given = H + (i + c) * run.length + j
        vstore(<double*>given, vload(given) + (sums[c] if wide else sums[c] + sums[4 + c]))
        if wide:
            vstore(<double*>given + LANES, vload(given + LANES) + sums[4 + c])


cdef inline void add_run(Run run, int width, int k, double* H) noexcept nogil:
    """Add to the lower triangle of H."""
    cdef Py_ssize_t i, j
    for j from 0 <= j < k by LANES:
        if j < width:
            differentiate_model(run, j)
        else:
            differentiate_coefficients(run, j)
    for i from 0 <= i < k by 4:
        for j from 0 <= j < i + 4 by 2 * LANES:
            if j + LANES < i + 4:
                add_block(run, i, j, True, H)
            else:
                add_block(run, i, j, False, H)


cdef inline void add_marginal(
    Stratum* stratum, int width, int k, Py_ssize_t length, double* H,
) noexcept nogil:
    """Add the stratum's marginal information, and set its `derivatives`."""
    cdef const double* x = stratum.derivatives + 3 * HEAD
    cdef const double* given
    cdef const double* moments[3]
    cdef Py_ssize_t i, j
    moments[0], moments[1], moments[2] = stratum.moments.dm, stratum.moments.dB, stratum.moments.dV
    for i in range(3):
        for j in range(padded(width)):
            stratum.derivatives[i * HEAD + j] = moments[i][j] if j < width else moments[i][<int>MU] * x[j]
    given = stratum.H + MU * width
    for i in range(width):
        for j in range(width):
            H[i * length + j] += stratum.H[i * width + j]
    for i in range(width, k):
        for j from 0 <= j <= i by LANES:
            vstore(H + i * length + j, vload(H + i * length + j) + given[<int>MU] * x[i] * vload(x + j))
        for j in range(width):
            H[i * length + j] += given[j] * x[i]


cdef inline void set_information(
    Strata* strata, Tape tape, const Model* model, int size, double* H,
) noexcept nogil:
    """Set H in the `size` columns of a row of parameters."""
    cdef int width = model.width, p = strata.steps.n_covariates, k = width + p
    cdef double pushes[4 * RUN_OF_ROWS * HEAD]
    cdef double* sums
    cdef Run run
    cdef Py_ssize_t i, j, one, other, stretch = tape.n // LANES
    run.length, run.state, run.pushes = row_length(k), strata.work, pushes
    sums = run.state + 3 * run.length
    run.rows = sums + run.length * run.length
    memset(run.state, 0, sizeof(double) * run.length * (3 + run.length + 2 * RUN_OF_ROWS))
    for j in range(width):
        run.state[2 * run.length + j] = model.d_r[j]
    for i in range(strata.n):
        for j in range(run.length):
            strata.each[i].derivatives[3 * HEAD + j] = (
                strata.steps.covariates[i * p + j - width] if width <= j < k else 0
            )
        add_marginal(&strata.each[i], width, k, run.length, sums)
    set_factors(tape, model.r)
    for i in range(LANES):
        for j from 0 <= j < stretch by RUN_OF_ROWS:
            run.n, run.strata = min(stretch - j, <Py_ssize_t>RUN_OF_ROWS), strata.on_tape + j * LANES + i
            run.factors = tape.factors + j * N_FACTORS * LANES + i
            add_run(run, width, k, sums)
    memset(H, 0, sizeof(double) * size * size)
    for i in range(k):
        for j in range(i + 1):
            one, other = column_of(i, width), column_of(j, width)
            H[one * size + other] = H[other * size + one] = sums[i * run.length + j]

# The filter of one series whose moments change with each step, and a backward pass that tells how the linear
# and quadratic scores depend on those moments. No derivative has to run through the filter.
#
# The series is cut into equal stretches, one to a lane. A recursion runs through all of them at once from a
# made-up start, and is then corrected by the true starts. The symbols are those of steps.pxd.
from zmscd._core.ef.series cimport Series
from zmscd._core.math.simd cimport LANES, lane, splat, vec, vkeep, vless, vload, vmask, vstore, vsum

cdef enum:
    LONGEST_TAPE = 2048  # steps; a longer series always takes the walk, whose memory does not grow
    STRIDE = LONGEST_TAPE + 200  # between rows; the extra keeps them out of each other's place in the cache

cdef enum:
    # The rows of a tape. RESIDUAL is y − m, and a row named BY_ holds the score's derivative in that number.
    Y, RESIDUAL, B, V, Q, ALPHA, C, STATE, PRECISION, MEMORY, SURPRISE, MISFIT
    BY_STATE, BY_C, BY_M, BY_B, BY_V, SPARE, N_ROWS


cdef struct Tape:
    Py_ssize_t n  # the steps, padded with missing counts to whole vectors
    double* rows
    double* factors  # room after the rows, for stratified_information.pxd


cdef inline size_t tape_size(int factors_a_step) noexcept nogil:
    return <size_t>STRIDE * (N_ROWS + factors_a_step)


cdef inline double* row(const Tape* tape, int name) noexcept nogil:
    return tape.rows + <size_t>name * STRIDE


cdef inline vec get(const Tape* tape, int name, Py_ssize_t t) noexcept nogil:
    return vload(row(tape, name) + t)


cdef inline void put(const Tape* tape, int name, Py_ssize_t t, vec value) noexcept nogil:
    vstore(row(tape, name) + t, value)


cdef inline vmask is_seen(const Tape* tape, Py_ssize_t t) noexcept nogil:
    return vless(splat(-1), get(tape, Y, t))


cdef inline void load_counts(Tape* tape, const Series* series) noexcept nogil:
    """Start a tape: deal the counts out to the stretches, with −1 for a missing one."""
    cdef Py_ssize_t i, t, step, stretch = (series.n + LANES - 1) // LANES
    tape.n, tape.factors = stretch * LANES, row(tape, N_ROWS)
    for i in range(LANES):
        for step in range(stretch):
            t = i * stretch + step
            row(tape, Y)[step * LANES + i] = series.y[t] if t < series.n and series.y[t] >= 0 else -1


cdef inline void recur(Tape tape, int name, bint squared, bint backward) noexcept nogil:
    """Run x ← MEMORY·x + push from x = 0, or with the square of MEMORY. Each push gives way to its old x."""
    cdef double starts[LANES]
    cdef double start = 0
    cdef vec memory, push, x = splat(0), kept = splat(1)
    cdef Py_ssize_t i, t, step
    for step from 0 <= step < tape.n by LANES:
        t = tape.n - LANES - step if backward else step
        memory, push = get(&tape, MEMORY, t), get(&tape, name, t)
        memory = memory * memory if squared else memory
        put(&tape, name, t, x)
        put(&tape, SPARE, t, kept)
        x, kept = memory * x + push, memory * kept + 1e-100  # subnormal numbers would be slow
    for step in range(LANES):
        i = LANES - 1 - step if backward else step
        starts[i], start = start, lane(x, i) + lane(kept, i) * start
    x = vload(starts)
    for t from 0 <= t < tape.n by LANES:
        put(&tape, name, t, get(&tape, name, t) + get(&tape, SPARE, t) * x)


cdef inline vec chain_variances(Tape tape, double r) noexcept nogil:
    """Return C at the start of each stretch, and leave in the rows C, STATE, MEMORY and SPARE the four
    numbers that take such a start x to the step's C = (a·x + b)/(c·x + d). Their recursion has no division.
    """
    cdef double starts[LANES]
    cdef double r2 = r * r, rest = 1 - r2, start = 1
    cdef vec a = splat(1), b = splat(0), c = splat(0), d = splat(1), alpha, kept
    cdef Py_ssize_t i, t
    for t from 0 <= t < tape.n by LANES:
        if t % (8 * LANES) == 7 * LANES:  # against overflow
            kept = 1 / d
            a, b, c, d = a * kept, b * kept, c * kept, splat(1)
        put(&tape, C, t, a)
        put(&tape, STATE, t, b)
        put(&tape, MEMORY, t, c)
        put(&tape, SPARE, t, d)
        alpha = get(&tape, ALPHA, t)
        kept = r2 + rest * alpha
        a, b, c, d = kept * a + rest * c, kept * b + rest * d, alpha * a + c, alpha * b + d
    for i in range(LANES):
        starts[i], start = start, (lane(a, i) * start + lane(b, i)) / (lane(c, i) * start + lane(d, i))
    return vload(starts)


cdef inline void filter_forward(Tape tape, double r, bint quadratic) noexcept nogil:
    """The row RESIDUAL comes in as m. ALPHA holds B²/V and in the end G, and Q in the end 1/W."""
    cdef vec b, variance, G, precision, h, P, start, weight
    cdef Py_ssize_t t
    for t from 0 <= t < tape.n by LANES:
        b = vkeep(is_seen(&tape, t), get(&tape, B, t))
        precision = vkeep(is_seen(&tape, t), 1 / get(&tape, V, t))
        put(&tape, RESIDUAL, t, get(&tape, Y, t) - get(&tape, RESIDUAL, t))
        put(&tape, B, t, b)
        put(&tape, PRECISION, t, precision)
        put(&tape, ALPHA, t, b * b * precision)
    start = chain_variances(tape, r)
    for t from 0 <= t < tape.n by LANES:
        variance = get(&tape, C, t) * start + get(&tape, STATE, t)
        variance /= get(&tape, MEMORY, t) * start + get(&tape, SPARE, t)
        G = 1 / (1 + get(&tape, ALPHA, t) * variance)
        precision = G * get(&tape, PRECISION, t)
        put(&tape, C, t, variance)
        put(&tape, ALPHA, t, G)
        put(&tape, PRECISION, t, precision)
        put(&tape, MEMORY, t, r * G)
        put(&tape, STATE, t, r * variance * get(&tape, B, t) * precision * get(&tape, RESIDUAL, t))
    recur(tape, STATE, False, False)
    for t from 0 <= t < tape.n by LANES:
        b, variance = get(&tape, B, t), get(&tape, V, t)
        h, P = get(&tape, RESIDUAL, t) - b * get(&tape, STATE, t), b * b * get(&tape, C, t)
        weight = 1 / (get(&tape, Q, t) + P * (4 * variance + 2 * P))
        weight = vkeep(is_seen(&tape, t), weight) if quadratic else splat(0)
        put(&tape, SURPRISE, t, h * get(&tape, PRECISION, t))
        put(&tape, MISFIT, t, (h * h - P - variance) * weight)
        put(&tape, Q, t, weight)


cdef inline double filter_backward(Tape tape, double r) noexcept nogil:
    """Fill BY_M, BY_B and BY_V, and return the score's derivative in r.

    BY_STATE and BY_C belong to the next step.
    """
    cdef vec b, variance, new_variance, surprise, gain, next_v, next_C, by_m, by_J, by_r = splat(0)
    cdef Py_ssize_t t
    for t from 0 <= t < tape.n by LANES:
        put(&tape, BY_STATE, t, get(&tape, B, t) * get(&tape, SURPRISE, t))
    recur(tape, BY_STATE, False, True)
    for t from 0 <= t < tape.n by LANES:
        b, next_v = get(&tape, B, t), get(&tape, MEMORY, t) * get(&tape, BY_STATE, t)
        put(&tape, BY_C, t, b * (get(&tape, SURPRISE, t) * next_v + b * get(&tape, MISFIT, t)))
    recur(tape, BY_C, True, True)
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

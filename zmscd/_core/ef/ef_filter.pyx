"""The generalized Kalman filter at known parameters."""
from libc.math cimport NAN, fabs, isnan, log, sqrt
from libc.stdint cimport int64_t

from zmscd._core.codes cimport MU
from zmscd._core.ef.aligned cimport allocate
from zmscd._core.ef.model cimport Model, deflated, make_model, settled_variance
from zmscd._core.ef.moments cimport Moments, find_moments
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.math.simd cimport LANES, lane, splat, vec, vload

cdef enum:
    # The rows of the details.
    PREDICTED_MEAN, PREDICTED_VARIANCE, FILTERED_MEAN, FILTERED_VARIANCE, INNOVATION, INNOVATION_VARIANCE


cdef struct State:
    double v, C  # the filtered mean and variance of (u − μ)/σ


cdef inline double mean_of_u(const Model* model, State state, double memory) noexcept nogil:
    """The filtered mean, or with memory = r the next. It is kept above 0, which deflation lets v cross."""
    if deflated(model):
        state.v = max(state.v, min(0., 0.2 * sqrt(state.C) - 1 / model.cv))
    return model.mu * max(1 + model.cv * memory * state.v, 1e-12)


cdef State filter_steps(
    const Model* model, State state, const double* y, const double* scale, int64_t n, double* details,
    int64_t stride, int rows, Nodes* nodes, const volatile int* stop,
) noexcept nogil:
    cdef Moments moments
    cdef double r = model.r, sd = model.mu * model.cv, s = 1, known = NAN, h, J
    cdef int64_t t
    moments.m, moments.B, moments.V = 0, 0, 0
    for t in range(n):
        s = 1 if scale == NULL else scale[t]
        if s != known and (rows > INNOVATION or not isnan(y[t])):
            find_moments(&moments, model, model.mu * s, nodes)
            known = s
            if stop[0]:
                break
        if rows:
            details[PREDICTED_MEAN * stride + t] = s * mean_of_u(model, state, r)
        state.v, state.C = r * state.v, r * r * state.C + (1 - r * r)
        if rows:
            details[PREDICTED_VARIANCE * stride + t] = s * s * sd * sd * state.C
        h, J = y[t] - moments.m - moments.B * state.v, moments.B * moments.B * state.C + moments.V
        if not isnan(y[t]):
            state.v += state.C * moments.B / J * h
            state.C *= moments.V / J
        if rows > FILTERED_MEAN:
            details[FILTERED_MEAN * stride + t] = s * mean_of_u(model, state, 1)
            details[FILTERED_VARIANCE * stride + t] = s * s * sd * sd * state.C
        if rows > INNOVATION:
            details[INNOVATION * stride + t], details[INNOVATION_VARIANCE * stride + t] = h, J
    return state


cdef bint jump_to_end(
    const Moments* moments, double r, const double* y, int64_t n, State* state,
) noexcept nogil:
    """Where the filter forgets within a complete stretch at the end, its state is a weighted sum of that."""
    cdef double signal = moments.B * moments.B / moments.V, P = settled_variance(signal, r)
    cdef double memory = r / (1 + P), steps = -36 / log(max(memory, 1e-9)), power = 1, total = 0
    cdef vec sums = splat(0)
    cdef int64_t block, blocks
    cdef int i
    if not (0 < steps < n - LANES and signal > 1e-200):
        return False
    blocks = <int64_t>steps // LANES + 1
    for _ in range(LANES):
        power *= memory
    for block in range(blocks, 0, -1):
        sums = power * sums + (vload(y + n - block * LANES) - moments.m)
    for i in range(LANES):
        total = memory * total + lane(sums, i)
    if isnan(total):
        return False
    state.C = P / ((1 + P) * signal)
    state.v = state.C * moments.B / moments.V * total
    return True


cdef State filter_to_end(
    const Model* model, State state, const double* y, int64_t n, Nodes* nodes,
) noexcept nogil:
    """The last state alone, where s is 1. While the gain stands still a step is one multiply-add."""
    cdef Moments moments
    cdef double r = model.r, before, precision, gain = 0, memory
    cdef int64_t t = 0
    find_moments(&moments, model, model.mu, nodes)
    if jump_to_end(&moments, r, y, n, &state):
        return state
    while t < n:
        before = state.C
        state.v, state.C = r * state.v, r * r * state.C + (1 - r * r)
        t += 1
        if isnan(y[t - 1]):
            continue
        precision = 1 / (moments.B * moments.B * state.C + moments.V)
        gain, memory = state.C * moments.B * precision, r * moments.V * precision
        state.v += gain * (y[t - 1] - moments.m - moments.B * state.v)
        state.C *= moments.V * precision
        if fabs(state.C - before) <= 1e-15 * before:
            while t < n and not isnan(y[t]):
                state.v = memory * state.v + gain * (y[t] - moments.m)
                t += 1
    return state


def run(
    int process, int c, const double[:, ::1] parameters, const double[::1] counts, const int64_t[::1] offsets,
    const double[::1] scale, double[:, ::1] states, double[:, ::1] details, const int[::1] stop,
):
    """Move the states on, in place, and fill the first 2, 4 or 6 rows of details if there are any.

    A state is the filtered mean and variance of (u − μ)/σ, so (0, 1) is the stationary law.
    """
    cdef int row, rows = 0 if details is None else details.shape[0]
    cdef int64_t i, t, first, n
    cdef Model model
    cdef State state
    cdef list owner = []
    cdef Nodes* nodes = <Nodes*>allocate(owner, sizeof(Nodes))
    with nogil:
        for i in range(parameters.shape[0]):
            first, n = offsets[i], offsets[i + 1] - offsets[i]
            if isnan(parameters[i, <int>MU]):
                for row in range(rows):
                    for t in range(n):
                        details[row, first + t] = NAN
            elif n:
                make_model(&model, process, c, 4, &parameters[i, 0])
                state.v, state.C = states[i, 0], states[i, 1]
                if rows or scale is not None:
                    state = filter_steps(
                        &model, state, &counts[first], NULL if scale is None else <double*>&scale[first], n,
                        &details[0, first] if rows else NULL, counts.shape[0], rows, nodes, &stop[0],
                    )
                else:
                    state = filter_to_end(&model, state, &counts[first], n, nodes)
                states[i, 0], states[i, 1] = state.v, state.C


def intensity_moments(
    int process, int c, const double[:, ::1] parameters, const double[:, ::1] states, double[:, ::1] out,
):
    """Fill four rows: the filtered mean and variance of u, its correlation and stationary variance."""
    cdef Model model
    cdef State state
    cdef double sd
    cdef int64_t i
    with nogil:
        for i in range(parameters.shape[0]):
            if isnan(parameters[i, <int>MU]):
                out[0, i], out[1, i], out[2, i], out[3, i] = NAN, NAN, NAN, NAN
                continue
            make_model(&model, process, c, 4, &parameters[i, 0])
            state.v, state.C, sd = states[i, 0], states[i, 1], model.mu * model.cv
            out[0, i], out[1, i] = mean_of_u(&model, state, 1), sd * sd * state.C
            out[2, i], out[3, i] = model.r, sd * sd

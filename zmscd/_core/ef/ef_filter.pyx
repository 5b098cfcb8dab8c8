"""The generalized Kalman filter at known parameters."""
from libc.math cimport NAN, isnan, sqrt
from libc.stdint cimport int64_t

from zmscd._core.aligned cimport allocate
from zmscd._core.codes cimport MU
from zmscd._core.ef.model cimport Model, deflated, make_model
from zmscd._core.ef.moments cimport Moments, find_moments
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.families.dispatch cimport check_family
from zmscd._core.processes.stationary cimport check_process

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


cdef void filter_steps(
    const Model* model, State state, const double* y, const double* scale, int64_t n, double* details,
    int64_t stride, Nodes* nodes, const volatile int* stop,
) noexcept nogil:
    cdef Moments moments
    cdef double r = model.r, sd = model.mu * model.cv, s = 1, known = NAN, h, J
    cdef int64_t t
    moments.m, moments.B, moments.V = 0, 0, 0
    for t in range(n):
        s = 1 if scale == NULL else scale[t]
        if s != known:
            find_moments(&moments, model, model.mu * s, nodes)
            known = s
            if stop[0]:
                break
        details[PREDICTED_MEAN * stride + t] = s * mean_of_u(model, state, r)
        state.v, state.C = r * state.v, r * r * state.C + (1 - r * r)
        details[PREDICTED_VARIANCE * stride + t] = s * s * sd * sd * state.C
        h, J = y[t] - moments.m - moments.B * state.v, moments.B * moments.B * state.C + moments.V
        if not isnan(y[t]):
            state.v += state.C * moments.B / J * h
            state.C *= moments.V / J
        details[FILTERED_MEAN * stride + t] = s * mean_of_u(model, state, 1)
        details[FILTERED_VARIANCE * stride + t] = s * s * sd * sd * state.C
        details[INNOVATION * stride + t], details[INNOVATION_VARIANCE * stride + t] = h, J


def run(
    int process, int family, const double[:, ::1] parameters, const double[::1] counts,
    const int64_t[::1] offsets, const double[::1] scale, const double[:, ::1] states, double[:, ::1] details,
    const int[::1] stop,
):
    """Fill the six rows of details for each series that has parameters.

    A series starts from its state, the filtered mean and variance of (u − μ)/σ; (0, 1) is the stationary one.
    """
    cdef int64_t i, first, n
    cdef Model model
    cdef list owner = []
    cdef Nodes* nodes = <Nodes*>allocate(owner, sizeof(Nodes))
    check_process(process)
    check_family(family)
    with nogil:
        for i in range(parameters.shape[0]):
            first, n = offsets[i], offsets[i + 1] - offsets[i]
            if n and not isnan(parameters[i, <int>MU]):
                make_model(&model, process, family, 4, &parameters[i, 0])
                filter_steps(
                    &model, State(states[i, 0], states[i, 1]), &counts[first],
                    NULL if scale is None else <double*>&scale[first], n, &details[0, first], counts.shape[0],
                    nodes, &stop[0],
                )
